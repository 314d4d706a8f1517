"""From lines of delimited text to a ``Table``."""

import csv
import io
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from dsfusion_core import InputError
from dsfusion_jobs.formats.tables.dialect import Dialect
from dsfusion_jobs.formats.tables.numerals import decimal_marks
from dsfusion_jobs.formats.tables.quoting import MISSING_MARK, with_bare_na_marked, with_standard_quotes
from dsfusion_jobs.formats.tables.table import Table

# No row may be longer than Arrow's block. Chosen by hand.
_ARROW_BLOCK_BYTES = 16 << 20
_DOS_END_OF_FILE = "\x1a"


def _parse_regular(text: str, dialect: Dialect) -> list[pa.Array] | None:
    """The columns, by Arrow's fast reader. None unless the text has one full row on each line."""
    # Arrow would keep a quote that follows a space as part of the cell.
    if '"' in text and re.search(r'[^\S\n]"', text):
        return None
    names = [str(position) for position in range(len(dialect.names))]
    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(text.encode()),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=_ARROW_BLOCK_BYTES),
            arrow_csv.ParseOptions(delimiter=dialect.delimiter, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    has_open_quote = text.count('"') % 2 == 1
    if has_open_quote or len(table) != text.count("\n"):
        return None
    return [column.combine_chunks() for column in table.columns]


def _parse_any(text: str, dialect: Dialect, path: str, first_line: int) -> tuple[list[pa.Array], np.ndarray]:
    """The columns and each row's line, by Python's slow reader, which can say where a fault is."""
    reader = csv.reader(io.StringIO(text), delimiter=dialect.delimiter, skipinitialspace=True)
    width = len(dialect.names)
    # A row may stop short of the columns at the end that have no name.
    least_cells = max((position + 1 for position, name in enumerate(dialect.names) if name), default=0)
    rows = []
    lines = []
    line = first_line
    try:
        for row in reader:
            next_line = first_line + reader.line_num
            if any(cell.strip() for cell in row):
                if row[-1].endswith("\n") and next_line - line > 1:
                    raise csv.Error("a quote is never closed")
                if len(row) < least_cells or any(cell.strip() for cell in row[width:]):
                    raise InputError(
                        f"{path}, line {line}: {len(row)} cells, where the table has {least_cells} columns. "
                        f"Complete or remove the row, and quote any cell that holds {dialect.delimiter!r}."
                    )
                padded = row + [""] * width
                rows.append(padded[:width])
                lines.append(line)
            line = next_line
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}. Check the quotes in this row.") from None
    columns = zip(*rows, strict=True) if rows else [()] * width
    return [pa.array(column, pa.string()) for column in columns], np.array(lines, np.int64)


def _filled_rows(columns: list[pa.Array], row_count: int) -> np.ndarray:
    """Whether each row has any cell that is not empty."""
    filled = np.zeros(row_count, bool)
    for column in columns:
        if filled.all():
            break
        filled |= pc.not_equal(column, "").to_numpy(zero_copy_only=False)
    return filled


def parse(text: str, dialect: Dialect, path: str, first_line: int) -> Table:
    """Parse whole lines of data, the first of which has the number ``first_line`` in its file.

    Empty rows, and columns with no name, are left out.
    """
    text = text.rstrip(_DOS_END_OF_FILE)
    if not text.endswith("\n"):
        text += "\n"
    text = with_standard_quotes(text, dialect.delimiter)
    has_bare_na = dialect.bare_na_is_missing and "NA" in text
    if has_bare_na:
        text = with_bare_na_marked(text, dialect.delimiter)
    columns = _parse_regular(text, dialect)
    if columns is None:
        columns, lines = _parse_any(text, dialect, path, first_line)
    else:
        lines = first_line + np.arange(len(columns[0]))
    columns = [pc.utf8_trim_whitespace(column) for column in columns]

    filled = _filled_rows(columns, len(lines))
    if has_bare_na:
        columns = [pc.replace_substring(column, MISSING_MARK, "") for column in columns]

    named = [position for position, name in enumerate(dialect.names) if name]
    data = pa.table([columns[k] for k in named], names=[dialect.names[k] for k in named])
    if not filled.all():
        data = data.filter(filled)
    # With no comma in any cell, a point is the decimal mark, and the cells need not be searched.
    may_have_commas = '"' in text if dialect.delimiter == "," else "," in text
    with_commas = may_have_commas and any(pc.any(pc.match_substring(cells, ",")).as_py() for cells in columns)
    marks = decimal_marks(columns) if with_commas else frozenset()
    return Table(path, data, lines[filled], "line", dialect.delimiter, decimal_marks=marks)
