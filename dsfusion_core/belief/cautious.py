"""The canonical decomposition behind the cautious rule (Denoeux 2008), without listing the power set.

With s(A) = -log w(A), ``log q(B) - log q(frame)`` is the sum of s over the supersets of B. Both s and the
masses vanish outside the intersections of the sets at hand, so only those are visited.
"""

from dataclasses import replace

import numpy as np

from dsfusion_core.belief.fold import INTERSECT, fold
from dsfusion_core.belief.ragged import Ragged
from dsfusion_core.foundation.compiled import compiled

_ROUNDING = 1e-14


def _intersections(sets: Ragged, whole: np.ndarray) -> Ragged:
    """Every non-empty intersection of each function's sets, and the frame, from large to small."""
    pairs = np.stack([sets.bits, np.broadcast_to(whole, sets.bits.shape)], axis=1).reshape(-1, len(whole))
    closed = fold(
        INTERSECT, Ragged.of(pairs, np.full(len(pairs), 0.5), np.arange(0, len(pairs) + 1, 2)), sets.starts
    )
    closed = closed.keep(~closed.is_empty_set)
    order = np.lexsort((-np.bitwise_count(closed.bits).sum(axis=1, dtype=np.int64), closed.owners))
    return Ragged.of(closed.bits[order], np.zeros(len(order)), closed.starts)


@compiled
def _over_supersets(
    bits: np.ndarray,
    starts: np.ndarray,
    others: np.ndarray,
    other_starts: np.ndarray,
    values: np.ndarray,
    invert: bool,
) -> np.ndarray:
    """For each set, the sum of the values on its supersets among the others; or that sum's inverse."""
    out = values.copy() if invert else np.zeros(len(bits))
    for k in range(len(starts) - 1):
        for i in range(starts[k], starts[k + 1]):
            for j in range(other_starts[k], i if invert else other_starts[k + 1]):
                inside = True
                for w in range(bits.shape[1]):
                    inside &= (bits[i, w] & others[j, w]) == bits[i, w]
                if inside:
                    out[i] += -out[j] if invert else values[j]
    return out


def _sums(sets: Ragged, of: Ragged) -> np.ndarray:
    return _over_supersets(sets.bits, sets.starts, of.bits, of.starts, of.values, False)


def _inverse(sets: Ragged, sums: np.ndarray) -> np.ndarray:
    return _over_supersets(sets.bits, sets.starts, sets.bits, sets.starts, sums, True)


def to_weights(masses: Ragged, whole: np.ndarray) -> Ragged:
    """s for mass functions that all leave some mass on the frame. The frame's own row is 0."""
    sets = _intersections(masses, whole)
    logs = np.log(_sums(sets, masses))
    return replace(sets, mantissa=_inverse(sets, logs - logs[sets.starts[:-1]][sets.owners]))


def from_weights(weights: Ragged, whole: np.ndarray) -> Ragged:
    """The normalised mass functions."""
    sets = _intersections(weights, whole)
    logs, top = _sums(sets, weights), np.full(len(sets), -np.inf)
    np.maximum.at(top, sets.owners, logs)
    commonality = np.exp(logs - top[sets.owners])
    masses = _inverse(sets, commonality)
    return replace(sets, mantissa=masses).keep(masses > _ROUNDING * commonality).normalised()[0]
