"""Consecutive rows of a Parquet or catalog table, and the block of arrays that they hold."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsfusion_core import InputError
from dsfusion_core.matching.shapes import is_picture
from dsfusion_jobs.formats.images.block import Block
from dsfusion_jobs.formats.images.form import ArrayForm, squeezed
from dsfusion_jobs.formats.images.lists import Lists, holds_arrays, refuse_first
from dsfusion_jobs.formats.tables.table import Table


def plain_type(kind: pa.DataType) -> pa.DataType:
    """Text and bytes may be dictionary-coded or held as views, which Arrow can do less with."""
    if pa.types.is_dictionary(kind):
        kind = kind.value_type
    if pa.types.is_binary_view(kind):
        return pa.large_binary()
    return pa.large_string() if pa.types.is_string_view(kind) else kind


def _bytes_field(kind: pa.DataType) -> pa.DataType:
    """Hugging Face's datasets keep an image as a struct of its bytes and its path."""
    has_bytes = pa.types.is_struct(kind) and kind.get_field_index("bytes") >= 0
    return kind.field("bytes").type if has_bytes else kind


def _holds_files(kind: pa.DataType) -> bool:
    kind = plain_type(kind)
    tests = (pa.types.is_binary, pa.types.is_large_binary, pa.types.is_fixed_size_binary)
    return any(test(_bytes_field(kind)) for test in tests)


def holds_items(kind: pa.DataType) -> bool:
    """Whether a column of this type could hold arrays or encoded images."""
    return holds_arrays(kind) or _holds_files(kind)


def check_types(path: str, schema: pa.Schema, columns: dict[str, str]) -> None:
    """Refuse a table whose column of items has the wrong type. ``columns`` gives the column of each role."""
    for role, suits, wanted in (
        ("array", holds_arrays, "lists of numbers"),
        ("content", _holds_files, "bytes"),
    ):
        if role in columns and not suits(kind := schema.field(columns[role]).type):
            raise InputError(f"{path}: the column {columns[role]!r} holds {kind}. It should hold {wanted}.")


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows whose columns are named by their roles: ``array`` or ``content``, and ``id``, ``label``, ``source``.

    Attributes
    ----------
    path : str
        The table that the user gave.
    data : pyarrow.Table
        The cells.
    index : ndarray of shape (n_rows,)
        Each row's place in the whole table, from 0.
    part : str
        The file that they came from, if the table has several.
    """

    path: str
    data: pa.Table
    index: np.ndarray
    part: str = ""

    def __len__(self) -> int:
        return len(self.index)

    def take(self, rows: np.ndarray) -> Self:
        """A copy of those rows. Pickling a mere slice would send all of them."""
        return replace(self, data=self.data.take(rows), index=self.index[rows])

    def name_row(self, row: int) -> str:
        """A row in words, such as ``shoes: row 7 (from 0; id 'a7'; in day=2/part-0.parquet)``."""
        notes = ["from 0"]
        if "id" in self.data.column_names and self.data["id"][row].is_valid:
            notes.append(f"id {self.data['id'][row].as_py()!r}")
        if self.part:
            notes.append(f"in {self.part}")
        return f"{self.path}: row {self.index[row]} ({'; '.join(notes)})"

    def strings(self, role: str) -> pa.Array:
        """A column as trimmed text, which is empty for null. The number 7.0 is the label 7."""
        return Table(self.path, self.data, self.index, unit="").strings(role, allow_empty=True)

    def text(self, role: str) -> np.ndarray | None:
        """The column of that role, with no empty cell; or None if it was not read."""
        if role not in self.data.column_names:
            return None
        strings = self.strings(role)
        fault = f"has a null or empty {role}. Fill it in or remove the row."
        refuse_first(pc.equal(strings, ""), self.name_row, fault)
        coded = strings.dictionary_encode()
        return coded.dictionary.to_numpy(zero_copy_only=False).astype(str)[coded.indices.to_numpy()]

    def lists(self) -> Lists:
        """The arrays in the column ``array``."""
        return Lists.of(self.data["array"].combine_chunks(), self.name_row)

    def files(self) -> Iterator[tuple[bytes, str]]:
        """Each encoded image in the column ``content``, and its name for messages."""
        column = self.data["content"].combine_chunks()
        if pa.types.is_struct(column.type):
            column = pc.struct_field(column, "bytes")
        refuse_first(column.is_null(), self.name_row, "has null content. Fill it in or remove the row.")
        for row, content in enumerate(column.to_pylist()):
            yield content, self.name_row(row)

    def as_block(self, form: ArrayForm) -> tuple[Block, int]:
        """The checked items in that form, and how many of them were resized."""
        if "content" in self.data.column_names:
            arrays, n_resized = form.stack((form.decode(*file), file[1]) for file in self.files())
        else:
            arrays, n_resized = self._stack_lists(form)
        return Block(self.index, arrays, self.text("id"), self.text("label"), self.text("source")), n_resized

    def _stack_lists(self, form: ArrayForm) -> tuple[np.ndarray, int]:
        lists = self.lists()
        if lists.values.dtype.kind == "f" and not np.isfinite(lists.values).all():
            cure = "Fill it in or remove the row."
            refuse_first(lists.rows_with(np.isinf(lists.values)), self.name_row, f"holds infinity. {cure}")
            if not form.allows_gaps:
                has_gap = lists.rows_with(np.isnan(lists.values))
                refuse_first(has_gap, self.name_row, f"holds a null or NaN value. {cure}")

        stack = lists.stacked()
        if stack is not None and _is_same_layout(stack.shape[1:], form.shape):
            return stack.reshape(len(stack), *form.shape), 0

        # Only series, and images of a size that the user chose, may have another shape.
        named = [(array, self.name_row(row)) for row, array in enumerate(lists.each())]
        for array, where in named:
            if not (_is_same_layout(array.shape, form.shape) or _may_change(array, form)):
                cure = ", or pass --size" if is_picture(array.shape) and is_picture(form.shape) else ""
                raise InputError(
                    f"{where} has the shape {array.shape}, but the templates {form.shape}. "
                    f"Bring them to one shape{cure}."
                )
        return form.stack(named)


def _is_same_layout(shape: tuple[int, ...], wanted: tuple[int, ...]) -> bool:
    """Whether the two differ at most in axes of length 1, or in that one of them is flattened."""
    is_flattening = math.prod(shape) == math.prod(wanted) and 1 in (len(shape), len(wanted))
    return is_flattening or squeezed(shape) == squeezed(wanted)


def _may_change(array: np.ndarray, form: ArrayForm) -> bool:
    may_be_resized = form.has_chosen_size or form.of_pictures
    return form.is_shorter_series(array) or (may_be_resized and is_picture(array.shape))
