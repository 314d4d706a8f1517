"""Training and test rows that share no signal."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dsfusion_core.foundation.errors import InputError
from dsfusion_core.foundation.seeds import generator
from dsfusion_core.learning import folds


@dataclass(frozen=True, eq=False)
class Rows:
    """Labelled rows, in order of time within each record. ``spans`` is (2, rows), or None if they have no times."""

    labels: np.ndarray
    subjects: np.ndarray
    records: np.ndarray
    spans: np.ndarray | None

    def overlapping(self, train: np.ndarray) -> np.ndarray:
        """Whether each row shares time with a training row of its record."""
        found = np.zeros(len(train), bool)
        for own in (
            pd.Series(train).groupby([self.subjects, self.records]).indices.values()
            if self.spans is not None
            else ()
        ):
            starts, ends = self.spans[:, own]  # type: ignore[index]
            order = np.flatnonzero(train[own])[np.argsort(starts[train[own]])]
            reach = np.concatenate([[-np.inf], np.maximum.accumulate(ends[order])])
            found[own] = reach[np.searchsorted(starts[order], ends - 1e-9)] > starts + 1e-9
        return found

    @property
    def overlap(self) -> bool:
        """Whether any rows share time."""
        odd = np.arange(len(self.labels)) % 2 == 1
        return bool(self.overlapping(odd)[~odd].any())

    def blocks(self, count: int) -> np.ndarray:
        """Each row's place among ``count`` equal stretches of its record's rows of its class."""
        place, total = folds.position_within(self.subjects, self.records, self.labels)
        return place * count // total


@dataclass(frozen=True, eq=False)
class Fold:
    """Row numbers. ``purged`` counts the test rows that were dropped for overlapping a training row."""

    repeat: int
    number: int
    train: np.ndarray
    test: np.ndarray
    purged: int = 0


def _first_in_time(rows: Rows, share: float) -> np.ndarray:
    """Of each record; or of each of its classes, where one cut would put a class wholly on one side."""
    keys = [rows.subjects, rows.records]
    plain, by_class = folds.opening(share, *keys), folds.opening(share, *keys, rows.labels)
    one_sided = pd.Series(plain).groupby([*keys, rows.labels]).transform("nunique") == 1
    return np.where(one_sided.groupby(keys).transform("any"), by_class, plain)


def _masks(
    rows: Rows, split: str, count: int, known: float, random: np.random.Generator
) -> list[tuple[np.ndarray, np.ndarray]]:
    if split == "baseline":
        first = folds.opening(known, rows.subjects, rows.labels)
        return [((own := rows.subjects == name) & first, own & ~first) for name in np.unique(rows.subjects)]
    if split in ("within", "shuffled"):
        order, train = random.permutation(len(rows.labels)), np.empty(len(rows.labels), bool)
        train[order] = folds.opening(known, rows.subjects[order])
        train = train if split == "shuffled" else _first_in_time(rows, known)
        return [(train, ~train)]
    if split == "subjects":
        if (subjects := len(np.unique(rows.subjects))) < 2:
            raise InputError(
                "--split subjects needs two subjects or more. Check --group, or use --split within."
            )
        assigned = folds.grouped(rows.labels, rows.subjects, min(count, subjects), random)
    else:
        assigned = rows.blocks(count) if rows.overlap else folds.stratified(rows.labels, count, random)
    return [(assigned != number, assigned == number) for number in np.unique(assigned)]


def make_folds(rows: Rows, split: str, count: int, repeats: int, known: float, seed: int) -> list[Fold]:
    """Under ``baseline`` a fold is one subject, and its training rows are that subject's baseline."""
    found = []
    for repeat in range(repeats):
        for number, (train, test) in enumerate(
            _masks(rows, split, count, known, generator(seed, "split", repeat))
        ):
            shared = test & rows.overlapping(train) if split != "shuffled" else np.zeros(len(test), bool)
            found.append(
                Fold(repeat, number, np.flatnonzero(train), np.flatnonzero(test & ~shared), int(shared.sum()))
            )
    return found
