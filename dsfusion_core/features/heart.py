"""The set ``heart``: the rate, spread and entropy of the normal intervals."""

import numpy as np

from dsfusion_core.complexity import entropies
from dsfusion_core.eeg.intensities import LEAST_INTERVALS
from dsfusion_core.features.intervals import normal_intervals
from dsfusion_core.features.variability import LEAST_FOR_SPREAD
from dsfusion_core.features.windows import Windows

_NAMES = ("heart_rate", "sdnn", "rmssd", "approximate_entropy", "sample_entropy", "permutation_entropy")
_MS_IN_MINUTE = 60_000


def heart(windows: Windows) -> dict[str, np.ndarray]:
    """The set ``heart``, from the normal intervals that end in each window."""
    sample_ms = 1000 / windows.rate_hz
    features = {name: np.full(len(windows.starts), np.nan) for name in _NAMES}
    for k, intervals in enumerate(normal_intervals(windows).in_each(windows)):
        normal = intervals.lengths[np.isfinite(intervals.lengths)]
        changes = np.diff(intervals.lengths)  # NaN unless both neighbours are normal
        if len(normal):
            features["heart_rate"][k] = _MS_IN_MINUTE / (sample_ms * normal.mean())
        if len(normal) >= LEAST_FOR_SPREAD and np.isfinite(changes).any():
            features["sdnn"][k] = sample_ms * normal.std(ddof=1)
            features["rmssd"][k] = sample_ms * np.sqrt(np.nanmean(changes**2))
        if len(normal) >= LEAST_INTERVALS:
            entropy = entropies(normal)
            features["approximate_entropy"][k] = entropy.approximate
            features["sample_entropy"][k] = entropy.sample
            features["permutation_entropy"][k] = entropy.permutation
    return features
