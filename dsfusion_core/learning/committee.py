"""Committees of single-subject members, fitted to a new person (Li 2015, chapter 4)."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.neighbors import NearestNeighbors

from dsfusion_core.belief import SingletonEvidence
from dsfusion_core.foundation.errors import InputError, check_between, check_choice, listing
from dsfusion_core.foundation.seeds import generator
from dsfusion_core.learning import similarity
from dsfusion_core.learning.base import FUSED, Fuser, Training, Verdict
from dsfusion_core.learning.folds import opening
from dsfusion_core.learning.rules import Skill, evidence, fuse
from dsfusion_core.learning.scaling import moments, row_weights, standardised, with_logs
from dsfusion_core.learning.subjects import Recipe, Subject, borrowed_discriminant, spaced, study_subject

_SIMILAR = 3
_MOST_RELIABLE = 0.95


@dataclass(frozen=True, eq=False)
class Person:
    """A new person: their baseline as recorded and as a subject, and the discriminant that borrows from the pool."""

    x: np.ndarray
    subject: Subject
    discriminant: Any


def _vote(p: np.ndarray) -> Verdict:
    return Verdict(fuse("vote", p, Skill(np.ones(len(p)), np.ones((len(p), p.shape[2])))))


def _answers(subjects: Sequence[Subject], x: np.ndarray, by: np.ndarray | None) -> np.ndarray:
    """(members, rows, classes)"""
    return np.array(
        [
            voter.probabilities(z)
            for subject in subjects
            for z in [subject.scaled(x, by)]
            for voter in subject.voters
        ]
    )


def _as_one(p: np.ndarray, reliability: np.ndarray) -> SingletonEvidence:
    """Members that learned from the same rows are not independent, so together they count as one source."""
    fused = evidence(p, reliability)
    return SingletonEvidence(fused.weights / len(p), fused.log_scale / len(p))


class Committee(Fuser):
    """Trains members on each subject of ``groups`` alone. ``adapt`` then fits them to a new person's baseline.

    members, kinds, features: how many members each subject gets, of svm and mlp in turn, and how many features
        PLOFS picks for each
    known: the share of each class's first rows, in the order given, that is a subject's baseline
    neighbours, chosen: a row is judged by its nearest rows of the baseline, and the best members there vote

    Without ``adapt``, every member answers, on the scale of its own subject.
    """

    def __init__(
        self,
        members: int = 9,
        *,
        kinds: Sequence[str] = ("svm", "mlp"),
        features: int = 20,
        known: float = 0.2,
        neighbours: int = 15,
        chosen: int = 9,
        balanced: bool = True,
        resampling: str = "none",
        random_state: Any = 0,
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

    def _recipe(self) -> Recipe:
        return Recipe(
            self.members, list(self.kinds), self.features, self.balanced, self.resampling, self.classes_
        )

    def _prepare(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> Training:
        for kind in list(self.kinds) or [""]:
            check_choice("kinds", kind, ("svm", "mlp"))
        for name in ("members", "features", "neighbours", "chosen"):
            check_between(name, getattr(self, name), 1, 10_000)
        check_between("known", self.known, 0, 1)
        data = super()._prepare(X, y, groups)
        data.groups = np.full(len(data.y), "all") if data.groups is None else data.groups.astype(str)
        return data

    def _tasks(self, data: Training) -> list[str]:
        assert data.groups is not None
        return np.unique(data.groups).tolist()

    def _work(self, data: Training, task: str) -> Subject | str:
        x, y = data.x[data.groups == task], data.y[data.groups == task]
        if len(np.unique(y)) < 2:
            return task
        return study_subject(
            task, x, y, opening(self.known, y), self._recipe(), generator(data.seed, "subject", task)
        )

    def _assemble(self, data: Training, parts: list[Subject | str]) -> None:
        self._pool, self._seed = [part for part in parts if isinstance(part, Subject)], data.seed
        self._person: Person | None = None
        notes = [note for subject in self._pool for note in subject.notes]
        if single := [part for part in parts if isinstance(part, str)]:
            if not self._pool:
                raise InputError(
                    f"A committee learns from each subject alone, and {listing(single)} have one class "
                    "each. Use another method."
                )
            notes.append(f"{listing(single)} gave no members, for having one class only")
        self.notes_ = list(dict.fromkeys(notes))

    def adapt(self, X: ArrayLike, y: ArrayLike, name: str = "the new person") -> Self:
        """A copy for the person whose labelled baseline this is. The pool is shared, and is not trained again.

        A subject of that name leaves the pool. With under two classes in the baseline, the copy stays general,
        and says so in ``notes_``.
        """
        labels = np.asarray(y)
        x = self._checked(X) if len(labels) else np.empty((0, self.n_features_in_))
        if len(labels) != len(x) or not np.isin(labels, self.classes_).all():
            raise InputError(
                f"The baseline of {name} needs one label for each row, from {listing(self.classes_)}; it "
                f"has {listing(np.unique(labels))}."
            )
        adapted, codes = copy.copy(self), np.searchsorted(self.classes_, labels) if len(labels) else labels
        adapted._pool, adapted._person, adapted.notes_ = (
            [s for s in self._pool if s.name != name],
            None,
            list(self.notes_),
        )
        if len(adapted._pool) < 2:
            others = listing(subject.name for subject in adapted._pool)
            adapted.notes_.append(
                f"the pool for {name} is only {others}"
                if others
                else f"{name} has no pool, so only the baseline counts"
            )
        if len(np.unique(codes)) < 2:
            if not adapted._pool:
                raise InputError(
                    f"{name} has neither a baseline of two classes nor other subjects to learn from. Add rows."
                )
            adapted.notes_.append(
                f"{name} has {'one class in the' if len(codes) else 'no'} baseline, so the general committee answers"
            )
            return adapted
        floors = np.median([subject.floors for subject in adapted._pool], axis=0) if adapted._pool else None
        own = study_subject(
            name,
            x,
            codes,
            np.ones(len(x), bool),
            self._recipe(),
            generator(self._seed, "person", name),
            floors,
        )
        adapted._person = Person(x[spaced(len(x))], own, borrowed_discriminant(own, adapted._pool, len(x)))
        adapted.notes_ += own.notes
        return adapted

    def _competence(self, right: np.ndarray, known: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """(members, rows): accuracy on the known rows nearest each row. ``right`` is (members, known rows)."""
        nearest = (
            NearestNeighbors(n_neighbors=min(self.neighbours, len(known)), algorithm="brute")
            .fit(known)
            .kneighbors(z, return_distance=False)
        )
        overall = right @ row_weights(y, True)
        return np.array([own[nearest].mean(axis=1) for own in right]) * 0.999 + 0.001 * overall[:, None]

    def _best(self, p: np.ndarray, competence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(-competence, axis=0, kind="stable")[: self.chosen]
        return np.take_along_axis(p, order[..., None], axis=0), np.take_along_axis(competence, order, axis=0)

    def _individual(self, x: np.ndarray, person: Person) -> tuple[Verdict, np.ndarray, np.ndarray]:
        """The fused verdict; and the answers and local competence of the pool's members, then of the person's own."""
        own, chance, share = person.subject, 1 / len(self.classes_), np.isfinite(x).mean(axis=1)
        z, everyone = own.scaled(x), [*self._pool, own]
        p, right = (
            _answers(everyone, x, person.x),
            _answers(everyone, person.x, person.x).argmax(axis=2) == own.baseline_y,
        )
        competence = self._competence(right, own.baseline, own.baseline_y, z)
        best, skill = self._best(p, competence)
        linear = row_weights(own.baseline_y, True) @ (
            person.discriminant.probabilities(own.baseline).argmax(axis=1) == own.baseline_y
        )
        reliability = [
            ((value - chance) / (1 - chance)).clip(0) * share for value in (skill, np.array([[linear]]))
        ]
        # The members' competence flatters them, being measured where they were trained or chosen.
        fused = _as_one(best, 0.7 * reliability[0]) + evidence(
            person.discriminant.probabilities(z)[None], _MOST_RELIABLE * reliability[1]
        )
        return self._from_evidence(fused), p, competence

    @staticmethod
    def _from_evidence(fused: SingletonEvidence) -> Verdict:
        masses = fused.masses()
        return Verdict(masses[:, :-1] + masses[:, -1:] / (masses.shape[1] - 1), masses[:, -1])

    def _verdict(self, x: np.ndarray) -> Verdict:
        if self._person is not None:
            return self._individual(x, self._person)[0]
        p = _answers(self._pool, x, None)
        return self._from_evidence(_as_one(p, np.tile(0.7 * np.isfinite(x).mean(axis=1), (len(p), 1))))

    def _distance(self, measure: str, person: Person, other: Subject) -> float:
        """Between the person's baseline and the other's rows, with no normalisation, which would hide the difference."""
        ours, theirs = (with_logs(rows, person.subject.floors) for rows in (person.x, other.sample))
        if measure == "roc":
            return similarity.roc_distance(*(standardised(rows, *moments(theirs)) for rows in (ours, theirs)))
        (mean_f, spread_f), (mean_g, spread_g) = moments(ours), moments(theirs)
        distance = similarity.relative_entropy if measure == "entropy" else similarity.bhattacharyya
        return distance(mean_f, spread_f**2, mean_g, spread_g**2)

    def _verdicts(self, x: np.ndarray) -> dict[str, Verdict]:
        """Beside ``fused``, every published way to individualise, by majority vote."""
        found = {"unnormalised": _vote(_answers(self._pool, x, None))} if self._pool else {}
        if (person := self._person) is None:
            return {FUSED: self._verdict(x)} | found
        found[FUSED], p, competence = self._individual(x, person)
        count = len(p) - self.members
        found |= {"scenario-1": _vote(p[count:]), "scenario-5": _vote(self._best(p, competence)[0])}
        if self._pool:
            each = max(5, 2000 // len(self._pool))
            rows = [spaced(len(subject.baseline), each) for subject in self._pool]
            known, y = (
                np.concatenate([getattr(s, name)[own] for s, own in zip(self._pool, rows, strict=True)])
                for name in ("baseline", "baseline_y")
            )
            right = np.array(
                [
                    voter.probabilities(known).argmax(axis=1) == y
                    for subject in self._pool
                    for voter in subject.voters
                ]
            )
            found["scenario-2"] = _vote(p[:count])
            found["scenario-3"] = _vote(
                self._best(p[:count], self._competence(right, known, y, person.subject.scaled(x)))[0]
            )
            found["scenario-4"] = _vote(self._best(p[:count], competence[:count])[0])
            by_subject = p[:count].reshape(len(self._pool), self.members, *p.shape[1:])
            for measure in similarity.MEASURES:
                nearest = np.argsort([self._distance(measure, person, other) for other in self._pool])[
                    :_SIMILAR
                ]
                found[f"similar-{measure}"] = _vote(by_subject[nearest].reshape(-1, *p.shape[1:]))
        return found
