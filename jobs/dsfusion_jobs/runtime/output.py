"""Tables on their way out: Parquet, and a CSV copy that a spreadsheet cannot mistake for formulas."""

import os
import uuid
from collections.abc import Iterable, Sequence
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyspark import RDD
from pyspark.sql import SparkSession

from dsfusion_jobs.runtime.blocks import to_frame
from dsfusion_jobs.storage.files import LOCAL, Storage, is_local

Order = Sequence[tuple[str, str]]
"""Columns to sort by, each "ascending" or "descending"."""
MOST_CSV_ROWS = 100_000
MOST_CSV_CELLS = 2_000_000
_MOST_COLLECTED_CELLS = 4_000_000


def _cells(column: pa.Array) -> pa.Array:
    """A column as CSV text. Arrow's own writer would quote every word, and takes no lists."""
    if pa.types.is_primitive(column.type):
        return column.cast(pa.string()).fill_null("")
    if pa.types.is_list(column.type) or pa.types.is_fixed_size_list(column.type):
        column = pc.binary_join(column.cast(pa.list_(pa.string())), "|")
    text = column.cast(pa.string()).fill_null("")
    formula = pc.and_not(
        pc.match_substring_regex(text, r"^[=+\-@\t\r]"), pc.match_substring_regex(text, r"^[+-]\d+(\.\d+)?$")
    )
    text = pc.if_else(formula, pc.binary_join_element_wise("'", text, ""), text)
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(text, r'[",\r\n]'), quoted, text)


def is_small(rows: int, columns: int) -> bool:
    return rows <= MOST_CSV_ROWS and rows * columns <= MOST_CSV_CELLS


def write_csv(storage: Storage, path: str, table: pa.Table) -> None:
    with storage.writing(path) as local, open(local, "w", encoding="utf-8", newline="") as file:
        file.write(",".join(_cells(pa.array(table.column_names)).to_pylist()) + "\n")
        for batch in table.combine_chunks().to_batches(16_384):
            lines = pc.binary_join_element_wise(*map(_cells, batch.columns), ",")
            file.writelines(f"{line}\n" for line in lines.to_pylist())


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
