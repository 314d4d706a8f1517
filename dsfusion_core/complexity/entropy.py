"""Approximate (Pincus 1991), sample (Richman and Moorman 2000) and permutation (Bandt and Pompe 2002) entropy.

A *template* is a run of consecutive values. The first two entropies ask how often templates that match for
m values still match for m + 1. Here those are the *short* and the *long* templates.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dsfusion_core.foundation.compiled import compiled
from dsfusion_core.foundation.errors import InputError, check_between

_LONGEST_TEMPLATE = 20  # chosen by hand
_HIGHEST_ORDER = 9  # a bound on memory: each series counts order! patterns
_LARGEST_PRODUCT = 1e280  # one more factor cannot take it past float64's 1e308


class Entropies(NamedTuple):
    """The result of ``entropies``: numbers for one series, and arrays for a batch. NaN where undefined.

    Parameters
    ----------
    approximate : float or ndarray
        Approximate entropy, in nats.
    sample : float or ndarray
        Sample entropy, in nats.
    permutation : float or ndarray
        Permutation entropy, from 0 to 1.

    Examples
    --------
    >>> from dsfusion_core.complexity import entropies
    >>> rising = entropies([1, 2, 3, 4, 5])
    >>> print(rising.permutation, rising.sample)
    0.0 nan
    """

    approximate: np.ndarray
    sample: np.ndarray
    permutation: np.ndarray


@compiled
def _mean_log_matches(other_matches: np.ndarray) -> float:
    """The mean log of the templates' matches, each with itself counted. One logarithm serves many factors."""
    total = 0.0
    product = 1.0
    for count in other_matches:
        product *= count + 1
        if product > _LARGEST_PRODUCT:
            total += np.log(product)
            product = 1.0
    return (total + np.log(product)) / len(other_matches)


@compiled
def _approximate_and_sample(series: np.ndarray, m: int, tolerance: float) -> tuple[float, float]:
    """Both entropies, from one pass over the pairs of templates."""
    n = len(series) - m  # there are n long templates, and n + 1 short ones

    # Sort the long templates by their first value, so that each need only meet those just after it.
    order = np.argsort(series[:n])
    templates = np.empty((m + 1, n))
    for position in range(m + 1):
        for k in range(n):
            templates[position, k] = series[order[k] + position]

    # Count each template's matches with others. Flags are added as 0 or 1, so that the loops vectorise.
    short_matches = np.zeros(n + 1, np.int64)
    long_matches = np.zeros(n, np.int64)
    middle_is_close = np.ones(n, np.int64)
    short_pairs = 0
    long_pairs = 0
    stop = 0
    for i in range(n):
        # The candidates are the later templates whose first value is close.
        while stop < n and templates[0, stop] - templates[0, i] <= tolerance:
            stop += 1
        candidates = stop - i - 1

        # Compare the values between the first and the m-th, if there are any.
        for position in range(1, m - 1):
            others = templates[position, i + 1 :]
            own = templates[position, i]
            for j in range(candidates):
                close_so_far = middle_is_close[j] if position > 1 else 1
                middle_is_close[j] = close_so_far & (abs(others[j] - own) <= tolerance)

        # The m-th value settles a short match, and the next one a long match. Both templates are credited.
        others_last = templates[m - 1, i + 1 :]
        others_next = templates[m, i + 1 :]
        own_last = templates[m - 1, i]
        own_next = templates[m, i]
        others_short = short_matches[i + 1 :]
        others_long = long_matches[i + 1 :]
        own_short = 0
        own_long = 0
        for j in range(candidates):
            is_short_match = middle_is_close[j] & (abs(others_last[j] - own_last) <= tolerance)
            is_long_match = is_short_match & (abs(others_next[j] - own_next) <= tolerance)
            others_short[j] += is_short_match
            others_long[j] += is_long_match
            own_short += is_short_match
            own_long += is_long_match
        short_matches[i] += own_short
        long_matches[i] += own_long
        short_pairs += own_short
        long_pairs += own_long

    # The last short template has no next value, and only approximate entropy counts it.
    for k in range(n):
        is_match = 1
        for position in range(m):
            is_match &= abs(templates[position, k] - series[n + position]) <= tolerance
        short_matches[k] += is_match
        short_matches[n] += is_match

    # ApEn = Phi(m) - Phi(m + 1), where Phi is the mean log of the share of templates that match.
    phi_short = _mean_log_matches(short_matches) - np.log(n + 1)
    approximate = phi_short - _mean_log_matches(long_matches) + np.log(n)
    # SampEn = -log(A / B), where A pairs of long templates match, and B pairs of short ones.
    sample = np.log(short_pairs / long_pairs) if long_pairs else np.nan
    return approximate, sample


@compiled
def _permutation(series: np.ndarray, order: int, patterns: int) -> float:
    """Shannon's entropy of the ordinal patterns, over its greatest value. ``patterns`` is order!."""
    counts = np.zeros(patterns, np.int64)
    total = len(series) - order + 1
    for k in range(total):
        # Number the pattern by its Lehmer code, whose digit i counts the later values under value i.
        code = 0
        for i in range(order - 1):
            code *= order - i
            for j in range(i + 1, order):
                code += series[k + j] < series[k + i]
        counts[code] += 1
    entropy = 0.0
    for count in counts:
        if count:
            entropy += count / total * np.log(total / count)
    return entropy / np.log(patterns)


@compiled
def _each_row(rows: np.ndarray, m: int, r: float, relative: bool, order: int, patterns: int) -> np.ndarray:
    """The approximate, sample and permutation entropy of each row, of shape (3, n_rows)."""
    out = np.full((3, len(rows)), np.nan)
    for k in range(len(rows)):
        series = rows[k]
        if not np.isfinite(series.sum()):
            continue
        if len(series) >= m + 2:  # two long templates
            tolerance = r * series.std() if relative else r
            out[0, k], out[1, k] = _approximate_and_sample(series, m, tolerance)
        if len(series) > order:  # two patterns
            out[2, k] = _permutation(series, order, patterns)
    return out


def entropies(
    series: ArrayLike, m: int = 2, r: float = 0.15, order: int = 3, *, relative: bool = True
) -> Entropies:
    """Compute approximate, sample and permutation entropy, in memory that is linear in the length.

    The defaults are those of Napoli 2018, chapter 5.

    Parameters
    ----------
    series : array-like of shape (..., n_values)
        One series, or a batch with time along the last axis.
    m : int
        The length of the templates of approximate and sample entropy, from 1 to 20.
    r : float
        The tolerance. Templates match when no pair of values differs by more, so a distance of exactly the
        tolerance is a match.
    order : int
        The length of the patterns of permutation entropy, from 2 to 9. Of two equal values, the earlier
        ranks lower.
    relative : bool
        Whether ``r`` is a multiple of each series' standard deviation (divisor N), or is in the series' units.

    Returns
    -------
    Entropies
        Each has the shape of the leading axes. A series that is too short or holds NaN gives NaN, and so
        does sample entropy with no match.

    Raises
    ------
    InputError
        If ``series`` is a single number, or a parameter is out of range.

    References
    ----------
    Bandt, C. and Pompe, B. (2002). Permutation entropy: a natural complexity measure for time series.
    Physical Review Letters 88(17).

    Pincus, S. M. (1991). Approximate entropy as a measure of system complexity. Proceedings of the National
    Academy of Sciences 88(6).

    Richman, J. S. and Moorman, J. R. (2000). Physiological time-series analysis using approximate entropy and
    sample entropy. American Journal of Physiology: Heart and Circulatory Physiology 278(6).

    Examples
    --------
    >>> from dsfusion_core.complexity import entropies
    >>> print(entropies([4, 7, 9, 10, 6, 11, 3]).permutation.round(3))
    0.589
    """
    values = np.asarray(series, np.float64)
    if values.ndim == 0:
        raise InputError("series must be an array, with time along its last axis.")
    check_between("m", m, 1, _LONGEST_TEMPLATE)
    check_between("r", r, 0, math.inf)
    check_between("order", order, 2, _HIGHEST_ORDER)

    batch_shape = values.shape[:-1]
    rows = np.ascontiguousarray(values.reshape(math.prod(batch_shape), values.shape[-1]))
    if not rows.flags.writeable:
        rows = rows.copy()  # Numba would compile everything again for a read-only array
    found = _each_row(rows, int(m), float(r), relative, int(order), math.factorial(order))
    approximate, sample, permutation = found.reshape(3, *batch_shape)
    return Entropies(approximate, sample, permutation)
