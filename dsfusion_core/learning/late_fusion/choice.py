"""Choosing which members to fuse, and by which rule, from their out-of-fold answers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dsfusion_core.learning.late_fusion.mixing import Mixing, fit_mixing
from dsfusion_core.learning.late_fusion.training import HeldOutAnswers
from dsfusion_core.learning.shared.rules import MemberSkill, discounted_evidence, fuse
from dsfusion_core.learning.shared.scoring import (
    LEAST_POWER,
    NEWTON_STEPS,
    fit_softmax,
    log_scores,
    powered,
    recalls,
    row_weights,
)

# All of these are chosen by hand.
_MOST_STARTERS = 4
_STARTER_ERROR = 1.5  # a starter's error is at most this multiple of the best member's
_STARTER_RELIABILITY = 0.7  # and its reliability at least this share of the best member's
_MOST_CHOSEN = 10
_WORTH_A_MEMBER = 0.01  # the share of the log loss that a further member must save
_WORTH_A_RULE = 0.03  # the share by which another rule must beat Dempster's
_NEWCOMER_WEIGHT = 0.7  # in members, to guess the power once one more has joined
_QUICK_STEPS = 2  # Newton steps from that guess


@dataclass(frozen=True, eq=False)
class FusionChoice:
    """The members and the rule of ``fused``, and the power that calibrates its scores."""

    members: list[int]
    rule: str
    power: float
    mixing: Mixing | None = None  # calibrates further, where some classes cannot be told apart

    def renumbered(self, kept: list[int]) -> Self:
        """The same choice, once only the members ``kept`` are left, in that order."""
        return replace(self, members=[kept.index(number) for number in self.members])


class _Calibrated(NamedTuple):
    loss: float
    power: float


def measure_skill(probabilities: np.ndarray, y: np.ndarray, balanced: bool) -> MemberSkill:
    """Score out-of-fold probabilities of shape (members, rows, classes), on the rows that each member answered."""
    n_classes = probabilities.shape[2]
    accuracy, recall = [], []
    for answers in probabilities:
        answered = np.isfinite(answers[:, 0])
        truth = y[answered]
        predicted = answers[answered].argmax(axis=1)
        accuracy.append(row_weights(truth, balanced) @ (predicted == truth) if len(truth) else 0)
        recall.append(np.nan_to_num(recalls(truth, predicted, n_classes)))
    return MemberSkill(np.array(accuracy), np.array(recall))


def _calibrate(
    log_odds: np.ndarray, y: np.ndarray, weights: np.ndarray, start: float = 0.0, steps: int = NEWTON_STEPS
) -> _Calibrated:
    """The log loss of (rows, classes) log-odds at their best power, which must be positive."""
    fit = fit_softmax(log_odds[None], y, weights, np.array([start]), steps)
    power = float(fit.coefficients[0])
    if power > 0:
        return _Calibrated(fit.loss, power)
    loss_of_guessing = float(np.log(log_odds.shape[1]))
    return _Calibrated(loss_of_guessing, LEAST_POWER)


def _starters(skill: MemberSkill, allowed: list[int]) -> list[int]:
    """The few best members. Held-out rows rank those unreliably, and a search from one alone overfits them."""
    ranked = sorted(allowed, key=lambda member: -skill.accuracy[member])
    error = 1 - skill.accuracy
    most_error = _STARTER_ERROR * error[ranked[0]] + 1e-12
    least_reliability = _STARTER_RELIABILITY * skill.reliability[ranked[0]]
    return [
        member
        for member in ranked[:_MOST_STARTERS]
        if error[member] <= most_error and skill.reliability[member] >= least_reliability
    ]


def _choose_members(
    held_out: HeldOutAnswers, weights: np.ndarray, skill: MemberSkill, allowed: list[int]
) -> list[int]:
    """Forward selection. Dempster's rule serves for the search, since it only adds each member's weights."""
    evidence = {}
    for member in allowed:
        alone = discounted_evidence(held_out.probabilities[[member]], skill.reliability[[member]])
        evidence[member] = alone.weights[:, :-1]

    chosen = _starters(skill, allowed)
    total = np.sum([evidence[member] for member in chosen], axis=0)
    current = _calibrate(total, held_out.y, weights)
    while len(chosen) < min(_MOST_CHOSEN, len(allowed)):
        guess = current.power * len(chosen) / (len(chosen) + _NEWCOMER_WEIGHT)
        with_one_more = {
            member: _calibrate(total + evidence[member], held_out.y, weights, guess, _QUICK_STEPS)
            for member in allowed
            if member not in chosen
        }
        best = min(with_one_more, key=with_one_more.__getitem__)
        if with_one_more[best].loss > (1 - _WORTH_A_MEMBER) * current.loss:
            break
        chosen.append(best)
        total = total + evidence[best]
        current = with_one_more[best]
    return chosen


def choose_fusion(
    held_out: HeldOutAnswers, skill: MemberSkill, allowed: list[int], rules: Sequence[str], balanced: bool
) -> FusionChoice:
    """Choose among the ``allowed`` members, and then among the rules, by the calibrated log loss."""
    weights = row_weights(held_out.y, balanced)
    members = _choose_members(held_out, weights, skill, allowed)

    calibrated = {}
    for rule in rules:
        scores = fuse(rule, held_out.probabilities[members], skill.take(members))
        calibrated[rule] = _calibrate(log_scores(scores), held_out.y, weights)

    losses = {rule: result.loss for rule, result in calibrated.items()}
    if "dempster" in losses:
        losses["dempster"] *= 1 - _WORTH_A_RULE
    best_rule = min(losses, key=losses.__getitem__)
    power = calibrated[best_rule].power
    scores = powered(fuse(best_rule, held_out.probabilities[members], skill.take(members)), power)
    return FusionChoice(members, best_rule, power, fit_mixing(scores, held_out.y, weights))
