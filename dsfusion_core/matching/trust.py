"""Confidence and prediction sets, learned from matches whose truth is known."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit

from dsfusion_core.foundation.errors import InputError

LEAST_EXAMPLES = 10
NOT_IN_FRAME = -1

_SMALLEST_SUPPORT = 1e-300  # stands in for 0 under a logarithm
_WIDEST_LEAD = 4  # a runner-up with no support at all counts as this far behind
# Ridge penalties, chosen by hand: slight on the lead, and firmer on what a small sample knows less well.
_LEAD_PENALTY = 0.1
_CORRELATION_PENALTY = 1.0
_CLASS_PENALTY = 2.0
_IMAGINED_TIES = 2


def log_support(support: np.ndarray, power: int | None) -> np.ndarray:
    """(n_candidates, n_classes) logarithms of the support, on one scale whatever the power."""
    return np.log(np.maximum(support, _SMALLEST_SUPPORT)) / (power or 1)


def _features(logs: np.ndarray, best_correlation: np.ndarray) -> np.ndarray:
    """(n_candidates, 2): the root of the leader's lead over the runner-up, and the best correlation."""
    runner_up, leader = np.partition(logs, -2, axis=1)[:, -2:].T
    lead = np.minimum(leader - runner_up, _WIDEST_LEAD)
    return np.column_stack([np.sqrt(lead), best_correlation])


@dataclass(frozen=True, eq=False)
class CalibrationExamples:
    """For each match: its features, its chosen class, and how far its true class was behind that."""

    features: np.ndarray
    chosen: np.ndarray
    gaps: np.ndarray

    @classmethod
    def of(cls, logs: np.ndarray, best_correlation: np.ndarray, truth: np.ndarray) -> Self:
        """``truth`` holds positions in the frame, or NOT_IN_FRAME."""
        behind_leader = logs.max(axis=1) - logs[np.arange(len(truth)), truth]
        gaps = np.where(truth == NOT_IN_FRAME, np.inf, behind_leader)
        return cls(_features(logs, best_correlation), logs.argmax(axis=1), gaps)

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        """All the examples of several parts."""
        return cls(
            features=np.concatenate([part.features for part in parts]),
            chosen=np.concatenate([part.chosen for part in parts]),
            gaps=np.concatenate([part.gaps for part in parts]),
        )


@dataclass(frozen=True, eq=False)
class Calibration:
    """A logistic model of being right (after Platt 1999), and the sorted gaps for split conformal sets."""

    coefficients: np.ndarray
    intercept: float
    gaps: np.ndarray
    class_offsets: dict[int, float] = field(default_factory=dict)  # some classes attract more errors

    @classmethod
    def fit(cls, examples: CalibrationExamples) -> Self | None:
        """None with too few examples to learn from."""
        count = len(examples.gaps)
        if count < LEAST_EXAMPLES:
            return None

        # Platt's targets stop short of 0 and 1, so a faultless sample does not give certainty.
        right = (examples.gaps == 0) & (examples.features[:, 0] > 0)
        n_right = right.sum()
        targets = np.where(right, (n_right + 1) / (n_right + 2), 1 / (count - n_right + 2))

        # A tie is a toss-up. Imagined ties keep a narrow lead doubtful where no example went wrong.
        centre = examples.features.mean(axis=0)
        spread = np.maximum(examples.features.std(axis=0), 1e-6)
        features = np.vstack([examples.features, [[0, centre[1]]] * _IMAGINED_TIES])
        targets = np.append(targets, [0.5] * _IMAGINED_TIES)

        # The weights are the two coefficients, the intercept, then an offset for each chosen class.
        design = np.column_stack([(features - centre) / spread, np.ones(len(features))])
        classes, chosen = np.unique(examples.chosen, return_inverse=True)
        ridge = np.array([_LEAD_PENALTY, _CORRELATION_PENALTY, 0.0] + [_CLASS_PENALTY] * len(classes))

        def loss_and_gradient(weights: np.ndarray) -> tuple[float, np.ndarray]:
            log_odds = design @ weights[:3] + np.append(weights[3:][chosen], [0] * _IMAGINED_TIES)
            log_likelihood = (targets * log_expit(log_odds) + (1 - targets) * log_expit(-log_odds)).sum()
            excess = expit(log_odds) - targets
            gradient = np.append(design.T @ excess, np.bincount(chosen, excess[:count]))
            return ridge @ weights**2 / 2 - log_likelihood, ridge * weights + gradient

        # A wider lead or a closer template never lowers the confidence.
        bounds = [(0, None)] * 2 + [(None, None)] * (1 + len(classes))
        weights = minimize(loss_and_gradient, np.zeros(len(ridge)), jac=True, bounds=bounds, tol=1e-13).x
        coefficients = weights[:2] / spread
        return cls(
            coefficients=coefficients,
            intercept=float(weights[2] - coefficients @ centre),
            gaps=np.sort(examples.gaps),
            class_offsets=dict(zip(classes.tolist(), weights[3:].tolist(), strict=True)),
        )

    def confidence(self, logs: np.ndarray, best_correlation: np.ndarray) -> np.ndarray:
        """The probability that each leading class is right."""
        offsets = [self.class_offsets.get(chosen, 0.0) for chosen in logs.argmax(axis=1).tolist()]
        return expit(_features(logs, best_correlation) @ self.coefficients + self.intercept + offsets)

    def widest_gap(self, coverage: float) -> float:
        """How far behind the leader a class may be and stay in the set; infinite with too few examples."""
        if not 0 < coverage < 1:
            raise InputError(f"coverage must be above 0 and under 1, as in 0.95; got {coverage!r}.")
        rank = math.ceil(round((len(self.gaps) + 1) * coverage, 9))
        if rank > len(self.gaps):
            return np.inf
        return float(self.gaps[rank - 1])
