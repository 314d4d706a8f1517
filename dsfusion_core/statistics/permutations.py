"""Two-sided p-values of rank tests, from the ways in which the ranks could have fallen.

Each function takes one feature's ranks. Tied values share their mean rank, so twice a rank is a whole number, and
sums of them compare exactly. Features with the same ties share one distribution, which is kept.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations, permutations, product
from math import factorial, prod

import numpy as np

MOST_ARRANGEMENTS = 20_000
"""Up to this many arrangements are all counted. Of more, this many are drawn."""
_SEED = 0  # every feature is given the same draws, so its p does not depend on the task that tests it
_DISTRIBUTIONS_KEPT = 64
_ROUNDING = 1e-9  # statistics that differ by less than this share are equal


def _doubled(ranks: np.ndarray) -> tuple[int, ...]:
    """Twice each rank, in rising order."""
    return tuple(np.sort(np.rint(2 * ranks)).astype(int).tolist())


def _share_as_far_out(counts: np.ndarray, observed: float, mean: float) -> float:
    """The share of the sums that are at least as far from their mean. ``counts[s]`` is how many equal s."""
    distances = np.abs(np.arange(len(counts)) - mean)
    return float(counts[distances >= abs(observed - mean)].sum() / counts.sum())


@lru_cache(_DISTRIBUTIONS_KEPT)
def _subset_sums(ranks: tuple[int, ...]) -> np.ndarray:
    """How many subsets of the ranks have each sum."""
    counts = np.zeros(sum(ranks) + 1)
    counts[0] = 1
    for rank in ranks:
        counts[rank:] = counts[rank:] + counts[:-rank]
    return counts


def signed_rank_p(ranks: np.ndarray, is_gain: np.ndarray) -> float:
    """Over every choice of signs, for the ranks of the changes that are not zero."""
    return _share_as_far_out(_subset_sums(_doubled(ranks)), 2 * ranks[is_gain].sum(), ranks.sum())


@lru_cache(_DISTRIBUTIONS_KEPT)
def _sums_of_some(ranks: tuple[int, ...], size: int) -> np.ndarray:
    """How many subsets of that size have each sum. The ranks rise."""
    counts = np.zeros((size + 1, sum(ranks[-size:]) + 1))  # by the subset's size, then by its sum
    counts[0, 0] = 1
    for rank in ranks:
        counts[1:, rank:] = counts[1:, rank:] + counts[:-1, :-rank]
    return counts[size]


def rank_sum_p(ranks: np.ndarray, n_first: int) -> float:
    """Over every split of the units into two conditions of these sizes. The first condition's ranks come first."""
    smaller = min(ranks[:n_first], ranks[n_first:], key=len)
    counts = _sums_of_some(_doubled(ranks), len(smaller))
    return _share_as_far_out(counts, 2 * smaller.sum(), len(smaller) * (len(ranks) + 1))


def _share_as_large(statistics: np.ndarray, observed: float, is_drawn: bool) -> float:
    """Among draws the observed arrangement counts too, so that p is never 0 (Phipson and Smyth, 2010)."""
    n_as_large = np.count_nonzero(statistics >= observed * (1 - _ROUNDING))
    return float((n_as_large + is_drawn) / (len(statistics) + is_drawn))


def _are_orders_drawn(n_subjects: int, n_conditions: int) -> bool:
    """The first subject keeps its order, since renaming the conditions changes nothing."""
    return factorial(n_conditions) ** (n_subjects - 1) > MOST_ARRANGEMENTS


@lru_cache(_DISTRIBUTIONS_KEPT)
def _orders(n_subjects: int, n_conditions: int) -> np.ndarray:
    """An order of the conditions for each subject, of shape (n_arrangements, n_subjects, n_conditions)."""
    unchanged = tuple(range(n_conditions))
    if _are_orders_drawn(n_subjects, n_conditions):
        copies = np.tile(np.array(unchanged, np.int16), (MOST_ARRANGEMENTS, n_subjects, 1))
        return np.random.default_rng(_SEED).permuted(copies, axis=2)
    others = product(permutations(unchanged), repeat=n_subjects - 1)
    return np.array([(unchanged, *orders) for orders in others], np.int16)


@lru_cache(_DISTRIBUTIONS_KEPT)
def _friedman_statistics(subjects: tuple[tuple[int, ...], ...]) -> np.ndarray:
    """For each arrangement, the sum of the squares of the conditions' rank sums."""
    orders = _orders(len(subjects), len(subjects[0]))
    sums = np.sum([np.array(ranks)[orders[:, k]] for k, ranks in enumerate(subjects)], axis=0)
    return np.square(sums).sum(axis=1)


def friedman_p(ranks: np.ndarray) -> float:
    """Over the orders of each subject's ranks, which have the shape (n_subjects, n_conditions)."""
    statistics = _friedman_statistics(tuple(sorted(map(_doubled, ranks))))
    observed = np.square(2 * ranks.sum(axis=0)).sum()
    return _share_as_large(statistics, observed, _are_orders_drawn(*ranks.shape))


def _are_splits_drawn(sizes: tuple[int, ...]) -> bool:
    return factorial(sum(sizes)) // prod(map(factorial, sizes)) > MOST_ARRANGEMENTS


def _every_split(units: tuple[int, ...], sizes: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """Each as the first condition's units, then the second's, and so on."""
    if len(sizes) == 1:
        yield units
        return
    for chosen in combinations(units, sizes[0]):
        others = tuple(unit for unit in units if unit not in chosen)
        for rest in _every_split(others, sizes[1:]):
            yield chosen + rest


@lru_cache(_DISTRIBUTIONS_KEPT)
def _splits(sizes: tuple[int, ...]) -> np.ndarray:
    """Splits of the units into conditions of those sizes, of shape (n_arrangements, n_units)."""
    units = tuple(range(sum(sizes)))
    if _are_splits_drawn(sizes):
        copies = np.tile(np.array(units, np.int16), (MOST_ARRANGEMENTS, 1))
        return np.random.default_rng(_SEED).permuted(copies, axis=1)
    return np.array(list(_every_split(units, sizes)), np.int16)


def _between_conditions(ranks: np.ndarray, sizes: tuple[int, ...]) -> np.ndarray:
    """The part of Kruskal and Wallis's H that depends on the split, along the last axis."""
    starts = np.cumsum([0, *sizes[:-1]])
    sums = np.add.reduceat(ranks, starts, axis=-1)
    return (np.square(sums) / sizes).sum(axis=-1)


@lru_cache(_DISTRIBUTIONS_KEPT)
def _kruskal_statistics(ranks: tuple[int, ...], sizes: tuple[int, ...]) -> np.ndarray:
    return _between_conditions(np.array(ranks)[_splits(sizes)], sizes)


def kruskal_p(ranks: np.ndarray, sizes: tuple[int, ...]) -> float:
    """Over the splits of the units into conditions of those sizes. The ranks come condition by condition."""
    observed = float(_between_conditions(2 * ranks, sizes))
    return _share_as_large(_kruskal_statistics(_doubled(ranks), sizes), observed, _are_splits_drawn(sizes))
