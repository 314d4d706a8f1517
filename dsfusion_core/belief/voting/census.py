"""What can be counted before anything is learned."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dsfusion_core.belief.voting.ballots import NO_TRUTH, Ballots
from dsfusion_core.belief.voting.sums import Additive, on_grid


@dataclass(frozen=True, eq=False)
class Census(Additive):
    """Counts of votes and of items.

    Attributes
    ----------
    n_votes, n_probabilities : ndarray of shape (n_sources,)
        Each source's votes, and how many of them came as probabilities.
    named, probabilities : ndarray of shape (n_sources, n_labels)
        How many of its votes each label led, and the sum of its probabilities.
    shares : ndarray of shape (n_labels,)
        The sum over the items of each label's share of the votes.
    n_voted, n_shared : int
        The items that have a vote, and that have votes from two sources or other evidence too.
    n_known, n_unknown : int
        The items with a truth that have a vote or other evidence, and that have neither.
    n_repeats, n_changes : int
        The votes that a source gave again alike, and unlike.
    """

    n_votes: np.ndarray
    n_probabilities: np.ndarray
    named: np.ndarray
    probabilities: np.ndarray
    shares: np.ndarray
    n_voted: int
    n_shared: int
    n_known: int
    n_unknown: int
    n_repeats: int
    n_changes: int

    @classmethod
    def of(cls, ballots: Ballots, n_sources: int) -> Self:
        """Of some of the items."""
        n_labels = ballots.n_labels
        sizes = ballots.sizes
        is_hard = ballots.answers < n_labels
        labels = ballots.answers[is_hard]
        soft_sources = ballots.soft_sources
        part_of_item = np.repeat(1 / np.maximum(sizes, 1), sizes)

        cells = ballots.sources[is_hard].astype(np.int64) * n_labels + labels
        named = np.bincount(cells, minlength=n_sources * n_labels).reshape(n_sources, n_labels).astype(float)
        np.add.at(named, soft_sources, (ballots.named > 0).astype(float))
        probabilities = np.zeros(named.shape)
        np.add.at(
            probabilities, soft_sources[ballots.is_probability], on_grid(ballots.soft[ballots.is_probability])
        )
        shares = on_grid(ballots.soft * part_of_item[~is_hard, None]).sum(axis=0)
        shares += np.bincount(labels, on_grid(part_of_item[is_hard]), n_labels)

        n_known = int(ballots.is_known.sum())
        return cls(
            n_votes=np.bincount(ballots.sources, minlength=n_sources),
            n_probabilities=np.bincount(soft_sources[ballots.is_probability], minlength=n_sources),
            named=named,
            probabilities=probabilities,
            shares=shares,
            n_voted=int(np.count_nonzero(sizes)),
            n_shared=int(np.count_nonzero(ballots.n_voters + ballots.has_evidence > 1)),
            n_known=n_known,
            n_unknown=int(np.count_nonzero(ballots.truth != NO_TRUTH)) - n_known,
            n_repeats=ballots.n_repeats,
            n_changes=len(ballots.sources) - int(ballots.n_voters.sum()),
        )

    @property
    def gives_probabilities(self) -> np.ndarray:
        """Whether each source mostly does."""
        return 2 * self.n_probabilities > self.n_votes

    @property
    def said(self) -> np.ndarray:
        """(n_sources, n_labels): each label's share of a source's answers."""
        return self.named / np.maximum(self.named.sum(axis=1, keepdims=True), 1)
