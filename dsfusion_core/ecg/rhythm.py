"""Rhythm as evidence: how much each candidate helps the best sequence of beats.

A sequence scores the log-odds of its beats plus, for each interval, the log density of its ratio to the
usual interval there. That density is learned from the stretch itself, so a steady rhythm can bridge noise
and an irregular one is not forced to be steady.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter

from dsfusion_core.foundation.compiled import compiled

REFRACTORY_S = 0.2
_LONGEST_S = 4.0
_RESTART = -4.5  # the score of an interval that fits no rhythm
_LOG_RATIOS = np.linspace(-2, 2, 201)
_BROAD = np.exp(-0.5 * ((_LOG_RATIOS + 0.05) / 0.38) ** 2)


@compiled
def _interval_score(log_ratio: float, table: np.ndarray) -> float:
    return table[min(max(int((log_ratio + 2) * 50 + 0.5), 0), 200)]


@compiled
def _best_up_to(times: np.ndarray, odds: np.ndarray, usual: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The best score of a sequence that ends on each candidate."""
    best, earlier, first = np.empty(len(times)), 0.0, 0
    for j in range(len(times)):
        while times[j] - times[first] > _LONGEST_S:
            earlier = max(earlier, best[first])
            first += 1
        top = earlier + _RESTART
        for i in range(first, j):
            if times[j] - times[i] >= REFRACTORY_S:
                ratio = 2 * (times[j] - times[i]) / (usual[i] + usual[j])
                top = max(top, best[i] + _interval_score(np.log(ratio), table))
        best[j] = top + odds[j]
    return best


@compiled
def _margins(times: np.ndarray, odds: np.ndarray, usual: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The best score of a sequence with each candidate, less that of the best without it."""
    before = _best_up_to(times, odds, usual, table)
    after = _best_up_to(-times[::-1], odds[::-1].copy(), usual[::-1].copy(), table)[::-1]
    without, later = np.full(len(times), -np.inf), np.zeros(len(times) + 1)
    for j in range(len(times) - 1, -1, -1):
        later[j] = max(later[j + 1], after[j])
    earlier = 0.0
    for i in range(len(times)):
        without[i] = max(without[i], earlier + _RESTART + later[i + 1])
        earlier = max(earlier, before[i])
        for j in range(i + 2, len(times)):
            if times[j] - times[i] > _LONGEST_S:
                break
            if times[j] - times[i] >= REFRACTORY_S:
                ratio = 2 * (times[j] - times[i]) / (usual[i] + usual[j])
                skipping = before[i] + _interval_score(np.log(ratio), table) + after[j]
                for k in range(i + 1, j):
                    without[k] = max(without[k], skipping)
    return before + after - odds - without


def _table(ratios: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The log density of the ratio: that of the intervals seen, blended with a broad one."""
    seen = np.histogram(np.log(ratios), len(_LOG_RATIOS), (-2.01, 2.01), weights=weights)[0].astype(float)
    blend = gaussian_filter1d(seen, 2.0) + (5 + 0.15 * seen.sum()) * _BROAD / _BROAD.sum()
    density = blend / blend.sum() / 0.02 / np.exp(_LOG_RATIOS)
    return np.maximum(np.log(density), _RESTART)


def rhythm_weights(times_s: np.ndarray, odds: np.ndarray) -> np.ndarray:
    """For each candidate, what the rhythm adds to its log-odds. The beats are those whose sum is positive."""
    # At first any interval from 0.3 to 2 s is as good as another.
    loose = np.interp(_LOG_RATIOS, np.log([0.2, 0.33, 2.0, 4.0]), [_RESTART, 0, 0, _RESTART])
    margins = _margins(times_s, odds, np.ones(len(times_s)), loose)
    for _ in range(2):
        beats = np.flatnonzero(margins > 0)
        if len(beats) < 4:
            break
        intervals, sure = np.diff(times_s[beats]), np.tanh(margins[beats] / 6)
        usual = median_filter(intervals, min(15, len(intervals)), mode="reflect").clip(0.25, 2.5)
        table = _table(intervals / usual, sure[1:] * sure[:-1])
        margins = _margins(times_s, odds, np.interp(times_s, times_s[beats[1:]], usual), table)
    return margins - odds
