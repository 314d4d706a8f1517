"""Committees of single-subject members, fitted to a new person (Li 2015, chapter 4)."""

import copy
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from dsfusion_core.foundation.errors import InputError, check_between, check_choice, listing
from dsfusion_core.foundation.seeds import generator
from dsfusion_core.learning.checks.watch import Watch
from dsfusion_core.learning.committee.discriminant import pooled_discriminant, pooled_filler
from dsfusion_core.learning.committee.personal_watch import (
    FEWEST_BASELINE_ROWS,
    departures,
    fit_personal_watch,
)
from dsfusion_core.learning.committee.subjects import (
    KEPT_ROWS,
    SubjectProfile,
    member_probabilities,
    profile_subject,
)
from dsfusion_core.learning.committee.trials import calibrate_general, personal_ceiling
from dsfusion_core.learning.committee.voters import VoterOptions
from dsfusion_core.learning.committee.voting import NewPerson, PersonalVote, general_verdict, majority_vote
from dsfusion_core.learning.shared.contract import (
    FUSED,
    FittedPart,
    RandomStateLike,
    StagedClassifier,
    TrainingSet,
)
from dsfusion_core.learning.shared.folds import evenly_spaced, in_first_share
from dsfusion_core.learning.shared.scoring import powered
from dsfusion_core.learning.shared.verdict import Verdict
from dsfusion_core.learning.shared.views import ViewColumns, resolve_views

VOTER_KINDS = ("svm", "mlp")
_LEAST_TRAINING_ACCURACY = 0.5  # section 7.3.3
_LARGEST_SETTING = 10_000  # chosen by hand


@dataclass(eq=False)
class FittedSubject(FittedPart):
    """The result of one task. It depends on that subject's rows alone, so folds can share it."""

    name: str
    profile: SubjectProfile | None  # None if the subject has one class only


class Committee(StagedClassifier[TrainingSet, str, FittedSubject]):
    """Train members on each subject alone, so that ``adapt`` can fit them to a new person's baseline.

    The subjects are the ``groups`` given to ``fit``, and together they are the pool. Without ``adapt``, every
    member answers, on the scale of its own subject.

    Parameters
    ----------
    members : int, default 9
        How many members each subject gets.
    kinds : sequence of {"svm", "mlp"}, default ("svm", "mlp")
        The members' kinds, taken in turn.
    features : int, default 20
        The most features that a floating search (PLOFS) picks for each member.
    known : float, default 0.2
        The share of each class's first rows, in the order given, that is a subject's baseline.
    neighbours : int, default 15
        A member's competence for a row is its accuracy on this many nearest rows of the baseline.
    chosen : int, default 9
        How many of the most competent members answer for each row.
    bootstrap_vote : bool, default False
        Whether to be the committee of section 7.3.3 instead: members that are right on 50% of their training rows
        or less are dropped, and an adapted committee answers by the majority of the person's own members.
    views : dict, optional
        Each view's columns, by name, by position or as a slice. A view that is unlike training is set aside. By
        default, the columns whose names have the same prefix before ``__`` form a view.
    balanced : bool, default True
        Whether each class counts alike, however few its rows.
    resampling : {"none", "under", "over", "smote", "borderline", "adasyn"}, default "none"
        How the classes are evened out in each member's bootstrap.
    random_state : int, RandomState or None, default 0
        Seeds the bootstraps and the members.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, in the order of the scores.
    views_ : dict of str to ndarray
        The positions of each view's columns.
    notes_ : list of str
        What the fit, or ``adapt``, had to leave out or replace.

    References
    ----------
    Li, F. (2015). Improving Engagement Assessment by Model Individualization and Deep Learning.
    PhD dissertation, Old Dominion University. Chapter 4.

    Examples
    --------
    Three simulated people, each with an offset of their own. The third is new, and gives 20 labelled rows.

    >>> import numpy as np
    >>> from dsfusion_core.learning import Committee
    >>> y = np.tile([0, 1], 90)
    >>> person = np.repeat([0, 1, 2], 60)
    >>> X = np.random.default_rng(0).normal(size=(180, 4)) + (5 * y + 20 * person)[:, None]
    >>> general = Committee(3).fit(X[:120], y[:120], groups=person[:120])
    >>> general.adapt(X[120:140], y[120:140]).score(X[140:], y[140:])
    1.0
    """

    # A model that was saved before format 3 has none of these.
    _power: float = 1.0  # calibrates the general committee
    _general_notes: Sequence[str] = ()  # those of ``notes_`` that do not hold once it is adapted
    _personal_watch: Watch | None = None

    def __init__(
        self,
        members: int = 9,
        *,
        kinds: Sequence[str] = VOTER_KINDS,
        features: int = 20,
        known: float = 0.2,
        neighbours: int = 15,
        chosen: int = 9,
        bootstrap_vote: bool = False,
        views: ViewColumns | None = None,
        balanced: bool = True,
        resampling: str = "none",
        random_state: RandomStateLike = 0,
    ) -> None:
        self.members = members
        self.kinds = kinds
        self.features = features
        self.known = known
        self.neighbours = neighbours
        self.chosen = chosen
        self.bootstrap_vote = bootstrap_vote
        self.views = views
        self.balanced = balanced
        self.resampling = resampling
        self.random_state = random_state

    def _voter_options(self) -> VoterOptions:
        least_accuracy = _LEAST_TRAINING_ACCURACY if self.bootstrap_vote else 0.0
        return VoterOptions(
            self.members,
            list(self.kinds),
            self.features,
            self.balanced,
            self.resampling,
            self.classes_,
            least_accuracy,
        )

    # The stages of a fit. A task is a subject's name.

    def prepare(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> TrainingSet:
        for kind in list(self.kinds) or [""]:  # an empty list is refused too
            check_choice("kinds", kind, VOTER_KINDS)
        for name in ("members", "features", "neighbours", "chosen"):
            check_between(name, getattr(self, name), 1, _LARGEST_SETTING)
        check_between("known", self.known, 0, 1)
        training = self._check_training_rows(X, y, groups)
        self.views_ = resolve_views(self.views, self.input_names())
        if training.groups is None:
            training.groups = np.full(len(training.y), "all")
        training.groups = training.groups.astype(str)
        return training

    def tasks(self, training: TrainingSet) -> list[str]:
        assert training.groups is not None
        return np.unique(training.groups).tolist()

    def work(self, training: TrainingSet, task: str) -> FittedSubject:
        started = time.perf_counter()
        x = training.x[training.groups == task]
        y = training.y[training.groups == task]
        if len(np.unique(y)) < 2:
            return FittedSubject(task, None)
        random = generator(training.seed, "subject", task)
        profile = profile_subject(task, x, y, in_first_share(self.known, y), self._voter_options(), random)
        return FittedSubject(task, profile, notes=profile.notes, seconds=time.perf_counter() - started)

    def finish(self, training: TrainingSet, parts: list[FittedSubject]) -> None:
        self._pool = [part.profile for part in parts if part.profile]
        self._seed = training.seed
        self._person: NewPerson | None = None
        notes = [note for part in parts for note in part.notes]
        one_class = [part.name for part in parts if not part.profile]
        if not self._pool:
            raise InputError(
                f"A committee learns from each subject alone, and {listing(one_class)} have one class "
                "each. Use another method."
            )
        if one_class:
            notes.append(f"{listing(one_class)} gave no members, for having one class only")
        self.notes_ = list(dict.fromkeys(notes))

        calibration = calibrate_general(self._pool, training, self.balanced)
        self._power = calibration.power
        self._ceiling = calibration.ceiling.value
        self._general_notes = calibration.ceiling.notes
        self.notes_ += self._general_notes
        self._learn_checks(training)
        self._personal_watch = fit_personal_watch(
            self._pool, training, self.known, self.views_, self.input_names()
        )

    # A new person.

    def adapt(self, X: ArrayLike, y: ArrayLike, name: str = "the new person") -> Self:
        """Make a copy for the person whose labelled baseline this is. The pool is not trained again.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The baseline's features, with NaN for a missing cell.
        y : array-like of shape (n_rows,)
            Its labels, from ``classes_``.
        name : str, default "the new person"
            The person, for notes and errors. A subject of that name leaves the copy's pool.

        Returns
        -------
        Committee
            The copy. With under two classes in the baseline it stays general, and says so in ``notes_``.

        Raises
        ------
        InputError
            If a label is missing or unknown, or if there is neither a baseline of two classes nor a pool.
        """
        labels = np.asarray(y)
        x = self._check_rows(X) if len(labels) else np.empty((0, self.n_features_in_))
        if len(labels) != len(x) or not np.isin(labels, self.classes_).all():
            raise InputError(
                f"The baseline of {name} needs one label for each row, from {listing(self.classes_)}; it "
                f"has {listing(np.unique(labels))}."
            )

        pool = [subject for subject in self._pool if subject.name != name]
        notes = list(self.notes_)
        if not pool:
            notes.append(f"{name} has no pool, so only the baseline counts")
        elif len(pool) == 1:
            notes.append(f"the pool for {name} is only {listing([pool[0].name])}")

        person = None
        ceiling = self._ceiling
        if len(np.unique(labels)) > 1:
            codes = np.searchsorted(self.classes_, labels)
            person = self._new_person(name, x, codes, pool)
            ceiling = personal_ceiling(person.profile, x, codes, pool, self._voter_options())
            notes = [note for note in notes if note not in self._general_notes] + person.profile.notes
        elif pool:
            lack = "one class in the" if len(labels) else "no"
            notes.append(f"{name} has {lack} baseline, so the general committee answers")
        else:
            raise InputError(
                f"{name} has neither a baseline of two classes nor other subjects to learn from. Add rows."
            )

        adapted = copy.copy(self)
        adapted._pool = pool
        adapted._person = person
        adapted._ceiling = ceiling
        adapted.notes_ = notes
        return adapted

    def _new_person(self, name: str, x: np.ndarray, y: np.ndarray, pool: list[SubjectProfile]) -> NewPerson:
        # A baseline is too short to show which features need a logarithm, so the pool decides.
        floors = np.median([subject.floors for subject in pool], axis=0) if pool else None
        random = generator(self._seed, "person", name)
        all_rows = np.ones(len(x), bool)
        profile = profile_subject(name, x, y, all_rows, self._voter_options(), random, floors)
        discriminant = pooled_discriminant(profile, pool, len(x))
        # A model from before format 3 keeps the answers that it always gave.
        filler = None if self._watch is None else pooled_filler(profile, pool, len(x))
        return NewPerson(x[evenly_spaced(len(x), KEPT_ROWS)], profile, discriminant, filler)

    # Answering.

    def _plain_answer(self, x: np.ndarray) -> Verdict:
        if self._person is None:
            verdict = general_verdict(self._pool, x)
            return replace(verdict, scores=powered(verdict.scores, self._power))
        if self.bootstrap_vote:
            votes = majority_vote(member_probabilities([self._person.profile], x, None))
            return Verdict(votes.scores, np.zeros(len(x))).discounted(np.isfinite(x).mean(axis=1))
        return PersonalVote(self._pool, self._person, x, self.neighbours, self.chosen).fused()

    def _alarms(self, x: np.ndarray, is_stuck: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """A person's rows are held against their own baseline, if it is long enough and has every class."""
        if self._person is None:
            return super()._alarms(x, is_stuck)
        profile = self._person.profile
        is_complete = len(np.unique(profile.baseline_y)) == len(self.classes_)
        if self._personal_watch is not None and is_complete and len(profile.baseline) >= FEWEST_BASELINE_ROWS:
            return self._personal_watch.alarms(departures(profile, x), is_stuck)
        # Other people's rows are no standard for this person's, so only a dead or stuck source is set aside.
        assert self._watch is not None
        return self._watch.without_limits().alarms(x, is_stuck)

    def answer_with_parts(self, x: np.ndarray, training: TrainingSet | None = None) -> dict[str, Verdict]:
        if self._person is None:
            verdicts = {FUSED: self.answer(x)}
        else:
            vote = PersonalVote(self._pool, self._person, x, self.neighbours, self.chosen)
            plain = None if self.bootstrap_vote else vote.fused()
            verdicts = {FUSED: self._checked_answer(x, plain=plain)} | vote.scenarios()
        if self._pool:
            verdicts["unnormalised"] = majority_vote(member_probabilities(self._pool, x, None))
        return verdicts
