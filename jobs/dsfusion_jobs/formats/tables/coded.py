"""A column of text with few different values, held as a number for each row."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# So few values cost less to carry along than to weed out. Chosen by hand.
_FEW_VALUES = 64


def _code_type(values: pa.Array) -> np.dtype:
    """The narrowest type that can number the values."""
    return np.min_scalar_type(len(values))


@dataclass(frozen=True, eq=False)
class CodedText:
    """Row k holds ``values[codes[k]]``. Work on the text is then done once for each value, not for each row."""

    codes: np.ndarray
    values: pa.Array

    @classmethod
    def of(cls, codes: np.ndarray, values: pa.Array) -> Self:
        """With only the values that some row has, and the narrowest codes."""
        recoded = pc.dictionary_encode(pa.array(codes))
        used = values.take(recoded.dictionary)
        return cls(recoded.indices.to_numpy().astype(_code_type(used)), used)

    @classmethod
    def constant(cls, value: str, rows: int) -> Self:
        """That many rows of one value."""
        return cls(np.zeros(rows, np.uint8), pa.array([value], pa.string()))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """The rows of all the parts. The values are then distinct and sorted, so codes compare as text does."""
        merged = pc.dictionary_encode(pa.concat_arrays([part.values for part in parts]))
        order = pc.sort_indices(merged.dictionary)
        ranks = np.empty(len(order), _code_type(merged.dictionary))
        ranks[order.to_numpy()] = np.arange(len(order))
        stops = np.cumsum([len(part.values) for part in parts])
        new_codes = np.split(ranks[merged.indices.to_numpy()], stops[:-1])
        codes = [new.take(part.codes) for new, part in zip(new_codes, parts, strict=True)]
        return cls(np.concatenate(codes), merged.dictionary.take(order))

    def __getitem__(self, rows: np.ndarray) -> Self:
        """These rows, with all the values and the same codes."""
        return type(self)(self.codes[rows], self.values)

    def lightened(self) -> Self:
        """Fit to be sent elsewhere: without the values that no row has, if they could be many."""
        return self if len(self.values) <= _FEW_VALUES else self.of(self.codes, self.values)

    def at(self, row: int) -> str:
        """One row's text."""
        return self.values[int(self.codes[row])].as_py()

    def decoded(self) -> pa.Array:
        """Every row's text."""
        return self.values.take(self.codes)
