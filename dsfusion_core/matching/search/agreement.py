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
    """Counts of candidates. ``a + b`` pools two samples."""

    n_candidates: int = 0
    n_same_label: int = 0
    n_like_confidence: int = 0

    @classmethod
    def of(cls, pruned: Matches, exact: Matches) -> Self:
        """From two results for the same candidates."""
        is_like = np.isclose(
            pruned.confidence, exact.confidence, rtol=0, atol=CONFIDENCE_TOLERANCE, equal_nan=True
        )
        return cls(len(is_like), int(np.count_nonzero(pruned.choice == exact.choice)), int(is_like.sum()))

    def __add__(self, other: Self) -> Self:
        return type(self)(
            self.n_candidates + other.n_candidates,
            self.n_same_label + other.n_same_label,
            self.n_like_confidence + other.n_like_confidence,
        )

    @property
    def is_poor(self) -> bool:
        """Whether the user should be told to search exactly."""
        return (
            self.n_same_label + _FORGIVEN < _POOR_LABELS * self.n_candidates
            or self.n_like_confidence + _FORGIVEN < _POOR_CONFIDENCE * self.n_candidates
        )

    def summary(self) -> dict[str, float]:
        """The sample's size and the two shares, for the run's record."""
        size = max(self.n_candidates, 1)
        return {
            "sample": self.n_candidates,
            "same_label": self.n_same_label / size,
            "confidence_within_0.01": self.n_like_confidence / size,
        }
