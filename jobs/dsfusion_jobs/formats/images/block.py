"""A block of images or arrays, with what is known of each."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive templates or candidates. Every field has one entry for each along its first axis."""

    index: np.ndarray
    arrays: np.ndarray
    names: np.ndarray | None = None
    labels: np.ndarray | None = None
    sources: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.index)

    def take(self, rows: np.ndarray | slice) -> Self:
        columns = (getattr(self, column.name) for column in fields(self))
        return type(self)(*(None if values is None else values[rows] for values in columns))  # type: ignore[arg-type]

    @classmethod
    def join(cls, blocks: list[Self]) -> Self:
        columns = ([getattr(block, column.name) for block in blocks] for column in fields(cls))
        return cls(*(None if parts[0] is None else np.concatenate(parts) for parts in columns))  # type: ignore[arg-type]
