"""Work out how a text table was written: its delimiter, and where its header is."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from dsfusion_core.foundation.errors import InputError, listing, many
from dsfusion_jobs.formats.tables.numerals import MISSING
from dsfusion_jobs.formats.tables.quoting import quotes_all_text, stray_quotes, with_standard_quotes

# From the least preferred to the most: a tab is seldom part of a cell, and a space often is.
DELIMITERS = {" ": "spaces", "|": "pipes", ",": "commas", ";": "semicolons", "\t": "tabs"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|\.\d+)([eE][+-]?\d+)?")
_MISSING_WORDS = set(MISSING.to_pylist())
# How far down a header is looked for. Chosen by hand.
_ROWS_SEARCHED = 60


def key(name: str) -> str:
    """A column's name with letter case and spacing taken out."""
    return re.sub(r"[\s_]+", "_", name.strip().casefold())


@dataclass(frozen=True)
class Dialect:
    """``names`` has one entry for each field, and is empty text for a column without a name.

    ``bare_na_is_missing`` holds where all text is quoted, as R writes it. ``remarks`` say what is passed over.
    """

    delimiter: str
    names: tuple[str, ...]
    lines_before_data: int
    bare_na_is_missing: bool = False
    remarks: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Row:
    """A row's trimmed cells, the number of lines before it and through its end, and its text."""

    cells: list[str]
    lines_before: int
    lines_through: int
    text: str

    @property
    def filled(self) -> int:
        """How many cells are not empty."""
        return len(self.cells) - self.cells.count("")


def _first_rows(head: str, delimiter: str) -> list[_Row]:
    """The first rows that are not empty, without Excel's opening line ``sep=;``."""
    lines: list[str] = []

    def remembered(line: str) -> str:
        lines.append(line)
        return line

    text = io.StringIO(with_standard_quotes(head, delimiter))
    reader = csv.reader(map(remembered, text), delimiter=delimiter, skipinitialspace=True)
    rows = []
    lines_before = 0
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if delimiter == " " and cells[-1:] == [""] and lines[-1].rstrip("\n").endswith(" "):
                cells.pop()
            is_excel_hint = lines_before == 0 and re.fullmatch(r"sep=.?", "".join(row).strip())
            if any(cells) and not is_excel_hint:
                rows.append(_Row(cells, lines_before, reader.line_num, "".join(lines[lines_before:])))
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

    @property
    def splits_most_rows(self) -> bool:
        """Whether it makes a table."""
        return self.width > 1 and 2 * self.rows_alike > len(self.rows)

    def merit(self) -> tuple[bool, int, bool, int]:
        """A key to sort by: the best is the largest."""
        has_short_header = len(self.rows[0].cells) == self.width - 1 > 1
        in_step = self.rows_alike + has_short_header
        fits_quotes = self.splits_most_rows and not stray_quotes(self.rows[-1].text, self.delimiter)
        return self.splits_most_rows, in_step, fits_quotes, list(DELIMITERS).index(self.delimiter)


def _split(head: str, delimiter: str) -> _Splitting | None:
    """None if there are no rows."""
    rows = _first_rows(head, delimiter)
    if not rows:
        return None
    # Counted from the bottom, so that the data wins a tie with a title.
    width, rows_alike = Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0]
    return _Splitting(delimiter, rows, width, rows_alike)


def _is_plausible(splitting: _Splitting, header: bool) -> bool:
    """Spaces and pipes are also found within one column, as in ``Stage 2`` and ``a|b``, so they must show more."""
    if splitting.delimiter not in " |":
        return True
    if not splitting.splits_most_rows:
        return False
    top = _top_row(splitting.rows, splitting.width, header)
    last = splitting.rows[-1]
    if splitting.delimiter == " " and re.search(r"\t|[,;|] ", re.sub(r'"[^"]*"', "", last.text)):
        return False
    numbers = [cell for cell in last.cells if _NUMBER.fullmatch(cell)]
    if splitting.delimiter == "|":  # in a column of sets, such as 1|2, the rows differ or there is one name
        below = [row for row in splitting.rows if row.lines_before > top.lines_before]
        is_even = all(len(row.cells) == splitting.width for row in below)
        return is_even and (splitting.width > 2 or top is splitting.rows[0] or _has_names(top, numbers))
    if len(numbers) > 1 or not all(map(str.isdigit, numbers)) or last.text.startswith('"'):
        return True
    is_even = splitting.rows_alike == len(splitting.rows)
    return header and _differ(top, last) and (_has_names(top, numbers) or (is_even and splitting.width > 2))


def _has_names(top: _Row, numbers_below: list[str]) -> bool:
    """Whether the row has only words, over a row that has numbers."""
    return bool(numbers_below) and not any(map(_NUMBER.fullmatch, top.cells))


def _differ(top: _Row, last: _Row) -> bool:
    """Whether two rows share no cell, as a header and a row do, and ``Sleep stage W`` and ``Sleep stage R`` do not."""
    return set(top.cells).isdisjoint(last.cells)


def _best_splitting(head: str, header: bool) -> _Splitting | None:
    """That of the delimiter which cuts most rows alike. None if there are no rows."""
    # The tab is always tried: it stands for a table of one column.
    splittings = [
        _split(head, delimiter) for delimiter in DELIMITERS if delimiter in head or delimiter == "\t"
    ]
    plausible = [splitting for splitting in splittings if splitting and _is_plausible(splitting, header)]
    return max(plausible, key=_Splitting.merit, default=None)


def _heads_groups(top: _Row, second: _Row, third: _Row) -> bool:
    """Whether a sparse row only names groups of columns, over a full row of names and a row with numbers."""
    is_sparse = top.filled <= len(top.cells) - 2
    all_are_names = all(cell.lower() not in _MISSING_WORDS for cell in second.cells)
    return is_sparse and all_are_names and _has_names(second, list(filter(_NUMBER.fullmatch, third.cells)))


def _top_row(rows: list[_Row], width: int, header: bool) -> _Row:
    """The table's first row, below any title."""
    least_filled = min(2, max(row.filled for row in rows))
    full_rows = [k for k, row in enumerate(rows) if len(row.cells) >= width and row.filled >= least_filled]
    first = full_rows[0] if full_rows else 0
    if header and first > 0:
        # A header may be one cell short: the rows end in a delimiter, or start with a name.
        above = rows[first - 1]
        is_adjacent = above.lines_through == rows[first].lines_before
        is_numbered = _is_quoted(above, rows[first]) and rows[first].cells[0].isdigit()
        if is_adjacent and above.filled == width - 1 and (above.filled > 1 or is_numbered):
            return above
    if header and len(rows) > first + 2 and _heads_groups(*rows[first : first + 3]):
        return rows[first + 1]
    return rows[first]


def _is_quoted(*rows: _Row) -> bool:
    return all(row.text.startswith('"') for row in rows)


def _has_row_names(top: _Row, below: list[_Row], delimiter: str) -> bool:
    """Whether each row starts with a name that the header has no cell for, as R's ``write.table`` has it."""
    if not below or any(len(row.cells) != len(top.cells) + 1 for row in below):
        return False
    names = {row.cells[0] for row in below}
    if len(names) < len(below) or not any(row.cells[-1] for row in below):
        return False
    if _is_quoted(top, *below):
        return True
    # A decimal comma, or a space in a label, also makes each row one cell too long.
    return delimiter != "," and (delimiter != " " or all(map(str.isdigit, names)))


def _headed_by(top: _Row, rows: list[_Row], delimiter: str) -> Dialect:
    """The dialect whose header is that row."""
    below = [row for row in rows if row.lines_before > top.lines_before]
    names = top.cells
    if (
        names[0] == "#" and below and len(below[0].cells) == len(names) - 1
    ):  # as numpy.savetxt writes a header
        names = names[1:]
    elif _has_row_names(top, below, delimiter):
        names = ["", *names]

    remarks = _title_remarks(top, rows)
    filled = {position for row in below for position, cell in enumerate(row.cells) if cell}
    if unnamed := [
        str(position + 1) for position, name in enumerate(names) if not name and position in filled
    ]:
        remarks.append(
            f"Left out the columns that have no name, such as row numbers: number {', '.join(unnamed)}."
        )
    is_from_r = _is_quoted(top) and quotes_all_text(top.text + "".join(row.text for row in below), delimiter)
    return Dialect(delimiter, tuple(names), top.lines_through, is_from_r, tuple(remarks))


def _title_remarks(top: _Row, rows: list[_Row]) -> list[str]:
    n_above = rows.index(top)
    return [f"Passed over {many(n_above, 'line')} above the table, as a title."] if n_above else []


def _by_shape(head: str, header: bool) -> Dialect | None:
    """The dialect under which the text looks most like a table."""
    splitting = _best_splitting(head, header)
    if splitting is None:
        return None
    rows, delimiter = splitting.rows, splitting.delimiter
    top = _top_row(rows, splitting.width, header)
    if header:
        return _headed_by(top, rows, delimiter)
    positions = tuple(str(k + 1) for k in range(splitting.width))
    dialect = Dialect(delimiter, positions, top.lines_before, remarks=tuple(_title_remarks(top, rows)))
    return replace(dialect, bare_na_is_missing=quotes_all_text("".join(row.text for row in rows), delimiter))


def _by_names(head: str, required: Sequence[str]) -> Dialect | None:
    """The dialect under which some row holds all the required names."""
    wanted = {key(name) for name in required}
    for delimiter in reversed(DELIMITERS):
        # One cell alone shows no delimiter, and then the comma is assumed.
        splitting = _split(head, delimiter) if delimiter in head or delimiter == "," else None
        if splitting is None:
            continue
        for row in splitting.rows:
            is_plausible = len(row.cells) > 1 or delimiter == ","
            if delimiter == " " and len(wanted) == 1:  # any sentence may have that one word
                is_plausible = splitting.splits_most_rows and abs(splitting.width - len(row.cells)) <= 1
            if is_plausible and wanted <= {key(cell) for cell in row.cells}:
                return _headed_by(row, splitting.rows, delimiter)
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
