"""Which estimators are fitted on which rows."""

from dataclasses import dataclass, replace

import numpy as np
from sklearn.base import clone

from dsfusion_core.foundation.errors import InputError, listing, many
from dsfusion_core.foundation.seeds import stable_hash
from dsfusion_core.learning import Committee, DeepFeatures
from dsfusion_core.learning.shared.baselines import Baseline
from dsfusion_core.learning.shared.contract import FUSED, StagedClassifier, TrainingSet
from dsfusion_core.learning.shared.splits import Fold, LabelledRows, make_folds
from dsfusion_jobs.classify.dataset import Dataset
from dsfusion_jobs.classify.options import WITHOUT_TARGETS, SplitOptions

FINAL = "final"
"""The model that is fitted on every row, to be saved."""

_STRETCHES = 10  # of each record, which the inner folds keep whole; chosen by hand


@dataclass(frozen=True, eq=False)
class PlannedFit:
    """One model on one fold."""

    model: str
    estimator: StagedClassifier  # unfitted
    fold: Fold
    split: SplitOptions

    def prepare(self, data: Dataset) -> tuple[StagedClassifier, TrainingSet]:
        """A clone of the estimator after the first stage of its fit, and its training set."""
        estimator = clone(self.estimator)
        train = self._training_rows(data)
        features = data.frame(train)
        labels = data.rows.labels[train]
        groups = self._groups(data.rows, train)
        if isinstance(estimator, DeepFeatures):
            targets = None if self.model == WITHOUT_TARGETS else data.targets[train]
            return estimator, estimator.prepare(features, labels, groups, self._unlabelled(data), targets)
        return estimator, estimator.prepare(features, labels, groups)

    def _training_rows(self, data: Dataset) -> np.ndarray:
        train = self.fold.train
        # Beside one subject's baseline, a committee learns from all the other subjects.
        if isinstance(self.estimator, Committee) and self.split.name == "baseline" and self.model != FINAL:
            subjects = data.rows.subjects
            return np.union1d(train, np.flatnonzero(subjects != subjects[train[0]]))
        # The simple rivals cannot use ambiguous labels.
        if isinstance(self.estimator, Baseline):
            unambiguous = train[data.truth(train) >= 0]
            return unambiguous if len(unambiguous) else train
        return train

    def _groups(self, rows: LabelledRows, train: np.ndarray) -> np.ndarray | None:
        """What stays together in the inner folds: a subject, or else neighbours in time."""
        # The saved model is taken to be for new subjects, unless the split says that it is for later rows of these.
        is_for_new_subjects = (
            self.model == FINAL and self.split.name != "within" and len(set(rows.subjects)) > 1
        )
        if isinstance(self.estimator, Committee) or self.split.name == "subjects" or is_for_new_subjects:
            return rows.subjects[train]
        return None if rows.spans is None else rows.stretches(_STRETCHES)[train]

    def _unlabelled(self, data: Dataset) -> np.ndarray:
        """The rows that a network may pre-train on, without their labels."""
        if self.split.transductive:
            return np.vstack([data.unlabelled, data.x[self.fold.test]])
        subjects = data.rows.subjects
        allowed = np.isin(data.unlabelled_subjects, subjects[self.fold.train])
        if self.split.name != "baseline":
            allowed |= ~np.isin(data.unlabelled_subjects, subjects[self.fold.test])
        return data.unlabelled[allowed]


def _has_two_classes(fold: Fold, rows: LabelledRows) -> bool:
    return len(set(rows.labels[fold.train])) > 1


def _usable_folds(
    folds: list[Fold], rows: LabelledRows, split: str, is_committee: bool, warnings: list[str]
) -> list[Fold]:
    """A fold needs test rows, and two classes to learn. A committee can do without, for it has its pool."""
    usable = [fold for fold in folds if len(fold.test)]
    one_class = [fold for fold in usable if not _has_two_classes(fold, rows)]
    if split == "baseline":
        untested = sorted({rows.subjects[fold.train[0]] for fold in folds if not len(fold.test)})
        if untested:
            warnings.append(f"No rows are left to test after the baseline of {listing(untested)}.")
        if one_class and not is_committee:
            left_out = sorted({rows.subjects[fold.test[0]] for fold in one_class})
            warnings.append(f"Left out {listing(left_out)}, whose baseline has one class.")
            usable = [fold for fold in usable if fold not in one_class]
    elif one_class:
        raise InputError(
            f"A fold's training rows hold only the class {listing(set(rows.labels[one_class[0].train]))}. "
            "Add rows or subjects of the others."
        )
    if not usable:
        reason = warnings[-1] if warnings else "all overlap a training row."
        raise InputError(f"--split {split} leaves no rows to test: {reason} Choose another split.")
    return usable


def _split_warnings(folds: list[Fold], data: Dataset, split: SplitOptions) -> list[str]:
    warnings = []
    if split.name == "kfold" and not split.has_group and len(set(data.rows.subjects)) > 1:
        warnings.append(
            "The same subjects are in training and test rows, which flatters every score. Pass --group "
            "subject to test on unseen ones."
        )
    if split.name == "within" and len(set(data.rows.subjects)) > 1:
        warnings.append(
            "Under --split within, the model is chosen and calibrated for later rows of the same subjects. For new "
            "ones, use --split subjects."
        )
    purged = sum(fold.purged for fold in folds if fold.repeat == 0)
    if purged:
        warnings.append(f"Left {many(purged, 'row')} out of the test, for overlapping a training row.")
    if split.name == "kfold" and data.rows.any_overlap:
        warnings.append("The windows overlap, so the folds are stretches of time, not shuffled rows.")
    return warnings


def _each_on_each(
    models: dict[str, StagedClassifier], folds: list[Fold], data: Dataset, split: SplitOptions, seed: int
) -> list[PlannedFit]:
    fits = []
    for fold in folds:
        for name, model in models.items():
            if not (isinstance(model, Committee) or _has_two_classes(fold, data.rows)):
                continue
            estimator = clone(model).set_params(random_state=stable_hash(seed, fold.repeat) % 2**31)
            if "views" in estimator.get_params():
                estimator.set_params(views=data.views)
            fits.append(PlannedFit(name, estimator, fold, split))
    return fits


def plan_fits(
    data: Dataset, models: dict[str, StagedClassifier], split: SplitOptions, seed: int, warnings: list[str]
) -> list[PlannedFit]:
    """Every model on every fold, with ``fused`` first. It adds to ``warnings``."""
    fused = models[FUSED]
    is_committee = isinstance(fused, Committee)
    folds = make_folds(data.rows, split.name, split.n_folds, split.repeats, split.known_share, seed)
    warnings += _split_warnings(folds, data, split)
    folds = _usable_folds(folds, data.rows, split.name, is_committee, warnings)
    fits = _each_on_each(models, folds, data, split, seed)

    # Scarce labels: the method and two linear SVMs, on ever shorter baselines.
    svms = {kind: Baseline(kind, fused.balanced) for kind in ("svm", "svm-pca")}
    for percent in split.scarce_percents:
        folds = make_folds(data.rows, "baseline", n_folds=0, repeats=1, known=percent / 100, seed=seed)
        folds = _usable_folds(folds, data.rows, split.name, is_committee, warnings=[])
        named = {f"scarce/{percent:g}/{name}": model for name, model in {FUSED: fused, **svms}.items()}
        fits += _each_on_each(named, folds, data, split, seed)
    return fits


def final_fit(fused: PlannedFit, n_rows: int) -> PlannedFit:
    """The same estimator on every row, with none left to test."""
    return replace(fused, model=FINAL, fold=Fold(0, 0, train=np.arange(n_rows), test=np.arange(0)))
