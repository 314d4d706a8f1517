"""What has been learned of the sources, and the weight of evidence that it gives each item's labels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dsfusion_core.belief.voting.ballots import Ballots
from dsfusion_core.foundation.compiled import compiled

NO_GROUP = -1


@compiled
def _discount_copies(
    starts: np.ndarray, sources: np.ndarray, parts: np.ndarray, groups: np.ndarray, copying: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each vote's weight, and the sum of each item's.

    m sources with the correlation c are worth m / (1 + (m - 1) c) independent ones (Kish 1965).
    """
    weights = parts.copy()
    totals = np.zeros(len(starts) - 1)
    present = np.zeros(len(copying))
    for item in range(len(totals)):
        votes = range(starts[item], starts[item + 1])
        for vote in votes:
            if groups[sources[vote]] != NO_GROUP:
                present[groups[sources[vote]]] += parts[vote]
        for vote in votes:
            group = groups[sources[vote]]
            if group != NO_GROUP:
                weights[vote] /= 1 + (present[group] - 1) * copying[group]
            totals[item] += weights[vote]
        for vote in votes:
            if groups[sources[vote]] != NO_GROUP:
                present[groups[sources[vote]]] = 0
    return weights, totals


@compiled
def _soft_likelihoods(soft: np.ndarray, sources: np.ndarray, likelihoods: np.ndarray) -> np.ndarray:
    """L(truth) = the sum over the answers of soft(answer) P(answer | truth)."""
    found = np.zeros(soft.shape)
    for row, source in enumerate(sources):
        for answer in range(soft.shape[1]):
            for truth in range(soft.shape[1]):
                found[row, truth] += soft[row, answer] * likelihoods[source, answer, truth]
    return found


@compiled
def sum_by_item(
    starts: np.ndarray,
    sources: np.ndarray,
    answers: np.ndarray,
    weights: np.ndarray,
    of_hard: np.ndarray,
    of_soft: np.ndarray,
) -> np.ndarray:
    """(n_items, n_labels): the weighted sum of each vote's row, ``of_hard[source, label]`` or its own in ``of_soft``."""
    n_labels = of_soft.shape[1]
    sums = np.zeros((len(starts) - 1, n_labels))
    for item in range(len(sums)):
        for vote in range(starts[item], starts[item + 1]):
            answer = answers[vote]
            if answer < n_labels:
                for label in range(n_labels):
                    sums[item, label] += weights[vote] * of_hard[sources[vote], answer, label]
            else:
                for label in range(n_labels):
                    sums[item, label] += weights[vote] * of_soft[answer - n_labels, label]
    return sums


@compiled
def normalised_exp(logs: np.ndarray) -> np.ndarray:
    """The softmax of each row. SciPy's takes five times as long on short rows."""
    shares = np.empty(logs.shape)
    for row in range(len(logs)):
        highest = logs[row, 0]
        for label in range(logs.shape[1]):
            highest = max(highest, logs[row, label])
        total = 0.0
        for label in range(logs.shape[1]):
            shares[row, label] = np.exp(logs[row, label] - highest)
            total += shares[row, label]
        for label in range(logs.shape[1]):
            shares[row, label] /= total
    return shares


@dataclass(frozen=True, eq=False)
class Weighed:
    """Ballots under a model.

    Attributes
    ----------
    weights : ndarray of shape (n_votes,)
        A vote's part of its source's say on the item, less the discount for copying.
    n_effective : ndarray of shape (n_items,)
        The sum of each item's weights.
    soft, soft_likelihoods : ndarray of shape (n_soft_votes, n_labels)
        What each soft vote says, without its source's own prior; and its likelihood under each truth.
    log_odds : ndarray of shape (n_items, n_labels)
        The log of each label's share of the items, plus the votes' weighted log likelihoods.
    """

    weights: np.ndarray
    n_effective: np.ndarray
    soft: np.ndarray
    soft_likelihoods: np.ndarray
    log_odds: np.ndarray


@dataclass(frozen=True, eq=False)
class Model:
    """All that a task needs to weigh votes.

    Attributes
    ----------
    likelihoods : ndarray of shape (n_sources, n_labels, n_labels)
        P(answer | truth), by source, answer and truth.
    shares : ndarray of shape (n_labels,)
        Each label's share of the items.
    own_priors : ndarray of shape (n_sources, n_labels)
        The mean of a source's probabilities. They are divided by it, so that the shares count only once.
    is_rule : ndarray of shape (n_sources,)
        Whether the source only ever gives one answer.
    voices : ndarray of shape (n_sources,)
        How far it counts in the plain tally, from 0 for a rule or a source no better than chance, to 1.
    groups, copying : ndarray
        Each source's group of copies, or NO_GROUP; and how far each group's members copy each other, from 0 to 1.
    """

    likelihoods: np.ndarray
    shares: np.ndarray
    own_priors: np.ndarray
    is_rule: np.ndarray
    voices: np.ndarray
    groups: np.ndarray
    copying: np.ndarray

    @cached_property
    def log_likelihoods(self) -> np.ndarray:
        return np.log(self.likelihoods)

    def weigh(self, ballots: Ballots) -> Weighed:
        """Apply the model to some items."""
        weights, n_effective = ballots.parts, ballots.n_voters
        if len(self.copying):
            weights, n_effective = _discount_copies(
                ballots.starts, ballots.sources, weights, self.groups, self.copying
            )
        soft_sources = ballots.soft_sources if len(ballots.soft) else ballots.sources[:0]
        soft = np.where(
            ballots.is_probability[:, None], ballots.soft / self.own_priors[soft_sources], ballots.soft
        )
        likelihoods = _soft_likelihoods(soft, soft_sources, self.likelihoods)
        log_odds = sum_by_item(
            ballots.starts,
            ballots.sources,
            ballots.answers,
            weights,
            self.log_likelihoods,
            np.log(likelihoods),
        )
        log_odds += np.log(self.shares)
        return Weighed(weights, n_effective, soft, likelihoods, log_odds)


def tally(ballots: Ballots, weights: np.ndarray) -> np.ndarray:
    """(n_items, n_labels): the plain count of the votes, with these weights."""
    as_given = np.eye(ballots.n_labels)[None]
    one_source = np.zeros_like(ballots.sources)
    return sum_by_item(ballots.starts, one_source, ballots.answers, weights, as_given, ballots.soft)


def posterior(ballots: Ballots, weighed: Weighed, sharpness: float = 1.0) -> np.ndarray:
    """(n_items, n_labels): the probability of each truth, from the votes and any other evidence."""
    log_odds = weighed.log_odds + ballots.evidence if len(ballots.evidence) else weighed.log_odds
    return normalised_exp(sharpness * log_odds)
