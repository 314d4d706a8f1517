"""The tables of a library. Each row is a group of whole sources: plain ``Sources``, or ``IndexedSources``."""

import io
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dsfusion_core.matching.search.indexed import IndexedSources
from dsfusion_core.matching.sources import Sources
from dsfusion_jobs.storage.faults import StorageError
from dsfusion_jobs.storage.files import FileSystem

Group = Sources | IndexedSources


def _array_columns(kind: type[Group]) -> list[str]:
    return [field.name for field in fields(kind)]


def schema_of(kind: type[Group]) -> pa.Schema:
    """An NPY file for each field, and a checksum."""
    return pa.schema([*((name, pa.binary()) for name in _array_columns(kind)), ("checksum", pa.int64())])


class DamagedPartError(Exception):
    """A file of a table is not what was written."""


@dataclass(frozen=True)
class Part:
    """A file of a table: its path inside the library, its bytes, its groups, and their bytes when unpacked."""

    path: str
    size: int
    n_groups: int
    unpacked_size: int


def _checksum(cells: list[Any], table_id: str) -> int:
    """A CRC-32 that also fails for a row of another table or library."""
    checksum = zlib.crc32(table_id.encode())
    for cell in cells:
        checksum = zlib.crc32(cell, checksum)
    return checksum


def _as_npy(array: np.ndarray) -> bytes:
    content = io.BytesIO()
    np.save(content, array.astype(str) if array.dtype == object else array, allow_pickle=False)
    return content.getvalue()


def group_as_row(group: Group, table_id: str) -> pa.Table:
    """A table of one row."""
    cells = [_as_npy(getattr(group, name)) for name in _array_columns(type(group))]
    return pa.table(
        [*([cell] for cell in cells), [_checksum(cells, table_id)]], schema=schema_of(type(group))
    )


def describe_part(storage: FileSystem, folder: str, path: str, size: int) -> Part:
    """From the footer of a file inside the library's folder."""
    with storage.open(f"{folder}/{path}") as stream:
        footer = pq.ParquetFile(stream).metadata
    unpacked_size = sum(footer.row_group(number).total_byte_size for number in range(footer.num_row_groups))
    return Part(path, size, footer.num_rows, unpacked_size)


def _rows(storage: FileSystem, path: str, wanted: range) -> Iterator[dict[str, Any]]:
    """Only the row groups that hold those rows are read."""
    with storage.open(path) as stream:
        file = pq.ParquetFile(stream)
        stop = 0
        for number in range(file.num_row_groups):
            start, stop = stop, stop + file.metadata.row_group(number).num_rows
            rows = range(max(start, wanted.start), min(stop, wanted.stop))
            if rows:
                table = file.read_row_group(number, use_threads=False)
                for row in rows:
                    yield {name: table[name][row - start].as_py() for name in table.column_names}


def read_groups(
    storage: FileSystem, path: str, wanted: range, table_id: str, kind: type[Group] = Sources
) -> Iterator[Group]:
    """Those rows of one file, each checked before it is opened."""
    n_whole = 0
    try:
        for row in _rows(storage, path, wanted):
            cells = [row[name] for name in _array_columns(kind)]
            if None in cells or row["checksum"] != _checksum(cells, table_id):
                break
            yield kind(*(np.load(io.BytesIO(cell), allow_pickle=False) for cell in cells))
            n_whole += 1
    except StorageError:
        raise
    except (pa.ArrowException, OSError, LookupError, UnicodeError):  # what Arrow raises for a broken file
        raise DamagedPartError(path) from None
    if n_whole < len(wanted):
        raise DamagedPartError(path)


def ranges_in_parts(parts: list[Part], wanted: range) -> Iterator[tuple[Part, range]]:
    """Where a table's groups of those numbers lie: each file, and the rows in it."""
    start = 0
    for part in parts:
        rows = range(max(wanted.start - start, 0), min(wanted.stop - start, part.n_groups))
        if rows:
            yield part, rows
        start += part.n_groups
