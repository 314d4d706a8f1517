"""Matching from one DataFrame to another, in the caller's own session."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import groupby

import numpy as np
import pyarrow as pa
from pyspark import RDD, Broadcast
from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F

from dsfusion_core.foundation.errors import InputError, check_choice, listing
from dsfusion_core.matching.arrays import check_arrays
from dsfusion_core.matching.auto import METHODS, fit_method
from dsfusion_jobs.formats.images.block import Block
from dsfusion_jobs.match.fusion import SCHEMA, as_table, calibrated, match_blocks
from dsfusion_jobs.match.map_and_tree_reduce import SparkLibrary
from dsfusion_jobs.runtime.blocks import to_frame
from dsfusion_jobs.runtime.session import check_executors, input_errors
from dsfusion_jobs.runtime.tasks import by_number, on_disk

_BLOCK_VALUES = 1 << 19


@contextmanager
def _blocks(
    frame: DataFrame, what: str, required: list[str], shape: tuple[int, ...] = ()
) -> Iterator["RDD[Block]"]:
    """The rows, kept on the executors in blocks whose bounds do not depend on the frame's partitions."""
    if missing := [name for name in required if name not in frame.columns]:
        raise InputError(f"{what} has no column {listing(missing)}; it has {listing(frame.columns)}.")
    text = [name for name in ("candidate", "label", "source") if name in frame.columns]
    rows = frame.select("array", *(F.col(name).cast("string") for name in text)).rdd
    first = rows.take(1)
    if not first:
        raise InputError(f"{what} has no rows.")
    shape = shape or check_arrays([first[0]["array"]], what).shape[1:]
    each = max(1, min(2048, _BLOCK_VALUES // int(np.prod(shape))))

    def pack(numbered: Iterable[tuple[Row, int]]) -> Iterator[tuple[int, Block]]:
        for number, group in groupby(numbered, lambda pair: pair[1] // each):
            found, index = zip(*group, strict=True)
            arrays = check_arrays([row["array"] for row in found], what, np.array(index))
            if arrays.shape[1:] != shape:
                raise InputError(
                    f"{what}: an array has the shape {arrays.shape[1:]}, not {shape}. Bring them to one."
                )
            columns = {name: [row[name] for row in found] for name in text}
            for name, values in columns.items():
                if None in values:
                    raise InputError(
                        f"{what}: the {name} of row {index[values.index(None)]} (from 0) is null."
                    )
            named = (
                np.array(columns[name]) if name in columns else None
                for name in ("candidate", "label", "source")
            )
            yield number, Block(np.array(index), arrays, *named)

    count = -(-rows.count() // each)
    partitions = min(count, max(rows.context.defaultParallelism, count // 4))
    grouped = by_number(rows.zipWithIndex().mapPartitions(pack), partitions, count)
    blocks = on_disk(grouped.map(lambda group: Block.join(sorted(group[1], key=lambda part: part.index[0]))))
    try:
        yield blocks
    finally:
        blocks.unpersist()


def match_templates(
    templates: DataFrame,
    candidates: DataFrame,
    *,
    method: str = "auto",
    seed: int = 0,
    coverage: float | None = None,
    calibration: DataFrame | None = None,
    partitions: int | None = None,
) -> DataFrame:
    """The table ``matches``, computed at once.

    templates: the columns ``array`` (numbers, nested for images), ``label`` and optionally ``source``.
    candidates: ``array``, and optionally ``candidate`` (a name) and ``label`` (returned as ``truth``).
    calibration: ``array`` and ``label``, to learn confidence and prediction sets from.
    """
    check_choice("method", method, METHODS)
    spark = templates.sparkSession
    check_executors(spark)
    with input_errors(), ExitStack() as cleanup:
        known = cleanup.enter_context(_blocks(templates, "templates", ["array", "label"]))
        library = SparkLibrary(known, partitions)
        cleanup.callback(library.release)
        unknown = cleanup.enter_context(_blocks(candidates, "candidates", ["array"], library.shape))
        fitted = fit_method(library, method, seed)
        if calibration is not None:
            with _blocks(calibration, "calibration", ["array", "label"], library.shape) as labelled:
                fitted = calibrated(library, fitted, labelled)
        tables = (
            as_table(*batch, library.sources, coverage) for batch in match_blocks(library, fitted, unknown)
        )
        # A broadcast lives in a file and outlasts any executor, so the result stays out of memory.
        stored = [spark.sparkContext.broadcast(table) for table in tables]
    parts = [spark.sparkContext.parallelize([0], 1).map(partial(_value, table)) for table in stored]
    return to_frame(spark, spark.sparkContext.union(parts), SCHEMA)


def _value(table: Broadcast, _: int) -> pa.Table:
    return table.value
