"""What every description offers, and how one is learned from templates."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsfusion_core.matching.sharpened import POWERS
from dsfusion_core.matching.sources import Sources

ArrayMap = Callable[[np.ndarray], np.ndarray]
"""From a stack of arrays to another of the same length."""


class Description(ABC):
    """How arrays become the rows that are correlated. A blank array becomes a flat row."""

    name: str

    @property
    def powers(self) -> tuple[int, ...]:
        """The powers of the sharpened mapping that are worth trying."""
        return POWERS

    @property
    def is_plain(self) -> bool:
        """Whether arrays are left as they are."""
        return False

    @abstractmethod
    def of_candidates(self, arrays: np.ndarray) -> np.ndarray:
        """The row of each candidate."""

    def of_templates(self, sources: Sources) -> Sources:
        """The sources, with a row in place of each template."""
        return sources.with_templates(self.of_candidates(sources.templates))


class FittedDescription(NamedTuple):
    """A description, and the sources that it was learned from as it describes them."""

    description: Description
    sources: Sources


@dataclass(frozen=True, eq=False)
class Learner:
    """Learns one description from any part of a sample of sources.

    The work that needs no labels is done once for the whole sample, and is in ``features``. ``learn`` takes
    the chosen sources of those.
    """

    name: str
    features: Sources
    learn: Callable[[Sources], FittedDescription]

    def fit(self, keep: np.ndarray) -> FittedDescription:
        """Learn from the sources where the mask is true."""
        return self.learn(self.features.select(keep))
