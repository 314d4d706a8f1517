"""How an array looks, whatever its class. It tells a damaged example of a known class from a new class."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from dsfusion_core.foundation.compiled import vectorised
from dsfusion_core.matching.descriptions.colour import as_grey
from dsfusion_core.matching.descriptions.edges import noise_share, shrunk
from dsfusion_core.matching.descriptions.figures import Figures
from dsfusion_core.matching.descriptions.shape import image_batches
from dsfusion_core.matching.pixels import first_columns
from dsfusion_core.matching.series.preparation import bridged, gap_share, standardised

# Added under logarithms, so that a flat array has a finite measure. The larger ones are chosen by hand.
_TINY = 1e-9
_LEAST_UNEVENNESS = 0.05
_LEAST_BORDER_VARIANCE = 0.01

# Two of the columns of an image's texture.
SHARPNESS = 1
THINNESS = 7


@dataclass(frozen=True, eq=False)
class Appearance:
    """A few measures of each array.

    Attributes
    ----------
    noise : ndarray of shape (n,)
        The share of an image's variance that is noise, or of a series that is missing.
    texture : ndarray of shape (n, n_textures)
        Measures that damage changes, such as sharpness.
    pose : ndarray of shape (n, n_poses)
        Measures that differ between undamaged arrays too, such as a figure's size.
    """

    noise: np.ndarray
    texture: np.ndarray
    pose: np.ndarray

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        """Of the arrays of several parts, in order."""
        return cls(
            np.concatenate([part.noise for part in parts]),
            np.concatenate([part.texture for part in parts]),
            np.concatenate([part.pose for part in parts]),
        )

    def take(self, rows: np.ndarray) -> Self:
        """Of those arrays alone."""
        return type(self)(self.noise[rows], self.texture[rows], self.pose[rows])


MeasureAppearance = Callable[[np.ndarray], Appearance]


def no_appearance(arrays: np.ndarray) -> Appearance:
    """For arrays whose values have no order, such as embeddings."""
    nothing = np.empty((len(arrays), 0))
    return Appearance(np.zeros(len(arrays)), nothing, nothing)


@vectorised
def _sum_differences(images: np.ndarray, width: int, is_inner: np.ndarray, out: np.ndarray) -> None:
    for n in range(len(images)):
        above, row, below = images[n], images[n, width:], images[n, 2 * width :]
        slopes = absolute_slopes = bends = twists = np.float32(0)
        for p in range(len(is_inner) - 2):
            down = below[p + 1] - row[p + 1]
            across = row[p + 2] - row[p + 1]
            bend_down = down - (row[p + 1] - above[p + 1])
            bend_across = across - (row[p + 1] - row[p])
            twist = below[p + 2] - row[p + 2] - down
            slopes += is_inner[p] * (down * down + across * across)
            absolute_slopes += is_inner[p] * (abs(down) + abs(across))
            bends += is_inner[p] * (bend_down * bend_down + bend_across * bend_across)
            twists += is_inner[p] * twist * twist
        out[0, n] = slopes
        out[1, n] = absolute_slopes
        out[2, n] = bends
        out[3, n] = twists


def _difference_sums(images: np.ndarray) -> np.ndarray:
    """(4, n_images): the sums of squared slopes, absolute slopes, squared bends and squared twists."""
    n_images, height, width = images.shape
    sums = np.empty((4, n_images))
    _sum_differences(images.reshape(n_images, -1), width, first_columns(height - 2, width, width - 2), sums)
    return sums


def _row_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For each image, the sum over its pixels of one stack times the other."""
    return np.einsum("nyx,nyx->n", left, right)


def _image_textures(images: np.ndarray, figures: Figures) -> np.ndarray:
    """From standardised grey images, and their figures."""
    slopes, absolute_slopes, bends, twists = _difference_sums(images) + _TINY

    # Kurtosis less the squared skewness less 1 is 0 for an image of just two levels (Pearson 1916).
    # A standardised image has length 1, so its variance is 1 / n_pixels.
    n_pixels = images[0].size
    squares = images * images
    skewness = _row_products(squares, images) * n_pixels**0.5
    unevenness = _row_products(squares, squares) * n_pixels - skewness**2 - 1
    border = np.concatenate([images[:, 0], images[:, -1], images[:, :, 0], images[:, :, -1]], axis=1)

    ink = figures.ink.clip(0, 1)
    total_ink = np.einsum("nyx->n", ink)
    upright = figures.upright()
    upright_energy = _row_products(upright, upright) + _TINY
    return np.column_stack(
        [
            np.log(slopes),  # how much edge there is
            np.log(bends / slopes),  # how sharp the edges are
            np.log(twists / slopes),  # how far they stray from the axes
            np.log(absolute_slopes**2 / slopes),  # how widely they are spread
            np.log(np.maximum(unevenness, 0) + _LEAST_UNEVENNESS),
            np.log(border.var(axis=1) * n_pixels + _LEAST_BORDER_VARIANCE),
            (total_ink - _row_products(ink, ink)) / (total_ink + _TINY),  # how much ink is faint
            np.log((_difference_sums(upright)[0] + _TINY) / upright_energy),  # how thin the strokes are
            np.log(upright_energy),  # how much of its frame the figure fills
            np.log1p(np.abs(skewness)),  # how much of the image is background
        ]
    )


def _of_image_batch(images: np.ndarray) -> Appearance:
    grey = as_grey(images)
    figures = Figures.find(grey)
    sides = np.array(figures.ink.shape[1:])
    size = np.log(np.trace(figures.covariances, axis1=1, axis2=2))
    off_centre = np.linalg.norm((figures.centres + 0.5) / sides - 0.5, axis=1)
    return Appearance(
        image_noise(grey), _image_textures(shrunk(grey), figures), np.column_stack([size, off_centre])
    )


def image_noise(images: np.ndarray) -> np.ndarray:
    """The share of each grey or colour image's variance that is noise, from 0 to 1."""
    return np.minimum(noise_share(as_grey(images), must_be_spread=True), 1).astype(np.float64)


def image_appearance(images: np.ndarray) -> Appearance:
    """For grey or colour images."""
    return Appearance.join([_of_image_batch(batch) for batch in image_batches(images)])


def series_appearance(arrays: np.ndarray) -> Appearance:
    """For series: their gaps; their roughness and spikiness; their length."""
    textures = np.zeros((len(arrays), 3))
    lengths = np.empty((len(arrays), 1))
    for row, array in enumerate(arrays):
        series = standardised(bridged(array))
        lengths[row] = np.log(series.shape[1])
        if series.shape[1] > 2:
            slopes = np.mean(np.diff(series) ** 2) + _TINY
            bends = np.mean(np.diff(series, 2) ** 2) + _TINY
            textures[row] = np.log(
                [slopes, bends / slopes, (np.mean(np.diff(series) ** 4) + _TINY**2) / slopes**2]
            )
    return Appearance(gap_share(arrays), textures, lengths)
