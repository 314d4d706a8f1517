"""Affine resampling of many small images, each by its own map. SciPy takes one image a call."""

import numpy as np

from dsfusion_core.foundation.compiled import vectorised
from dsfusion_core.matching.pixels import copy_rows


def rotations(degrees: np.ndarray) -> np.ndarray:
    """(n, 2, 2) matrices that turn (y, x) by these angles."""
    cos = np.cos(np.radians(degrees))
    sin = np.sin(np.radians(degrees))
    return np.array([[cos, -sin], [sin, cos]]).transpose(2, 0, 1)


@vectorised
def _resample(
    images: np.ndarray,
    matrices: np.ndarray,
    centres: np.ndarray,
    fills: np.ndarray,
    offsets: np.ndarray,
    out: np.ndarray,
) -> None:
    """``offsets`` is (2, n_pixels): each new pixel's (y, x) from the middle. ``out`` is (n_images, n_pixels)."""
    n_images, height, width = images.shape
    n_pixels = out.shape[1]
    down = offsets[0]
    across = offsets[1]

    # A frame of the fill value, so that no position needs a test of its own.
    stride = width + 3
    padded = np.empty((height + 3) * stride, np.float32)
    upper_left, upper_right = padded, padded[1:]
    lower_left, lower_right = padded[stride:], padded[stride + 1 :]
    corners = np.empty(n_pixels, np.uint32)
    shares_down = np.empty(n_pixels, np.float32)
    shares_across = np.empty(n_pixels, np.float32)
    for n in range(n_images):
        fill = fills[n]
        for p in range(len(padded)):
            padded[p] = fill
        copy_rows(images[n], padded[stride + 1 :], stride)

        # Where each new pixel lies. This loop runs on vector instructions, and the next cannot.
        y_centre, y_down, y_across = centres[n, 0] + 1, matrices[n, 0, 0], matrices[n, 0, 1]
        x_centre, x_down, x_across = centres[n, 1] + 1, matrices[n, 1, 0], matrices[n, 1, 1]
        for p in range(n_pixels):
            at_y = min(max(y_centre + y_down * down[p] + y_across * across[p], 0.0), height + 1.0)
            at_x = min(max(x_centre + x_down * down[p] + x_across * across[p], 0.0), width + 1.0)
            y = np.floor(at_y)
            x = np.floor(at_x)
            corners[p] = np.int32(y * stride + x)
            shares_down[p] = at_y - y
            shares_across[p] = at_x - x

        target = out[n]
        for p in range(n_pixels):
            corner = corners[p]
            upper = upper_left[corner] + shares_across[p] * (upper_right[corner] - upper_left[corner])
            lower = lower_left[corner] + shares_across[p] * (lower_right[corner] - lower_left[corner])
            target[p] = upper + shares_down[p] * (lower - upper)


def resample(
    images: np.ndarray, matrices: np.ndarray, centres: np.ndarray, shape: tuple[int, ...], fills: np.ndarray
) -> np.ndarray:
    """Sample each image bilinearly at ``centre + matrix @ offset``, for each (y, x) offset from the output's middle.

    The output is (n_images, *shape). Positions outside an image take its value in ``fills``.
    """
    offsets = np.indices(shape, np.float64).reshape(2, -1) - (np.array(shape)[:, None] - 1) / 2
    out = np.empty((len(images), offsets.shape[1]), np.float32)
    _resample(
        np.require(images, np.float32, ("C", "W")),
        np.require(matrices, np.float64, ("C", "W")),
        np.require(centres, np.float64, ("C", "W")),
        np.require(fills, np.float32, ("C", "W")),
        offsets,
        out,
    )
    return out.reshape(len(images), *shape)
