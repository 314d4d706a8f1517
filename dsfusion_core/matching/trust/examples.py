"""The clues that trust is judged from, and examples of them whose truth is known."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dsfusion_core.matching.trust.appearance import Appearance

NOT_IN_FRAME = -1

# In a frame of more classes than this, an example keeps only a few of them. The others are too far behind to teach.
_NARROWED_FROM = 700
_CLASSES_KEPT = 64

_LEAST_DISTANCE = 0.002  # added to a distance, so that an exact copy of a template has a finite logarithm


def log_distance(correlations: np.ndarray) -> np.ndarray:
    """The logarithm of 1 - correlation, which is the scale on which fits are compared."""
    return np.log(np.maximum(1 - correlations, 0) + _LEAST_DISTANCE)


@dataclass(frozen=True, eq=False)
class Clues:
    """What is known of each match without its truth.

    Attributes
    ----------
    log_support : ndarray of shape (n, n_classes)
        Each class's fused support, less the leader's.
    correlations : ndarray of shape (n, n_classes)
        The best correlation with a template of each class.
    appearance : Appearance
        How the candidate looks.
    """

    log_support: np.ndarray
    correlations: np.ndarray
    appearance: Appearance

    @property
    def chosen(self) -> np.ndarray:
        """The leading class of each match."""
        return self.log_support.argmax(axis=1)

    @property
    def distance(self) -> np.ndarray:
        """The log distance to the nearest template of the leading class."""
        return log_distance(self.correlations[np.arange(len(self.correlations)), self.chosen])

    def take(self, rows: np.ndarray) -> Self:
        """Those matches alone."""
        return type(self)(self.log_support[rows], self.correlations[rows], self.appearance.take(rows))

    def without_class(self, classes: np.ndarray) -> Self:
        """As if each match had met no template of the given class."""
        rows = np.arange(len(classes))
        log_support = self.log_support.copy()
        correlations = self.correlations.copy()
        log_support[rows, classes] = -np.inf
        correlations[rows, classes] = 0
        return type(self)(log_support - log_support.max(axis=1, keepdims=True), correlations, self.appearance)


@dataclass(frozen=True, eq=False)
class LabelledClues:
    """Clues, the true class of each match (or NOT_IN_FRAME), and whether it was of a damaged copy.

    Where ``is_narrowed``, each example has its own few classes, so a column is no one class.
    """

    clues: Clues
    truth: np.ndarray
    is_damaged: np.ndarray
    is_narrowed: bool = False

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        """All the examples of several parts."""
        clues = Clues(
            np.concatenate([part.clues.log_support for part in parts]),
            np.concatenate([part.clues.correlations for part in parts]),
            Appearance.join([part.clues.appearance for part in parts]),
        )
        truth = np.concatenate([part.truth for part in parts])
        return cls(clues, truth, np.concatenate([part.is_damaged for part in parts]), parts[0].is_narrowed)

    def take(self, rows: np.ndarray) -> Self:
        """Those examples alone."""
        return type(self)(self.clues.take(rows), self.truth[rows], self.is_damaged[rows], self.is_narrowed)

    def narrowed(self) -> Self:
        """In a large frame, with only each example's true class, its nearest, and those with most support."""
        log_support = self.clues.log_support
        correlations = self.clues.correlations
        if log_support.shape[1] < _NARROWED_FROM:
            return self
        rows = np.arange(len(self.truth))
        is_known = self.truth != NOT_IN_FRAME
        behind = -log_support
        behind[rows, correlations.argmax(axis=1)] = -np.inf
        behind[rows[is_known], self.truth[is_known]] = -np.inf
        kept = np.sort(np.argpartition(behind, _CLASSES_KEPT, axis=1)[:, :_CLASSES_KEPT], axis=1)

        clues = Clues(
            log_support[rows[:, None], kept], correlations[rows[:, None], kept], self.clues.appearance
        )
        truth = np.where(is_known, np.argmax(kept == self.truth[:, None], axis=1), NOT_IN_FRAME)
        return type(self)(clues, truth, self.is_damaged, is_narrowed=True)

    @property
    def is_right(self) -> np.ndarray:
        """Whether the true class led, and alone."""
        is_tied = np.count_nonzero(self.clues.log_support == 0, axis=1) > 1
        return (self.clues.chosen == self.truth) & ~is_tied
