"""A table in which each row is an image, a series or a vector, with a column for each of its values."""

import math
import re

import numpy as np

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_core.matching.shapes import is_image
from dsfusion_jobs.formats.images.collection import ListedCollection
from dsfusion_jobs.formats.images.columns import ColumnNames
from dsfusion_jobs.formats.images.form import ArrayForm, form_of_arrays
from dsfusion_jobs.formats.images.labels import as_labels
from dsfusion_jobs.formats.tables.dialect import key
from dsfusion_jobs.formats.tables.reader import has_header, read_table, table_files
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.storage.files import FileSystem

MOST_BYTES = 1 << 30
"""Of such a table's files, which the driver reads whole."""

_LABEL_COLUMNS = ("label", "class", "target", "digit", "category", "y")
_ID_COLUMNS = ("id", "candidate", "imageid", "image_id", "index", "row", "name", "filename", "unnamed:_0")
_PIXEL_COLUMN = re.compile(r"(pixel|pix|px)_?\d+|\d+x\d+")
_LEAST_VALUES = 2
_HIGHEST_BYTE = 255


class RowCollection(ListedCollection):
    """Items that are in memory, as ``values`` of shape (items, ...)."""

    kind = "a table with a column for each value"

    def __init__(self, storage: FileSystem, path: str, values: np.ndarray) -> None:
        super().__init__(storage, path, len(values), table_files(storage, path))
        self.values = values

    def usual_form(self) -> ArrayForm:
        return form_of_arrays([self.values.shape[1:]])


def _read(storage: FileSystem, path: str) -> tuple[Table, bool]:
    """The table, and whether its columns have names. A first row of numbers is data, unless it counts the columns."""
    try:
        has_header(storage, path, None)
    except InputError:
        bare = read_table(storage, path, header=False)
        first_row = [
            bare.take(np.arange(1)).text(column, allow_empty=True)[0] for column in range(len(bare.names))
        ]
        numbers = [int(cell) for cell in first_row if cell.isdecimal()]
        counts_columns = len(numbers) > len(first_row) / 2 and set(np.diff(numbers)) == {1}
        return (read_table(storage, path) if counts_columns else bare), False
    return read_table(storage, path), True


def _position(table: Table, *names: str | None) -> int | None:
    keys = [key(name) for name in table.names]
    return next((keys.index(key(name)) for name in names if name and key(name) in keys), None)


def _n_classes(table: Table, position: int) -> float:
    """How many classes the column would name. It is infinite if its cells do not look like labels."""
    distinct = np.unique(table.text(position, allow_empty=True))
    try:
        numbers = distinct.astype(float)
    except ValueError:
        return math.inf if "" in distinct else 0  # text can only be the labels
    are_labels = (numbers == np.round(numbers)).all() and len(distinct) > 1
    return len(distinct) if are_labels else math.inf


def _unnamed_label(table: Table) -> int | None:
    """With no names to go by: the first column, as in the UCR archive, or the last, as in UCI's."""
    last = len(table.names) - 1
    at_first, at_last = _n_classes(table, 0), _n_classes(table, last)
    if math.isinf(min(at_first, at_last)):
        return None
    if max(at_first, at_last) < 2 * min(at_first, at_last):
        raise InputError(
            f"{table.path} has no header, and its first or its last column could be the labels. "
            "Name one by its number with --label-column, as in --label-column 1."
        )
    return 0 if at_first < at_last else last


def are_pixel_columns(names: list[str]) -> bool:
    """Whether they are all called as in pixel7 or 3x12."""
    return bool(names) and all(_PIXEL_COLUMN.fullmatch(key(name)) for name in names)


def _is_square(length: int) -> bool:
    side = math.isqrt(length)
    return side * side == length and is_image((side, side))


def _stacked(table: Table, positions: list[int], remarks: list[str]) -> np.ndarray:
    values = np.empty((len(table), len(positions)), np.float32)
    for column, position in enumerate(positions):
        values[:, column] = table.numbers(position)
    are_bytes = bool((values == values.clip(0, _HIGHEST_BYTE).round()).all())
    are_pixels = are_pixel_columns([table.names[position] for position in positions])
    if _is_square(len(positions)) and (are_bytes or are_pixels):
        side = math.isqrt(len(positions))
        remarks.append(f"{table.path}: each row was read as an image of {side} x {side} pixels, row by row.")
        return (values.astype(np.uint8) if are_bytes else values).reshape(len(table), side, side)
    return values


def read_value_rows(
    storage: FileSystem, path: str, columns: ColumnNames, labels_are_apart: bool
) -> RowCollection:
    """Columns that are no label, id or source hold the values, in their order."""
    if sum(file.size for file in table_files(storage, path)) > MOST_BYTES:
        raise InputError(
            f"{path} is over {MOST_BYTES >> 30} GiB, the limit for a table with a column for each value. "
            "Write it as Parquet with the list column 'array'."
        )
    table, has_names = _read(storage, path)
    label = _position(table, columns.label, *_LABEL_COLUMNS)
    identifier = _position(table, columns.id, *_ID_COLUMNS)
    source = _position(table, columns.source, "source")

    remarks = []
    is_unnamed = not has_names and label is None and not labels_are_apart
    if is_unnamed and not _is_square(len(table.names)) and (label := _unnamed_label(table)) is not None:
        remarks.append(f"{path} names no columns, so column {label + 1} was taken as the labels.")
    positions = [
        position for position in range(len(table.names)) if position not in (label, identifier, source)
    ]
    try:
        table.take(np.arange(min(len(table), 1))).numbers(positions[0])
    except (InputError, IndexError):
        positions = []
    if len(positions) < _LEAST_VALUES:
        raise InputError(
            f"{path} has no column 'path'; its header holds {listing(table.names)}. Give a manifest with that "
            "column, or a table with a column of numbers for each value."
        )

    collection = RowCollection(storage, path, _stacked(table, positions, remarks))
    collection.remarks = remarks
    if label is not None and any(table.text(label, allow_empty=True)):
        collection.labels = as_labels(table.text(label))
    if identifier is not None:
        collection.names = table.text(identifier)
    if source is not None:
        collection.sources = table.text(source)
    return collection
