"""Tables on their way out: Parquet, and a CSV copy that a spreadsheet cannot mistake for formulas."""

import os
import re
import uuid
from collections.abc import Iterable, Sequence
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyspark import RDD
from pyspark.sql import DataFrame, SparkSession

from dsfusion_core import InputError
from dsfusion_jobs.runtime.blocks import to_frame
from dsfusion_jobs.storage.faults import java_fault
from dsfusion_jobs.storage.files import LOCAL, Storage
from dsfusion_jobs.storage.hadoop import SparkStorage
from dsfusion_jobs.storage.paths import is_local

Order = Sequence[tuple[str, str]]
"""Columns to sort by, each "ascending" or "descending"."""

# Which tables get a CSV copy, and which may pass through the driver's memory. All chosen by hand.
MOST_CSV_ROWS = 100_000
MOST_CSV_CELLS = 2_000_000
_MOST_COLLECTED_CELLS = 4_000_000
_CSV_BATCH_ROWS = 16_384
# A file system's exception, in the text of a failed Spark job.
_JAVA_STORAGE_FAULT = (
    r"\b(?:org\.apache\.hadoop|java\.nio\.file)\.[\w.]+Exception\b.*|java\.net\.ConnectException.*"
)


def _defuse_formulas(text: pa.Array) -> pa.Array:
    """Put an apostrophe before each cell that a spreadsheet would run."""
    starts_like_formula = pc.match_substring_regex(text, r"^[=+\-@\t\r]")
    is_signed_number = pc.match_substring_regex(text, r"^[+-]\d+(\.\d+)?$")
    with_apostrophe = pc.binary_join_element_wise("'", text, "")  # the last argument is the separator
    return pc.if_else(pc.and_not(starts_like_formula, is_signed_number), with_apostrophe, text)


def _cells(column: pa.Array) -> pa.Array:
    """A column as CSV text. Arrow's own writer would quote every word, and takes no lists."""
    if pa.types.is_primitive(column.type):
        return column.cast(pa.string()).fill_null("")
    if pa.types.is_list(column.type) or pa.types.is_fixed_size_list(column.type):
        column = pc.binary_join(column.cast(pa.list_(pa.string())), "|")
    text = _defuse_formulas(column.cast(pa.string()).fill_null(""))
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(text, r'[",\r\n]'), quoted, text)


def is_small(rows: int, columns: int) -> bool:
    """Whether a table of that size gets a CSV copy."""
    return rows <= MOST_CSV_ROWS and rows * columns <= MOST_CSV_CELLS


def write_csv(storage: Storage, path: str, table: pa.Table) -> None:
    """Write UTF-8 with a header. A list is written as ``a|b``."""
    with storage.writing(path) as local, open(local, "w", encoding="utf-8", newline="") as file:
        file.write(",".join(_cells(pa.array(table.column_names)).to_pylist()) + "\n")
        for batch in table.combine_chunks().to_batches(_CSV_BATCH_ROWS):
            columns = [_cells(column) for column in batch.columns]
            lines = pc.binary_join_element_wise(*columns, ",")
            file.writelines(f"{line}\n" for line in lines.to_pylist())


def _write_part(folder: str, schema: pa.Schema, number: int, blocks: Iterable[pa.Table]) -> list[None]:
    """Straight from Arrow, which is far faster than through the JVM. Readers pass over a dead task's hidden file."""
    if not os.path.isdir(folder):  # the driver made it
        raise InputError(
            f"An executor cannot see {folder}, so its rows would be lost. "
            "Choose a folder on hdfs:// or s3a://, or one that is mounted on every node."
        )
    hidden = f"{folder}/.{uuid.uuid4().hex}"
    with LOCAL.writing(hidden), pq.ParquetWriter(hidden, schema) as writer:
        for block in blocks:
            writer.write_table(block)
    os.replace(hidden, f"{folder}/part-{number:05d}.parquet")
    return []


def _write_through_spark(frame: DataFrame, folder: str) -> None:
    try:
        frame.write.parquet(folder)
    except Exception as error:
        if faults := re.findall(_JAVA_STORAGE_FAULT, str(error)):
            raise java_fault("write", folder, faults) from None
        raise


def write_parts(spark: SparkSession, stem: str, schema: pa.Schema, blocks: "RDD[pa.Table]") -> None:
    """The executors write the folder STEM.parquet. Its files sort by name in the order of the partitions."""
    if is_local(stem):
        LOCAL.make_folder(f"{stem}.parquet")
        blocks.mapPartitionsWithIndex(partial(_write_part, f"{stem}.parquet", schema)).count()
    else:
        _write_through_spark(to_frame(spark, blocks, schema), f"{stem}.parquet")


def write_spread(
    spark: SparkSession, stem: str, schema: pa.Schema, blocks: "RDD[pa.Table]", rows: int, order: Order = ()
) -> None:
    """Write a table that is on the executors: from there if it is large, else sorted and with a CSV copy."""
    if rows <= MOST_CSV_ROWS and rows * len(schema) <= _MOST_COLLECTED_CELLS:
        table = pa.concat_tables([schema.empty_table(), *blocks.collect()])
        if order:
            table = table.sort_by(list(order))
        write_blocks(SparkStorage(spark), stem, schema, [table])
    else:
        write_parts(spark, stem, schema, blocks)


def write_blocks(storage: Storage, stem: str, schema: pa.Schema, blocks: Iterable[pa.Table]) -> int:
    """Write STEM.parquet a block at a time, and STEM.csv if the whole is small. Returns the row count."""
    for_csv = [schema.empty_table()]
    rows = 0
    with storage.writing(f"{stem}.parquet") as local, pq.ParquetWriter(local, schema) as writer:
        for block in blocks:
            writer.write_table(block)
            rows += len(block)
            if is_small(rows, len(schema)):
                for_csv.append(block)
            else:
                for_csv.clear()
    if for_csv:
        write_csv(storage, f"{stem}.csv", pa.concat_tables(for_csv))
    return rows
