"""Committees of single-subject members, fitted to a new person (Li 2015, chapter 4)."""

import copy
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from dsfusion_core.foundation.errors import InputError, check_between, check_choice, listing
from dsfusion_core.foundation.seeds import generator
from dsfusion_core.learning.committee.discriminant import pooled_discriminant
from dsfusion_core.learning.committee.subjects import (
    SubjectProfile,
    evenly_spaced,
    member_probabilities,
    profile_subject,
)
from dsfusion_core.learning.committee.voters import VoterOptions
from dsfusion_core.learning.committee.voting import NewPerson, PersonalVote, general_verdict, majority_vote
from dsfusion_core.learning.shared.contract import (
    FUSED,
    FittedPart,
    RandomStateLike,
    StagedClassifier,
    TrainingSet,
    Verdict,
)
from dsfusion_core.learning.shared.folds import in_first_share

VOTER_KINDS = ("svm", "mlp")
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

    def __init__(
        self,
        members: int = 9,
        *,
        kinds: Sequence[str] = VOTER_KINDS,
        features: int = 20,
        known: float = 0.2,
        neighbours: int = 15,
        chosen: int = 9,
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
        self.balanced = balanced
        self.resampling = resampling
        self.random_state = random_state

    def _voter_options(self) -> VoterOptions:
        return VoterOptions(
            self.members, list(self.kinds), self.features, self.balanced, self.resampling, self.classes_
        )

    # The stages of a fit. A task is a subject's name.

    def prepare(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> TrainingSet:
        for kind in list(self.kinds) or [""]:  # an empty list is refused too
            check_choice("kinds", kind, VOTER_KINDS)
        for name in ("members", "features", "neighbours", "chosen"):
            check_between(name, getattr(self, name), 1, _LARGEST_SETTING)
        check_between("known", self.known, 0, 1)
        training = self._check_training_rows(X, y, groups)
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
        if len(np.unique(labels)) > 1:
            person = self._new_person(name, x, np.searchsorted(self.classes_, labels), pool)
            notes += person.profile.notes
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
        adapted.notes_ = notes
        return adapted

    def _new_person(self, name: str, x: np.ndarray, y: np.ndarray, pool: list[SubjectProfile]) -> NewPerson:
        # A baseline is too short to show which features need a logarithm, so the pool decides.
        floors = np.median([subject.floors for subject in pool], axis=0) if pool else None
        random = generator(self._seed, "person", name)
        all_rows = np.ones(len(x), bool)
        profile = profile_subject(name, x, y, all_rows, self._voter_options(), random, floors)
        return NewPerson(x[evenly_spaced(len(x))], profile, pooled_discriminant(profile, pool, len(x)))

    # Answering.

    def answer(self, x: np.ndarray) -> Verdict:
        if self._person is None:
            return general_verdict(self._pool, x)
        return PersonalVote(self._pool, self._person, x, self.neighbours, self.chosen).fused()

    def answer_with_parts(self, x: np.ndarray, training: TrainingSet | None = None) -> dict[str, Verdict]:
        if self._person is None:
            verdicts = {FUSED: general_verdict(self._pool, x)}
        else:
            vote = PersonalVote(self._pool, self._person, x, self.neighbours, self.chosen)
            verdicts = {FUSED: vote.fused()} | vote.scenarios()
        if self._pool:
            verdicts["unnormalised"] = majority_vote(member_probabilities(self._pool, x, None))
        return verdicts
