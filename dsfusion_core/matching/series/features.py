"""Descriptions of series, learned without labels.

- ``shape``: smoothing kernels on the series, stretched to the templates' usual length.
- ``detail``: kernels on the steps from sample to sample, and the spectrum, at the series' own rate.
- ``unstretched shape``: as ``shape``, at the series' own rate. Only if the templates differ in length.
- ``level``: each channel's mean and amplitude, which the others ignore. Only if the templates differ in them.

The constants were chosen on simulated series and on sets of the UCR and UEA archives (Dau et al. 2019;
Bagnall et al. 2018), without the test splits of the benchmark.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.fft import next_fast_len, rfft

from dsfusion_core.foundation.errors import InputError
from dsfusion_core.matching.series.damage import noisy, shifted, warped
from dsfusion_core.matching.series.kernels import Kernels, fit_kernels
from dsfusion_core.matching.series.preparation import bridged, read_at, resampled, standardised, varies

LEVEL = "level"
"""The name of the one description that depends on a series' offset and scale."""

_MOST_EXAMPLES = 128  # templates from which thresholds and scales are learned
_MOST_BANDS = 64  # of one channel's spectrum
_MOST_SPECTRUM_VALUES = 2048  # of all channels' spectra
_SPECTRUM_OVERSAMPLING = 4
_POWER_FLOOR = 1e-4  # white noise has power 1
_SPECTRUM_WEIGHT = 0.7  # each pooling of the kernels has weight 1
# A value is divided by its spread plus this share of the mean spread, so as not to raise a near constant.
_SPREAD_FLOOR = 0.1
# A value counts less the more it changes under a shift and a warp of this strength.
_JITTER_STRENGTH = 0.3
# For the shapes, so does noise of up to this strength. What noise would drown is left to ``detail``.
_JITTER_NOISE = 0.6
_JITTER_FLOOR = 0.15  # of the value's variance
# Levels that differ by less than this share of the amplitude count as equal.
_LEVEL_RESOLUTION = 0.01
# An amplitude under this share of the channel's usual one counts as this.
_AMPLITUDE_FLOOR = 1e-3
# Values are clipped here, so that their squares stay within the range of float32.
_LARGEST_VALUE = 1e6

Measure = Callable[[np.ndarray], list[np.ndarray]]
"""From one bridged series of shape (n_channels, length) to a vector for each kind of value."""


@dataclass(frozen=True)
class _Shape:
    """Smoothing kernels on the series, stretched to ``length`` unless that is None."""

    kernels: Kernels
    length: int | None

    def __call__(self, series: np.ndarray) -> list[np.ndarray]:
        return self.kernels(standardised(resampled(series, self.length or series.shape[1])))


@dataclass(frozen=True)
class _Detail:
    """Kernels on the first difference, and the spectrum."""

    kernels: Kernels
    n_bands: int

    def __call__(self, series: np.ndarray) -> list[np.ndarray]:
        series = standardised(series)
        return [*self.kernels(np.diff(series)), _log_spectrum(series, self.n_bands)]


@dataclass(frozen=True)
class _Level:
    """Each channel's mean and the logarithm of its amplitude, in units of its usual amplitude."""

    units: np.ndarray

    def __call__(self, series: np.ndarray) -> list[np.ndarray]:
        log_amplitude = np.log(np.maximum(_amplitude(series) / self.units, _AMPLITUDE_FLOOR))
        return [series.mean(axis=1) / self.units, log_amplitude]


@dataclass(frozen=True)
class SeriesFeatures:
    """One description of series. Its values are centred and scaled, ready for a `SeriesProjection`."""

    name: str
    n_channels: int
    measure: Measure
    centre: np.ndarray
    scale: np.ndarray

    def __call__(self, arrays: np.ndarray) -> np.ndarray:
        """(n_series, n_values) in float32. Only a blank series, flat or all NaN, gives a row of zeros."""
        n_channels = arrays.shape[1] if arrays.ndim == 3 else 1
        if n_channels != self.n_channels:
            raise InputError(
                f"The templates have {self.n_channels} channel(s), but these series have {n_channels}."
            )
        rows = np.zeros((len(arrays), len(self.centre) + 1), np.float32)
        for row, array in zip(rows, arrays, strict=True):
            series = bridged(array)
            if varies(series).any():
                values = (np.concatenate(self.measure(series)) - self.centre) * self.scale
                row[:-1] = np.clip(values, -_LARGEST_VALUE, _LARGEST_VALUE)
                row[-1] = 1  # tells a series at the centre from a blank one
        return rows


def fit_series_features(arrays: np.ndarray, seed: int) -> list[SeriesFeatures]:
    """The descriptions that suit these templates, ``shape`` first.

    ``arrays`` is (n_series, n_samples) or (n_series, n_channels, n_samples), and may have padding and gaps.
    """
    random = np.random.default_rng(seed)
    examples = _draw_examples(arrays, random)
    jittered = [
        warped(shifted(series, _JITTER_STRENGTH, random), _JITTER_STRENGTH, random) for series in examples
    ]
    lengths = [series.shape[1] for series in examples]
    length = int(np.median(lengths))
    n_channels = len(examples[0])

    stretched_examples = [standardised(resampled(series, length)) for series in examples]
    shape = _Shape(fit_kernels(stretched_examples, smooths=True, random=random), length)
    with_noise = [noisy(series, random.uniform(0, _JITTER_NOISE), random) for series in jittered]
    features = [_scaled("shape", shape, examples, with_noise)]

    steps = [np.diff(standardised(series)) for series in examples]
    n_bands = max(min(_MOST_BANDS, length // 2, _MOST_SPECTRUM_VALUES // n_channels), 1)
    detail = _Detail(fit_kernels(steps, smooths=False, random=random), n_bands)
    features.append(_scaled("detail", detail, examples, jittered, last_weight=_SPECTRUM_WEIGHT))

    # A shorter series may be the same thing done faster, or a part of it. Held-out templates will tell.
    if min(lengths) < max(lengths):
        kernels = fit_kernels([standardised(series) for series in examples], smooths=True, random=random)
        features.append(_scaled("unstretched shape", _Shape(kernels, None), examples, with_noise))

    level = _fit_level(examples)
    return features if level is None else [*features, level]


def _draw_examples(arrays: np.ndarray, random: np.random.Generator) -> list[np.ndarray]:
    """A random sample of the series that are not blank, bridged."""
    examples = []
    for index in random.permutation(len(arrays)):
        series = bridged(arrays[index])
        if varies(series).any():
            examples.append(series)
        if len(examples) == _MOST_EXAMPLES:
            break
    if not examples:
        raise InputError("Every template is flat or has no values, so there is nothing to match.")
    return examples


def _scaled(
    name: str,
    measure: Measure,
    examples: list[np.ndarray],
    jittered: list[np.ndarray],
    last_weight: float = 1,
) -> SeriesFeatures:
    """A description in which steady values count most, and each kind of value about as much as any other."""
    measured = [measure(series) for series in examples + jittered]
    centres, scales = [], []
    for vectors in zip(*measured, strict=True):
        values = np.array(vectors, np.float64)
        clean, moved = np.split(values, 2)
        centres.append(clean.mean(axis=0))
        # The jittered copies give a spread even to a single template.
        scales.append(_steady_scale(values.var(axis=0), np.mean((moved - clean) ** 2, axis=0)))
    scales[-1] *= last_weight
    scale = np.concatenate(scales) / np.sqrt(len(scales))
    return SeriesFeatures(name, len(examples[0]), measure, np.concatenate(centres), scale)


def _steady_scale(variance: np.ndarray, jitter_variance: np.ndarray) -> np.ndarray:
    """Factors that give the values a total variance of 1, most of it to those that jitter changes least."""
    if not variance.any():
        return np.full(len(variance), 1 / np.sqrt(len(variance)))
    spread = np.sqrt(variance)
    jitter_share = np.divide(jitter_variance, variance, out=np.ones_like(variance), where=variance > 0)
    scale = 1 / (spread + _SPREAD_FLOOR * spread.mean()) / np.sqrt(jitter_share + _JITTER_FLOOR)
    return scale / np.linalg.norm(scale * spread)


def _fit_level(examples: list[np.ndarray]) -> SeriesFeatures | None:
    """The description by level, or None if the templates all have the same, as standardised ones do."""
    amplitudes = np.mean([_amplitude(series) for series in examples], axis=0)
    measure = _Level(np.where(amplitudes > 0, amplitudes, amplitudes.max()))
    values = np.array([np.concatenate(measure(series)) for series in examples])
    spread = values.std(axis=0)
    if spread.max() < _LEVEL_RESOLUTION:
        return None
    scale = 1 / (spread + _LEVEL_RESOLUTION) / np.sqrt(len(spread))
    return SeriesFeatures(LEVEL, len(amplitudes), measure, values.mean(axis=0), scale)


def _amplitude(series: np.ndarray) -> np.ndarray:
    """(n_channels,): the standard deviation, found without squaring large values. 0 for a flat channel."""
    return np.mean((series - series.mean(axis=1, keepdims=True)) * standardised(series), axis=1)


def _log_spectrum(series: np.ndarray, n_bands: int) -> np.ndarray:
    """(n_channels * n_bands,): the logarithm of the mean power in bands that widen with frequency."""
    length = series.shape[1]
    taper = np.sin(np.pi * np.arange(1, length + 1) / (length + 1))
    power = (
        np.abs(rfft(series * taper, next_fast_len(_SPECTRUM_OVERSAMPLING * length, real=True))) ** 2 / length
    )
    edges = np.linspace(0, 1, n_bands + 1) ** 2 * (power.shape[1] - 1)
    band_power = np.diff(read_at(np.cumsum(power, axis=1), edges)) / np.diff(edges)
    return np.log(band_power + _POWER_FLOOR).ravel()
