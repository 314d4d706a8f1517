"""The sample of training rows against which later rows are checked."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from dsfusion_core.foundation.seeds import generator
from dsfusion_core.learning.shared.folds import classes_in_turn, inner_folds

# These bound the time of a fit, and are chosen by hand.
_MOST_ROWS = 3000
_N_FOLDS = 5


@dataclass(frozen=True, eq=False)
class ReferenceRows:
    """Some training rows, dealt into folds that keep each group whole."""

    numbers: np.ndarray  # (rows,): each one's place in the training set
    y: np.ndarray
    groups: np.ndarray | None  # None with under two groups, when the folds are stretches of time
    folds: np.ndarray

    @classmethod
    def draw(cls, y: np.ndarray, groups: np.ndarray | None, seed: int) -> Self:
        """Take every row, or as many as the limit allows, sparing the small classes."""
        random = generator(seed, "reference")
        numbers = np.sort(classes_in_turn(random.permutation(len(y)), y)[:_MOST_ROWS])
        codes = None
        if groups is not None and len(np.unique(groups[numbers])) > 1:
            codes = pd.factorize(groups[numbers], sort=True)[0]
        return cls(numbers, y[numbers], codes, inner_folds(y[numbers], codes, _N_FOLDS, random))
