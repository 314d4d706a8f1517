"""One trial of the robustness experiments (Napoli 2018, sections 2.4.2 and 3.4)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dsfusion_core.foundation.seeds import generator
from dsfusion_core.matching.auto import fit_method
from dsfusion_core.matching.library import MemoryLibrary, Query
from dsfusion_core.matching.method import Method
from dsfusion_core.matching.noise import salt_and_pepper
from dsfusion_core.matching.sharpened import NEAREST
from dsfusion_core.matching.sources import Sources


@dataclass(frozen=True)
class Condition:
    sources: int
    noise: float
    trial: int


@dataclass(frozen=True)
class Outcome:
    """Counts of right and wrong matches, and the sums of belief and uncertainty over each."""

    sources: int
    noise: float
    trial: int
    method: str
    right: int
    wrong: int
    belief_right: float = np.nan
    belief_wrong: float = np.nan
    uncertainty_right: float = np.nan
    uncertainty_wrong: float = np.nan


@dataclass(frozen=True, eq=False)
class Experiment:
    pool: Sources
    frame: np.ndarray
    candidates: np.ndarray
    truth: np.ndarray
    methods: tuple[str, ...]
    noise_on: str
    seed: int

    def trial(self, condition: Condition) -> Iterator[Outcome]:
        """Every method meets the same sources and noise. A trial's smaller draws lie within its larger ones,
        and take complete sources first, so that a point does not hang on which classes were drawn."""
        order = generator(self.seed, "sources", condition.trial).permutation(len(self.pool))
        order = order[np.argsort(self.pool.sizes[order] < len(self.frame), kind="stable")]
        sources = self.pool.select(np.isin(np.arange(len(order)), order[: condition.sources]))
        candidates, random = self.candidates, generator(self.seed, "noise", condition)
        if self.noise_on == "templates":
            sources = sources.with_templates(salt_and_pepper(sources.templates, condition.noise, random))
        else:
            candidates = salt_and_pepper(candidates, condition.noise, random)
        library, point = (
            MemoryLibrary(sources, self.frame),
            (condition.sources, condition.noise, condition.trial),
        )
        for name in self.methods:
            method = Method() if name == "paper" else fit_method(library, name, self.seed)
            matches = method.match(library, method.describe(candidates))
            right = matches.labels == self.truth
            sums = (
                float(of[rows].sum())
                for of in (matches.belief, matches.uncertainty)
                for rows in (right, ~right)
            )
            yield Outcome(*point, name, int(right.sum()), int((~right).sum()), *sums)
        (tally,) = Query(candidates, len(self.frame), (NEAREST,))([sources])
        right = (self.frame[tally.best.argmax(axis=0)] == self.truth) & (tally.best.max(axis=0) > 0)
        yield Outcome(*point, "nearest", int(right.sum()), int((~right).sum()))
