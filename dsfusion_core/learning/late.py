"""Late fusion of classifiers on several views."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from dsfusion_core.foundation.errors import InputError, check_choice
from dsfusion_core.foundation.seeds import generator
from dsfusion_core.learning import folds
from dsfusion_core.learning.base import FUSED, Fuser, Training, Verdict
from dsfusion_core.learning.members import DEFAULT_MEMBERS, MEMBERS, Fitted, answers, fit_member
from dsfusion_core.learning.resampling import RESAMPLINGS
from dsfusion_core.learning.rules import RULES, Skill, evidence, fuse
from dsfusion_core.learning.scaling import Scaler, fit_softmax, recalls, row_weights

_JUDGED_ROWS, _MOST_CHOSEN = 4000, 10
_WORTH_A_MEMBER, _WORTH_A_RULE = 0.01, 0.03  # shares of the log loss


@dataclass(frozen=True, eq=False)
class Choice:
    """The members and the rule of ``fused``, and the power that calibrates its scores."""

    members: list[int]
    rule: str
    power: float


def _odds(scores: np.ndarray) -> np.ndarray:
    return np.log(scores + 1e-7)


def _judge(
    odds: np.ndarray, y: np.ndarray, weights: np.ndarray, start: float = 0.0, steps: int = 25
) -> tuple[float, float]:
    """The log loss at the best power, which must be positive, and that power."""
    factors, loss = fit_softmax(odds[None], y, weights, np.array([start]), steps)
    return (loss, float(factors[0])) if factors[0] > 0 else (float(np.log(odds.shape[1])), 1e-3)


def choose(
    p: np.ndarray, y: np.ndarray, skill: Skill, allowed: list[int], rules: Sequence[str], balanced: bool
) -> Choice:
    """Start from the most accurate members, and add whichever lowers the held-out log loss most, while that is worth it.

    The start takes up to four whose errors are at most 1.5 times the best one's: held-out rows rank those
    unreliably, and a search from one alone overfits them.
    Dempster's rule is a sum, so it serves for the search. Another rule must then do clearly better.
    """
    weights, reliability = row_weights(y, balanced), skill.reliability
    own = {m: evidence(p[[m]], reliability[[m]]).weights[:, :-1] for m in allowed}
    ranked = sorted(allowed, key=lambda m: -skill.accuracy[m])
    best_error, least = 1 - skill.accuracy[ranked[0]], reliability[ranked[0]] * 0.7
    chosen = [
        m for m in ranked[:4] if 1 - skill.accuracy[m] <= 1.5 * best_error + 1e-12 and reliability[m] >= least
    ]
    total = np.sum([own[m] for m in chosen], axis=0)
    loss, power = _judge(total, y, weights)
    while len(chosen) < min(_MOST_CHOSEN, len(allowed)):
        start = power * len(chosen) / (len(chosen) + 0.7)
        trials = {m: _judge(total + own[m], y, weights, start, 2) for m in allowed if m not in chosen}
        best = min(trials, key=lambda m: trials[m])
        if trials[best][0] > (1 - _WORTH_A_MEMBER) * loss:
            break
        chosen, total, (loss, power) = [*chosen, best], total + own[best], trials[best]
    judged = {rule: _judge(_odds(fuse(rule, p[chosen], skill.take(chosen))), y, weights) for rule in rules}
    rule = min(judged, key=lambda name: judged[name][0] * (1 - _WORTH_A_RULE * (name == "dempster")))
    return Choice(chosen, rule, judged[rule][1])


class LateFusion(Fuser):
    """Fits each member on each view, then picks members and a rule by their out-of-fold scores.

    members: names from knn, lda, qda, mlp, tree, svm and forest, or scikit-learn classifiers, or a dict of either
    views: a dict from each view's name to its columns, by name or position. By default, the names' prefixes
    rules: those to pick from. With ``select=False``, every member is fused by the first
    balanced: whether each class counts alike, however few its rows
    resampling: none, under, over, smote, borderline or adasyn

    After a fit, ``members_`` names the members that were picked and ``rule_`` the rule.
    """

    def __init__(
        self,
        members: Sequence[Any] | Mapping[str, Any] = DEFAULT_MEMBERS,
        *,
        views: dict[str, Any] | None = None,
        rules: Sequence[str] = RULES,
        select: bool = True,
        balanced: bool = True,
        resampling: str = "none",
        random_state: Any = 0,
    ) -> None:
        self.members = members
        self.views = views
        self.rules = rules
        self.select = select
        self.balanced = balanced
        self.resampling = resampling
        self.random_state = random_state

    def _kinds(self) -> dict[str, Any]:
        if isinstance(self.members, Mapping):
            return dict(self.members)
        kinds = [self.members] if isinstance(self.members, str) else list(self.members)
        names = [kind if isinstance(kind, str) else type(kind).__name__ for kind in kinds]
        return {
            name + str(names[:k].count(name) + 1) * (name in names[:k]): kinds[k]
            for k, name in enumerate(names)
        }

    @property
    def _even(self) -> bool:
        """Calibrating to the classes' true frequencies would undo any resampling."""
        return self.balanced or self.resampling != "none"

    def _rules(self) -> list[str]:
        return [self.rules] if isinstance(self.rules, str) else list(dict.fromkeys(self.rules))

    def _prepare(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> Training:
        for kind in self._kinds().values() or [""]:
            if isinstance(kind, str):
                check_choice("members", kind, MEMBERS)
        for rule in self._rules() or [""]:
            check_choice("rules", rule, RULES)
        check_choice("resampling", self.resampling, RESAMPLINGS)
        data = super()._prepare(X, y, groups)
        self.views_ = self._views(self.views)
        count, random = 3 if len(data.y) > 1000 else 5, generator(data.seed, "inner")
        if data.groups is not None and len(np.unique(data.groups)) > 2:
            data.extra = folds.grouped(data.y, data.groups, 5, random)
        else:
            data.extra = folds.stratified(data.y, count, random)
        return data

    def _tasks(self, data: Training) -> list[tuple[str, str]]:
        return [(view, name) for view in self.views_ for name in self._kinds()]

    def _work(self, data: Training, task: tuple[str, str]) -> Fitted:
        view, name = task
        return fit_member(
            data,
            view,
            self.views_[view],
            name,
            self._kinds()[name],
            self.resampling,
            self._even,
            self.classes_,
        )

    def _assemble(self, data: Training, parts: list[Fitted]) -> None:
        notes = list(dict.fromkeys(note for part in parts for note in part.notes))
        if not (fitted := [part for part in parts if part.member]):
            raise InputError(f"No member is left: {notes[0]}.")
        self._members = [part.member for part in fitted if part.member]
        self._scalers = {view: Scaler.fit(data.x[:, columns]) for view, columns in self.views_.items()}
        p, accuracy, recall = np.array([part.held_out for part in fitted]), [], []
        for own in p:
            scored = np.isfinite(own[:, 0])
            y, predicted = data.y[scored], own[scored].argmax(axis=1)
            accuracy.append(row_weights(y, self._even) @ (predicted == y) if len(y) else 0)
            recall.append(np.nan_to_num(recalls(y, predicted, data.classes)))
        self._skill = Skill(np.array(accuracy), np.array(recall))
        shuffled = generator(data.seed, "judged").permutation(len(data.y))
        rows = shuffled[
            np.argsort(folds.position_within(data.y[shuffled])[0] * self._even, kind="stable")[:_JUDGED_ROWS]
        ]
        data.memo = {"held out": (p[:, rows], data.y[rows])}
        everyone = list(range(len(fitted)))
        self._choice = (
            self._choose(data, everyone) if self.select else Choice(everyone, self._rules()[0], 1.0)
        )
        self.members_, self.rule_ = [self._members[m].name for m in self._choice.members], self._choice.rule
        self.notes_ = notes

    def _choose(self, data: Training, allowed: list[int]) -> Choice:
        p, y = data.memo["held out"]
        return choose(p, y, self._skill, allowed, self._rules(), self._even)

    def _standbys(self) -> list[int]:
        """The best member of each view that has none among the chosen."""
        best = {self._members[m].view: m for m in np.argsort(self._skill.accuracy, kind="stable").tolist()}
        return [
            m
            for view, m in best.items()
            if all(self._members[own].view != view for own in self._choice.members)
        ]

    def _slim(self) -> None:
        """Forget the members that ``predict`` never asks."""
        kept = self._choice.members + self._standbys()
        self._members, self._skill = [self._members[m] for m in kept], self._skill.take(kept)
        self._choice = Choice(list(range(len(self._choice.members))), self._choice.rule, self._choice.power)

    def _probabilities(self, x: np.ndarray, members: list[int]) -> np.ndarray:
        views = {view: x[:, self.views_[view]] for view in {self._members[m].view for m in members}}
        inputs = {view: (self._scalers[view](values), answers(values)) for view, values in views.items()}
        return np.array([self._members[m].probabilities(*inputs[self._members[m].view]) for m in members])

    def _fused(self, p: np.ndarray, members: list[int]) -> Verdict:
        """``p`` is of the chosen members, then the standbys. Those decide a row only if a chosen one abstains."""
        count, skill = len(self._choice.members), self._skill.take(members)
        scores = softmax(
            self._choice.power * _odds(fuse(self._choice.rule, p[:count], skill.take(list(range(count))))),
            axis=1,
        )
        if (short := np.isnan(p[:count, :, 0]).any(axis=0)).any():
            scores[short] = fuse("dempster", p[:, short], skill)
        return Verdict(scores, evidence(p, skill.reliability).masses()[:, -1])

    def _verdict(self, x: np.ndarray) -> Verdict:
        members = self._choice.members + self._standbys()
        return self._fused(self._probabilities(x, members), members)

    def _verdicts(self, x: np.ndarray, data: Training | None = None) -> dict[str, Verdict]:
        """Each member runs once. Given the training rows, the ablations are among the verdicts."""
        everyone, asked = list(range(len(self._members))), self._choice.members + self._standbys()
        p = self._probabilities(x, everyone)
        found = {FUSED: self._fused(p[asked], asked)} | {
            rule: Verdict(fuse(rule, p, self._skill)) for rule in self._rules()
        }
        found |= {
            member.name: Verdict(np.nan_to_num(own, nan=1 / p.shape[2]))
            for member, own in zip(self._members, p, strict=True)
        }
        ranked = np.argsort(-self._skill.accuracy, kind="stable")
        found["best-member"] = found[self._members[ranked[0]].name]
        if data is not None:
            for view in self.views_:
                if others := [m for m in everyone if self._members[m].view != view]:
                    needed = not set(self._choice.members) <= set(others)
                    choice = self._choose(data, others) if needed else self._choice
                    found[f"ablation/view/{view}"] = Verdict(
                        fuse(choice.rule, p[choice.members], self._skill.take(choice.members))
                    )
            rule = "dempster" if "dempster" in self._rules() else self._rules()[0]
            for dropped in everyone:
                kept = ranked[: len(ranked) - dropped]
                found[f"ablation/weakest/{dropped}"] = Verdict(fuse(rule, p[kept], self._skill.take(kept)))
        return found
