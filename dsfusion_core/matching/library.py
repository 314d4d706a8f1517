"""A library of sources, wherever it is held. The Spark job supplies its own kind; this one is in memory."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from dsfusion_core.foundation.errors import InputError
from dsfusion_core.matching.correlation import standardise
from dsfusion_core.matching.descriptions.base import Description
from dsfusion_core.matching.evidence_sums import EvidenceSums, add_sums
from dsfusion_core.matching.paper import paper_sums
from dsfusion_core.matching.search.cells import Cells
from dsfusion_core.matching.search.indexed import IndexedSources
from dsfusion_core.matching.search.pruned import pruned_speakers, pruned_sums
from dsfusion_core.matching.sharpened import sharpened_sums
from dsfusion_core.matching.sources import Sources, draw_order
from dsfusion_core.matching.speakers import find_speakers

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
    cells : Cells, optional
        The index to prune the search by. Without one it is exact.
    top : int
        If above 0, also find which source spoke most for each of at least this many leading classes.
    """

    candidates: np.ndarray
    n_classes: int
    powers: tuple[int, ...] = ()
    without: np.ndarray | None = None
    cells: Cells | None = None
    top: int = 0

    def map_sources(self, groups: Iterable[Sources | IndexedSources]) -> list[EvidenceSums]:
        """Map each source to its mass vectors and sum them: once for each power, or not at all with no source.

        The groups must be indexed if the query has cells, and not otherwise.
        """
        total: list[EvidenceSums] = []
        standardised = standardise(self.candidates)
        for sources in groups:
            if isinstance(sources, IndexedSources):
                sums = self._pruned(sources, standardised)
            else:
                sums = self._exact(sources, standardised)
            if sums:
                total = add_sums(total, sums) if total else sums
        return total

    def _exact(self, sources: Sources, standardised: np.ndarray) -> list[EvidenceSums]:
        if self.without is not None:
            sources = sources.select(~np.isin(sources.names, self.without))
        if len(sources) == 0:
            return []
        if self.powers:
            sums = sharpened_sums(sources, standardised, self.n_classes, self.powers)
        else:
            sums = [paper_sums(sources, self.candidates, standardised, self.n_classes)]
        if self.top:
            sums[0] = replace(sums[0], speakers=find_speakers(sources, standardised, self.n_classes))
        return sums

    def _pruned(self, sources: IndexedSources, standardised: np.ndarray) -> list[EvidenceSums]:
        assert self.cells is not None
        sums = pruned_sums(sources, self.cells, standardised, self.powers, self.without)
        if self.top:
            sums[0] = replace(sums[0], speakers=pruned_speakers(sources, self.cells, standardised, self.top))
        return sums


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

    def draw_described(self, description: Description, count: int, seed: int) -> Sources:
        """The sources that ``draw`` gives, as the description gives them."""
        return description.of_templates(self.draw(count, seed))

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
        self._indexed: dict[Description, tuple[np.ndarray, IndexedSources]] = {}

    def remember(self, description: Description, described: Sources) -> None:
        """Take the sources as already described, to save describing them again."""
        self._described[description] = described

    def described(self, description: Description) -> Sources:
        """The sources as the description gives them. Each template is described only once."""
        if description not in self._described:
            self._described[description] = description.of_templates(self.sources)
        return self._described[description]

    def indexed(self, description: Description, cells: Cells) -> IndexedSources:
        """The described sources, sorted into those cells. Only a description's latest cells are kept."""
        means, indexed = self._indexed.get(description, (None, None))
        if indexed is None or means is not cells.means:
            indexed = IndexedSources.of([self.described(description)], cells)
            self._indexed[description] = (cells.means, indexed)
        return indexed

    def _is_drawn(self, count: int, seed: int) -> np.ndarray:
        order = draw_order(self.sources.names, seed)
        return order <= np.sort(order)[:count][-1]

    def draw(self, count: int, seed: int) -> Sources:
        return self.sources.select(self._is_drawn(count, seed))

    def draw_described(self, description: Description, count: int, seed: int) -> Sources:
        return self.described(description).select(self._is_drawn(count, seed))

    def fuse(self, description: Description, query: Query) -> list[EvidenceSums]:
        if query.cells is None:
            return query.map_sources([self.described(description)])
        return query.map_sources([self.indexed(description, query.cells)])
