"""Numbers as people write them: with a decimal comma, separators of thousands, or a percent sign."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# The spellings of a missing number, in lower case. Hive and MySQL write \N.
MISSING = pa.array(["", "?", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "\\n"])
NUMBER_PATTERN = r"^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"

# Spaces of any width and apostrophes, which only ever separate thousands.
_SPACE = r"[ '\x{a0}\x{2009}\x{202f}\x{2019}]"
_SIGN = r"^[+\-\x{2212}]?"
LIKE_A_NUMBER = rf"{_SIGN}([\d.,]+|\d{{1,3}}({_SPACE}\d{{3}})+([.,]\d+)?)([eE][+-]?\d+)?({_SPACE}?%)?$"
_SPACED = rf"{_SIGN}\d{{1,3}}({_SPACE}\d{{3}})+([.,]\d+)?$"
_PERCENT = rf"{_SPACE}?%$"
_OTHER_MARK = {".": ",", ",": "."}
_FIRST_CELLS = 100  # chosen by hand

Refuse = Callable[[int, str], NoReturn]
"""Raises for a row. The text completes a sentence about its cell."""


def _grouped(decimal: str) -> str:
    """The pattern of 1,234,567.8 or of 1.234.567,8. Indian groups, as in 12,34,567, fit too."""
    separator = _OTHER_MARK[decimal]
    return rf"{_SIGN}[1-9]\d{{0,2}}([{separator}]\d{{2,3}})*[{separator}]\d{{3}}([{decimal}]\d+)?$"


def _two_faced(mark: str) -> str:
    """The pattern of 1,234 or of 1.234, which may be a decimal or a number in thousands."""
    return rf"{_SIGN}[1-9]\d{{0,2}}[{mark}]\d{{3}}$"


def _matches(cells: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(cells, pattern)


def _any(mask: pa.Array) -> bool:
    return bool(pc.any(mask).as_py())


def _refuse_first(mask: pa.Array, refuse: Refuse, fault: str) -> None:
    if (row := pc.index(mask, True).as_py()) >= 0:
        refuse(row, fault)


def _shows(cells: pa.Array, decimal: str) -> bool:
    """Whether some cell is a number only if this is its decimal mark."""
    plain = rf"{_SIGN}(\d+{_SPACE})*\d*[{decimal}]\d+([eE][+-]?\d+)?({_SPACE}?%)?$"
    numbers = cells.filter(_matches(cells, f"{plain}|{_grouped(decimal)}"))
    return _any(pc.invert(_matches(numbers, _two_faced(".,"))))


def _could_show(cells: pa.Array, decimal: str) -> bool:
    """A quick test: whether some cell has this mark, or the other one twice."""
    if _any(pc.match_substring(cells, decimal)):
        return True
    return _any(pc.greater(pc.count_substring(cells, _OTHER_MARK[decimal]), 1))


def decimal_marks(columns: Iterable[pa.Array]) -> frozenset[str]:
    """The decimal marks that some cell shows beyond doubt."""
    marks: set[str] = set()
    for cells in columns:
        for mark in _OTHER_MARK.keys() - marks:
            # The first cells mostly settle it, and the rest are searched only if they could.
            if _shows(cells[:_FIRST_CELLS], mark) or (_could_show(cells, mark) and _shows(cells, mark)):
                marks.add(mark)
    return frozenset(marks)


def _decimal_mark(cells: pa.Array, written: str, table_marks: frozenset[str], delimiter: str) -> str | None:
    """The decimal mark of a column that has cells such as 1,234, with the mark ``written``. None if in doubt."""
    marks = decimal_marks([cells])
    if not marks:  # the rest of the table must tell
        marks = table_marks
        if delimiter == "," and written == ".":  # there, a cell such as "1,2" may well be a list
            return None if marks == {","} else "."
    if not marks:
        return written if written == "." or delimiter == ";" else None
    if len(marks) > 1:
        return None
    (mark,) = marks
    has_ungrouped_thousands = _any(_matches(cells, _SIGN + r"\d{4}"))
    return None if mark != written and has_ungrouped_thousands else mark


def _without_thousands(
    cells: pa.Array, table_marks: frozenset[str], delimiter: str, refuse: Refuse
) -> pa.Array:
    """With no separators of thousands, and a point for the decimal mark."""
    for separator, decimal in _OTHER_MARK.items():
        is_grouped = _matches(cells, _grouped(decimal))
        if not _any(is_grouped):
            continue
        is_two_faced = _matches(cells, _two_faced(separator))
        if _any(is_two_faced):
            mark = _decimal_mark(cells, separator, table_marks, delimiter)
            if mark is None:
                fault = (
                    "could be a decimal or a number in thousands. Write numbers with one decimal mark and no "
                    "separator of thousands."
                )
                _refuse_first(is_two_faced, refuse, fault)
            if mark == separator:
                is_grouped = pc.and_not(is_grouped, is_two_faced)
        table_marks = table_marks | {decimal} if _any(is_grouped) else table_marks
        cells = pc.if_else(is_grouped, pc.replace_substring(cells, separator, ""), cells)

    is_spaced = _matches(cells, _SPACED)
    if _any(is_spaced):
        cells = pc.if_else(is_spaced, pc.replace_substring_regex(cells, _SPACE, ""), cells)
    return pc.replace_substring(cells, ",", ".")


def _with_plain_signs(cells: pa.Array) -> pa.Array:
    """With ASCII for full-width digits, and -1.5 for the (1.5) and 1.5- of accounts."""
    if not pc.all(pc.string_is_ascii(cells)).as_py():
        is_full_width = _matches(cells, r"^[\x{ff0b}-\x{ff19}]+$")
        cells = pc.if_else(is_full_width, pc.utf8_normalize(cells, "NFKC"), cells)
    if _any(pc.ends_with(cells, ")")) or _any(pc.ends_with(cells, "-")):
        cells = pc.replace_substring_regex(cells, r"^\((\d[\d.,]*)\)$|^(\d[\d.,]*)-$", r"-\1\2")
    return cells


def read_numerals(given: pa.Array, table_marks: frozenset[str], delimiter: str, refuse: Refuse) -> np.ndarray:
    """Trimmed text as float64, with NaN where missing. ``table_marks`` are the whole table's ``decimal_marks``."""
    cells = pc.replace_substring(pc.utf8_lower(given), "\u2212", "-")
    cells = pc.if_else(pc.is_in(cells, MISSING), None, cells)
    if "," not in table_marks:  # most columns that come here only have words for what is missing
        with suppress(pa.ArrowInvalid):
            return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)

    cells = _with_plain_signs(cells)
    is_percent = pc.and_(pc.ends_with(cells, "%"), pc.not_equal(cells, "%"))
    has_percent = _any(is_percent)
    if has_percent:
        cells = pc.replace_substring_regex(cells, _PERCENT, "")

    may_be_grouped = _any(_matches(cells, rf"[1-9]\d{{0,2}}([.,]|{_SPACE})\d{{3}}(\D|$)"))
    if may_be_grouped:
        cells = _without_thousands(cells, table_marks, delimiter, refuse)
    else:
        cells = pc.replace_substring(cells, ",", ".")
    fault = "is not a number. Write it as 1234.5 or 0.25."
    _refuse_first(pc.invert(_matches(cells, NUMBER_PATTERN)), refuse, fault)
    numbers = cells.cast(pa.float64())

    if has_percent:
        fault = "has no percent sign, though others in its column have. Write them all alike."
        _refuse_first(pc.and_not(pc.greater(pc.abs(numbers), 1), is_percent), refuse, fault)
        numbers = pc.if_else(is_percent, pc.divide(numbers, 100), numbers)
    return numbers.to_numpy(zero_copy_only=False)
