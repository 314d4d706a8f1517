"""The state that passes through the reduce: everything in it adds, or takes a maximum."""

from dataclasses import dataclass
from typing import Self

import numpy as np


@dataclass(frozen=True, eq=False)
class Tally:
    """What some sources say about some candidates. ``a + b`` is Dempster's rule.

    weights: (classes, candidates), summed log q(class) - log q(frame)
    log_frame: (candidates,), summed log q(frame)
    best: (classes, candidates), the highest correlation with a template of the class, or 0
    voters: (classes,), how many of the sources could speak for the class
    """

    weights: np.ndarray
    log_frame: np.ndarray
    best: np.ndarray
    voters: np.ndarray
    sources: int

    @classmethod
    def empty(cls, classes: int, candidates: int, voters: np.ndarray | None = None, sources: int = 0) -> Self:
        shape = (classes, candidates)
        counts = np.zeros(classes, np.int64) if voters is None else np.bincount(voters, minlength=classes)
        return cls(np.zeros(shape), np.zeros(candidates), np.zeros(shape, np.float32), counts, sources)

    def __add__(self, other: Self) -> Self:
        return type(self)(
            self.weights + other.weights,
            self.log_frame + other.log_frame,
            np.maximum(self.best, other.best),
            self.voters + other.voters,
            self.sources + other.sources,
        )

    def completed_weights(self) -> np.ndarray:
        """(candidates, classes) weights, where a source that lacks a class gives it the others' mean weight.

        No weight would be evidence against a rare class, and the source's top weight evidence for it.
        """
        return self.weights.T * (self.sources / np.maximum(self.voters, 1))
