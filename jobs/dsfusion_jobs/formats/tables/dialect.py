"""Work out how a text table was written: its delimiter, and where its header is."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from dsfusion_core.foundation.errors import InputError, listing

# From the least preferred to the most: a tab is seldom part of a cell, and a comma often is.
_DELIMITERS = (",", ";", "\t")
# How far down a header is looked for. Chosen by hand.
_ROWS_SEARCHED = 60


def key(name: str) -> str:
    """A column's name with letter case and spacing taken out."""
    return re.sub(r"[\s_]+", "_", name.strip().casefold())


@dataclass(frozen=True)
class Dialect:
    """``names`` has one entry for each field, and is empty text for a column without a name."""

    delimiter: str
    names: tuple[str, ...]
    lines_before_data: int


@dataclass(frozen=True)
class _Row:
    """A row's trimmed cells, and the number of lines before it and through its end."""

    cells: list[str]
    lines_before: int
    lines_through: int

    @property
    def filled(self) -> int:
        """How many cells are not empty."""
        return len(self.cells) - self.cells.count("")


def _first_rows(head: str, delimiter: str) -> list[_Row]:
    """The first rows that are not empty, without Excel's opening line ``sep=;``."""
    reader = csv.reader(io.StringIO(head), delimiter=delimiter, skipinitialspace=True)
    rows = []
    lines_before = 0
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            is_excel_hint = lines_before == 0 and re.fullmatch(r"sep=.?", "".join(row).strip())
            if any(cells) and not is_excel_hint:
                rows.append(_Row(cells, lines_before, reader.line_num))
            lines_before = reader.line_num
            if len(rows) == _ROWS_SEARCHED:
                break
    except csv.Error:
        pass  # the full read names the line
    return rows


@dataclass(frozen=True)
class _Splitting:
    """How a delimiter cuts the first rows: ``rows_alike`` of them get the commonest number of cells, ``width``."""

    delimiter: str
    rows: list[_Row]
    width: int
    rows_alike: int

    def merit(self) -> tuple[bool, int, int]:
        """A key to sort by: the best is the largest."""
        splits_most_rows = self.width > 1 and 2 * self.rows_alike > len(self.rows)
        return splits_most_rows, self.rows_alike, _DELIMITERS.index(self.delimiter)


def _best_splitting(head: str) -> _Splitting | None:
    """That of the delimiter which cuts most rows alike. None if there are no rows."""
    splittings = []
    for delimiter in _DELIMITERS:
        rows = _first_rows(head, delimiter)
        if rows:
            # Counted from the bottom, so that the data wins a tie with a title.
            widths = Counter(len(row.cells) for row in reversed(rows))
            width, rows_alike = widths.most_common(1)[0]
            splittings.append(_Splitting(delimiter, rows, width, rows_alike))
    return max(splittings, key=_Splitting.merit, default=None)


def _top_row(rows: list[_Row], width: int, header: bool) -> _Row:
    """The table's first row, below any title."""
    least_filled = min(2, max(row.filled for row in rows))
    full_rows = [k for k, row in enumerate(rows) if len(row.cells) >= width and row.filled >= least_filled]
    first = full_rows[0] if full_rows else 0
    if header and first > 0:
        # A header may be one cell short: the rows end in a delimiter, or start with a name.
        above = rows[first - 1]
        is_adjacent = above.lines_through == rows[first].lines_before
        if is_adjacent and above.filled > 1 and above.filled == width - 1:
            return above
    return rows[first]


def _by_shape(head: str, header: bool) -> Dialect | None:
    """The dialect under which the text looks most like a table."""
    splitting = _best_splitting(head)
    if splitting is None:
        return None
    top = _top_row(splitting.rows, splitting.width, header)
    if header:
        return Dialect(splitting.delimiter, tuple(top.cells), top.lines_through)
    positions = tuple(str(k + 1) for k in range(splitting.width))
    return Dialect(splitting.delimiter, positions, top.lines_before)


def _by_names(head: str, required: Sequence[str]) -> Dialect | None:
    """The dialect under which some row holds all the required names."""
    wanted = {key(name) for name in required}
    for delimiter in reversed(_DELIMITERS):
        for row in _first_rows(head, delimiter):
            # One cell alone shows no delimiter, and then the comma is assumed.
            is_plausible = len(row.cells) > 1 or delimiter == ","
            if is_plausible and wanted <= {key(cell) for cell in row.cells}:
                return Dialect(delimiter, tuple(row.cells), row.lines_through)
    return None


def sniff(head: str, path: str, required: Sequence[str] = (), header: bool = True) -> Dialect:
    """The dialect, from the first whole lines. The header is the first row with all the required names."""
    if header and required and (named := _by_names(head, required)):
        return named
    dialect = _by_shape(head, header)
    if dialect is None:
        raise InputError(f"{path} is empty. It should hold a table.")
    if header:
        check_required(path, dialect.names, required)
    return dialect


def check_required(path: str, names: Sequence[str], required: Sequence[str]) -> None:
    """Raise unless every required column is among the names."""
    present = {key(name) for name in names}
    missing = [name for name in required if key(name) not in present]
    if missing:
        raise InputError(
            f"{path} has no column {listing(missing)}; its header holds {listing(filter(None, names))}. "
            "Name the columns in a header row."
        )
