"""Ways in which a series can differ from its template, for calibration and for the `robustness` job.

The amounts at full strength were chosen by hand. Amplitudes are in standard deviations of each channel.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from dsfusion_core.matching.series.preparation import bridged, read_at, resampled, without_padding

_LARGEST_SHIFT = 0.25  # of the length
_WARP_KNOTS = 5
_WARP_LOG_SPEED = 0.5  # standard deviation of the logarithm of the speed at a knot
_NOISE_AMPLITUDE = 1.0
_SPIKE_SHARE = 0.05  # of the samples
_SPIKE_AMPLITUDE = 5.0
_DRIFT_AMPLITUDE = 2.0
_DRIFT_CYCLES = (0.25, 1.5)  # in the whole series
_N_GAPS = 3
_GAP_SHARE = 0.5  # of the samples, if no two gaps overlap
_LARGEST_SHORTENING = 0.5  # of the length
_LARGEST_GAIN = 4.0
_OFFSET_AMPLITUDE = 2.0

Damage = Callable[[np.ndarray, float, np.random.Generator], np.ndarray]


def shifted(series: np.ndarray, strength: float, random: np.random.Generator) -> np.ndarray:
    """Moved earlier or later. The end that comes free repeats its value."""
    length = series.shape[1]
    delay = round(random.uniform(-1, 1) * strength * _LARGEST_SHIFT * length)
    return read_at(series, np.arange(length) - delay)


def warped(series: np.ndarray, strength: float, random: np.random.Generator) -> np.ndarray:
    """Played at a speed that varies smoothly, between the same ends."""
    length = series.shape[1]
    knots = random.normal(0, strength * _WARP_LOG_SPEED, (1, _WARP_KNOTS))
    elapsed = np.cumsum(np.exp(resampled(knots, length)))
    return read_at(series, np.interp(elapsed, elapsed[[0, -1]], [0, length - 1]))


def noisy(series: np.ndarray, strength: float, random: np.random.Generator) -> np.ndarray:
    """With white Gaussian noise."""
    return series + strength * _NOISE_AMPLITUDE * _amplitude(series) * random.normal(size=series.shape)


def _spiked(series: np.ndarray, strength: float, random: np.random.Generator) -> np.ndarray:
    """With single samples thrown far up or down."""
    is_hit = random.random(series.shape) < strength * _SPIKE_SHARE
    signs = random.choice([-1, 1], series.shape)
    return series + is_hit * signs * _SPIKE_AMPLITUDE * _amplitude(series)


def _drifting(series: np.ndarray, strength: float, random: np.random.Generator) -> np.ndarray:
    """With a slow sine wave added to each channel."""
    cycles = random.uniform(*_DRIFT_CYCLES, (len(series), 1))
    phase = random.random((len(series), 1))
    wave = np.sin(2 * np.pi * (cycles * np.linspace(0, 1, series.shape[1]) + phase))
    return series + strength * _DRIFT_AMPLITUDE * _amplitude(series) * wave


def _with_gaps(series: np.ndarray, strength: float, random: np.random.Generator) -> np.ndarray:
    """With runs of NaN in all channels. The ends stay, so that no gap reads as padding."""
    length = series.shape[1]
    width = round(strength * _GAP_SHARE * length / _N_GAPS)
    result = series.copy()
    if length > width + 1:
        for start in random.integers(1, length - width, _N_GAPS):
            result[:, start : start + width] = np.nan
    return result


def _cut(series: np.ndarray, strength: float, random: np.random.Generator) -> np.ndarray:
    """Ended early."""
    return series[:, : _shorter_length(series, strength, random)]


def _faster(series: np.ndarray, strength: float, random: np.random.Generator) -> np.ndarray:
    """Whole, but in fewer samples."""
    return resampled(series, _shorter_length(series, strength, random))


def _rescaled(series: np.ndarray, strength: float, random: np.random.Generator) -> np.ndarray:
    """With another gain and offset."""
    gain = _LARGEST_GAIN ** (strength * random.uniform(-1, 1))
    offset = strength * _OFFSET_AMPLITUDE * _amplitude(series) * random.normal()
    return gain * series + offset


def _amplitude(series: np.ndarray) -> np.ndarray:
    return series.std(axis=1, keepdims=True)


def _shorter_length(series: np.ndarray, strength: float, random: np.random.Generator) -> int:
    lost_share = strength * _LARGEST_SHORTENING * random.random()
    return series.shape[1] - int(lost_share * series.shape[1])


def _damage_each(
    damage: Damage, arrays: np.ndarray, strength: float, random: np.random.Generator
) -> np.ndarray:
    """Apply a damage of one bridged series to each of the arrays. Gaps and padding stay where they were."""
    if strength == 0:
        return arrays.astype(np.float64)
    result = np.full(arrays.shape, np.nan)
    for array, target in zip(arrays, result, strict=True):
        is_known = np.isfinite(without_padding(array))
        if is_known.any():
            damaged = damage(bridged(array), strength, random)
            length = damaged.shape[1]
            np.atleast_2d(target)[:, :length] = np.where(is_known[:, :length], damaged, np.nan)
    return result


SERIES_DAMAGE: dict[str, Damage] = {
    "shift": partial(_damage_each, shifted),
    "warp": partial(_damage_each, warped),
    "noise": partial(_damage_each, noisy),
    "spikes": partial(_damage_each, _spiked),
    "drift": partial(_damage_each, _drifting),
    "gaps": partial(_damage_each, _with_gaps),
    "cut": partial(_damage_each, _cut),
    "speed": partial(_damage_each, _faster),
    "gain": partial(_damage_each, _rescaled),
}
"""Each takes (arrays, strength, random), with a strength from 0 (none) to 1 (severe), and gives new
float64 arrays of the same shape. A series that becomes shorter is padded with NaN."""
