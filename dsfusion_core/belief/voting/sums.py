"""Sums over the items, which come out the same in any order."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, Protocol, TypeVar

import numpy as np

from dsfusion_core.belief.voting.ballots import Ballots

T = TypeVar("T")

GRID = 2.0**20
"""Terms are rounded to multiples of 1 / GRID, so float64 adds up to 8 billion of them exactly."""


def on_grid(terms: np.ndarray) -> np.ndarray:
    """The terms, rounded."""
    return np.rint(terms * GRID) / GRID


class Additive:
    """A dataclass whose fields all add."""

    def __add__(self: Any, other: Any) -> Any:
        return type(self)(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))


class Total(Protocol):
    """Applies a function to all the ballots, wherever they are held, and adds up the results."""

    def __call__(self, measure: Callable[[Ballots], T], /) -> T: ...
