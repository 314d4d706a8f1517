"""Many mass functions, each with focal sets of its own, in flat arrays."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

WIDEST_SHIFT = 4096
"""An exponent beyond this takes any float64 to 0 or infinity, so it is clipped to fit ``ldexp``'s C int."""

_LOWEST_EXPONENT = np.iinfo(np.int64).min // 4  # under any real one, and safe to subtract


def starts_of(sizes: np.ndarray) -> np.ndarray:
    """Where runs of these sizes start when laid end to end, and then where the last one stops."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def even_starts(count: int, size: int) -> np.ndarray:
    """As ``starts_of``, for ``count`` runs of one size."""
    return size * np.arange(count + 1)


def _joined_ranges(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The numbers of ``range(start, start + size)`` for each start and size, end to end."""
    offsets = starts_of(sizes)
    return np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], sizes)


def scaled(mantissa: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    """``mantissa * 2**exponent`` as float64, which is 0 where that is too small."""
    return np.ldexp(mantissa, exponent.clip(-WIDEST_SHIFT, WIDEST_SHIFT))


def weight_of_conflict(surviving: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    """-log(1 - K), where 1 - K = ``surviving * 2**exponent`` is the mass outside the empty set."""
    with np.errstate(divide="ignore"):
        weight = -np.log(surviving) - exponent * np.log(2)
    return np.maximum(weight, 0)  # rounding can leave it just under 0


@dataclass(frozen=True, eq=False)
class RaggedMasses:
    """Mass functions laid end to end, with a row for each focal set.

    The exponent is a whole number of its own, so no product of masses underflows: a mass that thousands
    of sources have made tiny is still there when later sources bear it out.

    Attributes
    ----------
    bits : ndarray of shape (n_rows, n_words)
        Each row's focal set, packed.
    mantissa, exponent : ndarray of shape (n_rows,)
        The row's mass is ``mantissa * 2**exponent``.
    starts : ndarray of shape (n_functions + 1,)
        Mass function k is the rows ``starts[k]:starts[k + 1]``.
    """

    bits: np.ndarray
    mantissa: np.ndarray
    exponent: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, bits: np.ndarray, masses: np.ndarray, starts: np.ndarray) -> Self:
        """From plain float64 masses."""
        return cls(bits, masses, np.zeros(len(masses), np.int64), starts)

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        """The functions of all the parts, in order."""
        return cls(
            bits=np.concatenate([part.bits for part in parts]),
            mantissa=np.concatenate([part.mantissa for part in parts]),
            exponent=np.concatenate([part.exponent for part in parts]),
            starts=starts_of(np.concatenate([part.sizes for part in parts])),
        )

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def sizes(self) -> np.ndarray:
        """How many rows each function has."""
        return np.diff(self.starts)

    @property
    def owners(self) -> np.ndarray:
        """The number of each row's function."""
        return np.repeat(np.arange(len(self)), self.sizes)

    @property
    def values(self) -> np.ndarray:
        """Each row's mass as float64."""
        return scaled(self.mantissa, self.exponent)

    @property
    def is_empty_set(self) -> np.ndarray:
        """Which rows hold the empty set."""
        return np.count_nonzero(self.bits, axis=1) == 0

    def take(self, functions: np.ndarray) -> Self:
        """The functions of these numbers, in this order."""
        sizes = self.starts[functions + 1] - self.starts[functions]
        rows = _joined_ranges(self.starts[functions], sizes)
        return type(self)(self.bits[rows], self.mantissa[rows], self.exponent[rows], starts_of(sizes))

    def keep(self, wanted: np.ndarray) -> Self:
        """Every function, with only the rows where ``wanted`` is true."""
        kept_before_row = starts_of(wanted)
        starts = kept_before_row[self.starts]
        return type(self)(self.bits[wanted], self.mantissa[wanted], self.exponent[wanted], starts)

    def normalised(self) -> tuple[Self, np.ndarray]:
        """m(A) / (1 - K) for each non-empty A, and each function's weight of conflict, -log(1 - K)."""
        kept = self.keep(~self.is_empty_set)
        owners = kept.owners

        # Scale each function so that its largest mass is near 1. Its sum then cannot underflow.
        mantissa, shift = np.frexp(kept.mantissa)
        exponent = kept.exponent + shift
        largest = np.full(len(self), _LOWEST_EXPONENT)
        np.maximum.at(largest, owners, exponent)
        exponent -= largest[owners]

        # 1 - K is summed from the masses that survive: K itself may have rounded to 1.
        surviving = np.bincount(owners, scaled(mantissa, exponent), len(self))
        normalised = replace(kept, mantissa=mantissa / surviving[owners], exponent=exponent)
        return normalised, weight_of_conflict(surviving, largest)
