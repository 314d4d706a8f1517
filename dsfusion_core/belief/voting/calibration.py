"""From a model's log odds to probabilities that can be trusted, and to prediction sets."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from dsfusion_core.belief.voting.ballots import Ballots
from dsfusion_core.belief.voting.model import Model, Weighed, normalised_exp, tally
from dsfusion_core.statistics.calibration import conformal_quantile

# Where errors are shared. Chosen on the real sets of docs/benchmarks.md.
_POOLING = 0.55
_ERROR_CORRELATION = 0.1

# The standard deviations of the priors about the default, for when there is some truth. Chosen on the same sets.
_POWER_SPREAD = 0.5  # in its logarithm
_POOLING_SPREAD = 1.0  # in its log odds
_OFFSET_SPREAD = 0.5
_LEAST_POOLING = 0.02
_MOST_LABELS_WITH_OFFSETS = 20
_LEAST_PROBABILITY = 1e-12


@dataclass(frozen=True, eq=False)
class Opinions:
    """What the sources say of some items, before calibration.

    Attributes
    ----------
    log_odds, evidence : ndarray of shape (n_items, n_labels)
        From the votes, and from other evidence.
    tally : ndarray of shape (n_items, n_labels)
        The plain count of the votes, without copies, rules and useless sources.
    n_effective : ndarray of shape (n_items,)
        The number of votes, with copies as one and without useless sources.
    """

    log_odds: np.ndarray
    evidence: np.ndarray
    tally: np.ndarray
    n_effective: np.ndarray

    @classmethod
    def of(cls, ballots: Ballots, model: Model, weighed: Weighed) -> Self:
        """``weighed`` is the model's result on these ballots."""
        counted = tally(ballots, weighed.weights * model.voices[ballots.sources])
        evidence = ballots.evidence if len(ballots.evidence) else np.zeros_like(counted)
        is_heard = weighed.weights * np.maximum(model.voices, model.is_rule)[ballots.sources]
        n_effective = np.bincount(ballots.items, is_heard, ballots.n_items)
        return cls(weighed.log_odds, evidence, counted, n_effective)

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        """End to end."""
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def take(self, rows: np.ndarray) -> Self:
        """Of those items alone."""
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))


@dataclass(frozen=True, eq=False)
class Calibration:
    """How far the model's own probabilities are taken back.

    Attributes
    ----------
    correlation : float
        n votes count as n / (1 + (n - 1) correlation).
    pooling : float
        The weight of the plain vote shares against the model, for an item with many votes.
    power, evidence_power : float
        Of the model's probabilities, and of other evidence.
    offsets : ndarray of shape (n_labels,)
        Added to each label's log odds.
    misses : ndarray
        For held-out items, the sorted values of 1 - the probability of the truth.
    """

    correlation: float
    pooling: float
    power: float
    evidence_power: float
    offsets: np.ndarray
    misses: np.ndarray

    @classmethod
    def default(cls, n_labels: int, are_errors_shared: bool) -> Self:
        """With no truth. Independent sources need none of it."""
        correlation, pooling = (_ERROR_CORRELATION, _POOLING) if are_errors_shared else (0.0, 0.0)
        return cls(correlation, pooling, 1.0, 1.0, np.zeros(n_labels), np.empty(0))

    def fitted(self, opinions: Opinions, truth: np.ndarray) -> "Calibration":
        """The most probable calibration, with this one as the centre of the prior."""
        n_offsets = len(self.offsets) if len(self.offsets) <= _MOST_LABELS_WITH_OFFSETS else 0
        spreads = np.array([_POWER_SPREAD, _POWER_SPREAD, _POOLING_SPREAD] + [_OFFSET_SPREAD] * n_offsets)

        def moved(steps: np.ndarray) -> "Calibration":
            power, evidence_power, pooling, *offsets = steps * spreads
            return replace(
                self,
                power=float(np.exp(power)),
                evidence_power=float(np.exp(evidence_power)),
                pooling=float(expit(logit(max(self.pooling, _LEAST_POOLING)) + pooling)),
                offsets=np.array(offsets) if n_offsets else self.offsets,
            )

        def loss(steps: np.ndarray) -> float:
            of_truth = moved(steps).probabilities(opinions)[np.arange(len(truth)), truth]
            return float(steps @ steps / 2 - np.log(of_truth).sum())

        return moved(minimize(loss, np.zeros(len(spreads)), method="L-BFGS-B").x)

    def of_votes(self, opinions: Opinions) -> np.ndarray:
        """(n_items, n_labels): the probabilities from the votes alone."""
        n_effective = np.maximum(opinions.n_effective, 1)
        powers = self.power / (1 + (n_effective - 1) * self.correlation)
        probabilities = normalised_exp(powers[:, None] * opinions.log_odds + self.offsets)
        if self.pooling > 0:
            # The share of a single vote is 1, which says nothing.
            n_tallied = opinions.tally.sum(axis=1, keepdims=True)
            pooling = self.pooling * (1 - 1 / np.maximum(n_tallied, 1))
            probabilities += pooling * (opinions.tally / np.maximum(n_tallied, 1) - probabilities)
        return np.maximum(probabilities, _LEAST_PROBABILITY)

    def with_evidence(self, of_votes: np.ndarray, opinions: Opinions) -> np.ndarray:
        """Those probabilities, combined with the other evidence."""
        if not opinions.evidence.any():
            return of_votes
        return np.maximum(
            normalised_exp(np.log(of_votes) + self.evidence_power * opinions.evidence), _LEAST_PROBABILITY
        )

    def probabilities(self, opinions: Opinions) -> np.ndarray:
        """(n_items, n_labels): the probability of each truth."""
        return self.with_evidence(self.of_votes(opinions), opinions)

    def guarantees(self, coverage: float) -> bool:
        """Whether there are enough held-out items for conformal sets."""
        return bool(np.isfinite(conformal_quantile(self.misses, coverage)))

    def prediction_sets(self, probabilities: np.ndarray, coverage: float) -> np.ndarray:
        """(n_items, n_labels): conformal sets; or, with too little truth, the likeliest labels that sum to the coverage."""
        if self.guarantees(coverage):
            least = 1 - conformal_quantile(self.misses, coverage)
            return probabilities >= np.minimum(least, probabilities.max(axis=1, keepdims=True))
        falling = -np.sort(-probabilities, axis=1)
        n_short = np.count_nonzero(np.cumsum(falling[:, :-1], axis=1) < coverage, axis=1)
        return probabilities >= falling[np.arange(len(falling)), n_short][:, None]
