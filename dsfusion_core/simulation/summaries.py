"""Monte Carlo sums that merge exactly, in any order, and the standard errors that they give.

Each trial gives a pair of arrays, a and b. With b = 1, sum(a) / sum(b) is a mean; with a count of events and
a count of chances, it is a share; with a = x^2 and b = x, the two sums give a standard deviation.

The windows are fixed and the trials are random, so each window is a stratum: a standard error counts only
the variation between the trials of one window. So: add a window's ``trial_sums``, pass the total through
``stratum``, add those over the windows, and read the result as ``StratifiedSums``.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

_UNITS_IN_ONE = 1 << 48  # a resolution of 4e-15; chosen by hand


@dataclass(frozen=True, eq=False)
class FixedPoint:
    """An array held as Python's unbounded integers, so that its sums do not depend on their order."""

    units: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        """From finite floats, rounded to the nearest unit."""
        as_python_ints = np.frompyfunc(int, 1, 1)
        return cls(as_python_ints(np.rint(np.asarray(values, float) * _UNITS_IN_ONE)))

    def __add__(self, other: Self) -> Self:
        return type(self)(self.units + other.units)

    @property
    def values(self) -> np.ndarray:
        """The array as floats."""
        return self.units.astype(float) / _UNITS_IN_ONE


def trial_sums(a: np.ndarray, b: np.ndarray) -> FixedPoint:
    """The count and the sums of a, b, a^2, ab and b^2: (n_trials, ...) gives (6, ...).

    A pair that is not finite is left out.
    """
    a, b = np.broadcast_arrays(a, b)
    is_defined = np.isfinite(a) & np.isfinite(b)
    a = np.where(is_defined, a, 0.0)
    b = np.where(is_defined, b, 0.0)
    terms = (is_defined, a, b, a * a, a * b, b * b)
    return FixedPoint.of(np.array([term.sum(axis=0) for term in terms]))


def stratum(sums: FixedPoint) -> FixedPoint:
    """One window's ``trial_sums``, with the products turned into the variances and covariance of its sums."""
    n, a, b, aa, ab, bb = sums.values
    # The variance of a sum of n trials is n times the sample variance.
    freedom = np.maximum(n - 1, 1)
    variance_a = (n * aa - a * a) / freedom
    covariance = (n * ab - a * b) / freedom
    variance_b = (n * bb - b * b) / freedom
    return FixedPoint.of(np.array([n, a, b, variance_a, covariance, variance_b]))


class MeanAndDeviation(NamedTuple):
    """Estimates and their standard errors. ``sd_within`` leaves out the differences between windows."""

    mean: np.ndarray
    mean_se: np.ndarray
    sd: np.ndarray
    sd_se: np.ndarray
    sd_within: np.ndarray


def _root(variance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(variance, 0))  # rounding can leave a variance just under 0


@dataclass(frozen=True, eq=False)
class StratifiedSums:
    """The number of trials, the sums of a and b, and the variances and covariance of those two sums."""

    trials: np.ndarray
    sum_a: np.ndarray
    sum_b: np.ndarray
    variance_a: np.ndarray
    covariance: np.ndarray
    variance_b: np.ndarray

    @classmethod
    def of(cls, strata: FixedPoint) -> Self:
        """From a ``stratum`` or a sum of them, whose first axis holds the fields in order."""
        trials, sum_a, sum_b, variance_a, covariance, variance_b = strata.values
        return cls(trials, sum_a, sum_b, variance_a, covariance, variance_b)

    @np.errstate(divide="ignore", invalid="ignore")
    def ratio(self) -> tuple[np.ndarray, np.ndarray]:
        """The sum of a over the sum of b, and its standard error by the delta method."""
        ratio = self.sum_a / self.sum_b
        variance = self.variance_a - 2 * ratio * self.covariance + ratio**2 * self.variance_b
        return ratio, _root(variance) / self.sum_b

    @np.errstate(divide="ignore", invalid="ignore")
    def mean_and_deviation(self) -> MeanAndDeviation:
        """The mean and standard deviation of x, where a is x^2 and b is x."""
        n = self.trials
        mean = self.sum_b / n
        sd = _root((self.sum_a - n * mean**2) / np.where(n > 1, n - 1, np.nan))
        # By the delta method: the variance of (n - 1) sd^2 = sum_a - sum_b^2 / n, and from it that of sd.
        variance = self.variance_a - 4 * mean * self.covariance + 4 * mean**2 * self.variance_b
        return MeanAndDeviation(
            mean=mean,
            mean_se=_root(self.variance_b) / n,
            sd=sd,
            sd_se=np.where(sd == 0, 0, _root(variance) / (2 * sd * (n - 1))),
            sd_within=_root(self.variance_b / n),
        )
