"""Sources that only ever give one answer, as a labelling rule does.

Such a source's answer says nothing, since it is always the same. That it answers at all is the evidence.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import expit, logit

from dsfusion_core.belief.voting.census import Census
from dsfusion_core.belief.voting.counts import Counts

# Chosen on the three sets of rules in docs/benchmarks.md.
_BY_CHANCE = 0.001  # a source is a rule if one that could say more would so seldom have kept to one answer
_BUSY_FROM = 20  # votes
_ASSUMED_PRECISION = 0.75
_FULL_SAY_FROM = 30  # overlaps, from which they count as much as the assumption does
_SHARED_STRENGTH = 20.0  # imagined votes
_OWN_STRENGTH = 10.0
_LARGEST_EXCESS = (
    0.35  # one label is taken to have at most an even share of the items, and this much of the rest
)
_COST_OF_CONFLICTS = 0.5  # in log odds, for each factor of e
_COST_OF_BREADTH = 0.1
_LEAST_EDGE = 0.02  # of the way from chance to certainty
_SUREST = 0.99


@dataclass(frozen=True, eq=False)
class Rules:
    """The sources that keep to one answer.

    Attributes
    ----------
    is_rule : ndarray of shape (n_sources,)
        Which they are.
    members : ndarray of bool, of shape (n_rules, n_labels)
        The labels of each one's answer.
    coverage : ndarray of shape (n_rules,)
        The share of the items that it answers.
    are_usual : bool
        Whether most busy sources are rules. If not, one that keeps to one answer is presumed idle.
    """

    is_rule: np.ndarray
    members: np.ndarray
    coverage: np.ndarray
    are_usual: bool

    @classmethod
    def find(cls, census: Census) -> Self:
        """Among few votes, keeping to one answer may be chance."""
        n_votes = census.n_votes
        is_constant = ((census.named == 0) | (census.named == n_votes[:, None])).all(axis=1)
        is_constant &= (n_votes > 0) & ~census.gives_probabilities & (census.named == 0).any(axis=1)
        is_busy = n_votes >= min(_BUSY_FROM, n_votes.max(initial=0))
        are_usual = bool(2 * np.count_nonzero(is_constant & is_busy) > np.count_nonzero(is_busy))

        chance_of_answer = (census.named > 0) @ (census.shares / max(census.n_voted, 1))
        is_rule = is_constant & (are_usual | (chance_of_answer**n_votes < _BY_CHANCE))
        return cls(is_rule, census.named[is_rule] > 0, n_votes[is_rule] / max(census.n_voted, 1), are_usual)

    def precisions(self, n_votes: np.ndarray, n_overlaps: np.ndarray, n_conflicts: np.ndarray) -> np.ndarray:
        """Each rule's chance of being right, as far as the rules alone suggest it. The arrays have a row for each rule."""
        if len(n_votes) == 0:
            return np.empty(0)

        # Two rules that are each right with the chance p agree with the chance p^2 + (1 - p)^2 / (n_labels - 1).
        n_labels = self.members.shape[1]
        beyond_chance = max(1 - n_conflicts.sum() / max(n_overlaps.sum(), 1) - 1 / n_labels, 0)
        implied = 1 / n_labels + np.sqrt(beyond_chance * (n_labels - 1) / n_labels)
        # Rules overlap where the items are hard, or where one repeats another, so this counts for half at most.
        say = n_overlaps.sum() / (n_overlaps.sum() + _FULL_SAY_FROM) / 2
        shared = say * implied + (1 - say) * _ASSUMED_PRECISION

        # A rule is a little less precise if it is contradicted more than the others, or is broader.
        usual_conflicts = (n_conflicts.sum() + 1) / n_votes.sum()
        conflicts = (n_conflicts / usual_conflicts + _SHARED_STRENGTH) / (n_votes + _SHARED_STRENGTH)
        breadth = np.log(n_votes) - np.average(np.log(n_votes), weights=n_votes)
        precisions = expit(
            logit(shared) - _COST_OF_CONFLICTS * np.log(conflicts) - _COST_OF_BREADTH * breadth
        )

        # One that answers more items than its label can have must often be wrong.
        even_share = self.members.mean(axis=1)
        room = even_share + _LARGEST_EXCESS * (1 - even_share)
        return precisions * np.minimum(room / self.coverage, 1) ** 2

    def truths(self, counts: Counts, shares: np.ndarray, precisions: np.ndarray) -> np.ndarray:
        """(n_rules, n_labels): P(truth | the rule answers)."""
        seen = counts.by_truth[self.is_rule]
        by_chance = self.members @ shares
        expected = by_chance
        if self.are_usual:
            # Any truth shows how far they are all better or worse than they seemed.
            imagined = _SHARED_STRENGTH * precisions.mean()
            correction = ((seen * self.members).sum() + imagined) / (seen.sum(axis=1) @ precisions + imagined)
            expected = np.maximum(
                np.minimum(correction * precisions, _SUREST), by_chance + _LEAST_EDGE * (1 - by_chance)
            )
        scales = np.where(
            self.members, (expected / by_chance)[:, None], ((1 - expected) / (1 - by_chance))[:, None]
        )
        return (seen + _OWN_STRENGTH * scales * shares) / (seen.sum(axis=1, keepdims=True) + _OWN_STRENGTH)

    def likelihoods(self, truths: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """(n_rules, n_answers, n_truths). By Bayes, P(it answers | truth) goes as P(truth | it answers) / P(truth)."""
        answering = truths / shares
        answering *= _SUREST / answering.max(axis=1, keepdims=True)
        n_named = self.members.sum(axis=1)[:, None, None]
        silent = (1 - answering[:, None, :]) / (len(shares) - n_named)
        return np.where(self.members[:, :, None], answering[:, None, :] / n_named, silent)
