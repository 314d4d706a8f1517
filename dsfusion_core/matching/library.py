"""A library of sources, wherever it is held. The Spark job supplies its own kind; this one is in memory."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dsfusion_core.foundation.errors import InputError
from dsfusion_core.matching.correlation import standardise
from dsfusion_core.matching.descriptions.base import Description
from dsfusion_core.matching.evidence_sums import EvidenceSums, add_sums
from dsfusion_core.matching.paper import paper_sums
from dsfusion_core.matching.sharpened import sharpened_sums
from dsfusion_core.matching.sources import Sources, draw_order

# The limits that the manual states. A source is never split, so it must fit an executor: this is 1 GiB of float32.
MOST_CLASSES = 10_000
MOST_VALUES_PER_SOURCE = 1 << 28


def check_frame(frame: np.ndarray, shape: tuple[int, ...]) -> None:
    """Refuse too few or too many classes, and templates that are too small or too large."""
    n_values = math.prod(shape)
    if len(frame) < 2:
        raise InputError(f"The templates need at least two classes; got only {str(frame[0])!r}.")
    if len(frame) > MOST_CLASSES:
        raise InputError(f"The templates have {len(frame):,} classes; the limit is {MOST_CLASSES:,}.")
    if n_values < 2:
        raise InputError(f"A template needs at least two values to be correlated; got the shape {shape}.")
    if n_values * len(frame) > MOST_VALUES_PER_SOURCE:
        raise InputError(
            f"One source holds {len(frame):,} templates of {n_values:,} values; the limit is "
            f"{MOST_VALUES_PER_SOURCE:,} values in all. Shrink the templates, for example with --size 64x64."
        )


@dataclass(frozen=True, eq=False)
class Query:
    """Candidates to put to every source.

    Attributes
    ----------
    candidates : ndarray of shape (n_candidates, ...)
        Described as the sources are.
    n_classes : int
        The size of the frame.
    powers : tuple of int
        The powers of the sharpened mapping to sum evidence for. With none, the published mapping is used.
    without : ndarray, optional
        The names of sources to leave out.
    """

    candidates: np.ndarray
    n_classes: int
    powers: tuple[int, ...] = ()
    without: np.ndarray | None = None

    def map_sources(self, groups: Iterable[Sources]) -> list[EvidenceSums]:
        """Map each source to its mass vectors and sum them: once for each power, or not at all with no source."""
        total: list[EvidenceSums] = []
        standardised = standardise(self.candidates)
        for sources in groups:
            if self.without is not None:
                sources = sources.select(~np.isin(sources.names, self.without))
            if len(sources) == 0:
                continue
            if self.powers:
                sums = sharpened_sums(sources, standardised, self.n_classes, self.powers)
            else:
                sums = [paper_sums(sources, self.candidates, standardised, self.n_classes)]
            total = add_sums(total, sums) if total else sums
        return total


class Library(ABC):
    """All the sources of one problem.

    Attributes
    ----------
    frame : ndarray of shape (n_classes,)
        The sorted labels.
    shape : tuple of int
        The shape of one template.
    n_templates, n_sources : int
        How many there are.
    has_gaps : bool
        Whether any template holds NaN, which makes them all series.
    """

    frame: np.ndarray
    shape: tuple[int, ...]
    n_templates: int
    n_sources: int
    has_gaps: bool

    @abstractmethod
    def draw(self, count: int, seed: int) -> Sources:
        """A seeded sample in memory: the ``count`` sources that come first in ``draw_order``."""

    @abstractmethod
    def fuse(self, description: Description, query: Query) -> list[EvidenceSums]:
        """Put the query to all the sources, as the description gives them, and fuse their evidence."""


class MemoryLibrary(Library):
    """A library in this process's memory."""

    def __init__(self, sources: Sources, frame: np.ndarray) -> None:
        self.sources = sources
        self.frame = frame
        self.shape = sources.templates.shape[1:]
        self.n_templates = len(sources.classes)
        self.n_sources = len(sources)
        self.has_gaps = bool(np.isnan(sources.templates.min()))
        self._described: dict[Description, Sources] = {}

    def remember(self, description: Description, described: Sources) -> None:
        """Take the sources as already described, to save describing them again."""
        self._described[description] = described

    def draw(self, count: int, seed: int) -> Sources:
        order = draw_order(self.sources.names, seed)
        last_drawn = np.sort(order)[:count][-1]
        return self.sources.select(order <= last_drawn)

    def fuse(self, description: Description, query: Query) -> list[EvidenceSums]:
        if description not in self._described:
            self._described[description] = description.of_templates(self.sources)
        return query.map_sources([self._described[description]])
