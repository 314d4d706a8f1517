"""Rounds of expectation and maximisation (Dempster, Laird and Rubin 1977). Each is one sum over the items."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dsfusion_core.belief.voting.census import Census
from dsfusion_core.belief.voting.confusions import Confusions
from dsfusion_core.belief.voting.copies import Groups
from dsfusion_core.belief.voting.counts import Counting, Counts
from dsfusion_core.belief.voting.difficulty import Recalls
from dsfusion_core.belief.voting.model import Model
from dsfusion_core.belief.voting.one_label import Rules
from dsfusion_core.belief.voting.sums import Total

_MOST_ROUNDS = 40
_TOLERANCE = 3e-4  # the share of the counts that moves in a round
_IMAGINED_ITEMS = 5.0  # of each label
_ASSUMED_SKILL = 0.5  # halfway from chance to perfect, for a source that nothing can check
_ASSUMED_OF_PROBABILITIES = 0.95  # such a source's probabilities are taken nearly as they are

# Where errors are shared. Chosen on the real sets of docs/benchmarks.md.
_SHARPNESS = 5.0
_LEAST_ANCHORING = 0.25
_ANCHORING = (
    0.35  # where every source votes on every item, so that a faction with one bias could capture the rounds
)
_TRUTH_WEIGHT = 5.0
_VOTE_SHARES_WEIGHT = 0.5  # in the labels' shares, which would otherwise drift with the shared errors


def assumed_accuracy(n_labels: int) -> float:
    """Of a voter that nothing can check."""
    return 1 / n_labels + _ASSUMED_SKILL * (1 - 1 / n_labels)


@dataclass(frozen=True, eq=False)
class Fit:
    """A model, the counts that it came from, and the confusions of the voters and of those that give probabilities."""

    model: Model
    counts: Counts
    confusions: list[Confusions]


@dataclass(frozen=True, eq=False)
class Rounds:
    """What stays fixed from round to round. ``precisions`` are those that the rules suggest for themselves."""

    total: Total
    census: Census
    rules: Rules
    precisions: np.ndarray
    groups: Groups
    voices: np.ndarray
    are_errors_shared: bool = False

    @property
    def _kinds(self) -> list[np.ndarray]:
        """Masks of the two kinds of source that are each shrunk toward their own pool."""
        return [~self.census.gives_probabilities & ~self.rules.is_rule, self.census.gives_probabilities]

    @property
    def _density(self) -> float:
        """The share of the sources that vote on an item."""
        return min(
            float(self.voices @ self.census.n_votes) / max(self.voices.sum() * self.census.n_voted, 1), 1.0
        )

    def _shares(self, counts: Counts) -> np.ndarray:
        # With nothing counted, the labels are as common as any probabilities have them, or else all alike.
        assumed = self.census.probabilities.sum(axis=0) + _IMAGINED_ITEMS
        shares = counts.labels + _IMAGINED_ITEMS * len(assumed) * assumed / assumed.sum()
        shares /= shares.sum()
        if self.are_errors_shared and not self.rules.are_usual:
            of_votes = self.census.shares + _IMAGINED_ITEMS
            shares += _VOTE_SHARES_WEIGHT * (of_votes / of_votes.sum() - shares)
        return shares

    def _maximise(self, counts: Counts, last: Fit | None = None) -> Fit:
        census = self.census
        shares = self._shares(counts)
        likelihoods = np.empty(counts.confusions.shape)
        confusions = []
        assumed = (assumed_accuracy(len(shares)), _ASSUMED_OF_PROBABILITIES)
        for position, kind in enumerate(self._kinds):
            before = last.confusions[position] if last else None
            confusions.append(
                Confusions.fit(
                    counts.of_sources(kind),
                    self.groups.worth[kind],
                    shares,
                    assumed[position],
                    before,
                    self.are_errors_shared,
                )
            )
            likelihoods[kind] = confusions[-1].likelihoods(self.are_errors_shared)
        truths = self.rules.truths(counts, shares, self.precisions)
        likelihoods[self.rules.is_rule] = self.rules.likelihoods(truths, shares)

        own_priors = census.probabilities + _IMAGINED_ITEMS
        own_priors /= own_priors.sum(axis=1, keepdims=True)
        return Fit(
            Model(likelihoods, shares, own_priors, self.rules.is_rule, self.voices, *self.groups),
            counts,
            confusions,
        )

    def count(self, model: Model, counting: Counting) -> Counts:
        """One expectation step."""
        return self.total(partial(Counts.of, model=model, counting=counting))

    def run(self, uses_truth: bool = False, held_out: int | None = None) -> Fit:
        """Start from the majority, or from the truth alone, and go on until the counts settle."""
        counting = Counting(held_out=held_out)
        if self.are_errors_shared:
            counting = replace(
                counting, sharpness=_SHARPNESS, anchoring=max(_LEAST_ANCHORING, _ANCHORING * self._density)
            )
        fit = self._maximise(Counts.none(*self.census.named.shape))
        if uses_truth:
            fit = self._maximise(self.count(fit.model, replace(counting, truth_weight=1.0, guess_weight=0.0)))
            counting = replace(
                counting,
                truth_weight=_TRUTH_WEIGHT if self.are_errors_shared and not self.rules.are_usual else 1.0,
            )

        for number in range(_MOST_ROUNDS):
            counts = self.count(fit.model, counting)
            moved = (
                np.abs(counts.confusions - fit.counts.confusions).sum()
                + np.abs(counts.labels - fit.counts.labels).sum()
            )
            fit = self._maximise(counts, fit if number > 1 else None)
            if moved <= _TOLERANCE * (counts.confusions.sum() + counts.labels.sum()):
                break
        return fit

    def recalls(self, fit: Fit) -> Recalls:
        """What the test for shared errors needs of a fit."""
        by_truth = fit.counts.by_truth
        own_strength = np.ones((len(by_truth), 1))
        skill_strength = np.full(len(by_truth), 2.0)
        accuracy = np.zeros(len(by_truth))
        for kind, confusions in zip(self._kinds, fit.confusions, strict=True):
            own_strength[kind] = confusions.own_strength
            skill_strength[kind] = confusions.skill_strength
            accuracy[kind] = confusions.accuracy
        n_behind = by_truth + own_strength
        recalls = np.einsum("skk->sk", fit.model.likelihoods).copy()
        return Recalls(
            recalls, n_behind, own_strength / n_behind, accuracy, by_truth.sum(axis=1) + skill_strength
        )
