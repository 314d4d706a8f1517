"""Kinds of beat: the usual, the premature and the others. The constants were chosen by hand."""

import numpy as np
from scipy.ndimage import median_filter, percentile_filter

USUAL = "usual"
PREMATURE = "premature"
OTHER = "other"

_INTERVALS_IN_USUAL = 9
_INTERVALS_IN_SPREAD = 41
_SPREAD_PERCENTILE = 35  # low, so that frequent ectopic beats do not pass for an irregular rhythm
_LEAST_PREMATURITY = 0.15  # as the log of the usual interval over the beat's own
_LEAST_SPREADS = 8.0


def is_premature(intervals_s: np.ndarray) -> np.ndarray:
    """Whether the beat that ends each interval is early, by timing alone. An interval may be NaN.

    A beat must be early by far more than the intervals around it vary, so fibrillation has few.
    """
    is_known = intervals_s > 0
    premature = np.zeros(len(intervals_s), bool)
    logs = np.log(intervals_s[is_known])
    if len(logs) < 3:
        return premature
    earliness = median_filter(logs, min(_INTERVALS_IN_USUAL, len(logs)), mode="mirror") - logs
    changes = np.abs(logs[2:] - logs[:-2])
    spread = percentile_filter(changes, _SPREAD_PERCENTILE, min(_INTERVALS_IN_SPREAD, len(changes)))
    least = np.maximum(_LEAST_PREMATURITY, _LEAST_SPREADS * np.pad(spread, 1, "edge"))
    premature[is_known] = earliness > least
    return premature
