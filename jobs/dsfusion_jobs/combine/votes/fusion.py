"""The course of a fusion of votes on Spark.

One shuffle brings each item's votes and other evidence together, and there they stay. Each round of learning broadcasts
the model, and adds up the sources' counts with ``treeReduce``. The counts are exact, so no partitioning changes them.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import TypeVar

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark import RDD

from dsfusion_core import InputError
from dsfusion_core.belief.voting import findings
from dsfusion_core.belief.voting.ballots import Ballots
from dsfusion_core.belief.voting.learning import Learned, check_size, learn
from dsfusion_core.belief.voting.review import most_doubtful
from dsfusion_core.belief.voting.vocabulary import Vocabulary
from dsfusion_jobs.combine.encoding import FocalEncoding
from dsfusion_jobs.combine.evidence import Block
from dsfusion_jobs.combine.fusion import PARTITION_ROWS, EvidenceCensus, Fusion, gathered
from dsfusion_jobs.combine.labels import settle_labels
from dsfusion_jobs.combine.options import FusionOptions
from dsfusion_jobs.combine.partitions import FusionPlan
from dsfusion_jobs.combine.schemas import CONFUSIONS, LEARNED, REVIEW, VOTED_SOURCES
from dsfusion_jobs.combine.votes.rows import Names, VoteRows, route
from dsfusion_jobs.combine.votes.shares import Voting
from dsfusion_jobs.runtime.blocks import as_arrow
from dsfusion_jobs.runtime.tasks import by_number, map_capped, on_disk, partition_count, shared

T = TypeVar("T")

# Both chosen by hand.
_MASSES_PER_ROW = 3  # votes become masses with no text to carry, so a partition holds this many times more
_LEAST_ROWS_PER_TASK = 100_000  # in a round of learning, whose tasks should outlast their own start


@dataclass(frozen=True)
class VotingOptions:
    """``abstain``, ``coverage`` and ``seed`` are the flags of those names."""

    abstain: tuple[str, ...] = ()
    coverage: float | None = None
    seed: int = 0


@dataclass(frozen=True, eq=False)
class VotedFusion:
    """The fusion, whose ``decisions`` and ``sources`` have more columns; and what was learned, on the driver."""

    fusion: Fusion
    learned: Learned
    sources: pd.DataFrame
    confusions: pa.Table
    review: pa.Table
    remarks: list[str]


def _total(ballots: "RDD[Ballots]", measure: Callable[[Ballots], T]) -> T:
    """Measure each partition's ballots, and add the results up."""
    with shared(ballots.context, measure) as broadcast:

        def of_partition(own: Iterable[Ballots]) -> Iterator[T]:
            results = map(broadcast.value, own)
            for first in results:  # a partition may hold none
                yield reduce(add, results, first)

        return ballots.mapPartitions(of_partition).treeReduce(add)


def _with_learned(sources: pa.Table, learned: pa.Table) -> pa.Table:
    """A source of other evidence has nulls."""
    own = learned.take(pc.index_in(sources["source"], learned["source"])).drop_columns("source")
    return pa.table([*sources.columns, *own.columns], schema=VOTED_SOURCES)


def _as_table(rows: pd.DataFrame, schema: pa.Schema) -> pa.Table:
    return as_arrow(rows).cast(schema)


def fuse_votes(
    votes: "RDD[VoteRows]",
    evidence: "RDD[Block]",
    options: FusionOptions,
    voting_options: VotingOptions,
    least_partitions: int | None,
) -> VotedFusion:
    """Learn from the votes, and fuse them with the evidence. Both should be persisted. The work is done at once."""
    context = votes.context

    # A first pass finds the frame and the sources.
    names = votes.map(Names.of).treeAggregate(Names.of(VoteRows.empty()), add, add)
    census = evidence.map(EvidenceCensus.of).fold(EvidenceCensus(), add)
    if not names.votes and not census.rows:
        raise InputError(f"{options.input_name} has no votes.")
    evidence, labels, of_labels = settle_labels(evidence, census.labels, options)
    known = {*labels, *options.stored_labels} if options.frame is None else options.frame.labels
    vocabulary = Vocabulary.of(
        names.votes, names.truths, known, options.frame is not None, voting_options.abstain
    )
    frame = options.frame_for(frozenset(vocabulary.frame.labels))
    sources = names.sources.sort() if len(names.sources) else pa.array([""])
    source_names = sources.to_numpy(zero_copy_only=False)
    check_size(len(sources), len(frame))

    n_rows = (names.n_rows * len(frame) // _MASSES_PER_ROW + census.rows.total()) * frame.words
    partitions = partition_count(context, least_partitions, n_rows, PARTITION_ROWS)
    plan = FusionPlan(options, FocalEncoding(frame, options.rule), partitions, pa.array([], pa.string()))
    voting = context.broadcast(
        Voting(plan, vocabulary, sources, voting_options.seed, voting_options.coverage)
    )
    routed = votes.mapPartitions(partial(route, partitions=partitions)).union(
        evidence.mapPartitions(plan.route)
    )
    shares = on_disk(by_number(routed, partitions).values().map(lambda blocks: voting.value.share(blocks)))

    n_tasks = least_partitions or min(context.defaultParallelism, 1 + names.n_rows // _LEAST_ROWS_PER_TASK)
    ballots = on_disk(shares.map(lambda share: share.ballots))
    try:
        learned = learn(partial(_total, ballots.coalesce(n_tasks)), len(sources), len(frame))
        remarks = vocabulary.remarks + findings.remarks(learned, source_names, voting_options.coverage)
        trust = context.broadcast(learned.trust)
        results = on_disk(
            map_capped(shares, lambda own: (voting.value.conclude(share, trust.value) for share in own))
        )
        fusion = gathered(results, frame, census.rows, of_labels)
    finally:
        ballots.unpersist()
        shares.unpersist()

    standing = learned.sources(source_names, frame.labels)
    learned_columns = context.broadcast(_as_table(standing, LEARNED))
    with_learned = fusion.sources.map(lambda own: _with_learned(own, learned_columns.value))
    review = fusion.table("review").map(lambda own: own.to_pandas()).treeReduce(most_doubtful)
    return VotedFusion(
        fusion=replace(fusion, sources=with_learned),
        learned=learned,
        sources=standing,
        confusions=_as_table(learned.confusions(source_names, frame.labels), CONFUSIONS),
        review=_as_table(review, REVIEW),
        remarks=remarks,
    )
