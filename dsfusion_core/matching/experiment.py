"""One trial of the robustness experiments (Napoli 2018, sections 2.4.2 and 3.4)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dsfusion_core.foundation.seeds import generator
from dsfusion_core.matching.library import MemoryLibrary, Query
from dsfusion_core.matching.matcher import Matcher
from dsfusion_core.matching.noise import salt_and_pepper
from dsfusion_core.matching.sharpened import NEAREST
from dsfusion_core.matching.sources import Sources
from dsfusion_core.matching.tuning import fit_matcher


@dataclass(frozen=True)
class Condition:
    """One point of the sweep: how many sources, how much noise, and which repetition. Its text seeds the noise."""

    sources: int
    noise: float
    trial: int


@dataclass(frozen=True)
class TrialScore:
    """One method's counts of right and wrong matches, and its sums of belief and uncertainty over each."""

    condition: Condition
    method: str
    right: int
    wrong: int
    belief_right: float = np.nan
    belief_wrong: float = np.nan
    uncertainty_right: float = np.nan
    uncertainty_wrong: float = np.nan


@dataclass(frozen=True, eq=False)
class Experiment:
    """What all trials share: the pool that sources are drawn from, and candidates with their true labels."""

    pool: Sources
    frame: np.ndarray
    candidates: np.ndarray
    truth: np.ndarray
    methods: tuple[str, ...]
    noise_on: str
    seed: int

    def trial(self, condition: Condition) -> Iterator[TrialScore]:
        """Score each method, then the nearest neighbour. All meet the same sources and the same noise."""
        sources = self._draw(condition)
        candidates = self.candidates
        random = generator(self.seed, "noise", condition)
        if self.noise_on == "templates":
            sources = sources.with_templates(salt_and_pepper(sources.templates, condition.noise, random))
        else:
            candidates = salt_and_pepper(candidates, condition.noise, random)

        library = MemoryLibrary(sources, self.frame)
        for method in self.methods:
            yield self._score_method(condition, method, library, candidates)
        yield self._score_nearest(condition, sources, candidates)

    def _draw(self, condition: Condition) -> Sources:
        """A trial's smaller draws lie within its larger ones.

        Complete sources come first, so that a point does not hang on which classes were drawn.
        """
        order = generator(self.seed, "sources", condition.trial).permutation(len(self.pool))
        lacks_a_class = self.pool.sizes[order] < len(self.frame)
        order = order[np.argsort(lacks_a_class, kind="stable")]
        return self.pool.select(np.isin(np.arange(len(order)), order[: condition.sources]))

    def _score_method(
        self, condition: Condition, method: str, library: MemoryLibrary, candidates: np.ndarray
    ) -> TrialScore:
        matcher = Matcher() if method == "paper" else fit_matcher(library, method, self.seed)
        matches = matcher.match(library, matcher.describe(candidates))
        right = matches.labels == self.truth
        return TrialScore(
            condition,
            method,
            right=int(np.count_nonzero(right)),
            wrong=int(np.count_nonzero(~right)),
            belief_right=float(matches.belief[right].sum()),
            belief_wrong=float(matches.belief[~right].sum()),
            uncertainty_right=float(matches.uncertainty[right].sum()),
            uncertainty_wrong=float(matches.uncertainty[~right].sum()),
        )

    def _score_nearest(self, condition: Condition, sources: Sources, candidates: np.ndarray) -> TrialScore:
        (sums,) = Query(candidates, len(self.frame), (NEAREST,)).map_sources([sources])
        nearest = self.frame[sums.best_correlation.argmax(axis=0)]
        right = (nearest == self.truth) & (sums.best_correlation.max(axis=0) > 0)
        return TrialScore(condition, "nearest", int(np.count_nonzero(right)), int(np.count_nonzero(~right)))
