"""Decorators for Numba compilation, with the options that every hot loop here shares.

Compiled functions release the GIL, and divide by zero as NumPy does. Their machine code is cached on disk.
Numba renews that cache only when a function's own file changes: after editing a function that compiled code
in another file calls, delete the package's ``__pycache__``.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# LLVM's flags to reorder sums, fuse a multiplication with an addition, and ignore the sign of zero.
# Unlike fastmath=True, they let NaN and infinity keep their meaning.
_VECTORISING_FLAGS = {"reassoc", "contract", "nsz"}


def _compile(function: Function, fastmath: set[str] | bool) -> Function:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    # For a module in a ZIP, as with --py-files, Numba caches under the home folder alone, and finds out
    # only at the first call that it cannot write there.
    is_plain_file = os.path.isfile(function.__code__.co_filename)
    try:
        return cast(Function, numba.njit(cache=is_plain_file, **options)(function))
    except RuntimeError:  # no writable place for the cache, as on a read-only executor
        return cast(Function, numba.njit(**options)(function))


def compiled(function: Function) -> Function:
    """Compile with arithmetic in the order written."""
    return _compile(function, fastmath=False)


def inlined(function: Function) -> Function:
    """Compile into each caller, for a step of an inner loop that takes arrays."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))


def vectorised(function: Function) -> Function:
    """Compile with sums that may be reordered, so that they run on vector instructions."""
    return _compile(function, fastmath=_VECTORISING_FLAGS)
