"""The two small regressions behind tuning and calibration. Unlike scikit-learn's, their signs can be fixed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit, log_softmax

RISING = (0, None)
FALLING = (None, 0)
FREE = (None, None)
Bounds = tuple[int | None, int | None]

# Ridge penalties, on standardised features. Chosen by hand.
_CLASS_PENALTY = 4.0
_SCORE_PENALTY = 0.002
_LEAST_SPREAD = 0.02  # a feature that hardly varies in the examples must not become a cliff


@dataclass(frozen=True, eq=False)
class Logistic:
    """The probability of an outcome, from a few features and from the class that was chosen."""

    coefficients: np.ndarray
    intercept: float
    class_offsets: np.ndarray

    @classmethod
    def fit(
        cls,
        features: np.ndarray,
        *,
        bounds: Sequence[Bounds],
        penalties: Sequence[float],
        classes: np.ndarray,
        n_classes: int,
        targets: np.ndarray,
        weights: np.ndarray,
    ) -> Self:
        """Weighted maximum likelihood. Each feature has ``bounds`` and a ridge penalty. ``targets`` lie from 0 to 1."""
        n_features = features.shape[1]
        centre = np.average(features, axis=0, weights=weights)
        spread = np.maximum(features.std(axis=0), _LEAST_SPREAD)
        design = np.column_stack([(features - centre) / spread, np.ones(len(features))])

        # The parameters are the coefficients, the intercept, then an offset for each class.
        ridge = np.array([*penalties, 0.0] + [_CLASS_PENALTY] * n_classes)
        first_offset = n_features + 1

        def loss_and_gradient(parameters: np.ndarray) -> tuple[float, np.ndarray]:
            log_odds = design @ parameters[:first_offset] + parameters[first_offset:][classes]
            log_likelihood = weights @ (log_expit(log_odds) - (1 - targets) * log_odds)
            excess = weights * (expit(log_odds) - targets)
            gradient = np.append(design.T @ excess, np.bincount(classes, excess, n_classes))
            return ridge @ parameters**2 / 2 - log_likelihood, ridge * parameters + gradient

        all_bounds = [*bounds] + [FREE] * (1 + n_classes)
        found = minimize(loss_and_gradient, np.zeros(len(ridge)), jac=True, bounds=all_bounds, tol=1e-12).x
        coefficients = found[:n_features] / spread
        return cls(coefficients, float(found[n_features] - coefficients @ centre), found[first_offset:])

    def __call__(self, features: np.ndarray, classes: np.ndarray) -> np.ndarray:
        offsets = self.class_offsets.take(classes, mode="clip")  # a lone offset serves every class
        return expit(features @ self.coefficients + self.intercept + offsets)


def fit_score_weights(scores: list[np.ndarray], truth: np.ndarray) -> np.ndarray:
    """Weights of 0 or more, under which the softmax of the summed scores best predicts the true classes.

    Each of ``scores`` is (n_examples, n_classes), with 0 for its leader. This is the conditional logit model
    (McFadden 1974).
    """
    stacked = np.stack(scores, axis=2)
    n_examples, n_classes, _ = stacked.shape

    # Each score is measured in its usual lead over the runner-up, so that one penalty suits them all.
    leads = -np.partition(stacked, -2, axis=1)[:, -2]
    units = np.maximum(leads.mean(axis=0), 1e-3)
    stacked = stacked / units

    # Laplace's rule puts a little of the truth on the other classes, so a faultless sample gives finite weights.
    doubt = 1 / (n_examples + 2)
    targets = np.full((n_examples, n_classes), doubt / n_classes)
    targets[np.arange(n_examples), truth] += 1 - doubt

    def loss_and_gradient(weights: np.ndarray) -> tuple[float, np.ndarray]:
        logs = log_softmax(stacked @ weights, axis=1)
        gradient = np.tensordot(np.exp(logs) - targets, stacked, 2)
        return _SCORE_PENALTY * weights @ weights / 2 - (
            targets * logs
        ).sum(), _SCORE_PENALTY * weights + gradient

    found = minimize(
        loss_and_gradient, np.ones(len(scores)), jac=True, bounds=[RISING] * len(scores), tol=1e-10
    )
    return found.x / units
