"""Choose how candidates and templates meet on Spark. Every plan gives the same matches, on the executors.

sources    Few candidates go to the sources, whose evidence is fused by ``treeReduce`` (``map_and_tree_reduce.py``).
broadcast  A library that fits an executor goes to the candidates (``broadcast_plan.py``).
blocks     A larger library meets the candidates in blocks (``block_plan.py``).
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from pyspark import RDD

from dsfusion_core.matching.matcher import Matcher
from dsfusion_core.matching.matches import labelled_clues
from dsfusion_jobs.formats.images.block import Block
from dsfusion_jobs.match.batches import Batch, dealt_evenly, described_batches
from dsfusion_jobs.match.block_plan import match_in_blocks
from dsfusion_jobs.match.broadcast_plan import match_by_broadcast
from dsfusion_jobs.match.library import SparkLibrary
from dsfusion_jobs.match.search import Matched, Search, SearchedView
from dsfusion_jobs.runtime.shipping import room_on_executors
from dsfusion_jobs.runtime.tasks import on_disk

PLANS = ("auto", "broadcast", "blocks", "sources")

# Candidates are few if they are about one block, with small results, and the templates far outnumber them.
# Sending the library would then move more, and leave all but one core idle.
_FEW_CANDIDATES = 2048
_FEW_VALUES = 1 << 22
_TEMPLATES_PER_FEW_CANDIDATE = 8
_LEAST_SPREAD_TEMPLATES = 4096  # a smaller library is a few groups, and no faster on several cores


@dataclass(frozen=True, eq=False)
class Planned:
    """A plan's name, and the matches that it will give, batch by batch in the candidates' order."""

    name: str
    matched: "RDD[Matched]"


def _are_few(n_candidates: int, library: SparkLibrary) -> bool:
    values_each = max(math.prod(library.shape), len(library.frame))
    least_templates = max(_LEAST_SPREAD_TEMPLATES, _TEMPLATES_PER_FEW_CANDIDATE * n_candidates)
    is_small = n_candidates <= _FEW_CANDIDATES and n_candidates * values_each <= _FEW_VALUES
    return is_small and library.n_templates >= least_templates


def _match_at_sources(batches: "RDD[Batch]", search: Search, library: SparkLibrary) -> "RDD[Matched]":
    context = batches.context
    # A broadcast lies in a file and outlasts any executor, so the results stay out of memory.
    results = [
        context.broadcast((block, search.matcher.match(library, described, search.false_alarms, search.top)))
        for block, described in batches.toLocalIterator()
    ]
    n_tasks = min(len(results), context.defaultParallelism)
    return context.parallelize(range(len(results)), n_tasks).map(lambda number: results[number].value)


def _census(batches: Iterable[Batch]) -> Iterator[list[list[int]]]:
    """The routes that each batch of a partition takes."""
    yield [list(described.rows) for _, described in batches]


@contextmanager
def planned(
    library: SparkLibrary,
    search: Search,
    candidates: "RDD[Block]",
    n_candidates: int,
    plan: str = "auto",
    partitions: int | None = None,
    may_use_driver: bool = True,
) -> Iterator[Planned]:
    """Prepare the plan that is named, or that suits the work. The matches should be computed within the block."""
    are_few = plan == "auto" and _are_few(n_candidates, library)
    if are_few:
        plan = "sources" if may_use_driver else "blocks"
    else:
        candidates = dealt_evenly(candidates, n_candidates * math.prod(library.shape), partitions)
    batches = described_batches(
        candidates, search.matcher, len(library.frame), joins=search.matcher.is_pruned
    )
    if plan == "sources":
        yield Planned(plan, _match_at_sources(batches, search, library))
        return

    # The library is described only for the routes that some candidate takes.
    routes = list(search.matcher.routes)
    census = None
    if len(routes) > 1:
        census = on_disk(batches).mapPartitions(_census).collect()
        taken = {position for partition in census for batch in partition for position in batch}
        routes = [routes[position] for position in sorted(taken)]
    distinct = {view.description: view for route in routes for view in route.views}
    views = [SearchedView.of(library, view) for view in distinct.values()]

    if plan == "auto":
        n_bytes = sum(view.n_bytes for view in views)
        plan = "broadcast" if n_bytes <= room_on_executors(candidates.context) else "blocks"
    try:
        if plan == "broadcast":
            yield Planned(plan, match_by_broadcast(batches, search, views))
        else:
            census = census or on_disk(batches).mapPartitions(_census).collect()
            yield Planned(plan, match_in_blocks(batches, list(map(len, census)), search, views))
    finally:
        batches.unpersist()


def calibrated(library: SparkLibrary, matcher: Matcher, labelled: "RDD[Block]") -> Matcher:
    """The matcher, with its confidence and prediction sets learned from a calibration set."""
    n_examples = labelled.map(len).sum()
    with planned(library, Search(matcher, library.frame), labelled, n_examples) as plan:
        examples = plan.matched.map(lambda matched: labelled_clues(matched[1], np.asarray(matched[0].labels)))
        return matcher.calibrated(examples.collect())
