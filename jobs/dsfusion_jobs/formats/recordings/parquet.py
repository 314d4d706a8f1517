"""Recordings as Parquet, with a column for each channel."""

import json
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dsfusion_core import InputError
from dsfusion_jobs.formats.recordings.beat_files import beats_of_table, may_hold_beats
from dsfusion_jobs.formats.recordings.dates import seconds_of
from dsfusion_jobs.formats.recordings.facts import Facts, facts_in
from dsfusion_jobs.formats.recordings.headings import name_and_unit
from dsfusion_jobs.formats.recordings.plain import Hints
from dsfusion_jobs.formats.recordings.recording import Recording
from dsfusion_jobs.formats.recordings.tabular import Column, from_columns, refuse_long_form
from dsfusion_jobs.formats.recordings.unpacking import check_unpacked_size
from dsfusion_jobs.storage.files import FileSystem

_FLOAT_BYTES = 8
_SECONDS_IN = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_OWN_METADATA = (b"pandas", b"ARROW:", b"org.apache.spark")


def _facts(metadata: dict[bytes, bytes]) -> Facts:
    """From the file's keys and values, and from the ``attrs`` of a pandas frame."""
    pairs = {key.decode(errors="replace"): value.decode(errors="replace") for key, value in metadata.items()}
    with suppress(KeyError, ValueError):
        pairs |= json.loads(pairs.pop("PANDAS_ATTRS"))
    return facts_in(
        [f"{key}: {value}" for key, value in pairs.items() if not key.encode().startswith(_OWN_METADATA)]
    )


def _time_column(name: str, cells: pa.Array) -> Column:
    """From timestamps, durations or times of day."""
    counts = cells.view(pa.int64() if cells.type.bit_width == 64 else pa.int32())
    first = pc.min(counts)
    seconds = pc.subtract(counts, first).to_numpy(zero_copy_only=False) * _SECONDS_IN[cells.type.unit]
    start = None
    if pa.types.is_timestamp(cells.type) and first.is_valid:
        start = pc.min(cells.cast(pa.timestamp("us", cells.type.tz), safe=False)).as_py().replace(tzinfo=None)
    return Column(name, "", seconds, is_time=True, start=start)


def _column(heading: str, cells: pa.Array) -> Column | None:
    """None if it holds neither numbers nor times."""
    name, unit = name_and_unit(heading)
    kind = cells.type
    if pa.types.is_timestamp(kind) or pa.types.is_duration(kind) or pa.types.is_time(kind):
        return _time_column(name, cells)
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        values = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        return Column(name, unit, np.where(np.isinf(values), np.nan, values))
    if pa.types.is_nested(kind):
        raise InputError(
            f"its column {heading!r} holds lists. Give each sample a row, and each channel a column."
        )
    text = cells.cast(pa.string())
    seconds, start = seconds_of(text, name)
    if 2 * np.isfinite(seconds).sum() > len(text) - text.null_count:
        return Column(name, "", seconds, is_time=True, start=start)
    if not pa.types.is_boolean(kind):
        refuse_long_form(heading, text)
    return None


def open_parquet(storage: FileSystem, path: str, hints: Hints) -> Recording:
    """Read a Parquet file whole."""
    columns = []
    text_names = []
    with storage.open(path) as stream:
        file = pq.ParquetFile(stream)
        check_unpacked_size(file.metadata.num_rows * file.metadata.num_columns * _FLOAT_BYTES)
        table = file.read(use_threads=False)
    for heading, cells in zip(table.column_names, table.columns, strict=True):
        if column := _column(heading, cells.combine_chunks()):
            columns.append(column)
        else:
            text_names.append(heading)
    if columns and may_hold_beats(path, table.column_names, [], hints):
        words = {name: table[name].cast(pa.string()).fill_null("").to_pylist() for name in text_names}
        if beats := beats_of_table(path, columns, words, hints):
            return beats
    return from_columns(columns, text_names, _facts(table.schema.metadata or {}), hints)
