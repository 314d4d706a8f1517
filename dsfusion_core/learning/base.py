"""What the estimators share. Each fit is a list of tasks and their assembly, so that a job can spread it."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from dsfusion_core.foundation.errors import InputError, suggestion

FUSED = "fused"


@dataclass(frozen=True, eq=False)
class Verdict:
    """scores: (rows, classes), which sum to 1. uncertainty: the mass on the frame, where a model has one."""

    scores: np.ndarray
    uncertainty: np.ndarray | None = None


@dataclass(eq=False)
class Training:
    """Checked rows. ``y`` counts the classes from 0; ``extra`` is the estimator's own."""

    x: np.ndarray
    y: np.ndarray
    classes: int
    groups: np.ndarray | None
    seed: int
    extra: Any = None
    memo: dict[Any, Any] = field(default_factory=dict)


def views_by_prefix(names: list[str]) -> dict[str, list[int]]:
    """``eeg__Fp1__alpha`` is in the view ``eeg``. Columns with no prefix form the view ``all``, or ``rest``."""
    views: dict[str, list[int]] = {}
    plain = "rest" if any("__" in name for name in names) else "all"
    for k, name in enumerate(names):
        views.setdefault(name.partition("__")[0] if "__" in name else plain, []).append(k)
    return views


class Fuser(ClassifierMixin, BaseEstimator):
    """Missing cells are allowed, as NaN. ``notes_`` lists what a fit had to drop or replace."""

    random_state: Any

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _prepare(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> Training:
        x, labels = validate_data(self, X, y, dtype=np.float64, order="C", ensure_all_finite="allow-nan")
        check_classification_targets(labels)
        self.classes_, codes = np.unique(labels, return_inverse=True)
        if len(self.classes_) < 2:
            raise InputError(
                f"The training rows hold only one class, {str(self.classes_[0])!r}. It takes two."
            )
        if groups is not None and np.shape(groups) != (len(x),):
            raise InputError(
                f"groups must have one entry for each of the {len(x)} rows; got the shape {np.shape(groups)}."
            )
        seed = (
            self.random_state
            if isinstance(self.random_state, int)
            else check_random_state(self.random_state).randint(2**31)
        )
        return Training(x, codes, len(self.classes_), None if groups is None else np.asarray(groups), seed)

    def _names(self) -> list[str]:
        return [str(name) for name in getattr(self, "feature_names_in_", range(self.n_features_in_))]

    def _views(self, given: dict[str, Any] | None) -> dict[str, np.ndarray]:
        """From column names or positions; by default from the names' prefixes."""
        names, views = self._names(), {}
        positions = {name: k for k, name in enumerate(names)} | {k: k for k in range(len(names))}
        for view, columns in (given or views_by_prefix(names)).items():
            columns = range(len(names))[columns] if isinstance(columns, slice) else list(columns)
            if strange := [column for column in columns if column not in positions] or (
                [] if len(columns) else [""]
            ):
                raise InputError(
                    f"The view {view!r} has no column {strange[0]!r}. {suggestion(str(strange[0]), names)}"
                )
            views[str(view)] = np.array([positions[column] for column in columns])
        return views

    def _tasks(self, data: Training) -> list[Any]:
        return [None]

    def _work(self, data: Training, task: Any) -> Any:
        raise NotImplementedError

    def _assemble(self, data: Training, parts: list[Any]) -> None:
        raise NotImplementedError

    def _verdict(self, x: np.ndarray) -> Verdict:
        raise NotImplementedError

    def _verdicts(self, x: np.ndarray) -> dict[str, Verdict]:
        """The estimator's own verdict, and those of its parts and variants."""
        return {FUSED: self._verdict(x)}

    def _fit(self, data: Training) -> Self:
        self._assemble(data, [self._work(data, task) for task in self._tasks(data)])
        return self

    def fit(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """``groups`` names each row's subject."""
        return self._fit(self._prepare(X, y, groups))

    def _checked(self, X: ArrayLike) -> np.ndarray:
        check_is_fitted(self, "notes_")
        return validate_data(self, X, reset=False, dtype=np.float64, order="C", ensure_all_finite="allow-nan")

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        return self._verdict(self._checked(X)).scores

    def predict(self, X: ArrayLike) -> np.ndarray:
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]

    def uncertainty(self, X: ArrayLike) -> np.ndarray:
        """For each row, the fused mass on the whole frame. It rises when features are missing."""
        found = self._verdict(self._checked(X)).uncertainty
        assert found is not None
        return found
