"""How a batch of mass functions is held, and the moves between focal sets that its operations are made of."""

import copy
import math
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from dsfusion_core.belief import scattered
from dsfusion_core.belief.batches import MOST_DENSE_LABELS
from dsfusion_core.belief.frames import Frame
from dsfusion_core.belief.ragged import scaled
from dsfusion_core.foundation.errors import InputError, listing

_LOWEST = -(1 << 60)
_SPARSE_SHARE = 1 / 6


class Layout:
    """A row of masses for each focal set of the batch or, where most of those are zero, a sparse matrix.

    The rows of a sparse batch are made when an operation first asks for them.
    """

    _frame: Frame
    _conflict: np.ndarray
    _exponent: np.ndarray | None = None  # only where a mass is too small for float64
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
        mass = object.__new__(cls)
        mass._frame, mass._sets, mass._mantissa, mass._exponent = (
            frame,
            sets,
            np.ascontiguousarray(mantissa),
            exponent,
        )
        mass._conflict = np.broadcast_to(conflict, mantissa.shape[1:])
        return mass

    @classmethod
    def _of_sparse(cls, frame: Frame, matrix: csr_array, conflict: np.ndarray) -> Self:
        mass = object.__new__(cls)
        mass._frame, mass._sparse, mass._conflict = frame, matrix, conflict
        return mass

    def _matrix(self) -> csr_array:
        if self._sparse is not None:
            return self._sparse
        return scattered.scatter(self._flat, self._sets, self._frame.whole + 1)

    def _compact(self) -> Self:
        """Without unused sets, and sparse if that is far smaller."""
        mass = self._pruned()
        if (
            len(self._frame) > MOST_DENSE_LABELS
            or np.count_nonzero(mass._mantissa) >= _SPARSE_SHARE * mass._mantissa.size
        ):
            return mass
        return self._of_sparse(self._frame, mass._matrix(), self._conflict)

    @cached_property
    def _sets(self) -> list[int]:
        return np.flatnonzero(np.bincount(self._matrix().indices)).tolist()

    @cached_property
    def _mantissa(self) -> np.ndarray:
        """(sets, *shape)"""
        return self._matrix()[:, self._sets].T.toarray(order="C").reshape(len(self._sets), *self.shape)

    @property
    def _flat(self) -> np.ndarray:
        """(sets, items)"""
        return self._mantissa.reshape(len(self._sets), math.prod(self.shape))

    def _with_conflict(self, conflict: ArrayLike) -> Self:
        mass = copy.copy(self)
        mass._conflict = np.broadcast_to(conflict, self.shape)
        return mass

    @property
    def frame(self) -> tuple[str, ...]:
        return self._frame.labels

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch's shape; () for a single mass function."""
        return self._conflict.shape

    @property
    def conflict(self) -> Any:
        """The weight of conflict, -log(1 - K), that normalising has taken out. Where it is infinite the
        sources contradict each other totally, and every value is NaN."""
        return self._conflict[()]

    @property
    def _values(self) -> np.ndarray:
        """(..., sets)"""
        values = self._mantissa if self._exponent is None else scaled(self._mantissa, self._exponent)
        return np.moveaxis(np.where(np.isinf(self._conflict), np.nan, values), 0, -1)

    def _weighted(self, weights: np.ndarray) -> np.ndarray:
        """(..., columns): the masses times weights of (sets, columns)."""
        if self._sparse is None:
            sums = self._values @ weights
        else:
            padded = np.zeros((self._frame.whole + 1, weights.shape[1]))
            padded[self._sets] = weights
            sums = (self._sparse @ padded).reshape(*self.shape, weights.shape[1])
        return np.where(np.isinf(self._conflict)[..., None], np.nan, sums)

    def _pruned(self) -> Self:
        """Without the sets that have no mass anywhere in the batch."""
        rows = self._flat.any(axis=1)
        return self if rows.all() else self._rows(np.flatnonzero(rows))

    def _rows(self, chosen: np.ndarray) -> Self:
        contiguous = len(chosen) > 0 and chosen[-1] - chosen[0] == len(chosen) - 1
        rows = slice(chosen[0], chosen[-1] + 1) if contiguous else chosen  # a slice copies nothing
        exponent = None if self._exponent is None else self._exponent[rows]
        return self._of(
            self._frame, [self._sets[k] for k in chosen], self._mantissa[rows], exponent, self._conflict
        )

    def _moved(self, sets: list[int], frame: Frame | None = None) -> Self:
        """With each row's mass moved to its new set."""
        distinct = {mask: k for k, mask in enumerate(dict.fromkeys(sets))}
        rows = np.array([distinct[mask] for mask in sets], int)
        total, values, top = np.zeros((len(distinct), *self.shape)), self._mantissa, None
        if self._exponent is not None:
            top = np.full(total.shape, _LOWEST)
            np.maximum.at(top, rows, np.where(values > 0, self._exponent, _LOWEST))
            values = scaled(values, self._exponent - top[rows])
        for row, value in zip(rows, values, strict=True):
            total[row] += value
        return self._of(frame or self._frame, list(distinct), total, top, self._conflict)._pruned()

    def _widened(self, shape: tuple[int, ...]) -> Self:
        """Broadcast to a batch shape."""
        if shape == self.shape:
            return self
        mantissa, exponent = (
            None
            if part is None
            else np.moveaxis(np.broadcast_to(np.moveaxis(part, 0, -1), (*shape, len(part))), -1, 0)
            for part in (self._mantissa, self._exponent)
        )
        assert mantissa is not None
        return self._of(self._frame, self._sets, mantissa, exponent, self._conflict)

    def normalised(self) -> Self:
        """Without the empty set, and divided by the mass that survives."""
        if self._sparse is not None:
            matrix, survived = scattered.normalised(self._sparse)
            with np.errstate(divide="ignore"):
                removed = np.maximum(-np.log(survived), 0).reshape(self.shape)
            return self._of_sparse(self._frame, matrix, self._conflict + removed)
        if 0 not in self._sets:
            return self
        kept, top = self._rows(np.flatnonzero([mask != 0 for mask in self._sets])), np.zeros(())
        exponent, values = kept._exponent, kept._mantissa
        if exponent is not None:
            top = np.where(values > 0, exponent, _LOWEST).max(axis=0, initial=_LOWEST)
            exponent = exponent - top
        total = (values if exponent is None else scaled(values, exponent)).sum(axis=0)
        with np.errstate(divide="ignore"):
            conflict = self._conflict + np.maximum(-np.log(total) - top * np.log(2), 0)
        return self._of(self._frame, kept._sets, values / np.where(total > 0, total, 1), exponent, conflict)

    def _on(self, frame: Frame) -> Self:
        """On the same labels in another order."""
        if frame == self._frame:
            return self
        if set(frame.labels) != set(self.frame):
            raise InputError(
                f"The mass functions have different frames, {listing(frame.labels)} and {listing(self.frame)}. "
                "Build them with the same frame=."
            )
        return self._moved([frame.mask(self._frame.labels_of(focal)) for focal in self._sets], frame)
