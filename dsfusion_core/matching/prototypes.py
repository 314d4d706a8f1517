"""A few described templates that travel with the candidates, to choose among the poses of a candidate."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from dsfusion_core.matching.correlation import even_slices, standardise
from dsfusion_core.matching.descriptions.base import Description
from dsfusion_core.matching.sources import Sources

# Chosen on the first 8,000 MNIST digits, the first 800 fonts of Chars74K, and simulated Latin alphabets.
_MOST_ROWS = 1_200
_MOST_VALUES = 1 << 21
_ROWS_AT_ONCE = 300
_POOR_QUANTILE = 0.7  # a candidate that is farther than this share of the prototypes gets a second look
_MUST_GAIN = 0.8  # another pose is taken only if it brings the distance under this share


@dataclass(frozen=True, eq=False)
class Prototypes:
    """Standardised rows, and the distance from them beyond which a fit is poor. A distance is 1 - correlation."""

    rows: np.ndarray
    poor_from: float

    @classmethod
    def of(cls, described: Sources) -> Self:
        """From whole sources, evenly spaced, so that every class is among them."""
        most = min(_MOST_ROWS, _MOST_VALUES / described.templates[0].size)
        step = math.ceil(len(described.classes) / most)
        chosen = described.select(np.arange(len(described)) % step == 0)
        rows = standardise(chosen.templates)
        if len(chosen) == 1:
            return cls(rows, poor_from=0.0)

        # How far a prototype usually is from those of the other sources.
        names = chosen.row_names
        correlations = rows[:_MOST_ROWS] @ rows.T
        correlations[names[:_MOST_ROWS, None] == names] = -1
        return cls(rows, float(np.quantile(1 - correlations.max(axis=1), _POOR_QUANTILE)))

    def distances(self, rows: np.ndarray) -> np.ndarray:
        """From each row to the nearest prototype."""
        return 1 - (self.rows @ standardise(rows).T).max(axis=0)

    def poor_fits(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the rows that fit poorly, and the distance that another pose of each must beat."""
        standardised = standardise(rows)
        poor = np.arange(len(rows))
        distances = np.full(len(rows), np.inf, np.float32)

        # One near prototype clears a row, so most rows need not meet them all.
        for part in even_slices(len(self.rows), _ROWS_AT_ONCE):
            nearest = (self.rows[part] @ standardised[poor].T).max(axis=0)
            distances = np.minimum(distances, 1 - nearest)
            is_still_poor = distances > self.poor_from
            poor, distances = poor[is_still_poor], distances[is_still_poor]
        return poor, _MUST_GAIN * distances


@dataclass(frozen=True, eq=False)
class SignCheck:
    """Negates the candidates whose negatives fit the prototypes clearly better."""

    description: Description
    prototypes: Prototypes

    def __call__(self, arrays: np.ndarray) -> np.ndarray:
        poor, to_beat = self.prototypes.poor_fits(self.description.of_candidates(arrays))
        if len(poor) == 0:
            return arrays
        restored = arrays.astype(np.result_type(arrays, np.float32))
        negatives = -restored[poor]
        is_better = self.prototypes.distances(self.description.of_candidates(negatives)) < to_beat
        restored[poor[is_better]] = negatives[is_better]
        return restored
