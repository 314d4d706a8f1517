"""Matching from one DataFrame to another, in the caller's own session."""

from collections.abc import Iterable, Iterator
from itertools import groupby

import numpy as np
from pyspark import RDD
from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from dsfusion_core.errors import InputError, check_choice, listing
from dsfusion_core.matching.arrays import check_arrays
from dsfusion_core.matching.auto import METHODS, fit_method
from dsfusion_jobs.match.fusion import SCHEMA, as_table, match_blocks
from dsfusion_jobs.runtime.library import Block, SparkLibrary
from dsfusion_jobs.runtime.session import check_executors, input_errors
from dsfusion_jobs.runtime.tasks import by_number, on_disk

_BLOCK_VALUES = 1 << 19


def _blocks(frame: DataFrame, what: str, required: list[str]) -> tuple["RDD[Block]", tuple[int, ...]]:
    """The rows in blocks whose bounds do not depend on the frame's partitions, and one array's shape."""
    if missing := [name for name in required if name not in frame.columns]:
        raise InputError(f"{what} has no column {listing(missing)}; it has {listing(frame.columns)}.")
    text = [name for name in ("candidate", "label", "source") if name in frame.columns]
    rows = frame.select("array", *(F.col(name).cast("string") for name in text)).rdd
    first = rows.take(1)
    if not first:
        raise InputError(f"{what} has no rows.")
    shape = check_arrays([first[0]["array"]], what).shape[1:]
    each = max(1, min(2048, _BLOCK_VALUES // int(np.prod(shape))))

    def pack(numbered: Iterable[tuple[Row, int]]) -> Iterator[tuple[int, Block]]:
        for number, group in groupby(numbered, lambda pair: pair[1] // each):
            found, index = zip(*group, strict=True)
            arrays = check_arrays([row["array"] for row in found], what, np.array(index))
            if arrays.shape[1:] != shape:
                raise InputError(f"{what}: the arrays differ in shape. Bring them to one shape.")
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
    return on_disk(
        grouped.map(lambda group: Block.join(sorted(group[1], key=lambda part: part.index[0])))
    ), shape


def match_templates(
    templates: DataFrame,
    candidates: DataFrame,
    *,
    method: str = "auto",
    seed: int = 0,
    partitions: int | None = None,
) -> DataFrame:
    """The table ``matches``, computed at once.

    templates: the columns ``array`` (numbers, nested for images), ``label`` and optionally ``source``.
    candidates: ``array``, and optionally ``candidate`` (a name) and ``label`` (returned as ``truth``).
    """
    check_choice("method", method, METHODS)
    spark = templates.sparkSession
    check_executors(spark)
    with input_errors():
        known, shape = _blocks(templates, "templates", ["array", "label"])
        unknown, other = _blocks(candidates, "candidates", ["array"])
        if shape != other:
            raise InputError(f"Templates have the shape {shape} but candidates {other}.")
        library = SparkLibrary(known, partitions)
        try:
            batches = match_blocks(library, fit_method(library, method, seed), unknown)
            # A broadcast lives in a file and outlasts any executor, so the result stays out of memory.
            stored = [spark.sparkContext.broadcast(as_table(*batch, library.sources)) for batch in batches]
        finally:
            library.release()
            known.unpersist()
            unknown.unpersist()
    parts = [
        spark.sparkContext.parallelize([0], 1).flatMap(lambda _, table=table: table.value.to_pylist())  # type: ignore[misc]
        for table in stored
    ]
    return spark.createDataFrame(spark.sparkContext.union(parts), from_arrow_schema(SCHEMA))
