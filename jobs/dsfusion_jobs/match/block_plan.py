"""The plan for a library too large for an executor: every batch of candidates meets every block of sources.

The partial sums of each batch are added in a tree on the executors, by the ``+`` that ``treeReduce`` uses in
``map_and_tree_reduce.py``.
"""

import math
from collections.abc import Iterable, Iterator
from functools import partial, reduce
from itertools import accumulate, groupby

from pyspark import RDD

from dsfusion_core.matching.evidence_sums import EvidenceSums, add_sums
from dsfusion_core.matching.library import Query
from dsfusion_jobs.match.batches import Batch
from dsfusion_jobs.match.search import Matched, Part, Search, SearchedView
from dsfusion_jobs.runtime.tasks import capped_threads, map_capped

_BLOCK_BYTES = 256 << 20  # a task streams its block, so this bounds its time and not its memory
_TASKS_PER_CORE = 2
_FAN_IN = 16  # partial sums that one node of the tree adds

QueryKey = tuple[int, int]
"""A batch's number, and a query's position among those of the batch."""
PartialSums = tuple[tuple[QueryKey, int], list[EvidenceSums]]
"""The sums for a query from one branch of the tree, under the query's key and the branch's number."""


def _numbered(batches: "RDD[Batch]", counts: list[int]) -> "RDD[tuple[int, Batch]]":
    first_numbers = [0, *accumulate(counts)]
    return batches.mapPartitionsWithIndex(lambda partition, own: enumerate(own, first_numbers[partition]))


def _block_sums(
    n_blocks: int, task: int, pairs: Iterable[tuple[tuple[QueryKey, Query], Part]]
) -> Iterator[PartialSums]:
    """Map one block's sources to mass vectors, for each query of one partition of the candidates."""
    with capped_threads():
        for key, of_query in groupby(pairs, lambda pair: pair[0][0]):
            sums = reduce(add_sums, (query.map_sources([part]) for (_, query), part in of_query))
            yield (key, task % n_blocks), sums


def _fused(numbered: "RDD[tuple[int, Batch]]", search: Search, view: SearchedView, n_batches: int) -> RDD:
    """For each batch, under its number: a query's position and its sums, at most ``_FAN_IN`` to a query."""
    description = view.description

    def queries(item: tuple[int, Batch]) -> Iterator[tuple[QueryKey, Query]]:
        number, (_, described) = item
        for position, (asked_of, query) in enumerate(search.queries(described)):
            if asked_of == description:
                yield (number, position), query

    n_tasks = _TASKS_PER_CORE * numbered.context.defaultParallelism
    n_blocks = max(math.ceil(view.n_bytes / _BLOCK_BYTES), math.ceil(n_tasks / numbered.getNumPartitions()))
    blocks = view.parts.coalesce(n_blocks)
    n_branches = blocks.getNumPartitions()
    pairs = numbered.flatMap(queries).cartesian(blocks)
    sums = pairs.mapPartitionsWithIndex(partial(_block_sums, n_branches))

    while n_branches > _FAN_IN:
        n_branches = math.ceil(n_branches / _FAN_IN)
        merged = sums.map(lambda item: ((item[0][0], item[0][1] // _FAN_IN), item[1]))
        sums = merged.reduceByKey(add_sums, n_batches * n_branches)
    return sums.map(lambda item: (item[0][0][0], (item[0][0][1], item[1])))


def _finish(search: Search, items: Iterable[tuple[int, tuple]]) -> Iterator[Matched]:
    """The root of one batch's tree. Its items are the batch itself, at no position, and its partial sums."""
    totals: dict[int, list[EvidenceSums]] = {}
    for _, (position, content) in items:
        if position is None:
            block, described = content
        else:
            totals[position] = add_sums(totals[position], content) if position in totals else content
    yield block, search.conclude(described, (totals.pop(position) for position in sorted(totals)))


def match_in_blocks(
    batches: "RDD[Batch]", counts: list[int], search: Search, views: list[SearchedView]
) -> "RDD[Matched]":
    """``batches`` must be persisted, and ``counts`` says how many each partition has."""
    numbered = _numbered(batches, counts)
    n_batches = sum(counts)
    sums = [_fused(numbered, search, view, n_batches) for view in views]
    themselves = numbered.mapValues(lambda batch: (None, batch))
    by_batch = batches.context.union([themselves, *sums]).partitionBy(n_batches, lambda number: number)
    return map_capped(by_batch, partial(_finish, search))
