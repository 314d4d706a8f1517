"""The figure in an image and its pose, by the moments of its ink (as in Casey 1970)."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from dsfusion_core.matching.descriptions.colour import as_grey
from dsfusion_core.matching.descriptions.edges import separable_filter, shrunk
from dsfusion_core.matching.descriptions.ink import find_ink
from dsfusion_core.matching.resampling import resample, rotations

# Chosen on the first 8,000 MNIST digits, the first 800 fonts of Chars74K, and simulated Latin alphabets.
_LARGEST_SIDE = 64  # larger images are shrunk to this before the figure is sought
_UPRIGHT_SIDE = 24  # pixels of the normalised figure
_SPAN = 4.2  # deviations of the ink that this side covers
_ASPECT_REMOVED = 0.7  # share of the log aspect; a stroke such as "1" must not be widened into a blot
_MOST_SLANT = 0.7
_SMOOTHING = 0.7  # deviation, in pixels, of the blur under which ink is told from noise
_FAINT_UNDER = 0.15  # of the peak: fainter ink does not count toward the moments
_NOISE_DEVIATIONS = 2.5  # nor does ink within this many deviations of the background's noise
_HIGHEST_THRESHOLD = 0.6  # of the peak
_PIXEL_VARIANCE = 0.1  # about that of ink spread over one pixel, so that no extent is 0


def _clear_ink(ink: np.ndarray) -> np.ndarray:
    """(n_images, n_pixels): the ink that stands clear of the background's noise."""
    down, across = (
        ndimage.gaussian_filter1d(np.eye(side, dtype=np.float32), _SMOOTHING, axis=0, mode="constant")
        for side in ink.shape[1:]
    )
    smooth = separable_filter(ink, down, across).reshape(len(ink), -1)

    # Only noise goes below the background, so that half of it gives the deviation.
    below = np.minimum(smooth, 0)
    n_below = np.maximum(np.count_nonzero(smooth <= 0, axis=1), 1)
    deviation = np.sqrt(np.einsum("ij,ij->i", below, below) / n_below)
    peak = smooth.max(axis=1)
    threshold = np.clip(_NOISE_DEVIATIONS * deviation, _FAINT_UNDER * peak, _HIGHEST_THRESHOLD * peak)
    smooth -= threshold.astype(np.float32)[:, None]
    return np.maximum(smooth, 0, out=smooth)


@dataclass(frozen=True)
class Figures:
    """The figure of each image.

    Attributes
    ----------
    ink : ndarray of shape (n_images, height, width)
        1 at the figure's peak, and 0 on the background.
    polarities : ndarray of shape (n_images,)
        1 for light on dark, and -1 for dark on light.
    centres : ndarray of shape (n_images, 2)
        The ink's centre as (y, x), in pixels.
    covariances : ndarray of shape (n_images, 2, 2)
        The ink's second moments about its centre.
    """

    ink: np.ndarray
    polarities: np.ndarray
    centres: np.ndarray
    covariances: np.ndarray

    @classmethod
    def find(cls, images: np.ndarray) -> Self:
        """In grey or colour images."""
        ink, polarities = find_ink(shrunk(as_grey(images), _LARGEST_SIDE))
        y, x = np.indices(ink.shape[1:], np.float32).reshape(2, -1)
        sums = _clear_ink(ink) @ np.column_stack([np.ones_like(y), y, x, y * y, y * x, x * y, x * x])
        moments = sums[:, 1:].astype(np.float64) / np.maximum(sums[:, :1], 1e-9)
        centres = moments[:, :2]
        covariances = moments[:, 2:].reshape(-1, 2, 2) - centres[:, :, None] * centres[:, None, :]
        return cls(ink, polarities, centres, covariances + _PIXEL_VARIANCE * np.eye(2))

    def take(self, rows: np.ndarray) -> Self:
        """Those figures alone."""
        return type(self)(self.ink[rows], self.polarities[rows], self.centres[rows], self.covariances[rows])

    def upright(self, turn_degrees: float = 0) -> np.ndarray:
        """Each figure centred, of one size and without slant, after it is first turned by this angle."""
        turns = rotations(np.full(len(self.ink), turn_degrees))
        covariances = turns.transpose(0, 2, 1) @ self.covariances @ turns
        var_y = covariances[:, 0, 0]
        var_x = covariances[:, 1, 1]
        cov_xy = covariances[:, 0, 1]

        # Shear the slant away, and measure the extents that remain.
        slant = np.clip(cov_xy / var_y, -_MOST_SLANT, _MOST_SLANT)
        height = np.sqrt(var_y)
        width = np.sqrt(np.maximum(var_x - 2 * slant * cov_xy + slant**2 * var_y, _PIXEL_VARIANCE))

        # The longer extent fills the frame, and the shorter is stretched most of the way.
        longer = np.maximum(height, width)
        step = longer * _SPAN / _UPRIGHT_SIDE
        matrices = np.zeros_like(covariances)
        matrices[:, 0, 0] = step * (height / longer) ** _ASPECT_REMOVED
        matrices[:, 1, 1] = step * (width / longer) ** _ASPECT_REMOVED
        matrices[:, 1, 0] = slant * matrices[:, 0, 0]
        no_ink = np.zeros(len(self.ink))
        return resample(self.ink, turns @ matrices, self.centres, (_UPRIGHT_SIDE, _UPRIGHT_SIDE), no_ink)
