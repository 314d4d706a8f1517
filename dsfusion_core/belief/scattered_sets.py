"""The conjunctive and disjunctive rules, for batches in which each item has few of the batch's focal sets.

Such a batch is a sparse matrix of shape (n_items, n_subsets), whose column k is the subset with the mask k.

The compiled loops index with unsigned numbers, which Numba need not check for wrapping. They always write a
row, and step past it only if it is to be kept, which leaves no branch for the processor to mispredict.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dsfusion_core.foundation.compiled import compiled


class _CsrParts(NamedTuple):
    """A sparse matrix as Numba takes it. Item k's masses and sets are at ``starts[k]:starts[k + 1]``."""

    masses: np.ndarray
    sets: np.ndarray
    starts: np.ndarray


def _parts(matrix: csr_array) -> _CsrParts:
    return _CsrParts(
        masses=matrix.data,
        sets=matrix.indices.astype(np.int64, copy=False),
        starts=matrix.indptr.astype(np.int64, copy=False),
    )


def scatter(masses: np.ndarray, sets: list[int], subset_count: int) -> csr_array:
    """The sparse matrix of masses that have the shape (n_sets, n_items)."""
    item_count = masses.shape[1]
    items, rows = np.nonzero(masses.T)
    columns = np.array(sets, np.int64)[rows]
    starts = np.searchsorted(items, np.arange(item_count + 1))
    return csr_array((masses[rows, items], columns, starts), (item_count, subset_count))


@compiled
def _product(left: _CsrParts, right: _CsrParts, subset_count: int, room: int, conjunctive: bool) -> _CsrParts:
    left_masses, left_sets, left_starts = left
    right_masses, right_sets, right_starts = right
    masses = np.empty(room)
    sets = np.empty(room + 1, np.int64)
    starts = np.zeros(len(left_starts), np.int64)
    sums = np.zeros(subset_count)  # one item's masses, by subset
    used = np.uint64(0)
    for item in range(len(starts) - 1):
        first = used

        # m1(B) m2(C) goes to the intersection of B and C, or to their union.
        for i in range(np.uint64(left_starts[item]), np.uint64(left_starts[item + 1])):
            mass = left_masses[i]
            focal = left_sets[i]
            for j in range(np.uint64(right_starts[item]), np.uint64(right_starts[item + 1])):
                target = np.uint64(focal & right_sets[j] if conjunctive else focal | right_sets[j])
                is_new = sums[target] == 0
                sets[used] = target
                used += np.uint64(is_new)
                sums[target] += mass * right_masses[j]

        # Collect the sums, and clear them for the next item.
        for k in range(first, used):
            target = np.uint64(sets[k])
            masses[k] = sums[target]
            sums[target] = 0.0
        starts[item + 1] = used
    return _CsrParts(masses[:used], sets[:used], starts)


def pair_counts(left: csr_array, right: csr_array) -> np.ndarray:
    """How many pairs of focal sets each item has."""
    return np.diff(left.indptr).astype(np.int64) * np.diff(right.indptr)


def product(left: csr_array, right: csr_array, conjunctive: bool) -> csr_array:
    """The unnormalised combination. No product of two masses may underflow to zero."""
    subset_count = left.shape[1]
    room = int(np.minimum(pair_counts(left, right), subset_count).sum())
    return csr_array(_product(_parts(left), _parts(right), subset_count, room, conjunctive), left.shape)


@compiled
def _normalised(given: _CsrParts) -> tuple[_CsrParts, np.ndarray]:
    given_masses, given_sets, given_starts = given
    masses = np.empty_like(given_masses)
    sets = np.empty_like(given_sets)
    starts = np.zeros_like(given_starts)
    surviving = np.ones(len(starts) - 1)
    used = np.uint64(0)
    for item in range(len(surviving)):
        # Copy the non-empty sets, and sum their masses.
        first = used
        total = 0.0
        for k in range(np.uint64(given_starts[item]), np.uint64(given_starts[item + 1])):
            is_kept = given_sets[k] != 0
            masses[used] = given_masses[k]
            sets[used] = given_sets[k]
            used += np.uint64(is_kept)
            total += given_masses[k] * is_kept
        starts[item + 1] = used

        had_empty_set = starts[item + 1] - starts[item] < given_starts[item + 1] - given_starts[item]
        if had_empty_set:
            surviving[item] = total
            for k in range(first, used):
                masses[k] /= total
    return _CsrParts(masses[:used], sets[:used], starts), surviving


def normalised(matrix: csr_array) -> tuple[csr_array, np.ndarray]:
    """m(A) / (1 - K) for each non-empty A, and each item's 1 - K."""
    parts, surviving = _normalised(_parts(matrix))
    return csr_array(parts, matrix.shape), surviving
