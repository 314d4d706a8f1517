"""The contract between the estimators and the jobs that spread their fits over Spark.

A fit has four stages. ``fit`` runs them in one process, and ``classify`` runs the same four on executors::

    training = estimator.prepare(X, y, groups)                  # check the rows
    tasks = estimator.tasks(training)                           # list the independent pieces of work
    parts = [estimator.work(training, task) for task in tasks]  # anywhere, in any order
    estimator.finish(training, parts)                           # now the estimator is fitted

What an estimator promises:

- ``prepare`` is cheap and, with an integer ``random_state``, repeatable. Each executor calls it on its own clone.
- ``work`` depends only on the settings, the training set and the task, and leaves the estimator unchanged.
- Tasks and parts can be pickled. Only they travel between executors.

A job then calls ``answer`` or ``answer_with_parts`` on arrays that it has checked itself, and
``drop_unused_parts`` before it saves a model. It touches no private name of an estimator.
"""

from dataclasses import dataclass, field, replace
from typing import Generic, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from dsfusion_core.foundation.errors import InputError
from dsfusion_core.learning.checks.discounting import discounted_answer
from dsfusion_core.learning.checks.gauge import HIGHEST_ALARM
from dsfusion_core.learning.checks.habits import Habits
from dsfusion_core.learning.checks.health import Examiner
from dsfusion_core.learning.checks.reference import ReferenceRows
from dsfusion_core.learning.checks.watch import Watch
from dsfusion_core.learning.shared.verdict import Verdict

FUSED = "fused"
"""The name of an estimator's own answer, among those of its parts."""

RandomStateLike = int | np.random.RandomState | None


def seed_of(random_state: RandomStateLike) -> int:
    """An integer as it is, or else a seed drawn from the generator."""
    if isinstance(random_state, int):
        return random_state
    return check_random_state(random_state).randint(2**31)


def check_two_classes(classes: np.ndarray) -> None:
    """Refuse training rows whose distinct labels are these, if there is only one."""
    if len(classes) < 2:
        raise InputError(f"The training rows hold only one class, {str(classes[0])!r}. It takes two.")


@dataclass(eq=False)
class TrainingSet:
    """Checked training rows. A method that needs more adds fields in a subclass."""

    x: np.ndarray  # (rows, features), with NaN for a missing cell
    y: np.ndarray  # (rows,): each row's position in ``labels``
    labels: np.ndarray  # (classes,): the classes' names
    groups: np.ndarray | None  # (rows,): each row's subject
    seed: int

    @property
    def n_classes(self) -> int:
        return len(self.labels)


@dataclass(eq=False, kw_only=True)
class FittedPart:
    """What one task gives back. Each method adds what it learned in a subclass."""

    seconds: float = 0.0  # how long the task took
    notes: list[str] = field(default_factory=list)  # what it had to drop or replace


TrainingT = TypeVar("TrainingT", bound=TrainingSet)
TaskT = TypeVar("TaskT")
PartT = TypeVar("PartT", bound=FittedPart)


class StagedClassifier(ClassifierMixin, BaseEstimator, Generic[TrainingT, TaskT, PartT]):
    """A classifier whose fit runs in the four stages that this module describes. It allows NaN in X."""

    random_state: RandomStateLike
    classes_: np.ndarray
    notes_: list[str]
    views_: dict[str, np.ndarray]

    # A model that was saved before format 3 has none of these, and answers unchecked.
    _watch: Watch | None = None
    _habits: Habits | None = None
    _ceiling: float = 1.0

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    # For users.

    def fit(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """Learn from labelled rows.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The features, with NaN for a missing cell. A DataFrame's column names are kept.
        y : array-like of shape (n_rows,)
            Each row's class.
        groups : array-like of shape (n_rows,), optional
            Each row's subject. Every estimate of how the model will do holds whole subjects out. Without
            groups it holds out stretches of rows, so give the rows in order of time.

        Returns
        -------
        self
            The fitted estimator. Its ``notes_`` list what the fit had to drop or replace.

        Raises
        ------
        InputError
            If a setting is not allowed, the rows hold one class, or ``groups`` has another length.
        """
        return self._run_stages(self.prepare(X, y, groups))

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """Score every class for each row.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The features, with NaN for a missing cell.

        Returns
        -------
        ndarray of shape (n_rows, n_classes)
            Scores that sum to 1, in the order of ``classes_``.
        """
        return self.answer(self._check_rows(X)).scores

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Choose the class of highest score for each row.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The features, with NaN for a missing cell.

        Returns
        -------
        ndarray of shape (n_rows,)
            Labels from ``classes_``.
        """
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]

    def uncertainty(self, X: ArrayLike) -> np.ndarray:
        """Give each row's fused mass on the whole frame. It rises when features are missing or unlike training.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The features, with NaN for a missing cell.

        Returns
        -------
        ndarray of shape (n_rows,)
            From 0 to 1, where 1 means that nothing is known.
        """
        uncertainty = self.answer(self._check_rows(X)).uncertainty
        assert uncertainty is not None
        return uncertainty

    # For jobs: the stages of a fit.

    def prepare(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> TrainingT:
        """Check the settings and the rows, and set ``classes_``. For jobs: stage 1 of ``fit``.

        Parameters
        ----------
        X, y, groups : array-like
            As for ``fit``.

        Returns
        -------
        TrainingSet
            What the other stages take.
        """
        raise NotImplementedError

    def tasks(self, training: TrainingT) -> list[TaskT]:
        """List the independent pieces of work. For jobs: stage 2 of ``fit``.

        Parameters
        ----------
        training : TrainingSet
            From ``prepare``.

        Returns
        -------
        list
            One small value for each piece, and at least one.
        """
        raise NotImplementedError

    def work(self, training: TrainingT, task: TaskT) -> PartT:
        """Do one piece of work, without changing the estimator. For jobs: stage 3 of ``fit``.

        Parameters
        ----------
        training : TrainingSet
            From ``prepare``.
        task : object
            One of ``tasks(training)``.

        Returns
        -------
        FittedPart
            What the task learned.
        """
        raise NotImplementedError

    def finish(self, training: TrainingT, parts: list[PartT]) -> None:
        """Assemble the parts, which makes the estimator fitted. For jobs: stage 4 of ``fit``.

        Parameters
        ----------
        training : TrainingSet
            From ``prepare``.
        parts : list of FittedPart
            The results of ``work``, in the order of the tasks.
        """
        raise NotImplementedError

    # For jobs: answering and saving.

    def answer(self, x: np.ndarray, is_stuck: np.ndarray | None = None) -> Verdict:
        """Give scores and uncertainty in one pass, discounting what is unlike training. For jobs.

        Parameters
        ----------
        x : ndarray of shape (n_rows, n_features)
            Floats in the training columns' order, with NaN for a missing cell. The shape is not checked.
        is_stuck : ndarray of shape (n_rows, n_features), optional
            Cells to set aside, however familiar they look.

        Returns
        -------
        Verdict
            The scores, the uncertainty, and what was discounted.
        """
        return self._checked_answer(x, is_stuck)

    def answer_with_parts(self, x: np.ndarray, training: TrainingT | None = None) -> dict[str, Verdict]:
        """Answer as the estimator, and as each of its members and variants. For jobs that compare them.

        Parameters
        ----------
        x : ndarray of shape (n_rows, n_features)
            As for ``answer``.
        training : TrainingSet, optional
            The one that ``finish`` was given. With it, late fusion adds its ablations.

        Returns
        -------
        dict of str to Verdict
            By the model's name. The estimator's own is ``fused``.
        """
        return {FUSED: self.answer(x)}

    def drop_unused_parts(self) -> None:
        """Forget what only ``answer_with_parts`` needs. For jobs, to keep a saved model small."""

    def examiner(self) -> Examiner | None:
        """Give what the model knows of its training rows. For jobs that check a whole table.

        Returns
        -------
        Examiner or None
            None for a model that was saved without that knowledge.
        """
        if self._watch is None or self._habits is None:
            return None
        return Examiner(self._watch, self._habits, self.views_, self.input_names())

    def input_names(self) -> list[str]:
        """Name the training columns. For jobs that must find them in a table.

        Returns
        -------
        list of str
            The columns' names, or their positions from 0 if they had none.
        """
        return [str(name) for name in getattr(self, "feature_names_in_", range(self.n_features_in_))]

    # For subclasses.

    def _plain_answer(self, x: np.ndarray) -> Verdict:
        """The method's own answer, which does not check the cells. Any ``discounts`` are by view."""
        raise NotImplementedError

    def _alarms(self, x: np.ndarray, is_stuck: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """As ``Watch.alarms``."""
        assert self._watch is not None
        return self._watch.alarms(x, is_stuck)

    def _checked_answer(
        self, x: np.ndarray, is_stuck: np.ndarray | None = None, plain: Verdict | None = None
    ) -> Verdict:
        """``plain`` is ``_plain_answer(x)``, if the caller has it already."""
        if self._watch is None:
            return plain or self._plain_answer(x)
        cell_alarms, part_alarms = self._alarms(x, is_stuck)
        verdict = discounted_answer(self._plain_answer, x, cell_alarms, plain)
        discounts = part_alarms / HIGHEST_ALARM
        if verdict.discounts is not None:  # the method set views aside too, and views are the last parts
            of_views = discounts[:, -len(self.views_) :]
            np.maximum(of_views, verdict.discounts, out=of_views)
        return replace(verdict.capped(self._ceiling), discounts=discounts)

    def _learn_checks(self, training: TrainingSet) -> None:
        """Record what the raw training rows look like. Every method's ``finish`` calls it."""
        rows = ReferenceRows.draw(training.y, training.groups, training.seed)
        self._watch = Watch.fit(training.x, rows, self.views_, self.input_names())
        parts = [part.columns for part in self._watch.parts]
        self._habits = Habits.fit(training.x, training.y, training.groups, training.n_classes, rows, parts)

    def _run_stages(self, training: TrainingT) -> Self:
        parts = [self.work(training, task) for task in self.tasks(training)]
        self.finish(training, parts)
        return self

    def _check_training_rows(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None) -> TrainingSet:
        """The checks that every ``prepare`` makes. They set ``classes_`` and the columns' names."""
        x, labels = validate_data(self, X, y, dtype=np.float64, order="C", ensure_all_finite="allow-nan")
        check_classification_targets(labels)
        self.classes_, codes = np.unique(labels, return_inverse=True)
        check_two_classes(self.classes_)

        subjects = None
        if groups is not None:
            subjects = np.asarray(groups)
            if subjects.shape != (len(x),):
                raise InputError(
                    f"groups must have one entry for each of the {len(x)} rows; got the shape {subjects.shape}."
                )
        return TrainingSet(x, codes, self.classes_, subjects, seed_of(self.random_state))

    def _check_rows(self, X: ArrayLike) -> np.ndarray:
        check_is_fitted(self, "notes_")
        return validate_data(self, X, reset=False, dtype=np.float64, order="C", ensure_all_finite="allow-nan")
