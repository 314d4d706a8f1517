"""The votes on some items, item by item, in flat arrays."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dsfusion_core.belief.ragged import starts_of
from dsfusion_core.belief.voting.vocabulary import NO_ANSWER
from dsfusion_core.foundation.compiled import compiled
from dsfusion_core.foundation.errors import InputError
from dsfusion_core.foundation.seeds import stable_hash

# What a row says. Saved states hold these numbers.
VOTE = 0
PROBABILITY = 1
TRUTH = 2

NO_TRUTH = -1
_LEAST_PLAUSIBILITY = 1e-6  # so that no statement of evidence can rule a label out of the learning
_PROBABILITY_TOLERANCE = 0.03  # in their sum, which leaves room for rounding to two decimals


class Rows(NamedTuple):
    """Votes, probabilities and truths, with every name as a number.

    ``value`` is a vote's confidence, or NaN; or the probability of the row's label.
    """

    role: np.ndarray
    item: np.ndarray
    source: np.ndarray
    answer: np.ndarray
    value: np.ndarray

    def take(self, rows: np.ndarray) -> Self:
        """Those rows alone."""
        return type(self)(*(column[rows] for column in self))


def check_probabilities(values: np.ndarray, place: Callable[[int], str]) -> np.ndarray:
    """Which rows of (n_rows, n_labels) say anything. ``place`` names a row in an error."""
    is_given = ~np.isnan(values).all(axis=1)
    is_sound = (values >= 0).all(axis=1) & (np.abs(values.sum(axis=1) - 1) <= _PROBABILITY_TOLERANCE)
    for row in np.flatnonzero(is_given & ~is_sound)[:1].tolist():
        raise InputError(
            f"{place(row)}: the probabilities sum to {values[row].sum():.4g}, and the least is {values[row].min():.4g}. "
            "Give every label a number from 0 to 1, with a sum of 1, or leave them all empty."
        )
    return is_given


def check_confidences(values: np.ndarray, place: Callable[[int], str]) -> None:
    """Refuse one outside 0 to 1. NaN is a vote with none."""
    for row in np.flatnonzero((values < 0) | (values > 1))[:1].tolist():
        raise InputError(f"{place(row)}: the confidence is {values[row]:g}. Give a number from 0 to 1.")


def _changes(*columns: np.ndarray) -> np.ndarray:
    """Which rows differ from the row before in any column. The first does."""
    changes = np.zeros(len(columns[0]), bool)
    changes[:1] = True
    for column in columns:
        changes[1:] |= column[1:] != column[:-1]
    return changes


def distinct_rows(rows: Rows) -> np.ndarray:
    """The positions of the different rows, by item and then by source."""
    pair = rows.item.astype(np.int64) * (int(rows.source.max(initial=0)) + 1) + rows.source
    order = np.argsort(pair)
    if _changes(pair[order]).all():
        return order
    value = np.nan_to_num(rows.value, nan=1.0)
    order = np.lexsort((value, rows.answer, rows.role, pair))
    return order[_changes(pair[order], rows.role[order], rows.answer[order], value[order])]


@compiled
def _parts(starts: np.ndarray, sources: np.ndarray) -> np.ndarray:
    parts = np.empty(len(sources))
    for item in range(len(starts) - 1):
        first = starts[item]
        while first < starts[item + 1]:
            stop = first + 1
            while stop < starts[item + 1] and sources[stop] == sources[first]:
                stop += 1
            for vote in range(first, stop):
                parts[vote] = 1 / (stop - first)
            first = stop
    return parts


@dataclass(frozen=True, eq=False)
class Ballots:
    """All the votes on some items.

    A *soft* vote is a set, a vote with a confidence, or probabilities.

    Attributes
    ----------
    starts : ndarray of shape (n_items + 1,)
        Item i has the votes ``starts[i]:starts[i + 1]``, in the order of their sources. It may have none.
    sources : ndarray of shape (n_votes,)
        Each vote's source.
    answers : ndarray of shape (n_votes,)
        Its label; or, for a soft vote, n_labels plus its row in ``soft``.
    soft : ndarray of shape (n_soft_votes, n_labels)
        How far a soft vote stands for each label. Each row sums to 1.
    is_probability : ndarray of shape (n_soft_votes,)
        Whether it came as probabilities.
    truth, draws : ndarray of shape (n_items,)
        The true label or NO_TRUTH, and for those with one a random number from 0 to 1.
    evidence : ndarray of shape (n_items, n_labels)
        The log plausibility that other evidence gives each label. With no such evidence, it has no rows.
    n_repeats : int
        How many votes were left out, as they said the same again.
    """

    starts: np.ndarray
    sources: np.ndarray
    answers: np.ndarray
    soft: np.ndarray
    is_probability: np.ndarray
    truth: np.ndarray
    draws: np.ndarray
    evidence: np.ndarray
    n_repeats: int

    @classmethod
    def of(
        cls,
        rows: Rows,
        members: np.ndarray,
        item_name: Callable[[int], str],
        n_items: int,
        seed: int,
        plausibility: np.ndarray | None = None,
    ) -> Self:
        """``members`` is that of the vocabulary. ``plausibility`` is (n_items, n_labels), from other evidence."""
        n_labels = members.shape[1]
        is_answer = rows.answer != NO_ANSWER
        truth, draws = _truths(
            rows.take(np.flatnonzero(is_answer & (rows.role == TRUTH))), n_items, item_name, seed
        )

        is_said = is_answer & (rows.role != TRUTH)
        said = rows if is_said.all() else rows.take(np.flatnonzero(is_said))
        n_said = np.count_nonzero(said.role == VOTE)
        said = said.take(distinct_rows(said))
        n_repeats = int(n_said - np.count_nonzero(said.role == VOTE))

        # A source's probabilities for an item make one vote.
        starts_vote = _changes(said.item, said.source, said.role) | (said.role == VOTE)
        votes = said if starts_vote.all() else said.take(np.flatnonzero(starts_vote))
        is_soft = (votes.role == PROBABILITY) | (votes.answer >= n_labels) | (votes.value < 1)
        answers = votes.answer.astype(np.int32)
        answers[is_soft] = n_labels + np.arange(np.count_nonzero(is_soft))
        soft = _soft_rows(
            said, votes.take(np.flatnonzero(is_soft)), answers[np.cumsum(starts_vote) - 1], members
        )

        evidence = np.empty((0, n_labels))
        if plausibility is not None:
            evidence = np.log(np.maximum(plausibility, _LEAST_PLAUSIBILITY))
        return cls(
            starts=starts_of(np.bincount(votes.item, minlength=n_items)),
            sources=votes.source.astype(np.int32),
            answers=answers,
            soft=soft,
            is_probability=votes.role[is_soft] == PROBABILITY,
            truth=truth,
            draws=draws,
            evidence=evidence,
            n_repeats=n_repeats,
        )

    def keep(self, is_kept: np.ndarray) -> Self:
        """The same items, with only those votes."""
        is_soft_kept = is_kept[self.answers >= self.n_labels]
        answers = self.answers[is_kept]
        answers[answers >= self.n_labels] = self.n_labels + np.arange(np.count_nonzero(is_soft_kept))
        return replace(
            self,
            starts=starts_of(is_kept)[self.starts],
            sources=self.sources[is_kept],
            answers=answers,
            soft=self.soft[is_soft_kept],
            is_probability=self.is_probability[is_soft_kept],
        )

    @property
    def n_items(self) -> int:
        return len(self.truth)

    @property
    def n_labels(self) -> int:
        return self.soft.shape[1]

    @property
    def sizes(self) -> np.ndarray:
        """How many votes each item has."""
        return np.diff(self.starts)

    @property
    def items(self) -> np.ndarray:
        """Each vote's item."""
        return np.repeat(np.arange(self.n_items), self.sizes)

    @cached_property
    def parts(self) -> np.ndarray:
        """Each vote's part of its source's say on the item. A source that gave several answers shares it among them."""
        return _parts(self.starts, self.sources)

    @cached_property
    def n_voters(self) -> np.ndarray:
        """How many sources voted on each item."""
        return np.diff(np.append(0.0, np.cumsum(self.parts, dtype=np.float64))[self.starts]).round()

    @property
    def has_evidence(self) -> np.ndarray:
        """Whether other evidence says anything of each item."""
        if len(self.evidence) == 0:
            return np.zeros(self.n_items, bool)
        return np.ptp(self.evidence, axis=1) > 0

    @property
    def is_known(self) -> np.ndarray:
        """Whether each item has a truth, and something to compare it with."""
        return (self.truth != NO_TRUTH) & ((self.sizes > 0) | self.has_evidence)

    @property
    def soft_sources(self) -> np.ndarray:
        """The source of each soft vote."""
        return self.sources[self.answers >= self.n_labels]

    @property
    def named(self) -> np.ndarray:
        """(n_soft_votes, n_labels): the labels that lead each soft vote, which share 1 among them."""
        leads = self.soft == self.soft.max(axis=1, keepdims=True)
        return leads / leads.sum(axis=1, keepdims=True)


def _truths(
    rows: Rows, n_items: int, item_name: Callable[[int], str], seed: int
) -> tuple[np.ndarray, np.ndarray]:
    truth = np.full(n_items, NO_TRUTH, np.int32)
    truth[rows.item] = rows.answer
    for item in rows.item[truth[rows.item] != rows.answer][:1].tolist():
        raise InputError(f"The item {item_name(item)!r} has two different truths. Give it one.")
    draws = np.zeros(n_items, np.float32)
    draws[rows.item] = [
        stable_hash(seed, item_name(item)) % (1 << 24) / (1 << 24) for item in rows.item.tolist()
    ]
    return truth, draws


def _soft_rows(said: Rows, soft_votes: Rows, answer_of_row: np.ndarray, members: np.ndarray) -> np.ndarray:
    """A set with the confidence c makes its labels plausible, and the others plausible to 1 - c."""
    n_labels = members.shape[1]
    doubt = 1 - np.nan_to_num(soft_votes.value, nan=1.0)
    soft = np.where(members[soft_votes.answer], 1.0, doubt[:, None])

    # Probabilities that a source gave twice are averaged.
    is_probability = said.role == PROBABILITY
    if is_probability.any():
        cells = (answer_of_row[is_probability].astype(np.int64) - n_labels) * n_labels + said.answer[
            is_probability
        ]
        sums = np.bincount(cells, said.value[is_probability], soft.size)
        means = (sums / np.maximum(np.bincount(cells, minlength=soft.size), 1)).reshape(soft.shape)
        soft = np.where((soft_votes.role == PROBABILITY)[:, None], means, soft)
    return soft / soft.sum(axis=1, keepdims=True)
