"""Rows dealt into folds. Unlike scikit-learn's, these take classes of any size."""

import numpy as np
import pandas as pd


def stratified(y: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Each row's fold: every class is shuffled and dealt out in turn."""
    folds = np.empty(len(y), int)
    folds[np.lexsort([random.random(len(y)), y])] = np.arange(len(y)) % count
    return folds


def grouped(y: np.ndarray, groups: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Each row's fold, with each group in one. Large groups go first, to the fold that has least of their classes."""
    codes, labels = pd.factorize(groups, sort=True)[0], pd.factorize(y, sort=True)[0]
    shares = np.zeros((codes.max() + 1, labels.max() + 1))
    np.add.at(shares, (codes, labels), 1 / np.bincount(labels)[labels])
    held, folds = np.zeros((count, shares.shape[1])), np.empty(len(shares), int)
    for group in np.argsort(-shares.sum(axis=1) * random.uniform(0.7, 1.3, len(shares))):
        folds[group] = np.argmin(held @ shares[group] + 1e-9 * held.sum(axis=1))
        held[folds[group]] += shares[group]
    return folds[codes]


def position_within(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's place, from 0, among the rows with the same keys, and how many those are."""
    rows = pd.Series(np.zeros(len(keys[0]))).groupby(list(keys))
    return rows.cumcount().to_numpy(), rows.transform("size").to_numpy()


def opening(share: float, *keys: np.ndarray) -> np.ndarray:
    """Whether each row is in the first share, and at least the first, of the rows with the same keys."""
    place, count = position_within(*keys)
    return place < np.maximum(np.round(share * count), 1)
