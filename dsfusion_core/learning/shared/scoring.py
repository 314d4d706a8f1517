"""Weighing rows, measuring recall, and turning scores into calibrated probabilities."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_softmax, softmax

LEAST_POWER = 1e-3
"""The calibration of a model that is no better than chance: it keeps its order, and says next to nothing."""

# Newton's method. All are chosen by hand.
NEWTON_STEPS = 25
_STEP_SIZES = (1, 0.3, 0.1, 0.01)  # tried in turn, until one lowers the loss
_LEAST_GAIN = 1e-4  # stop when a step gains less than this share of the loss
_RIDGE = 1e-9  # keeps the Hessian invertible

_SCORE_FLOOR = 1e-7


def log_scores(scores: np.ndarray) -> np.ndarray:
    """Logarithms that stay finite at a score of 0."""
    return np.log(scores + _SCORE_FLOOR)


def powered(scores: np.ndarray, power: float) -> np.ndarray:
    """(rows, classes) scores raised to a calibrating power, and scaled to sum to 1 again."""
    return softmax(power * log_scores(scores), axis=1)


def row_weights(y: np.ndarray, balanced: bool) -> np.ndarray:
    """Weights that sum to 1: equal for each class if ``balanced``, and otherwise for each row."""
    weights = 1 / np.bincount(y)[y] if balanced else np.ones(len(y))
    return weights / weights.sum()


def recalls(y: np.ndarray, predicted: np.ndarray, n_classes: int) -> np.ndarray:
    """The share of each class's rows that are predicted rightly. NaN for a class that has no rows."""
    counts = np.bincount(y, minlength=n_classes)
    hits = np.bincount(y, weights=predicted == y, minlength=n_classes)
    return hits / np.where(counts > 0, counts, np.nan)


@dataclass(frozen=True, eq=False)
class SoftmaxFit:
    """Coefficients, and how well their softmax fits."""

    coefficients: np.ndarray  # (terms,)
    loss: float  # the weighted log loss
    probabilities: np.ndarray  # (rows, classes)


def fit_softmax(
    terms: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    start: np.ndarray | None = None,
    steps: int = NEWTON_STEPS,
) -> SoftmaxFit:
    """Find the weighted sum of (terms, rows, classes) whose softmax has the least log loss.

    With one term this is temperature scaling. ``weights`` are the rows', and sum to 1.
    """
    n_terms = len(terms)
    # Platt's smoothing of the targets keeps the coefficients finite where the rows are separable.
    smoothing = 1 / (len(y) + 2)
    at_truth = terms[:, np.arange(len(y)), y]
    observed = np.einsum("tn,n->t", (1 - smoothing) * at_truth + smoothing * terms.mean(axis=2), weights)

    def evaluate(coefficients: np.ndarray) -> SoftmaxFit:
        logits = np.tensordot(coefficients, terms, 1)
        log_probabilities = log_softmax(logits, axis=1)
        log_normaliser = logits[:, 0] - log_probabilities[:, 0]
        loss = float(weights @ log_normaliser - coefficients @ observed)
        return SoftmaxFit(coefficients, loss, np.exp(log_probabilities))

    best = evaluate(np.zeros(n_terms) if start is None else start)
    flat = terms.reshape(n_terms, -1)
    for _ in range(steps):
        # The gradient is the terms' expected values less the observed; the Hessian is their covariance.
        expected = np.einsum("tnk,nk->tn", terms, best.probabilities)
        cell_weights = (best.probabilities * weights[:, None]).ravel()
        hessian = (flat * cell_weights) @ flat.T - (expected * weights) @ expected.T
        step = np.linalg.solve(hessian + _RIDGE * np.eye(n_terms), expected @ weights - observed)

        for size in _STEP_SIZES:
            attempt = evaluate(best.coefficients - size * step)
            if attempt.loss < best.loss:
                break
        gain = best.loss - attempt.loss
        if gain > 0:
            best = attempt
        if not gain > _LEAST_GAIN * abs(best.loss):  # written so that NaN stops too
            break
    return best


def calibrating_power(log_odds: np.ndarray, y: np.ndarray, balanced: bool, otherwise: float = 1.0) -> float:
    """The multiple of (rows, classes) held-out log-odds that fits best. A row of NaN was not held out."""
    held = np.isfinite(log_odds[:, 0])
    if len(np.unique(y[held])) < 2:
        return otherwise
    fit = fit_softmax(log_odds[None, held], y[held], row_weights(y[held], balanced))
    return max(float(fit.coefficients[0]), LEAST_POWER)
