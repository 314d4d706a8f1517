"""Training and test rows that share no signal."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dsfusion_core.foundation.errors import InputError
from dsfusion_core.foundation.seeds import generator
from dsfusion_core.learning.shared.folds import (
    grouped_folds,
    in_first_share,
    position_within,
    stratified_folds,
)

_TOLERANCE_S = 1e-9  # windows that only touch do not overlap


@dataclass(frozen=True, eq=False)
class LabelledRows:
    """Where each labelled row comes from. The rows are in order of time within each record."""

    labels: np.ndarray  # (rows,)
    subjects: np.ndarray  # (rows,)
    records: np.ndarray  # (rows,)
    spans: np.ndarray | None  # (2, rows): start and end in seconds; None if the rows have no times

    def overlapping(self, is_train: np.ndarray) -> np.ndarray:
        """Whether each row shares time with a training row of its record."""
        overlaps = np.zeros(len(is_train), bool)
        if self.spans is None:
            return overlaps
        for rows in pd.Series(is_train).groupby([self.subjects, self.records]).indices.values():
            starts, ends = self.spans[:, rows]
            train = np.flatnonzero(is_train[rows])
            train = train[np.argsort(starts[train])]
            # A row overlaps if any training row that starts before its end also ends after its start.
            latest_end = np.concatenate([[-np.inf], np.maximum.accumulate(ends[train])])
            n_started = np.searchsorted(starts[train], ends - _TOLERANCE_S)
            overlaps[rows] = latest_end[n_started] > starts + _TOLERANCE_S
        return overlaps

    @property
    def any_overlap(self) -> bool:
        """Whether any neighbouring rows share time."""
        odd = np.arange(len(self.labels)) % 2 == 1
        return bool(self.overlapping(odd)[~odd].any())

    def stretches(self, count: int) -> np.ndarray:
        """Each row's place among ``count`` equal stretches of its record's rows of its class."""
        place, total = position_within(self.subjects, self.records, self.labels)
        return place * count // total


@dataclass(frozen=True, eq=False)
class Fold:
    """One division of the rows, by their numbers."""

    repeat: int
    number: int
    train: np.ndarray
    test: np.ndarray
    purged: int = 0  # how many test rows were dropped for overlapping a training row


def _first_in_time(rows: LabelledRows, share: float) -> np.ndarray:
    """The first share of each record; or of each of its classes, where one cut would put a class on one side."""
    record = [rows.subjects, rows.records]
    by_record = in_first_share(share, *record)
    by_class = in_first_share(share, *record, rows.labels)
    class_is_one_sided = pd.Series(by_record).groupby([*record, rows.labels]).transform("nunique") == 1
    return np.where(class_is_one_sided.groupby(record).transform("any"), by_class, by_record)


def _train_and_test_masks(
    rows: LabelledRows, split: str, n_folds: int, known: float, random: np.random.Generator
) -> list[tuple[np.ndarray, np.ndarray]]:
    if split == "baseline":
        in_baseline = in_first_share(known, rows.subjects, rows.labels)
        each_subject = [rows.subjects == name for name in np.unique(rows.subjects)]
        return [(theirs & in_baseline, theirs & ~in_baseline) for theirs in each_subject]
    if split == "within":
        is_train = _first_in_time(rows, known)
        return [(is_train, ~is_train)]
    if split == "shuffled":
        order = random.permutation(len(rows.labels))
        is_train = np.empty(len(order), bool)
        is_train[order] = in_first_share(known, rows.subjects[order])
        return [(is_train, ~is_train)]

    if split == "subjects":
        n_subjects = len(np.unique(rows.subjects))
        if n_subjects < 2:
            raise InputError(
                "--split subjects needs two subjects or more. Check --group, or use --split within."
            )
        fold_of_row = grouped_folds(rows.labels, rows.subjects, min(n_folds, n_subjects), random)
    elif rows.any_overlap:
        fold_of_row = rows.stretches(n_folds)
    else:
        fold_of_row = stratified_folds(rows.labels, n_folds, random)
    return [(fold_of_row != number, fold_of_row == number) for number in np.unique(fold_of_row)]


def make_folds(
    rows: LabelledRows, split: str, n_folds: int, repeats: int, known: float, seed: int
) -> list[Fold]:
    """The folds of every repeat, for the split kfold, subjects, within, baseline or shuffled.

    ``n_folds`` serves the first two, and ``known``, the share of a subject that is trained on, the others.
    Under ``baseline`` a fold is one subject, and its training rows are that subject's baseline.
    """
    folds = []
    for repeat in range(repeats):
        masks = _train_and_test_masks(rows, split, n_folds, known, generator(seed, "split", repeat))
        for number, (is_train, is_test) in enumerate(masks):
            purged = np.zeros(len(is_test), bool)
            if split != "shuffled":  # which leaks on purpose
                purged = is_test & rows.overlapping(is_train)
            train = np.flatnonzero(is_train)
            test = np.flatnonzero(is_test & ~purged)
            folds.append(Fold(repeat, number, train, test, int(purged.sum())))
    return folds
