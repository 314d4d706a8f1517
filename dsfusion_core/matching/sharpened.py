"""Evidence from sharpened correlations, the mapping that ``auto`` uses.

A template of class i with correlation v is a simple support function, m(i) = 1 - exp(-w), of weight
w = c v^power. A source's mass vector combines its templates, and Dempster's rule adds the weights.
The factor c is the same for all of a candidate's sources, so it is applied after the reduce.
"""

import numpy as np

from dsfusion_core.foundation.compiled import vectorised
from dsfusion_core.matching.correlation import tiles
from dsfusion_core.matching.sources import Sources
from dsfusion_core.matching.tally import Tally

POWERS = (2, 4, 8, 16, 32, 64, 128, 256)
NEAREST = 0
"""In place of a power: only each class's best template speaks. For correlations too close for any power."""
# Correlations are multiplied by this first, which centres their powers in the range of float64.
_LIFT = 8.0
_LANES = 256


@vectorised
def _add_powers(
    correlations: np.ndarray,
    classes: np.ndarray,
    offset: int,
    lowest: int,
    sums: np.ndarray,
    best: np.ndarray,
) -> None:
    """Add v^(2^lowest), v^(2^(lowest + 1)), ... to sums (powers, classes, candidates)."""
    width = correlations.shape[1]
    floor = 1e-290 ** (0.5 ** (lowest + sums.shape[0] - 1))  # subnormal numbers are slow
    value = np.empty(_LANES)
    for low in range(0, width, _LANES):
        lanes = min(_LANES, width - low)
        for row in range(len(classes)):
            v, top = correlations[row, low:], best[classes[row], offset + low :]
            for c in range(lanes):
                top[c] = max(top[c], v[c])
                lifted = _LIFT * v[c]
                value[c] = lifted if lifted > floor else 0.0
            for _ in range((lowest - 1) // 2):
                for c in range(lanes):
                    square = value[c] * value[c]
                    value[c] = square * square
            if lowest % 2 == 0:
                for c in range(lanes):
                    value[c] *= value[c]
            for k in range(sums.shape[0]):
                target = sums[k, classes[row], offset + low :]
                for c in range(lanes):
                    value[c] *= value[c]
                    target[c] += value[c]


def sharpened_tallies(
    sources: Sources, unit: np.ndarray, classes: int, powers: tuple[int, ...]
) -> list[Tally]:
    """One tally for each power, from one pass. ``powers`` is a run in POWERS, and may end in NEAREST."""
    empty = Tally.empty(classes, len(unit), sources.classes, len(sources))
    sums = np.zeros((len(powers), classes, len(unit)))
    summed = tuple(power for power in powers if power != NEAREST) or POWERS[:1]
    lowest = summed[0].bit_length() - 1
    for tile in tiles(sources.templates, sources.starts, unit):
        rows = sources.classes[tile.templates].copy()
        _add_powers(tile.correlations, rows, tile.candidates.start, lowest, sums[: len(summed)], empty.best)
    return [Tally(weights, empty.log_frame, empty.best, empty.voters, empty.sources) for weights in sums]


def sharpened_support(tally: Tally, power: int) -> np.ndarray:
    """(candidates, classes) weights at gain 1: they sum to the square of the best correlation.

    So a candidate that resembles no template gets little evidence, however the templates rank.
    """
    best = tally.best.T.astype(np.float64)
    if power == NEAREST:
        weights = np.where(best > 0, np.maximum(1 - best, 1e-7) ** -2.0, 0.0)
    else:
        weights = tally.completed_weights()
    total = weights.sum(axis=1, keepdims=True)
    strength = best.max(axis=1, keepdims=True) ** 2
    return weights / np.where(total > 0, total, 1.0) * strength
