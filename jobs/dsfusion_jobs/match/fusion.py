"""Candidates and a library on Spark to matches, a bounded batch at a time."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
from pyspark import RDD

from dsfusion_core.matching import Matches
from dsfusion_core.matching.method import Described, Method, examples
from dsfusion_jobs.formats.images.block import Block
from dsfusion_jobs.match.map_and_tree_reduce import SparkLibrary
from dsfusion_jobs.runtime.tasks import map_capped, on_disk, one_partition_at_a_time

_BATCH_VALUES = 1 << 23
_BATCH_ITEMS = 32_768

SCHEMA = pa.schema(
    [
        ("index", pa.int64()),
        ("candidate", pa.string()),
        ("label", pa.string()),
        ("belief", pa.float64()),
        ("plausibility", pa.float64()),
        ("uncertainty", pa.float64()),
        ("conflict", pa.float64()),
        ("conflict_per_source", pa.float64()),
        ("confidence", pa.float64()),
        ("prediction_set", pa.string()),
        ("set_size", pa.int64()),
        ("truth", pa.string()),
    ]
)


def _batches(parts: Iterable[tuple[Block, Described]], most: int) -> Iterator[tuple[Block, Described]]:
    waiting: list[tuple[Block, Described]] = []

    def joined() -> tuple[Block, Described]:
        batch = Block.join([block for block, _ in waiting]), Described.join([rows for _, rows in waiting])
        waiting.clear()
        return batch

    for part in parts:
        if waiting and sum(len(block) for block, _ in [*waiting, part]) > most:
            yield joined()
        waiting.append(part)
    if waiting:
        yield joined()


def match_blocks(
    library: SparkLibrary, method: Method, candidates: "RDD[Block]"
) -> Iterator[tuple[Block, Matches]]:
    """Each batch is broadcast to the sources, whose evidence comes back through ``treeReduce``."""
    described = map_capped(
        candidates, lambda blocks: ((block, method.describe(block.arrays)) for block in blocks)
    )
    if not method.recipe.is_plain:
        on_disk(described).count()  # describe on all executors at once
    most = min(
        _BATCH_ITEMS, _BATCH_VALUES // int(np.prod(library.shape)), _BATCH_VALUES // len(library.frame)
    )
    for block, rows in _batches(one_partition_at_a_time(described), most):
        yield block, method.match(library, rows)
    described.unpersist()


def calibrated(library: SparkLibrary, method: Method, labelled: "RDD[Block]") -> Method:
    """The method, with its confidence and prediction sets learned from a calibration set."""
    batches = match_blocks(library, method, labelled)
    return method.calibrated([examples(matches, np.asarray(block.labels)) for block, matches in batches])


def as_table(block: Block, matches: Matches, sources: int, coverage: float | None) -> pa.Table:
    sets = None if coverage is None else matches.prediction_sets(coverage)
    columns = [
        block.index,
        block.index.astype(str) if block.names is None else block.names,
        matches.labels,
        matches.belief,
        matches.plausibility,
        matches.uncertainty,
        matches.conflict,
        matches.conflict / sources,
        pa.array(matches.confidence, from_pandas=True),
        [None] * len(block)
        if sets is None
        else ["*" if row.all() else "|".join(matches.frame[row]) for row in sets],
        [None] * len(block) if sets is None else sets.sum(axis=1),
        pa.nulls(len(block), pa.string()) if block.labels is None else block.labels,
    ]
    return pa.table(columns, schema=SCHEMA)
