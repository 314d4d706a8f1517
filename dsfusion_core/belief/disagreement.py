"""How far each source is from the others, whatever rule fuses them."""

import numpy as np

from dsfusion_core.belief.ragged import RaggedMasses
from dsfusion_core.foundation.compiled import compiled


@compiled
def _conflicts(
    left_bits: np.ndarray,
    left_masses: np.ndarray,
    left_starts: np.ndarray,
    right_bits: np.ndarray,
    right_masses: np.ndarray,
    right_starts: np.ndarray,
    partners: np.ndarray,
) -> np.ndarray:
    """K = sum of m1(B) m2(C) over disjoint B and C, for left function k and right function ``partners[k]``."""
    conflicts = np.zeros(len(partners))
    for k in range(len(partners)):
        for i in range(left_starts[k], left_starts[k + 1]):
            for j in range(right_starts[partners[k]], right_starts[partners[k] + 1]):
                overlap = np.uint64(0)
                for word in range(left_bits.shape[1]):
                    overlap |= left_bits[i, word] & right_bits[j, word]
                if not overlap:
                    conflicts[k] += left_masses[i] * right_masses[j]
    return conflicts


def disagreement(
    sources: RaggedMasses, items: np.ndarray, sums: RaggedMasses, counts: np.ndarray
) -> np.ndarray:
    """Each source's mean conflict K with one other source of its item; NaN where it has no other.

    Source k speaks of the item ``items[k]``. Item i has ``counts[i]`` sources, whose masses add up to function
    i of ``sums``. Conflict is linear in each side, so that sum is all that is needed of the others.
    """
    bits = sources.bits
    masses = sources.values
    starts = sources.starts
    with_all = _conflicts(bits, masses, starts, sums.bits, sums.values, sums.starts, items.astype(np.int64))
    with_itself = _conflicts(bits, masses, starts, bits, masses, starts, np.arange(len(sources)))
    others = counts[items] - 1
    return (with_all - with_itself).clip(0) / np.where(others > 0, others, np.nan)
