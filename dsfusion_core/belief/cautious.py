"""The canonical decomposition behind the cautious rule (Denoeux 2008), without listing the power set.

A mass function with some mass on the frame is the conjunctive combination of simple ones, one for each
proper subset A, which give 1 - w(A) to A and w(A) to the frame. The cautious rule takes the least w(A)
among the sources. We hold the weight of evidence s(A) = -log w(A), so it takes the greatest s(A).

The commonality q links the masses to the weights:

    q(B)                    = sum of m(A) over the supersets A of B
    log q(B) - log q(frame) = sum of s(A) over the supersets A of B

Both m and s vanish outside the intersections of the sets at hand, so only those are visited.
"""

from dataclasses import replace

import numpy as np

from dsfusion_core.belief.fold import fold
from dsfusion_core.belief.ragged import RaggedMasses, even_starts
from dsfusion_core.belief.rule_steps import INTERSECT
from dsfusion_core.foundation.compiled import compiled, inlined

_ROUNDING = 1e-14  # a mass under this share of its commonality is rounding error; chosen by hand


def _intersections(masses: RaggedMasses, whole: np.ndarray) -> RaggedMasses:
    """The frame and every non-empty intersection of each function's sets, from large to small, with no mass."""
    # Give each set A a simple mass function on A and the frame. The focal sets of their conjunctive
    # combination are the intersections wanted.
    frames = np.broadcast_to(whole, masses.bits.shape)
    bits = np.stack([masses.bits, frames], axis=1).reshape(-1, len(whole))
    simple = RaggedMasses.of(bits, np.full(len(bits), 0.5), even_starts(len(masses.bits), 2))
    sets = fold(INTERSECT, simple, masses.starts)
    sets = sets.keep(~sets.is_empty_set)

    cardinality = np.bitwise_count(sets.bits).sum(axis=1, dtype=np.int64)
    order = np.lexsort((-cardinality, sets.owners))
    return RaggedMasses.of(sets.bits[order], np.zeros(len(order)), sets.starts)


@inlined
def _is_subset(bits: np.ndarray, row: int, other_bits: np.ndarray, other_row: int) -> bool:
    inside = True
    for word in range(bits.shape[1]):
        inside &= (bits[row, word] & other_bits[other_row, word]) == bits[row, word]
    return inside


@compiled
def _sum_over_supersets(
    bits: np.ndarray, starts: np.ndarray, other_bits: np.ndarray, other_starts: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """For each set, the sum of the values of its supersets among the same function's other sets."""
    sums = np.zeros(len(bits))
    for function in range(len(starts) - 1):
        for i in range(starts[function], starts[function + 1]):
            for j in range(other_starts[function], other_starts[function + 1]):
                if _is_subset(bits, i, other_bits, j):
                    sums[i] += values[j]
    return sums


@compiled
def _moebius_inverse(bits: np.ndarray, starts: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """The values that have these sums over supersets. Each function's sets run from large to small."""
    values = sums.copy()
    for function in range(len(starts) - 1):
        for i in range(starts[function], starts[function + 1]):
            # The proper supersets come earlier, so their values are known.
            for j in range(starts[function], i):
                if _is_subset(bits, i, bits, j):
                    values[i] -= values[j]
    return values


def to_weights(masses: RaggedMasses, whole: np.ndarray) -> RaggedMasses:
    """The weights s(A) of functions that all have some mass on ``whole``, the packed frame. Its own is 0."""
    sets = _intersections(masses, whole)
    commonality = _sum_over_supersets(sets.bits, sets.starts, masses.bits, masses.starts, masses.values)
    log_q = np.log(commonality)
    log_q_of_frame = log_q[sets.starts[:-1]]  # the frame is each function's first row
    weights = _moebius_inverse(sets.bits, sets.starts, log_q - log_q_of_frame[sets.owners])
    return replace(sets, mantissa=weights)


def from_weights(weights: RaggedMasses, whole: np.ndarray) -> RaggedMasses:
    """The normalised mass functions that have the weights s(A)."""
    sets = _intersections(weights, whole)
    log_q = _sum_over_supersets(sets.bits, sets.starts, weights.bits, weights.starts, weights.values)

    # q is known up to a factor, which normalising removes. Make the largest 1, so that none overflows.
    largest = np.full(len(sets), -np.inf)
    np.maximum.at(largest, sets.owners, log_q)
    commonality = np.exp(log_q - largest[sets.owners])

    masses = _moebius_inverse(sets.bits, sets.starts, commonality)
    focal = replace(sets, mantissa=masses).keep(masses > _ROUNDING * commonality)
    normalised, _ = focal.normalised()
    return normalised
