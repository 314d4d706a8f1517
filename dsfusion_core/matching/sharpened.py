"""Evidence from sharpened correlations, the mapping that ``auto`` uses.

A template of class i with correlation v is a simple support function, m(i) = 1 - exp(-w), of weight
w = c v^power. A source's mass vector combines its templates, and Dempster's rule adds the weights.
The factor c is the same for all of a candidate's sources, so it is applied after the reduce.
"""

from dataclasses import replace

import numpy as np

from dsfusion_core.foundation.compiled import vectorised
from dsfusion_core.matching.correlation import LANES, tiles
from dsfusion_core.matching.evidence_sums import EvidenceSums
from dsfusion_core.matching.sources import Sources

POWERS = (2, 4, 8, 16, 32, 64, 128, 256)
"""The powers that tuning tries. Each is the square of the one before, so one pass gives them all."""
NEAREST = 0
"""In place of a power: only each class's best template speaks. For correlations too close for any power."""

# Correlations are multiplied by this first, which centres their powers in the range of float64.
LIFT = 8.0
# Powers under this count as 0, because arithmetic on subnormal numbers is slow.
SMALLEST_POWER = 1e-290
# float32 cannot tell a correlation nearer to 1 than this from 1.
_SMALLEST_DISTANCE = 1e-7


@vectorised
def _add_powers(
    correlations: np.ndarray,
    classes: np.ndarray,
    first_candidate: int,
    first_exponent: int,
    sums: np.ndarray,
    best_correlation: np.ndarray,
) -> None:
    """Add v^(2^e), for e from ``first_exponent`` upward, to sums of shape (n_powers, n_classes, n_candidates)."""
    n_candidates = correlations.shape[1]
    last_exponent = first_exponent + sums.shape[0] - 1
    floor = SMALLEST_POWER ** (0.5**last_exponent)
    value = np.empty(LANES)
    for low in range(0, n_candidates, LANES):
        lanes = min(LANES, n_candidates - low)
        column = first_candidate + low
        for row in range(len(classes)):
            v = correlations[row, low:]
            best = best_correlation[classes[row], column:]
            for c in range(lanes):
                best[c] = max(best[c], v[c])
                lifted = LIFT * v[c]
                value[c] = lifted if lifted > floor else 0.0

            # Square up to one step short of the first power, twice in each pass where possible.
            for _ in range((first_exponent - 1) // 2):
                for c in range(lanes):
                    square = value[c] * value[c]
                    value[c] = square * square
            if first_exponent % 2 == 0:
                for c in range(lanes):
                    value[c] *= value[c]

            # Each further squaring gives one of the powers.
            for k in range(sums.shape[0]):
                target = sums[k, classes[row], column:]
                for c in range(lanes):
                    value[c] *= value[c]
                    target[c] += value[c]


def exponents(powers: tuple[int, ...]) -> tuple[int, int]:
    """For a run in POWERS that may end in NEAREST: e where the first is 2^e, and how many are to be summed."""
    # NEAREST needs only the best correlations, but the kernels that find them need some power to sum.
    summed = tuple(power for power in powers if power != NEAREST) or POWERS[:1]
    return summed[0].bit_length() - 1, len(summed)


def sharpened_sums(
    sources: Sources, standardised: np.ndarray, n_classes: int, powers: tuple[int, ...]
) -> list[EvidenceSums]:
    """The sums for each power, from one pass. ``powers`` is a run in POWERS, and may end in NEAREST."""
    shared = EvidenceSums.zeros(n_classes, len(standardised), sources.classes, len(sources))
    weights = np.zeros((len(powers), n_classes, len(standardised)))
    first_exponent, n_summed = exponents(powers)
    for tile in tiles(sources.templates, sources.starts, standardised):
        _add_powers(
            tile.correlations,
            sources.classes[tile.templates].copy(),
            tile.candidates.start,
            first_exponent,
            weights[:n_summed],
            shared.best_correlation,
        )
    return [replace(shared, weights=weights_at_power) for weights_at_power in weights]


def sharpened_support(sums: EvidenceSums, power: int) -> np.ndarray:
    """(n_candidates, n_classes) weights at gain 1: they sum to the square of the best correlation.

    So a candidate that resembles no template gets little evidence, however the templates rank.
    """
    best = sums.best_correlation.T.astype(np.float64)
    if power == NEAREST:
        distance = np.maximum(1 - best, _SMALLEST_DISTANCE)
        weights = np.where(best > 0, distance**-2.0, 0.0)
    else:
        weights = sums.completed_weights()
    total = weights.sum(axis=1, keepdims=True)
    shares = weights / np.where(total > 0, total, 1.0)
    return shares * best.max(axis=1, keepdims=True) ** 2
