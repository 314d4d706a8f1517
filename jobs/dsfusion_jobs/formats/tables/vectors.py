"""A column that holds a vector in each row, as one column for each of its entries."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsfusion_core import InputError
from dsfusion_jobs.formats.images.lists import Lists, holds_arrays
from dsfusion_jobs.formats.tables.dialect import key
from dsfusion_jobs.formats.tables.table import Table

_MOST_ENTRIES = 20_000  # each becomes a column; chosen by hand
# A list of numbers as JSON, Python or NumPy prints it.
_NUMBER = r"([+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|nan|NaN|null|None)"
_PRINTED_LIST = rf'^(\[\s*"?{_NUMBER}"?([,\s]+"?{_NUMBER}"?)*\s*\])?$'


def _printed_lists(cells: pa.ChunkedArray) -> pa.Array | None:
    """Text such as ``[0.5, 2]`` as lists. None unless all the cells that are filled are such."""
    if not pc.any(pc.starts_with(cells, "[")).as_py():
        return None
    if not pc.all(pc.match_substring_regex(cells, _PRINTED_LIST)).as_py():
        return None
    bare = pc.replace_substring_regex(cells.combine_chunks(), r'[\[\],"]', " ")
    bare = pc.utf8_trim_whitespace(pc.replace_substring_regex(bare, "null|None", "nan"))
    bare = pc.if_else(pc.equal(bare, ""), None, bare)
    return pc.utf8_split_whitespace(bare).cast(pa.list_(pa.float64()))


def _vectors_in(column: pa.ChunkedArray) -> pa.Array | None:
    if pa.types.is_string(column.type):
        return _printed_lists(column)
    return column.combine_chunks() if holds_arrays(column.type) else None


def _check_length(table: Table, name: str, length: int) -> None:
    if length > _MOST_ENTRIES:
        raise InputError(
            f"{table.path}: the vectors of {name!r} have {length:,} entries, and the limit is {_MOST_ENTRIES:,}. "
            "Reduce them first, or leave the column out with --ignore."
        )


def _entries(table: Table, name: str, vectors: pa.Array) -> np.ndarray:
    """(entries, rows), with NaN throughout a row that has no vector."""
    rows = np.flatnonzero(vectors.is_valid().to_numpy(zero_copy_only=False))
    if pa.types.is_struct(vectors.type):  # a sparse vector is checked before it is filled out
        _check_length(table, name, pc.max(vectors.field("size")).as_py() or 0)
    lists = Lists.of(vectors.take(rows), lambda row: f"{table.place(int(rows[row]))}: the {name}")
    lengths = lists.shapes.prod(axis=1)
    if (differs := lengths != lengths[0]).any():
        odd = int(differs.argmax())
        raise InputError(
            f"{table.place(int(rows[odd]))}: the {name} has {lengths[odd]} entries, where others have {lengths[0]}. "
            "Give them one length, or leave the column out with --ignore."
        )
    _check_length(table, name, lengths[0])
    entries = np.full((lengths[0], len(table)), np.nan)
    entries[:, rows] = lists.values.reshape(len(rows), -1).T
    return entries


def with_vectors_spread(table: Table, kept: Iterable[str] = ()) -> Table:
    """With the columns ``name[0]``, ``name[1]`` and so on for each column of vectors, except those ``kept``."""
    kept_keys = set(map(key, kept))
    if len(table) == 0:
        return table
    names = []
    columns = []
    for name, column in zip(table.names, table.data.columns, strict=True):
        vectors = None if key(name) in kept_keys else _vectors_in(column)
        if vectors is None or vectors.null_count == len(vectors):
            names.append(name)
            columns.append(column)
        else:
            entries = _entries(table, name, vectors)
            names += [f"{name}[{number}]" for number in range(len(entries))]
            columns += list(entries)
    return table if names == table.names else replace(table, data=pa.table(columns, names=names))
