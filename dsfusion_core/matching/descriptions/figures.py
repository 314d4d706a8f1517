"""The figure in an image and its pose, by the moments of its ink (as in Casey 1970)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dsfusion_core.foundation.compiled import vectorised
from dsfusion_core.matching.descriptions.colour import as_grey
from dsfusion_core.matching.descriptions.edges import shrunk
from dsfusion_core.matching.descriptions.ink import find_ink
from dsfusion_core.matching.pixels import copy_rows, first_columns, peak_of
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
_SMOOTHING_REACH = 3  # pixels; about four deviations
_SMOOTHING_TAPS = 2 * _SMOOTHING_REACH + 1


def _smoothing_weights() -> tuple[np.float32, ...]:
    weights = np.exp(-0.5 * (np.arange(-_SMOOTHING_REACH, _SMOOTHING_REACH + 1) / _SMOOTHING) ** 2)
    return tuple((weights / weights.sum()).astype(np.float32))


_SMOOTHING_WEIGHTS = _smoothing_weights()


@vectorised
def _smooth(values: np.ndarray, step: int | np.int64, out: np.ndarray) -> None:
    """Blur a flat image along the axis whose pixels lie ``step`` apart. ``values`` starts a reach before ``out``."""
    for p in range(len(out)):
        total = np.float32(0)
        for tap in range(_SMOOTHING_TAPS):
            total += _SMOOTHING_WEIGHTS[tap] * values[np.uint64(p + tap * step)]
        out[p] = total


@vectorised
def _noise_threshold(smooth: np.ndarray, is_pixel: np.ndarray) -> np.float32:
    """The level above which ink stands clear of the background's noise. It sets what is no pixel to 0."""
    zero = np.float32(0)
    squares_below = zero
    n_below = zero
    for p in range(len(smooth)):
        value = smooth[p] * is_pixel[p]
        smooth[p] = value
        squares_below += value * value if value < zero else zero
        n_below += is_pixel[p] * np.float32(value <= zero)

    # Only noise goes below the background, so that half of it gives the deviation.
    deviation = np.sqrt(squares_below / max(n_below, np.float32(1)))
    peak = peak_of(smooth)
    return np.float32(min(max(_NOISE_DEVIATIONS * deviation, _FAINT_UNDER * peak), _HIGHEST_THRESHOLD * peak))


@vectorised
def _ink_sums(ink: np.ndarray, y: np.ndarray, x: np.ndarray, is_pixel: np.ndarray, out: np.ndarray) -> None:
    """For each image, the sums of its clear ink times 1, y, x, yy, yx and xx.

    ``y``, ``x`` and ``is_pixel`` are for a flat image with a gap of the smoothing's reach after each row.
    """
    n_images, height, width = ink.shape
    stride = width + _SMOOTHING_REACH
    zero = np.float32(0)
    padded = np.zeros((height + 2 * _SMOOTHING_REACH) * stride, np.float32)
    blurred_down = np.zeros(height * stride + 2 * _SMOOTHING_REACH, np.float32)
    smooth = np.zeros(height * stride, np.float32)
    for n in range(n_images):
        copy_rows(ink[n], padded[_SMOOTHING_REACH * stride :], stride)
        _smooth(padded, stride, blurred_down[_SMOOTHING_REACH:-_SMOOTHING_REACH])
        _smooth(blurred_down, np.int64(1), smooth)
        threshold = _noise_threshold(smooth, is_pixel)

        total = sum_y = sum_x = sum_yy = sum_yx = sum_xx = zero
        for p in range(len(smooth)):
            clear = max(smooth[p] - threshold, zero)
            total += clear
            sum_y += clear * y[p]
            sum_x += clear * x[p]
            sum_yy += clear * y[p] * y[p]
            sum_yx += clear * y[p] * x[p]
            sum_xx += clear * x[p] * x[p]
        for k, value in enumerate((total, sum_y, sum_x, sum_yy, sum_yx, sum_xx)):
            out[n, k] = value


def _moments(ink: np.ndarray) -> np.ndarray:
    """(n_images, 5): the means of y, x, yy, yx and xx over the ink that stands clear of the noise."""
    n_images, height, width = ink.shape
    stride = width + _SMOOTHING_REACH
    y, x = np.indices((height, stride), np.float32).reshape(2, -1)
    sums = np.empty((n_images, 6))
    _ink_sums(ink, y, x, first_columns(height, stride, width), sums)
    return sums[:, 1:] / np.maximum(sums[:, :1], 1e-9)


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
        moments = _moments(ink)
        centres = moments[:, :2]
        covariances = moments[:, [[2, 3], [3, 4]]] - centres[:, :, None] * centres[:, None, :]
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
