"""The eight rules of late fusion. Probabilities are (members, rows, classes), and NaN where a member abstains."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import brentq

from dsfusion_core.belief import SingletonEvidence

RULES = ("vote", "weighted-vote", "max", "mean", "median", "dempster", "sugeno", "choquet")
_MOST_RELIABLE = 0.995


@dataclass(frozen=True, eq=False)
class Skill:
    """What held-out rows showed of each member. accuracy: (members,). recall: (members, classes)."""

    accuracy: np.ndarray
    recall: np.ndarray

    @property
    def reliability(self) -> np.ndarray:
        """How far the accuracy is from chance towards 1."""
        chance = 1 / self.recall.shape[1]
        return ((self.accuracy - chance) / (1 - chance)).clip(1e-3, _MOST_RELIABLE)

    def take(self, members: np.ndarray | list[int]) -> Self:
        return type(self)(self.accuracy[members], self.recall[members])


def evidence(p: np.ndarray, reliability: np.ndarray) -> SingletonEvidence:
    """Each member's probabilities, discounted by its reliability, and fused by Dempster's rule."""
    kept = np.where(np.isnan(p[..., :1]), 0, np.reshape(reliability, (len(p), -1, 1)))
    weights = np.log1p(np.nan_to_num(p) * kept / (1 - kept)).sum(axis=0)
    return SingletonEvidence(np.pad(weights, ((0, 0), (0, 1))), np.log1p(-kept[..., 0]).sum(axis=0))


def sugeno_lambda(densities: np.ndarray) -> float:
    """The root other than 0 of 1 + lambda = product(1 + lambda g)."""
    total = densities.sum()
    if len(densities) < 2 or abs(total - 1) < 1e-6:
        return 0.0

    def gap(value: float) -> float:
        return float(np.log1p(value * densities).sum() - np.log1p(value))

    low, high = (-1 + 1e-12, -1e-7) if total > 1 else (1e-7, 1e12)
    return brentq(gap, low, high, xtol=1e-14) if gap(low) * gap(high) < 0 else -1.0 if total > 1 else 0.0


def _fuzzy(p: np.ndarray, skill: Skill, choquet: bool) -> np.ndarray:
    """Members are taken in falling order of confidence, for each row and class."""
    densities, p = skill.recall.clip(0.01, 0.99), np.nan_to_num(p)
    lambdas, order = (
        np.array([sugeno_lambda(column) for column in densities.T]),
        np.argsort(-p, axis=0, kind="stable"),
    )
    measure, out = np.zeros(p.shape[1:]), np.zeros(p.shape[1:])
    for members, confidence in zip(order, np.take_along_axis(p, order, axis=0), strict=True):
        density = densities[members, np.arange(p.shape[2])] if len(p) > 1 else 1.0
        gain = density * (1 + lambdas * measure)
        measure = measure + gain
        out = out + confidence * gain if choquet else np.maximum(out, np.minimum(confidence, measure))
    return out


def fuse(rule: str, p: np.ndarray, skill: Skill) -> np.ndarray:
    """(rows, classes) scores that sum to 1. Ties go to the class of higher mean probability."""
    present, filled = ~np.isnan(p[..., :1]), np.nan_to_num(p)
    mean = filled.sum(axis=0) / np.maximum(present.sum(axis=0), 1)
    if rule.endswith("vote"):
        accuracy = skill.accuracy.clip(0.5, _MOST_RELIABLE)
        weights = np.log(accuracy / (1 - accuracy)) if rule == "weighted-vote" else np.ones(len(p))
        scores = np.tensordot(
            weights, present & (filled.argmax(axis=2)[..., None] == np.arange(p.shape[2])), 1
        )
    elif rule == "median":
        ordered, count = np.sort(p, axis=0), present.sum(axis=0)[None]
        middles = [
            np.take_along_axis(ordered, place, axis=0)[0]
            for place in (np.maximum(count - 1, 0) // 2, count // 2)
        ]
        scores = np.nan_to_num((middles[0] + middles[1]) / 2)
    elif rule == "dempster":
        masses = evidence(p, skill.reliability).masses()
        scores = masses[:, :-1] + masses[:, -1:] / p.shape[2]
    elif rule in ("sugeno", "choquet"):
        scores = _fuzzy(p, skill, rule == "choquet")
    else:
        scores = filled.max(axis=0) if rule == "max" else mean
    scores = scores + 1e-10 * mean + 1e-30
    return scores / scores.sum(axis=1, keepdims=True)
