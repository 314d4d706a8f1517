"""Heart rate and its variability, from the fused detector."""

import numpy as np
from scipy.ndimage import median_filter

from dsfusion_core.complexity import entropies
from dsfusion_core.ecg.fusion import fusion_block
from dsfusion_core.ecg.leads import check_leads
from dsfusion_core.eeg.intensities import LEAST_INTERVALS
from dsfusion_core.features.windows import Windows

NAMES = ("heart_rate", "sdnn", "rmssd", "approximate_entropy", "sample_entropy", "permutation_entropy")
_LEAST_BELIEF, _MOST_CHANGE, _LEAST_FOR_SPREAD = 0.9, 0.3, 5


def sound_intervals(leads: np.ndarray, rate_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """The sample on which each interval ends, and its length in samples.

    It is NaN if it spans a gap, touches a beat of belief under 0.9, or is over 30% from the median of the
    eleven around it, as one beside an ectopic or a missed beat is.
    """
    beats = fusion_block(check_leads(leads, rate_hz), rate_hz)
    lengths = np.diff(beats.samples).astype(float)
    if len(lengths):
        sure = np.minimum(beats.belief[1:], beats.belief[:-1]) >= _LEAST_BELIEF
        usual = median_filter(lengths, min(11, len(lengths)), mode="mirror")
        lengths[~sure | beats.after_gap[1:] | (np.abs(lengths - usual) > _MOST_CHANGE * usual)] = np.nan
    return beats.samples[1:], lengths


def heart(windows: Windows) -> dict[str, np.ndarray]:
    """From the intervals that end in each window."""
    ends, lengths = windows.once("intervals", lambda: sound_intervals(windows.signal, windows.rate_hz))
    out, ms = np.full((len(NAMES), len(windows.starts)), np.nan), 1000 / windows.rate_hz
    for k, (low, high) in enumerate(np.searchsorted(ends, windows.starts[:, None] + [0, windows.length])):
        sound, steps = lengths[low:high][np.isfinite(lengths[low:high])], np.diff(lengths[low:high])
        if len(sound):
            out[0, k] = 60_000 / (ms * sound.mean())
        if len(sound) >= _LEAST_FOR_SPREAD and np.isfinite(steps).any():
            out[1:3, k] = ms * sound.std(ddof=1), ms * np.sqrt(np.nanmean(steps**2))
        if len(sound) >= LEAST_INTERVALS:
            out[3:, k] = entropies(sound)
    return dict(zip(NAMES, out, strict=True))
