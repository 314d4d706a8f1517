"""Kernels for batches in which each item has few of the batch's focal sets.

Such a batch is a sparse matrix of (items, subsets), whose column k is the subset with the bits of k.
"""

import numpy as np
from scipy.sparse import csr_array

from dsfusion_core.foundation.compiled import compiled


def scatter(masses: np.ndarray, sets: list[int], subsets: int) -> csr_array:
    """From (sets, items)."""
    items, rows = np.nonzero(masses.T)
    starts = np.searchsorted(items, np.arange(masses.shape[1] + 1))
    return csr_array(
        (masses[rows, items], np.array(sets, np.int64)[rows], starts), (masses.shape[1], subsets)
    )


@compiled
def _pairs(
    a: tuple[np.ndarray, ...], b: tuple[np.ndarray, ...], subsets: int, room: int, conjunctive: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    (x, x_sets, x_starts), (y, y_sets, y_starts) = a, b
    masses, sets, starts = np.empty(room), np.empty(room + 1, np.int64), np.zeros(len(x_starts), np.int64)
    sums, used = np.zeros(subsets), np.uint64(0)  # unsigned indices need no check for wrapping
    for item in range(len(starts) - 1):
        first = used
        for i in range(np.uint64(x_starts[item]), np.uint64(x_starts[item + 1])):
            mass, focal = x[i], x_sets[i]
            for j in range(np.uint64(y_starts[item]), np.uint64(y_starts[item + 1])):
                target = np.uint64(focal & y_sets[j] if conjunctive else focal | y_sets[j])
                sets[used] = target  # kept only if it is new, with no branch to mispredict
                used += np.uint64(sums[target] == 0)
                sums[target] += mass * y[j]
        for k in range(first, used):
            target = np.uint64(sets[k])
            masses[k], sums[target] = sums[target], 0.0
        starts[item + 1] = used
    return masses[:used], sets[:used], starts


def _parts(matrix: csr_array) -> tuple[np.ndarray, ...]:
    return (
        matrix.data,
        matrix.indices.astype(np.int64, copy=False),
        matrix.indptr.astype(np.int64, copy=False),
    )


def pair_counts(a: csr_array, b: csr_array) -> np.ndarray:
    return np.diff(a.indptr).astype(np.int64) * np.diff(b.indptr)


def product(a: csr_array, b: csr_array, conjunctive: bool) -> csr_array:
    """The unnormalised combination. No product of two masses may underflow to zero."""
    room = int(np.minimum(pair_counts(a, b), a.shape[1]).sum())
    return csr_array(_pairs(_parts(a), _parts(b), a.shape[1], room, conjunctive), a.shape)


@compiled
def _normalise(parts: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    given, given_sets, given_starts = parts
    masses, sets, starts = np.empty_like(given), np.empty_like(given_sets), np.zeros_like(given_starts)
    survived, used = np.ones(len(starts) - 1), np.uint64(0)
    for item in range(len(survived)):
        first, total = used, 0.0
        for k in range(np.uint64(given_starts[item]), np.uint64(given_starts[item + 1])):
            masses[used], sets[used] = given[k], given_sets[k]
            used += np.uint64(given_sets[k] != 0)
            total += given[k] * (given_sets[k] != 0)
        starts[item + 1] = used
        if starts[item + 1] - starts[item] < given_starts[item + 1] - given_starts[item]:
            survived[item] = total
            for k in range(first, used):
                masses[k] /= total
    return masses[:used], sets[:used], starts, survived


def normalised(matrix: csr_array) -> tuple[csr_array, np.ndarray]:
    """Without the empty set and divided by the mass that survives; and that mass."""
    masses, sets, starts, survived = _normalise(_parts(matrix))
    return csr_array((masses, sets, starts), matrix.shape), survived
