"""Compiled pieces that collect masses by focal set, as ``masses[focal] += mass`` would in a dict.

The sets found so far are the first ``count`` rows of a buffer, and a hash table leads from a set to its
row. To add a mass, write its set in the first free row, ``bits[count]``, and call ``accumulate``.
"""

import math
from typing import NamedTuple

import numpy as np

from dsfusion_core.belief.frames import MOST_FOCAL_SETS
from dsfusion_core.belief.ragged import WIDEST_SHIFT
from dsfusion_core.foundation.compiled import compiled, inlined

# Mantissas are kept between these, so that a product of three stays inside float64's 2**-1022.
_EXPONENT_STEP = 256
_SMALLEST_MANTISSA = 2.0**-_EXPONENT_STEP
_LARGEST_MANTISSA = 2.0**_EXPONENT_STEP

_GOLDEN_RATIO = 0x9E3779B97F4A7C15  # 2**64 over the golden ratio, the multiplier of Fibonacci hashing
_FREE_SLOT = -1
_FEWEST_SLOTS = 8
MOST_SLOTS = 4 * MOST_FOCAL_SETS  # the first power of 2 that holds twice the limit and one set more


class FocalRows(NamedTuple):
    """Rows of focal sets and their masses, as in ``RaggedMasses``, in a form that Numba takes."""

    bits: np.ndarray
    mantissa: np.ndarray
    exponent: np.ndarray


@compiled
def empty_rows(count: int, words: int) -> FocalRows:
    """A buffer of ``count`` rows, not yet filled."""
    return FocalRows(np.empty((count, words), np.uint64), np.empty(count), np.empty(count, np.int64))


@compiled
def copy_rows(source: FocalRows, start: int, count: int, target: FocalRows, target_start: int) -> None:
    """Copy ``count`` rows between buffers."""
    for k in range(count):
        for word in range(source.bits.shape[1]):
            target.bits[target_start + k, word] = source.bits[start + k, word]
        target.mantissa[target_start + k] = source.mantissa[start + k]
        target.exponent[target_start + k] = source.exponent[start + k]


@inlined
def clear_table(table: np.ndarray, most_sets: int) -> int:
    """Clear enough of the hash table to stay half empty, and return the bit mask of those slots."""
    size = _FEWEST_SLOTS
    while size < 2 * min(most_sets, MOST_FOCAL_SETS + 1):
        size *= 2
    for slot in range(size):
        table[slot] = _FREE_SLOT
    return size - 1


@inlined
def find_row(table: np.ndarray, slot_mask: int, bits: np.ndarray, count: int) -> int:
    """The row of the set written at ``bits[count]``. A new set is entered, and its row is ``count``."""
    hashed = np.uint64(0)
    for word in range(bits.shape[1]):
        folded = bits[count, word] ^ (bits[count, word] >> np.uint64(32))
        hashed = (hashed ^ folded) * np.uint64(_GOLDEN_RATIO)
    slot = np.int64(hashed >> np.uint64(40)) & slot_mask  # the high bits are the best mixed

    # Linear probing: try the next slot until the set or a free slot turns up.
    while table[slot] >= 0:
        row = table[slot]
        same = True
        for word in range(bits.shape[1]):
            same &= bits[row, word] == bits[count, word]
        if same:
            return row
        slot = (slot + 1) & slot_mask
    table[slot] = count
    return count


@compiled
def scaled_sum(a: float, a_exponent: int, b: float, b_exponent: int) -> tuple[float, int]:
    """The mantissa and exponent of ``a * 2**a_exponent + b * 2**b_exponent``."""
    if a_exponent < b_exponent:
        return b + math.ldexp(a, max(a_exponent - b_exponent, -WIDEST_SHIFT)), b_exponent
    return a + math.ldexp(b, max(b_exponent - a_exponent, -WIDEST_SHIFT)), a_exponent


@inlined
def accumulate(
    table: np.ndarray,
    slot_mask: int,
    bits: np.ndarray,
    mantissa: np.ndarray,
    exponent: np.ndarray,
    count: int,
    term: float,
    term_exponent: int,
) -> int:
    """Add ``term * 2**term_exponent`` to the set written at ``bits[count]``.

    Returns the new count of sets, which stops at one past the limit.
    """
    if term == 0 or count > MOST_FOCAL_SETS:
        return count
    row = find_row(table, slot_mask, bits, count)
    if row == count:
        mantissa[row] = term
        exponent[row] = term_exponent
        return count + 1
    if exponent[row] == term_exponent:
        mantissa[row] += term
    else:
        mantissa[row], exponent[row] = scaled_sum(mantissa[row], exponent[row], term, term_exponent)
    return count


@compiled
def rescale(mantissa: np.ndarray, exponent: np.ndarray, count: int) -> None:
    """Bring the first ``count`` mantissas back into range. Powers of 2 change no digit."""
    for row in range(count):
        while 0 < mantissa[row] < _SMALLEST_MANTISSA:
            mantissa[row] *= _LARGEST_MANTISSA
            exponent[row] -= _EXPONENT_STEP
        while mantissa[row] > _LARGEST_MANTISSA:
            mantissa[row] *= _SMALLEST_MANTISSA
            exponent[row] += _EXPONENT_STEP
