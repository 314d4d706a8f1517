"""Rhythm as evidence: how much each candidate helps the best sequence of beats.

A sequence scores the log-odds of its beats plus, for each interval, the log density of its ratio to the
usual interval there. That density is learned from the stretch itself, so a steady rhythm can bridge noise
and an irregular one is not forced to be steady.

Arrays have one entry for each candidate, but for ``scores``, which has one for each of ``_LOG_RATIOS``.
The constants were chosen by hand.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from dsfusion_core.ecg.beats import REFRACTORY_S
from dsfusion_core.ecg.running import running_quantile
from dsfusion_core.foundation.compiled import compiled

LONGEST_INTERVAL_S = 4.0
_RESTART_SCORE = -4.5  # of an interval that fits no rhythm
_PLAUSIBLE_INTERVALS_S = (0.27, 2.0)
_USUAL_INTERVALS_S = (0.21, 3.3)
_INTERVALS_IN_MEDIAN = 15
_REFINEMENTS = 2
_LEAST_BEATS = 4  # to learn a rhythm from
_SURE_MARGIN = 6  # a beat counts toward the density as tanh(margin / this)

# The grid of log(interval / usual interval).
_MOST_LOG_RATIO = 2
_BINS_PER_UNIT = 50
_LAST_BIN = 2 * _MOST_LOG_RATIO * _BINS_PER_UNIT
_BIN_WIDTH = 1 / _BINS_PER_UNIT
_LOG_RATIOS = np.linspace(-_MOST_LOG_RATIO, _MOST_LOG_RATIO, _LAST_BIN + 1)
_SMOOTHING_BINS = 2.0

# A broad log-normal prior, which counts as some intervals plus a share of those seen.
_PRIOR_MEAN = -0.05
_PRIOR_DEVIATION = 0.38
_PRIOR_SHAPE = np.exp(-0.5 * ((_LOG_RATIOS - _PRIOR_MEAN) / _PRIOR_DEVIATION) ** 2)
_PRIOR_INTERVALS = 5
_PRIOR_SHARE = 0.15


@compiled
def _interval_score(
    interval_s: float, usual_before_s: float, usual_after_s: float, scores: np.ndarray
) -> float:
    """The score of an interval, given the usual interval at each of its ends."""
    log_ratio = np.log(2 * interval_s / (usual_before_s + usual_after_s))
    nearest_bin = int((log_ratio + _MOST_LOG_RATIO) * _BINS_PER_UNIT + 0.5)
    return scores[min(max(nearest_bin, 0), _LAST_BIN)]


@compiled
def _best_up_to(
    times_s: np.ndarray, log_odds: np.ndarray, usual_s: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """The best score of a sequence that ends on each candidate."""
    best = np.empty(len(times_s))
    first_in_reach = 0
    best_out_of_reach = 0.0
    for j in range(len(times_s)):
        while times_s[j] - times_s[first_in_reach] > LONGEST_INTERVAL_S:
            best_out_of_reach = max(best_out_of_reach, best[first_in_reach])
            first_in_reach += 1
        # The sequence either starts afresh at j, or comes from a beat i within reach.
        best_before = best_out_of_reach + _RESTART_SCORE
        for i in range(first_in_reach, j):
            interval_s = times_s[j] - times_s[i]
            if interval_s >= REFRACTORY_S:
                score = _interval_score(interval_s, usual_s[i], usual_s[j], scores)
                best_before = max(best_before, best[i] + score)
        best[j] = best_before + log_odds[j]
    return best


@compiled
def _margins(
    times_s: np.ndarray, log_odds: np.ndarray, usual_s: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """The best score of a sequence with each candidate, less that of the best without it."""
    count = len(times_s)
    ending_at = _best_up_to(times_s, log_odds, usual_s, scores)
    starting_at = _best_up_to(-times_s[::-1], log_odds[::-1].copy(), usual_s[::-1].copy(), scores)[::-1]
    best_from = np.zeros(count + 1)  # of the sequences that start at a candidate or later
    for j in range(count - 1, -1, -1):
        best_from[j] = max(best_from[j + 1], starting_at[j])

    without = np.full(count, -np.inf)
    best_earlier = 0.0
    for i in range(count):
        # A sequence leaves a candidate out by starting afresh after it,
        without[i] = max(without[i], best_earlier + _RESTART_SCORE + best_from[i + 1])
        best_earlier = max(best_earlier, ending_at[i])
        # or by an interval from i to j that passes over it.
        for j in range(i + 2, count):
            interval_s = times_s[j] - times_s[i]
            if interval_s > LONGEST_INTERVAL_S:
                break
            if interval_s >= REFRACTORY_S:
                score = _interval_score(interval_s, usual_s[i], usual_s[j], scores)
                passing_over = ending_at[i] + score + starting_at[j]
                for k in range(i + 1, j):
                    without[k] = max(without[k], passing_over)
    return ending_at + starting_at - log_odds - without  # both halves hold the candidate's own log-odds


def _learned_scores(ratios: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The log density of the ratio: that of the intervals seen, blended with the prior."""
    bins = np.round((np.log(ratios) + _MOST_LOG_RATIO) * _BINS_PER_UNIT).astype(int)
    is_on_grid = (bins >= 0) & (bins <= _LAST_BIN)
    seen = np.bincount(bins[is_on_grid], weights[is_on_grid], len(_LOG_RATIOS)).astype(float)
    prior = (_PRIOR_INTERVALS + _PRIOR_SHARE * seen.sum()) * _PRIOR_SHAPE / _PRIOR_SHAPE.sum()
    blend = gaussian_filter1d(seen, _SMOOTHING_BINS) + prior
    density = blend / blend.sum() / _BIN_WIDTH / np.exp(_LOG_RATIOS)  # of the ratio, not of its log
    return np.maximum(np.log(density), _RESTART_SCORE)


def rhythm_weights(times_s: np.ndarray, log_odds: np.ndarray) -> np.ndarray:
    """For each candidate, what the rhythm adds to its log-odds. The beats are those whose sum is positive."""
    # At first any plausible interval is as good as another. With a usual interval of 1 s, ratios are seconds.
    corners_s = [REFRACTORY_S, *_PLAUSIBLE_INTERVALS_S, LONGEST_INTERVAL_S]
    scores = np.interp(_LOG_RATIOS, np.log(corners_s), [_RESTART_SCORE, 0, 0, _RESTART_SCORE])
    margins = _margins(times_s, log_odds, np.ones(len(times_s)), scores)

    # Then learn the usual interval and the density from the beats so far, and search again.
    for _ in range(_REFINEMENTS):
        beats = np.flatnonzero(margins > 0)
        if len(beats) < _LEAST_BEATS:
            break
        intervals_s = np.diff(times_s[beats])
        usual_s = running_quantile(intervals_s, _INTERVALS_IN_MEDIAN, 0.5).clip(*_USUAL_INTERVALS_S)
        certainty = np.tanh(margins[beats] / _SURE_MARGIN)
        scores = _learned_scores(intervals_s / usual_s, certainty[1:] * certainty[:-1])
        margins = _margins(times_s, log_odds, np.interp(times_s, times_s[beats[1:]], usual_s), scores)
    return margins - log_odds
