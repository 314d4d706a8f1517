"""Which estimators are fitted on which rows."""

from dataclasses import dataclass, replace

import numpy as np
from sklearn.base import clone

from dsfusion_core.foundation.errors import InputError, listing, many
from dsfusion_core.foundation.seeds import stable_hash
from dsfusion_core.learning import NAPS, Committee, DeepFeatures, LateFusion
from dsfusion_core.learning.base import FUSED, Fuser, Training
from dsfusion_core.learning.baselines import Baseline
from dsfusion_core.learning.members import DEFAULT_MEMBERS
from dsfusion_core.learning.splits import Fold, make_folds
from dsfusion_jobs.classify.dataset import Dataset
from dsfusion_jobs.classify.settings import Study

FINAL = "final"
_SWITCHES = ("pca", "selection", "pretrain", "dropout", "adaptive")
_DEEP = (*_SWITCHES, "network", "steps", "learning_rate", "pretrain_rate")


@dataclass(frozen=True, eq=False)
class Trial:
    """One fit. ``fused`` also reports its parts; ``final`` is fitted on every row, to be saved."""

    model: str
    estimator: Fuser
    fold: Fold
    targets: bool = True

    def prepare(self, data: Dataset, study: Study) -> tuple[Fuser, Training]:
        estimator, train, rows, more = clone(self.estimator), self.fold.train, data.rows, {}
        if isinstance(estimator, Committee) and study.scheme == "baseline" and self.model != FINAL:
            train = np.union1d(train, np.flatnonzero(rows.subjects != rows.subjects[train[0]]))
        if isinstance(estimator, Baseline) and len(plain := train[data.truth(train) >= 0]):
            train = plain
        if isinstance(estimator, Committee) or (study.group and study.scheme == "subjects"):
            groups = rows.subjects[train]
        else:  # neighbours in time stay together in the inner folds too
            groups = None if rows.spans is None else rows.blocks(10)[train]
        if isinstance(estimator, DeepFeatures):
            theirs = np.isin(data.unlabelled_subjects, rows.subjects[train]) | study.transductive
            if study.scheme != "baseline":
                theirs |= ~np.isin(data.unlabelled_subjects, rows.subjects[self.fold.test])
            unlabelled = np.vstack(
                [data.unlabelled[theirs], data.x[self.fold.test if study.transductive else train[:0]]]
            )
            more = {"unlabelled": unlabelled, "targets": data.targets[train] if self.targets else None}
        return estimator, estimator._prepare(data.frame(train), rows.labels[train], groups, **more)


def _estimator(study: Study, data: Dataset) -> Fuser:
    common = {"balanced": study.balanced, "resampling": study.resample[0]}
    if study.method == "naps":
        return NAPS(
            study.variant[0],
            sensors=study.sensors,
            sensor_size=study.sensor_size,
            bags=study.bags,
            views=data.views,
        ).set_params(**common)
    if study.method == "committee":
        return Committee(
            study.committee_size, kinds=study.members or ("svm", "mlp"), known=study.known_share
        ).set_params(**common)
    if study.method == "deep":
        return DeepFeatures(study.layers).set_params(
            **common, **{name: getattr(study, name) for name in _DEEP}
        )
    return LateFusion(study.members or DEFAULT_MEMBERS, views=data.views, rules=study.rules).set_params(
        **common
    )


def _models(study: Study, main: Fuser) -> dict[str, Fuser]:
    changes: dict[str, dict[str, object]] = {
        f"{FUSED}+{name}": {"resampling": name} for name in study.resample[1:]
    }
    changes |= {f"naps-{name}": {"variant": name} for name in study.variant[1:]}
    if study.ablate:
        changes |= {f"without-{name}": {name: False} for name in _SWITCHES if getattr(study, name)}
        changes |= {"without-targets": {}} if study.targets else {}
    simple = [
        "majority",
        "forest",
        *["logistic"] * (study.scheme == "baseline"),
        *["svm", "svm-pca"] * (study.method == "deep"),
    ]
    variants = {name: clone(main).set_params(**change) for name, change in changes.items()}
    return {FUSED: main} | variants | {kind: Baseline(kind, study.balanced) for kind in simple}


def _usable(folds: list[Fold], data: Dataset, study: Study, warnings: list[str]) -> list[Fold]:
    """A fold needs test rows, and two classes to learn. A committee can do without, for it has its pool."""
    rows, tested = data.rows, [fold for fold in folds if len(fold.test)]
    lacking = [fold for fold in tested if len(set(rows.labels[fold.train])) < 2]
    if lacking and study.scheme != "baseline":
        raise InputError(
            f"A fold's training rows hold only the class {listing(set(rows.labels[lacking[0].train]))}. "
            "Add rows or subjects of the others."
        )
    if study.scheme == "baseline":
        if untested := sorted({rows.subjects[fold.train[0]] for fold in folds if not len(fold.test)}):
            warnings.append(f"No rows are left to test after the baseline of {listing(untested)}.")
        if lacking and study.method != "committee":
            warnings.append(
                f"Left out {listing(sorted({rows.subjects[fold.test[0]] for fold in lacking}))}, whose "
                "baseline has one class."
            )
            tested = [fold for fold in tested if fold not in lacking]
    if not tested:
        raise InputError(
            f"--split {study.scheme} leaves no rows to test: "
            f"{warnings[-1] if warnings else 'all overlap a training row.'} Choose another split."
        )
    return tested


def plan(data: Dataset, study: Study, seed: int, save: bool, warnings: list[str]) -> list[Trial]:
    main, trials = _estimator(study, data), []
    folds = make_folds(data.rows, study.scheme, study.folds, study.repeats, study.known_share, seed)
    if purged := sum(fold.purged for fold in folds if fold.repeat == 0):
        warnings.append(f"Left {many(purged, 'row')} out of the test, for overlapping a training row.")
    if study.scheme == "kfold" and data.rows.overlap:
        warnings.append("The windows overlap, so the folds are stretches of time, not shuffled rows.")
    wanted = [(_usable(folds, data, study, warnings), _models(study, main))]
    for percent in sorted(
        set(
            (1, 3, 5, 10, 15, 20)
            if study.scarce is None and (study.method, study.scheme) == ("deep", "baseline")
            else study.scarce or ()
        )
    ):
        models = {FUSED: main} | {kind: Baseline(kind, study.balanced) for kind in ("svm", "svm-pca")}
        scarce = _usable(make_folds(data.rows, "baseline", 0, 1, percent / 100, seed), data, study, [])
        wanted.append((scarce, {f"scarce/{percent:g}/{name}": model for name, model in models.items()}))
    for own, models in wanted:
        for fold in own:
            for name, model in models.items():
                if isinstance(model, Committee) or len(set(data.rows.labels[fold.train])) > 1:
                    seeded = clone(model).set_params(random_state=stable_hash(seed, fold.repeat) % 2**31)
                    trials.append(Trial(name, seeded, fold, name != "without-targets"))
    everything = Fold(0, 0, np.arange(len(data.x)), np.arange(0))
    return trials + [replace(trials[0], model=FINAL, fold=everything)] * save
