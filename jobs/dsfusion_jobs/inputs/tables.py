"""A table of any size, parsed in blocks on the executors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark import RDD

from dsfusion_jobs.formats.tables.dialect import Dialect, check_required
from dsfusion_jobs.formats.tables.reader import (
    Table,
    is_parquet,
    open_text,
    parquet_faults,
    parse,
    table_files,
)
from dsfusion_jobs.runtime.blocks import from_bytes, to_bytes
from dsfusion_jobs.runtime.fetch import fetch
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.storage.files import File

_BLOCK_BYTES = 4 << 20
_BLOCK_CELLS = 1 << 20
_WHOLE_PARQUET_BYTES = 8 << 20
_LONGEST_QUOTE_LINES = 1_000


@dataclass(frozen=True)
class _Piece:
    """Lines of text in a dialect; or Arrow rows from ``first`` on; or, with neither, a whole Parquet file."""

    path: str
    first: int | None = None
    dialect: Dialect | None = None


def _batches(file: pq.ParquetFile, path: str, required: Sequence[str]) -> Iterator[tuple[int, pa.Table]]:
    check_required(path, file.schema_arrow.names, required)
    first = 1
    for batch in file.iter_batches(max(1, _BLOCK_CELLS // len(file.schema_arrow)), use_threads=False):
        yield first, pa.table(batch)
        first += len(batch)


def _pieces(
    run: Run, file: File, required: Sequence[str], header: bool
) -> Iterator[tuple[_Piece, list[File]]]:
    """Large files are cut by the driver: in text, only a reader that starts at the top knows its line."""
    if not is_parquet(run.storage, file.path):
        with open_text(run.storage, file.path, required, header) as (text, dialect):
            line = dialect.lines_before_data + 1
            while lines := text.read(_BLOCK_BYTES) + text.readline():
                quotes, more = lines.count('"'), list[str]()
                while quotes % 2 and len(more) < _LONGEST_QUOTE_LINES:
                    more.append(text.readline())
                    quotes += more[-1].count('"')
                lines += "".join(more)
                yield _Piece(file.path, line, dialect), [run.spool(lines.encode())]
                line += lines.count("\n")
    elif file.size <= _WHOLE_PARQUET_BYTES:
        yield _Piece(file.path), [file]
    else:
        with parquet_faults(file.path), run.storage.open(file.path) as stream:
            for first, rows in _batches(pq.ParquetFile(stream), file.path, required):
                yield _Piece(file.path, first), [run.spool(to_bytes(rows))]


def _parse(piece: _Piece, content: bytes, required: Sequence[str]) -> Iterator[Table]:
    if piece.dialect is not None and piece.first is not None:
        yield parse(content.decode(), piece.dialect, piece.path, piece.first)
        return
    with parquet_faults(piece.path):
        if piece.first is None:
            found = _batches(pq.ParquetFile(pa.BufferReader(content)), piece.path, required)
        else:
            found = iter([(piece.first, from_bytes(content))])
        for first, rows in found:
            yield Table(piece.path, rows, first + np.arange(len(rows)), "row")


def read_spread(run: Run, paths: Sequence[str], required: Sequence[str], header: bool = True) -> "RDD[Table]":
    """The rows of files, or of folders of them, in order."""
    plans = []
    for path in paths:
        files = table_files(run.storage, path)
        run.fingerprint(path, files)
        plans += [plan for file in files for plan in _pieces(run, file, required, header)]
    cores = run.spark.sparkContext.defaultParallelism
    pieces = fetch(run.spark, plans, cores * max(1, len(plans) // (4 * cores)))
    return pieces.flatMap(lambda pair: _parse(pair[0], pair[1][0], required))
