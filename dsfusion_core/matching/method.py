"""A fitted way of matching, and its application to a block of candidates."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from dsfusion_core.belief import SingletonEvidence
from dsfusion_core.belief.decisions import TIE
from dsfusion_core.foundation.errors import InputError
from dsfusion_core.matching.correlation import even_slices
from dsfusion_core.matching.library import Library, Query
from dsfusion_core.matching.paper import paper_evidence
from dsfusion_core.matching.recipes import PLAIN, Recipe
from dsfusion_core.matching.sharpened import sharpened_support
from dsfusion_core.matching.tally import Tally
from dsfusion_core.matching.trust import LEAST_EXAMPLES, Calibration, Examples, standing
from dsfusion_core.matching.views import noise_share

MOST_STATE_VALUES = 1 << 20
"""Classes times candidates in one tally."""
UNCALIBRATED = "the templates have too few sources to hold some out, and there is no calibration set"


def support(tally: Tally, power: int | None) -> np.ndarray:
    """(candidates, classes) weights of evidence, on a scale that does not grow with the sources."""
    return (
        tally.completed_weights() / max(tally.sources, 1)
        if power is None
        else sharpened_support(tally, power)
    )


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
    _standing: np.ndarray = field(repr=False)
    _strength: np.ndarray = field(repr=False)
    _calibration: Calibration | None = field(repr=False)

    @property
    def choice(self) -> np.ndarray:
        """Position in the frame of the class with most belief, the first of a tie, or -1 with no evidence."""
        beliefs = self.masses[:, :-1]
        top = beliefs.max(axis=1, keepdims=True)
        return np.where(top[:, 0] > 0, np.argmax(beliefs >= top * (1 - TIE), axis=1), -1)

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

    @property
    def confidence(self) -> np.ndarray:
        """The calibrated probability that the label is right; NaN with no label, or nothing to learn from."""
        if self._calibration is None:
            return np.full(len(self.masses), np.nan)
        return np.where(self.belief > 0, self._calibration.confidence(self._standing, self._strength), np.nan)

    def prediction_sets(self, coverage: float = 0.95) -> np.ndarray:
        """(candidates, classes) booleans: sets that hold the true class at least that often, on average."""
        if self._calibration is None:
            raise InputError(f"Prediction sets cannot be learned: {UNCALIBRATED}.")
        gaps = self._standing.max(axis=1, keepdims=True) - self._standing
        return gaps <= self._calibration.widest_gap(coverage) + TIE


def examples(matches: Matches, truth: np.ndarray) -> Examples:
    """Matches with their true labels, to calibrate on. Those with no decision say nothing."""
    positions = {label: k for k, label in enumerate(matches.frame.tolist())}
    classes, decided = np.array([positions.get(label, -1) for label in truth.tolist()]), matches.choice >= 0
    return Examples.of(matches._standing[decided], matches._strength[decided], classes[decided])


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
    calibration: Calibration | None = None
    fallback: "Method | None" = None
    noise_limit: float = np.inf

    def summary(self) -> dict[str, object]:
        chosen = {
            "recipe": self.recipe.name,
            "denoised": self.recipe.denoiser is not None,
            "power": self.power or "nearest",
            "gain": self.gain,
        }
        return {
            **({"method": "paper"} if self.power is None else {"method": "auto", **chosen}),
            "held_out_accuracy": self.held_out_accuracy,
            "calibration_examples": len(self.calibration.gaps) if self.calibration else 0,
        }

    def calibrated(self, parts: list[Examples]) -> Self:
        calibration = Calibration.fit(Examples.join(parts))
        if calibration is None:
            raise InputError(
                f"A calibration set needs {LEAST_EXAMPLES} arrays or more that are not blank. Add some."
            )
        return replace(self, calibration=calibration)

    def describe(self, candidates: np.ndarray) -> Described:
        noisy = (
            noise_share(candidates) > self.noise_limit if self.fallback else np.zeros(len(candidates), bool)
        )
        return Described(candidates, self.recipe.candidates(candidates), noisy)

    def _fuse(self, library: Library, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """Masses, conflict, standing and the best correlation."""
        (tally,) = library.ask(
            self.recipe, Query(rows, len(library.frame), () if self.power is None else (self.power,))
        )
        weights = support(tally, self.power)
        evidence = (
            paper_evidence(tally)
            if self.power is None
            else SingletonEvidence.from_support(self.gain * weights)
        )
        return evidence.masses(), evidence.conflict(), standing(weights, self.power), tally.best.max(axis=0)

    def match(self, library: Library, candidates: Described) -> Matches:
        count, classes = len(candidates.raw), len(library.frame)
        masses, conflict, logs, strength = (
            np.empty((count, *shape)) for shape in ([classes + 1], [], [classes], [])
        )
        routes = [
            (self, candidates.rows, ~candidates.noisy),
            (self.fallback, candidates.raw, candidates.noisy),
        ]
        for method, rows, chosen in routes:
            positions = np.flatnonzero(chosen)
            for part in even_slices(len(positions), MOST_STATE_VALUES // classes):
                assert method is not None
                at = positions[part]
                masses[at], conflict[at], logs[at], strength[at] = method._fuse(library, rows[at])
        return Matches(library.frame, masses, conflict, logs, strength, self.calibration)
