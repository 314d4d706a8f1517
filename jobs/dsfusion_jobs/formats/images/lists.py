"""An Arrow column of lists, nested lists, tensors or Spark ML vectors, as NumPy arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsfusion_core import InputError

NameRow = Callable[[int], str]
"""From a row's position in a column to its name in messages."""

# How Spark stores an ML vector. A sparse one has the type 0, and only it has a size and indices.
_VECTOR_FIELDS = ["type", "size", "indices", "values"]
_SPARSE = 0
_LIST_TYPES = (pa.ListType, pa.LargeListType, pa.FixedSizeListType)


def refuse_first(is_faulty: np.ndarray | pa.Array, name_row: NameRow, fault: str) -> None:
    """Raise for the first faulty row, if there is one. ``fault`` completes a sentence about it."""
    faulty = np.flatnonzero(np.asarray(is_faulty))
    if len(faulty):
        raise InputError(f"{name_row(int(faulty[0]))} {fault}")


def _is_vector(kind: pa.DataType) -> bool:
    return pa.types.is_struct(kind) and [field.name for field in kind] == _VECTOR_FIELDS


def holds_arrays(kind: pa.DataType) -> bool:
    """Whether a column of this type has an array of numbers in each row."""
    if isinstance(kind, pa.BaseExtensionType):
        kind = kind.storage_type
    if not isinstance(kind, _LIST_TYPES):
        return _is_vector(kind)
    while isinstance(kind, _LIST_TYPES):
        kind = kind.value_type
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal)
    return any(test(kind) for test in tests)


def _lengths(lists: pa.Array) -> np.ndarray:
    return pc.list_value_length(lists).fill_null(0).to_numpy().astype(np.int64)


def _numbers(values: pa.Array) -> np.ndarray:
    """Null becomes NaN."""
    if pa.types.is_decimal(values.type) or (values.null_count and not pa.types.is_floating(values.type)):
        values = values.cast(pa.float64(), safe=False)
    numbers = values.to_numpy(zero_copy_only=False)
    return numbers.astype(np.float32) if numbers.dtype == np.float16 else numbers


@dataclass(frozen=True, eq=False)
class Lists:
    """The arrays of some rows, which need not be of one shape.

    Attributes
    ----------
    shapes : ndarray of shape (n_rows, n_axes)
        Each row's shape.
    values : ndarray of shape (n_values,)
        All their values, end to end, with NaN for null.
    """

    shapes: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, column: pa.Array, name_row: NameRow) -> Self:
        """From a column that ``holds_arrays``. A row that is null, empty or ragged is refused."""
        refuse_first(column.is_null(), name_row, "has a null array. Fill it in or remove the row.")
        if isinstance(column.type, pa.FixedShapeTensorType) and column.storage.flatten().null_count == 0:
            stack = column.to_numpy_ndarray()
            return cls(np.tile(stack.shape[1:], (len(stack), 1)), stack.ravel())
        if isinstance(column, pa.ExtensionArray):
            column = column.storage
        lists = (
            cls._of_vectors(column, name_row) if _is_vector(column.type) else cls._of_lists(column, name_row)
        )
        refuse_first(lists.sizes == 0, name_row, "has an empty array. Fill it in or remove the row.")
        return lists

    @classmethod
    def _of_lists(cls, column: pa.Array, name_row: NameRow) -> Self:
        """Go down one axis at a time. On each, all of a row's lists must be as long as its first."""
        n_rows = len(column)
        lists_per_row = np.ones(n_rows, np.int64)
        axes = []
        while isinstance(column.type, _LIST_TYPES):
            lengths = _lengths(column)
            owners = np.repeat(np.arange(n_rows), lists_per_row)
            firsts = np.cumsum(lists_per_row) - lists_per_row
            axis = np.where(lists_per_row > 0, np.append(lengths, 0)[firsts], 0)
            is_odd = (lengths != axis[owners]) | np.asarray(column.is_null())
            refuse_first(
                np.bincount(owners[is_odd], minlength=n_rows) > 0,
                name_row,
                "has a ragged array: its inner lists are null or differ in length. Give them one length.",
            )
            axes.append(axis)
            lists_per_row = lists_per_row * axis
            column = column.flatten()
        return cls(np.column_stack(axes), _numbers(column))

    @classmethod
    def _of_vectors(cls, column: pa.StructArray, name_row: NameRow) -> Self:
        """Sparse vectors are filled up with zeros."""
        kinds, sparse_sizes, indices, stored = column.flatten()
        n_stored = _lengths(stored)
        stored_values = _numbers(stored.flatten())
        is_sparse = kinds.to_numpy(zero_copy_only=False) == _SPARSE
        if not is_sparse.any():
            return cls(n_stored[:, None], stored_values)

        fault = "has a sparse vector whose indices do not suit its size or its values. Write it again."
        sizes = np.where(is_sparse, sparse_sizes.fill_null(-1).to_numpy(), n_stored)
        refuse_first((_lengths(indices) != n_stored * is_sparse) | (sizes < 0), name_row, fault)

        # Each stored value's position within its own vector.
        owners = np.repeat(np.arange(len(column)), n_stored)
        positions = np.arange(len(owners)) - (np.cumsum(n_stored) - n_stored)[owners]
        positions[is_sparse[owners]] = indices.flatten().fill_null(-1).to_numpy()
        is_outside = (positions < 0) | (positions >= sizes[owners])
        refuse_first(np.bincount(owners[is_outside], minlength=len(column)) > 0, name_row, fault)

        values = np.zeros(sizes.sum(), stored_values.dtype)
        values[(np.cumsum(sizes) - sizes)[owners] + positions] = stored_values
        return cls(sizes[:, None], values)

    @property
    def sizes(self) -> np.ndarray:
        """How many values each row has."""
        return self.shapes.prod(axis=1)

    def rows_with(self, is_marked: np.ndarray) -> np.ndarray:
        """Whether each row has a marked value."""
        return np.logical_or.reduceat(is_marked, np.cumsum(self.sizes) - self.sizes)

    def stacked(self) -> np.ndarray | None:
        """All the rows in one array, or None if they differ in shape."""
        if (self.shapes != self.shapes[0]).any():
            return None
        return self.values.reshape(len(self.shapes), *self.shapes[0])

    def each(self) -> list[np.ndarray]:
        """Each row's own array."""
        parts = np.split(self.values, np.cumsum(self.sizes)[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]
