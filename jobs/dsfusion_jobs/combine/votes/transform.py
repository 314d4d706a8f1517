"""Fusing votes from DataFrames to others, in the caller's own session."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import pyarrow as pa
from pyspark.sql import DataFrame

from dsfusion_core.belief.frames import Frame
from dsfusion_core.belief.voting.findings import held_out_scores
from dsfusion_core.foundation.errors import InputError
from dsfusion_core.statistics.calibration import check_coverage
from dsfusion_jobs.combine.evidence import clean_rows
from dsfusion_jobs.combine.options import FusionOptions
from dsfusion_jobs.combine.schemas import FUSED, VOTED_DECISIONS, VOTED_SOURCES
from dsfusion_jobs.combine.transform import tables_of
from dsfusion_jobs.combine.votes.fusion import VotingOptions, fuse_votes
from dsfusion_jobs.combine.votes.layouts import Columns, read_probabilities, read_truth, read_votes
from dsfusion_jobs.runtime.blocks import to_frame
from dsfusion_jobs.runtime.session import check_executors, input_errors
from dsfusion_jobs.runtime.tasks import on_disk


@dataclass(frozen=True)
class CombinedVotes:
    """The tables that ``combine_votes`` returns. They have the columns that the job writes.

    Parameters
    ----------
    fused : DataFrame
        ``item``, ``focal`` and ``mass``: each item's combined mass function.
    decisions : DataFrame
        A row for each ``item``, as from ``combine_evidence``, with its calibrated ``confidence``.
    sources : DataFrame
        A row for each ``source``, with its ``accuracy``, the interval of that, and its flags.
    confusions : DataFrame
        The ``probability`` of each ``answer``, by ``source`` and ``truth``.
    review : DataFrame
        Up to 10,000 items with no truth, by the ``gain`` of another look, the highest first.
    frame : tuple of str
        The labels, sorted.
    held_out : dict or None
        The ``accuracy``, ``calibration_error`` and ``brier`` score on ``items`` whose truth was held out.
    remarks : list of str
        What was merged or left out, and what could not be learned.

    Examples
    --------
    >>> from pyspark.sql import SparkSession
    >>> from dsfusion_jobs.combine import combine_votes
    >>> spark = SparkSession.builder.getOrCreate()
    >>> combine_votes(spark.createDataFrame([("x", "cat", "dog")], ["item", "first", "second"])).frame
    ('cat', 'dog')
    """

    fused: DataFrame
    decisions: DataFrame
    sources: DataFrame
    confusions: DataFrame
    review: DataFrame
    frame: tuple[str, ...]
    held_out: dict[str, float | None] | None
    remarks: list[str]


def combine_votes(
    votes: DataFrame | None = None,
    *,
    probabilities: DataFrame | None = None,
    evidence: DataFrame | None = None,
    truth: DataFrame | None = None,
    frame: Iterable[str] | None = None,
    abstain: Iterable[object] = (),
    rule: str = "dempster",
    decision: str = "pignistic",
    abstain_below: float = 0.0,
    coverage: float | None = None,
    seed: int = 0,
    partitions: int | None = None,
) -> CombinedVotes:
    """Learn how far to trust each source from how the sources agree, and fuse their votes on Spark.

    The work is done at once, and the votes and the decisions stay on the executors.

    Parameters
    ----------
    votes : DataFrame, optional
        The columns ``item``, ``source``, ``label`` and optionally ``confidence``; or ``item`` and a column for each
        source. ``task`` and ``worker`` are understood. A vote may be a set, ``a|b``, or null.
    probabilities : DataFrame, optional
        The columns ``item``, ``source`` and one for each label.
    evidence : DataFrame, optional
        Mass functions, as ``combine_evidence`` takes them. They are fused as they are.
    truth : DataFrame, optional
        The columns ``item`` and ``label``, for some items, to learn from and to calibrate on.
    frame : iterable of str, optional
        All the possible labels. By default it is the labels seen.
    abstain : iterable, optional
        Further answers that are no vote, such as Snorkel's -1.
    rule, decision, abstain_below, partitions : optional
        As for ``combine_evidence``.
    coverage : float, optional
        Add prediction sets that hold the truth this often, as in 0.95.
    seed : int, default 0
        Deals the items with truth into folds.

    Returns
    -------
    CombinedVotes
        The decisions, and what was learned of the sources.

    Raises
    ------
    InputError
        If a column is missing, a number is out of range, there is only one label, or there are too many sources and
        labels.

    Examples
    --------
    >>> from pyspark.sql import SparkSession
    >>> from dsfusion_jobs.combine import combine_votes
    >>> spark = SparkSession.builder.getOrCreate()
    >>> rows = [("x", "w1", "cat"), ("x", "w2", "cat"), ("x", "w3", "dog")]
    >>> combine_votes(spark.createDataFrame(rows, ["task", "worker", "label"])).decisions.first().label
    'cat'
    """
    fixed_frame = None if frame is None else Frame.of(frame)
    options = FusionOptions(rule, decision, abstain_below, fixed_frame, input_name="The input")
    if coverage is not None:
        check_coverage(coverage)
    given = {"votes": votes, "probabilities": probabilities, "truth": truth}
    readers = {
        "votes": partial(read_votes, columns=Columns()),
        "probabilities": partial(read_probabilities, columns=Columns(), own_name="probabilities"),
        "truth": partial(read_truth, columns=Columns()),
    }
    tables = {name: table for name, table in given.items() if table is not None}
    if not tables:
        raise InputError("combine_votes needs votes, probabilities or truth.")
    spark = next(iter(tables.values())).sparkSession
    check_executors(spark)

    context = spark.sparkContext
    rows = on_disk(
        context.union([tables_of(table, name).map(readers[name]) for name, table in tables.items()])
    )
    blocks = context.emptyRDD() if evidence is None else tables_of(evidence, "evidence")
    statements = on_disk(blocks.map(partial(clean_rows, frame=fixed_frame)))
    try:
        with input_errors():
            voting = VotingOptions(tuple(map(str, abstain)), coverage, seed)
            voted = fuse_votes(rows, statements, options, voting, partitions)
    finally:
        rows.unpersist()
        statements.unpersist()

    def from_driver(table: pa.Table) -> DataFrame:
        return to_frame(spark, context.parallelize([table], 1), table.schema)

    return CombinedVotes(
        fused=to_frame(spark, voted.fusion.table("fused"), FUSED),
        decisions=to_frame(spark, voted.fusion.table("decisions"), VOTED_DECISIONS),
        sources=to_frame(spark, voted.fusion.table("sources"), VOTED_SOURCES),
        confusions=from_driver(voted.confusions),
        review=from_driver(voted.review),
        frame=voted.fusion.frame.labels,
        held_out=held_out_scores(voted.learned.held_out),
        remarks=voted.remarks,
    )
