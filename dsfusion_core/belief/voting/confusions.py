"""The maximisation step: each source's confusions, shrunk by as much as the sources turn out to be alike.

There are three levels. All the sources share a pooled matrix. A source's *typical* matrix is the pooled one at that
source's skill. Its *own* matrix is its counts, shrunk toward its typical one.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dsfusion_core.belief.voting.counts import Counts

# A strength is the number of imagined votes that pull toward the level above. All were chosen on simulated votes.
_POOL_STRENGTH = 4.0
_FIRST_SKILL_STRENGTH = 4.0
_FIRST_OWN_STRENGTH = 8.0
_SKILL_STRENGTHS = (2.0, 30.0)
_OWN_STRENGTHS = (4.0, 100.0)
_NOISE_MARGIN = (
    1.2  # as far as truths are guessed, counts are fitted to themselves, and stray by this much more
)
_SMALL_CELL = 0.02  # a rarer answer is judged as if it were this common
_FULL_SAY_FROM = 20  # votes, from which a row has about its full say in how alike the rows are
# Where errors are shared. Both chosen on the real sets.
_SHARED_POOL_STRENGTH = 250.0  # or a label that is seldom true becomes the class of the hard items
_TYPICAL_SHARE = 0.3  # of the log likelihood
LEAST_CLARITY = 0.1
_LEAST_CHANCE = 1e-9


def _strength(
    counts: np.ndarray, fitted: np.ndarray, centres: np.ndarray, clarity: float, free: float
) -> float | None:
    """The concentration of a Dirichlet prior about the centres, by the method of moments; None with too few votes.

    The arrays are (n_rows, n_answers). ``clarity`` is the share of a vote's information that is left when its truth
    is only guessed, and ``free`` the share of the degrees of freedom that the centres have not used up.
    """
    totals = counts.sum(axis=1)
    rows = clarity * totals > 2
    if np.count_nonzero(rows) < 2:
        return None
    n_effective = clarity * totals[rows]
    fitted = fitted[rows]
    centres = centres[rows]

    # Guessed truths pull the counts toward the fit. Undo that, then compare Pearson's statistic with pure noise.
    observed = fitted + (counts[rows] / totals[rows, None] - fitted) / clarity
    scale = np.maximum(centres, _SMALL_CELL)
    pearson = n_effective * ((observed - centres) ** 2 / scale).sum(axis=1) / free
    noise = (centres * (1 - centres) / scale).sum(axis=1)
    say = n_effective / (n_effective + _FULL_SAY_FROM) ** 2
    correlation = (
        say @ (pearson - (1 + _NOISE_MARGIN * (1 - clarity)) * noise) / (say @ (noise * (n_effective - 1)))
    )
    return float(1 / max(correlation, _LEAST_CHANCE) - 1)


def _with_complement(shares: np.ndarray) -> np.ndarray:
    return np.column_stack([shares, 1 - shares])


def _rows_by_truth(matrices: np.ndarray) -> np.ndarray:
    return matrices.transpose(0, 2, 1).reshape(-1, matrices.shape[1])


def _odds(share: np.ndarray) -> np.ndarray:
    return share / (1 - share)


@dataclass(frozen=True, eq=False)
class Confusions:
    """P(answer | truth) for some sources, as (n_sources, n_answers, n_truths).

    Attributes
    ----------
    own, typical : ndarray
        The two lower levels.
    accuracy, usual : ndarray of shape (n_sources,)
        Each source's shrunk accuracy, and that of the pooled matrix on the same items.
    skill_strength, own_strength : float
        How hard each level is shrunk.
    """

    own: np.ndarray
    typical: np.ndarray
    accuracy: np.ndarray
    usual: np.ndarray
    skill_strength: float
    own_strength: float

    @classmethod
    def fit(
        cls,
        counts: Counts,
        worth: np.ndarray,
        shares: np.ndarray,
        assumed_accuracy: float,
        last: Self | None = None,
        are_errors_shared: bool = False,
    ) -> Self:
        """``worth`` is what each source counts for in the pool, which is less for a copy.

        ``assumed_accuracy`` serves where there are no counts. The ``last`` round's fit shows how hard to shrink.
        """
        n_labels = len(shares)
        is_right = np.eye(n_labels, dtype=bool)
        assumed = np.where(is_right, assumed_accuracy, (1 - assumed_accuracy) / (n_labels - 1))
        without_copies = counts.scaled(worth)
        pooled = (
            without_copies.confusions.sum(axis=0)
            + (_SHARED_POOL_STRENGTH if are_errors_shared else _POOL_STRENGTH) * assumed
        )
        pooled /= pooled.sum(axis=0)
        recalls = np.diag(pooled)
        mean_accuracy = shares @ recalls

        skill_strength, own_strength = _FIRST_SKILL_STRENGTH, _FIRST_OWN_STRENGTH
        if last is not None:
            skill_strength, own_strength = last._next_strengths(without_copies, mean_accuracy)

        # A source's skill multiplies the pooled odds of being right, under every truth alike.
        by_truth = counts.by_truth
        imagined = skill_strength * mean_accuracy
        n_votes = by_truth.sum(axis=1) + skill_strength
        accuracy = (counts.right.sum(axis=1) + imagined) / n_votes
        usual = (by_truth @ recalls + imagined) / n_votes
        odds = (_odds(accuracy) / _odds(usual))[:, None, None] * _odds(recalls)
        typical = np.where(is_right, odds, pooled / (1 - recalls)) / (1 + odds)

        own = (counts.confusions + own_strength * typical) / (by_truth[:, None, :] + own_strength)
        return cls(own, typical, accuracy, usual, skill_strength, own_strength)

    def _next_strengths(self, counts: Counts, mean_accuracy: float) -> tuple[float, float]:
        n_votes = counts.by_truth.sum(axis=1)
        n_right = counts.right.sum(axis=1)
        full_doubt = max(n_votes.sum(), 1) * mean_accuracy * (1 - mean_accuracy)
        clarity = max(1 - counts.doubt.sum() / full_doubt, LEAST_CLARITY)

        outcomes = np.column_stack([n_right, n_votes - n_right])
        skill = _strength(outcomes, _with_complement(self.accuracy), _with_complement(self.usual), clarity, 1)
        n_labels = self.own.shape[1]
        free = 1 - 1 / (n_labels * (n_labels - 1))
        seen, fitted, centres = map(_rows_by_truth, (counts.confusions, self.own, self.typical))
        own = _strength(seen, fitted, centres, clarity, free)
        return (
            self.skill_strength if skill is None else float(np.clip(skill, *_SKILL_STRENGTHS)),
            self.own_strength if own is None else float(np.clip(own, *_OWN_STRENGTHS)),
        )

    def likelihoods(self, are_errors_shared: bool) -> np.ndarray:
        """Where errors are shared, a source's own matrix soaks them up, so it is drawn further toward its typical one."""
        share = _TYPICAL_SHARE if are_errors_shared else 0.0
        return np.maximum(self.own * (self.typical / self.own) ** share, _LEAST_CHANCE)
