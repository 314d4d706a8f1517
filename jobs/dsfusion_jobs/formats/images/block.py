"""A block of images or arrays, with what is known of each."""

from dataclasses import dataclass
from typing import Self

import numpy as np


def take_known(values: np.ndarray | None, rows: np.ndarray | slice) -> np.ndarray | None:
    """Those rows of a column, or None if the column is unknown."""
    return None if values is None else values[rows]


def _join_known(parts: list[np.ndarray | None]) -> np.ndarray | None:
    known = [part for part in parts if part is not None]
    return np.concatenate(known) if known else None


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive templates or candidates.

    Attributes
    ----------
    index : ndarray of shape (n_items,)
        Each item's place in its input, from 0.
    arrays : ndarray of shape (n_items, ...)
        The images or signals.
    names, labels, sources : ndarray of shape (n_items,), or None
        Text for each item, where it is known.
    """

    index: np.ndarray
    arrays: np.ndarray
    names: np.ndarray | None = None
    labels: np.ndarray | None = None
    sources: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.index)

    def take(self, rows: np.ndarray | slice) -> Self:
        """A block of just those rows."""
        return type(self)(
            index=self.index[rows],
            arrays=self.arrays[rows],
            names=take_known(self.names, rows),
            labels=take_known(self.labels, rows),
            sources=take_known(self.sources, rows),
        )

    @classmethod
    def join(cls, blocks: list[Self]) -> Self:
        """The blocks of one input, end to end."""
        return cls(
            index=np.concatenate([block.index for block in blocks]),
            arrays=np.concatenate([block.arrays for block in blocks]),
            names=_join_known([block.names for block in blocks]),
            labels=_join_known([block.labels for block in blocks]),
            sources=_join_known([block.sources for block in blocks]),
        )
