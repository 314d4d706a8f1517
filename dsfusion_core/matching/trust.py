"""Confidence and prediction sets, learned from matches whose truth is known."""

import math
from dataclasses import dataclass, field, fields
from typing import Self

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit

from dsfusion_core.foundation.errors import InputError

LEAST_EXAMPLES = 10


def standing(support: np.ndarray, power: int | None) -> np.ndarray:
    """(candidates, classes) logarithms of the support, on one scale whatever the power."""
    return np.log(np.maximum(support, 1e-300)) / (power or 1)


def _features(logs: np.ndarray, strength: np.ndarray) -> np.ndarray:
    second, first = np.partition(logs, -2, axis=1)[:, -2:].T
    return np.column_stack([np.sqrt(np.minimum(first - second, 4)), strength])


@dataclass(frozen=True, eq=False)
class Examples:
    """What calibration needs of each match: its lead and best correlation, its label, and how its true class fared."""

    features: np.ndarray
    chosen: np.ndarray
    gaps: np.ndarray

    @classmethod
    def of(cls, logs: np.ndarray, strength: np.ndarray, truth: np.ndarray) -> Self:
        """``truth`` holds positions in the frame, or -1 for a class that no template has."""
        gaps = np.where(truth >= 0, logs.max(axis=1) - logs[np.arange(len(truth)), truth], np.inf)
        return cls(_features(logs, strength), logs.argmax(axis=1), gaps)

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, own.name) for part in parts]) for own in fields(cls)))


@dataclass(frozen=True, eq=False)
class Calibration:
    """A logistic model of being right (after Platt 1999), and the sorted gaps for split conformal sets."""

    slopes: np.ndarray
    intercept: float
    gaps: np.ndarray
    offsets: dict[int, float] = field(default_factory=dict)  # by chosen class: some attract more errors

    @classmethod
    def fit(cls, examples: Examples) -> Self | None:
        """None with too few examples to learn from."""
        count = len(examples.gaps)
        if count < LEAST_EXAMPLES:
            return None
        right = (examples.gaps == 0) & (examples.features[:, 0] > 0)
        # Platt's targets stop short of 0 and 1, so a faultless sample does not give certainty.
        targets = np.where(right, (right.sum() + 1) / (right.sum() + 2), 1 / (count - right.sum() + 2))
        centre, spread = examples.features.mean(axis=0), np.maximum(examples.features.std(axis=0), 1e-6)
        # A tie is a toss-up. Two imagined ties keep a narrow lead doubtful where no example went wrong.
        features, targets = (
            np.vstack([examples.features, [[0, centre[1]]] * 2]),
            np.append(targets, [0.5] * 2),
        )
        design = np.column_stack([(features - centre) / spread, np.ones(len(features))])
        classes, chosen = np.unique(examples.chosen, return_inverse=True)
        ridge = np.array([0.1, 1.0, 0.0, *[2.0] * len(classes)])

        def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
            z = design @ weights[:3] + np.append(weights[3:][chosen], [0, 0])
            value = ridge @ weights**2 / 2 - (targets * log_expit(z) + (1 - targets) * log_expit(-z)).sum()
            excess = expit(z) - targets
            return value, ridge * weights + np.append(design.T @ excess, np.bincount(chosen, excess[:count]))

        bounds = [
            (0, None),
            (0, None),
            *[(None, None)] * (1 + len(classes)),
        ]  # a wider lead or a closer template never lowers it
        weights = minimize(loss, np.zeros(len(ridge)), jac=True, bounds=bounds, tol=1e-13).x
        slopes = weights[:2] / spread
        return cls(
            slopes,
            float(weights[2] - slopes @ centre),
            np.sort(examples.gaps),
            dict(zip(classes.tolist(), weights[3:].tolist(), strict=True)),
        )

    def confidence(self, logs: np.ndarray, strength: np.ndarray) -> np.ndarray:
        offsets = [self.offsets.get(k, 0.0) for k in logs.argmax(axis=1).tolist()]
        return expit(_features(logs, strength) @ self.slopes + self.intercept + offsets)

    def widest_gap(self, coverage: float) -> float:
        """How far behind the leader a class may be and stay in the set; infinite with too few examples."""
        if not 0 < coverage < 1:
            raise InputError(f"coverage must be above 0 and under 1, as in 0.95; got {coverage!r}.")
        rank = math.ceil(round((len(self.gaps) + 1) * coverage, 9))
        return float(self.gaps[rank - 1]) if rank <= len(self.gaps) else np.inf
