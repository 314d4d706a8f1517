"""Groups of sources that copy each other, or that make the same errors.

Many copies outvote the rest, and then look like perfect sources. So of sources that agree suspiciously often, only one
is heard on each item at first. Their accuracy then rests on the others, and a group stands only if that accuracy cannot
explain its agreement.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.special import bdtr

from dsfusion_core.belief.voting.ballots import Ballots
from dsfusion_core.belief.voting.census import Census
from dsfusion_core.belief.voting.model import NO_GROUP
from dsfusion_core.foundation.compiled import compiled

MOST_COMPARED = 2_000
"""Only this many sources, those with most votes, are compared in pairs."""

# Chosen by hand, and tried on simulated copies.
_LEAST_OVERLAP = 10  # items
_ABOVE_CHANCE = 0.1  # Cohen's kappa, from which a pair shows how often able sources disagree
_LEAST_USUAL_DISAGREEMENT = 0.1
_SUSPECT_SHARE = 0.5  # of the usual disagreement
_TRIMMED_P = 0.02
_SUSPECT_P = 1e-5
_LEAST_COPYING = 0.6  # the share of the expected disagreement that must be missing
_FALSE_GROUPS = 0.001  # expected among all the pairs
_NEARLY_SAME = 0.01  # a disagreement so rare needs no witness
_LEAST_WITNESSES = 2
_LOT_MULTIPLIER, _LOT_MODULUS = 48_271, 2**31 - 1  # of the generator of Park, Miller and Stockmeyer (1993)
_SAME_ITEMS = 0.9  # Jaccard's index, from which one rule repeats another


def compared_sources(census: Census) -> np.ndarray:
    """The sources whose pairs are counted."""
    busiest_first = np.argsort(-census.n_votes, kind="stable")
    return np.sort(busiest_first[:MOST_COMPARED])


@compiled
def _count_pairs(starts: np.ndarray, places: np.ndarray, labels: np.ndarray, n_compared: int) -> np.ndarray:
    counts = np.zeros((n_compared, n_compared), np.int32)
    for item in range(len(starts) - 1):
        for first in range(starts[item], starts[item + 1]):
            if places[first] < 0:
                continue
            for second in range(first + 1, starts[item + 1]):
                if places[second] > places[first]:
                    counts[places[first], places[second]] += 1
                    counts[places[second], places[first]] += labels[first] == labels[second]
    return counts


def count_pairs(ballots: Ballots, compared: np.ndarray, n_sources: int) -> np.ndarray:
    """Above the diagonal, the items that two sources share. Below it, those on which they lead with one label."""
    places = np.full(n_sources, -1, np.int32)
    places[compared] = np.arange(len(compared))
    label_of_answer = np.append(np.arange(ballots.n_labels), ballots.soft.argmax(axis=1))
    return _count_pairs(
        ballots.starts, places[ballots.sources], label_of_answer[ballots.answers], len(compared)
    )


@compiled
def _are_heard(
    starts: np.ndarray, sources: np.ndarray, answers: np.ndarray, groups: np.ndarray, n_labels: int
) -> np.ndarray:
    is_heard = np.ones(len(sources), np.bool_)
    present = np.zeros(groups.max() + 1, np.int64)
    passed = np.zeros_like(present)
    for item in range(len(starts) - 1):
        # The lot must not depend on the members' own answers, nor on where the item is held.
        lot = 0
        for vote in range(starts[item], starts[item + 1]):
            group = groups[sources[vote]]
            seen = min(answers[vote], n_labels) if group == NO_GROUP else 0
            lot = (lot * _LOT_MULTIPLIER + sources[vote] + seen) % _LOT_MODULUS
            if group != NO_GROUP:
                present[group] += 1
        for vote in range(starts[item], starts[item + 1]):
            group = groups[sources[vote]]
            if group != NO_GROUP:
                is_heard[vote] = passed[group] == lot % present[group]
                passed[group] += 1
                if passed[group] == present[group]:
                    passed[group] = present[group] = 0
    return is_heard


def with_one_of_each(ballots: Ballots, groups: np.ndarray) -> Ballots:
    """With only one vote from each group on each item, drawn by lot."""
    return ballots.keep(
        _are_heard(ballots.starts, ballots.sources, ballots.answers, groups, ballots.n_labels)
    )


class Groups(NamedTuple):
    """Each source's group or NO_GROUP, and how far each group's members copy each other, from 0 to 1."""

    of_source: np.ndarray
    copying: np.ndarray

    @classmethod
    def none(cls, n_sources: int) -> Self:
        """With every source by itself."""
        return cls(np.full(n_sources, NO_GROUP), np.empty(0))

    @property
    def are_any_loose(self) -> bool:
        """Whether some group is no set of copies, but of sources that share many of their errors."""
        return bool((self.copying < _LEAST_COPYING).any())

    def pooled(self, rows: np.ndarray) -> np.ndarray:
        """Rows by source, in which each member of a group has the sum of the group's."""
        is_member = self.of_source != NO_GROUP
        sums = np.zeros((len(self.copying), *rows.shape[1:]))
        np.add.at(sums, self.of_source[is_member], rows[is_member])
        pooled = rows.copy()
        pooled[is_member] = sums[self.of_source[is_member]]
        return pooled

    @property
    def worth(self) -> np.ndarray:
        """What each source is worth when its whole group is there, against 1 for a source in none."""
        sizes = np.bincount(self.of_source[self.of_source != NO_GROUP], minlength=len(self.copying))
        return np.append(1 / (1 + (sizes - 1) * self.copying), 1.0)[self.of_source]


@dataclass(frozen=True, eq=False)
class Pairs:
    """The pairs of sources that share an item: the two sources, the items they share, and those they differ on."""

    census: Census
    is_rule: np.ndarray
    first: np.ndarray
    second: np.ndarray
    n_shared: np.ndarray
    n_differing: np.ndarray

    @classmethod
    def of(cls, counts: np.ndarray, compared: np.ndarray, census: Census, is_rule: np.ndarray) -> Self:
        """From the total of ``count_pairs``."""
        first, second = np.nonzero(np.triu(counts))
        n_shared = counts[first, second].astype(np.int64)
        return cls(
            census, is_rule, compared[first], compared[second], n_shared, n_shared - counts[second, first]
        )

    def _products(self, rows: np.ndarray) -> np.ndarray:
        """For each pair, the dot product of its two sources' rows."""
        is_used = np.bincount(np.append(self.first, self.second), minlength=len(rows)) > 0
        places = np.cumsum(is_used) - 1
        return (rows[is_used] @ rows[is_used].T)[places[self.first], places[self.second]]

    @cached_property
    def _are_testable(self) -> np.ndarray:
        return ~self.is_rule[self.first] & ~self.is_rule[self.second] & (self.n_shared >= _LEAST_OVERLAP)

    @property
    def _same_items(self) -> np.ndarray:
        n_votes = self.census.n_votes
        return self.n_shared / np.maximum(n_votes[self.first] + n_votes[self.second] - self.n_shared, 1)

    @cached_property
    def _are_one_rule(self) -> np.ndarray:
        are_rules = self.is_rule[self.first] & self.is_rule[self.second]
        is_same = (self.n_differing == 0) & (self._same_items >= _SAME_ITEMS)
        return are_rules & is_same & (self.n_shared >= _LEAST_OVERLAP)

    def overlaps_of_rules(self, worth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each rule: how often a different rule answers its items, and how often that one contradicts it."""
        chosen = self.is_rule[self.first] & self.is_rule[self.second] & ~self._are_one_rule
        own = np.concatenate([self.first[chosen], self.second[chosen]])
        others = worth[np.concatenate([self.second[chosen], self.first[chosen]])]
        n_overlaps = np.bincount(own, others * np.tile(self.n_shared[chosen], 2), len(worth))
        n_conflicts = np.bincount(own, others * np.tile(self.n_differing[chosen], 2), len(worth))
        return n_overlaps[self.is_rule], n_conflicts[self.is_rule]

    def _groups(self, are_linked: np.ndarray, copying: np.ndarray) -> Groups:
        """Linked sources form a group. Its copying is the mean over all its pairs, so a loose chain has little."""
        n_sources = len(self.is_rule)
        links = (self.first[are_linked], self.second[are_linked])
        _, components = connected_components(
            coo_array((np.ones(len(links[0])), links), (n_sources, n_sources))
        )
        is_grouped = np.bincount(components)[components] > 1
        of_source = np.full(n_sources, NO_GROUP)
        of_source[is_grouped] = np.unique(components[is_grouped], return_inverse=True)[1]

        inside = is_grouped[self.first] & (of_source[self.first] == of_source[self.second])
        group = of_source[self.first[inside]]
        weights = self.n_shared[inside]
        return Groups(
            of_source,
            (np.bincount(group, weights * copying[inside]) / np.bincount(group, weights)).clip(0, 1),
        )

    def _are_rare(self, among: np.ndarray, rates: np.ndarray, level: float) -> np.ndarray:
        """Which of those pairs differ so seldom that, at these rates, the chance of it is under the level."""
        # The chance of never differing is a lower bound, which rules most pairs out cheaply.
        tested = np.flatnonzero(among & ((1 - rates) ** self.n_shared < level))
        are_rare = np.zeros(len(among), bool)
        are_rare[tested] = bdtr(self.n_differing[tested], self.n_shared[tested], rates[tested]) < level
        return are_rare

    def suspects(self) -> Groups:
        """Those that disagree under half as often as able sources usually do."""
        by_chance = 1 - self._products(self.census.said)
        are_able = self._are_testable & (self.n_differing < (1 - _ABOVE_CHANCE) * by_chance * self.n_shared)
        # Many copies lower the usual disagreement, so it is measured again without them.
        are_close = np.zeros(len(by_chance), bool)
        for share, level in ((1.0, _TRIMMED_P), (_SUSPECT_SHARE, _SUSPECT_P)):
            others = are_able & ~are_close
            usual = self.n_differing[others].sum() / max(self.n_shared[others].sum(), 1)
            rate = np.minimum(max(usual, _LEAST_USUAL_DISAGREEMENT), by_chance.clip(0))
            are_close = self._are_testable & (self.n_differing <= share * rate * self.n_shared)
            are_close = self._are_rare(are_close, rate, level)
        return self._groups(are_close | self._are_one_rule, np.ones(len(are_close)))

    def confirmed(self, suspects: Groups, confusions: list[np.ndarray], shares: np.ndarray) -> Groups:
        """Those that disagree far less often than any of these estimates of P(answer | truth) would have them."""
        agreements = [self._products((own * np.sqrt(shares)).reshape(len(own), -1)) for own in confusions]
        expected = (1 - np.max(agreements, axis=0)).clip(1e-9, 1)
        disagreement = self.n_differing / self.n_shared
        copying = 1 - disagreement / expected
        level = _FALSE_GROUPS / max(int(self._are_testable.sum()), 1)
        are_linked = self._are_rare(self._are_testable & (copying >= _LEAST_COPYING), expected, level)

        # Without others to witness their accuracy, good sources cannot be told from copies.
        group = suspects.of_source
        is_outside = (group[self.first] != group[self.second]) & self._are_testable
        witnessed = np.concatenate([self.first[is_outside], self.second[is_outside]])
        is_unwitnessed = (group != NO_GROUP) & (
            np.bincount(witnessed, minlength=len(group)) < _LEAST_WITNESSES
        )
        are_linked &= ~is_unwitnessed[self.first] | (disagreement <= _NEARLY_SAME)

        are_rules = self.is_rule[self.first]
        return self._groups(are_linked | self._are_one_rule, np.where(are_rules, self._same_items, copying))
