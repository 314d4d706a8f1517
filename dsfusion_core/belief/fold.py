"""The compiled loop that combines runs of sparse mass functions.

It multiplies and adds positive numbers only, so nothing cancels, and a set is focal in the result exactly
when it is in exact arithmetic.
"""

import math

import numpy as np

from dsfusion_core.belief.frames import MOST_FOCAL_SETS
from dsfusion_core.belief.ragged import Ragged
from dsfusion_core.foundation.compiled import compiled, inlined
from dsfusion_core.foundation.errors import InputError

INTERSECT, UNITE, DUBOIS_PRADE, PCR5, PCR6, ADD, MAXIMUM = range(7)
MOST_PCR6_TERMS = 100_000_000
_MOST_ROWS = 1 << 25
_STEP = 256
_SMALL, _LARGE = 2.0**-_STEP, 2.0**_STEP
_FAULTS = (
    "",
    f"has more than {MOST_FOCAL_SETS:,} focal sets, which is the limit. Coarsen the frame or the evidence",
    f"needs more than {MOST_PCR6_TERMS:,} terms under PCR6, which visits every choice of one focal set from "
    "each source. Use pcr5, which takes the sources in turn",
    f"takes one block of items past {_MOST_ROWS:,} focal sets in all. Use smaller batches or more partitions",
)
_TOO_MANY_SETS, _TOO_MANY_TERMS, _TOO_MANY_ROWS = 1, 2, 3


class TooLargeError(InputError):
    """A combination outgrew a limit. ``group`` says which of the combinations asked for."""

    def __init__(self, group: int, cause: str) -> None:
        super().__init__(group, cause)
        self.group, self.cause = group, cause

    def __str__(self) -> str:
        return f"The combination {self.cause}."


@inlined
def _open_table(table: np.ndarray, most: int) -> int:
    """Clear enough of the hash table for that many sets, and return the mask of its slots."""
    size = 8
    while size < 2 * min(most, MOST_FOCAL_SETS + 1):
        size *= 2
    for slot in range(size):
        table[slot] = -1
    return size - 1


@inlined
def _row(table: np.ndarray, slots: int, bits: np.ndarray, count: int) -> int:
    """The row that holds the set written at bits[count]; that is ``count`` itself if the set is new."""
    mixed = np.uint64(0)
    for w in range(bits.shape[1]):
        mixed = (mixed ^ bits[count, w] ^ (bits[count, w] >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    slot = np.int64(mixed >> np.uint64(40)) & slots
    while table[slot] >= 0:
        row, same = table[slot], True
        for w in range(bits.shape[1]):
            same &= bits[row, w] == bits[count, w]
        if same:
            return row
        slot = (slot + 1) & slots
    table[slot] = count
    return count


@compiled
def _sum(a: float, a_exponent: int, b: float, b_exponent: int) -> tuple[float, int]:
    if a_exponent < b_exponent:
        a, a_exponent, b, b_exponent = b, b_exponent, a, a_exponent
    return a + math.ldexp(b, max(b_exponent - a_exponent, -4096)), a_exponent


@inlined
def _add(
    table: np.ndarray,
    slots: int,
    bits: np.ndarray,
    mass: np.ndarray,
    power: np.ndarray,
    count: int,
    m: float,
    e: int,
) -> int:
    """Add m * 2**e to the set written at bits[count]. Returns the new count, one past the limit at most."""
    if m == 0 or count > MOST_FOCAL_SETS:
        return count
    row = _row(table, slots, bits, count)
    if row == count:
        mass[row], power[row] = m, e
        return count + 1
    if power[row] == e:
        mass[row] += m
    else:
        mass[row], power[row] = _sum(mass[row], power[row], m, e)
    return count


@compiled
def _rescale(mass: np.ndarray, power: np.ndarray, count: int) -> None:
    for row in range(count):
        while 0 < mass[row] < _SMALL:
            mass[row], power[row] = mass[row] * _LARGE, power[row] - _STEP
        while mass[row] > _LARGE:
            mass[row], power[row] = mass[row] * _SMALL, power[row] + _STEP


@compiled
def _pair(
    operation: int, left: tuple, held: int, right: tuple, low: int, high: int, out: tuple, table: np.ndarray
) -> int:
    """Combine the first ``held`` rows of left with the rows low:high of right."""
    (a_bits, a_mass, a_power), (b_bits, b_mass, b_power), (bits, mass, power) = left, right, out
    slots, count, words = _open_table(table, (held + 1) * (high - low + 1)), 0, bits.shape[1]
    for j in range(low, high):
        for i in range(held):
            meet = np.uint64(0)
            for w in range(words):
                bits[count, w] = a_bits[i, w] & b_bits[j, w]
                meet |= bits[count, w]
            m, e = a_mass[i] * b_mass[j], a_power[i] + b_power[j]
            if operation == UNITE or (operation == DUBOIS_PRADE and not meet):
                for w in range(words):
                    bits[count, w] = a_bits[i, w] | b_bits[j, w]
            elif operation == PCR5 and not meet:
                total, top = _sum(a_mass[i], a_power[i], b_mass[j], b_power[j])
                for w in range(words):
                    bits[count, w] = a_bits[i, w]
                count = _add(
                    table, slots, bits, mass, power, count, m * (a_mass[i] / total), e + a_power[i] - top
                )
                for w in range(words):
                    bits[count, w] = b_bits[j, w]
                m, e = m * (b_mass[j] / total), e + b_power[j] - top
            count = _add(table, slots, bits, mass, power, count, m, e)
        if count > MOST_FOCAL_SETS:
            break
    _rescale(mass, power, count)
    return count


@compiled
def _pool(
    operation: int, given: tuple, low: int, high: int, out: tuple, spare: np.ndarray, table: np.ndarray
) -> int:
    """Each set's total over the rows low:high, with rounding errors carried along; or its maximum, with
    the number of its rows in place of the exponent."""
    (in_bits, in_mass, in_power), (bits, mass, power) = given, out
    slots, count = _open_table(table, high - low), 0
    for j in range(low, high):
        for w in range(bits.shape[1]):
            bits[count, w] = in_bits[j, w]
        row = _row(table, slots, bits, count)
        if row == count:
            mass[row], power[row], spare[row] = in_mass[j], 1 if operation == MAXIMUM else in_power[j], 0.0
            count += 1
            if count > MOST_FOCAL_SETS:
                break
        elif operation == MAXIMUM:
            mass[row], power[row] = max(mass[row], in_mass[j]), power[row] + 1
        elif power[row] == in_power[j]:
            term = in_mass[j] - spare[row]
            total = mass[row] + term
            spare[row], mass[row] = (total - mass[row]) - term, total
        else:
            mass[row], power[row] = _sum(mass[row], power[row], in_mass[j], in_power[j])
            spare[row] = 0.0
    return count


@compiled
def _pcr6(given: tuple, starts: np.ndarray, out: tuple, table: np.ndarray) -> int:
    """Martin and Osswald's rule: every choice of one set from each source, the conflicting ones shared out."""
    (in_bits, in_mass, in_power), (bits, mass, power) = given, out
    sources, words = len(starts) - 1, bits.shape[1]
    choices = np.prod(np.diff(starts).astype(np.float64))
    if choices == 0 or choices * sources > MOST_PCR6_TERMS:
        return 0 if choices == 0 else -1
    first = starts[0]
    values = np.array([math.ldexp(in_mass[j], max(in_power[j], -4096)) for j in range(first, starts[-1])])
    slots, count, chosen = _open_table(table, int(choices) + len(values)), 0, starts[:-1].copy()
    for _ in range(int(choices)):
        product, total, meet = 1.0, 0.0, np.uint64(0)
        for j in chosen:
            product, total = product * values[j - first], total + values[j - first]
        for w in range(words):
            bits[count, w] = in_bits[chosen[0], w]
            for j in chosen:
                bits[count, w] &= in_bits[j, w]
            meet |= bits[count, w]
        if meet:
            count = _add(table, slots, bits, mass, power, count, product, 0)
        elif product > 0:
            for j in chosen:
                for w in range(words):
                    bits[count, w] = in_bits[j, w]
                count = _add(table, slots, bits, mass, power, count, product * values[j - first] / total, 0)
        for s in range(sources):
            chosen[s] += 1
            if chosen[s] < starts[s + 1]:
                break
            chosen[s] = starts[s]
    return count


@compiled
def _rows(count: int, words: int) -> tuple:
    return np.empty((count, words), np.uint64), np.empty(count), np.empty(count, np.int64)


@compiled
def _copy(source: tuple, low: int, count: int, target: tuple, at: int) -> None:
    for k in range(count):
        for w in range(source[0].shape[1]):
            target[0][at + k, w] = source[0][low + k, w]
        target[1][at + k], target[2][at + k] = source[1][low + k], source[2][low + k]


@compiled
def _fold(operation: int, given: tuple, starts: np.ndarray, groups: np.ndarray) -> tuple:
    words, room = given[0].shape[1], MOST_FOCAL_SETS + 2
    held, spare, table = _rows(room, words), _rows(room, words), np.empty(4 * MOST_FOCAL_SETS, np.int32)
    out, ends = _rows(len(given[1]), words), np.zeros(len(groups), np.int64)
    if operation < ADD:
        _rescale(given[1], given[2], len(given[1]))
    for group in range(len(groups) - 1):
        first, last = groups[group], groups[group + 1]
        if operation >= ADD:
            count = _pool(operation, given, starts[first], starts[last], held, spare[1], table)
        elif operation == PCR6:
            count = _pcr6(given, starts[first : last + 1], held, table)
        else:
            count = min(starts[first + 1] - starts[first], MOST_FOCAL_SETS + 1)
            _copy(given, starts[first], count, held, 0)
            for k in range(first + 1, last):
                if count <= MOST_FOCAL_SETS:
                    count = _pair(operation, held, count, given, starts[k], starts[k + 1], spare, table)
                    held, spare = spare, held
        if count < 0 or count > MOST_FOCAL_SETS:
            return out, ends, group, _TOO_MANY_TERMS if count < 0 else _TOO_MANY_SETS
        ends[group + 1] = ends[group] + count
        if ends[group + 1] > len(out[1]):
            if ends[group + 1] > _MOST_ROWS:
                return out, ends, group, _TOO_MANY_ROWS
            larger = _rows(2 * ends[group + 1], words)
            _copy(out, 0, ends[group], larger, 0)
            out = larger
        _copy(held, 0, count, out, ends[group])
    return out, ends, 0, 0


def fold(operation: int, masses: Ragged, groups: np.ndarray) -> Ragged:
    """One result for each run ``groups[g]:groups[g + 1]`` of mass functions, taken from left to right."""
    given = (
        np.array(masses.bits, np.uint64, order="C"),
        np.array(masses.mantissa, float),
        np.array(masses.exponent, np.int64),
    )
    out, ends, group, fault = _fold(
        operation, given, np.array(masses.starts, np.int64), np.array(groups, np.int64)
    )
    if fault:
        raise TooLargeError(group, _FAULTS[fault])
    bits, mantissa, exponent = (column[: ends[-1]] for column in out)
    if operation != MAXIMUM:
        return Ragged(bits, mantissa, exponent, ends)
    # A function without the set counts as 0 there.
    everywhere = exponent == np.repeat(np.diff(groups), np.diff(ends))
    return Ragged.of(bits, np.where(everywhere, mantissa, np.maximum(mantissa, 0)), ends)


def merged(masses: Ragged) -> Ragged:
    """With rows of one set added up."""
    return fold(ADD, masses, np.arange(len(masses) + 1))
