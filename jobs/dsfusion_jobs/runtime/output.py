"""Tables on their way out: Parquet, and a CSV copy that a spreadsheet cannot mistake for formulas."""

import csv
import os
import re
import uuid
from collections.abc import Iterable, Sequence
from functools import partial

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark import RDD
from pyspark.sql import SparkSession

from dsfusion_jobs.runtime.blocks import to_frame
from dsfusion_jobs.runtime.storage import LOCAL, Storage, is_local

Order = Sequence[tuple[str, str]]
"""Columns to sort by, each "ascending" or "descending"."""
MOST_CSV_ROWS = 100_000
MOST_CSV_CELLS = 2_000_000
_MOST_COLLECTED_CELLS = 4_000_000
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")


def _inert(value: object) -> object:
    if isinstance(value, list):
        value = "|".join(map(str, value))
    if (
        isinstance(value, str)
        and value.startswith(("=", "+", "-", "@", "\t", "\r"))
        and not _NUMBER.fullmatch(value)
    ):
        return "'" + value
    return value


def is_small(rows: int, columns: int) -> bool:
    return rows <= MOST_CSV_ROWS and rows * columns <= MOST_CSV_CELLS


def write_csv(storage: Storage, path: str, table: pa.Table) -> None:
    with storage.writing(path) as local, open(local, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_inert, table.column_names))
        for batch in table.to_batches(4096):
            columns = [
                column.to_pylist() if pa.types.is_primitive(column.type) else map(_inert, column.to_pylist())
                for column in batch.columns
            ]
            writer.writerows(zip(*columns, strict=True))


def _write_part(folder: str, schema: pa.Schema, number: int, blocks: Iterable[pa.Table]) -> list[None]:
    """Straight from Arrow, which is far faster than through the JVM. Readers pass over a dead task's hidden file."""
    hidden = f"{folder}/.{uuid.uuid4().hex}"
    with LOCAL.writing(hidden), pq.ParquetWriter(hidden, schema) as writer:
        for block in blocks:
            writer.write_table(block)
    os.replace(hidden, f"{folder}/part-{number:05d}.parquet")
    return []


def write_spread(
    spark: SparkSession, stem: str, schema: pa.Schema, blocks: "RDD[pa.Table]", rows: int, order: Order = ()
) -> None:
    """Write a table that is on the executors: from there if it is large, else sorted and with a CSV copy."""
    if rows <= MOST_CSV_ROWS and rows * len(schema) <= _MOST_COLLECTED_CELLS:
        table = pa.concat_tables([schema.empty_table(), *blocks.collect()])
        write_blocks(Storage(spark), stem, schema, [table.sort_by(list(order)) if order else table])
    elif is_local(stem):
        LOCAL.make_folder(f"{stem}.parquet")
        blocks.mapPartitionsWithIndex(partial(_write_part, f"{stem}.parquet", schema)).count()
    else:
        to_frame(spark, blocks, schema).write.parquet(f"{stem}.parquet")


def write_blocks(storage: Storage, stem: str, schema: pa.Schema, blocks: Iterable[pa.Table]) -> int:
    """Write STEM.parquet a block at a time, and STEM.csv if the whole is small. Returns the row count."""
    kept, rows = [schema.empty_table()], 0
    with storage.writing(f"{stem}.parquet") as local, pq.ParquetWriter(local, schema) as writer:
        for block in blocks:
            writer.write_table(block)
            rows += len(block)
            kept = [*kept, block] if is_small(rows, len(schema)) else []
    if kept:
        write_csv(storage, f"{stem}.csv", pa.concat_tables(kept))
    return rows
