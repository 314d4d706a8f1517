"""The rate and complexity of breathing, and oxygen saturation (Napoli 2018, Table 7.1).

The table names these features and does not define them, so every constant here is chosen by hand.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import butter, find_peaks, sosfiltfilt

from dsfusion_core.complexity import entropies
from dsfusion_core.eeg.intensities import LEAST_INTERVALS
from dsfusion_core.features.intervals import NormalIntervals
from dsfusion_core.features.windows import Windows

_BAND_HZ = (0.05, 1.0)  # 3 to 60 breaths a minute
_FILTER_ORDER = 2
_LEAST_RATE_HZ = 4
_LEAST_DURATION_S = 5
_DEPTH_S = 60  # the usual depth of a breath is taken over this long
_LEAST_DEPTH = 0.3  # of a breath, as a share of the usual depth
_SINE_DEPTH = 2 * np.sqrt(2)  # from trough to crest, over the root mean square
_DRIFT_S = 2

_POSSIBLE_SATURATION = (50, 100)  # in percent; an oximeter writes 0 or 127 while it has no reading
_LOW_SATURATION = 90


def _breathing_band(windows: Windows) -> np.ndarray:
    band_pass = butter(_FILTER_ORDER, _BAND_HZ, "bandpass", fs=windows.rate_hz, output="sos")
    padding = min(len(windows.signal) - 1, round(windows.rate_hz / _BAND_HZ[0]))
    return sosfiltfilt(band_pass, windows.signal, padtype="even", padlen=padding)


def _breaths(filtered: np.ndarray, rate_hz: float) -> NormalIntervals:
    """The intervals from the top of one breath to the top of the next."""
    size = round(_DEPTH_S * rate_hz)
    usual_depth = _SINE_DEPTH * np.sqrt(uniform_filter1d(filtered**2, size).clip(0))
    peaks, _ = find_peaks(filtered, prominence=_LEAST_DEPTH * usual_depth, wlen=size)
    return NormalIntervals(peaks[1:], np.diff(peaks).astype(float))


def _shows_breaths(raw: np.ndarray, filtered: np.ndarray, rate_hz: float) -> bool:
    """Whether a window varies more within the band than above it. Otherwise its peaks are those of noise."""
    outside_band = raw - filtered
    drift = uniform_filter1d(outside_band, round(_DRIFT_S * rate_hz))
    return bool(np.ptp(raw) > 0 and filtered.var() > (outside_band - drift).var())


def breathing(windows: Windows) -> dict[str, np.ndarray]:
    """The set ``breathing``, from the intervals between breaths that end in each window."""
    names = ("breathing_rate", "breathing_sample_entropy", "breathing_permutation_entropy")
    rates, sample, permutation = values = np.full((len(names), len(windows.starts)), np.nan)
    rate_hz = windows.rate_hz
    if rate_hz < _LEAST_RATE_HZ or len(windows.signal) < _LEAST_DURATION_S * rate_hz:
        return dict(zip(names, values, strict=True))

    filtered = windows.once("breathing band", lambda: _breathing_band(windows))
    breaths = windows.once("breaths", lambda: _breaths(filtered, rate_hz))
    for k, intervals in enumerate(breaths.in_each(windows)):
        samples = slice(windows.starts[k], windows.starts[k] + windows.length)
        if len(intervals.lengths) == 0 or not _shows_breaths(
            windows.signal[samples], filtered[samples], rate_hz
        ):
            continue
        rates[k] = 60 * rate_hz / intervals.lengths.mean()
        if len(intervals.lengths) >= LEAST_INTERVALS:
            entropy = entropies(intervals.lengths)
            sample[k] = entropy.sample
            permutation[k] = entropy.permutation
    return dict(zip(names, values, strict=True))


def oxygen(windows: Windows) -> dict[str, np.ndarray]:
    """The set ``oxygen``, over the possible readings, if those are at least half of a window's samples."""
    is_fraction = windows.once("is fraction", lambda: not (windows.signal > 1).any())
    percent = 100 * windows.rows if is_fraction else windows.rows
    is_reading = (percent >= _POSSIBLE_SATURATION[0]) & (percent <= _POSSIBLE_SATURATION[1])
    n_readings = is_reading.sum(axis=1)
    has_enough = 2 * n_readings >= windows.length
    features = {
        "oxygen_mean": percent.sum(axis=1, where=is_reading) / n_readings,
        "oxygen_lowest": percent.min(axis=1, where=is_reading, initial=np.inf),
        "oxygen_under_90": 100 * np.sum(is_reading & (percent < _LOW_SATURATION), axis=1) / n_readings,
    }
    return {name: np.where(has_enough, values, np.nan) for name, values in features.items()}
