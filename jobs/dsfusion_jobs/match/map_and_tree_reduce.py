"""Templates held on the executors as whole sources, and fused there with ``treeReduce``."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from pyspark import RDD

from dsfusion_core import InputError
from dsfusion_core.foundation.seeds import stable_hash
from dsfusion_core.matching.library import Library, Query, add_tallies, check_frame, lots
from dsfusion_core.matching.recipes import Recipe
from dsfusion_core.matching.sources import Sources, rank_within
from dsfusion_core.matching.tally import Tally
from dsfusion_jobs.formats.images.block import Block
from dsfusion_jobs.runtime.tasks import by_number, map_capped, on_disk, partition_count, shared

_PARTITION_BYTES = 24 << 20


@dataclass(frozen=True)
class _Census:
    first: int
    shape: tuple[int, ...]
    size: int
    labels: Counter[str]


def _census(block: Block) -> _Census:
    assert block.labels is not None
    return _Census(
        int(block.index[0]), block.arrays.shape[1:], block.arrays.nbytes, Counter(block.labels.tolist())
    )


def _join(parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]], frame: np.ndarray) -> Sources:
    templates, classes, names = (np.concatenate(column) for column in zip(*parts, strict=True))
    return Sources.group(templates, classes, names, frame)


class SparkLibrary(Library):
    """Which sources share a block depends on the templates alone, so every partitioning does the same
    float32 arithmetic, and differs only in the order of a float64 sum."""

    def __init__(self, blocks: "RDD[Block]", partitions: int | None = None) -> None:
        censuses = sorted(blocks.map(_census).collect(), key=lambda census: census.first)
        if not censuses:
            raise InputError("There are no templates.")
        shapes = sorted({census.shape for census in censuses})
        if len(shapes) > 1:
            raise InputError(
                f"The templates differ in shape, as {shapes[0]} and {shapes[1]}. Bring them to one."
            )
        self.shape = shapes[0]
        self.frame = frame = np.array(sorted(set().union(*(census.labels for census in censuses))))
        check_frame(frame, self.shape)
        self.class_sizes = np.zeros(len(frame), np.int64)
        earlier = {}
        for census in censuses:
            earlier[census.first] = self.class_sizes.copy()
            self.class_sizes[np.searchsorted(frame, list(census.labels))] += list(census.labels.values())
        self.templates = int(self.class_sizes.sum())

        each = min(1020 if self.templates < 200_000 else 4080, max(1, (1 << 22) // int(np.prod(self.shape))))
        groups, sources_each = -(-self.templates // each), max(1, each // len(frame))
        offsets = blocks.context.broadcast(earlier)

        def scatter(block: Block) -> Iterator[tuple[int, tuple[np.ndarray, np.ndarray, np.ndarray]]]:
            classes = np.searchsorted(frame, block.labels)  # type: ignore[arg-type]
            if block.sources is None:
                names = rank_within(classes) + offsets.value[int(block.index[0])][classes]
                keys = names // sources_each
            else:
                names = block.sources
                distinct, inverse = np.unique(names, return_inverse=True)
                keys = np.array([stable_hash(name) % groups for name in distinct])[inverse]
            for key in np.unique(keys):
                rows = keys == key
                yield int(key), (block.arrays[rows], classes[rows], names[rows])

        size = sum(census.size for census in censuses)
        count = partition_count(blocks.context, partitions, size, _PARTITION_BYTES)
        self.blocks = on_disk(
            by_number(blocks.flatMap(scatter), count).map(lambda group: _join(group[1], frame))
        )
        self.sources = self.blocks.map(len).sum()
        self._described: dict[Recipe, RDD[Sources]] = {}

    def draw(self, count: int, seed: int) -> Sources:
        last = self.blocks.flatMap(lambda block: lots(block.names, seed).tolist()).takeOrdered(count)[-1]
        chosen = self.blocks.map(lambda block: block.select(lots(block.names, seed) <= last)).filter(
            lambda block: len(block) > 0
        )
        return _join(
            [(part.templates, part.classes, part.row_names) for part in chosen.collect()], self.frame
        )

    def described(self, recipe: Recipe) -> "RDD[Sources]":
        if recipe.is_plain:
            return self.blocks
        if recipe not in self._described:
            self._described[recipe] = on_disk(
                map_capped(self.blocks, lambda blocks: map(recipe.templates, blocks))
            )
        return self._described[recipe]

    def templates_of(self, wanted: list[tuple[object, int]]) -> list[np.ndarray]:
        """The template of each (source's name, class)."""

        def pick(block: Sources) -> Iterator[tuple[int, np.ndarray]]:
            names = block.row_names
            for k, (name, wanted_class) in enumerate(wanted):
                for row in np.flatnonzero((names == name) & (block.classes == wanted_class)):
                    yield k, block.templates[row]

        found = self.blocks.flatMap(pick).collectAsMap()
        return [found[k] for k in range(len(wanted))]

    def ask(self, recipe: Recipe, query: Query) -> list[Tally]:
        with shared(self.blocks.context, query) as question:

            def fuse(blocks: Iterable[Sources]) -> list[list[Tally]]:
                tallies = question.value(blocks)
                return [tallies] if tallies else []

            return map_capped(self.described(recipe), fuse).treeReduce(add_tallies)

    def release(self) -> None:
        for rdd in (self.blocks, *self._described.values()):
            rdd.unpersist()
