"""Calibration where some classes cannot be told apart, as 6 and 9 by features that ignore rotation.

One power is then too sure of those classes, and too unsure of the rest. So the scores are sharpened, and each class
passes a share of its score to those that it is taken for. This is a model of label noise, fitted by EM.
"""

from dataclasses import dataclass

import numpy as np

from dsfusion_core.learning.shared.folds import in_first_share
from dsfusion_core.learning.shared.scoring import powered

# These are chosen by hand.
_SHARPENINGS = (1.3, 1.7, 2.2)
_ROUNDS = 30
_ROWS_OF_PRIOR = 2  # each class starts as if so many of its rows had been right
_FEWEST_ROWS_PER_CLASS = 30
_WORTH_MIXING = 0.05  # the share of the log loss that it must save on rows that it was not fitted on
_LEAST_LIKELIHOOD = 1e-6


@dataclass(frozen=True, eq=False)
class Mixing:
    """Maps (rows, classes) scores to calibrated ones."""

    sharpening: float
    shares: np.ndarray  # (classes, classes): how a row's class passes its score on; each row sums to 1

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        return powered(scores, self.sharpening) @ self.shares


def _log_loss(scores: np.ndarray, y: np.ndarray, weights: np.ndarray) -> float:
    return float(-weights @ np.log(scores[np.arange(len(y)), y] + _LEAST_LIKELIHOOD))


def _fit(scores: np.ndarray, y: np.ndarray, weights: np.ndarray, sharpening: float) -> Mixing:
    identity = np.eye(scores.shape[1])
    sharp = powered(scores, sharpening)
    counts_of_truth = identity[y] * (weights / weights.mean())[:, None]
    shares = (identity + 1 / len(identity)) / 2
    for _ in range(_ROUNDS):
        # Which class passed its score to each row's true class, and then how often each does so.
        blame = sharp * shares[:, y].T + _LEAST_LIKELIHOOD**2
        blame /= blame.sum(axis=1, keepdims=True)
        counts = blame.T @ counts_of_truth + _ROWS_OF_PRIOR * identity
        shares = counts / counts.sum(axis=1, keepdims=True)
    return Mixing(sharpening, shares)


def fit_mixing(scores: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Mixing | None:
    """Learn from held-out scores. None where one power is enough, or the rows are too few to tell."""
    n_classes = scores.shape[1]
    if n_classes == 2 or np.bincount(y, minlength=n_classes).min() < _FEWEST_ROWS_PER_CLASS:
        return None

    # Each half of every class judges the mixing that the other half gives.
    is_first = in_first_share(0.5, y)
    losses = {}
    for sharpening in _SHARPENINGS:
        mixed = np.empty_like(scores)
        for half in (is_first, ~is_first):
            mixed[~half] = _fit(scores[half], y[half], weights[half], sharpening)(scores[~half])
        losses[sharpening] = _log_loss(mixed, y, weights)
    best = min(losses, key=losses.__getitem__)
    if losses[best] > (1 - _WORTH_MIXING) * _log_loss(scores, y, weights):
        return None
    return _fit(scores, y, weights, best)
