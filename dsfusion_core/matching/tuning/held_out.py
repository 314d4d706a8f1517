"""Sources that are held out, and how their templates, the probes, fare against the others."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.special import expit

from dsfusion_core.matching.descriptions.base import FittedDescription, Learner
from dsfusion_core.matching.descriptions.in_place import is_denoised
from dsfusion_core.matching.library import Library, MemoryLibrary, Query
from dsfusion_core.matching.matcher import MOST_STATE_VALUES
from dsfusion_core.matching.search.cells import Cells
from dsfusion_core.matching.sources import Sources, draw_order
from dsfusion_core.matching.views import Support

FOLDS = 5
PROBES = 1_500  # enough to tell 1% of errors from 2%, in a fraction of a second

# A margin counts as a near miss within about this share of the median margin. Chosen by hand.
_NEAR_MISS = 0.05
# Held-out noisy images meet the description raw, which costs edges far more than it costs the linear ones.
# On clean candidates, the ratio of their errors was 0.2 to 0.6 times the ratio on such probes.
_DENOISED_EDGES_HANDICAP = 0.6


def most_probes(n_classes: int) -> int:
    """How many probes one query may hold."""
    return min(PROBES, MOST_STATE_VALUES // n_classes)


def draw_rank(sources: Sources, seed: int) -> np.ndarray:
    """Each source's place in the order of drawing, from 0."""
    return np.argsort(np.argsort(draw_order(sources.names, seed)))


@dataclass(frozen=True, eq=False)
class Split:
    """Probes, and a library that they were no part of.

    Attributes
    ----------
    library : Library
        What the probes are matched against.
    training : ndarray of bool
        The sources of the sample that descriptions are learned from. The library is just those, unless
        ``without`` names the probes' sources in a larger one.
    probes, truth : ndarray
        The held-out templates, and their classes.
    spare_probes, spare_truth : ndarray
        More of them, in a frame so large that one query holds too few to calibrate on.
    """

    library: Library
    training: np.ndarray
    probes: np.ndarray
    truth: np.ndarray
    spare_probes: np.ndarray
    spare_truth: np.ndarray
    without: np.ndarray | None = None
    _fitted: dict[Learner, FittedDescription] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        library: Library,
        training: np.ndarray,
        held_out: Sources,
        has_template: np.ndarray,
        without: np.ndarray | None = None,
    ) -> Self:
        """With a bounded sample of the held-out templates, among those whose class ``has_template``."""
        usable = np.flatnonzero(has_template[held_out.classes])
        drawn = np.random.default_rng(0).permutation(usable)[:PROBES]
        rows, spare = map(np.sort, np.split(drawn, [most_probes(len(library.frame))]))
        templates = held_out.templates
        classes = held_out.classes
        return cls(
            library, training, templates[rows], classes[rows], templates[spare], classes[spare], without
        )

    def with_spare_probes(self) -> Self:
        """With all its probes as one set, which may be too many for one query."""
        return replace(
            self,
            probes=np.concatenate([self.probes, self.spare_probes]),
            truth=np.concatenate([self.truth, self.spare_truth]),
            spare_probes=self.spare_probes[:0],
            spare_truth=self.spare_truth[:0],
        )

    def fit(self, learner: Learner) -> FittedDescription:
        """Learn a description from the training sources, once."""
        if learner not in self._fitted:
            fitted = learner.fit(self.training)
            self._fitted[learner] = fitted
            if self.without is None and isinstance(self.library, MemoryLibrary):
                self.library.remember(fitted.description, fitted.sources)
        return self._fitted[learner]

    def supports(
        self, learner: Learner, arrays: np.ndarray, cells: Cells | None = None
    ) -> dict[int, Support]:
        """Match arrays under one description, at each of its powers."""
        description = self.fit(learner).description
        query = Query(
            description.of_candidates(arrays),
            len(self.library.frame),
            description.powers,
            self.without,
            cells,
        )
        sums = self.library.fuse(description, query)
        return {
            power: Support.of(at_power, power) for power, at_power in zip(query.powers, sums, strict=True)
        }


def cross_validation(sample: Sources, frame: np.ndarray, seed: int, n_probes: int) -> list[Split]:
    """As many folds of whole sources as give that many probes. There are none with one source."""
    n_folds = min(FOLDS, len(sample))
    fold_of_source = draw_rank(sample, seed) * n_folds // len(sample)
    splits: list[Split] = []
    for fold in range(n_folds if n_folds > 1 else 0):
        is_training = fold_of_source != fold
        training = sample.select(is_training)
        has_template = np.bincount(training.classes, minlength=len(frame)) > 0
        split = Split.of(
            MemoryLibrary(training, frame), is_training, sample.select(~is_training), has_template
        )
        if len(split.truth):
            splits.append(split)
        if sum(len(split.truth) for split in splits) >= min(n_probes, most_probes(len(frame))):
            break
    return splits


def soft_misses(log_support: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """1 for a clear miss and 0 for a clear hit, with near ones between: a plain count is too coarse to rank by."""
    rows = np.arange(len(truth))
    others = log_support.copy()
    others[rows, truth] = -np.inf
    margins = log_support[rows, truth] - others.max(axis=1)
    softness = max(_NEAR_MISS * np.median(np.abs(margins)), 1e-12)
    return np.where(margins == 0, 1.0, expit(-margins / softness))


@dataclass(frozen=True, eq=False)
class HeldOutResult:
    """How the probes of some splits fared under one description, at its best power."""

    learner: Learner
    power: int
    support: Support
    error: float

    @classmethod
    def of(cls, learner: Learner, splits: list[Split], cells: Cells | None = None) -> Self:
        """Try every power that suits the description in all the splits. ``cells`` prune the search."""
        by_split = [split.supports(learner, split.probes, cells) for split in splits]
        truth = true_classes(splits)
        is_handicapped = learner.name == "edges" and is_denoised(splits[0].fit(learner).description)
        handicap = _DENOISED_EDGES_HANDICAP if is_handicapped else 1.0
        results = []
        for power in by_split[0]:
            support = Support.join([supports[power] for supports in by_split])
            results.append(
                cls(learner, power, support, handicap * float(soft_misses(support.log_support, truth).mean()))
            )
        return min(results, key=lambda result: result.error)


def true_classes(splits: list[Split]) -> np.ndarray:
    """Of the probes of all the splits, in order."""
    return np.concatenate([split.truth for split in splits])
