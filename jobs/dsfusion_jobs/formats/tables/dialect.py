"""Work out how a text table was written: its delimiter, and where its header is."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from dsfusion_core.foundation.errors import InputError, listing

_DELIMITERS = (",", ";", "\t")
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


def _rows(head: str, delimiter: str) -> list[tuple[int, int, list[str]]]:
    """The first rows that are not empty, each with the number of lines before it and through it."""
    reader, found, before = csv.reader(io.StringIO(head), delimiter=delimiter, skipinitialspace=True), [], 0
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) and not (before == 0 and re.fullmatch(r"sep=.?", "".join(row).strip())):
                found.append((before, reader.line_num, cells))
            before = reader.line_num
            if len(found) == _ROWS_SEARCHED:
                break
    except csv.Error:
        pass  # the full read names the line
    return found


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _by_shape(head: str, header: bool) -> Dialect | None:
    """Take the delimiter that cuts most rows alike, and pass over any title above the first such row."""
    options = []
    for preference, delimiter in enumerate(_DELIMITERS):
        if rows := _rows(head, delimiter):
            width, count = Counter(len(cells) for *_, cells in rows[::-1]).most_common(1)[0]
            options.append((width > 1 and 2 * count > len(rows), count, preference, width, delimiter, rows))
    if not options:
        return None
    *_, width, delimiter, rows = max(options, key=lambda option: option[:3])
    least = min(2, max(_filled(cells) for *_, cells in rows))
    first = next((k for k, row in enumerate(rows) if len(row[2]) >= width and _filled(row[2]) >= least), 0)
    if (
        header
        and first
        and rows[first - 1][1] == rows[first][0]
        and _filled(rows[first - 1][2]) == width - 1 > 1
    ):
        first -= 1  # a header one cell short: the rows end in a delimiter, or start with a name
    before, through, cells = rows[first]
    if header:
        return Dialect(delimiter, tuple(cells), through)
    return Dialect(delimiter, tuple(str(k + 1) for k in range(width)), before)


def sniff(head: str, path: str, required: Sequence[str] = (), header: bool = True) -> Dialect:
    """The dialect, from the first whole lines. The header is the first row with all the required names."""
    if header and required:
        for delimiter in _DELIMITERS[::-1]:
            rows = _rows(head, delimiter)
            for _, through, cells in rows:
                if {key(name) for name in required} <= {key(cell) for cell in cells} and (
                    len(cells) > 1 or delimiter == ","
                ):
                    return Dialect(delimiter, tuple(cells), through)
    dialect = _by_shape(head, header)
    if dialect is None:
        raise InputError(f"{path} is empty. It should hold a table.")
    if header:
        check_required(path, dialect.names, required)
    return dialect


def check_required(path: str, names: Sequence[str], required: Sequence[str]) -> None:
    present = {key(name) for name in names}
    if missing := [name for name in required if key(name) not in present]:
        raise InputError(
            f"{path} has no column {listing(missing)}; its header holds {listing(filter(None, names))}. "
            "Name the columns in a header row."
        )
