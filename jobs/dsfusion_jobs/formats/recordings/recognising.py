"""Whether a file that could be any table is a recording. Only its start is read."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dsfusion_core import InputError
from dsfusion_jobs.formats.recordings import clock
from dsfusion_jobs.formats.recordings.beat_files import has_only_beats
from dsfusion_jobs.formats.recordings.channels import identify
from dsfusion_jobs.formats.recordings.content import HEAD_BYTES, format_of
from dsfusion_jobs.formats.recordings.dates import seconds_of
from dsfusion_jobs.formats.recordings.facts import facts_in
from dsfusion_jobs.formats.recordings.headings import is_known_heading, is_time_name, name_and_unit
from dsfusion_jobs.formats.recordings.text_layout import PERSONAL_KEY, cells_of, find_layout
from dsfusion_jobs.formats.tables.text import read_head
from dsfusion_jobs.storage.files import FileSystem

# All chosen by hand.
_ROWS_TESTED = 1000
_LEAST_RATE_HZ = 20
_MOST_UNNAMED_COLUMNS = 3  # a wider table of bare numbers is more likely one of features


def _has_channel_names(headings: list[str]) -> bool:
    """Whether all are known, and one is EEG or ECG. V1, V2 and so on are also R's names for any columns."""
    names = [name_and_unit(heading)[0] for heading in headings if heading]
    leads = [name for name in names if identify(name).modality in ("eeg", "ecg") and name[0] != "V"]
    return bool(leads) and all(map(is_known_heading, names))


def _is_fast_clock(heading: str, cells: list[str]) -> bool:
    name, unit = name_and_unit(heading)
    times, _ = seconds_of(pa.array(cells, pa.string()), name)
    if not np.isfinite(times).all():
        if not is_time_name(name):
            return False
        try:
            times = np.array([cell.replace(",", ".") for cell in cells], float)
        except ValueError:
            return False
        times *= clock.SECONDS_IN.get(unit.lower(), 1.0)
    return bool((np.diff(times) >= 0).all()) and 0 < clock.rough_step(times) <= 1 / _LEAST_RATE_HZ


def _is_text_recording(storage: FileSystem, path: str) -> bool:
    lines = read_head(storage, path).removesuffix("\n").split("\n")
    layout = find_layout(lines, None)
    facts = facts_in(layout.other_lines)
    if facts.rate_hz or facts.likely_hz or facts.lead or _has_channel_names(layout.headings):
        return True
    if has_only_beats(path, layout.headings):
        return True
    if not layout.headings and "text" not in layout.kinds:
        names_a_person = any(map(PERSONAL_KEY.search, layout.other_lines))
        if names_a_person or len(layout.kinds) <= _MOST_UNNAMED_COLUMNS:
            return True
    rows = [cells_of(line, layout.delimiter) for line in lines[layout.first_line :][:_ROWS_TESTED]]
    columns = zip(*(row for row in rows if len(row) >= len(layout.kinds)), strict=False)
    headings = layout.headings or [""] * len(layout.kinds)
    return any(
        _is_fast_clock(heading, list(cells)) for heading, cells in zip(headings, columns, strict=False)
    )


def _is_parquet_recording(storage: FileSystem, path: str) -> bool:
    with storage.open(path) as stream:
        file = pq.ParquetFile(stream)
        schema = file.schema_arrow
        if _has_channel_names(schema.names):
            return True
        clocks = [
            field.name for field in schema if is_time_name(field.name) or pa.types.is_timestamp(field.type)
        ]
        batch = (
            next(file.iter_batches(_ROWS_TESTED, columns=clocks, use_threads=False), None) if clocks else None
        )
    if batch is None:
        return False
    return any(_is_fast_clock(name, batch[name].cast(pa.string()).drop_null().to_pylist()) for name in clocks)


def looks_like_recording(storage: FileSystem, path: str) -> bool:
    """Whether a file of text or Parquet has a device's facts on top, a signal's clock, or only channels' names.

    It is false for a file of any other format, and for one that cannot be read.
    """
    try:
        with storage.open(path) as file:
            format_name = format_of(file.read(HEAD_BYTES), path)
        if format_name == "Parquet":
            return _is_parquet_recording(storage, path)
        return format_name in ("text", "gzip") and _is_text_recording(storage, path)
    except (InputError, pa.ArrowException):
        return False
