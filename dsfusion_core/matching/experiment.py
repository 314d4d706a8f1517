"""The trials of the robustness experiments (after Napoli 2018, sections 2.4.2 and 3.4)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dsfusion_core.foundation.seeds import generator
from dsfusion_core.matching.damage import IMAGE_DAMAGE, VECTOR_DAMAGE, Damage
from dsfusion_core.matching.invariance import Invariance
from dsfusion_core.matching.library import MemoryLibrary, Query
from dsfusion_core.matching.matcher import Matcher
from dsfusion_core.matching.matches import Matches, nearest_labels
from dsfusion_core.matching.noise import salt_and_pepper
from dsfusion_core.matching.series.damage import SERIES_DAMAGE
from dsfusion_core.matching.series.preparation import stretched
from dsfusion_core.matching.shapes import is_picture
from dsfusion_core.matching.sharpened import NEAREST
from dsfusion_core.matching.sources import Sources
from dsfusion_core.matching.tuning.fitting import are_series, fit_matcher
from dsfusion_core.statistics.calibration import Reliability

COVERAGE = 0.95
"""Of the prediction sets that are scored."""


@dataclass(frozen=True)
class Condition:
    """One point of the sweep: how many sources, how much noise, and which repetition. Its text seeds the noise."""

    sources: int
    noise: float
    trial: int


@dataclass(frozen=True)
class DamageSweep:
    """One repetition of the sweep over damage: the candidates meet these kinds, at these strengths."""

    sources: int
    trial: int
    kinds: tuple[str, ...]
    strengths: tuple[float, ...]
    most_candidates: int


@dataclass(frozen=True)
class TrialScore:
    """How one method fared: counts of right and wrong matches, sums over each, and the truth of its trust."""

    method: str
    right: int
    wrong: int
    belief_right: float = np.nan
    belief_wrong: float = np.nan
    uncertainty_right: float = np.nan
    uncertainty_wrong: float = np.nan
    confidence: float = np.nan
    calibration_error: float = np.nan
    coverage: float = np.nan
    set_size: float = np.nan
    unknown: float = np.nan


ScoreAt = tuple[dict[str, str | float], TrialScore]
"""A score, after the point of the sweep at which it was taken."""


def damage_for(library: MemoryLibrary) -> dict[str, Damage]:
    """The kinds of damage that suit the library's arrays."""
    if are_series(library, library.sources):
        return SERIES_DAMAGE
    return IMAGE_DAMAGE if is_picture(library.shape) else VECTOR_DAMAGE


def _score_labels(method: str, labels: np.ndarray, truth: np.ndarray) -> TrialScore:
    n_right = int(np.count_nonzero(labels == truth))
    return TrialScore(method, n_right, len(truth) - n_right)


def _score_matches(method: str, matches: Matches, truth: np.ndarray) -> TrialScore:
    right = matches.labels == truth
    confidence = matches.confidence
    trust = {}
    if not np.isnan(confidence).all():
        sets = matches.prediction_sets(COVERAGE)
        trust = {
            "confidence": float(np.nanmean(confidence)),
            "calibration_error": Reliability.of(confidence, right).error or 0.0,
            "coverage": float(sets[truth[:, None] == matches.frame].sum() / len(truth)),
            "set_size": float(sets.sum(axis=1).mean()),
            "unknown": float(np.mean(matches.status == "unknown")),
        }
    return TrialScore(
        method,
        right=int(np.count_nonzero(right)),
        wrong=int(np.count_nonzero(~right)),
        belief_right=float(matches.belief[right].sum()),
        belief_wrong=float(matches.belief[~right].sum()),
        uncertainty_right=float(matches.uncertainty[right].sum()),
        uncertainty_wrong=float(matches.uncertainty[~right].sum()),
        **trust,
    )


def _without_gaps(arrays: np.ndarray, length: int) -> np.ndarray:
    """Series as methods that know no gaps or other lengths need them. Other arrays pass unchanged."""
    if arrays.shape[-1] == length and not np.isnan(arrays.min()):
        return arrays
    return stretched(arrays, length)


class _Contestants:
    """Every method, fitted to the same sources, and the two nearest neighbours."""

    def __init__(self, sources: Sources, experiment: "Experiment") -> None:
        whole = sources.with_templates(_without_gaps(sources.templates, sources.templates.shape[-1]))
        self.libraries = {
            "auto": MemoryLibrary(sources, experiment.frame),
            "paper": MemoryLibrary(whole, experiment.frame),
        }
        self.matchers: dict[str, Matcher] = {}
        for method in experiment.methods:
            asked = experiment.invariance if method == "auto" else Invariance()
            self.matchers[method] = fit_matcher(self.libraries[method], method, experiment.seed, asked)

    def score(self, candidates: np.ndarray, truth: np.ndarray) -> Iterator[TrialScore]:
        plain = self.libraries["paper"]
        whole = _without_gaps(candidates, plain.shape[-1])
        for method, matcher in self.matchers.items():
            described = matcher.describe(candidates if matcher.takes_series else whole)
            matches = matcher.match(self.libraries[method], described)
            yield _score_matches(method, matches, truth)
            if method == "auto":
                yield _score_labels("nearest-described", nearest_labels(matches), truth)

        (sums,) = Query(whole, len(plain.frame), (NEAREST,)).map_sources([plain.sources])
        nearest = plain.frame[sums.best_correlation.argmax(axis=0)].astype(object)
        nearest[sums.best_correlation.max(axis=0) <= 0] = None
        yield _score_labels("nearest", nearest, truth)


@dataclass(frozen=True, eq=False)
class Experiment:
    """What all trials share: the pool that sources are drawn from, and candidates with their true labels."""

    pool: Sources
    frame: np.ndarray
    candidates: np.ndarray
    truth: np.ndarray
    methods: tuple[str, ...]
    invariance: Invariance
    noise_on: str
    seed: int

    def noise_trial(self, condition: Condition) -> Iterator[ScoreAt]:
        """All methods meet the same sources and the same salt-and-pepper noise."""
        sources = self._draw(condition.sources, condition.trial)
        candidates = self.candidates
        random = generator(self.seed, "noise", condition)
        if self.noise_on == "templates":
            sources = sources.with_templates(salt_and_pepper(sources.templates, condition.noise, random))
        else:
            candidates = salt_and_pepper(candidates, condition.noise, random)
        for score in _Contestants(sources, self).score(candidates, self.truth):
            yield {"sources": condition.sources, "noise": condition.noise, "trial": condition.trial}, score

    def damage_trial(self, sweep: DamageSweep) -> Iterator[ScoreAt]:
        """The methods are fitted once to whole templates, and then meet damaged candidates."""
        contestants = _Contestants(self._draw(sweep.sources, sweep.trial), self)
        kinds = damage_for(MemoryLibrary(self.pool, self.frame))
        rows = generator(self.seed, "candidates", sweep.trial).permutation(len(self.truth))[
            : sweep.most_candidates
        ]
        whole_scores = list(contestants.score(self.candidates[rows], self.truth[rows]))
        for kind in sweep.kinds:
            for score in whole_scores:
                yield {"damage": kind, "strength": 0.0, "trial": sweep.trial}, score
            for strength in sweep.strengths:
                random = generator(self.seed, kind, strength, sweep.trial)
                damaged = kinds[kind](self.candidates[rows], strength, random)
                for score in contestants.score(damaged, self.truth[rows]):
                    yield {"damage": kind, "strength": strength, "trial": sweep.trial}, score

    def _draw(self, n_sources: int, trial: int) -> Sources:
        """A trial's smaller draws lie within its larger ones.

        Complete sources come first, so that a point does not hang on which classes were drawn.
        """
        order = generator(self.seed, "sources", trial).permutation(len(self.pool))
        lacks_a_class = self.pool.sizes[order] < len(self.frame)
        order = order[np.argsort(lacks_a_class, kind="stable")]
        return self.pool.select(np.isin(np.arange(len(order)), order[:n_sources]))
