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
def _difference_sums(images: np.ndarray) -> np.ndarray:
    """(4, n_images): the sums of squared slopes, absolute slopes, squared bends and squared twists."""
    sums = np.empty((4, len(images)))
    for n in range(len(images)):
        slopes = np.float32(0)
        absolute_slopes = np.float32(0)
        bends = np.float32(0)
        twists = np.float32(0)
        for y in range(1, images.shape[1] - 1):
            above = images[n, y - 1]
            row = images[n, y]
            below = images[n, y + 1]
            for x in range(len(row) - 2):
                down = below[x + 1] - row[x + 1]
                across = row[x + 2] - row[x + 1]
                bend_down = down - (row[x + 1] - above[x + 1])
                bend_across = across - (row[x + 1] - row[x])
                twist = below[x + 2] - row[x + 2] - down
                slopes += down * down + across * across
                absolute_slopes += abs(down) + abs(across)
                bends += bend_down * bend_down + bend_across * bend_across
                twists += twist * twist
        sums[0, n] = slopes
        sums[1, n] = absolute_slopes
        sums[2, n] = bends
        sums[3, n] = twists
    return sums


def _image_textures(images: np.ndarray, figures: Figures) -> np.ndarray:
    """From standardised grey images, and their figures."""
    slopes, absolute_slopes, bends, twists = _difference_sums(images) + _TINY

    # Kurtosis less the squared skewness less 1 is 0 for an image of just two levels (Pearson 1916).
    scaled = images * np.float32(np.sqrt(images[0].size))
    squares = scaled * scaled
    skewness = (squares * scaled).mean(axis=(1, 2))
    unevenness = (squares * squares).mean(axis=(1, 2)) - skewness**2 - 1
    border = np.concatenate([scaled[:, 0], scaled[:, -1], scaled[:, :, 0], scaled[:, :, -1]], axis=1)

    ink = figures.ink.clip(0, 1)
    upright = figures.upright()
    upright_energy = (upright * upright).sum(axis=(1, 2)) + _TINY
    return np.column_stack(
        [
            np.log(slopes),  # how much edge there is
            np.log(bends / slopes),  # how sharp the edges are
            np.log(twists / slopes),  # how far they stray from the axes
            np.log(absolute_slopes**2 / slopes),  # how widely they are spread
            np.log(np.maximum(unevenness, 0) + _LEAST_UNEVENNESS),
            np.log(border.var(axis=1) + _LEAST_BORDER_VARIANCE),
            (ink * (1 - ink)).sum(axis=(1, 2)) / (ink.sum(axis=(1, 2)) + _TINY),  # how much ink is faint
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
