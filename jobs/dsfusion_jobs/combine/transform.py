"""Fusing from one DataFrame to others, in the caller's own session."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
from pyspark import RDD
from pyspark.sql import DataFrame

from dsfusion_core.belief.frames import Frame
from dsfusion_jobs.combine.evidence import clean_rows
from dsfusion_jobs.combine.fusion import fuse
from dsfusion_jobs.combine.options import FusionOptions
from dsfusion_jobs.combine.schemas import DECISIONS, FUSED, REQUIRED_COLUMNS, SOURCES
from dsfusion_jobs.formats.tables.dialect import check_required
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.runtime.blocks import from_frame, to_frame
from dsfusion_jobs.runtime.session import check_executors, input_errors
from dsfusion_jobs.runtime.tasks import on_disk


@dataclass(frozen=True)
class Combined:
    """The tables that ``combine_evidence`` returns, and the frame that they are on.

    Parameters
    ----------
    fused : DataFrame
        ``item``, ``focal`` and ``mass``: each item's combined mass function.
    decisions : DataFrame
        A row for each ``item``: its ``label`` (null unless its ``status`` is "decided"); the leading label's
        ``belief``, ``plausibility`` and ``pignistic`` probability; ``uncertainty``, the mass on the frame;
        ``conflict``, as -log(1 - K); the number of ``sources``; and ``conflict_per_source``.
    sources : DataFrame
        A row for each ``source``: the ``items`` that it shares with another source, and its
        ``disagreement``, which is its mean conflict K with one other source of the same item.
    frame : tuple of str
        The labels, sorted.

    Examples
    --------
    >>> from pyspark.sql import SparkSession
    >>> from dsfusion_jobs.combine import combine_evidence
    >>> spark = SparkSession.builder.getOrCreate()
    >>> evidence = spark.createDataFrame([("x", "radar", "drone|bird", 1.0)], ["item", "source", "focal", "mass"])
    >>> combine_evidence(evidence).frame
    ('bird', 'drone')
    """

    fused: DataFrame
    decisions: DataFrame
    sources: DataFrame
    frame: tuple[str, ...]


def tables_of(frame: DataFrame, name: str) -> "RDD[Table]":
    """A DataFrame's rows, in blocks that messages call by that name."""
    return (
        from_frame(frame)
        .filter(lambda block: len(block) > 0)
        .map(lambda block: Table(name, block, np.arange(len(block)), unit=""))
    )


def combine_evidence(
    evidence: DataFrame,
    *,
    frame: Iterable[str] | None = None,
    rule: str = "dempster",
    decision: str = "pignistic",
    abstain_below: float = 0.0,
    partitions: int | None = None,
) -> Combined:
    """Fuse what many sources say about each item, and decide on its label.

    The work is done at once, and the results stay on the executors.

    Parameters
    ----------
    evidence : DataFrame
        The columns ``item``, ``source``, ``focal`` (``a|b``, or ``*`` for the frame), ``mass`` and optionally
        ``reliability``, from 0 to 1. The masses of one item and source must sum to within 1% of 1.
    frame : iterable of str, optional
        All the possible labels. By default it is the labels seen.
    rule : str
        The rule of combination. ``dsfusion_core.belief.combine`` gives each one's formula and paper.
    decision : {"pignistic", "belief", "plausibility"}
        The score that picks a label.
    abstain_below : float
        No decision is made whose score is under this, from 0 to 1.
    partitions : int, optional
        The fewest partitions to work in. By default there is one for each core.

    Returns
    -------
    Combined
        The tables ``fused``, ``decisions`` and ``sources``.

    Raises
    ------
    InputError
        If a column is missing, an argument is not allowed, a source's rows are not a mass function on the
        frame, or an item outgrows a limit.

    Examples
    --------
    >>> from pyspark.sql import SparkSession
    >>> from dsfusion_jobs.combine import combine_evidence
    >>> spark = SparkSession.builder.getOrCreate()
    >>> rows = [("x", "camera", "bird", 0.6), ("x", "camera", "*", 0.4), ("x", "radar", "bird|drone", 1.0)]
    >>> combined = combine_evidence(spark.createDataFrame(rows, ["item", "source", "focal", "mass"]))
    >>> combined.decisions.select("item", "label", "belief").collect()
    [Row(item='x', label='bird', belief=0.6)]
    """
    fixed_frame = None if frame is None else Frame.of(frame)
    options = FusionOptions(rule, decision, abstain_below, fixed_frame)
    check_required("evidence", evidence.columns, REQUIRED_COLUMNS)
    spark = evidence.sparkSession
    check_executors(spark)

    blocks = on_disk(tables_of(evidence, "evidence").map(partial(clean_rows, frame=fixed_frame)))
    try:
        with input_errors():
            fusion = fuse(blocks, options, partitions)
    finally:
        blocks.unpersist()
    return Combined(
        fused=to_frame(spark, fusion.table("fused"), FUSED),
        decisions=to_frame(spark, fusion.table("decisions"), DECISIONS),
        sources=to_frame(spark, fusion.table("sources"), SOURCES),
        frame=fusion.frame.labels,
    )
