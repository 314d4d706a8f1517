"""The eight rules that combine classifiers' probabilities.

Throughout, ``probabilities`` has the shape (members, rows, classes), and is NaN where a member abstains.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import brentq

from dsfusion_core.belief import SingletonEvidence

RULES = ("vote", "weighted-vote", "max", "mean", "median", "dempster", "sugeno", "choquet")

# No member is ever certain, or wholly ignored. The bounds are chosen by hand.
_LEAST_RELIABLE = 1e-3
_MOST_RELIABLE = 0.995
_DENSITY_RANGE = (0.01, 0.99)

_TIE_BREAK = 1e-10  # the weight of the mean probability in every rule's scores
_LEAST_SCORE = 1e-30  # a row on which every member abstains gets even scores


@dataclass(frozen=True, eq=False)
class MemberSkill:
    """What held-out rows showed of each member."""

    accuracy: np.ndarray  # (members,)
    recall: np.ndarray  # (members, classes)

    @property
    def reliability(self) -> np.ndarray:
        """How far each accuracy is from chance towards 1."""
        chance = 1 / self.recall.shape[1]
        return ((self.accuracy - chance) / (1 - chance)).clip(_LEAST_RELIABLE, _MOST_RELIABLE)

    def take(self, members: np.ndarray | list[int]) -> Self:
        """The skill of some members, in the order given."""
        return type(self)(self.accuracy[members], self.recall[members])


def discounted_evidence(probabilities: np.ndarray, reliability: np.ndarray) -> SingletonEvidence:
    """Discount each member's probabilities, and fuse them by Dempster's rule.

    ``reliability`` is (members,) or (members, rows). With reliability r, a member puts r p on each class and
    1 - r on the frame. The rule then adds up the weights log(1 + r p / (1 - r)).
    """
    abstains = np.isnan(probabilities[..., :1])
    kept = np.where(abstains, 0, np.reshape(reliability, (len(probabilities), -1, 1)))
    weights = np.log1p(np.nan_to_num(probabilities) * kept / (1 - kept)).sum(axis=0)
    log_frame_mass = np.log1p(-kept[..., 0]).sum(axis=0)
    return SingletonEvidence(np.pad(weights, ((0, 0), (0, 1))), log_frame_mass)


def pignistic_scores(masses: np.ndarray) -> np.ndarray:
    """Share the frame's mass, which is the last of (rows, classes + 1), evenly among the classes."""
    n_classes = masses.shape[1] - 1
    return masses[:, :-1] + masses[:, -1:] / n_classes


def sugeno_lambda(densities: np.ndarray) -> float:
    """The root other than 0 of 1 + lambda = product(1 + lambda g), over the members' densities g."""
    total = densities.sum()
    if len(densities) < 2 or abs(total - 1) < 1e-6:
        return 0.0  # the measure is additive

    def gap(value: float) -> float:
        return float(np.log1p(value * densities).sum() - np.log1p(value))

    # The root is in (-1, 0) if the densities sum to over 1, and is positive otherwise.
    low, high = (-1 + 1e-12, -1e-7) if total > 1 else (1e-7, 1e12)
    if gap(low) * gap(high) < 0:
        return brentq(gap, low, high, xtol=1e-14)
    return -1.0 if total > 1 else 0.0  # too near the end of its range to be bracketed


def _fuzzy_integral(rule: str, probabilities: np.ndarray, recall: np.ndarray) -> np.ndarray:
    """Sugeno's or Choquet's integral. A member's density for a class is its recall of that class."""
    n_members, n_rows, n_classes = probabilities.shape
    probabilities = np.nan_to_num(probabilities)
    densities = recall.clip(*_DENSITY_RANGE)
    lambdas = np.array([sugeno_lambda(column) for column in densities.T])

    # For each row and class, take the members in falling order of confidence.
    order = np.argsort(-probabilities, axis=0, kind="stable")
    confidences = np.take_along_axis(probabilities, order, axis=0)
    measure = np.zeros((n_rows, n_classes))  # of the members taken so far
    integral = np.zeros((n_rows, n_classes))
    for members, confidence in zip(order, confidences, strict=True):
        density = densities[members, np.arange(n_classes)] if n_members > 1 else 1.0
        gain = density * (1 + lambdas * measure)
        measure = measure + gain
        if rule == "choquet":
            integral = integral + confidence * gain
        else:
            integral = np.maximum(integral, np.minimum(confidence, measure))
    return integral


def _count_votes(probabilities: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each member that answers gives its weight to its most probable class."""
    answers = ~np.isnan(probabilities[..., :1])
    choices = np.nan_to_num(probabilities).argmax(axis=2)
    ballots = choices[..., None] == np.arange(probabilities.shape[2])
    return np.tensordot(weights, answers & ballots, 1)


def _median(probabilities: np.ndarray) -> np.ndarray:
    """The median over the members that answer, and 0 where none does."""
    ordered = np.sort(probabilities, axis=0)  # NaN sorts last
    count = (~np.isnan(probabilities[..., :1])).sum(axis=0, keepdims=True)
    lower = np.take_along_axis(ordered, np.maximum(count - 1, 0) // 2, axis=0)[0]
    upper = np.take_along_axis(ordered, count // 2, axis=0)[0]
    return np.nan_to_num((lower + upper) / 2)


def fuse(rule: str, probabilities: np.ndarray, skill: MemberSkill) -> np.ndarray:
    """Scores of shape (rows, classes) that sum to 1. Ties go to the class of higher mean probability."""
    filled = np.nan_to_num(probabilities)
    n_answers = (~np.isnan(probabilities[..., :1])).sum(axis=0)
    mean = filled.sum(axis=0) / np.maximum(n_answers, 1)

    if rule == "vote":
        scores = _count_votes(probabilities, np.ones(len(probabilities)))
    elif rule == "weighted-vote":
        accuracy = skill.accuracy.clip(0.5, _MOST_RELIABLE)  # so that no weight is negative
        scores = _count_votes(probabilities, np.log(accuracy / (1 - accuracy)))
    elif rule == "max":
        scores = filled.max(axis=0)
    elif rule == "median":
        scores = _median(probabilities)
    elif rule == "dempster":
        scores = pignistic_scores(discounted_evidence(probabilities, skill.reliability).masses())
    elif rule in ("sugeno", "choquet"):
        scores = _fuzzy_integral(rule, probabilities, skill.recall)
    else:
        scores = mean

    scores = scores + _TIE_BREAK * mean + _LEAST_SCORE
    return scores / scores.sum(axis=1, keepdims=True)


def share_of_votes(probabilities: np.ndarray) -> np.ndarray:
    """(rows, classes), where every member has one vote."""
    n_members, _, n_classes = probabilities.shape
    return fuse("vote", probabilities, MemberSkill(np.ones(n_members), np.ones((n_members, n_classes))))
