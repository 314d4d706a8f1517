"""Recordings as delimited text, with a column for each channel."""

import re
from typing import TextIO

import numpy as np

from dsfusion_core import InputError
from dsfusion_jobs.formats.recordings.plain import CLOCK_NAME, ChannelInfo, Hints, from_array
from dsfusion_jobs.formats.recordings.recording import ArrayRecording
from dsfusion_jobs.formats.tables.columns import numbers_or_text
from dsfusion_jobs.formats.tables.dialect import Dialect, key
from dsfusion_jobs.formats.tables.parsing import parse
from dsfusion_jobs.formats.tables.reader import first_row_kind, open_text, read_whole_lines
from dsfusion_jobs.storage.files import FileSystem

# All chosen by hand.
_BLOCK_CHARACTERS = 4 << 20
_DOUBLE_SPACED_SHARE = 0.45  # of lines that are empty: just under every other one
_USUAL_STEP_QUANTILE = 0.9
_GAP_IN_STEPS = 1.9  # just under the 2 that one lost row makes

# A unit of one or two letters, in brackets at the end: II (mV).
_UNIT = re.compile(r"\s*[(\[](\w{1,2})[)\]]$")


def _has_header(storage: FileSystem, path: str, given: bool | None) -> bool:
    if given is not None:
        return given
    kind = first_row_kind(storage, path)
    if kind == "positions":
        raise InputError(
            "its first row counts the columns, and may be a header or samples. Pass --header or --no-header."
        )
    return kind == "names"


def _fill_empty_rows(lines: str, dialect: Dialect) -> str:
    """Write NaN in each row whose cells are all empty, so that it keeps its time."""
    is_double_spaced = lines.count("\n\n") > _DOUBLE_SPACED_SHARE * lines.count("\n")
    if is_double_spaced and "\n\n\n" not in lines.strip():
        return lines
    # With several columns, a line that has no delimiter is not a row.
    more_cells = f'({dialect.delimiter}[ "]*)+' if len(dialect.names) > 1 else ""
    empty_row = rf'^[ "]*{more_cells}(?=\n)'
    missing_row = dialect.delimiter.join(["NaN"] * len(dialect.names))
    return re.sub(empty_row, missing_row, lines, flags=re.MULTILINE)


def _read_columns(text: TextIO, dialect: Dialect, path: str, count: int) -> tuple[np.ndarray, set[int]]:
    """Values of shape (count, n_samples), and the positions of the columns that hold words."""
    blocks = [np.empty((count, 0))]
    text_columns: set[int] = set()
    line = dialect.lines_before_data + 1
    while lines := read_whole_lines(text, _BLOCK_CHARACTERS):
        table = parse(_fill_empty_rows(lines, dialect), dialect, path, line)
        block = np.full((count, len(table)), np.nan)
        for position in range(count):
            column = numbers_or_text(table, position)
            if column.dtype.kind == "U":
                text_columns.add(position)
            if position not in text_columns:
                block[position] = column
        blocks.append(block)
        line += lines.count("\n")
    values = np.concatenate(blocks, axis=1)

    # Empty rows at the end are not missing samples.
    last_filled = np.flatnonzero(np.isfinite(values).any(axis=0)).max(initial=-1)
    return values[:, : last_filled + 1], text_columns


def _channel_info(heading: str) -> ChannelInfo:
    heading = heading.strip("'")
    unit = _UNIT.search(heading)
    if unit is None:
        return ChannelInfo(heading.rstrip())
    return ChannelInfo(heading[: unit.start()], unit[1])


def _is_clock(name: str) -> bool:
    without_unit = re.sub(r"_(m?s|#)$", "", key(name))
    return CLOCK_NAME.fullmatch(without_unit) is not None


def _check_clock(name: str, times: np.ndarray) -> None:
    """Raise if time runs back or skips. A clock that repeats a value is too coarse to judge."""
    steps = np.diff(times[np.isfinite(times)])
    if len(steps) == 0 or steps.min() == 0:
        return
    if steps.min() < 0 or steps.max() > _GAP_IN_STEPS * np.quantile(steps, _USUAL_STEP_QUANTILE):
        oddest_step = np.argmax(np.abs(steps - np.median(steps)))
        row = oddest_step + 2  # the row after the step, from 1
        raise InputError(
            f"its column {name!r} jumps at row {row:,}. Put rows of NaN in the gap, or split the file."
        )


def open_delimited(storage: FileSystem, path: str, hints: Hints) -> ArrayRecording:
    """Read a text file whole. Columns of time and of words are left out."""
    with open_text(storage, path, header=_has_header(storage, path, hints.header)) as (text, dialect):
        headings = [name for name in dialect.names if name]
        values, text_columns = _read_columns(text, dialect, path, len(headings))

    kept = []
    infos = []
    for position, heading in enumerate(headings):
        info = _channel_info(heading)
        if _is_clock(info.name):
            _check_clock(heading, values[position])
        elif position not in text_columns:
            kept.append(position)
            infos.append(info)
    signals = values[kept]
    if signals.size < 2:
        raise InputError("it holds no column of samples. If it is a manifest, call its first column path.")
    recording = from_array(signals, hints, infos=infos)
    for position in sorted(text_columns):
        recording.notes.append(f"the column {headings[position]!r} holds text, and was dropped")
    return recording
