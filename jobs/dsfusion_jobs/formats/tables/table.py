"""A table in memory, whose cells are read as text or as numbers, with errors that name the line."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsfusion_core.foundation.errors import InputError, suggestion
from dsfusion_jobs.formats.tables.coded import CodedText
from dsfusion_jobs.formats.tables.dialect import key
from dsfusion_jobs.formats.tables.numerals import MISSING, read_numerals

__all__ = ["MISSING", "Table"]


def _first_true(mask: pa.Array) -> int | None:
    """The position of the first true value, if there is one."""
    position = pc.index(mask, True).as_py()
    return None if position < 0 else position


@dataclass(frozen=True, eq=False)
class Table:
    """Columns by name, whatever their letter case.

    Attributes
    ----------
    path : str
        Where the rows came from, for messages.
    data : pyarrow.Table
        The cells. From a text file, every column is text.
    places : ndarray of shape (n_rows,)
        Each row's number in its file, for messages.
    unit : str
        What ``places`` counts: "line" or "row". If it is empty, messages name only the path.
    delimiter : str
        That of the text file. A semicolon suggests that commas are decimal marks.
    origins : ndarray of shape (n_rows,), optional
        Where the rows came from several files, each one's file and unit, as in ``scores.csv, line``.
    decimal_marks : frozenset of str
        Those that its numbers show beyond doubt, if any cell has a comma. They settle what 1.234 means.
    format : str
        What kind of file it came from, in words.
    remarks : tuple of str
        Sentences on what was passed over or guessed in reading it.
    """

    path: str
    data: pa.Table
    places: np.ndarray
    unit: str = "line"
    delimiter: str = ","
    origins: np.ndarray | None = None
    decimal_marks: frozenset[str] = frozenset()
    format: str = ""
    remarks: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.places)

    @property
    def names(self) -> list[str]:
        return self.data.column_names

    def take(self, rows: np.ndarray) -> Self:
        origins = None if self.origins is None else self.origins[rows]
        return replace(self, data=self.data.take(rows), places=self.places[rows], origins=origins)

    @classmethod
    def join(cls, parts: list[Self], path: str | None = None) -> Self:
        """The rows of all the parts, in order, as the table at ``path``. Each row keeps its place."""
        first = parts[0]
        path = path or first.path
        for part in parts:
            if part.names != first.names:
                raise InputError(f"{part.path} has other columns than {first.path}. Give them the same.")
        tables = [part.data for part in parts]
        is_alike = all(table.schema == first.data.schema for table in tables)
        try:
            data = pa.concat_tables(tables, promote_options="none" if is_alike else "permissive")
        except pa.ArrowException as error:
            raise InputError(
                f"The parts of {path} differ in their columns' types ({error}). Write them alike."
            ) from None
        origins = None
        if any(part.path != path or part.origins is not None for part in parts):
            origins = np.concatenate([part._origins() for part in parts])
        places = np.concatenate([part.places for part in parts])
        marks = frozenset().union(*(part.decimal_marks for part in parts))
        if marks and any(part.delimiter != first.delimiter for part in parts):
            marks = frozenset(".,")  # files of several dialects tell nothing about each other
        remarks = tuple(dict.fromkeys(remark for part in parts for remark in part.remarks))
        return replace(
            first, path=path, data=data, places=places, origins=origins, decimal_marks=marks, remarks=remarks
        )

    def _origins(self) -> np.ndarray:
        if self.origins is not None:
            return self.origins
        return np.array([f"{self.path}, {self.unit}"], object).repeat(len(self))

    def place(self, row: int) -> str:
        """Where a row is, in words: ``scores.csv, line 7``."""
        return f"{self._origins()[row]} {self.places[row]}" if self.unit else self.path

    def has(self, name: str) -> bool:
        return key(name) in self._positions

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        """The positions of the columns that have each ``key``."""
        positions: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            positions.setdefault(key(name), []).append(position)
        return positions

    def _name_of(self, column: str | int) -> str:
        return self.names[column] if isinstance(column, int) else column

    def column(self, name: str | int) -> pa.Array:
        """By name, or by position from 0."""
        found = self._stored(name)
        return found.dictionary_decode() if pa.types.is_dictionary(found.type) else found

    def type_of(self, name: str | int) -> pa.DataType:
        """The type in which a column is stored."""
        return self.data.field(self._position(name)).type

    def _stored(self, name: str | int) -> pa.Array:
        return self.data.column(self._position(name)).combine_chunks()

    def _position(self, name: str | int) -> int:
        matches = [name] if isinstance(name, int) else self._positions.get(key(name), [])
        if not matches:
            raise InputError(f"{self.path} has no column {name!r}. {suggestion(str(name), self.names)}")
        if len(matches) > 1:
            raise InputError(
                f"{self.path} has {len(matches)} columns called {name!r}. Rename or remove all but one."
            )
        return matches[0]

    def strings(self, name: str | int, allow_empty: bool = False) -> pa.Array:
        """The cells as text, trimmed: ``NA`` and ``007`` stay as they are."""
        column = self.column(name)
        name = self._name_of(name)
        if pa.types.is_floating(column.type):
            column = pc.if_else(pc.is_nan(column), None, column)
        if isinstance(column.type, pa.UuidType):  # which Arrow does not cast to text
            column = pa.array(
                [None if cell is None else str(cell) for cell in column.to_pylist()], pa.string()
            )
        try:
            cells = pc.utf8_trim_whitespace(column.cast(pa.string())).fill_null("")
        except pa.ArrowException:
            raise InputError(
                f"{self.path}: column {name!r} holds {column.type}. It should hold text."
            ) from None
        if not allow_empty and (row := _first_true(pc.equal(cells, ""))) is not None:
            raise InputError(f"{self.place(row)}: the {name} is empty. Fill it in or remove the row.")
        return cells

    def coded(self, name: str, allow_empty: bool = False) -> CodedText:
        """As ``strings``, but each different cell is looked at once. Two values may be alike once trimmed."""
        column = self._stored(name)
        if column.null_count > 0 or not pa.types.is_dictionary(column.type):
            is_plain = column.null_count == 0 and (
                pa.types.is_string(column.type) or pa.types.is_integer(column.type)
            )
            column = pc.dictionary_encode(column if is_plain else self.strings(name, allow_empty))
        cells = CodedText.of(column.indices.to_numpy(), column.dictionary)
        distinct = Table(self.path, pa.table({name: cells.values}), np.arange(len(cells.values)))
        values = distinct.strings(name, allow_empty=True)
        if not allow_empty and _first_true(pc.equal(values, "")) is not None:
            self.strings(name)  # which raises, and names the row
        return CodedText(cells.codes, values)

    def text(self, name: str | int, allow_empty: bool = False) -> np.ndarray:
        """As ``strings``, in a NumPy array."""
        return np.array(self.strings(name, allow_empty).to_pylist(), dtype=str)

    def numbers(self, name: str | int) -> np.ndarray:
        """The cells as float64, and NaN where missing. They may be written as ``read_numerals`` allows."""
        column = self.column(name)
        if pa.types.is_primitive(column.type) and not pa.types.is_temporal(column.type):
            return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        if "," not in self.decimal_marks:  # else 1.234 may be a number in thousands
            with suppress(pa.ArrowException):
                return column.cast(pa.float64()).to_numpy(zero_copy_only=False)
        given = self.strings(name, allow_empty=True)

        def refuse(row: int, fault: str) -> NoReturn:
            raise InputError(f"{self.place(row)}: the {self._name_of(name)} {given[row].as_py()!r} {fault}")

        return read_numerals(given, self.decimal_marks, self.delimiter, refuse)
