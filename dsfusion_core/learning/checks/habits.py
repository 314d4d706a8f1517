"""How each column behaved over the training rows, against which a whole table is checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from dsfusion_core.learning.checks.reference import ReferenceRows
from dsfusion_core.learning.shared.scaling import log_floors, moments, with_logs

NEVER_STUCK = np.iinfo(np.int64).max

# These are chosen by hand.
_MOST_REPEATS = 0.5  # what repeats in more of the training rows, as an age does, is never called stuck
_SHORTEST_STUCK_RUN = 10
_TIMES_LONGEST_RUN = 3  # a stuck run is at least this many times the longest in training
_ODDS_OF_A_RUN = 1e-12  # and is this unlikely at the training rows' rate of repeats
_MOST_DEVIATIONS = 4.0  # so that a few wild cells are no drift
_LEAST_DRIFT = 0.75  # in deviations
_GROUP_DEVIATIONS = 4  # a drift is also beyond this many deviations of the groups' own means


def repeats(x: np.ndarray, before: np.ndarray, parts: Sequence[np.ndarray]) -> np.ndarray:
    """(rows, features + parts): whether each column, and then each part as a whole, is as in the row before."""
    is_equal = x == before
    is_unchanged = is_equal | (np.isnan(x) & np.isnan(before))
    of_parts = [is_unchanged[:, columns].all(axis=1) & is_equal[:, columns].any(axis=1) for columns in parts]
    return np.column_stack([is_equal, *of_parts])


def _longest_runs(is_repeat: np.ndarray) -> np.ndarray:
    """In each column, the most rows on end that are equal."""
    count = is_repeat.cumsum(axis=0, dtype=np.int32)
    return 1 + (count - np.maximum.accumulate(np.where(is_repeat, 0, count), axis=0)).max(axis=0, initial=0)


def _stuck_runs(
    x: np.ndarray, y: np.ndarray, groups: np.ndarray | None, parts: list[np.ndarray]
) -> np.ndarray:
    """How many equal rows on end make each column or part stuck."""
    # A later table may hold one subject or one class, so the training rows are also looked at in that order.
    keys = [y] if groups is None else [y, pd.factorize(groups)[0]]
    rate, longest = 0.0, 1
    for order in (np.arange(len(x)), np.lexsort(keys)):
        is_repeat = repeats(x[order[1:]], x[order[:-1]], parts)
        # The rate is that of the class which repeats most.
        rate = np.maximum(rate, _highest_rate(is_repeat, y[order[1:]]))
        longest = np.maximum(longest, _longest_runs(is_repeat))
    by_rate = np.log(_ODDS_OF_A_RUN) / np.log(np.clip(rate, _ODDS_OF_A_RUN, _MOST_REPEATS))
    runs = np.maximum(np.maximum(by_rate, _TIMES_LONGEST_RUN * longest), _SHORTEST_STUCK_RUN)
    return np.where(rate > _MOST_REPEATS, NEVER_STUCK, np.ceil(runs).astype(np.int64))


def _highest_rate(is_repeat: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A small class is drawn towards the rate of all rows."""
    overall = is_repeat.mean(axis=0)
    rates = [
        (is_repeat[y == label].sum(axis=0) + _SHORTEST_STUCK_RUN * overall)
        / ((y == label).sum() + _SHORTEST_STUCK_RUN)
        for label in np.unique(y)
    ]
    return np.max(rates, axis=0)


def _room_for_a_new_group(values: pd.DataFrame, rows: ReferenceRows) -> np.ndarray:
    """For each column, how far a new group's mean may lie from that of its class. 0 without groups."""
    if rows.groups is None:
        return np.zeros(values.shape[1])
    group_means = (values - values.groupby(rows.y).transform("mean")).groupby(rows.groups).mean()
    return _GROUP_DEVIATIONS * group_means.std().fillna(0).to_numpy() * (1 + 1 / len(group_means))


def log_sizes(x: np.ndarray) -> np.ndarray:
    """The logarithm of each cell's size, and NaN for a zero. A change of unit adds a constant."""
    # Single precision is ample, and its logarithm is several times as fast.
    with np.errstate(divide="ignore", over="ignore"):
        logs = np.log(np.abs(x, dtype=np.float32))
    logs[np.isinf(logs)] = np.nan
    return logs.astype(float)


@dataclass(frozen=True, eq=False)
class Habits:
    """Each array has a value for each feature, unless it says otherwise."""

    floors: np.ndarray  # see ``log_floors``
    mean: np.ndarray  # after the logarithms
    spread: np.ndarray  # after the logarithms
    centres: np.ndarray  # (classes, features): the mean of ``deviations`` in each class
    drift_limit: np.ndarray  # how far from its class's centre a new group's mean may lie
    raw_mean: np.ndarray
    raw_spread: np.ndarray
    log_size: np.ndarray  # the mean of ``log_sizes``
    size_limit: np.ndarray  # how far from that a new group's or a single class's may lie
    stuck_runs: np.ndarray  # (features + parts,): see ``_stuck_runs``

    @classmethod
    def fit(
        cls,
        x: np.ndarray,
        y: np.ndarray,
        groups: np.ndarray | None,
        n_classes: int,
        rows: ReferenceRows,
        parts: list[np.ndarray],
    ) -> Self:
        """Learn from training rows in their order of time. A class of -1 is an ambiguous label."""
        sample = x[rows.numbers]
        floors = log_floors(sample)
        mean, spread = moments(with_logs(sample, floors))
        z = pd.DataFrame(_deviations(sample, floors, mean, spread))
        centres = z.groupby(rows.y).mean().reindex(range(n_classes)).fillna(0).to_numpy()

        drift_limit = _LEAST_DRIFT + _room_for_a_new_group(z, rows)

        log_size, _ = moments(log_sizes(sample))
        sizes = pd.DataFrame(log_sizes(sample) - log_size)
        size_limit = sizes.groupby(rows.y).mean().abs().max().fillna(0).to_numpy()
        size_limit = size_limit + _room_for_a_new_group(sizes, rows)

        stuck_runs = _stuck_runs(x, y, groups, parts)
        return cls(
            floors, mean, spread, centres, drift_limit, *moments(sample), log_size, size_limit, stuck_runs
        )

    def deviations(self, x: np.ndarray) -> np.ndarray:
        """Z-scores, held to a few deviations, with NaN for a missing cell."""
        return _deviations(x, self.floors, self.mean, self.spread)


def _deviations(x: np.ndarray, floors: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    return ((with_logs(x, floors) - mean) / spread).clip(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)
