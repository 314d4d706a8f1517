"""An Excel workbook's sheet as comma-separated text, which is then read as any other."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_jobs.formats.tables.dialect import sniff

WORKBOOK_MEMBER = "xl/workbook.xml"
# A workbook is held in memory, so these bound it. Both chosen by hand.
MOST_WORKBOOK_BYTES = 256 << 20
_MOST_CELLS = 20_000_000

# openpyxl's streaming reader tells of neither of these, so they are found in the sheet's XML.
_MERGED_RANGE = re.compile(rb'<mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
_FORMULA_WITHOUT_VALUE = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(<v ?/>|<v></v>)?</c>'
)
_LEADING_ZEROS = re.compile(r"00+")  # the number format that shows 7 as 007


class Sheet(NamedTuple):
    """A sheet that is not empty. ``fault`` says why it cannot be used, if it cannot."""

    name: str
    text: str
    n_cells: int
    fault: str


def _value(cell: Any) -> object:
    """What the cell holds. Numbers stay numbers, so that they are written without quotes."""
    value = cell.value
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int) and _LEADING_ZEROS.fullmatch(cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    if isinstance(value, datetime.datetime) and "h" not in cell.number_format.lower():
        return value.date() if value.time() == datetime.time() else value
    return value


def _check_cells(n_cells: int) -> None:
    if n_cells > _MOST_CELLS:
        raise InputError(f"has a sheet of over {_MOST_CELLS:,} cells, which is the limit. Save it as CSV.")


def _rows(sheet: Any) -> list[list[object]]:
    """The sheet's rows from its first, all of one length."""
    sheet.reset_dimensions()  # some writers state them wrongly
    rows = []
    width = 0
    for cells in sheet.iter_rows():
        row = [_value(cell) for cell in cells]
        while row and row[-1] is None:
            row.pop()
        rows.append(row)
        width = max(width, len(row), 1)
        _check_cells(len(rows) * width)
    return [row + [None] * (width - len(row)) for row in rows]


def _fill_merged(rows: list[list[object]], xml: bytes) -> None:
    """A cell that is merged down several rows gives each of them its value."""
    from openpyxl.utils import range_boundaries

    for merged in _MERGED_RANGE.findall(xml):
        column, top, _, bottom = range_boundaries(merged.decode())
        for row in rows[top:bottom]:
            if column <= len(row):
                row[column - 1] = rows[top - 1][column - 1]


def _read_sheet(sheet: Any) -> Sheet:
    rows = _rows(sheet)
    n_cells = sum(cell is not None for row in rows for cell in row)
    with sheet._get_source() as source:
        xml = source.read()
    _fill_merged(rows, xml)

    fault = ""
    if formula := _FORMULA_WITHOUT_VALUE.search(xml):
        fault = f"the formula in {formula[1].decode()} was never calculated. Open the workbook and save it."
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerows(rows)
    return Sheet(sheet.title, text.getvalue(), n_cells, fault)


@lru_cache(maxsize=1)  # a table is opened several times, for its header and for its rows
def _sheets(content: bytes) -> list[Sheet]:
    """The visible sheets that are not empty."""
    import openpyxl  # slow to import, and seldom needed

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions, which hold no values
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
        sheets = [_read_sheet(sheet) for sheet in book.worksheets if sheet.sheet_state == "visible"]
    return [sheet for sheet in sheets if sheet.n_cells]


def _has_columns(sheet: Sheet, required: Sequence[str]) -> bool:
    try:
        sniff(sheet.text, "", required)
    except InputError:
        return False
    return True


def check_workbook_size(path: str, members: list[zipfile.ZipInfo]) -> None:
    """Raise if the archive's directory says that it unpacks past the limit."""
    size = sum(member.file_size for member in members)
    if size > MOST_WORKBOOK_BYTES:
        raise InputError(
            f"{path} unpacks to {size >> 20:,} MiB, and the limit for a workbook is {MOST_WORKBOOK_BYTES >> 20} MiB. "
            "Save it as CSV or Parquet."
        )


def read_sheet(content: bytes, path: str, required: Sequence[str]) -> tuple[str, tuple[str, ...]]:
    """The text of the fullest sheet that has the required columns, and a remark if there are other sheets."""
    try:
        sheets = _sheets(content)
    except InputError as error:
        raise InputError(f"{path} {error}") from None
    except (zipfile.BadZipFile, LookupError, ValueError, TypeError, SyntaxError, OSError) as error:
        cause = type(error).__name__
        raise InputError(f"{path} is not a readable workbook ({cause}). Open it and save it again.") from None
    if not sheets:
        return "", ()

    chosen = max(sheets, key=lambda sheet: (_has_columns(sheet, required), sheet.n_cells))
    if chosen.fault:
        raise InputError(f"{path}, sheet {chosen.name!r}: {chosen.fault}")
    others = [sheet.name for sheet in sheets if sheet is not chosen]
    remark = f"Only the sheet {chosen.name!r} was read, and not {listing(others)}."
    return chosen.text, (remark,) if others else ()
