"""Fusing from one DataFrame to others, in the caller's own session."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame

from dsfusion_core.belief.frames import Frame
from dsfusion_jobs.combine.evidence import clean_rows
from dsfusion_jobs.combine.fusion import Options, Tagged, fuse
from dsfusion_jobs.combine.schemas import DECISIONS, FUSED, REQUIRED, SOURCES
from dsfusion_jobs.formats.tables.dialect import check_required
from dsfusion_jobs.formats.tables.reader import Table
from dsfusion_jobs.runtime.blocks import from_frame, to_frame
from dsfusion_jobs.runtime.session import check_executors, input_errors
from dsfusion_jobs.runtime.tasks import on_disk


@dataclass(frozen=True)
class Combined:
    """The tables of ``combine``, and the frame that they are on."""

    fused: DataFrame
    decisions: DataFrame
    sources: DataFrame
    frame: tuple[str, ...]


def combine_evidence(
    evidence: DataFrame,
    *,
    frame: Iterable[str] | None = None,
    rule: str = "dempster",
    decision: str = "pignistic",
    abstain_below: float = 0.0,
    partitions: int | None = None,
) -> Combined:
    """Fuse the columns item, source, focal, mass and optionally reliability. The work is done at once."""
    options = Options(
        rule, decision, abstain_below, None if frame is None else Frame.of(frame), partitions=partitions
    )
    check_required("evidence", evidence.columns, REQUIRED)
    spark = evidence.sparkSession
    check_executors(spark)

    def clean(block: pa.Table) -> Tagged:
        return "evidence", clean_rows(
            Table("evidence", block, np.arange(len(block)), unit=""), options.frame, ""
        )

    blocks = on_disk(from_frame(evidence).map(clean))
    try:
        with input_errors():
            fusion = fuse(blocks, options)
    finally:
        blocks.unpersist()
    schemas = {"fused": FUSED, "decisions": DECISIONS, "sources": SOURCES}
    tables = {name: to_frame(spark, fusion.table(name), schema) for name, schema in schemas.items()}
    return Combined(**tables, frame=fusion.frame.labels)
