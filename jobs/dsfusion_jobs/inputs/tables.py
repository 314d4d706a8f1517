"""A table of any size, parsed in blocks on the executors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TextIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark import RDD

from dsfusion_jobs.formats.tables.dialect import Dialect, check_required
from dsfusion_jobs.formats.tables.parsing import parse
from dsfusion_jobs.formats.tables.reader import (
    is_parquet,
    open_text,
    parquet_faults,
    read_whole_lines,
    table_files,
)
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.runtime.blocks import from_bytes, to_bytes
from dsfusion_jobs.runtime.fetch import fetch
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.storage.files import File

# Bounds on the memory of a block and of a task. All chosen by hand.
_BLOCK_BYTES = 4 << 20
_BLOCK_CELLS = 1 << 20
_WHOLE_PARQUET_BYTES = 8 << 20
_LONGEST_QUOTE_LINES = 1_000
_BLOCKS_PER_TASK = 4


def _parquet_blocks(
    file: pq.ParquetFile, path: str, required: Sequence[str]
) -> Iterator[tuple[int, pa.Table]]:
    """Blocks of rows, each with the number of its first row, from 1."""
    check_required(path, file.schema_arrow.names, required)
    rows_per_block = max(1, _BLOCK_CELLS // len(file.schema_arrow))
    first_row = 1
    for batch in file.iter_batches(rows_per_block, use_threads=False):
        yield first_row, pa.table(batch)
        first_row += len(batch)


def _numbered(path: str, rows: pa.Table, first_row: int) -> Table:
    return Table(path, rows, first_row + np.arange(len(rows)), "row")


@dataclass(frozen=True)
class _TextLines:
    """Whole lines that the driver cut from a text file."""

    path: str
    first_line: int
    dialect: Dialect

    def tables(self, content: bytes) -> Iterator[Table]:
        yield parse(content.decode(), self.dialect, self.path, self.first_line)


@dataclass(frozen=True)
class _ArrowRows:
    """Rows that the driver cut from a large Parquet file."""

    path: str
    first_row: int

    def tables(self, content: bytes) -> Iterator[Table]:
        with parquet_faults(self.path):
            yield _numbered(self.path, from_bytes(content), self.first_row)


@dataclass(frozen=True)
class _WholeParquet:
    """A Parquet file that is small enough for one task."""

    path: str
    required: Sequence[str]

    def tables(self, content: bytes) -> Iterator[Table]:
        with parquet_faults(self.path):
            file = pq.ParquetFile(pa.BufferReader(content))
            for first_row, rows in _parquet_blocks(file, self.path, self.required):
                yield _numbered(self.path, rows, first_row)


_TablePart = _TextLines | _ArrowRows | _WholeParquet


def _read_text_block(text: TextIO) -> str:
    """About a block of whole lines, and more if those end inside a quoted cell."""
    lines = [read_whole_lines(text, _BLOCK_BYTES)]
    quotes = lines[0].count('"')
    while quotes % 2 == 1 and len(lines) <= _LONGEST_QUOTE_LINES:
        lines.append(text.readline())
        quotes += lines[-1].count('"')
    return "".join(lines)


def _plan(
    run: Run, file: File, required: Sequence[str], header: bool
) -> Iterator[tuple[_TablePart, list[File]]]:
    """Large files are cut by the driver: in text, only a reader that starts at the top knows its line."""
    if not is_parquet(run.storage, file.path):
        with open_text(run.storage, file.path, required, header) as (text, dialect):
            line = dialect.lines_before_data + 1
            while lines := _read_text_block(text):
                yield _TextLines(file.path, line, dialect), [run.spool(lines.encode())]
                line += lines.count("\n")
    elif file.size <= _WHOLE_PARQUET_BYTES:
        yield _WholeParquet(file.path, required), [file]
    else:
        with parquet_faults(file.path), run.storage.open(file.path) as stream:
            for first_row, rows in _parquet_blocks(pq.ParquetFile(stream), file.path, required):
                yield _ArrowRows(file.path, first_row), [run.spool(to_bytes(rows))]


def _parse_part(fetched: tuple[_TablePart, list[bytes]]) -> Iterator[Table]:
    part, contents = fetched
    return part.tables(contents[0])


def read_spread(run: Run, paths: Sequence[str], required: Sequence[str], header: bool = True) -> "RDD[Table]":
    """The rows of files, or of folders of them, in order. Each file must have the ``required`` columns."""
    parts: list[tuple[_TablePart, list[File]]] = []
    for path in paths:
        files = table_files(run.storage, path)
        run.fingerprint(path, files)
        for file in files:
            parts.extend(_plan(run, file, required, header))
    cores = run.spark.sparkContext.defaultParallelism
    waves = max(1, len(parts) // (_BLOCKS_PER_TASK * cores))
    return fetch(run.spark, parts, cores * waves).flatMap(_parse_part)
