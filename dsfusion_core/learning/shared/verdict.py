"""A model's answer, and the ways to make it less sure."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Verdict:
    """A model's answer for some rows. The optional fields are None for a model that has no such thing."""

    scores: np.ndarray  # (rows, classes); each row sums to 1
    uncertainty: np.ndarray | None = None  # (rows,): the mass on the whole frame
    is_unknown: np.ndarray | None = None  # (rows,): whether the row is unlike training in every view
    discounts: np.ndarray | None = None  # (rows, parts): how far each view or channel was set aside, 0 to 1

    def take(self, rows: np.ndarray) -> Self:
        """The verdict on some of the rows."""
        return type(self)(**{name: values[rows] for name, values in vars(self).items() if values is not None})

    @classmethod
    def join(cls, verdicts: list[Self]) -> Self:
        """The verdicts of one model on several sets of rows, one after the other."""
        names = [name for name, values in vars(verdicts[0]).items() if values is not None]
        return cls(**{name: np.concatenate([vars(verdict)[name] for verdict in verdicts]) for name in names})

    def discounted(self, reliability: np.ndarray | float) -> Self:
        """Shafer's discounting: each row keeps this share of its mass, and the rest goes to the frame."""
        kept = np.broadcast_to(reliability, len(self.scores))
        scores = kept[:, None] * self.scores + (1 - kept[:, None]) / self.scores.shape[1]
        uncertainty = None if self.uncertainty is None else 1 - kept * (1 - self.uncertainty)
        return replace(self, scores=scores, uncertainty=uncertainty)

    def capped(self, ceiling: float) -> Self:
        """Discount the surest rows so that no score passes ``ceiling``. Classes and rows keep their order."""
        if ceiling >= 1:
            return self
        # Scores up to the knee stay. Those from the knee to 1 are squeezed under the ceiling.
        chance = 1 / self.scores.shape[1]
        knee = max(2 * ceiling - 1, chance)
        top = self.scores.max(axis=1)
        allowed = np.minimum(top, knee + (top - knee) * (ceiling - knee) / (1 - knee))
        return self.discounted(np.where(top > knee, (allowed - chance) / (top - chance + _ROUNDING), 1))

    def prediction_sets(self, coverage: float) -> np.ndarray:
        """(rows, classes): each row's fewest classes whose scores add up to ``coverage``. Ties go in together."""
        falling = -np.sort(-self.scores, axis=1)
        n_short = (falling.cumsum(axis=1)[:, :-1] < coverage).sum(axis=1)
        least = np.take_along_axis(falling, n_short[:, None], axis=1)
        return self.scores >= least - _ROUNDING
