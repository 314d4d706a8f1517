"""Whether sources err on the same items more often than chance would have them, as they do where some items are hard.

This is a score test for a random effect of the item (Commenges and Jacqmin 1994).
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dsfusion_core.belief.voting.ballots import Ballots
from dsfusion_core.belief.voting.model import Model, posterior
from dsfusion_core.belief.voting.sums import GRID, Additive
from dsfusion_core.foundation.compiled import compiled

# Simulated independent sources gave a score of 1.1 at most. Six real sets gave 5 or more, and correlations over 0.03.
_LEAST_SCORE = 2.5
_LEAST_CORRELATION = 0.005


class Recalls(NamedTuple):
    """Each source's P(right | truth), with what is needed to take one vote out of it again.

    ``recalls`` and ``n_behind`` are (n_sources, n_labels). ``n_behind`` and ``n_behind_skill`` count the votes, real and
    imagined, that the recall and the source's ``accuracy`` rest on. ``shrinkage`` is the imagined share of the first.
    """

    recalls: np.ndarray
    n_behind: np.ndarray
    shrinkage: np.ndarray
    accuracy: np.ndarray
    n_behind_skill: np.ndarray


@compiled
def _sum_products(
    starts: np.ndarray,
    sources: np.ndarray,
    answers: np.ndarray,
    is_tested: np.ndarray,
    truths: np.ndarray,
    soft_right: np.ndarray,
    fit: Recalls,
) -> np.ndarray:
    n_labels = truths.shape[1]
    sums = np.zeros(3)
    right = np.empty(n_labels)
    residuals = np.empty(n_labels)
    squares = np.empty(n_labels)
    for item in range(len(truths)):
        residuals[:] = 0
        squares[:] = 0
        n_tested = 0
        for vote in range(starts[item], starts[item + 1]):
            if not is_tested[vote]:
                continue
            n_tested += 1
            source = sources[vote]
            answer = answers[vote]
            chance_right = 0.0
            for truth in range(n_labels):
                right[truth] = (
                    (answer == truth) if answer < n_labels else soft_right[answer - n_labels, truth]
                )
                chance_right += truths[item, truth] * right[truth]

            # Each residual is from the recall that the source would have without this vote.
            on_skill = (chance_right - fit.accuracy[source]) / (fit.n_behind_skill[source] - 1)
            for truth in range(n_labels):
                recall = fit.recalls[source, truth]
                own = (
                    truths[item, truth]
                    * (right[truth] - recall)
                    / (fit.n_behind[source, truth] - truths[item, truth])
                )
                residual = right[truth] - (recall - own - fit.shrinkage[source, truth] * on_skill)
                residuals[truth] += residual
                squares[truth] += residual * residual
        if n_tested < 2:
            continue

        # The products of two different votes' residuals are 0 on average, if the votes are independent.
        products = 0.0
        variance = 0.0
        for truth in range(n_labels):
            products += truths[item, truth] * (residuals[truth] ** 2 - squares[truth]) / n_tested
            variance += truths[item, truth] * squares[truth] * (n_tested - 1) / n_tested
        sums[0] += np.rint(GRID * products)
        sums[1] += np.rint(GRID * products * products)
        sums[2] += np.rint(GRID * variance)
    return sums


@dataclass(frozen=True)
class Difficulty(Additive):
    """Sums over the items: of the products of residuals, of their squares, and of what full correlation would give."""

    products: float
    squares: float
    variance: float

    @classmethod
    def of(cls, ballots: Ballots, model: Model, fit: Recalls) -> Self:
        """Of some of the items. Copies, rules and useless sources are left out."""
        weighed = model.weigh(ballots)
        is_tested = (weighed.weights == 1) & (model.voices[ballots.sources] > 0)
        soft_right = weighed.soft * fit.recalls[ballots.soft_sources] / weighed.soft_likelihoods
        truths = posterior(ballots, weighed)
        sums = _sum_products(
            ballots.starts, ballots.sources, ballots.answers, is_tested, truths, soft_right, fit
        )
        return cls(*(sums / GRID).tolist())

    @property
    def correlation(self) -> float:
        """Between two sources' errors on one item, beyond what the model has soaked up."""
        return self.products / self.variance if self.variance > 0 else 0.0

    @property
    def are_errors_shared(self) -> bool:
        """Whether that is clearly over 0."""
        return (
            bool(self.products > _LEAST_SCORE * np.sqrt(self.squares))
            and self.correlation > _LEAST_CORRELATION
        )
