"""Templates held on the executors as whole sources."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, Self

import numpy as np
from pyspark import RDD

from dsfusion_core import InputError
from dsfusion_core.foundation.seeds import stable_hash
from dsfusion_core.matching.descriptions.base import Description
from dsfusion_core.matching.evidence_sums import EvidenceSums
from dsfusion_core.matching.library import Library, Query, check_frame
from dsfusion_core.matching.search.cells import Cells
from dsfusion_core.matching.search.indexed import IndexedSources
from dsfusion_core.matching.sources import Sources, draw_order, rank_within
from dsfusion_jobs.formats.images.block import Block
from dsfusion_jobs.match.map_and_tree_reduce import fuse_sources
from dsfusion_jobs.runtime.tasks import (
    by_number,
    map_capped,
    on_disk,
    one_partition_at_a_time,
    partition_count,
)
from dsfusion_jobs.storage.files import FileSystem

_PARTITION_BYTES = 24 << 20  # a task holds its partition whole while it groups the sources
# Sources are held in groups of about this many templates, which is just under one tile of correlations.
# A large library takes groups of four tiles, to have fewer of them.
_GROUP_TEMPLATES = 1020
_LARGE_GROUP_TEMPLATES = 4080
_LARGE_LIBRARY_FROM = 200_000
_PARTITIONS_PER_INDEXED_PART = 4  # every part chooses each candidate's cells anew, so fewer are faster
_LARGE_STATE_VALUES = 1 << 18  # classes times candidates; tasks that each send more are joined, to send fewer
_GROUP_VALUES = 1 << 22
_VALUES_COLLECTED_AT_ONCE = 1 << 24  # a larger sample passes through the driver's heap a partition at a time


@dataclass(frozen=True)
class SavedParts:
    """A table of a saved library: its folder, its size in memory, and how one task reads it whole."""

    folder: str
    n_bytes: int
    read: Callable[[FileSystem], Iterable[Sources | IndexedSources]]


@dataclass(frozen=True)
class _BlockCensus:
    """What the driver needs to know of a block of templates."""

    first_index: int
    shape: tuple[int, ...]
    n_bytes: int
    label_counts: Counter[str]
    has_gaps: bool


@dataclass(frozen=True)
class _LooseTemplates:
    """Templates on their way to a group, with the class and the source's name of each."""

    templates: np.ndarray
    classes: np.ndarray
    source_names: np.ndarray
    own_names: np.ndarray | None = None  # the file, id or row of each


def _census(block: Block) -> _BlockCensus:
    assert block.labels is not None
    label_counts = Counter(block.labels.tolist())
    has_gaps = bool(np.isnan(block.arrays.min()))
    return _BlockCensus(
        int(block.index[0]), block.arrays.shape[1:], block.arrays.nbytes, label_counts, has_gaps
    )


def _common_shape(censuses: list[_BlockCensus]) -> tuple[int, ...]:
    if not censuses:
        raise InputError("There are no templates.")
    shapes = sorted({census.shape for census in censuses})
    if len(shapes) > 1:
        raise InputError(
            f"The templates differ in shape, as {shapes[0]} and {shapes[1]}. Give them all one shape."
        )
    return shapes[0]


def _class_counts_before(censuses: list[_BlockCensus], frame: np.ndarray) -> dict[int, np.ndarray]:
    """For each block, by its first index: how many templates of each class come before it."""
    counts_before = {}
    counts = np.zeros(len(frame), np.int64)
    for census in censuses:
        counts_before[census.first_index] = counts.copy()
        classes = np.searchsorted(frame, list(census.label_counts))
        counts[classes] += list(census.label_counts.values())
    return counts_before


def _as_sources(parts: list[_LooseTemplates], frame: np.ndarray) -> Sources:
    return Sources.group(
        np.concatenate([part.templates for part in parts]),
        np.concatenate([part.classes for part in parts]),
        np.concatenate([part.source_names for part in parts]),
        frame,
    )


def _own_names(parts: list[_LooseTemplates]) -> np.ndarray:
    """In the order of the rows of ``_as_sources(parts)``."""
    classes = np.concatenate([part.classes for part in parts])
    source_names = np.concatenate([part.source_names for part in parts])
    own_names = np.concatenate([part.own_names for part in parts if part.own_names is not None])
    return own_names[np.lexsort((classes, source_names))].astype(str)


def _indexed(cells: Cells, groups: Iterable[Sources]) -> Iterator[IndexedSources]:
    rest = iter(groups)
    if (first := next(rest, None)) is not None:  # a partition may hold no source
        yield IndexedSources.of(chain([first], rest), cells)


def group_numbers(
    source_names: np.ndarray, n_templates: int, n_classes: int, shape: tuple[int, ...]
) -> np.ndarray:
    """The group of each source, in a library of that size. Sources that were given no names have numbers."""
    group_size = _GROUP_TEMPLATES if n_templates < _LARGE_LIBRARY_FROM else _LARGE_GROUP_TEMPLATES
    group_size = min(group_size, max(1, _GROUP_VALUES // math.prod(shape)))
    if np.issubdtype(source_names.dtype, np.integer):
        return source_names // max(1, group_size // n_classes)
    n_groups = math.ceil(n_templates / group_size)
    distinct, inverse = np.unique(source_names, return_inverse=True)
    return np.array([stable_hash(name) % n_groups for name in distinct])[inverse]


class SparkLibrary(Library):
    """A library whose sources stay on the executors, in groups.

    Which sources share a group depends on the templates alone. So every partitioning does the same float32
    arithmetic, and differs only in the order of a float64 sum.

    Attributes
    ----------
    groups : RDD of Sources
        The templates as they were read.
    template_names : RDD of ndarray
        For each group, the file, id or row of each of its templates.
    saved_parts : dict
        What lies ready in a saved library, by description and by whether it is indexed.
    """

    def __init__(self, blocks: "RDD[Block]", partitions: int | None = None) -> None:
        censuses = sorted(blocks.map(_census).collect(), key=lambda census: census.first_index)
        self.shape = _common_shape(censuses)
        self.frame = np.array(sorted({label for census in censuses for label in census.label_counts}))
        check_frame(self.frame, self.shape)
        self.n_templates = sum(census.label_counts.total() for census in censuses)
        self.has_gaps = any(census.has_gaps for census in censuses)

        n_bytes = sum(census.n_bytes for census in censuses)
        n_partitions = partition_count(blocks.context, partitions, n_bytes, _PARTITION_BYTES)
        gathered = self._gathered(blocks, censuses, n_partitions)
        self.groups = on_disk(gathered.map(partial(_as_sources, frame=self.frame)))
        self.template_names = gathered.map(_own_names)
        self._source_names = on_disk(self.groups.map(lambda group: group.names))
        self.n_sources = self._source_names.map(len).sum()
        self.saved_parts: dict[tuple[Description, bool], SavedParts] = {}
        self._described: dict[Description, RDD[Sources]] = {}
        self._indexed: dict[Description, tuple[np.ndarray, RDD[IndexedSources]]] = {}

    @classmethod
    def from_groups(
        cls,
        groups: "RDD[Sources]",
        named_groups: "RDD[Sources]",
        *,
        frame: np.ndarray,
        shape: tuple[int, ...],
        n_templates: int,
        n_sources: int,
        has_gaps: bool,
    ) -> Self:
        """A library of sources that are grouped and counted already. It runs no Spark job.

        ``named_groups`` are the same groups, with each template's name in its place.
        """
        library = cls.__new__(cls)
        library.groups = groups
        library.template_names = named_groups.map(lambda group: group.templates)
        library._source_names = named_groups.map(lambda group: group.names)
        library.frame = frame
        library.shape = shape
        library.n_templates = n_templates
        library.n_sources = n_sources
        library.has_gaps = has_gaps
        library.saved_parts = {}
        library._described = {}
        library._indexed = {}
        return library

    def remember(self, description: Description, described: "RDD[Sources]") -> None:
        """Take the groups as already described, to save describing them again."""
        self._described[description] = described

    def remember_index(self, description: Description, cells: Cells, indexed: "RDD[IndexedSources]") -> None:
        """Take the described groups as already sorted into those cells."""
        self._indexed[description] = (cells.means, indexed)

    def _gathered(
        self, blocks: "RDD[Block]", censuses: list[_BlockCensus], n_partitions: int
    ) -> "RDD[list[_LooseTemplates]]":
        """Shuffle the templates so that each source lies whole in one group."""
        frame = self.frame
        groups_of = partial(
            group_numbers, n_templates=self.n_templates, n_classes=len(frame), shape=self.shape
        )
        counts_before = blocks.context.broadcast(_class_counts_before(censuses, frame))

        def by_group(block: Block) -> Iterator[tuple[int, _LooseTemplates]]:
            assert block.labels is not None
            classes = np.searchsorted(frame, block.labels)
            if block.sources is None:
                # The k-th template of each class forms source k.
                names = rank_within(classes) + counts_before.value[int(block.index[0])][classes]
            else:
                names = block.sources.astype(str)
            groups = groups_of(names)
            own_names = block.index if block.names is None else block.names
            for group in np.unique(groups):
                rows = groups == group
                yield (
                    int(group),
                    _LooseTemplates(block.arrays[rows], classes[rows], names[rows], own_names[rows]),
                )

        return by_number(blocks.flatMap(by_group), n_partitions).values()

    def draw(self, count: int, seed: int) -> Sources:
        return self._drawn_from(self.groups, count, seed)

    def draw_described(self, description: Description, count: int, seed: int) -> Sources:
        return self._drawn_from(self.described(description), count, seed)

    def _drawn_from(self, groups: "RDD[Sources]", count: int, seed: int) -> Sources:
        orders = self._source_names.flatMap(lambda names: draw_order(names, seed).tolist())
        last_drawn = orders.takeOrdered(count)[-1]

        def drawn(group: Sources) -> Iterator[_LooseTemplates]:
            chosen = group.select(draw_order(group.names, seed) <= last_drawn)
            if len(chosen):
                yield _LooseTemplates(chosen.templates, chosen.classes, chosen.row_names)

        parts = groups.flatMap(drawn)
        n_values = math.prod(self.shape) * self.n_templates * count / self.n_sources
        if n_values > _VALUES_COLLECTED_AT_ONCE:
            return _as_sources(list(one_partition_at_a_time(parts)), self.frame)
        return _as_sources(parts.collect(), self.frame)

    def described(self, description: Description) -> "RDD[Sources]":
        """The groups, as the description gives them. Each template is described only once."""
        if description.is_plain:
            return self.groups
        if description not in self._described:
            described = map_capped(self.groups, lambda groups: map(description.of_templates, groups))
            self._described[description] = on_disk(described)
        return self._described[description]

    def indexed(self, description: Description, cells: Cells) -> "RDD[IndexedSources]":
        """The described sources sorted into those cells, in one part for every few partitions."""
        means, indexed = self._indexed.get(description, (None, None))
        if indexed is None or means is not cells.means:
            described = self.described(description)
            n_parts = partition_count(
                described.context, None, described.getNumPartitions(), _PARTITIONS_PER_INDEXED_PART
            )
            indexed = on_disk(map_capped(described.coalesce(n_parts), partial(_indexed, cells)))
            self._indexed[description] = (cells.means, indexed)
        return indexed

    def parts(self, description: Description, cells: Cells | None) -> "RDD[Any]":
        """What a query with those cells is put to: indexed sources or, with none, described ones."""
        return self.described(description) if cells is None else self.indexed(description, cells)

    def fuse(self, description: Description, query: Query) -> list[EvidenceSums]:
        parts = self.parts(description, query.cells)
        if query.n_classes * len(query.candidates) > _LARGE_STATE_VALUES:
            parts = parts.coalesce(parts.context.defaultParallelism)
        return fuse_sources(parts, query)

    def release(self) -> None:
        """Free the executors' copies."""
        self.groups.unpersist()
        self._source_names.unpersist()
        for described in self._described.values():
            described.unpersist()
        for _, indexed in self._indexed.values():
            indexed.unpersist()
