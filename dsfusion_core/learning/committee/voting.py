"""How a committee's members answer together: our fusion, and the published scenarios (Li 2015, chapter 4).

Throughout, ``probabilities`` has the shape (members, rows, classes) and ``competence`` (members, rows).
"""

from dataclasses import dataclass

import numpy as np
from sklearn.neighbors import NearestNeighbors

from dsfusion_core.belief import SingletonEvidence
from dsfusion_core.learning.committee.similarity import MEASURES, distance
from dsfusion_core.learning.committee.subjects import SubjectProfile, member_probabilities
from dsfusion_core.learning.committee.voters import Voter
from dsfusion_core.learning.shared.folds import evenly_spaced
from dsfusion_core.learning.shared.rules import discounted_evidence, pignistic_scores, share_of_votes
from dsfusion_core.learning.shared.scaling import Scaler, with_logs
from dsfusion_core.learning.shared.scoring import row_weights
from dsfusion_core.learning.shared.verdict import Verdict

# These are chosen by hand.
_MEMBER_RELIABILITY = 0.7  # competence flatters members, being measured where they were trained or chosen
_DISCRIMINANT_RELIABILITY = 0.95
_LOCAL_WEIGHT = 0.999  # in competence; accuracy on the whole baseline only breaks ties
_OVERALL_WEIGHT = 0.001
_SIMILAR_SUBJECTS = 3
_POOLED_BASELINE_ROWS = 2000  # scenario 3 looks for neighbours among this many
_FEWEST_BASELINE_ROWS = 5  # from each subject


@dataclass(frozen=True, eq=False)
class NewPerson:
    """The person to whom a committee was adapted."""

    raw_baseline: np.ndarray  # a few rows, as recorded
    profile: SubjectProfile
    discriminant: Voter
    filler: Scaler | None = None  # without one, a missing cell is put at the baseline's mean


def majority_vote(probabilities: np.ndarray) -> Verdict:
    """Every member has one vote."""
    return Verdict(share_of_votes(probabilities))


def _as_one_source(probabilities: np.ndarray, reliability: np.ndarray) -> SingletonEvidence:
    """Members that learned from the same rows are not independent, so together they count as one source."""
    fused = discounted_evidence(probabilities, reliability)
    return SingletonEvidence(fused.weights / len(probabilities), fused.log_scale / len(probabilities))


def _verdict_of(evidence: SingletonEvidence) -> Verdict:
    masses = evidence.masses()
    return Verdict(pignistic_scores(masses), masses[:, -1])


def general_verdict(pool: list[SubjectProfile], x: np.ndarray) -> Verdict:
    """With no baseline, every member answers on the scale of its own subject."""
    probabilities = member_probabilities(pool, x, None)
    reliability = _MEMBER_RELIABILITY * np.isfinite(x).mean(axis=1)
    return _verdict_of(_as_one_source(probabilities, np.tile(reliability, (len(probabilities), 1))))


class PersonalVote:
    """The answers of the pool's members, then of the person's own, on some of that person's rows."""

    def __init__(
        self, pool: list[SubjectProfile], person: NewPerson, x: np.ndarray, n_neighbours: int, n_chosen: int
    ) -> None:
        self.pool = pool
        self.person = person
        self.n_neighbours = n_neighbours
        self.n_chosen = n_chosen
        self.known_share = np.isfinite(x).mean(axis=1)
        if person.filler is not None:
            x = person.filler.filled(x)
        self.z = person.profile.scaled(x)

        everyone = [*pool, person.profile]
        baseline = person.raw_baseline
        self.probabilities = member_probabilities(everyone, x, by=baseline)
        on_baseline = member_probabilities(everyone, baseline, by=baseline).argmax(axis=2)
        self.competence = self._competence(on_baseline, person.profile.baseline, person.profile.baseline_y)

    def fused(self) -> Verdict:
        """Dempster's rule on two sources: the locally best members, and the pooled discriminant."""
        probabilities, competence = self._most_competent(self.probabilities, self.competence)
        of_members = _as_one_source(probabilities, _MEMBER_RELIABILITY * self._reliability(competence))

        profile = self.person.profile
        discriminant = self.person.discriminant
        is_right = discriminant.probabilities(profile.baseline).argmax(axis=1) == profile.baseline_y
        accuracy = row_weights(profile.baseline_y, balanced=True) @ is_right
        reliability = _DISCRIMINANT_RELIABILITY * self._reliability(np.array([[accuracy]]))
        of_discriminant = discounted_evidence(discriminant.probabilities(self.z)[None], reliability)
        return _verdict_of(of_members + of_discriminant)

    def scenarios(self) -> dict[str, Verdict]:
        """Every published way to individualise, by majority vote. docs/individuals.md lists them."""
        n_pooled = len(self.probabilities) - len(self.person.profile.voters)
        verdicts = {
            "scenario-1": majority_vote(self.probabilities[n_pooled:]),
            "scenario-5": self._vote_of_best(self.probabilities, self.competence),
        }
        if not self.pool:
            return verdicts

        pooled = self.probabilities[:n_pooled]
        verdicts["scenario-2"] = majority_vote(pooled)
        verdicts["scenario-3"] = self._vote_of_best(pooled, self._competence_on_pooled_baselines())
        verdicts["scenario-4"] = self._vote_of_best(pooled, self.competence[:n_pooled])
        by_subject = np.split(pooled, np.cumsum([len(subject.voters) for subject in self.pool])[:-1])
        for measure in MEASURES:
            similar = [by_subject[number] for number in self._most_similar(measure)]
            verdicts[f"similar-{measure}"] = majority_vote(np.concatenate(similar))
        return verdicts

    def _reliability(self, accuracy: np.ndarray) -> np.ndarray:
        """How far an accuracy is from chance towards 1, times the share of each row's features that are known."""
        chance = 1 / self.probabilities.shape[2]
        return ((accuracy - chance) / (1 - chance)).clip(0) * self.known_share

    def _competence(self, predicted: np.ndarray, known_z: np.ndarray, known_y: np.ndarray) -> np.ndarray:
        """Each member's accuracy on the labelled rows nearest each row, from its (members, labelled rows) classes."""
        search = NearestNeighbors(n_neighbors=min(self.n_neighbours, len(known_z)), algorithm="brute")
        nearest = search.fit(known_z).kneighbors(self.z, return_distance=False)
        is_right = predicted == known_y
        local = np.array([of_member[nearest].mean(axis=1) for of_member in is_right])
        overall = is_right @ row_weights(known_y, balanced=True)
        return _LOCAL_WEIGHT * local + _OVERALL_WEIGHT * overall[:, None]

    def _competence_on_pooled_baselines(self) -> np.ndarray:
        from_each = max(_FEWEST_BASELINE_ROWS, _POOLED_BASELINE_ROWS // len(self.pool))
        baselines, labels = [], []
        for subject in self.pool:
            rows = evenly_spaced(len(subject.baseline), from_each)
            baselines.append(subject.baseline[rows])
            labels.append(subject.baseline_y[rows])
        z = np.concatenate(baselines)
        voters = [voter for subject in self.pool for voter in subject.voters]
        predicted = np.array([voter.probabilities(z).argmax(axis=1) for voter in voters])
        return self._competence(predicted, z, np.concatenate(labels))

    def _most_competent(
        self, probabilities: np.ndarray, competence: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Both arrays, cut down to the best members of each row."""
        best = np.argsort(-competence, axis=0, kind="stable")[: self.n_chosen]
        return (
            np.take_along_axis(probabilities, best[..., None], axis=0),
            np.take_along_axis(competence, best, axis=0),
        )

    def _vote_of_best(self, probabilities: np.ndarray, competence: np.ndarray) -> Verdict:
        of_best, _ = self._most_competent(probabilities, competence)
        return majority_vote(of_best)

    def _most_similar(self, measure: str) -> np.ndarray:
        """The pool's subjects nearest the person. Nothing is normalised, which would hide the difference."""
        floors = self.person.profile.floors
        own = with_logs(self.person.raw_baseline, floors)
        distances = [distance(measure, own, with_logs(other.sample, floors)) for other in self.pool]
        return np.argsort(distances)[:_SIMILAR_SUBJECTS]
