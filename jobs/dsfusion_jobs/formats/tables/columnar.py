"""Parquet and ORC files, or a share of their row groups, as blocks of rows."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import BinaryIO, Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dsfusion_core import InputError
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.storage.files import FileSystem

ColumnarFormat = Literal["Parquet", "ORC"]
ChooseColumns = Callable[[list[str]], list[str] | None]
"""From a file's columns to those that should be read, or to None for all."""

# All chosen by hand. The first two bound a task's memory.
_BLOCK_CELLS = 1 << 21
_READ_BYTES = 1 << 20
_HEAD_BYTES = 256


class Share(NamedTuple):
    """One of ``of`` runs of a file's row groups, numbered from 0."""

    number: int = 0
    of: int = 1

    def groups(self, count: int) -> range:
        """The numbers of its own row groups, in a file that has that many."""
        return range(self.number * count // self.of, (self.number + 1) * count // self.of)


def columnar_format(storage: FileSystem, path: str) -> ColumnarFormat | None:
    """What the file's first bytes show it to be. None for text."""
    with storage.open(path) as stream:
        head = stream.read(_HEAD_BYTES)
    # A header may start with the same letters, as ORCID does, but it has no control characters.
    is_binary = any(byte < ord("\t") for byte in head)
    if head.startswith(b"PAR1") and (is_binary or b"\n" not in head):
        return "Parquet"
    return "ORC" if head.startswith(b"ORC") and is_binary else None


@contextmanager
def opened(storage: FileSystem, path: str, kind: ColumnarFormat) -> Iterator[BinaryIO]:
    """The file's stream, with Arrow's errors raised as an InputError that names the file."""
    with storage.open(path) as stream:
        try:
            yield stream
        except (pa.ArrowException, OSError) as error:
            cause = str(error).partition("\n")[0]
            raise InputError(f"{path} is not readable {kind} ({cause}). Write it again.") from None


def _open_orc(stream: BinaryIO) -> "pa.orc.ORCFile":
    from pyarrow import orc  # not every build of Arrow has it

    return orc.ORCFile(stream)


def read_schema(storage: FileSystem, path: str, kind: ColumnarFormat) -> pa.Schema:
    """The columns, from the file's footer."""
    with opened(storage, path, kind) as stream:
        return pq.ParquetFile(stream).schema_arrow if kind == "Parquet" else _open_orc(stream).schema


def _text_columns(schema: pa.Schema, names: list[str]) -> list[str]:
    text_types = (pa.string(), pa.large_string())
    return [field.name for field in schema if field.name in names and field.type in text_types]


def _parquet_batches(stream: BinaryIO, share: Share, choose: ChooseColumns) -> Iterator[tuple[int, pa.Table]]:
    file = pq.ParquetFile(stream, buffer_size=_READ_BYTES, pre_buffer=False)
    names = choose(file.schema_arrow.names)
    if names:  # Parquet stores repeated text as codes, and the caller that names its columns works on those
        file = pq.ParquetFile(
            stream,
            metadata=file.metadata,
            read_dictionary=_text_columns(file.schema_arrow, names),
            buffer_size=_READ_BYTES,
            pre_buffer=False,
        )
    groups = share.groups(file.num_row_groups)
    rows_before = sum(file.metadata.row_group(group).num_rows for group in range(groups.start))
    if file.metadata.num_rows == 0:
        yield 0, file.schema_arrow.empty_table()
    elif groups:
        block_rows = max(1, _BLOCK_CELLS // len(names or file.schema_arrow))
        for batch in file.iter_batches(block_rows, list(groups), names, use_threads=False):
            yield rows_before, pa.table(batch)
            rows_before += len(batch)


def _orc_batches(stream: BinaryIO, share: Share, choose: ChooseColumns) -> Iterator[tuple[int, pa.Table]]:
    file = _open_orc(stream)
    names = choose(file.schema.names)
    stripes = share.groups(file.nstripes)
    if file.nrows == 0:
        yield 0, file.schema.empty_table()
    elif stripes:
        # Arrow tells a stripe's rows only by reading it, so one column of the earlier stripes is read.
        rows_before = sum(
            len(file.read_stripe(stripe, file.schema.names[:1])) for stripe in range(stripes.start)
        )
        block_rows = max(1, _BLOCK_CELLS // len(names or file.schema))
        for stripe in stripes:
            rows = pa.table(file.read_stripe(stripe, names))
            for start in range(0, len(rows), block_rows):
                # Copied, since pickling a slice would send the whole stripe.
                yield rows_before + start, rows.take(np.arange(start, min(start + block_rows, len(rows))))
            rows_before += len(rows)


def read_columnar(
    storage: FileSystem, path: str, kind: ColumnarFormat, share: Share, choose: ChooseColumns
) -> Iterator[Table]:
    """Blocks whose rows are numbered from 1 in the whole file. A file with no rows gives one empty block."""
    batches = _parquet_batches if kind == "Parquet" else _orc_batches
    with opened(storage, path, kind) as stream:
        for rows_before, rows in batches(stream, share, choose):
            places = np.arange(rows_before + 1, rows_before + 1 + len(rows))
            yield Table(path, rows, places, "row", format=kind)
