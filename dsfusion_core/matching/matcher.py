"""A fitted way of matching, and its application to a block of candidates."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dsfusion_core.belief import SingletonEvidence
from dsfusion_core.foundation.errors import InputError
from dsfusion_core.matching.correlation import even_slices
from dsfusion_core.matching.descriptions.description import PLAIN, Description
from dsfusion_core.matching.descriptions.edges import noise_share
from dsfusion_core.matching.evidence_sums import EvidenceSums
from dsfusion_core.matching.library import Library, Query
from dsfusion_core.matching.matches import Matches
from dsfusion_core.matching.paper import paper_evidence, paper_support
from dsfusion_core.matching.sharpened import sharpened_support
from dsfusion_core.matching.trust import LEAST_EXAMPLES, Calibration, CalibrationExamples, log_support

MOST_STATE_VALUES = 1 << 20
"""Classes times candidates in one query. It keeps the state that each task sends to about 12 MB."""


def support(sums: EvidenceSums, power: int | None) -> np.ndarray:
    """(n_candidates, n_classes) weights of evidence, on a scale that does not grow with the sources."""
    if power is None:
        return paper_support(sums)
    return sharpened_support(sums, power)


@dataclass(frozen=True, eq=False)
class DescribedCandidates:
    """Candidates as they came, as the description gives them, and which are too noisy for it."""

    raw: np.ndarray
    rows: np.ndarray
    is_noisy: np.ndarray

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        """One block from several, in order."""
        raw = np.concatenate([part.raw for part in parts])
        is_plain = parts[0].rows is parts[0].raw
        rows = raw if is_plain else np.concatenate([part.rows for part in parts])
        return cls(raw, rows, np.concatenate([part.is_noisy for part in parts]))


@dataclass(frozen=True, eq=False)
class Matcher:
    """Everything that tuning decides. The default is the published method.

    Attributes
    ----------
    description : Description
        What is correlated.
    power : int or None
        Of the sharpened mapping. None is the published mapping.
    gain : float
        The weight of evidence that a perfect match brings.
    held_out_accuracy : float or None
        The share of held-out templates that were matched rightly.
    calibration : Calibration or None
        Gives confidence and prediction sets.
    fallback : Matcher or None
        Matches the images whose share of noise is over ``noise_limit``.
    """

    description: Description = PLAIN
    power: int | None = None
    gain: float = 1.0
    held_out_accuracy: float | None = None
    calibration: Calibration | None = None
    fallback: "Matcher | None" = None
    noise_limit: float = np.inf

    def summary(self) -> dict[str, object]:
        """What was chosen, for the run's record."""
        summary: dict[str, object] = {"method": "paper"}
        if self.power is not None:
            summary = {
                "method": "auto",
                "recipe": self.description.name,
                "denoised": self.description.denoiser is not None,
                "power": self.power or "nearest",
                "gain": self.gain,
            }
        summary["held_out_accuracy"] = self.held_out_accuracy
        summary["calibration_examples"] = len(self.calibration.gaps) if self.calibration else 0
        return summary

    def calibrated(self, parts: list[CalibrationExamples]) -> Self:
        """The same matcher, with its calibration learned from these examples."""
        calibration = Calibration.fit(CalibrationExamples.join(parts))
        if calibration is None:
            raise InputError(
                f"A calibration set needs {LEAST_EXAMPLES} arrays or more that are not blank. Add some."
            )
        return replace(self, calibration=calibration)

    def describe(self, candidates: np.ndarray) -> DescribedCandidates:
        """The part of matching that needs no templates, so it can run wherever the candidates are."""
        is_noisy = np.zeros(len(candidates), bool)
        if self.fallback is not None:
            is_noisy = noise_share(candidates) > self.noise_limit
        return DescribedCandidates(candidates, self.description.of_candidates(candidates), is_noisy)

    def match(self, library: Library, candidates: DescribedCandidates) -> Matches:
        """Fuse the library's sources for each candidate."""
        n_candidates = len(candidates.raw)
        n_classes = len(library.frame)
        matches = Matches(
            library.frame,
            masses=np.empty((n_candidates, n_classes + 1)),
            conflict=np.empty(n_candidates),
            _standing=np.empty((n_candidates, n_classes)),
            _strength=np.empty(n_candidates),
            _calibration=self.calibration,
        )
        self._fill(matches, library, candidates.rows, np.flatnonzero(~candidates.is_noisy))
        if self.fallback is not None:
            self.fallback._fill(matches, library, candidates.raw, np.flatnonzero(candidates.is_noisy))
        return matches

    def _fill(self, matches: Matches, library: Library, rows: np.ndarray, positions: np.ndarray) -> None:
        """Fuse the candidates at these positions, and write their results into ``matches``."""
        n_classes = len(library.frame)
        powers = () if self.power is None else (self.power,)
        for part in even_slices(len(positions), MOST_STATE_VALUES // n_classes):
            chosen = positions[part]
            (sums,) = library.fuse(self.description, Query(rows[chosen], n_classes, powers))
            weights = support(sums, self.power)
            if self.power is None:
                evidence = paper_evidence(sums)
            else:
                evidence = SingletonEvidence.from_support(self.gain * weights)
            matches.masses[chosen] = evidence.masses()
            matches.conflict[chosen] = evidence.conflict()
            matches._standing[chosen] = log_support(weights, self.power)
            matches._strength[chosen] = sums.best_correlation.max(axis=0)
