"""Parquet files of arrays or encoded images. Their footers are enough to plan the reading, and to number the rows."""

import posixpath
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dsfusion_core import InputError
from dsfusion_jobs.formats.images.columns import VALUE_ROLES, ColumnNames
from dsfusion_jobs.formats.images.rows import Rows, check_types, holds_items, plain_type
from dsfusion_jobs.formats.tables.columnar import columnar_format, opened, read_schema
from dsfusion_jobs.formats.tables.dialect import key
from dsfusion_jobs.formats.tables.listing import Part, is_glob, list_parts
from dsfusion_jobs.storage.files import FileSystem

_READ_BYTES = 1 << 20  # at once, so that a row group is never in memory whole
_LEAST_VALUE_BYTES = 4  # a footer gives encoded sizes, which may be far under those in memory


@dataclass(frozen=True)
class RowGroup:
    """A row group: its file, its number there, its rows in the whole table, and about its size in memory.

    ``columns`` gives the column of each role, as this file or its partition folders spell it.
    """

    part: Part
    columns: dict[str, str]
    number: int
    rows: range
    n_bytes: int


def _first_file(storage: FileSystem, path: str) -> str | None:
    """The file that tells the format. A folder of images may be large, so it is not listed whole."""
    if is_glob(storage, path):
        return list_parts(storage, path)[0].file.path
    if not storage.is_folder(path):
        return path
    for file in storage.files_below(path):
        names = file.path.removeprefix(path).split("/")
        if not any(name.startswith("_") and "=" not in name for name in names):  # as _SUCCESS
            return file.path
    return None


def is_parquet_of_items(storage: FileSystem, path: str, names: ColumnNames) -> bool:
    """Whether this is Parquet that holds the items themselves, unlike a manifest, which has only their paths."""
    first = _first_file(storage, path)
    if first is None or columnar_format(storage, first) != "Parquet":
        return False
    schema = read_schema(storage, first, "Parquet")
    if "path" not in map(key, schema.names):
        return bool(names.values_in(schema.names)) or any(map(holds_items, schema.types))
    return any(holds_items(schema.field(name).type) for name in names.values_in(schema.names).values())


def _size_in_memory(group: pq.RowGroupMetaData, column: str) -> int:
    chunks = [group.column(position) for position in range(group.num_columns)]
    own = [chunk for chunk in chunks if f"{chunk.path_in_schema}.".startswith(f"{column}.")]
    return sum(max(chunk.total_uncompressed_size, _LEAST_VALUE_BYTES * chunk.num_values) for chunk in own)


def list_row_groups(
    storage: FileSystem, parts: list[Part], names: ColumnNames, needed: tuple[str, ...]
) -> list[RowGroup]:
    """All that have rows, in order. ``needed`` is as for ``ColumnNames.find``."""
    groups: list[RowGroup] = []
    n_rows = 0
    for part in parts:
        path = part.file.path
        with opened(storage, path, "Parquet") as stream:
            file = pq.ParquetFile(stream)
        if file.metadata.num_rows == 0:
            continue
        columns = names.find(path, [*file.schema_arrow.names, *part.partition], needed)
        if groups and columns.keys() != groups[0].columns.keys():
            raise InputError(f"{path} has other columns than {groups[0].part.file.path}. Give them the same.")
        folder_fields = [
            (name, pa.string()) for name in part.partition if name not in file.schema_arrow.names
        ]
        check_types(path, pa.schema([*file.schema_arrow, *folder_fields]), columns)

        (values_column,) = (columns[role] for role in VALUE_ROLES if role in columns)
        for number in range(file.num_row_groups):
            group = file.metadata.row_group(number)
            if group.num_rows:
                rows = range(n_rows, n_rows + group.num_rows)
                groups.append(RowGroup(part, columns, number, rows, _size_in_memory(group, values_column)))
                n_rows += group.num_rows
    return groups


def read_row_groups(
    storage: FileSystem, path: str, groups: list[RowGroup], roles: list[str], most_rows: int
) -> Iterator[Rows]:
    """The columns of those roles, a bounded batch at a time, from consecutive row groups of one file."""
    part = groups[0].part
    columns = {role: groups[0].columns[role] for role in roles}
    file_path = part.file.path
    part_name = "" if file_path == path else file_path.removeprefix(posixpath.join(path, ""))
    start = groups[0].rows.start
    with opened(storage, file_path, "Parquet") as stream:
        file = pq.ParquetFile(stream, buffer_size=_READ_BYTES, pre_buffer=False)
        stored = [name for name in dict.fromkeys(columns.values()) if name in file.schema_arrow.names]
        numbers = [group.number for group in groups]
        for batch in file.iter_batches(most_rows, numbers, stored, use_threads=False):
            cells = {
                role: batch[name] if name in stored else pa.repeat(part.partition[name], len(batch))
                for role, name in columns.items()
            }
            plain = {role: column.cast(plain_type(column.type)) for role, column in cells.items()}
            yield Rows(path, pa.table(plain), np.arange(start, start + len(batch)), part_name)
            start += len(batch)
    if start != groups[-1].rows.stop:
        raise InputError(
            f"{file_path} has other rows than its footer gave. Run again once it is written whole."
        )
