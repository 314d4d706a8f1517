"""Heart rate and its variability, from the fused detector."""

import numpy as np
from scipy.ndimage import median_filter

from dsfusion_core.complexity import entropies
from dsfusion_core.ecg.fusion import fusion_block
from dsfusion_core.ecg.leads import check_leads
from dsfusion_core.eeg.intensities import LEAST_INTERVALS
from dsfusion_core.features.windows import Windows

_NAMES = ("heart_rate", "sdnn", "rmssd", "approximate_entropy", "sample_entropy", "permutation_entropy")
_MS_IN_MINUTE = 60_000

# Chosen by hand.
_LEAST_BELIEF = 0.9
_MOST_CHANGE = 0.3  # from the local median, as a share of it
_INTERVALS_IN_MEDIAN = 11
_LEAST_FOR_SPREAD = 5


def _find_intervals(leads: np.ndarray, rate_hz: float) -> tuple[np.ndarray, np.ndarray]:
    beats = fusion_block(check_leads(leads, rate_hz), rate_hz)
    lengths = np.diff(beats.samples).astype(float)
    if len(lengths):
        both_believed = np.minimum(beats.belief[1:], beats.belief[:-1]) >= _LEAST_BELIEF
        usual = median_filter(lengths, min(_INTERVALS_IN_MEDIAN, len(lengths)), mode="mirror")
        is_unusual = np.abs(lengths - usual) > _MOST_CHANGE * usual
        lengths[~both_believed | beats.after_gap[1:] | is_unusual] = np.nan
    return beats.samples[1:], lengths


def normal_intervals(windows: Windows) -> tuple[np.ndarray, np.ndarray]:
    """Over the whole signal: the sample on which each RR interval ends, and its length in samples.

    The length is NaN if the interval spans a gap, touches a doubtful beat, or is far from the median of those
    around it, as one beside an ectopic or a missed beat is.
    """
    return windows.once("intervals", lambda: _find_intervals(windows.signal, windows.rate_hz))


def heart(windows: Windows) -> dict[str, np.ndarray]:
    """The set ``heart``, from the normal intervals that end in each window."""
    ends, lengths = normal_intervals(windows)
    firsts = np.searchsorted(ends, windows.starts)
    stops = np.searchsorted(ends, windows.starts + windows.length)
    sample_ms = 1000 / windows.rate_hz

    features = {name: np.full(len(windows.starts), np.nan) for name in _NAMES}
    for k, (first, stop) in enumerate(zip(firsts, stops, strict=True)):
        in_window = lengths[first:stop]
        normal = in_window[np.isfinite(in_window)]
        changes = np.diff(in_window)  # NaN unless both neighbours are normal
        if len(normal):
            features["heart_rate"][k] = _MS_IN_MINUTE / (sample_ms * normal.mean())
        if len(normal) >= _LEAST_FOR_SPREAD and np.isfinite(changes).any():
            features["sdnn"][k] = sample_ms * normal.std(ddof=1)
            features["rmssd"][k] = sample_ms * np.sqrt(np.nanmean(changes**2))
        if len(normal) >= LEAST_INTERVALS:
            entropy = entropies(normal)
            features["approximate_entropy"][k] = entropy.approximate
            features["sample_entropy"][k] = entropy.sample
            features["permutation_entropy"][k] = entropy.permutation
    return features
