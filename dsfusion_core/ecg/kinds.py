"""Kinds of beat: the usual, the premature and the others. The constants were chosen on the tuning half of MIT-BIH.

Earliness is the log of the usual interval over the beat's own. Distances are those of ``shapes``.
"""

import numpy as np

from dsfusion_core.ecg.running import running_quantile
from dsfusion_core.ecg.shapes import NO_GROUP, ShapeGroups

USUAL = "usual"
PREMATURE = "premature"
OTHER = "other"

# By timing alone.
_INTERVALS_IN_USUAL = 9
_INTERVALS_IN_SPREAD = 41
_SPREAD_QUANTILE = 0.35  # low, so that frequent ectopic beats do not pass for an irregular rhythm
_LEAST_EARLINESS = 0.15
_LEAST_SPREADS = 7.0

# A second group is usual too, as after a change of posture, if its beats mostly follow each other at the usual pace.
_LEAST_RUN_SHARE = 0.4
_NEAR_DISTANCE = 0.25
_FEWEST_IN_SECOND_GROUP = 10
_MOST_PACE_CHANGE = 0.25  # as a log
_MOST_SECOND_DISTANCE = 1.0

# A beat has another shape if it is this far from every usual group, and this many times as far as its neighbours.
_LEAST_DISTANCE = 0.45
_LEAST_SCATTERS = 8.0
_BEATS_IN_SCATTER = 15
_SCATTER_QUANTILE = 0.3
_MOST_SCATTER = 0.01  # in a clean lead, so that a run of ectopic beats does not pass for noise
_SCATTER_OF_NOISE = 0.3  # what is added to that as the quality falls to 0
# Less is asked of the shape of a beat that comes a little early.
_SOME_EARLINESS = 0.1
_EARLY_DISTANCE_SHARE = 0.35


def _earliness(intervals_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each beat's earliness, and how much the intervals near it vary. Both are 0 where its interval is NaN."""
    is_known = intervals_s > 0
    earliness, spread = np.zeros((2, len(intervals_s)))
    logs = np.log(intervals_s[is_known])
    if len(logs) >= 3:
        earliness[is_known] = running_quantile(logs, _INTERVALS_IN_USUAL, 0.5) - logs
        changes = np.abs(logs[2:] - logs[:-2])
        spreads = running_quantile(changes, _INTERVALS_IN_SPREAD, _SPREAD_QUANTILE)
        spread[is_known] = np.r_[spreads[0], spreads, spreads[-1]]
    return earliness, spread


def is_premature(intervals_s: np.ndarray) -> np.ndarray:
    """Whether the beat that ends each interval is early, by timing alone. An interval may be NaN.

    A beat must be early by far more than the intervals around it vary, so fibrillation has few.
    """
    earliness, spread = _earliness(intervals_s)
    return earliness > np.maximum(_LEAST_EARLINESS, _LEAST_SPREADS * spread)


def _usual_groups(intervals_s: np.ndarray, groups: ShapeGroups) -> list[int]:
    """The group whose beats end the most time, which ectopic beats seldom do, and those that are like it."""
    numbers = groups.numbers
    counts = (numbers != NO_GROUP) & (intervals_s > 0)
    seconds = np.bincount(numbers[counts], intervals_s[counts], len(groups.templates))
    main = int(seconds.argmax())

    sizes = np.bincount(numbers[counts], minlength=len(seconds))
    paces_s = seconds / np.maximum(sizes, 1)
    usual = [main]
    for group in np.flatnonzero(sizes >= _FEWEST_IN_SECOND_GROUP).tolist():
        members = numbers == group
        # Its neighbours may be of any group that is near it.
        follows_own_group = np.roll(groups.distances[:, group], 1) < _NEAR_DISTANCE
        comes_in_runs = follows_own_group[members].mean() > _LEAST_RUN_SHARE
        keeps_pace = abs(np.log(paces_s[group] / paces_s[main])) < _MOST_PACE_CHANGE
        if comes_in_runs and keeps_pace and groups.distances[members, main].mean() < _MOST_SECOND_DISTANCE:
            usual.append(group)
    return usual


def kinds_of(intervals_s: np.ndarray, groups: ShapeGroups, quality: np.ndarray) -> np.ndarray:
    """Each beat's kind, from the interval before it, its shape, and the best lead's quality there."""
    premature = is_premature(intervals_s)
    if len(groups.templates) == 0:
        return np.where(premature, PREMATURE, USUAL)

    # Noise scatters the usual beats too, so a beat must stand out from its neighbours.
    distance = groups.distances[:, _usual_groups(intervals_s, groups)].min(axis=1)
    scatter = running_quantile(distance, _BEATS_IN_SCATTER, _SCATTER_QUANTILE)
    scatter = np.minimum(scatter, _MOST_SCATTER + _SCATTER_OF_NOISE * (1 - quality))
    least = np.maximum(_LEAST_DISTANCE, _LEAST_SCATTERS * scatter)

    # In bigeminy the median interval may be the short one, so the interval after the beat is a guide too.
    earliness, _ = _earliness(intervals_s)
    is_before_pause = np.log(np.roll(intervals_s, -1) / intervals_s) > 2 * _SOME_EARLINESS
    is_early = (earliness > _SOME_EARLINESS) | is_before_pause
    premature |= is_early & (distance > _EARLY_DISTANCE_SHARE * least)
    return np.select([premature, distance > least], [PREMATURE, OTHER], USUAL)
