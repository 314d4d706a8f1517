"""The course of a fusion on Spark, from blocks of evidence to fused tables.

One shuffle brings each item's rows together. An item too large for that is spread by source instead, and
its partial states meet in a ``treeReduce``.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from operator import add

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark import RDD

from dsfusion_core.belief import RULES, Rule
from dsfusion_core.belief.frames import MOST_LABELS, Frame
from dsfusion_core.foundation.errors import InputError
from dsfusion_jobs.combine.encoding import FocalEncoding
from dsfusion_jobs.combine.evidence import Block, Evidence
from dsfusion_jobs.combine.labels import settle_labels
from dsfusion_jobs.combine.options import FusionOptions
from dsfusion_jobs.combine.partitions import FusionPlan, PartitionResult
from dsfusion_jobs.combine.schemas import SOURCES
from dsfusion_jobs.runtime.blocks import hash_text, split_by
from dsfusion_jobs.runtime.tasks import by_number, map_capped, on_disk, partition_count

# All chosen by hand. The first two bound a task's memory, and the third the driver's.
PARTITION_ROWS = 400_000
_MOST_ROWS_IN_ONE_TASK = 10_000_000
_LARGE_ITEM_ROWS = 500  # an item's rows are counted only in the blocks that hold this many
_SPREAD_FROM_SHARE = 0.25  # an item is spread if it would fill more than this share of a partition


@dataclass(frozen=True)
class Fusion:
    """The results, kept on the executors.

    Attributes
    ----------
    frame : Frame
        The frame that they are on.
    rows_read : Counter
        The rows of each kind of input.
    counts : Counter
        The rows of each table, and the numbers of ``new_statements`` and ``repeats``.
    partition_results, sources : RDD
        The persisted blocks, which ``table`` reads.
    remarks : tuple of str
        What the user should know about the labels.
    """

    frame: Frame
    rows_read: Counter[str]
    counts: Counter[str]
    partition_results: "RDD[PartitionResult]"
    sources: "RDD[pa.Table]"
    remarks: tuple[str, ...] = ()

    def table(self, name: str) -> "RDD[pa.Table]":
        """The blocks of ``fused``, ``decisions`` or ``sources``; or of a new ``state`` or ``ledger``."""
        if name == "sources":
            return self.sources
        return self.partition_results.map(lambda result: result.tables[name])


def fuse(blocks: "RDD[Block]", options: FusionOptions, least_partitions: int | None) -> Fusion:
    """Fuse the evidence, and any saved state among the blocks. The work is done at once."""
    context = blocks.context

    # A first pass finds the frame, and the items that are too large for one partition.
    census = blocks.map(EvidenceCensus.of).fold(EvidenceCensus(), add)
    if not census.rows:
        raise InputError(f"{options.input_name} has no rows of evidence.")
    blocks, labels, remarks = settle_labels(blocks, census.labels, options)
    frame = options.frame_for(labels)
    partitions = partition_count(context, least_partitions, census.rows.total() * frame.words, PARTITION_ROWS)
    spread_items = pa.array(_items_to_spread(census, RULES[options.rule], partitions), pa.string())
    plan = FusionPlan(options, FocalEncoding(frame, options.rule), partitions, spread_items)

    # Shuffle, and reduce the partial states of the spread items.
    groups = by_number(blocks.mapPartitions(plan.route), partitions)
    spread_states = []
    if len(spread_items) > 0:
        spread_states.append(map_capped(groups, plan.spread_states).treeReduce(plan.merge))
    broadcast = context.broadcast(spread_states)

    # Each partition fuses its other items, and decides.
    def conclude(numbered_groups: Iterable[tuple[int, list[Block]]]) -> Iterator[PartitionResult]:
        for partition, own_blocks in numbered_groups:
            yield plan.conclude(partition, own_blocks, broadcast.value)

    return gathered(on_disk(map_capped(groups, conclude)), frame, census.rows, remarks)


def gathered(
    results: "RDD[PartitionResult]", frame: Frame, rows_read: Counter[str], remarks: list[str]
) -> Fusion:
    """Compute the partitions' results, and bring each source's sums together."""
    counts = results.map(_counts).fold(Counter(), add)
    sources = on_disk(_mean_disagreements(results, counts["sources"]))
    counts["sources"] = sources.map(len).sum()
    return Fusion(frame, rows_read, counts, results, sources, tuple(remarks))


@dataclass(frozen=True)
class EvidenceCensus:
    """The rows of each kind of block, the labels seen, and a lower bound on the rows of each large item."""

    rows: Counter[str] = field(default_factory=Counter)
    labels: frozenset[str] = frozenset()
    large_items: Counter[str] = field(default_factory=Counter)

    @classmethod
    def of(cls, block: Block) -> "EvidenceCensus":
        if isinstance(block, Evidence):
            items = block.item.values
            item_rows = np.bincount(block.item.codes)
            labels = block.labels()
        else:
            items, counts = pc.value_counts(block.table["item"]).flatten()
            item_rows = counts.to_numpy()
            labels = set()
        large_items: Counter[str] = Counter()
        for code in np.flatnonzero(item_rows >= _LARGE_ITEM_ROWS).tolist():
            large_items[items[code].as_py()] += int(item_rows[code])
        return cls(Counter({block.kind: len(block)}), frozenset(labels), large_items)

    def __add__(self, other: "EvidenceCensus") -> "EvidenceCensus":
        labels = sorted(self.labels | other.labels)[
            : MOST_LABELS + 1
        ]  # enough to show that there are too many
        return EvidenceCensus(self.rows + other.rows, frozenset(labels), self.large_items + other.large_items)


def _items_to_spread(census: EvidenceCensus, rule: Rule, partitions: int) -> list[str]:
    """The items too large for one partition. Only a tree-reducible rule can spread them."""
    if rule.tree_reducible:
        most_rows = _SPREAD_FROM_SHARE * census.rows.total() / partitions
        return [item for item, rows in census.large_items.items() if rows > most_rows]
    for item, rows in census.large_items.most_common(1):
        if rows > _MOST_ROWS_IN_ONE_TASK:
            raise InputError(
                f"The item {item!r} has over {_MOST_ROWS_IN_ONE_TASK:,} rows, which is the limit for {rule.name}: "
                f"it cannot be tree-reduced, because {rule.reason}. Choose another rule."
            )
    return []


def _counts(result: PartitionResult) -> Counter[str]:
    counts = Counter({name: len(table) for name, table in result.tables.items()})
    counts["new_statements"] = result.new_statements
    counts["repeats"] = result.repeats
    return counts


def _mean_disagreements(results: "RDD[PartitionResult]", rows: int) -> "RDD[pa.Table]":
    """The table ``sources``. A second shuffle brings together the partitions' sums for each source."""
    partitions = partition_count(results.context, 1, rows, PARTITION_ROWS)

    def route(result: PartitionResult) -> Iterator[tuple[int, pa.Table]]:
        sums = result.tables["sources"]
        return split_by(sums, hash_text(sums["source"]) % partitions)

    def average(parts: list[pa.Table]) -> pa.Table:
        by_source = pa.concat_tables(parts).group_by("source", use_threads=False)
        totals = by_source.aggregate([("score_sum", "sum"), ("score_count", "sum")])
        items = totals["score_count_sum"]
        return pa.table([totals["source"], items, pc.divide(totals["score_sum_sum"], items)], schema=SOURCES)

    return by_number(results.flatMap(route), partitions).values().map(average)
