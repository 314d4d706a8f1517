"""A user's DataFrame of arrays, as blocks on the executors."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import groupby

import numpy as np
from pyspark import RDD
from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_core.matching.arrays import check_arrays
from dsfusion_core.matching.series.preparation import check_series
from dsfusion_core.matching.shapes import could_be_series
from dsfusion_jobs.formats.images.block import Block
from dsfusion_jobs.formats.images.form import ArrayForm
from dsfusion_jobs.runtime.tasks import by_number, on_disk

# A block's values pass through Python lists, so blocks are smaller here than those read from files.
_BLOCK_VALUES = 1 << 19
_BLOCK_ROWS = 2048
_BLOCKS_PER_TASK = 4
_TEXT_COLUMNS = ("candidate", "label", "source")


def _text_column(rows: list[Row], index: np.ndarray, name: str, what: str) -> np.ndarray | None:
    if name not in rows[0]:
        return None
    values = [row[name] for row in rows]
    if None in values:
        raise InputError(f"{what}: the {name} of row {index[values.index(None)]} (from 0) is null.")
    return np.array(values)


def _as_series(values: list | None, form: ArrayForm, where: str) -> np.ndarray:
    """Null becomes a gap, and a short series is filled up with gaps."""
    try:
        series = np.array(values, np.float64)
    except (ValueError, TypeError):
        raise InputError(f"{where} is not a series of numbers whose channels are of one length.") from None
    if series.ndim == 0 or series.shape[:-1] != form.shape[:-1]:
        raise InputError(
            f"{where} has the shape {series.shape}, not {form.shape}. Give all the arrays one shape."
        )
    return form.conform(series, where)


def _form(table: DataFrame, first: list, what: str, shape: tuple[int, ...], allows_gaps: bool) -> ArrayForm:
    """That of the given shape, or of the first array. For series it is as long as the longest."""
    if not shape:
        try:
            shape = np.array(first, np.float64).shape
        except (ValueError, TypeError):
            shape = ()
        shape = shape or check_arrays([first], what).shape[1:]  # which names the fault
    if not (allows_gaps and could_be_series(shape)):
        return ArrayForm(shape)
    is_nested = isinstance(first, list) and bool(first) and isinstance(first[0], list)
    samples = F.get("array", 0) if is_nested else F.col("array")
    longest = table.select(F.max(F.size(samples))).collect()[0][0] or 0
    shape = (*shape[:-1], max(shape[-1], longest))
    check_series(shape)
    return ArrayForm(shape, allows_gaps=True)


def _as_block(numbered_rows: list[tuple[Row, int]], form: ArrayForm, what: str) -> Block:
    rows = [row for row, _ in numbered_rows]
    index = np.array([number for _, number in numbered_rows])
    arrays = [row["array"] for row in rows]
    if form.allows_gaps:
        arrays = [
            _as_series(array, form, f"{what}: row {number}")
            for array, number in zip(arrays, index, strict=True)
        ]
    stack = check_arrays(arrays, what, index, form.allows_gaps)
    if stack.shape[1:] != form.shape:
        raise InputError(
            f"{what}: an array has the shape {stack.shape[1:]}, not {form.shape}. Give all the arrays one shape."
        )
    return Block(
        index,
        stack,
        names=_text_column(rows, index, "candidate", what),
        labels=_text_column(rows, index, "label", what),
        sources=_text_column(rows, index, "source", what),
    )


def _in_order(parts: list[Block]) -> Block:
    return Block.join(sorted(parts, key=lambda part: part.index[0]))


@contextmanager
def blocks_of(
    table: DataFrame, what: str, required: list[str], shape: tuple[int, ...] = (), allows_gaps: bool = False
) -> Iterator["RDD[Block]"]:
    """The rows, kept on the executors in blocks whose bounds do not depend on the DataFrame's partitions.

    ``what`` names the table in messages. Every array must have the ``shape``, or else that of the first.
    With ``allows_gaps``, arrays that could be series may have nulls and unequal lengths.
    """
    missing = [name for name in required if name not in table.columns]
    if missing:
        raise InputError(f"{what} has no column {listing(missing)}; it has {listing(table.columns)}.")
    text_columns = [F.col(name).cast("string") for name in _TEXT_COLUMNS if name in table.columns]
    rows = table.select("array", *text_columns).rdd
    first = rows.take(1)
    if not first:
        raise InputError(f"{what} has no rows.")
    form = _form(table, first[0]["array"], what, shape, allows_gaps)
    rows_per_block = max(1, min(_BLOCK_ROWS, _BLOCK_VALUES // math.prod(form.shape)))

    # Each partition packs its share of every block, and a shuffle brings a block's shares together.
    def pack(numbered_rows: Iterable[tuple[Row, int]]) -> Iterator[tuple[int, Block]]:
        for block_number, share in groupby(numbered_rows, lambda pair: pair[1] // rows_per_block):
            yield block_number, _as_block(list(share), form, what)

    n_blocks = math.ceil(rows.count() / rows_per_block)
    n_partitions = min(n_blocks, max(rows.context.defaultParallelism, n_blocks // _BLOCKS_PER_TASK))
    shares = by_number(rows.zipWithIndex().mapPartitions(pack), n_partitions, n_blocks).values()
    blocks = on_disk(shares.map(_in_order))
    try:
        yield blocks
    finally:
        blocks.unpersist()
