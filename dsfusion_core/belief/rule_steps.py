"""The compiled arithmetic of the rules, on the mass functions of one item.

Positive masses are only multiplied, divided and added, so nothing cancels, and a set is focal in the result
exactly when it is in exact arithmetic. Each step writes to the buffer ``out``, uses the hash table ``table``
as scratch, and returns how many rows it wrote.
"""

import math

import numpy as np

from dsfusion_core.belief.accumulator import FocalRows, accumulate, clear_table, find_row, rescale, scaled_sum
from dsfusion_core.belief.frames import MOST_FOCAL_SETS
from dsfusion_core.belief.ragged import WIDEST_SHIFT
from dsfusion_core.foundation.compiled import compiled

# The operations of combine_pair,
INTERSECT = 0
UNITE = 1
DUBOIS_PRADE = 2
PCR5 = 3
# of combine_by_pcr6,
PCR6 = 4
# and of pool.
ADD = 5
MAXIMUM = 6

MOST_PCR6_TERMS = 100_000_000  # chosen by hand, to bound the time of one item
TOO_MANY_TERMS = -1


@compiled
def combine_pair(
    operation: int,
    left: FocalRows,
    left_count: int,
    right: FocalRows,
    start: int,
    stop: int,
    out: FocalRows,
    table: np.ndarray,
) -> int:
    """Combine m1, the first ``left_count`` rows of ``left``, with m2, the rows ``start:stop`` of ``right``.

    Every pair of a focal set B of m1 and C of m2 has the mass m1(B) m2(C). The rules differ in where it goes.
    """
    left_bits, left_mantissa, left_exponent = left
    right_bits, right_mantissa, right_exponent = right
    bits, mantissa, exponent = out
    words = bits.shape[1]
    slot_mask = clear_table(table, (left_count + 1) * (stop - start + 1))
    count = 0
    for j in range(start, stop):
        for i in range(left_count):
            term = left_mantissa[i] * right_mantissa[j]
            term_exponent = left_exponent[i] + right_exponent[j]

            # The conjunctive rule: it goes to the intersection of B and C.
            overlap = np.uint64(0)
            for word in range(words):
                bits[count, word] = left_bits[i, word] & right_bits[j, word]
                overlap |= bits[count, word]

            if operation == UNITE or (operation == DUBOIS_PRADE and not overlap):
                # The disjunctive rule, and Dubois and Prade's for disjoint sets: it goes to their union.
                for word in range(words):
                    bits[count, word] = left_bits[i, word] | right_bits[j, word]

            elif operation == PCR5 and not overlap:
                # PCR5, for disjoint sets: B gets back m1(B)^2 m2(C) / (m1(B) + m2(C)),
                total, total_exponent = scaled_sum(
                    left_mantissa[i], left_exponent[i], right_mantissa[j], right_exponent[j]
                )
                for word in range(words):
                    bits[count, word] = left_bits[i, word]
                share = term * (left_mantissa[i] / total)
                share_exponent = term_exponent + left_exponent[i] - total_exponent
                count = accumulate(table, slot_mask, bits, mantissa, exponent, count, share, share_exponent)

                # and C gets back m1(B) m2(C)^2 / (m1(B) + m2(C)).
                for word in range(words):
                    bits[count, word] = right_bits[j, word]
                term *= right_mantissa[j] / total
                term_exponent += right_exponent[j] - total_exponent

            count = accumulate(table, slot_mask, bits, mantissa, exponent, count, term, term_exponent)
        if count > MOST_FOCAL_SETS:
            break
    rescale(mantissa, exponent, count)
    return count


@compiled
def combine_by_pcr6(given: FocalRows, starts: np.ndarray, out: FocalRows, table: np.ndarray) -> int:
    """Martin and Osswald's rule. Source s is the rows ``starts[s]:starts[s + 1]`` of ``given``.

    It visits every choice B1, ..., Bn of one focal set from each source, or returns ``TOO_MANY_TERMS``.
    """
    given_bits, given_mantissa, given_exponent = given
    bits, mantissa, exponent = out
    sources = len(starts) - 1
    words = bits.shape[1]
    choices = np.prod(np.diff(starts).astype(np.float64))
    if choices == 0:
        return 0
    if choices * sources > MOST_PCR6_TERMS:
        return TOO_MANY_TERMS

    first = starts[0]
    masses = np.empty(starts[-1] - first)
    for j in range(first, starts[-1]):
        masses[j - first] = math.ldexp(given_mantissa[j], max(given_exponent[j], -WIDEST_SHIFT))

    slot_mask = clear_table(table, int(choices) + len(masses))
    count = 0
    chosen = starts[:-1].copy()  # the row of each source's set
    for _ in range(int(choices)):
        product = 1.0  # m1(B1) ... mn(Bn)
        total = 0.0  # m1(B1) + ... + mn(Bn)
        for j in chosen:
            product *= masses[j - first]
            total += masses[j - first]

        overlap = np.uint64(0)
        for word in range(words):
            bits[count, word] = given_bits[chosen[0], word]
            for j in chosen:
                bits[count, word] &= given_bits[j, word]
            overlap |= bits[count, word]

        if overlap:
            # The product goes to the intersection, as in the conjunctive rule.
            count = accumulate(table, slot_mask, bits, mantissa, exponent, count, product, 0)
        elif product > 0:
            # It is conflict, and each Bs gets back product * ms(Bs) / total.
            for j in chosen:
                for word in range(words):
                    bits[count, word] = given_bits[j, word]
                share = product * masses[j - first] / total
                count = accumulate(table, slot_mask, bits, mantissa, exponent, count, share, 0)

        # Step to the next choice, as an odometer does.
        for source in range(sources):
            chosen[source] += 1
            if chosen[source] < starts[source + 1]:
                break
            chosen[source] = starts[source]
    return count


@compiled
def pool(
    operation: int,
    given: FocalRows,
    start: int,
    stop: int,
    out: FocalRows,
    compensation: np.ndarray,
    table: np.ndarray,
) -> int:
    """Each set's sum (``ADD``) or largest value (``MAXIMUM``) over the rows ``start:stop``.

    ``MAXIMUM`` takes plain floats, and writes in place of each set's exponent how many rows held that set.
    ``compensation`` is scratch for the rounding error of each sum.
    """
    given_bits, given_mantissa, given_exponent = given
    bits, mantissa, exponent = out
    slot_mask = clear_table(table, stop - start)
    count = 0
    for j in range(start, stop):
        for word in range(bits.shape[1]):
            bits[count, word] = given_bits[j, word]
        row = find_row(table, slot_mask, bits, count)
        if row == count:  # the set is new
            mantissa[row] = given_mantissa[j]
            exponent[row] = 1 if operation == MAXIMUM else given_exponent[j]
            compensation[row] = 0.0
            count += 1
            if count > MOST_FOCAL_SETS:
                break
        elif operation == MAXIMUM:
            mantissa[row] = max(mantissa[row], given_mantissa[j])
            exponent[row] += 1
        elif exponent[row] == given_exponent[j]:
            # Kahan's summation, which keeps its digits over millions of sources.
            term = given_mantissa[j] - compensation[row]
            total = mantissa[row] + term
            compensation[row] = (total - mantissa[row]) - term
            mantissa[row] = total
        else:
            mantissa[row], exponent[row] = scaled_sum(
                mantissa[row], exponent[row], given_mantissa[j], given_exponent[j]
            )
            compensation[row] = 0.0
    return count
