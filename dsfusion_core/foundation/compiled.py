"""Numba compilation with the options that every hot loop here shares."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract", "nsz"}


def _compile(function: Function, fastmath: set[str] | bool) -> Function:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no writable place for the cache, as on a read-only executor
        return cast(Function, numba.njit(**options)(function))


def compiled(function: Function) -> Function:
    """Compile with arithmetic in the order written."""
    return _compile(function, False)


def inlined(function: Function) -> Function:
    """Compile into each caller, for a step of an inner loop that takes arrays."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))


def vectorised(function: Function) -> Function:
    """Compile with leave to reorder sums."""
    return _compile(function, _REORDER)
