"""Recordings as text, with a column for each channel."""

import io
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import TextIO

import numpy as np
import pyarrow as pa

from dsfusion_core.foundation.errors import many
from dsfusion_jobs.formats.recordings.beat_files import beats_of_table, may_hold_beats
from dsfusion_jobs.formats.recordings.dates import seconds_of
from dsfusion_jobs.formats.recordings.facts import facts_in
from dsfusion_jobs.formats.recordings.headings import name_and_unit
from dsfusion_jobs.formats.recordings.plain import Hints
from dsfusion_jobs.formats.recordings.recording import Recording
from dsfusion_jobs.formats.recordings.tabular import Column, from_columns, refuse_long_form
from dsfusion_jobs.formats.recordings.text_layout import (
    BETWEEN_CELLS,
    COMMENT_MARKS,
    SPACES,
    SPREADSHEET_ERROR,
    TextLayout,
    find_layout,
)
from dsfusion_jobs.formats.tables.columns import numbers_or_text
from dsfusion_jobs.formats.tables.dialect import Dialect
from dsfusion_jobs.formats.tables.parsing import parse
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.formats.tables.text import read_whole_lines
from dsfusion_jobs.storage.files import FileSystem
from dsfusion_jobs.storage.text import detect_encoding

# All chosen by hand.
_HEAD_CHARACTERS = 1 << 18
_BLOCK_CHARACTERS = 4 << 20
_DOUBLE_SPACED_SHARE = 0.45  # of lines that are empty: just under every other one

_COMMENT_LINE = re.compile(rf"^(?!{SPREADSHEET_ERROR})(?:#|%|//).*\n?", re.MULTILINE)


def _fill_empty_rows(lines: str, dialect: Dialect) -> str:
    """Write NaN in each row whose cells are all empty, so that it keeps its time."""
    if not re.search(rf'\n[\n "{dialect.delimiter}]', "\n" + lines):
        return lines
    is_double_spaced = lines.count("\n\n") > _DOUBLE_SPACED_SHARE * lines.count("\n")
    if is_double_spaced and "\n\n\n" not in lines.strip():
        return lines
    # With several columns, a line that has no delimiter is not a row.
    more_cells = f'([{dialect.delimiter}][ "]*)+' if len(dialect.names) > 1 else ""
    empty_row = rf'^[ "]*{more_cells}(?=\n)'
    missing_row = dialect.delimiter.join(["NaN"] * len(dialect.names))
    return re.sub(empty_row, missing_row, lines, flags=re.MULTILINE)


def _plain(lines: str, layout: TextLayout) -> str:
    """The lines without comments, with tabs for runs of spaces, and with points for decimal commas."""
    if any(mark[0] in lines for mark in COMMENT_MARKS):
        lines = _COMMENT_LINE.sub("", lines)
    if layout.delimiter == SPACES:
        lines = BETWEEN_CELLS.sub("\t", lines).replace("\t\n", "\n").replace("\n\t", "\n").strip("\t")
    if layout.decimal_comma and not re.search(r"\d\.\d{3},", lines):
        lines = lines.replace(",", ".")
    return lines


def _tables(
    text: TextIO, layout: TextLayout, names: list[str], path: str, notes: list[str]
) -> Iterator[Table]:
    """The rows of samples, a block at a time."""
    delimiter = "\t" if layout.delimiter == SPACES else layout.delimiter
    # Columns with no name are those at the end that most rows stop short of.
    spare = [""] * (len(layout.headings) - len(names))
    dialect = Dialect(delimiter, (*names, *spare), layout.first_line)
    line = layout.first_line + 1
    while written := read_whole_lines(text, _BLOCK_CHARACTERS):
        lines = _plain(written, layout)
        whole, _, unfinished = lines.rpartition("\n")
        if whole and unfinished.strip("\x1a ") and unfinished.count(delimiter) < len(names) - 1:
            notes.append("its last line is cut short, and was dropped")
            lines = whole + "\n"
        if spare:  # a row that fills only those tells of an event, and is no sample
            lines = re.sub(
                rf"(?m)^[^{delimiter}\n]*[{delimiter}]{{{len(names)},}}[^{delimiter}\n].*\n?", "", lines
            )
        yield parse(_fill_empty_rows(lines, dialect), dialect, path, line)
        line += written.count("\n")


def _headings(layout: TextLayout, stated: tuple[str, ...]) -> list[str]:
    """One for each column. A column that has none is called by its position."""
    headings = layout.headings or list(stated if len(stated) == len(layout.kinds) else ())
    if headings:
        return headings[: len(layout.kinds)]
    return [str(position + 1) for position in range(len(layout.kinds))]


def _read_columns(
    tables: Iterator[Table], layout: TextLayout, headings: list[str], keep_words: bool
) -> tuple[list[Column], dict[str, list[str]]]:
    """The columns of numbers and of times; and by name those that hold words, which are empty unless kept."""
    kinds = layout.kinds[: len(headings)]
    blocks: list[list] = [[] for _ in kinds]
    for table in tables:
        for position, kind in enumerate(kinds):
            if kind == "time":
                blocks[position].append(table.strings(position, allow_empty=True))
            elif kind == "number":
                blocks[position].append(numbers_or_text(table, position))
                if blocks[position][-1].dtype.kind == "U":
                    kinds[position] = "text"
            elif keep_words:
                blocks[position].append(table.strings(position, allow_empty=True))
            elif not blocks[position]:
                blocks[position].append(table.strings(position, allow_empty=True))
                refuse_long_form(headings[position], blocks[position][0])

    columns = []
    words = {}
    for position, (heading, kind) in enumerate(zip(headings, kinds, strict=True)):
        name, unit = name_and_unit(heading)
        unit = unit or "".join(layout.units[position : position + 1])
        if kind == "text":
            kept = blocks[position] if keep_words else []
            words[heading or str(position + 1)] = [str(cell) for block in kept for cell in block.tolist()]
        elif kind == "time":
            seconds, start = seconds_of(pa.concat_arrays(blocks[position]), name)
            columns.append(Column(name, "", seconds, is_time=True, start=start))
        else:
            values = np.concatenate(blocks[position])
            if heading or np.isfinite(values).any():  # not just a delimiter that ends each line
                columns.append(Column(name, unit, values))
        blocks[position].clear()
    return columns, words


def _without_empty_end(columns: list[Column]) -> list[Column]:
    """Empty rows at the end are not missing samples."""
    if not columns or any(np.isfinite(column.values[-1:]).any() for column in columns):
        return columns
    length = max(np.flatnonzero(np.isfinite(column.values)).max(initial=-1) for column in columns) + 1
    return [replace(column, values=column.values[:length]) for column in columns]


def _first_lines(text: TextIO) -> list[str]:
    """Enough to show the layout: a recording may start with a long run of missing samples."""
    blocks = []
    while block := read_whole_lines(text, _HEAD_CHARACTERS):
        blocks.append(block)
        if re.search(r"\d", block[len(block) // 2 :]):
            break
    return "".join(blocks).removesuffix("\n").split("\n")


def open_delimited(storage: FileSystem, path: str, hints: Hints, shown_path: str) -> Recording:
    """Read a text file whole. ``shown_path`` names it in messages, where ``path`` is an unpacked copy."""
    notes: list[str] = []
    with storage.open(path) as stream:
        text = io.TextIOWrapper(stream, detect_encoding(stream, shown_path))
        lines = _first_lines(text)
        layout = find_layout(lines, hints.header)
        facts = facts_in(layout.other_lines)
        headings = _headings(layout, facts.names)

        text.seek(0)
        for _ in range(layout.first_line):
            text.readline()
        names = [heading or str(position + 1) for position, heading in enumerate(headings)]
        tables = _tables(text, layout, names, shown_path, notes)
        could_be_beats = may_hold_beats(shown_path, headings, layout.kinds, hints)
        columns, words = _read_columns(tables, layout, headings, keep_words=could_be_beats)

    columns = _without_empty_end(columns)
    beats = None
    if could_be_beats and columns:
        with_stated_rate = replace(hints, rate_hz=facts.rate_hz or hints.rate_hz)
        beats = beats_of_table(shown_path, columns, words, with_stated_rate)
    recording = beats or from_columns(columns, list(words), facts, hints)
    recording.notes += notes
    if layout.other_lines:
        recording.dropped[f"{many(len(layout.other_lines), 'line')} on top"] = (
            "only a rate, unit or lead counts there"
        )
    spare_headings = filter(None, layout.headings[len(headings) :])
    recording.dropped |= dict.fromkeys(spare_headings, "the rows of samples stop short of it")
    return recording
