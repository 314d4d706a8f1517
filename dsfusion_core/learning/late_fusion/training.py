"""The training set of late fusion."""

from dataclasses import dataclass, field

import numpy as np

from dsfusion_core.learning.shared.contract import TrainingSet
from dsfusion_core.learning.shared.scaling import Scaler


@dataclass(frozen=True, eq=False)
class HeldOutAnswers:
    """Out-of-fold answers on a sample of the training rows, by which members and rules are chosen."""

    probabilities: np.ndarray  # (members, rows, classes)
    y: np.ndarray  # (rows,)


@dataclass(eq=False)
class LateFusionTraining(TrainingSet):
    """Training rows, dealt into inner folds."""

    inner_folds: np.ndarray  # (rows,): each row's fold
    _cached_view: str | None = None
    _scaled_by_fold: dict[int, np.ndarray] = field(default_factory=dict)

    def scaled_view(self, view: str, columns: np.ndarray, fold: int) -> np.ndarray:
        """Every row of a view, scaled by what the rows outside an inner fold show.

        A view's members are fitted one after another, so only the latest view is cached.
        """
        if view != self._cached_view:
            self._cached_view = view
            self._scaled_by_fold = {}
        if fold not in self._scaled_by_fold:
            x = self.x[:, columns]
            scaler = Scaler.fit(x[self.inner_folds != fold])
            self._scaled_by_fold[fold] = scaler(x)
        return self._scaled_by_fold[fold]
