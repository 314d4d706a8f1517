"""Approximate (Pincus 1991), sample (Richman and Moorman 2000) and permutation (Bandt and Pompe 2002) entropy."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dsfusion_core.foundation.compiled import compiled
from dsfusion_core.foundation.errors import InputError, check_between


class Entropies(NamedTuple):
    """Numbers for one series, and arrays for a batch. NaN where an entropy is undefined."""

    approximate: np.ndarray
    sample: np.ndarray
    permutation: np.ndarray


@compiled
def _mean_log(counts: np.ndarray, extra: int) -> float:
    """The mean of log(count + extra), with one logarithm for many factors."""
    total, product = 0.0, 1.0
    for count in counts:
        product *= count + extra
        if product > 1e280:
            total, product = total + np.log(product), 1.0
    return (total + np.log(product)) / len(counts)


@compiled
def _by_matches(x: np.ndarray, m: int, tolerance: float) -> tuple[float, float]:
    """One pass over templates sorted by their first value, so that each meets only those near it."""
    n = len(x) - m  # templates that have a next value; the last one has none, and only ApEn counts it
    order = np.argsort(x[:n])
    columns = np.empty((m + 1, n))
    for d in range(m + 1):
        for k in range(n):
            columns[d, k] = x[order[k] + d]
    short, long, close = np.zeros(n + 1, np.int64), np.zeros(n, np.int64), np.ones(n, np.int64)
    pairs_short = pairs_long = stop = 0
    for i in range(n):
        while stop < n and columns[0, stop] - columns[0, i] <= tolerance:
            stop += 1
        count = stop - i - 1
        for d in range(1, m - 1):
            row, own = columns[d, i + 1 :], columns[d, i]
            for j in range(count):
                close[j] = (close[j] if d > 1 else 1) & (abs(row[j] - own) <= tolerance)
        last, following = columns[m - 1, i + 1 :], columns[m, i + 1 :]
        own_last, own_following, others_short, others_long = (
            columns[m - 1, i],
            columns[m, i],
            short[i + 1 :],
            long[i + 1 :],
        )
        hits_short = hits_long = 0
        for j in range(count):
            hit = close[j] & (abs(last[j] - own_last) <= tolerance)
            both = hit & (abs(following[j] - own_following) <= tolerance)
            others_short[j] += hit
            others_long[j] += both
            hits_short, hits_long = hits_short + hit, hits_long + both
        short[i] += hits_short
        long[i] += hits_long
        pairs_short, pairs_long = pairs_short + hits_short, pairs_long + hits_long
    for k in range(n):
        hit = 1
        for d in range(m):
            hit &= abs(columns[d, k] - x[n + d]) <= tolerance
        short[k] += hit
        short[n] += hit
    approximate = _mean_log(short, 1) - np.log(n + 1) - _mean_log(long, 1) + np.log(n)
    return approximate, np.log(pairs_short / pairs_long) if pairs_long else np.nan


@compiled
def _by_order(x: np.ndarray, order: int, patterns: int) -> float:
    counts, total = np.zeros(patterns, np.int64), len(x) - order + 1
    for k in range(total):
        code = 0
        for i in range(order - 1):  # the Lehmer code, in which a later value that ties counts as larger
            code *= order - i
            for j in range(i + 1, order):
                code += x[k + j] < x[k + i]
        counts[code] += 1
    entropy = 0.0
    for count in counts:
        if count:
            entropy += count / total * np.log(total / count)
    return entropy / np.log(patterns)


@compiled
def _batch(rows: np.ndarray, m: int, r: float, relative: bool, order: int, patterns: int) -> np.ndarray:
    out = np.full((3, len(rows)), np.nan)
    for k in range(len(rows)):
        x = rows[k]
        if len(x) >= m + 2 and np.isfinite(x.sum()):
            out[0, k], out[1, k] = _by_matches(x, m, r * x.std() if relative else r)
        if len(x) > order and np.isfinite(x.sum()):
            out[2, k] = _by_order(x, order, patterns)
    return out


def entropies(
    series: ArrayLike, m: int = 2, r: float = 0.15, order: int = 3, *, relative: bool = True
) -> Entropies:
    """The three entropies along the last axis, in memory that is linear in the length.

    Templates of length ``m`` match when no pair of values differs by more than the tolerance: a distance of
    exactly the tolerance is a match. The tolerance is ``r`` times the series' deviation (divisor N), or ``r``
    itself if not ``relative``. Of two equal values the earlier ranks lower. Permutation entropy is scaled to
    [0, 1], and the others are in nats. A series that is too short or holds NaN gives NaN, and so does sample
    entropy with no match.
    """
    values = np.asarray(series, np.float64)
    if values.ndim == 0:
        raise InputError("series must be an array, with time along its last axis.")
    check_between("m", m, 1, 20)
    check_between("r", r, 0, math.inf)
    check_between("order", order, 2, 9)
    rows = np.ascontiguousarray(values.reshape(math.prod(values.shape[:-1]), values.shape[-1]))
    found = _batch(
        rows if rows.flags.writeable else rows.copy(),
        int(m),
        float(r),
        relative,
        int(order),
        math.factorial(order),
    )
    return Entropies(*found.reshape(3, *values.shape[:-1]))
