"""Where the samples of a text file start, what separates them, and which lines above them are their headings.

The samples are found first, from the bottom up, since whatever a device writes above them has no fixed form.
"""

import csv
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from dsfusion_core import InputError
from dsfusion_jobs.formats.recordings.channels import identify
from dsfusion_jobs.formats.recordings.clock import SECONDS_IN, is_unix_time
from dsfusion_jobs.formats.recordings.dates import TIME_PATTERN
from dsfusion_jobs.formats.recordings.facts import facts_in
from dsfusion_jobs.formats.recordings.headings import is_known_heading, is_unit, name_and_unit
from dsfusion_jobs.formats.recordings.plain import NO_SAMPLES
from dsfusion_jobs.formats.tables.table import MISSING

SPACES = " "
"""The delimiter that stands for any run of spaces and tabs."""
BETWEEN_CELLS = re.compile(r"(?<!\d{4}-\d\d-\d\d)[ \t]+")  # a date keeps its time
COMMENT_MARKS = ("#", "%", "//")
SPREADSHEET_ERROR = r"#(?:N/A|DIV/0!|VALUE!|NUM!|REF!|NAME\?|NULL!)"
"""What a spreadsheet writes for a number that it could not work out. It starts as a comment does."""
_DELIMITERS = ("\t", ";", "|", ",", SPACES)  # the first wins a tie
_NUMBER = re.compile(
    r"[+\-\u2212]?((\d+([.,]\d*)?|[.,]\d+|\d{1,3}([., ]\d{3})+[.,]\d+)(e[+-]?\d+)?|inf)", re.I
)
_TIME = re.compile(TIME_PATTERN)
_MISSING = frozenset(MISSING.to_pylist())
# The key of a fact about a person, which must not be taken for a heading, as its value would then be printed.
PERSONAL_KEY = re.compile(r"name|nom|patient|subject|participant|birth|geburt|dob\b|user|wearer|\bid\b", re.I)
# All chosen by hand.
_ROWS_TO_TELL_DELIMITER = 12
_ROWS_TO_TELL_COLUMNS = 40
_ROWS_TO_TELL_DECIMALS = 500
_ROWS_WITHOUT_LEADING_ZERO = (
    60  # a tenth of all fractions start with 0, so this many show that there are none
)
_STRAY_ROWS_SEARCHED = 30
_HEADING_LINES_SEARCHED = 6
_MOST_WORDS_IN_HEADING = 4


@dataclass(frozen=True)
class TextLayout:
    """The form of a file.

    Attributes
    ----------
    delimiter, first_line : str, int
        What separates the cells, and the number of lines above the samples.
    kinds : list of str
        For each column: number, time or text.
    headings, units : list of str
        For each column, or empty if the file has no such line. There may be more headings than columns.
    other_lines : list of str
        The remaining lines above the samples. They may name a person.
    decimal_comma : bool
        Whether every comma among the samples is a decimal mark.
    """

    delimiter: str
    first_line: int
    kinds: list[str]
    headings: list[str]
    units: list[str]
    other_lines: list[str]
    decimal_comma: bool


def is_comment(line: str) -> bool:
    """Whether the line starts with a comment's mark."""
    return line.startswith(COMMENT_MARKS) and not re.match(SPREADSHEET_ERROR, line)


def cells_of(line: str, delimiter: str) -> list[str]:
    """Without their quotes and the spaces round them."""
    if delimiter == SPACES:
        line, delimiter = BETWEEN_CELLS.sub("\t", line.strip()), "\t"
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _kind(cell: str) -> str:
    if _NUMBER.fullmatch(cell):
        return "number"
    if cell.lower() in _MISSING:
        return "missing"
    return "time" if _TIME.match(cell) else "text"


def _best_delimiter(lines: list[str]) -> str:
    """The one that leaves the most digits in cells that are numbers or times, and then one that splits."""

    def merit(delimiter: str) -> tuple[int, bool]:
        rows = [cells_of(line, delimiter) for line in lines]
        values = "".join(cell for row in rows for cell in row if _kind(cell) != "text")
        splits = 2 * sum(len(row) > 1 for row in rows) > len(rows)
        return sum(map(values.count, "0123456789")), splits

    present = [delimiter for delimiter in _DELIMITERS[1:] if any(delimiter in line for line in lines)]
    return max([_DELIMITERS[0], *present], key=merit)


def _is_one_decimal_column(lines: list[str], header: bool | None) -> bool:
    """Whether lines such as 3,048 hold one number with a decimal comma, and not two whole numbers."""
    pair = re.compile(r"([+-]?\d+),(\d+(?:[eE][+-]?\d+)?)")
    first = next((k for k, line in enumerate(lines) if pair.fullmatch(line.strip())), None)
    if first is None:
        return False
    rows = [line.strip() for line in lines[first : first + _ROWS_TO_TELL_DECIMALS] if not is_comment(line)]
    rows = [row for row in rows if "," in row]
    pairs = [found.groups() for row in rows if (found := pair.fullmatch(row))]
    if len(pairs) < len(rows) or any(re.match(r"[+-]?0\d", whole) for whole, _ in pairs):
        return False
    if any(whole == "-0" or re.match(r"0\d", fraction) for whole, fraction in pairs):
        return True

    # The numbers could be either, so the heading decides, or else how the second ones are spread.
    above = cells_of(lines[first - 1], ",") if first and lines[first - 1].strip() else []
    if above and not is_comment(above[0]) and (len(above) == 2 or is_known_heading(above[0])):
        return len(above) == 1
    fractions = {fraction for _, fraction in pairs}
    is_every_digit = fractions == set("0123456789")
    if is_every_digit and len(pairs) >= _ROWS_WITHOUT_LEADING_ZERO and header is not True:
        raise InputError(
            "its lines may each be two whole numbers, or one with a decimal comma. Put a header row above them."
        )
    return False


def _column_kinds(rows: list[list[str]]) -> list[str]:
    """What most cells of each column are. An empty column counts as numbers."""
    with_values = [row for row in rows if any(_kind(cell) in ("number", "time") for cell in row)]
    if not with_values:
        return []
    # Counted from the bottom, so that the samples win a tie with what is above them.
    width = Counter(len(row) for row in reversed(with_values)).most_common(1)[0][0]
    kinds = []
    for column in zip(*(row for row in reversed(rows) if len(row) == width), strict=True):
        counts = Counter(kind for kind in map(_kind, column) if kind != "missing")
        kinds.append(counts.most_common(1)[0][0] if counts else "empty")
    return kinds


def _is_samples(line: str, delimiter: str, kinds: list[str]) -> bool:
    """Whether the line has a value, or a missing one, in every column that holds values."""
    if not line.strip() or is_comment(line):
        return False
    cells = cells_of(line, delimiter)
    valued = [position for position, kind in enumerate(kinds) if kind in ("number", "time")]
    if len(cells) <= valued[-1]:
        return False
    return all(_kind(cells[position]) in (kinds[position], "missing") for position in valued)


def _first_sample_line(lines: list[str], delimiter: str, kinds: list[str]) -> int:
    first = next((k for k, line in enumerate(lines) if _is_samples(line, delimiter, kinds)), len(lines))
    # A fact may be a bare number, and a spreadsheet pads an empty line with delimiters. Words then follow.
    balance = 0
    for number in range(first, min(first + _STRAY_ROWS_SEARCHED, len(lines))):
        line = lines[number]
        if _is_samples(line, delimiter, kinds):
            balance += any(character.isdigit() for character in line)
        elif line.strip() and (balance == 0 or not is_comment(line)):
            balance -= 1
            if balance < 0:
                return number + 1 + _first_sample_line(lines[number + 1 :], delimiter, kinds)
    return first


def _is_damaged_row(lines: list[str], number: int, delimiter: str, width: int) -> bool:
    """Whether the line is samples with a stray word among them: mostly numbers, straight under plain headings."""
    if number < 1 or is_comment(lines[number]) or re.search("[:=]", lines[number]):
        return False
    cells = cells_of(lines[number], delimiter)
    above = cells_of(lines[number - 1], delimiter)
    n_numbers = sum(_kind(cell) == "number" for cell in cells)
    fits = len(cells) == len(above) == width
    return fits and 2 * n_numbers >= width and _is_header(above, width, 0, is_doubtful=True)


def _heading_cells(line: str, delimiter: str, width: int) -> list[str]:
    line = line.lstrip("#%/ ") if is_comment(line) else line
    if delimiter != SPACES:
        return cells_of(line, delimiter)
    # A heading may hold a space: before its unit, or where wider spaces set the columns apart.
    splittings = (
        re.split(between, line.strip())
        for between in (r"\s+(?![(\[\s])", r"(?i)(?<!date)\s+(?![(\[\s])", r"\s{2,}|\t", r"\s+", ",")
    )
    fitting = next((cells for cells in splittings if len(cells) == width), cells_of(line, SPACES))
    return [cell.strip('" ') for cell in fitting]


def _is_header(cells: list[str], width: int, spare: int, is_doubtful: bool) -> bool:
    """Whether the cells can be the headings. In a doubtful place, they must plainly be.

    ``spare`` counts the empty columns at the end, which may have headings or not.
    """
    filled = [cell for cell in cells if cell]
    known = sum(map(is_known_heading, filled))
    if not filled or len(cells) < width:
        return False
    # A key and its value look like two headings, unless the second is plainly a lead's: subject,ECG.
    is_key = PERSONAL_KEY.search(cells[0]) or re.search("[:=]", cells[0])
    ends_in_lead = len(filled) == 2 and identify(name_and_unit(filled[1])[0]).modality in ("eeg", "ecg")
    is_fact = is_key and len(filled) <= 2 and not ends_in_lead and not cells[0].startswith("Unnamed:")
    is_sentence = width == 1 and len(cells[0].split()) > _MOST_WORDS_IN_HEADING
    if is_fact or is_sentence or facts_in([" ".join(cells)]).rate_hz:
        return False
    if is_doubtful or len(filled) > width + spare or len(filled) < width - 1:
        return 2 * known > len(filled) or (known > 0 and len(filled) > 2 and not is_doubtful)
    return True


def _find_headings(
    lines: list[str], first: int, delimiter: str, width: int
) -> tuple[dict[str, list[str]], list[int]]:
    """The cells of the lines of "headings" and of "units", where there are such, and those lines' numbers."""
    above = lines[:first]
    found: dict[str, list[str]] = {}
    used: list[int] = []
    numbers = [k for k, line in enumerate(above) if line.strip(f" {delimiter}")]
    is_double_spaced = lines[first + 1 : first + 4 : 2] == ["", ""]
    for rank, number in enumerate(reversed(numbers[-_HEADING_LINES_SEARCHED:])):
        line = above[number]
        cells = _heading_cells(line, delimiter, width)
        if re.fullmatch("ChannelTitle=|UnitName=", cells[0]):  # LabChart puts its keys above the times
            cells[0] = "time" if cells[0] == "ChannelTitle=" else "s"
        filled = [cell for cell in cells if cell]
        is_units = len(cells) >= width and 2 * sum(map(is_unit, filled)) > len(filled)
        if is_units and "units" not in found:
            found["units"] = [cell.strip("'()[]") for cell in cells]
            used.append(number)
            continue

        is_adjacent = rank == len(used) and (number == len(above) - 1 - rank or is_double_spaced)
        ends_facts = width <= 2 and number - 1 in numbers and not is_comment(above[number - 1])
        is_doubtful = is_comment(line) or not is_adjacent or (ends_facts and not used)
        fits = delimiter != SPACES or len(cells) == width  # else it is not known which heading holds a space
        spare = len(cells_of(lines[first], delimiter)) - width
        if (
            fits
            and _is_header(cells, width, max(spare, 0), is_doubtful)
            and (is_adjacent or width > 1 or rank == 0)
        ):
            found["headings"] = cells
            used.append(number)
            break
    return found, used


def _counts_the_columns(cells: list[str]) -> bool:
    numbers = [str(number) for number in range(len(cells) + 1)]
    return len(cells) > 1 and cells in (numbers[:-1], numbers[1:])


def _numbers_as_header(cells: list[str], header: bool | None) -> bool:
    """Whether a first row of numbers is the header. pandas writes such a one, after an empty cell for its index."""
    if header is not None:
        return header
    if _counts_the_columns(cells):
        raise InputError(
            "its first row counts the columns, and may be a header or samples. Pass --header or --no-header."
        )
    return cells[0] == "" and (cells[1:] == ["0"] or _counts_the_columns(cells[1:]))


def _short_header(lines: list[str], first: int, delimiter: str, width: int) -> list[str]:
    """The headings where they are one short, as R writes them above its row names. Else empty."""
    if first == 0 or is_comment(lines[first - 1]):
        return []
    cells = _heading_cells(lines[first - 1], delimiter, width - 1)
    row_names = [cells_of(line, delimiter)[0] for line in lines[first : first + 3]]
    is_short = len(cells) == width - 1 and all(cells) and not PERSONAL_KEY.search(cells[0])
    return ["", *cells] if is_short and row_names == ["1", "2", "3"] else []


def _counts_the_samples(lines: list[str], delimiter: str, headings: list[str]) -> bool:
    """Whether the first line has no time, and one whole number for every channel: Biopac's count of samples."""
    time, *counts = cells_of(lines[0], delimiter)
    counts = list(filter(None, counts))
    has_no_time = time == "" and headings[0].lower() in SECONDS_IN and cells_of(lines[-1], delimiter)[0] != ""
    return has_no_time and len(set(counts)) == 1 and counts[0].isdigit()


def _rate_under_start(lines: list[str], delimiter: str) -> float | None:
    """The rate, where a line of Unix times and a line of rates precede the samples, as Empatica writes them."""
    with suppress(ValueError):
        start, rate_hz, sample = (float(cells_of(line, delimiter)[0]) for line in lines)
        if is_unix_time(start) and not is_unix_time(rate_hz) and not is_unix_time(sample):
            return rate_hz
    return None


def find_layout(lines: list[str], header: bool | None) -> TextLayout:
    """From a file's first lines. ``header`` is what the user says of a header row, if anything."""
    with_digits = (line for line in reversed(lines) if re.search(r"\d", line) and not is_comment(line))
    body = list(islice(with_digits, 2 * _ROWS_TO_TELL_COLUMNS))[::-1]
    body = body[len(body) // 3 :][-_ROWS_TO_TELL_COLUMNS:]
    delimiter = _best_delimiter(body[-_ROWS_TO_TELL_DELIMITER:])
    kinds = _column_kinds([cells_of(line, delimiter) for line in body])
    if delimiter == "," and len(kinds) == 2 and _is_one_decimal_column(lines, header):
        delimiter, kinds = "\t", ["number"]
    if "number" not in kinds:
        raise InputError(NO_SAMPLES)
    first = _first_sample_line(lines, delimiter, kinds)
    if first == len(lines):
        raise InputError("its rows of samples are not alike. Give each the same columns.")
    if _is_damaged_row(lines, first - 1, delimiter, len(kinds)):
        first -= 1  # so that it is refused as a row, and not taken for the headings

    # Empty columns at the end may have headings, or come from a delimiter that ends each line.
    ends_in_delimiter = kinds[-1] == "empty" and all(
        line.rstrip(" ").endswith(delimiter) for line in body[-2:]
    )
    width = len(kinds) - ends_in_delimiter
    found, used = ({}, []) if header is False else _find_headings(lines, first, delimiter, width)
    headings = found.get("headings", [])
    if not headings and header is not False and (headings := _short_header(lines, first, delimiter, width)):
        used.append(first - 1)
    other_lines = [
        line for k, line in enumerate(lines[:first]) if k not in used and line.strip(f" {delimiter}")
    ]
    if not headings and _numbers_as_header(cells_of(lines[first], delimiter), header):
        headings = cells_of(lines[first], delimiter)
        first += 1
    elif headings and _counts_the_samples(lines[first : first + 3], delimiter, headings):
        first += 1
    elif not headings and (rate := _rate_under_start(lines[first : first + 3], delimiter)):
        other_lines += [lines[first], f"fs: {rate}"]
        first += 2
    elif used and len(kinds) == 1:
        first = max(used) + 1  # in one column, an empty line is a missing sample

    if not headings and ends_in_delimiter and lines[first].rstrip(" ").endswith(delimiter):
        kinds.pop()
    numbers = [cell for line in body for cell in cells_of(line, delimiter) if _NUMBER.fullmatch(cell)]
    decimal_comma = delimiter != "," and "," in "".join(numbers) and "." not in "".join(numbers)
    kinds = [kind.replace("empty", "number") for kind in kinds]
    return TextLayout(delimiter, first, kinds, headings, found.get("units", []), other_lines, decimal_comma)
