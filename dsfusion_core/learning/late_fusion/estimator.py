"""Late fusion of classifiers on several views."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from dsfusion_core.foundation.errors import InputError, check_choice
from dsfusion_core.foundation.seeds import generator
from dsfusion_core.learning.late_fusion.choice import FusionChoice, choose_fusion, measure_skill
from dsfusion_core.learning.late_fusion.dissent import FEWEST_VIEWS, Dissent, find_dissent
from dsfusion_core.learning.late_fusion.members import (
    DEFAULT_MEMBERS,
    MEMBERS,
    FittedMember,
    MemberKind,
    MemberOptions,
    fit_member,
    has_any_feature,
)
from dsfusion_core.learning.late_fusion.training import HeldOutAnswers, LateFusionTraining
from dsfusion_core.learning.shared.ceiling import confidence_ceiling
from dsfusion_core.learning.shared.contract import (
    FUSED,
    RandomStateLike,
    StagedClassifier,
    TrainingSet,
)
from dsfusion_core.learning.shared.folds import classes_in_turn, inner_folds
from dsfusion_core.learning.shared.resampling import RESAMPLINGS
from dsfusion_core.learning.shared.rules import RULES, discounted_evidence, fuse
from dsfusion_core.learning.shared.scaling import Scaler
from dsfusion_core.learning.shared.scoring import powered
from dsfusion_core.learning.shared.verdict import Verdict
from dsfusion_core.learning.shared.views import ViewColumns, resolve_views

# These bound the time of a fit, and are chosen by hand.
_INNER_FOLDS = 5
_INNER_FOLDS_OF_MANY_ROWS = 3
_MANY_ROWS = 1000
_MOST_JUDGED_ROWS = 4000  # members and rules are chosen on this many

_MOST_LOST_TO_OVERRULING = 0.003  # of the held-out rows; chosen by hand


def _inner_folds(training: TrainingSet) -> np.ndarray:
    few_will_do = training.groups is None and len(training.y) > _MANY_ROWS
    n_folds = _INNER_FOLDS_OF_MANY_ROWS if few_will_do else _INNER_FOLDS
    return inner_folds(training.y, training.groups, n_folds, generator(training.seed, "inner"))


class LateFusion(StagedClassifier[LateFusionTraining, tuple[str, str], FittedMember]):
    """Fit each classifier on each view, then pick members and a rule by their out-of-fold scores.

    A view is a group of columns, such as one sensor's features. A member is one classifier on one view. It
    abstains on a row that lacks its whole view, or in which that view is unlike the training rows.

    Parameters
    ----------
    members : sequence or dict, default ("knn", "lda", "qda", "mlp", "tree", "svm")
        The classifiers: those names, "linear-svm", "forest", "templates", or scikit-learn classifiers. A dict
        names them too.
    views : dict, optional
        Each view's columns, by name, by position or as a slice. By default, the columns whose names have the
        same prefix before ``__`` form a view.
    rules : sequence of str, default all
        The rules to pick from: "vote", "weighted-vote", "max", "mean", "median", "dempster", "sugeno" and
        "choquet".
    select : bool, default True
        Whether to pick. If False, every member is fused by the first rule.
    balanced : bool, default True
        Whether each class counts alike, however few its rows.
    resampling : {"none", "under", "over", "smote", "borderline", "adasyn"}, default "none"
        How the classes are evened out in each member's training rows.
    random_state : int, RandomState or None, default 0
        Seeds the inner folds and the members.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, in the order of the scores.
    views_ : dict of str to ndarray
        The positions of each view's columns.
    members_ : list of str
        The members that were picked, as ``VIEW:NAME``.
    rule_ : str
        The rule that was picked.
    notes_ : list of str
        What the fit had to drop or replace.

    References
    ----------
    The rules are those of section 3.5 of a report on late fusion of EEG and ECG classifiers for wake against
    sleep. docs/methods.md lists our departures from it.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from dsfusion_core.learning import LateFusion
    >>> X, y = load_iris(return_X_y=True)
    >>> model = LateFusion(["lda", "knn"], views={"sepal": [0, 1], "petal": [2, 3]}).fit(X, y)
    >>> model.predict(X[[0, 60, 120]]).tolist()
    [0, 1, 2]
    """

    # For each view of a chosen member, the fusion that stands in when it is absent. None before format 3.
    _stand_ins: dict[str, FusionChoice] | None = None
    _overrules: bool = False  # whether a view that the others contradict is set aside

    def __init__(
        self,
        members: Sequence[MemberKind] | Mapping[str, MemberKind] = DEFAULT_MEMBERS,
        *,
        views: ViewColumns | None = None,
        rules: Sequence[str] = RULES,
        select: bool = True,
        balanced: bool = True,
        resampling: str = "none",
        random_state: RandomStateLike = 0,
    ) -> None:
        self.members = members
        self.views = views
        self.rules = rules
        self.select = select
        self.balanced = balanced
        self.resampling = resampling
        self.random_state = random_state

    def _kinds_by_name(self) -> dict[str, MemberKind]:
        """A name that repeats is numbered: svm, svm2."""
        if isinstance(self.members, Mapping):
            return dict(self.members)
        kinds = {}
        seen: Counter[str] = Counter()
        for kind in [self.members] if isinstance(self.members, str) else self.members:
            name = kind if isinstance(kind, str) else type(kind).__name__
            seen[name] += 1
            kinds[name if seen[name] == 1 else f"{name}{seen[name]}"] = kind
        return kinds

    def _rule_names(self) -> list[str]:
        return [self.rules] if isinstance(self.rules, str) else list(dict.fromkeys(self.rules))

    @property
    def _classes_count_alike(self) -> bool:
        """Calibrating to the classes' true frequencies would undo any resampling."""
        return self.balanced or self.resampling != "none"

    # The stages of a fit. A task is a view and a classifier's name.

    def prepare(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> LateFusionTraining:
        for kind in self._kinds_by_name().values() or [""]:  # an empty list is refused too
            if isinstance(kind, str):
                check_choice("members", kind, MEMBERS)
        for rule in self._rule_names() or [""]:
            check_choice("rules", rule, RULES)
        check_choice("resampling", self.resampling, RESAMPLINGS)
        rows = self._check_training_rows(X, y, groups)
        self.views_ = resolve_views(self.views, self.input_names())
        return LateFusionTraining(rows.x, rows.y, rows.labels, rows.groups, rows.seed, _inner_folds(rows))

    def tasks(self, training: LateFusionTraining) -> list[tuple[str, str]]:
        return [(view, name) for view in self.views_ for name in self._kinds_by_name()]

    def work(self, training: LateFusionTraining, task: tuple[str, str]) -> FittedMember:
        view, name = task
        kind = self._kinds_by_name()[name]
        options = MemberOptions(
            view, self.views_[view], name, kind, self.resampling, self._classes_count_alike
        )
        return fit_member(training, options)

    def finish(self, training: LateFusionTraining, parts: list[FittedMember]) -> None:
        notes = list(dict.fromkeys(note for part in parts for note in part.notes))
        members = [part.member for part in parts if part.member]
        if not members:
            raise InputError(f"No member is left: {notes[0]}.")
        self._members = members
        self._scalers = {view: Scaler.fit(training.x[:, columns]) for view, columns in self.views_.items()}
        probabilities = np.array([part.held_out for part in parts if part.member])
        self._skill = measure_skill(probabilities, training.y, self._classes_count_alike)

        # Members and rules are judged on a sample of the rows.
        rows = generator(training.seed, "judged").permutation(len(training.y))
        if self._classes_count_alike:
            rows = classes_in_turn(rows, training.y)
        rows = rows[:_MOST_JUDGED_ROWS]
        judged = HeldOutAnswers(probabilities[:, rows], training.y[rows])

        everyone = list(range(len(members)))
        if self.select:
            self._choice = self._choose(judged, everyone)
        else:
            self._choice = FusionChoice(everyone, self._rule_names()[0], power=1.0)
        self.members_ = [members[number].name for number in self._choice.members]
        self.rule_ = self._choice.rule
        self._stand_ins = self._choose_stand_ins(judged)

        self._overrules = self._is_safe_to_overrule(judged)

        # The ceiling is judged with the power alone, since more parameters would fit chance too well.
        held_out = self._fused_scores(replace(self._choice, mixing=None), probabilities[self._choice.members])
        held_out[np.isnan(probabilities[self._choice.members, :, 0]).all(axis=0)] = np.nan
        ceiling = confidence_ceiling(held_out, training)
        self._ceiling = ceiling.value
        self._learn_checks(training)
        self.notes_ = notes + ceiling.notes

    def _choose_stand_ins(self, held_out: HeldOutAnswers) -> dict[str, FusionChoice]:
        """Choose and calibrate afresh without each view that the chosen members use."""
        stand_ins = {}
        for view in dict.fromkeys(self._members[number].view for number in self._choice.members):
            others = [number for number, member in enumerate(self._members) if member.view != view]
            if others and self.select:
                stand_ins[view] = self._choose(held_out, others)
            elif others:
                stand_ins[view] = replace(self._choice, members=others)
        return stand_ins

    def _is_safe_to_overrule(self, held_out: HeldOutAnswers) -> bool:
        """Not if healthy views were often outvoted by others that were wrong together."""
        asked = self._asked_members()
        views = [self._members[number].view for number in asked]
        if not self.select or len(set(views)) < FEWEST_VIEWS:
            return False
        scores = self._fused_scores(self._choice, held_out.probabilities[self._choice.members])
        dissent = find_dissent(held_out.probabilities[asked], views, scores)
        truth = held_out.y[dissent.rows]
        n_lost = (scores[dissent.rows].argmax(axis=1) == truth).sum() - (dissent.consensus == truth).sum()
        return bool(n_lost <= _MOST_LOST_TO_OVERRULING * len(held_out.y))

    def _choose(self, held_out: HeldOutAnswers, allowed: list[int]) -> FusionChoice:
        return choose_fusion(held_out, self._skill, allowed, self._rule_names(), self._classes_count_alike)

    # Answering. Members go by their numbers in ``_members``.

    def _plain_answer(self, x: np.ndarray) -> Verdict:
        asked = self._asked_members()
        return self._fuse_asked(x, self._probabilities(x, asked), asked)

    def answer_with_parts(
        self, x: np.ndarray, training: LateFusionTraining | None = None
    ) -> dict[str, Verdict]:
        # Each member runs once, whatever the number of rules.
        probabilities = self._probabilities(x, list(range(len(self._members))))
        asked = self._asked_members()
        verdicts = {FUSED: self._checked_answer(x, plain=self._fuse_asked(x, probabilities[asked], asked))}
        for rule in self._rule_names():
            verdicts[rule] = Verdict(fuse(rule, probabilities, self._skill))
        for member, scores in zip(self._members, probabilities, strict=True):
            verdicts[member.name] = Verdict(np.nan_to_num(scores, nan=1 / len(self.classes_)))
        verdicts["best-member"] = verdicts[self._members[self._skill.accuracy.argmax()].name]
        if training is not None:
            verdicts |= self._ablations(probabilities)
        return verdicts

    def drop_unused_parts(self) -> None:
        stand_ins = self._stand_ins or {}
        of_stand_ins = [number for choice in stand_ins.values() for number in choice.members]
        kept = list(dict.fromkeys(self._asked_members() + of_stand_ins))
        self._members = [self._members[number] for number in kept]
        self._skill = self._skill.take(kept)
        self._choice = self._choice.renumbered(kept)
        self._stand_ins = {view: choice.renumbered(kept) for view, choice in stand_ins.items()}

    def _asked_members(self) -> list[int]:
        """The chosen members, then the standbys: the best member of each view that has none among the chosen."""
        best_of_view = {}
        for number in np.argsort(self._skill.accuracy, kind="stable").tolist():
            best_of_view[self._members[number].view] = number  # a better one comes later, and replaces it
        chosen_views = {self._members[number].view for number in self._choice.members}
        standbys = [number for view, number in best_of_view.items() if view not in chosen_views]
        return self._choice.members + standbys

    def _probabilities(self, x: np.ndarray, numbers: list[int]) -> np.ndarray:
        """(members, rows, classes). Each view is scaled once."""
        members = [self._members[number] for number in numbers]
        scaled, has_view = {}, {}
        for view in {member.view for member in members}:
            values = x[:, self.views_[view]]
            scaled[view] = self._scalers[view](values)
            has_view[view] = has_any_feature(values)
        return np.array(
            [member.probabilities(scaled[member.view], has_view[member.view]) for member in members]
        )

    def _fused_scores(self, choice: FusionChoice, of_chosen: np.ndarray) -> np.ndarray:
        uncalibrated = fuse(choice.rule, of_chosen, self._skill.take(choice.members))
        scores = powered(uncalibrated, choice.power)
        return scores if choice.mixing is None else choice.mixing(scores)

    def _fuse_asked(self, x: np.ndarray, probabilities: np.ndarray, asked: list[int]) -> Verdict:
        """Fuse the answers of ``_asked_members`` on the rows ``x``."""
        of_chosen = probabilities[: len(self._choice.members)]
        scores = self._fused_scores(self._choice, of_chosen)

        is_overruled = None
        if self._overrules:
            views = [self._members[number].view for number in asked]
            dissent = find_dissent(probabilities, views, scores)
            x, probabilities = self._without_dissenters(x, probabilities, views, dissent)
            is_overruled = np.zeros((len(x), len(self.views_)))
            is_overruled[dissent.rows] = dissent.views[:, None] == np.array(list(self.views_))

        # Where a chosen member abstains, a stand-in answers, if the row has all of that one's views.
        is_open = np.isnan(probabilities[: len(self._choice.members), :, 0]).any(axis=0)
        for stand_in in (self._stand_ins or {}).values():
            rows = np.flatnonzero(is_open)
            for view in {self._members[number].view for number in stand_in.members}:
                rows = rows[has_any_feature(x[np.ix_(rows, self.views_[view])])]
            if len(rows):
                scores[rows] = self._fused_scores(stand_in, self._probabilities(x[rows], stand_in.members))
                is_open[rows] = False

        # Failing that, Dempster's rule fuses whoever answers, the standbys included.
        skill = self._skill.take(asked)
        if is_open.any():
            scores[is_open] = fuse("dempster", probabilities[:, is_open], skill)
        uncertainty = discounted_evidence(probabilities, skill.reliability).masses()[:, -1]
        return Verdict(scores, uncertainty, discounts=is_overruled)

    def _without_dissenters(
        self, x: np.ndarray, probabilities: np.ndarray, views: list[str], dissent: Dissent
    ) -> tuple[np.ndarray, np.ndarray]:
        """Copies of the rows and of the asked members' answers, in which a contradicted view is absent."""
        x, probabilities = x.copy(), probabilities.copy()
        for view in np.unique(dissent.views).tolist():
            rows = dissent.rows[dissent.views == view]
            x[np.ix_(rows, self.views_[view])] = np.nan
            probabilities[np.ix_(np.isin(views, view), rows)] = np.nan
        return x, probabilities

    def _ablations(self, probabilities: np.ndarray) -> dict[str, Verdict]:
        """Verdicts without each view, and without the weakest members, from every member's probabilities."""
        verdicts = {}
        for view in self.views_:
            if all(member.view == view for member in self._members):
                continue
            choice = (self._stand_ins or {}).get(view, self._choice)
            scores = self._fused_scores(choice, probabilities[choice.members])
            verdicts[f"ablation/view/{view}"] = Verdict(scores)

        rules = self._rule_names()
        rule = "dempster" if "dempster" in rules else rules[0]
        ranked = np.argsort(-self._skill.accuracy, kind="stable")
        for n_dropped in range(len(ranked)):
            kept = ranked[: len(ranked) - n_dropped]
            scores = fuse(rule, probabilities[kept], self._skill.take(kept))
            verdicts[f"ablation/weakest/{n_dropped}"] = Verdict(scores)
        return verdicts
