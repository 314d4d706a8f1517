"""A fitted way of matching, and its application to a block of candidates."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dsfusion_core.belief import SingletonEvidence
from dsfusion_core.matching.correlation import even_slices
from dsfusion_core.matching.library import Library, Query
from dsfusion_core.matching.paper import paper_evidence
from dsfusion_core.matching.recipes import PLAIN, Recipe
from dsfusion_core.matching.sharpened import sharpened_evidence
from dsfusion_core.matching.views import noise_share

_TIE = 1e-9  # wider than the rounding of a sum, so that the order of the reduce cannot change a label
MOST_STATE_VALUES = 1 << 20
"""Classes times candidates in one tally."""


@dataclass(frozen=True, eq=False)
class Matches:
    """The fused result for each candidate.

    frame: (classes,), the sorted labels
    masses: (candidates, classes + 1), the whole frame last
    conflict: (candidates,), the weight of conflict -log(1 - K)
    """

    frame: np.ndarray
    masses: np.ndarray
    conflict: np.ndarray

    @property
    def choice(self) -> np.ndarray:
        """Position in the frame of the class with most belief, the first of a tie, or -1 with no evidence."""
        beliefs = self.masses[:, :-1]
        top = beliefs.max(axis=1, keepdims=True)
        return np.where(top[:, 0] > 0, np.argmax(beliefs >= top * (1 - _TIE), axis=1), -1)

    @property
    def labels(self) -> np.ndarray:
        """The chosen labels, or None."""
        return np.array([*self.frame.tolist(), None], dtype=object)[self.choice]

    @property
    def belief(self) -> np.ndarray:
        return self.masses[:, :-1].max(axis=1)

    @property
    def uncertainty(self) -> np.ndarray:
        return self.masses[:, -1]

    @property
    def plausibility(self) -> np.ndarray:
        return np.minimum(self.belief + self.uncertainty, 1.0)


@dataclass(frozen=True, eq=False)
class Described:
    """Candidates as they came, as the recipe describes them, and which are too noisy for the recipe."""

    raw: np.ndarray
    rows: np.ndarray
    noisy: np.ndarray

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        raw = np.concatenate([part.raw for part in parts])
        rows = raw if parts[0].rows is parts[0].raw else np.concatenate([part.rows for part in parts])
        return cls(raw, rows, np.concatenate([part.noisy for part in parts]))


@dataclass(frozen=True, eq=False)
class Method:
    """With no power, the published method. Images noisier than ``noise_limit`` go to ``fallback``."""

    recipe: Recipe = PLAIN
    power: int | None = None
    gain: float = 1.0
    held_out_accuracy: float | None = None
    fallback: "Method | None" = None
    noise_limit: float = np.inf

    def summary(self) -> dict[str, object]:
        if self.power is None:
            return {"method": "paper"}
        return {
            "method": "auto",
            "recipe": self.recipe.name,
            "denoised": self.recipe.denoiser is not None,
            "power": self.power or "nearest",
            "gain": self.gain,
            "held_out_accuracy": self.held_out_accuracy,
        }

    def describe(self, candidates: np.ndarray) -> Described:
        noisy = (
            noise_share(candidates) > self.noise_limit if self.fallback else np.zeros(len(candidates), bool)
        )
        return Described(candidates, self.recipe.candidates(candidates), noisy)

    def evidence(self, library: Library, rows: np.ndarray) -> SingletonEvidence:
        powers = () if self.power is None else (self.power,)
        (tally,) = library.ask(self.recipe, Query(rows, len(library.frame), powers))
        return (
            paper_evidence(tally) if self.power is None else sharpened_evidence(tally, self.power, self.gain)
        )

    def match(self, library: Library, candidates: Described) -> Matches:
        count, classes = len(candidates.raw), len(library.frame)
        masses, conflict = np.empty((count, classes + 1)), np.empty(count)
        routes = [
            (self, candidates.rows, ~candidates.noisy),
            (self.fallback, candidates.raw, candidates.noisy),
        ]
        for method, rows, chosen in routes:
            positions = np.flatnonzero(chosen)
            for part in even_slices(len(positions), MOST_STATE_VALUES // classes):
                assert method is not None
                evidence = method.evidence(library, rows[positions[part]])
                masses[positions[part]], conflict[positions[part]] = evidence.masses(), evidence.conflict()
        return Matches(library.frame, masses, conflict)
