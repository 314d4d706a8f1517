"""How good each source is: its accuracy with an interval, its confusions, and whether it is random, contrary or a copy."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from dsfusion_core.belief.voting.census import Census
from dsfusion_core.belief.voting.confusions import LEAST_CLARITY, Confusions
from dsfusion_core.belief.voting.copies import Groups
from dsfusion_core.belief.voting.counts import Counts
from dsfusion_core.belief.voting.model import NO_GROUP

# Chosen on simulated votes.
_STRENGTH = 2.0  # imagined votes of the usual accuracy
_OTHERS_UNSURE = (
    0.7  # of a source's information, which is left as the other sources' accuracies are estimates too
)
_CONTRARY_LEVEL = 0.999
# Skill is the accuracy beyond chance, as a share of the most that it could be.
_RANDOM_SKILL = 0.1
_RANDOM_SKILL_AT_MOST = 0.3  # at the top of the interval
_VOICE_SKILLS = (0.05, 0.15)  # between these, a source gains its full voice in the plain tally
_CONFUSIONS_NAMED = 3
_COPIES_NAMED = 5


@dataclass(frozen=True, eq=False)
class Standing:
    """Every array has a row for each source.

    Attributes
    ----------
    accuracy, chance : ndarray
        The share of its answers that are right, and the share that would be if it gave them blindly.
    n_effective : ndarray
        The number of votes with a known truth that would show as much.
    confusions : ndarray of shape (n_sources, n_labels, n_labels)
        P(answer | truth), by source, answer and truth.
    """

    accuracy: np.ndarray
    chance: np.ndarray
    n_effective: np.ndarray
    confusions: np.ndarray

    @classmethod
    def of(
        cls, counts: Counts, fit: Confusions, census: Census, shares: np.ndarray, expected: np.ndarray
    ) -> Self:
        """From counts of the answers as they were named. ``expected`` is a source's accuracy if it has no counts."""
        n_votes = counts.by_truth.sum(axis=1)
        accuracy = (counts.right.sum(axis=1) + _STRENGTH * expected) / (n_votes + _STRENGTH)

        # The information that is missing with the truth (Louis 1982).
        missing = counts.doubt / np.maximum(n_votes * accuracy * (1 - accuracy), 1e-9)
        clarity = np.maximum(1 - missing, LEAST_CLARITY)
        clarity *= 1 - (1 - _OTHERS_UNSURE) * np.minimum(missing / LEAST_CLARITY, 1)
        return cls(accuracy, census.said @ shares, clarity * n_votes + _STRENGTH, fit.own)

    def bound(self, level: float) -> np.ndarray:
        """The accuracy that each source is under with this probability."""
        return betaincinv(self.accuracy * self.n_effective, (1 - self.accuracy) * self.n_effective, level)

    def _skill(self, accuracy: np.ndarray) -> np.ndarray:
        return (accuracy - self.chance) / (1 - self.chance)

    @property
    def voices(self) -> np.ndarray:
        """From 0 for a source that is no better than chance, to 1."""
        return np.interp(self._skill(self.accuracy), _VOICE_SKILLS, (0, 1))

    def _commonest_confusions(self, labels: tuple[str, ...]) -> list[str]:
        n_labels = len(labels)
        wrong = (self.confusions * ~np.eye(n_labels, dtype=bool)).reshape(len(self.confusions), n_labels**2)
        worst = np.argsort(-wrong, axis=1, kind="stable")[
            :, : min(_CONFUSIONS_NAMED, n_labels * (n_labels - 1))
        ]
        return [
            "; ".join(
                f"{labels[cell % n_labels]} as {labels[cell // n_labels]} {own[cell]:.0%}" for cell in cells
            )
            for own, cells in zip(wrong, worst.tolist(), strict=True)
        ]

    def table(
        self, names: np.ndarray, labels: tuple[str, ...], census: Census, is_rule: np.ndarray, groups: Groups
    ) -> pd.DataFrame:
        """A row for each source that voted."""
        high = self.bound(0.975)
        is_contrary = self.bound(_CONTRARY_LEVEL) < self.chance
        is_random = (self._skill(self.accuracy) < _RANDOM_SKILL) & (self._skill(high) < _RANDOM_SKILL_AT_MOST)
        copies = np.full(len(names), None)
        for group in range(len(groups.copying)):
            members = np.flatnonzero(groups.of_source == group)
            for member in members:
                others = members[members != member]
                copies[member] = ", ".join(map(str, names[others[:_COPIES_NAMED]]))
                if len(others) > _COPIES_NAMED:
                    copies[member] += f" and {len(others) - _COPIES_NAMED:,} more"
        is_copying = groups.of_source != NO_GROUP
        columns = {
            "source": names,
            "votes": census.n_votes,
            "accuracy": self.accuracy,
            "accuracy_low": self.bound(0.025),
            "accuracy_high": high,
            "chance": self.chance,
            "confusions": np.where(is_rule, np.array(None), self._commonest_confusions(labels)),
            "random": is_random & ~is_contrary,
            "contrary": is_contrary,
            "copying": is_copying,
            "copies": copies,
            "group": pd.Series(groups.of_source, dtype="Int64").where(is_copying),
            "one_label": is_rule,
        }
        return pd.DataFrame(columns)[census.n_votes > 0].reset_index(drop=True)

    def confusion_table(self, names: np.ndarray, labels: tuple[str, ...], chosen: np.ndarray) -> pd.DataFrame:
        """A row for each of the chosen sources, each truth and each answer."""
        cells = pd.MultiIndex.from_product(
            [names[chosen], labels, labels], names=["source", "truth", "answer"]
        )
        return pd.DataFrame(
            {"probability": self.confusions[chosen].transpose(0, 2, 1).ravel()}, cells
        ).reset_index()
