"""Prediction sets that widen as the evidence weakens: split conformal sets within bands of confidence (Vovk 2012)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dsfusion_core.belief.decisions import TIE
from dsfusion_core.matching.trust.examples import NOT_IN_FRAME, Clues, LabelledClues, log_distance
from dsfusion_core.matching.trust.regression import fit_score_weights
from dsfusion_core.statistics.calibration import conformal_quantile

# Chosen by hand. A band's 95% quantile should rest on ten examples or more.
EXAMPLES_PER_BAND = 250
_MOST_BANDS = 16
_LEAST_WEIGHT = 1e-3  # so that classes are still ranked where the examples say nothing
_BEYOND_EXAMPLES = 0.1  # in log distance: a fit this much worse than any example's could be of any class


def _scores(clues: Clues) -> list[np.ndarray]:
    """Each class's fused support and its nearest template, both less their leader's."""
    nearness = -log_distance(clues.correlations)
    return [clues.log_support, nearness - nearness.max(axis=1, keepdims=True)]


def _gaps(clues: Clues, score_weights: np.ndarray) -> np.ndarray:
    """(n, n_classes): how far each class is behind. The chosen one never is."""
    support, nearness = _scores(clues)
    combined = score_weights[0] * support + score_weights[1] * nearness
    gaps = combined.max(axis=1, keepdims=True) - combined
    gaps[clues.log_support == 0] = 0
    return gaps


@dataclass(frozen=True, eq=False)
class PredictionSets:
    """How far behind the true class was, among examples of like confidence.

    Attributes
    ----------
    score_weights : ndarray of shape (2,)
        How support and nearness combine into a gap.
    band_ends : ndarray of shape (n_bands - 1,)
        The highest probability of being right in each band but the last.
    gaps : list of ndarray
        The sorted gaps of the true classes in each band.
    farthest : float
        The log distance beyond which there was no example, so that any class could be right.
    """

    score_weights: np.ndarray
    band_ends: np.ndarray
    gaps: list[np.ndarray]
    farthest: float

    @classmethod
    def fit(cls, examples: LabelledClues, p_right: np.ndarray) -> Self:
        """``p_right`` is each example's probability of being right. Bands hold equally many examples."""
        in_frame = examples.truth != NOT_IN_FRAME
        known = examples.take(in_frame)
        score_weights = np.maximum(fit_score_weights(_scores(known.clues), known.truth), _LEAST_WEIGHT)
        gaps = _gaps(examples.clues, score_weights)[np.arange(len(in_frame)), examples.truth]
        gaps[~in_frame] = np.inf

        n_bands = min(max(len(gaps) // EXAMPLES_PER_BAND, 1), _MOST_BANDS)
        bands = np.array_split(np.argsort(p_right, kind="stable"), n_bands)
        band_ends = np.array([p_right[band[-1]] for band in bands[:-1]])
        farthest = float(examples.clues.distance.max()) + _BEYOND_EXAMPLES
        return cls(score_weights, band_ends, [np.sort(gaps[band]) for band in bands], farthest)

    def widest_gaps(self, coverage: float) -> np.ndarray:
        """For each band: how far behind a class may be and stay in the set."""
        return np.array([conformal_quantile(gaps, coverage) for gaps in self.gaps])

    def __call__(self, clues: Clues, p_right: np.ndarray, coverage: float) -> np.ndarray:
        widest = self.widest_gaps(coverage)[np.searchsorted(self.band_ends, p_right)]
        widest[clues.distance > self.farthest] = np.inf
        return _gaps(clues, self.score_weights) <= widest[:, None] + TIE
