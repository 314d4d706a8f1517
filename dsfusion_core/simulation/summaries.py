"""Monte Carlo sums that merge exactly, in any order, and the standard errors that they give.

The windows are fixed and the trials are random, so each window is a stratum: a standard error counts only
the variation between the trials of one window.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

_ONE = 1 << 48


@dataclass(frozen=True, eq=False)
class Exact:
    """An array in fixed point, as Python's integers, whose sums do not depend on their order."""

    units: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        return cls(np.frompyfunc(int, 1, 1)(np.rint(np.asarray(values, float) * _ONE)))

    def __add__(self, other: Self) -> Self:
        return type(self)(self.units + other.units)

    @property
    def values(self) -> np.ndarray:
        return self.units.astype(float) / _ONE


def trial_sums(a: np.ndarray, b: np.ndarray) -> Exact:
    """The count and the sums of a, b, aa, ab and bb over the first axis, without the pairs that are not finite."""
    a, b = np.broadcast_arrays(a, b)
    known = np.isfinite(a) & np.isfinite(b)
    a, b = np.where(known, a, 0.0), np.where(known, b, 0.0)
    return Exact.of(np.array([term.sum(axis=0) for term in (known, a, b, a * a, a * b, b * b)]))


def stratum(sums: Exact) -> Exact:
    """One window's ``trial_sums``, with the products turned into the variances and covariance of its sums."""
    n, a, b, aa, ab, bb = sums.values
    spread = [
        (n * product - left * right) / np.maximum(n - 1, 1)
        for product, left, right in ((aa, a, a), (ab, a, b), (bb, b, b))
    ]
    return Exact.of(np.array([n, a, b, *spread]))


def _root(variance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(variance, 0))


@np.errstate(divide="ignore", invalid="ignore")
def ratio(strata: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sum of a over the sum of b, and its standard error by the delta method."""
    _, a, b, aa, ab, bb = strata
    share = a / b
    return share, _root(aa - 2 * share * ab + share**2 * bb) / b


@np.errstate(divide="ignore", invalid="ignore")
def mean_and_deviation(strata: np.ndarray) -> dict[str, np.ndarray]:
    """Of x, where a is x squared and b is x. ``sd_within`` leaves out the differences between windows."""
    n, a, b, aa, ab, bb = strata
    mean = b / n
    sd = _root((a - n * mean**2) / np.where(n > 1, n - 1, np.nan))
    sd_se = np.where(sd == 0, 0, _root(aa - 4 * mean * ab + 4 * mean**2 * bb) / (2 * sd * (n - 1)))
    return {"mean": mean, "mean_se": _root(bb) / n, "sd": sd, "sd_se": sd_se, "sd_within": _root(bb / n)}
