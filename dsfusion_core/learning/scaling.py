"""Features made fit for any classifier, and scores made fit to be probabilities."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import log_softmax

from dsfusion_core.foundation.compiled import vectorised

_MOST_DEVIATIONS = 8.0
_MOST_REGRESSED = 1000


def moments(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and deviation over its known cells. A constant or empty column has the deviation 1."""
    known = np.isfinite(x)
    count = np.maximum(known.sum(axis=0), 1)
    mean = np.where(known, x, 0).sum(axis=0) / count
    spread = np.sqrt(np.square(np.where(known, x - mean, 0)).sum(axis=0) / count)
    return mean, np.where(spread > 1e-12 * np.abs(mean), spread, 1.0)


def standardised(x: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """With outliers held to 8 deviations, and missing cells at the mean."""
    return np.nan_to_num(((x - mean) / spread).clip(-_MOST_DEVIATIONS, _MOST_DEVIATIONS))


def log_floors(x: np.ndarray) -> np.ndarray:
    """For a positive column that is less skewed as its logarithm, as powers are, a hundredth of its least. Else 0."""
    least = np.where(np.isfinite(x), x, np.inf).min(axis=0)
    positive, floors = np.isfinite(least) & (least > 0), np.zeros(x.shape[1])
    plain, logged = (
        np.mean(standardised(v, *moments(v)) ** 3, axis=0) for v in (x[:, positive], np.log(x[:, positive]))
    )
    floors[positive] = np.where((plain > 0.5) & (np.abs(logged) < plain), least[positive] / 100, 0)
    return floors


def with_logs(x: np.ndarray, floors: np.ndarray) -> np.ndarray:
    out = x.copy()
    out[:, floors > 0] = np.log(np.maximum(x[:, floors > 0], floors[floors > 0]))
    return out


@vectorised
def _regress(z: np.ndarray, missing: np.ndarray, precision: np.ndarray) -> None:
    """Gauss-Seidel steps towards each missing cell's conditional mean."""
    for row in range(len(z)):
        gaps = np.flatnonzero(missing[row])
        for _ in range(15 if len(gaps) < z.shape[1] else 0):
            for j in gaps:
                total = 0.0
                for k in range(z.shape[1]):
                    total += precision[j, k] * z[row, k]
                z[row, j] -= total / precision[j, j]


@dataclass(frozen=True, eq=False)
class Scaler:
    """Takes logarithms where they help, standardises, and fills missing cells by regression on the known ones."""

    floors: np.ndarray
    mean: np.ndarray
    spread: np.ndarray
    precision: np.ndarray | None

    @classmethod
    def fit(cls, x: np.ndarray) -> Self:
        floors = log_floors(x)
        logged, (rows, width) = with_logs(x, floors), x.shape
        mean, spread = moments(logged)
        if not 1 < width <= _MOST_REGRESSED:
            return cls(floors, mean, spread, None)
        z, missing = standardised(logged, mean, spread), np.isnan(x)
        for _ in range(3 if missing.any() else 1):
            precision = np.linalg.inv(z.T @ z / rows + (0.05 + width / rows) * np.eye(width))
            _regress(z, missing, precision)
        return cls(floors, mean, spread, precision)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        z = np.ascontiguousarray(standardised(with_logs(x, self.floors), self.mean, self.spread))
        if self.precision is not None and (missing := np.isnan(x)).any():
            _regress(z, np.ascontiguousarray(missing), self.precision)
        return z


def row_weights(y: np.ndarray, balanced: bool) -> np.ndarray:
    """Weights that sum to 1: equal for each class, or for each row."""
    weights = 1 / np.bincount(y)[y] if balanced else np.ones(len(y))
    return weights / weights.sum()


def fit_softmax(
    terms: np.ndarray, y: np.ndarray, weights: np.ndarray, start: np.ndarray | None = None, steps: int = 25
) -> tuple[np.ndarray, float]:
    """The factors on (terms, rows, classes) whose softmax has the least weighted log loss, and that loss.

    Platt's smoothing of the targets keeps them finite where the rows are separable.
    """
    doubt = 1 / (len(y) + 2)
    wanted = np.einsum(
        "tn,n->t", (1 - doubt) * terms[:, np.arange(len(y)), y] + doubt * terms.mean(axis=2), weights
    )

    def evaluate(factors: np.ndarray) -> tuple[float, np.ndarray]:
        logits = np.tensordot(factors, terms, 1)
        logs = log_softmax(logits, axis=1)
        return float(weights @ (logits[:, 0] - logs[:, 0]) - factors @ wanted), np.exp(logs)

    factors = np.zeros(len(terms)) if start is None else start
    loss, p = evaluate(factors)
    for _ in range(steps):
        means = np.einsum("tnk,nk->tn", terms, p)
        flat = terms.reshape(len(terms), -1)
        curvature = (flat * (p * weights[:, None]).ravel()) @ flat.T - (means * weights) @ means.T
        step = np.linalg.solve(curvature + 1e-9 * np.eye(len(terms)), means @ weights - wanted)
        for size in (1, 0.3, 0.1, 0.01):
            if (trial := evaluate(factors - size * step))[0] < loss:
                break
        gain = loss - trial[0]
        if gain > 0:
            factors, (loss, p) = factors - size * step, trial
        if not gain > 1e-4 * abs(loss):
            break
    return factors, loss


def recalls(y: np.ndarray, predicted: np.ndarray, classes: int) -> np.ndarray:
    """NaN for a class that has no rows."""
    counts = np.bincount(y, minlength=classes)
    return np.bincount(y, predicted == y, classes) / np.where(counts > 0, counts, np.nan)
