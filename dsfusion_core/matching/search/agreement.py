"""How well pruned search agrees with the exact answer, on some candidates that were matched both ways."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dsfusion_core.matching.matches import Matches

CONFIDENCE_TOLERANCE = 0.01
# The aims are 99.9% and 99%. These lie far enough under them that a sample of a few hundred seldom raises a false alarm.
_POOR_LABELS = 0.99
_POOR_CONFIDENCE = 0.95
_FORGIVEN = 1  # candidates, so that one near tie in a small sample is no alarm


@dataclass(frozen=True)
class Agreement:
    """Counts of candidates."""

    n_candidates: int
    n_same_label: int
    n_like_confidence: int

    @classmethod
    def of(cls, choice: np.ndarray, confidence: np.ndarray, exact: Matches) -> Self:
        """From pruned search's choices and confidences, and the exact matches of the same candidates."""
        is_like = np.isclose(confidence, exact.confidence, rtol=0, atol=CONFIDENCE_TOLERANCE, equal_nan=True)
        return cls(len(is_like), int(np.count_nonzero(choice == exact.choice)), int(is_like.sum()))

    @property
    def is_poor(self) -> bool:
        """Whether the user should be told to search exactly."""
        return (
            self.n_same_label + _FORGIVEN < _POOR_LABELS * self.n_candidates
            or self.n_like_confidence + _FORGIVEN < _POOR_CONFIDENCE * self.n_candidates
        )

    def summary(self) -> dict[str, float]:
        """The sample's size and the two shares, for the run's record."""
        size = self.n_candidates
        return {
            "sample": self.n_candidates,
            "same_label": self.n_same_label / size,
            "confidence_within_0.01": self.n_like_confidence / size,
        }
