"""Templates arranged as sources, each with at most one template of a class."""

import re
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dsfusion_core.foundation.errors import InputError
from dsfusion_core.foundation.seeds import stable_hash

# Sources that are numbered in a row are drawn together, this many at a time. In Chars74K a family of fonts
# takes four numbers in a row, and related families follow it.
_RUN_LENGTH = 16
_NUMBERED_NAME = re.compile(r"(?P<stem>.*?)(?P<number>\d{1,18})")


def rank_within(groups: np.ndarray) -> np.ndarray:
    """For each entry, how many earlier entries are of its group."""
    order = np.argsort(groups, kind="stable")
    sorted_groups = groups[order]
    group_starts = np.searchsorted(sorted_groups, sorted_groups)
    ranks = np.empty(len(groups), np.int64)
    ranks[order] = np.arange(len(groups)) - group_starts
    return ranks


def draw_order(names: np.ndarray, seed: int) -> np.ndarray:
    """A random number for each source's name. A sample takes the sources with the lowest numbers.

    It depends only on the name and the seed, so it is the same wherever the source is held. Sources that are
    numbered in a row are often related, as a font's bold and italic are. They get adjacent numbers, so that a
    source is held out together with its relatives.
    """
    return np.array([_draw_number(str(name), seed) for name in names], np.int64)


def _draw_number(name: str, seed: int) -> int:
    numbered = _NUMBERED_NAME.fullmatch(name)
    if numbered is None:
        return stable_hash(seed, name)
    run, place_in_run = divmod(int(numbered["number"]), _RUN_LENGTH)
    first_of_run = stable_hash(seed, numbered["stem"], run) // _RUN_LENGTH * _RUN_LENGTH
    return first_of_run + place_in_run


@dataclass(frozen=True, eq=False)
class Sources:
    """Whole sources, with their templates in one array. ``len`` counts the sources.

    Attributes
    ----------
    templates : ndarray of shape (n_templates, ...)
        Source by source, and in class order within each.
    classes : ndarray of shape (n_templates,)
        Each template's class, as a position in the frame.
    starts : ndarray of shape (n_sources + 1,)
        Source s is the rows ``starts[s]:starts[s + 1]``.
    names : ndarray of shape (n_sources,)
        The sources' names, sorted.
    """

    templates: np.ndarray
    classes: np.ndarray
    starts: np.ndarray
    names: np.ndarray

    @classmethod
    def group(cls, templates: np.ndarray, classes: np.ndarray, names: np.ndarray, frame: np.ndarray) -> Self:
        """Arrange templates, given the class and the source's name of each."""
        order = np.lexsort((classes, names))
        classes = classes[order].astype(np.int64)
        names = names[order]

        same_source = names[1:] == names[:-1]
        same_class = classes[1:] == classes[:-1]
        repeated = np.flatnonzero(same_source & same_class)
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
        """How many templates each source has."""
        return np.diff(self.starts)

    @property
    def row_names(self) -> np.ndarray:
        """The name of each template's source."""
        return np.repeat(self.names, self.sizes)

    def select(self, keep: np.ndarray) -> Self:
        """The sources where the mask is true."""
        rows = np.repeat(keep, self.sizes)
        starts = np.concatenate([[0], np.cumsum(self.sizes[keep])])
        return type(self)(self.templates[rows], self.classes[rows], starts, self.names[keep])

    def with_templates(self, templates: np.ndarray) -> Self:
        """The same sources, with each template replaced."""
        return replace(self, templates=templates)
