"""Cells of like templates, each of one class, and the choice of the cells that a candidate is compared with.

This is an inverted file (Sivic and Zisserman 2003). Its cells are pure in class, so that what is skipped can still be
credited to the right class, and so that the nearest rival class is always searched: confidence rests on that rival.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from dsfusion_core.foundation.compiled import compiled
from dsfusion_core.foundation.seeds import generator
from dsfusion_core.matching.correlation import standardise
from dsfusion_core.matching.search.rounded import RoundedRows
from dsfusion_core.matching.sources import Sources

# Chosen on digits simulated from the first 8,000 of MNIST. With about 3 sqrt(n) cells for n templates, choosing the
# cells costs about half as much as searching them.
_CELLS_PER_ROOT = 3
_SAMPLE_PER_CELL = 20
_K_MEANS_ROUNDS = 4
_MOST_SAMPLE_VALUES = 1 << 25  # 128 MB of float32
_LEAST_SAMPLE_PER_CLASS = 16
LEAST_WIDTH = 14
"""The fewest of the nearest cells that are searched. Half as many again are searched among the rival classes."""

NO_CELL = -1


def sample_size(n_templates: int, n_classes: int, n_values: int) -> int:
    """How many described templates, of ``n_values`` values each, the cells of a library are learned from."""
    for_cells = _SAMPLE_PER_CELL * _CELLS_PER_ROOT * math.isqrt(n_templates)
    return min(
        max(for_cells, _LEAST_SAMPLE_PER_CLASS * n_classes), _MOST_SAMPLE_VALUES // n_values, n_templates
    )


def _unit_rows(rows: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(lengths > 0, lengths, np.float32(1))


def _k_means(rows: np.ndarray, n_cells: int, random: np.random.Generator) -> np.ndarray:
    """The means of at most that many clusters of unit rows, by spherical k-means (Dhillon and Modha 2001).

    It clusters by correlation, as the search does. scikit-learn's k-means has only the Euclidean distance.
    """
    if n_cells <= 1:
        return rows.mean(axis=0, keepdims=True)
    means = rows[random.choice(len(rows), n_cells, replace=False)]
    for _ in range(_K_MEANS_ROUNDS):
        nearest = np.argmax(rows @ _unit_rows(means).T, axis=1)
        _, cluster, sizes = np.unique(nearest, return_inverse=True, return_counts=True)
        averaging = csr_array(((1 / sizes[cluster]).astype(np.float32), (cluster, np.arange(len(rows)))))
        means = averaging @ rows
    return means


@compiled
def _keep_best(scores: np.ndarray, first: int, last: int, best: np.ndarray, chosen: np.ndarray) -> None:
    """Insert ``scores[first:last]`` into the falling list ``best``, and their positions into ``chosen``."""
    end = len(best) - 1
    lowest = best[end]
    for cell in range(first, last):
        score = scores[cell]
        if score > lowest:
            place = end
            while place > 0 and best[place - 1] < score:
                best[place] = best[place - 1]
                chosen[place] = chosen[place - 1]
                place -= 1
            best[place] = score
            chosen[place] = cell
            lowest = best[end]


@compiled
def _choose(
    scores: np.ndarray, classes: np.ndarray, starts: np.ndarray, width: int, chosen: np.ndarray
) -> None:
    """Fill each row of ``chosen`` with the ``width`` nearest cells, then the next nearest of the other classes."""
    n_cells = scores.shape[1]
    for row in range(len(scores)):
        nearest = chosen[row, :width]
        _keep_best(scores[row], 0, n_cells, np.zeros(width, np.float32), nearest)
        if nearest[0] == NO_CELL:
            continue
        for cell in nearest:
            if cell != NO_CELL:
                scores[row, cell] = 0

        leader = classes[nearest[0]]
        rivals = chosen[row, width:]
        best = np.zeros(len(rivals), np.float32)
        _keep_best(scores[row], 0, starts[leader], best, rivals)
        _keep_best(scores[row], starts[leader + 1], n_cells, best, rivals)
        for cell in rivals:
            if cell != NO_CELL:
                scores[row, cell] = 0


@compiled
def _choose_by_class(scores: np.ndarray, starts: np.ndarray, classes: np.ndarray, chosen: np.ndarray) -> None:
    """Fill ``chosen`` (n_rows, n_wanted, n_each) with the nearest cells of each of the ``classes`` (n_rows, n_wanted)."""
    for row in range(len(scores)):
        for place, wanted in enumerate(classes[row]):
            best = np.full(chosen.shape[2], -np.inf, np.float32)
            _keep_best(scores[row], starts[wanted], starts[wanted + 1], best, chosen[row, place])


@dataclass(frozen=True, eq=False)
class Cells:
    """The index of one description. It is small, and says nothing of where the templates are held.

    Attributes
    ----------
    means : ndarray of shape (n_cells, n_values)
        The mean of each cell's standardised rows. It is 0 for a class that the sample missed, whose one cell is
        searched for every candidate.
    classes : ndarray of shape (n_cells,)
        The class of each cell, in rising order. Every class has a cell.
    width : int
        How many of the nearest cells are searched.
    """

    means: np.ndarray
    classes: np.ndarray
    width: int = LEAST_WIDTH

    @classmethod
    def fit(cls, sample: Sources, n_classes: int, n_templates: int, seed: int) -> Self:
        """From a sample of the described sources of a library that has ``n_templates``."""
        rows = standardise(sample.templates)
        cells_per_row = _CELLS_PER_ROOT * math.sqrt(n_templates) / len(rows)
        order = np.argsort(sample.classes, kind="stable")
        ends = np.cumsum(np.bincount(sample.classes, minlength=n_classes))
        random = generator(seed, "cells")
        means = []
        for of_class in np.split(order, ends[:-1]):
            if len(of_class) == 0:
                means.append(np.zeros((1, rows.shape[1]), np.float32))
            else:
                n_cells = min(round(cells_per_row * len(of_class)), len(of_class))
                means.append(_k_means(rows[of_class], n_cells, random))
        classes = np.repeat(np.arange(n_classes), [len(of_class) for of_class in means])
        return cls(np.concatenate(means), classes)

    def __len__(self) -> int:
        return len(self.classes)

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, np.ndarray, int]]:
        """Send only the fields to an executor, which works the rest out again."""
        return type(self), (self.means, self.classes, self.width)

    @cached_property
    def lengths(self) -> np.ndarray:
        """(n_cells,): the length of each mean. A candidate's score times this is its mean correlation with the cell."""
        return np.linalg.norm(self.means, axis=1)

    @cached_property
    def directions(self) -> RoundedRows:
        """The means, as they are correlated."""
        return RoundedRows.of(_unit_rows(self.means))

    @cached_property
    def class_starts(self) -> np.ndarray:
        """Class c has the cells ``class_starts[c]:class_starts[c + 1]``."""
        return np.searchsorted(self.classes, np.arange(self.classes[-1] + 2))

    def assign(self, rows: RoundedRows, classes: np.ndarray) -> np.ndarray:
        """The cell of each template: the nearest one of its class."""
        starts = self.class_starts
        cells = starts[classes]
        for found in np.unique(classes[np.diff(starts)[classes] > 1]):
            of_class = np.flatnonzero(classes == found)
            scores = rows.take(of_class).correlate(
                self.directions.take(slice(starts[found], starts[found + 1]))
            )
            cells[of_class] += scores.argmax(axis=1)
        return cells

    def scores(self, candidates: RoundedRows) -> np.ndarray:
        """(n_candidates, n_cells): the correlation of each candidate with each cell's mean."""
        return candidates.correlate(self.directions)

    def take_nearest(self, scores: np.ndarray) -> np.ndarray:
        """(n_candidates, n_chosen): the cells to search, filled up with NO_CELL. Their scores are set to 0."""
        chosen = np.full((len(scores), self.width + math.ceil(self.width / 2)), NO_CELL, np.int32)
        _choose(scores, self.classes, self.class_starts, self.width, chosen)
        return chosen

    def nearest_by_class(self, scores: np.ndarray, n_classes: int, n_each: int) -> np.ndarray:
        """(n_candidates, n_chosen): the ``n_each`` nearest cells of each of the ``n_classes`` nearest classes."""
        by_class = np.maximum.reduceat(scores * self.lengths, self.class_starts[:-1], axis=1)
        n_classes = min(n_classes, by_class.shape[1])
        nearest_classes = np.argpartition(-by_class, n_classes - 1, axis=1)[:, :n_classes].copy()
        chosen = np.full((len(scores), n_classes, n_each), NO_CELL, np.int32)
        _choose_by_class(scores, self.class_starts, nearest_classes, chosen)
        return chosen.reshape(len(scores), -1)
