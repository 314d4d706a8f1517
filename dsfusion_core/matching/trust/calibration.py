"""Everything that is learned from matches whose truth is known."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dsfusion_core.matching.trust.confidence import Confidence
from dsfusion_core.matching.trust.examples import NOT_IN_FRAME, Clues, LabelledClues
from dsfusion_core.matching.trust.sets import EXAMPLES_PER_BAND, PredictionSets

LEAST_EXAMPLES = 10


@dataclass(frozen=True, eq=False)
class Calibration:
    """What gives a match its confidence, its prediction set and its novelty.

    Attributes
    ----------
    confidence : Confidence
        The probability of being right.
    sets : PredictionSets
        For any candidate that ``ordinary_sets`` does not serve.
    ordinary_sets : PredictionSets or None
        Learned from whole examples alone, for candidates that fit and look as those do. So the damaged copies
        do not widen the sets of undamaged candidates.
    known_distances : ndarray
        The sorted log distances of the whole examples of known classes.
    """

    confidence: Confidence
    sets: PredictionSets
    ordinary_sets: PredictionSets | None
    known_distances: np.ndarray

    @classmethod
    def fit(cls, examples: LabelledClues, allows_new: bool, look_alike: bool = False) -> Self | None:
        """None with too few whole examples to learn from.

        ``allows_new`` lowers confidence where the fit is poor. ``look_alike`` says that the examples were not
        made to span kinds of damage, as a user's calibration set is not.
        """
        is_reference = ~examples.is_damaged & (examples.truth != NOT_IN_FRAME)
        if np.count_nonzero(is_reference) < LEAST_EXAMPLES:
            return None
        known_distances = np.sort(examples.clues.distance[is_reference])
        confidence = Confidence.fit(examples, allows_new, look_alike)

        def fit_sets(rows: np.ndarray) -> PredictionSets:
            chosen = examples.take(rows)
            return PredictionSets.fit(chosen, confidence.among_known(chosen.clues))

        is_ordinary = confidence.is_ordinary(examples.clues)
        is_ordinary_and_whole = is_ordinary & ~examples.is_damaged
        n_unusual_copies = np.count_nonzero(examples.is_damaged & ~is_ordinary)
        if min(np.count_nonzero(is_ordinary_and_whole), n_unusual_copies) < EXAMPLES_PER_BAND:
            return cls(confidence, fit_sets(np.arange(len(is_ordinary))), None, known_distances)
        return cls(confidence, fit_sets(~is_ordinary), fit_sets(is_ordinary_and_whole), known_distances)

    def prediction_sets(self, clues: Clues, coverage: float) -> np.ndarray:
        """(n, n_classes): whether each class is in each match's set."""
        p_right = self.confidence.among_known(clues)
        sets = self.sets(clues, p_right, coverage)
        if self.ordinary_sets is not None:
            rows = self.confidence.is_ordinary(clues)
            sets[rows] = self.ordinary_sets(clues.take(rows), p_right[rows], coverage)
        return sets

    def novelty(self, clues: Clues) -> np.ndarray:
        """The share of the known examples that fit better."""
        return np.searchsorted(self.known_distances, clues.distance) / len(self.known_distances)

    def is_unknown(self, clues: Clues, false_alarms: float) -> np.ndarray:
        """Whether the fit is worse than all but that share of known candidates' would be.

        The test is on the conformal p-value, which counts the candidate among the examples. With too few
        examples for the share, a fit worse than all of theirs is still called unknown.
        """
        n_known = len(self.known_distances)
        n_as_poor = n_known - np.searchsorted(self.known_distances, clues.distance)
        is_rare = (n_as_poor + 1) / (n_known + 1) <= false_alarms
        return (is_rare | (n_as_poor == 0)) & (false_alarms > 0)
