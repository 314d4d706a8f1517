"""How far each source is from the others, whatever rule fuses them."""

import numpy as np

from dsfusion_core.belief.ragged import Ragged
from dsfusion_core.foundation.compiled import compiled


@compiled
def _conflicts(left: tuple, right: tuple, partner: np.ndarray) -> np.ndarray:
    """The mass on pairs of disjoint sets, between each left function k and the right function partner[k]."""
    (a_bits, a_mass, a_starts), (b_bits, b_mass, b_starts) = left, right
    out = np.zeros(len(partner))
    for k in range(len(partner)):
        for i in range(a_starts[k], a_starts[k + 1]):
            for j in range(b_starts[partner[k]], b_starts[partner[k] + 1]):
                meet = np.uint64(0)
                for w in range(a_bits.shape[1]):
                    meet |= a_bits[i, w] & b_bits[j, w]
                if not meet:
                    out[k] += a_mass[i] * b_mass[j]
    return out


def disagreement(sources: Ragged, items: np.ndarray, sums: Ragged, counts: np.ndarray) -> np.ndarray:
    """Each source's mean conflict K with one other source of its item; NaN where it has no other.

    Conflict is linear in each side, so the sum of an item's ``counts`` mass functions is all that is needed.
    """
    own, everyone = ((masses.bits, masses.values, masses.starts) for masses in (sources, sums))
    with_others = _conflicts(own, everyone, items.astype(np.int64)) - _conflicts(
        own, own, np.arange(len(sources))
    )
    return with_others.clip(0) / np.where(counts[items] > 1, counts[items] - 1, np.nan)
