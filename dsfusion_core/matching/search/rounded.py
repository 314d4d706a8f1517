"""Rows rounded to small whole numbers, so that their products are exact.

BLAS adds in an order that depends on the shapes of its matrices, and so would make an answer depend on the partitions.
But float32 holds every whole number up to 2^24, and by the Cauchy-Schwarz inequality no partial sum of a product
exceeds the product of the two rows' lengths. So rows of a length under 4,096 give the same product in any order.
"""

from typing import NamedTuple, Self

import numpy as np

from dsfusion_core.foundation.compiled import compiled

# This leaves room for what rounding adds to a length. It moves a high correlation by about 0.00003.
# Eight bits would move it by 0.001, which is too coarse for confidence.
_LENGTH = 4_000


@compiled
def _scale(products: np.ndarray, row_scales: np.ndarray, column_scales: np.ndarray) -> None:
    for row in range(len(products)):
        for column in range(products.shape[1]):
            products[row, column] *= row_scales[row] * column_scales[column]


class RoundedRows(NamedTuple):
    """Whole numbers in float32, and the inverse of each row's length, or 0 for a flat row."""

    values: np.ndarray
    scales: np.ndarray

    @classmethod
    def of(cls, unit_rows: np.ndarray) -> Self:
        """From float32 rows of length 1 or 0."""
        values = np.rint(unit_rows * np.float32(_LENGTH))
        lengths = np.sqrt(np.einsum("ij,ij->i", values, values))
        return cls(values, np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0))

    def take(self, rows: np.ndarray | slice) -> Self:
        """Those rows alone."""
        return type(self)(self.values[rows], self.scales[rows])

    def correlate(self, other: Self) -> np.ndarray:
        """The correlation of each of these rows with each of the other's."""
        products = self.values @ other.values.T
        _scale(products, self.scales, other.scales)
        return products
