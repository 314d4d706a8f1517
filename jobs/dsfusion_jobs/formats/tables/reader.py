"""The one reader of tables: delimited text in any common spelling, gzipped or not, and Parquet."""

import csv
import gzip
import io
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import BinaryIO, Self, TextIO, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv
import pyarrow.parquet as pq

from dsfusion_core.foundation.errors import InputError, suggestion
from dsfusion_jobs.formats.tables.dialect import Dialect, check_required, key, sniff
from dsfusion_jobs.storage.files import File, Storage
from dsfusion_jobs.storage.text import detect_encoding

MISSING = pa.array(["", "?", "na", "n/a", "#n/a", "nan", "null", "none"])
_NUMBER = r"^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"
_GROUPED = r"^[+-]?[1-9]\d{0,2}%s\d{3}$"


def _first(mask: pa.Array) -> int | None:
    position = pc.index(mask, True).as_py()
    return None if position < 0 else position


@dataclass(frozen=True, eq=False)
class Table:
    """Columns by name, whatever their letter case. ``places`` numbers each row for messages."""

    path: str
    data: pa.Table
    places: np.ndarray
    unit: str = "line"
    delimiter: str = ","

    def __len__(self) -> int:
        return len(self.places)

    @property
    def names(self) -> list[str]:
        return self.data.column_names

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, data=self.data.take(rows), places=self.places[rows])

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        data = (
            pa.concat_tables([part.data for part in parts])
            if len({part.data.schema for part in parts}) == 1
            else pa.concat_tables([part.data for part in parts], promote_options="permissive")
        )
        return replace(parts[0], data=data, places=np.concatenate([part.places for part in parts]))

    def place(self, row: int) -> str:
        return f"{self.path}, {self.unit} {self.places[row]}" if self.unit else self.path

    def has(self, name: str) -> bool:
        return key(name) in self._positions

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for k, found in enumerate(self.names):
            positions.setdefault(key(found), []).append(k)
        return positions

    def column(self, name: str | int) -> pa.Array:
        """By name, or by position from 0."""
        matches = [name] if isinstance(name, int) else self._positions.get(key(name), [])
        if not matches:
            raise InputError(f"{self.path} has no column {name!r}. {suggestion(str(name), self.names)}")
        if len(matches) > 1:
            raise InputError(
                f"{self.path} has {len(matches)} columns called {name!r}. Rename or remove all but one."
            )
        found = self.data.column(matches[0]).combine_chunks()
        return found.dictionary_decode() if pa.types.is_dictionary(found.type) else found

    def strings(self, name: str | int, allow_empty: bool = False) -> pa.Array:
        """The cells as text, trimmed: ``NA`` and ``007`` stay as they are."""
        column, name = self.column(name), self.names[name] if isinstance(name, int) else name
        if pa.types.is_floating(column.type):
            column = pc.if_else(pc.is_nan(column), None, column)
        try:
            cells = pc.utf8_trim_whitespace(column.cast(pa.string())).fill_null("")
        except pa.ArrowException:
            raise InputError(
                f"{self.path}: column {name!r} holds {column.type}. It should hold text."
            ) from None
        if not allow_empty and (row := _first(pc.equal(cells, ""))) is not None:
            raise InputError(f"{self.place(row)}: the {name} is empty. Fill it in or remove the row.")
        return cells

    def text(self, name: str | int, allow_empty: bool = False) -> np.ndarray:
        return np.array(self.strings(name, allow_empty).to_pylist(), dtype=str)

    def numbers(self, name: str | int) -> np.ndarray:
        """The cells as float64, and NaN where missing. Decimal commas are read unless they are ambiguous."""
        column = self.column(name)
        if pa.types.is_primitive(column.type) and not pa.types.is_temporal(column.type):
            return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        try:
            return column.cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowException:
            return self._spelled_numbers(name)

    def _spelled_numbers(self, column: str | int) -> np.ndarray:
        given, name = (
            self.strings(column, allow_empty=True),
            self.names[column] if isinstance(column, int) else column,
        )
        cells = pc.replace_substring(pc.utf8_lower(given), "\u2212", "-")
        commas = pc.match_substring(cells, ",")
        grouped = pc.match_substring_regex(cells, _GROUPED % ",")
        if self.delimiter != ";" and pc.all(pc.equal(commas, grouped)).as_py():
            doubtful = grouped  # no cell shows that the comma is a decimal mark
        else:
            doubtful = pc.and_(pc.match_substring_regex(cells, _GROUPED % r"\."), pc.any(commas))
        if (row := _first(doubtful)) is not None:
            raise InputError(
                f"{self.place(row)}: the {name} {given[row].as_py()!r} could be a decimal or a number in "
                "thousands. Write numbers with one decimal mark and no separator of thousands."
            )
        cells = pc.if_else(pc.is_in(cells, MISSING), None, pc.replace_substring(cells, ",", "."))
        if (row := _first(pc.invert(pc.match_substring_regex(cells, _NUMBER)))) is not None:
            raise InputError(
                f"{self.place(row)}: the {name} {given[row].as_py()!r} is not a number. Write it as 1234.5 or 0.25."
            )
        return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)


def _parse_regular(text: str, dialect: Dialect) -> list[pa.Array] | None:
    """The fast way, for text with one full row on each line."""
    names = [str(k) for k in range(len(dialect.names))]
    if re.search(r'[^\S\n]"', text) if '"' in text else False:
        return None
    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(text.encode()),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 24),
            arrow_csv.ParseOptions(delimiter=dialect.delimiter, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != text.count("\n") or text.count('"') % 2:
        return None
    return [column.combine_chunks() for column in table.columns]


def _parse_any(text: str, dialect: Dialect, path: str, first_line: int) -> tuple[list[pa.Array], np.ndarray]:
    reader = csv.reader(io.StringIO(text), delimiter=dialect.delimiter, skipinitialspace=True)
    width, rows, lines, line = len(dialect.names), [], [], first_line
    named = max((k + 1 for k, name in enumerate(dialect.names) if name), default=0)
    try:
        for row in reader:
            if any(cell.strip() for cell in row):
                if row[-1].endswith("\n") and first_line + reader.line_num - line > 1:
                    raise csv.Error("a quote is never closed")
                if len(row) < named or any(cell.strip() for cell in row[width:]):
                    raise InputError(
                        f"{path}, line {line}: {len(row)} cells, where the table has {named} columns. "
                        f"Complete or remove the row, and quote any cell that holds {dialect.delimiter!r}."
                    )
                rows.append((row + [""] * width)[:width])
                lines.append(line)
            line = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}. Check the quotes in this row.") from None
    columns = zip(*rows, strict=True) if rows else [()] * width
    return [pa.array(column, pa.string()) for column in columns], np.array(lines, np.int64)


def parse(text: str, dialect: Dialect, path: str, first_line: int) -> Table:
    """Whole lines of data, the first of which has that number in the file."""
    text = text.rstrip("\x1a")
    text += "" if text.endswith("\n") else "\n"
    columns = _parse_regular(text, dialect)
    if columns is None:
        columns, lines = _parse_any(text, dialect, path, first_line)
    else:
        lines = first_line + np.arange(len(columns[0]))
    columns = [pc.utf8_trim_whitespace(column) for column in columns]
    filled = np.zeros(len(lines), bool)
    for column in columns:
        if not filled.all():
            filled |= pc.not_equal(column, "").to_numpy(zero_copy_only=False)
    named = [(name, column) for name, column in zip(dialect.names, columns, strict=True) if name]
    data = pa.table([column for _, column in named], names=[name for name, _ in named])
    return Table(
        path, data if filled.all() else data.filter(filled), lines[filled], "line", dialect.delimiter
    )


@contextmanager
def unpacked(storage: Storage, path: str) -> Iterator[BinaryIO]:
    """The file's content, gunzipped if it is gzipped."""
    with storage.open(path) as stream:
        zipped = stream.read(2) == b"\x1f\x8b"
        stream.seek(0)
        try:
            yield cast(BinaryIO, gzip.GzipFile(fileobj=stream)) if zipped else stream
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"{path} is cut short or damaged ({error}). Copy it again.") from None


@contextmanager
def open_text(
    storage: Storage, path: str, required: Sequence[str] = (), header: bool = True
) -> Iterator[tuple[TextIO, Dialect]]:
    """The text with plain line ends, placed at the first line of data, and its dialect."""
    with unpacked(storage, path) as stream:
        text = io.TextIOWrapper(stream, detect_encoding(stream, path))
        dialect = sniff(text.read(1 << 18) + text.readline(), path, required, header)
        text.seek(0)
        for _ in range(dialect.lines_before_data):
            text.readline()
        yield text, dialect


def table_files(storage: Storage, path: str) -> list[File]:
    """The file, or the parts of a table that is a folder."""
    if not storage.is_folder(path):
        return [storage.file(path)]
    parts = [file for file in storage.files_below(path) if "/_" not in file.path[len(path) :]]
    if not parts:
        raise InputError(f"{path} holds no table. Give a CSV or Parquet file, or a folder of them.")
    return parts


def is_parquet(storage: Storage, path: str) -> bool:
    with storage.open(path) as stream:
        return stream.read(4) == b"PAR1"


@contextmanager
def parquet_faults(path: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{path} is not readable Parquet ({cause}). Write it again.") from None


def has_column(storage: Storage, path: str, name: str) -> bool:
    """Whether the file is a table with that column."""
    try:
        if is_parquet(storage, path):
            with parquet_faults(path), storage.open(path) as stream:
                check_required(path, pq.read_schema(stream).names, [name])
        else:
            with open_text(storage, path, [name]):
                pass
    except InputError:
        return False
    return True


def numeric_header(storage: Storage, path: str) -> str:
    """What a text table's first row holds: "names", "numbers", or "positions" such as 0,1,2."""
    with open_text(storage, path) as (_, dialect):
        cells = [name.lower().replace(",", ".") for name in dialect.names]
    start = [str(k) for k in range(min(len(cells) - 1, 4) + 2)]
    if len(cells) > 1 and cells[: len(start) - 1] in (start[:-1], start[1:]):
        return "positions"
    numbers = sum(bool(re.match(_NUMBER, cell)) for cell in cells)
    missing = sum(cell in MISSING.to_pylist() for cell in cells)
    return (
        "numbers" if 2 * numbers + missing >= len(cells) and (numbers or missing == len(cells)) else "names"
    )


def read_table(storage: Storage, path: str, required: Sequence[str] = (), header: bool = True) -> Table:
    """A whole table, on the driver. With no header, its columns are called 1, 2, 3 and so on."""
    files = table_files(storage, path)
    if is_parquet(storage, files[0].path):
        with parquet_faults(path):
            data = pa.concat_tables(pq.read_table(pa.py_buffer(storage.read(file.path))) for file in files)
        check_required(path, data.column_names, required)
        return Table(path, data, np.arange(1, len(data) + 1), "row")
    if len(files) > 1:
        raise InputError(f"{path} is a folder of {len(files)} text files. Give one table.")
    with open_text(storage, files[0].path, required, header) as (text, dialect):
        return parse(text.read(), dialect, files[0].path, dialect.lines_before_data + 1)
