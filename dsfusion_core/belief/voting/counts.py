"""The expectation step: each source's answers, counted against what the truth probably is."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dsfusion_core.belief.voting.ballots import Ballots
from dsfusion_core.belief.voting.model import Model, posterior, tally
from dsfusion_core.belief.voting.sums import GRID, Additive
from dsfusion_core.foundation.compiled import compiled

N_FOLDS = 3
_LEAST_EFFECTIVE_VOTES = 1.25  # with fewer, an item has one voice, which cannot show whether it is right


@dataclass(frozen=True)
class Counting:
    """How a round counts.

    Attributes
    ----------
    sharpness : float
        The power of the posterior. Over 1, an item counts more wholly for its leading label.
    anchoring : float
        The weight of the plain vote shares against that posterior. It keeps the rounds from drifting with shared errors.
    truth_weight, guess_weight : float
        What an item counts for if its truth is used, and if it is not. A weight of 0 leaves the truth unused.
    held_out : int or None
        A fold whose truth is not used.
    as_named : bool
        Count a soft vote for its leading labels, as a user would, and not for the answer that it most likely meant.
    """

    sharpness: float = 1.0
    anchoring: float = 0.0
    truth_weight: float = 0.0
    guess_weight: float = 1.0
    held_out: int | None = None
    as_named: bool = False


def folds_of(draws: np.ndarray) -> np.ndarray:
    """From the last digits of the draws, since a sample is taken by the first."""
    return (draws.astype(np.float64) * (1 << 24)).astype(np.int64) % N_FOLDS


@compiled
def _count(
    starts: np.ndarray,
    sources: np.ndarray,
    answers: np.ndarray,
    parts: np.ndarray,
    truths: np.ndarray,
    item_weights: np.ndarray,
    is_checked: np.ndarray,
    is_shared: np.ndarray,
    is_rule: np.ndarray,
    soft: np.ndarray,
    soft_likelihoods: np.ndarray,
    likelihoods: np.ndarray,
    as_named: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fields of ``Counts``, times GRID. ``is_checked`` marks the items that have a truth or other evidence."""
    n_labels = truths.shape[1]
    confusions = np.zeros(likelihoods.shape)
    doubt = np.zeros(len(likelihoods))
    labels = np.zeros(n_labels)
    for item in range(len(truths)):
        # Rules that give one answer show nothing of each other, nor of the labels' shares.
        is_anchored = is_checked[item]
        for vote in range(starts[item], starts[item + 1]):
            is_anchored |= not is_rule[sources[vote]]
        if not (is_anchored and (is_checked[item] or is_shared[item])):
            continue
        for truth in range(n_labels):
            labels[truth] += np.rint(GRID * item_weights[item] * truths[item, truth])

        for vote in range(starts[item], starts[item + 1]):
            source = sources[vote]
            answer = answers[vote]
            weight = GRID * item_weights[item] * parts[vote]
            if answer < n_labels:
                for truth in range(n_labels):
                    confusions[source, answer, truth] += np.rint(weight * truths[item, truth])
                right = truths[item, answer]
            else:
                row = answer - n_labels
                right = 0.0
                for meant in range(n_labels):
                    for truth in range(n_labels):
                        chance = truths[item, truth] * soft[row, meant]
                        if not as_named:
                            chance *= likelihoods[source, meant, truth] / soft_likelihoods[row, truth]
                        confusions[source, meant, truth] += np.rint(weight * chance)
                        right += chance if meant == truth else 0.0
            doubt[source] += np.rint(weight * right * (1 - right))
    return confusions, doubt, labels


@dataclass(frozen=True, eq=False)
class Counts(Additive):
    """Expected counts, over the items that can show whether a vote is right.

    Attributes
    ----------
    confusions : ndarray of shape (n_sources, n_labels, n_labels)
        Votes, by source, answer and truth.
    doubt : ndarray of shape (n_sources,)
        The sum of r (1 - r), where r is the chance that a vote is right. It is what not knowing the truth costs.
    labels : ndarray of shape (n_labels,)
        Items, by truth.
    """

    confusions: np.ndarray
    doubt: np.ndarray
    labels: np.ndarray

    @classmethod
    def none(cls, n_sources: int, n_labels: int) -> Self:
        """Of no items."""
        return cls(np.zeros((n_sources, n_labels, n_labels)), np.zeros(n_sources), np.zeros(n_labels))

    @classmethod
    def of(cls, ballots: Ballots, model: Model, counting: Counting) -> Self:
        """Of some of the items."""
        weighed = model.weigh(ballots)
        truths = posterior(ballots, weighed, counting.sharpness)
        if counting.anchoring > 0:
            counted = tally(ballots, weighed.weights * model.voices[ballots.sources])
            n_counted = counted.sum(axis=1, keepdims=True)
            truths += counting.anchoring * (counted - n_counted * truths) / np.maximum(n_counted, 1)
        item_weights = np.full(ballots.n_items, counting.guess_weight)
        is_checked = ballots.has_evidence
        if counting.truth_weight > 0:
            known = np.flatnonzero(ballots.is_known)
            known = known[folds_of(ballots.draws[known]) != counting.held_out]
            truths[known] = np.eye(ballots.n_labels)[ballots.truth[known]]
            item_weights[known] = counting.truth_weight
            is_checked[known] = True
        sums = _count(
            ballots.starts,
            ballots.sources,
            ballots.answers,
            ballots.parts,
            truths,
            item_weights,
            is_checked,
            weighed.n_effective >= _LEAST_EFFECTIVE_VOTES,
            model.is_rule,
            ballots.named if counting.as_named else weighed.soft,
            weighed.soft_likelihoods,
            model.likelihoods,
            counting.as_named,
        )
        return cls(*(found / GRID for found in sums))

    def of_sources(self, chosen: np.ndarray) -> Self:
        """For those sources alone."""
        return type(self)(self.confusions[chosen], self.doubt[chosen], self.labels)

    def scaled(self, weights: np.ndarray) -> Self:
        """With each source's counts times its weight."""
        return type(self)(self.confusions * weights[:, None, None], self.doubt * weights, self.labels)

    @property
    def by_truth(self) -> np.ndarray:
        """(n_sources, n_labels): each source's votes on the items of each truth."""
        return self.confusions.sum(axis=1)

    @property
    def right(self) -> np.ndarray:
        """(n_sources, n_labels): how many of those were right."""
        return np.einsum("skk->sk", self.confusions)
