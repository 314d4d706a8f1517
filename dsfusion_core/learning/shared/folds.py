"""Rows dealt into folds. Unlike scikit-learn's splitters, these take classes of any size."""

import numpy as np
import pandas as pd

NO_FOLD = -1
"""Stands for an inner fold when no row is held out."""

_SIZE_JITTER = (0.7, 1.3)  # lets the seed reorder groups of like size; chosen by hand
_TIE_BREAK = 1e-9  # among equally good folds, the emptier one wins


def stratified_folds(y: np.ndarray, n_folds: int, random: np.random.Generator) -> np.ndarray:
    """Each row's fold: every class is shuffled and dealt out in turn."""
    order = np.lexsort([random.random(len(y)), y])
    folds = np.empty(len(y), int)
    folds[order] = np.arange(len(y)) % n_folds
    return folds


def grouped_folds(y: np.ndarray, groups: np.ndarray, n_folds: int, random: np.random.Generator) -> np.ndarray:
    """Each row's fold, with all of a group's rows in the same one."""
    group_of_row = pd.factorize(groups, sort=True)[0]
    class_of_row = pd.factorize(y, sort=True)[0]
    n_groups = group_of_row.max() + 1
    n_classes = class_of_row.max() + 1

    # The share of each class that each group holds.
    group_shares = np.zeros((n_groups, n_classes))
    np.add.at(group_shares, (group_of_row, class_of_row), 1 / np.bincount(class_of_row)[class_of_row])

    # Large groups go first, each to the fold that has least of its classes.
    sizes = group_shares.sum(axis=1) * random.uniform(*_SIZE_JITTER, n_groups)
    fold_shares = np.zeros((n_folds, n_classes))
    fold_of_group = np.empty(n_groups, int)
    for group in np.argsort(-sizes):
        fold = np.argmin(fold_shares @ group_shares[group] + _TIE_BREAK * fold_shares.sum(axis=1))
        fold_of_group[group] = fold
        fold_shares[fold] += group_shares[group]
    return fold_of_group[group_of_row]


def inner_folds(
    y: np.ndarray, groups: np.ndarray | None, n_folds: int, random: np.random.Generator
) -> np.ndarray:
    """Folds of the training rows, for an estimate of how a model does on new ones.

    With two groups or more, a group stays together. Otherwise each class is cut into stretches in the order
    given, since neighbouring rows are often near copies.
    """
    if groups is not None and len(np.unique(groups)) > 1:
        return grouped_folds(y, groups, n_folds, random)
    place, count = position_within(y)
    # Classes start at different folds, so that those with few rows do not all fall in the first.
    return (place * n_folds // count + y) % n_folds


def evenly_spaced(count: int, most: int) -> np.ndarray:
    """At most ``most`` of the numbers under ``count``."""
    return np.linspace(0, count - 1, min(count, most)).astype(int)


def position_within(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's place, from 0, among the rows with the same keys; and how many those rows are."""
    alike = pd.Series(np.zeros(len(keys[0]))).groupby(list(keys))
    return alike.cumcount().to_numpy(), alike.transform("size").to_numpy()


def in_first_share(share: float, *keys: np.ndarray) -> np.ndarray:
    """Whether each row is in the first share of the rows with the same keys. The very first always is."""
    place, count = position_within(*keys)
    return place < np.maximum(np.round(share * count), 1)


def classes_in_turn(rows: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The row numbers with each class's first row first, then each one's second, and so on.

    Cutting the result short takes rows from the large classes only.
    """
    place, _ = position_within(y[rows])
    return rows[np.argsort(place, kind="stable")]
