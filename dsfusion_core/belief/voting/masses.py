"""Each vote as a mass function.

A vote leaves each label plausible in proportion to the chance of that vote if the label were true. This is the
generalised Bayesian theorem (Smets 1993), and the contour of contextual discounting (Mercier, Quost and Denoeux 2008).
Those two spread the mass over every subset of the frame. We keep the plausibilities, but put the mass only on the
frame, on a set that was voted for, and on single labels, so that any number of labels can be fused.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dsfusion_core.belief.frames import Frame
from dsfusion_core.belief.ragged import RaggedMasses, starts_of
from dsfusion_core.belief.singletons import SingletonEvidence
from dsfusion_core.belief.voting.ballots import Ballots
from dsfusion_core.belief.voting.calibration import Opinions
from dsfusion_core.belief.voting.learning import Trust
from dsfusion_core.foundation.compiled import compiled

_IDLE_STRENGTH = 1e-9  # so that an item whose votes all say nothing still has somewhere to put its prior
_NEGLIGIBLE_MASS = 1e-13  # a smaller one is rounding


@compiled
def _plausibilities(
    starts: np.ndarray,
    sources: np.ndarray,
    answers: np.ndarray,
    weights: np.ndarray,
    of_hard: np.ndarray,
    of_soft: np.ndarray,
    log_odds: np.ndarray,
    calibrated: np.ndarray,
) -> np.ndarray:
    """(n_votes, n_labels), at most 1. The product over an item's votes is in proportion to ``exp(calibrated)``."""
    n_labels = log_odds.shape[1]
    logs = np.empty((len(sources), n_labels))
    strengths = np.empty(len(sources))
    rest = np.empty(n_labels)
    for item in range(len(log_odds)):
        # Discount all the votes alike, by as much as calibration narrows the odds.
        spread = np.ptp(log_odds[item])
        discount = min(np.ptp(calibrated[item]) / spread, 1.0) if spread > 0 else 1.0
        rest[:] = calibrated[item]
        total_strength = 0.0
        for vote in range(starts[item], starts[item + 1]):
            answer = answers[vote]
            lowest, highest = np.inf, -np.inf
            for label in range(n_labels):
                own = (
                    of_hard[sources[vote], answer, label]
                    if answer < n_labels
                    else of_soft[answer - n_labels, label]
                )
                logs[vote, label] = discount * weights[vote] * own
                rest[label] -= logs[vote, label]
                lowest = min(lowest, logs[vote, label])
                highest = max(highest, logs[vote, label])
            strengths[vote] = highest - lowest + _IDLE_STRENGTH
            total_strength += strengths[vote]

        # The votes share what is left, such as the prior, by their strength. So one that says nothing stays vacuous.
        for vote in range(starts[item], starts[item + 1]):
            highest = -np.inf
            for label in range(n_labels):
                logs[vote, label] += rest[label] * strengths[vote] / total_strength
                highest = max(highest, logs[vote, label])
            for label in range(n_labels):
                logs[vote, label] = np.exp(logs[vote, label] - highest)
    return logs


@compiled
def _layers(
    plausibilities: np.ndarray, set_rows: np.ndarray, sets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The masses, the number of each one's focal set, and how many each vote has.

    The single labels come first in the numbers, then the frame, then the rows of ``sets``. ``set_rows`` gives a vote's
    row there, or -1.
    """
    n_votes, n_labels = plausibilities.shape
    masses = np.empty(n_votes * (n_labels + 1))
    focals = np.empty(len(masses), np.int32)
    sizes = np.empty(n_votes, np.int64)
    count = 0
    for vote in range(n_votes):
        first = count
        own = plausibilities[vote]
        row = set_rows[vote]

        # What every label has goes to the frame, what the set's labels have beyond that to the set, and the rest to each.
        on_frame = 1.0
        in_set = 1.0
        for label in range(n_labels):
            on_frame = min(on_frame, own[label])
            if row >= 0 and sets[row, label]:
                in_set = min(in_set, own[label])
        masses[count] = on_frame
        focals[count] = n_labels
        count += 1
        if row >= 0 and in_set - on_frame > _NEGLIGIBLE_MASS:
            masses[count] = in_set - on_frame
            focals[count] = n_labels + 1 + row
            count += 1
        for label in range(n_labels):
            beyond = own[label] - (in_set if row >= 0 and sets[row, label] else on_frame)
            if beyond > _NEGLIGIBLE_MASS:
                masses[count] = beyond
                focals[count] = label
                count += 1

        total = 0.0
        for position in range(first, count):
            total += masses[position]
        for position in range(first, count):
            masses[position] /= total
        sizes[vote] = count - first
    return masses[:count], focals[:count], sizes


@compiled
def _log_commonalities(starts: np.ndarray, plausibilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fields of ``SingletonEvidence``, summed over each item's votes."""
    n_labels = plausibilities.shape[1]
    weights = np.zeros((len(starts) - 1, n_labels + 1))
    log_scale = np.zeros(len(weights))
    for item in range(len(weights)):
        for vote in range(starts[item], starts[item + 1]):
            on_frame = 1.0
            total = 0.0
            for label in range(n_labels):
                on_frame = min(on_frame, plausibilities[vote, label])
                total += plausibilities[vote, label]
            log_scale[item] += np.log(on_frame / (total - (n_labels - 1) * on_frame))
            for label in range(n_labels):
                if plausibilities[vote, label] > on_frame + _NEGLIGIBLE_MASS:
                    weights[item, label] += np.log(plausibilities[vote, label] / on_frame)
    return weights, log_scale


@dataclass(frozen=True, eq=False)
class TrustedVotes:
    """Dempster's rule on an item's votes gives plausibilities in proportion to its probabilities.

    Attributes
    ----------
    plausibilities : ndarray of shape (n_votes, n_labels)
        Up to a factor for each vote.
    probabilities : ndarray of shape (n_items, n_labels)
        Of each item's truth, from its votes and any other evidence.
    """

    ballots: Ballots
    plausibilities: np.ndarray
    probabilities: np.ndarray

    @classmethod
    def of(cls, ballots: Ballots, trust: Trust) -> Self:
        """Apply what was learned."""
        weighed = trust.model.weigh(ballots)
        opinions = Opinions.of(ballots, trust.model, weighed)
        of_votes = trust.calibration.of_votes(opinions)
        plausibilities = _plausibilities(
            ballots.starts,
            ballots.sources,
            ballots.answers,
            weighed.weights,
            trust.model.log_likelihoods,
            np.log(weighed.soft_likelihoods),
            weighed.log_odds,
            np.log(of_votes),
        )
        return cls(ballots, plausibilities, trust.calibration.with_evidence(of_votes, opinions))

    @property
    def is_set(self) -> np.ndarray:
        """Whether each soft vote is for a set."""
        n_named = np.count_nonzero(self.ballots.named, axis=1)
        return ~self.ballots.is_probability & (n_named > 1) & (n_named < self.ballots.n_labels)

    def masses(self, frame: Frame, whole: int) -> RaggedMasses:
        """A mass function for each vote. ``whole`` is the mask that stands for the frame."""
        is_set = self.is_set
        sets, rows = np.unique(self.ballots.named[is_set] > 0, axis=0, return_inverse=True)
        row_of_answer = np.full(len(frame) + len(is_set), -1)
        row_of_answer[len(frame) + np.flatnonzero(is_set)] = rows.ravel()

        masses, focals, sizes = _layers(self.plausibilities, row_of_answer[self.ballots.answers], sets)
        singles = [1 << label for label in range(len(frame))]
        masks = [*singles, whole, *(sum(singles[label] for label in np.flatnonzero(own)) for own in sets)]
        return RaggedMasses.of(frame.pack(masks).take(focals, axis=0), masses, starts_of(sizes))

    def by_dempster(self) -> SingletonEvidence:
        """Each item's votes, combined. This is several times faster than ``masses``, but takes no votes for sets."""
        return SingletonEvidence(*_log_commonalities(self.ballots.starts, self.plausibilities))
