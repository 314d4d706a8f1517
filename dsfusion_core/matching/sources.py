"""Templates arranged as sources, each with at most one template of a class."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dsfusion_core.foundation.errors import InputError


def rank_within(groups: np.ndarray) -> np.ndarray:
    """For each entry, how many earlier entries are of its group."""
    order = np.argsort(groups, kind="stable")
    ordered = groups[order]
    ranks = np.empty(len(groups), np.int64)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(ordered, ordered)
    return ranks


@dataclass(frozen=True, eq=False)
class Sources:
    """Whole sources. Source s is the rows ``starts[s]:starts[s + 1]``, in class order.

    templates: (rows, ...)
    classes: (rows,), positions in the frame
    names: (sources,), sorted
    """

    templates: np.ndarray
    classes: np.ndarray
    starts: np.ndarray
    names: np.ndarray

    @classmethod
    def group(cls, templates: np.ndarray, classes: np.ndarray, names: np.ndarray, frame: np.ndarray) -> Self:
        """Arrange templates, given the class and the source's name of each."""
        order = np.lexsort((classes, names))
        classes, names = classes[order].astype(np.int64), names[order]
        same_source = names[1:] == names[:-1]
        repeated = np.flatnonzero(same_source & (classes[1:] == classes[:-1]))
        if len(repeated):
            raise InputError(
                f"Source {str(names[repeated[0]])!r} has more than one template of class "
                f"{str(frame[classes[repeated[0]]])!r}. Give each its own source, or give no sources: "
                "then the k-th template of each class forms source k."
            )
        starts = np.concatenate([[0], np.flatnonzero(~same_source) + 1, [len(names)]])
        return cls(templates[order], classes, starts, names[starts[:-1]])

    def __len__(self) -> int:
        return len(self.names)

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def row_names(self) -> np.ndarray:
        return np.repeat(self.names, self.sizes)

    def select(self, keep: np.ndarray) -> Self:
        """The sources where the mask is true."""
        rows = np.repeat(keep, self.sizes)
        starts = np.concatenate([[0], np.cumsum(self.sizes[keep])])
        return type(self)(self.templates[rows], self.classes[rows], starts, self.names[keep])

    def with_templates(self, templates: np.ndarray) -> Self:
        return replace(self, templates=templates)
