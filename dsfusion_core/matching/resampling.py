"""Affine resampling of many small images, each by its own map. SciPy takes one image a call."""

import numpy as np

from dsfusion_core.foundation.compiled import vectorised


def rotations(degrees: np.ndarray) -> np.ndarray:
    """(n, 2, 2) matrices that turn (y, x) by these angles."""
    cos = np.cos(np.radians(degrees))
    sin = np.sin(np.radians(degrees))
    return np.array([[cos, -sin], [sin, cos]]).transpose(2, 0, 1)


@vectorised
def _resample(
    images: np.ndarray, matrices: np.ndarray, centres: np.ndarray, fills: np.ndarray, out: np.ndarray
) -> None:
    n_images, height, width = images.shape
    # A frame of the fill value, so that no position needs a test of its own.
    padded = np.empty((height + 3, width + 3), np.float32)
    for n in range(n_images):
        for y in range(height + 3):
            for x in range(width + 3):
                padded[y, x] = fills[n]
        for y in range(height):
            for x in range(width):
                padded[y + 1, x + 1] = images[n, y, x]

        for row in range(out.shape[1]):
            down = row - (out.shape[1] - 1) / 2
            for column in range(out.shape[2]):
                across = column - (out.shape[2] - 1) / 2
                at_y = centres[n, 0] + matrices[n, 0, 0] * down + matrices[n, 0, 1] * across + 1
                at_x = centres[n, 1] + matrices[n, 1, 0] * down + matrices[n, 1, 1] * across + 1
                at_y = min(max(at_y, 0.0), height + 1.0)
                at_x = min(max(at_x, 0.0), width + 1.0)
                y = int(at_y)
                x = int(at_x)
                upper = padded[y, x] + (at_x - x) * (padded[y, x + 1] - padded[y, x])
                lower = padded[y + 1, x] + (at_x - x) * (padded[y + 1, x + 1] - padded[y + 1, x])
                out[n, row, column] = upper + (at_y - y) * (lower - upper)


def resample(
    images: np.ndarray, matrices: np.ndarray, centres: np.ndarray, shape: tuple[int, ...], fills: np.ndarray
) -> np.ndarray:
    """Sample each image bilinearly at ``centre + matrix @ offset``, for each (y, x) offset from the output's middle.

    The output is (n_images, *shape). Positions outside an image take its value in ``fills``.
    """
    out = np.empty((len(images), *shape), np.float32)
    _resample(
        np.array(images, np.float32, order="C"),
        np.array(matrices, np.float64, order="C"),
        np.array(centres, np.float64, order="C"),
        np.array(fills, np.float32),
        out,
    )
    return out
