"""Features made fit for any classifier: logarithms where they help, one scale, and no missing cells.

Throughout, ``x`` is raw features and ``z`` standardised ones, both of shape (rows, features).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dsfusion_core.foundation.compiled import compiled, vectorised

MOST_REGRESSED = 1000
"""Imputation inverts a square matrix, so tables with more features are filled with means. Chosen by hand."""

# All of these are chosen by hand.
_MOST_DEVIATIONS = 8.0  # outliers are held to this distance from the mean
_CONSTANT_SPREAD = 1e-12  # a deviation under this share of the mean is rounding error
_LEAST_SKEWNESS = 0.5  # a column must be more skewed than this to be logged
_FLOOR_DIVISOR = 100  # a logged column's floor is its least training value over this
_RIDGE = 0.05  # added to the correlations' diagonal, along with features / rows
_IMPUTATION_ROUNDS = 3  # of estimating the correlations, and filling the cells again
_SWEEPS = 15  # of Gauss-Seidel over a row's missing cells


def moments(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and deviation over its known cells. A constant or empty column has the deviation 1."""
    known = np.isfinite(x)
    count = np.maximum(known.sum(axis=0), 1)
    mean = np.where(known, x, 0).sum(axis=0) / count
    spread = np.sqrt(np.square(np.where(known, x - mean, 0)).sum(axis=0) / count)
    return mean, np.where(spread > _CONSTANT_SPREAD * np.abs(mean), spread, 1.0)


def standardised(x: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Z-scores, with outliers held to 8 deviations and missing cells at the mean."""
    return np.nan_to_num(((x - mean) / spread).clip(-_MOST_DEVIATIONS, _MOST_DEVIATIONS))


def _skewness(x: np.ndarray) -> np.ndarray:
    mean, spread = moments(x)
    z = standardised(x, mean, spread)
    return np.mean(z * z * z, axis=0)  # NumPy's power is many times slower


def log_floors(x: np.ndarray) -> np.ndarray:
    """Choose the columns to log: positive ones that are less skewed as logarithms, as powers are.

    Such a column gets a positive floor, to which smaller values are raised. The others get 0.
    """
    least = np.where(np.isfinite(x), x, np.inf).min(axis=0)
    positive = np.isfinite(least) & (least > 0)
    plain_skewness = _skewness(x[:, positive])
    logged_skewness = _skewness(np.log(x[:, positive]))
    log_helps = (plain_skewness > _LEAST_SKEWNESS) & (np.abs(logged_skewness) < plain_skewness)
    floors = np.zeros(x.shape[1])
    floors[positive] = np.where(log_helps, least[positive] / _FLOOR_DIVISOR, 0)
    return floors


def with_logs(x: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """A copy of ``x`` with the logarithm of each column that has a floor from ``log_floors``."""
    logged = floors > 0
    result = x.copy()
    result[:, logged] = np.log(np.maximum(x[:, logged], floors[logged]))
    return result


@compiled
def _standardise_in_place(values: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> bool:
    """``standardised`` in one pass, since it is much of a cheap model's time. Tells whether any cell was missing."""
    has_gaps = False
    for row in values:
        for column in range(len(row)):
            z = (row[column] - mean[column]) / spread[column]
            is_missing = np.isnan(z)
            has_gaps |= is_missing
            row[column] = 0.0 if is_missing else min(max(z, -_MOST_DEVIATIONS), _MOST_DEVIATIONS)
    return has_gaps


@vectorised
def _impute(z: np.ndarray, missing: np.ndarray, precision: np.ndarray) -> None:
    """Move each missing cell, in place, to its mean given the row's other cells under a Gaussian model.

    Every view of every inner fold fits a scaler, and scikit-learn's imputers are too slow or too crude for that.
    On the 76 Fourier features of UCI's mfeat, with a fifth of the cells missing, fitting on 1,000 rows and filling
    1,000 others takes 0.05 s of CPU time, with an error of 0.76 deviations. IterativeImputer takes 2.2 s (0.80),
    and SimpleImputer's error is 1.00. KNNImputer is a little closer (0.72), but takes 0.6 s, and a saved model
    would hold every training row. ``scripts/benchmarks/classify.py libraries`` measures this.
    """
    n_features = z.shape[1]
    for row in range(len(z)):
        gaps = np.flatnonzero(missing[row])
        if len(gaps) == n_features:
            continue
        # Gauss-Seidel: at the conditional mean, (precision @ z)[j] is 0 for every missing j.
        for _ in range(_SWEEPS):
            for j in gaps:
                total = 0.0
                for k in range(n_features):
                    total += precision[j, k] * z[row, k]
                z[row, j] -= total / precision[j, j]


@dataclass(frozen=True, eq=False)
class Scaler:
    """Takes logarithms where they help, standardises, and fills missing cells by regression on the known ones."""

    floors: np.ndarray  # (features,): see ``log_floors``
    mean: np.ndarray  # (features,), after the logarithms
    spread: np.ndarray  # (features,), after the logarithms
    precision: np.ndarray | None  # the inverse of the correlation matrix; None to fill with means

    @classmethod
    def fit(cls, x: np.ndarray) -> Self:
        """Learn from training rows, which may have missing cells."""
        n_rows, n_features = x.shape
        floors = log_floors(x)
        logged = with_logs(x, floors)
        mean, spread = moments(logged)
        if not 1 < n_features <= MOST_REGRESSED:
            return cls(floors, mean, spread, None)

        z = standardised(logged, mean, spread)
        missing = np.isnan(x)
        ridge = _RIDGE + n_features / n_rows
        for _ in range(_IMPUTATION_ROUNDS if missing.any() else 1):
            precision = np.linalg.inv(z.T @ z / n_rows + ridge * np.eye(n_features))
            _impute(z, missing, precision)
        return cls(floors, mean, spread, precision)

    @property
    def origin(self) -> np.ndarray:
        """Where a row of zeros lies once standardised. A logged column has no such place, and gets 0."""
        return np.where(self.floors > 0, 0, standardised(np.zeros_like(self.mean), self.mean, self.spread))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        z = with_logs(np.asarray(x, float), self.floors)
        has_gaps = _standardise_in_place(z, self.mean, self.spread)
        if self.precision is not None and has_gaps:
            _impute(z, np.ascontiguousarray(np.isnan(x)), self.precision)
        return z

    def filled(self, x: np.ndarray) -> np.ndarray:
        """A copy of ``x``, still in its own units, with its missing cells filled. A row with no cell stays empty."""
        is_missing = np.isnan(x)
        rows = np.flatnonzero(is_missing.any(axis=1) & ~is_missing.all(axis=1))
        guesses = self(x[rows]) * self.spread + self.mean
        np.exp(guesses, out=guesses, where=self.floors > 0)
        filled = x.copy()
        filled[rows] = np.where(is_missing[rows], guesses, x[rows])
        return filled
