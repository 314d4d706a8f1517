"""How a batch of mass functions is held, and the moves between focal sets that its operations are made of.

The private members here are shared by ``mass`` and ``combination``, and hidden only from users.
"""

import copy
import math
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from dsfusion_core.belief import scattered_sets
from dsfusion_core.belief.frames import Frame
from dsfusion_core.belief.ragged import scaled, weight_of_conflict
from dsfusion_core.belief.shared_sets import MOST_DENSE_LABELS
from dsfusion_core.foundation.errors import InputError, listing

FloatOrArray = Any
"""A float for one mass function, and an array for a batch. A union would make every caller check which."""

_LOWEST_EXPONENT = -(1 << 60)  # under any real one, and safe to subtract
_SPARSE_SHARE = 1 / 6  # a batch with a smaller share of non-zero masses is held sparse; chosen by hand


def _broadcast_rows(rows: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Broadcast every axis but the first to the shape."""
    sets_last = np.moveaxis(rows, 0, -1)
    return np.moveaxis(np.broadcast_to(sets_last, (*shape, len(rows))), -1, 0)


class MassLayout:
    """The arrays behind ``Mass``, in one of two forms.

    - Rows: ``_sets`` lists the masks of the batch's focal sets, and ``_mantissa`` has a row for each. Where
      a mass is too small for float64, the masses are ``_mantissa * 2**_exponent``.
    - Sparse, where most of those masses would be zero: ``_sparse`` is a matrix of items by subsets. The rows
      are made when an operation first asks for them.
    """

    _frame: Frame
    _conflict: np.ndarray  # -log(1 - K), of the batch's shape
    _exponent: np.ndarray | None = None
    _sparse: csr_array | None = None

    @classmethod
    def _of(
        cls,
        frame: Frame,
        sets: list[int],
        mantissa: np.ndarray,
        exponent: np.ndarray | None = None,
        conflict: ArrayLike = 0.0,
    ) -> Self:
        """From rows of shape (n_sets, ...), with no checks."""
        mass = object.__new__(cls)
        mass._frame = frame
        mass._sets = sets
        mass._mantissa = np.ascontiguousarray(mantissa)
        mass._exponent = exponent
        mass._conflict = np.broadcast_to(conflict, mantissa.shape[1:])
        return mass

    @classmethod
    def _of_sparse(cls, frame: Frame, matrix: csr_array, conflict: np.ndarray) -> Self:
        """From a matrix of shape (n_items, n_subsets). ``conflict`` gives the batch its shape."""
        mass = object.__new__(cls)
        mass._frame = frame
        mass._sparse = matrix
        mass._conflict = conflict
        return mass

    @property
    def frame(self) -> tuple[str, ...]:
        """The labels, in the order of any axis of labels."""
        return self._frame.labels

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch's shape, which is () for a single mass function."""
        return self._conflict.shape

    @property
    def conflict(self) -> FloatOrArray:
        """The weight of conflict, -log(1 - K), that normalising has taken out.

        Where it is infinite the sources contradict each other totally, and every value is NaN.
        """
        return self._conflict[()]  # indexing by () turns an array of no axes into a float

    # Views of the masses.

    @cached_property
    def _sets(self) -> list[int]:
        """The masks of the sets that have rows."""
        return np.flatnonzero(np.bincount(self._matrix().indices)).tolist()

    @cached_property
    def _mantissa(self) -> np.ndarray:
        """Shape (n_sets, ...)."""
        rows = self._matrix()[:, self._sets].T.toarray(order="C")
        return rows.reshape(len(self._sets), *self.shape)

    @property
    def _flat(self) -> np.ndarray:
        """The mantissas, of shape (n_sets, n_items)."""
        return self._mantissa.reshape(len(self._sets), math.prod(self.shape))

    @property
    def _values(self) -> np.ndarray:
        """The masses as float64 of shape (..., n_sets); NaN under total conflict."""
        values = self._mantissa
        if self._exponent is not None:
            values = scaled(values, self._exponent)
        return np.moveaxis(np.where(np.isinf(self._conflict), np.nan, values), 0, -1)

    def _matrix(self) -> csr_array:
        """The mantissas as a sparse matrix of shape (n_items, n_subsets)."""
        if self._sparse is not None:
            return self._sparse
        return scattered_sets.scatter(self._flat, self._sets, self._frame.subset_count)

    def _weighted_sums(self, weights: np.ndarray) -> np.ndarray:
        """The sum of m(A) weights[A] over the sets: (n_sets, n_columns) gives (..., n_columns)."""
        columns = weights.shape[1]
        if self._sparse is None:
            sums = self._values @ weights
        else:
            by_subset = np.zeros((self._frame.subset_count, columns))
            by_subset[self._sets] = weights
            sums = (self._sparse @ by_subset).reshape(*self.shape, columns)
        return np.where(np.isinf(self._conflict)[..., None], np.nan, sums)

    # The same masses, held in another way.

    def _with_conflict(self, conflict: ArrayLike) -> Self:
        mass = copy.copy(self)
        mass._conflict = np.broadcast_to(conflict, self.shape)
        return mass

    def _take_rows(self, chosen: np.ndarray) -> Self:
        """With only the sets at these rising positions."""
        rows: slice | np.ndarray = chosen
        if len(chosen) > 0 and chosen[-1] - chosen[0] == len(chosen) - 1:
            rows = slice(chosen[0], chosen[-1] + 1)  # a slice copies nothing
        sets = [self._sets[row] for row in chosen]
        exponent = None if self._exponent is None else self._exponent[rows]
        return self._of(self._frame, sets, self._mantissa[rows], exponent, self._conflict)

    def _pruned(self) -> Self:
        """Without the sets that have no mass anywhere in the batch."""
        is_focal = self._flat.any(axis=1)
        if is_focal.all():
            return self
        return self._take_rows(np.flatnonzero(is_focal))

    def _compact(self) -> Self:
        """Pruned, and sparse if that is far smaller."""
        mass = self._pruned()
        if len(self._frame) > MOST_DENSE_LABELS:
            return mass
        if np.count_nonzero(mass._mantissa) >= _SPARSE_SHARE * mass._mantissa.size:
            return mass
        return self._of_sparse(self._frame, mass._matrix(), self._conflict)

    def _broadcast_to(self, shape: tuple[int, ...]) -> Self:
        if shape == self.shape:
            return self
        mantissa = _broadcast_rows(self._mantissa, shape)
        exponent = None if self._exponent is None else _broadcast_rows(self._exponent, shape)
        return self._of(self._frame, self._sets, mantissa, exponent, self._conflict)

    def _reordered_as(self, frame: Frame) -> Self:
        """On a frame of the same labels in another order."""
        if frame == self._frame:
            return self
        if set(frame.labels) != set(self.frame):
            raise InputError(
                f"The mass functions have different frames, {listing(frame.labels)} and {listing(self.frame)}. "
                "Build them with the same frame=."
            )
        return self._transferred([frame.mask(self._frame.labels_of(focal)) for focal in self._sets], frame)

    # Operations.

    def _transferred(self, targets: list[int], frame: Frame | None = None) -> Self:
        """With the mass of row k moved to the set ``targets[k]``, which may be on another frame."""
        sets = list(dict.fromkeys(targets))
        row_of_set = {mask: row for row, mask in enumerate(sets)}
        rows = np.array([row_of_set[mask] for mask in targets], int)
        totals = np.zeros((len(sets), *self.shape))

        # Masses that meet in one set are first brought to the largest exponent among them.
        values = self._mantissa
        exponent = None
        if self._exponent is not None:
            exponent = np.full(totals.shape, _LOWEST_EXPONENT)
            np.maximum.at(exponent, rows, np.where(values > 0, self._exponent, _LOWEST_EXPONENT))
            values = scaled(values, self._exponent - exponent[rows])

        for row, value in zip(rows, values, strict=True):
            totals[row] += value
        return self._of(frame or self._frame, sets, totals, exponent, self._conflict)._pruned()

    def normalised(self) -> Self:
        """Remove the mass K of the empty set, and divide the other masses by 1 - K.

        Returns
        -------
        Mass
            The normalised function, whose ``conflict`` has grown by -log(1 - K).
        """
        if self._sparse is not None:
            matrix, surviving = scattered_sets.normalised(self._sparse)
            with np.errstate(divide="ignore"):
                removed = np.maximum(-np.log(surviving), 0).reshape(self.shape)
            return self._of_sparse(self._frame, matrix, self._conflict + removed)
        if 0 not in self._sets:
            return self

        # 1 - K = surviving * 2**largest, summed from the masses that survive: K may have rounded to 1.
        kept = self._take_rows(np.flatnonzero([mask != 0 for mask in self._sets]))
        mantissa = kept._mantissa
        exponent = kept._exponent
        if exponent is None:
            largest = np.zeros(())
            surviving = mantissa.sum(axis=0)
        else:
            largest = np.where(mantissa > 0, exponent, _LOWEST_EXPONENT).max(axis=0, initial=_LOWEST_EXPONENT)
            exponent = exponent - largest
            surviving = scaled(mantissa, exponent).sum(axis=0)

        conflict = self._conflict + weight_of_conflict(surviving, largest)
        mantissa = mantissa / np.where(surviving > 0, surviving, 1)
        return self._of(self._frame, kept._sets, mantissa, exponent, conflict)
