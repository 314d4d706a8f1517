"""Many mass functions, each with focal sets of its own, in flat arrays."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

_LOWEST = np.iinfo(np.int64).min // 4


def starts_of(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def spans(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The numbers start, start + 1, ... for each start and size, end to end."""
    offsets = starts_of(sizes)
    return np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], sizes)


def scaled(mantissa: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    return np.ldexp(mantissa, exponent.clip(-4096, 4096))


@dataclass(frozen=True, eq=False)
class Ragged:
    """Mass function k is the rows ``starts[k]:starts[k + 1]``. A row's mass is ``mantissa * 2**exponent``.

    The exponent is a whole number of its own, so no product of masses underflows: a mass that thousands
    of sources have worn down is still there when later sources bear it out.
    """

    bits: np.ndarray
    mantissa: np.ndarray
    exponent: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, bits: np.ndarray, masses: np.ndarray, starts: np.ndarray) -> Self:
        return cls(bits, masses, np.zeros(len(masses), np.int64), starts)

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        bits, mantissa, exponent, sizes = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("bits", "mantissa", "exponent", "sizes")
        )
        return cls(bits, mantissa, exponent, starts_of(sizes))

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def owners(self) -> np.ndarray:
        """Each row's mass function."""
        return np.repeat(np.arange(len(self)), self.sizes)

    @property
    def values(self) -> np.ndarray:
        return scaled(self.mantissa, self.exponent)

    @property
    def is_empty_set(self) -> np.ndarray:
        return np.count_nonzero(self.bits, axis=1) == 0

    def take(self, functions: np.ndarray) -> Self:
        sizes = self.starts[functions + 1] - self.starts[functions]
        rows = spans(self.starts[functions], sizes)
        return type(self)(self.bits[rows], self.mantissa[rows], self.exponent[rows], starts_of(sizes))

    def keep(self, rows: np.ndarray) -> Self:
        """Only the rows where the mask is true."""
        return type(self)(
            self.bits[rows], self.mantissa[rows], self.exponent[rows], starts_of(rows)[self.starts]
        )

    def normalised(self) -> tuple[Self, np.ndarray]:
        """Without the empty set and divided by the mass that survives; and -log of that mass."""
        kept = self.keep(~self.is_empty_set)
        owners, top = kept.owners, np.full(len(self), _LOWEST)
        mantissa, shift = np.frexp(kept.mantissa)
        exponent = kept.exponent + shift
        np.maximum.at(top, owners, exponent)
        exponent -= top[owners]
        total = np.bincount(owners, scaled(mantissa, exponent), len(self))
        with np.errstate(divide="ignore"):
            conflict = np.maximum(-np.log(total) - top * np.log(2), 0)
        return replace(kept, mantissa=mantissa / total[owners], exponent=exponent), conflict
