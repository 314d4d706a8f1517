"""The state that passes through ``treeReduce``. Everything in it adds or takes a maximum, so order is free."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dsfusion_core.matching.speakers import Speakers


@dataclass(frozen=True, eq=False)
class EvidenceSums:
    """What some sources say about some candidates. ``a + b`` is Dempster's rule.

    The rule multiplies the sources' commonalities q, so their logarithms are summed here.

    Attributes
    ----------
    weights : ndarray of shape (n_classes, n_candidates)
        The sum of log q(class) - log q(frame), which is the weight of evidence for the class.
    log_frame : ndarray of shape (n_candidates,)
        The sum of log q(frame).
    best_correlation : ndarray of shape (n_classes, n_candidates)
        The highest correlation with a template of the class, or 0.
    sources_with_class : ndarray of shape (n_classes,)
        How many of the sources could speak for the class.
    n_sources : int
        How many sources were summed.
    speakers : Speakers or None
        Which source spoke most for each class, if the query asked.
    """

    weights: np.ndarray
    log_frame: np.ndarray
    best_correlation: np.ndarray
    sources_with_class: np.ndarray
    n_sources: int
    speakers: Speakers | None = None

    @classmethod
    def zeros(cls, n_classes: int, n_candidates: int, template_classes: np.ndarray, n_sources: int) -> Self:
        """Sums for a kernel to fill in, for sources whose templates are of these classes."""
        return cls(
            weights=np.zeros((n_classes, n_candidates)),
            log_frame=np.zeros(n_candidates),
            best_correlation=np.zeros((n_classes, n_candidates), np.float32),
            sources_with_class=np.bincount(template_classes, minlength=n_classes),
            n_sources=n_sources,
        )

    def __add__(self, other: Self) -> Self:
        return type(self)(
            weights=self.weights + other.weights,
            log_frame=self.log_frame + other.log_frame,
            best_correlation=np.maximum(self.best_correlation, other.best_correlation),
            sources_with_class=self.sources_with_class + other.sources_with_class,
            n_sources=self.n_sources + other.n_sources,
            speakers=self.speakers + other.speakers if self.speakers and other.speakers else None,
        )

    def completed_weights(self) -> np.ndarray:
        """(n_candidates, n_classes) weights, where a source that lacks a class gives it the others' mean weight.

        No weight would be evidence against a rare class, and the source's top weight evidence for it.
        """
        return self.weights.T * (self.n_sources / np.maximum(self.sources_with_class, 1))


def add_sums(left: list[EvidenceSums], right: list[EvidenceSums]) -> list[EvidenceSums]:
    """Dempster's rule on two answers to one query, each of which has sums for several mappings."""
    return [first + second for first, second in zip(left, right, strict=True)]
