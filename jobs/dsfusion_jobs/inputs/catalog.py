"""A table of the session's catalog, such as one of Hive, Delta or Iceberg. Spark's own readers read it."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark import RDD
from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import UserDefinedType

from dsfusion_core import InputError
from dsfusion_jobs.formats.tables.dialect import check_required, key
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.runtime.blocks import from_frame
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.storage.paths import CATALOG_PREFIX

_FILE_COLUMN = "_file"
_OFFSET_COLUMN = "_offset"


def _cause(error: AnalysisException) -> str:
    """Spark's own words, without its codes and its plan."""
    first_line = str(error).strip().partition("\n")[0]
    return re.sub(r"^\[[\w.]+\] | SQLSTATE.*", "", first_line).rstrip(".")


def open_catalog_table(run: Run, path: str) -> DataFrame:
    """The table that ``table:DB.NAME`` names."""
    try:
        return run.spark.table(path.removeprefix(CATALOG_PREFIX))
    except AnalysisException as error:
        raise InputError(
            f"{path}: {_cause(error)}. Check the name, and that Spark is set up for that catalog."
        ) from None


def _fingerprint(run: Run, path: str, frame: DataFrame) -> None:
    """Spark names the files of most formats, as URIs. For the others the fingerprint is empty."""
    file_paths = sorted(run.storage.qualify(unquote(uri)) for uri in frame.inputFiles())
    run.fingerprint(path, map(run.storage.file, file_paths))


def read_catalog_table(
    run: Run, path: str, required: Sequence[str], where: str | None, used: Sequence[str]
) -> "RDD[Table]":
    """The rows of ``table:DB.NAME``, in Spark's order. Spark applies ``where``, and prunes by it."""
    frame = open_catalog_table(run, path)
    names = frame.columns
    check_required(path, names, required)
    try:
        frame = frame.where(where) if where else frame
    except AnalysisException as error:
        raise InputError(f"--where {where!r} does not suit {path}: {_cause(error)}.") from None
    wanted = set(map(key, used or names))
    frame = frame.select([_plain_column(frame, name).alias(name) for name in names if key(name) in wanted])

    _fingerprint(run, path, frame)
    blocks = from_frame(frame).filter(lambda rows: len(rows) > 0)
    return blocks.map(lambda rows: Table(path, rows, np.arange(len(rows)), unit=""))


class _Place(NamedTuple):
    """Where a batch lies in its table: its file and the offset of its split there, then Spark's own order."""

    file: tuple[str, ...]
    offset: int
    partition: int
    number: int


class NumberedBatches(NamedTuple):
    """A table's batches, each with the number of its first row; and the table's rows and bytes in all."""

    batches: "RDD[tuple[int, pa.Table]]"
    n_rows: int
    n_bytes: int


def _plain_column(frame: DataFrame, name: str) -> Column:
    """The column, with an ML vector as the struct in which it is stored."""
    column = frame[f"`{name.replace('`', '``')}`"]
    return F.unwrap_udt(column) if isinstance(frame.schema[name].dataType, UserDefinedType) else column


def _with_origin(frame: DataFrame, chosen: list[Column]) -> DataFrame:
    """Those columns, then each row's file and the offset of its split. They are constant if Spark cannot tell."""
    try:
        origin = frame.metadataColumn("_metadata")
        if {"file_path", "file_block_start"} <= set(frame.select(origin).select("_metadata.*").columns):
            file = origin["file_path"].alias(_FILE_COLUMN)
            return frame.select(*chosen, file, origin["file_block_start"].alias(_OFFSET_COLUMN))
    except AnalysisException:  # a view, or a format that has no such column
        pass
    return frame.select(*chosen, F.lit("").alias(_FILE_COLUMN), F.lit(0).alias(_OFFSET_COLUMN))


def _placed(partition: int, batches: Iterable[pa.Table]) -> Iterator[tuple[_Place, pa.Table]]:
    """A partition's batches, cut wherever they pass from one split of a file to another."""
    for number, batch in enumerate(filter(len, batches)):
        files = batch[_FILE_COLUMN]
        offsets = batch[_OFFSET_COLUMN]
        is_new = pc.or_(pc.not_equal(files[1:], files[:-1]), pc.not_equal(offsets[1:], offsets[:-1]))
        cells = batch.drop_columns([_FILE_COLUMN, _OFFSET_COLUMN])
        for rows in np.split(np.arange(len(batch)), np.flatnonzero(is_new.to_numpy()) + 1):
            file = tuple(unquote(files[rows[0]].as_py()).split("/"))
            yield _Place(file, offsets[rows[0]].as_py(), partition, number), cells.take(rows)


def read_numbered(run: Run, path: str, frame: DataFrame, columns: dict[str, str]) -> NumberedBatches:
    """Read columns onto the executors' disks. ``columns`` maps each new name to the table's own.

    Rows are numbered by the paths of their files, since Spark's own order changes with the number of cores.
    """
    _fingerprint(run, path, frame)
    chosen = [_plain_column(frame, name).alias(new_name) for new_name, name in columns.items()]
    placed = run.keep(from_frame(_with_origin(frame, chosen)).mapPartitionsWithIndex(_placed))
    sizes = placed.mapValues(lambda batch: (len(batch), batch.nbytes)).collectAsMap()

    starts = {}
    n_rows = 0
    for place in sorted(sizes):
        starts[place] = n_rows
        n_rows += sizes[place][0]
    batches = placed.map(lambda pair: (starts[pair[0]], pair[1]))
    return NumberedBatches(batches, n_rows, sum(n_bytes for _, n_bytes in sizes.values()))
