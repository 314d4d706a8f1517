"""Candidates on the executors: dealt evenly, described, and cut into batches of bounded size."""

from collections.abc import Iterable, Iterator

import numpy as np
from pyspark import RDD

from dsfusion_core.matching.correlation import even_slices
from dsfusion_core.matching.matcher import DescribedCandidates, Matcher
from dsfusion_jobs.formats.images.block import Block
from dsfusion_jobs.runtime.tasks import by_number, map_capped

_BATCH_RESULTS = 1 << 22  # candidates times classes; a batch's matches take three such arrays of float64
_BATCH_VALUES = 1 << 24  # of a joined batch's own arrays
_BATCH_CANDIDATES = 16_384  # pruned search gains little from more
_DEALT_VALUES_PER_TASK = 1 << 24  # more candidates than this make enough tasks to even out by themselves

Batch = tuple[Block, DescribedCandidates]


def dealt_evenly(candidates: "RDD[Block]", n_values: int, partitions: int | None) -> "RDD[Block]":
    """Few candidates, in one equal run for each core, so that no core idles at the end. Blocks stay whole."""
    n_tasks = partitions or candidates.context.defaultParallelism
    if n_tasks in (1, candidates.getNumPartitions()) or n_values > n_tasks * _DEALT_VALUES_PER_TASK:
        return candidates
    first_indices, sizes = zip(
        *candidates.map(lambda block: (block.index[0], len(block))).collect(), strict=True
    )
    n_tasks = min(n_tasks, len(sizes))
    if n_tasks == candidates.getNumPartitions():
        return candidates

    # A block goes to the task in whose share of the candidates its middle lies.
    middles = np.cumsum(sizes) - (np.array(sizes) + 1) // 2
    middle_of = dict(zip(first_indices, middles.tolist(), strict=True))
    numbered = candidates.map(lambda block: (middle_of[block.index[0]], block))
    return by_number(numbered, n_tasks, sum(sizes)).flatMap(lambda group: group[1])


def join_batches(parts: list[Batch]) -> Batch:
    """One batch from several, in order."""
    if len(parts) == 1:
        return parts[0]
    return Block.join([block for block, _ in parts]), DescribedCandidates.join([rows for _, rows in parts])


def _joined(parts: Iterable[Batch], most: int) -> Iterator[Batch]:
    """Join neighbours while they hold at most ``most`` candidates together, and not too many values."""
    waiting: list[Batch] = []
    n_waiting = 0
    for block, described in parts:
        room = min(most, _BATCH_VALUES // block.arrays[0].size)
        if waiting and n_waiting + len(block) > room:
            yield join_batches(waiting)
            waiting = []
            n_waiting = 0
        waiting.append((block, described))
        n_waiting += len(block)
    if waiting:
        yield join_batches(waiting)


def described_batches(
    candidates: "RDD[Block]", matcher: Matcher, n_classes: int, joins: bool
) -> "RDD[Batch]":
    """The candidates, described, in order.

    A batch is a block or part of one, so its arithmetic does not depend on the partitions. With ``joins`` a
    partition's blocks are joined, because pruned search shares each cell's product among a batch.
    """
    most = min(_BATCH_CANDIDATES, _BATCH_RESULTS // n_classes)

    def describe(blocks: Iterable[Block]) -> Iterator[Batch]:
        for block in blocks:
            for rows in even_slices(len(block), most):
                part = block.take(rows)
                yield part, matcher.describe(part.arrays)

    return map_capped(
        candidates, lambda blocks: _joined(describe(blocks), most) if joins else describe(blocks)
    )
