"""The loop that combines each group of mass functions into one, by a step from ``rule_steps``."""

from typing import NamedTuple

import numpy as np

from dsfusion_core.belief.accumulator import MOST_SLOTS, FocalRows, copy_rows, empty_rows, rescale
from dsfusion_core.belief.frames import MOST_FOCAL_SETS
from dsfusion_core.belief.ragged import RaggedMasses
from dsfusion_core.belief.rule_steps import (
    ADD,
    MAXIMUM,
    MOST_PCR6_TERMS,
    PCR6,
    TOO_MANY_TERMS,
    combine_by_pcr6,
    combine_pair,
    pool,
)
from dsfusion_core.foundation.compiled import compiled
from dsfusion_core.foundation.errors import InputError

_MOST_ROWS = 1 << 25  # a bound on memory: 0.8 GB of results where a set fits one word

# The compiled loop reports the limit that it met by a number.
_NO_LIMIT = 0
_SET_LIMIT = 1
_TERM_LIMIT = 2
_ROW_LIMIT = 3
_CAUSES = {
    _SET_LIMIT: (
        f"has more than {MOST_FOCAL_SETS:,} focal sets, which is the limit. Coarsen the frame or the evidence"
    ),
    _TERM_LIMIT: (
        f"needs more than {MOST_PCR6_TERMS:,} terms under PCR6, which visits every choice of one focal set "
        "from each source. Use pcr5, which takes the sources in turn"
    ),
    _ROW_LIMIT: (
        f"takes one block of items past {_MOST_ROWS:,} focal sets in all. Use smaller batches or more partitions"
    ),
}


class TooLargeError(InputError):
    """A combination outgrew a limit. ``group`` says which of the combinations asked for."""

    def __init__(self, group: int, cause: str) -> None:
        super().__init__(group, cause)
        self.group = group
        self.cause = cause

    def __str__(self) -> str:
        return f"The combination {self.cause}."


class _Folded(NamedTuple):
    """The results' rows and where each starts; or the limit that was met, and the group that met it."""

    rows: FocalRows
    starts: np.ndarray
    limit: int
    group: int


@compiled
def _fold(operation: int, given: FocalRows, starts: np.ndarray, groups: np.ndarray) -> _Folded:
    words = given.bits.shape[1]
    room = MOST_FOCAL_SETS + 2  # one row to pass the limit, and one to write the next set in
    current = empty_rows(room, words)
    spare = empty_rows(room, words)
    table = np.empty(MOST_SLOTS, np.int32)
    out = empty_rows(len(given.mantissa), words)
    out_starts = np.zeros(len(groups), np.int64)

    pooling = operation in (ADD, MAXIMUM)
    if not pooling:
        rescale(given.mantissa, given.exponent, len(given.mantissa))

    for group in range(len(groups) - 1):
        first = groups[group]
        stop = groups[group + 1]

        # Combine the group's functions into the first `count` rows of `current`.
        if pooling:
            count = pool(operation, given, starts[first], starts[stop], current, spare.mantissa, table)
        elif operation == PCR6:
            count = combine_by_pcr6(given, starts[first : stop + 1], current, table)
        else:
            count = min(starts[first + 1] - starts[first], MOST_FOCAL_SETS + 1)
            copy_rows(given, starts[first], count, current, 0)
            for k in range(first + 1, stop):
                if count <= MOST_FOCAL_SETS:
                    count = combine_pair(
                        operation, current, count, given, starts[k], starts[k + 1], spare, table
                    )
                    current, spare = spare, current
        if count == TOO_MANY_TERMS:
            return _Folded(out, out_starts, _TERM_LIMIT, group)
        if count > MOST_FOCAL_SETS:
            return _Folded(out, out_starts, _SET_LIMIT, group)

        # Append them to the results, whose buffer doubles when it is full.
        end = out_starts[group] + count
        out_starts[group + 1] = end
        if end > len(out.mantissa):
            if end > _MOST_ROWS:
                return _Folded(out, out_starts, _ROW_LIMIT, group)
            larger = empty_rows(2 * end, words)
            copy_rows(out, 0, out_starts[group], larger, 0)
            out = larger
        copy_rows(current, 0, count, out, out_starts[group])
    return _Folded(out, out_starts, _NO_LIMIT, 0)


def fold(operation: int, masses: RaggedMasses, groups: np.ndarray) -> RaggedMasses:
    """One result for each group: the functions ``groups[g]:groups[g + 1]``, taken from left to right.

    Raises ``TooLargeError`` if a result outgrows a limit.
    """
    # These are copies, since the loop rescales its input in place.
    given = FocalRows(
        bits=np.array(masses.bits, np.uint64, order="C"),
        mantissa=np.array(masses.mantissa, float),
        exponent=np.array(masses.exponent, np.int64),
    )
    folded = _fold(operation, given, np.array(masses.starts, np.int64), np.array(groups, np.int64))
    if folded.limit != _NO_LIMIT:
        raise TooLargeError(folded.group, _CAUSES[folded.limit])

    end = folded.starts[-1]
    bits = folded.rows.bits[:end]
    mantissa = folded.rows.mantissa[:end]
    if operation != MAXIMUM:
        return RaggedMasses(bits, mantissa, folded.rows.exponent[:end], folded.starts)

    # A function that lacks a set has the value 0 there, so only a set in all of them can stay negative.
    occurrences = folded.rows.exponent[:end]
    group_sizes = np.repeat(np.diff(groups), np.diff(folded.starts))
    largest = np.where(occurrences == group_sizes, mantissa, np.maximum(mantissa, 0))
    return RaggedMasses.of(bits, largest, folded.starts)


def sum_duplicates(masses: RaggedMasses) -> RaggedMasses:
    """The same functions, with the rows that hold one set added up."""
    return fold(ADD, masses, np.arange(len(masses) + 1))
