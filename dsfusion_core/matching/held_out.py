"""How templates of known class fare when they are matched against the other sources."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit, log_softmax

from dsfusion_core.matching.descriptions.description import Description
from dsfusion_core.matching.evidence_sums import EvidenceSums
from dsfusion_core.matching.matcher import Matcher, support
from dsfusion_core.matching.trust import Calibration, CalibrationExamples, log_support

# A margin counts as a near miss within about this share of the median margin. Chosen by hand.
_NEAR_MISS = 0.05
_LOG_GAIN_BOUNDS = (0, 9)
# Held-out noisy images meet the description raw, which costs edges far more than it costs the linear ones.
# On clean candidates, the ratio of their errors was 0.2 to 0.6 times the ratio on such probes.
_DENOISED_EDGES_HANDICAP = 0.6


@dataclass(frozen=True)
class HeldOutResult:
    """The support (n_probes, n_classes), best correlation and true class of each held-out template, or probe."""

    description: Description
    power: int | None
    support: np.ndarray
    best_correlation: np.ndarray
    truth: np.ndarray

    @classmethod
    def of(cls, description: Description, power: int | None, sums: EvidenceSums, truth: np.ndarray) -> Self:
        """From the probes' fused evidence."""
        best_correlation = sums.best_correlation.max(axis=0).astype(float)
        return cls(description, power, support(sums, power), best_correlation, truth)

    def __add__(self, other: Self) -> Self:
        return type(self)(
            self.description,
            self.power,
            np.concatenate([self.support, other.support]),
            np.concatenate([self.best_correlation, other.best_correlation]),
            np.concatenate([self.truth, other.truth]),
        )

    def _margins(self) -> np.ndarray:
        """How far each true class is ahead of the best other class, in log support."""
        logs = log_support(self.support, None)
        rows = np.arange(len(self.truth))
        own = logs[rows, self.truth]
        logs[rows, self.truth] = -np.inf
        return own - logs.max(axis=1)

    @property
    def misses(self) -> int:
        """How many probes were matched wrongly."""
        return int(np.count_nonzero(self._margins() <= 0))

    def error(self) -> float:
        """The error rate, with near misses counted in part: a plain count is too coarse to rank by."""
        margins = self._margins()
        softness = max(_NEAR_MISS * np.median(np.abs(margins)), 1e-12)
        error = float(np.where(margins == 0, 1.0, expit(-margins / softness)).mean())
        if self.description.edges and self.description.denoiser:
            return _DENOISED_EDGES_HANDICAP * error
        return error

    def _gain(self) -> float:
        """The gain under which the normalised plausibilities best predict the truth."""
        count = len(self.truth)
        doubt = 1 / (count + 2)  # Laplace's rule, so that a faultless trial gives a finite gain

        def log_loss(log_gain: float) -> float:
            logs = log_softmax(np.exp(log_gain) * self.support, axis=1)
            return float(-(1 - doubt) * logs[np.arange(count), self.truth].mean() - doubt * logs.mean())

        best = minimize_scalar(log_loss, bounds=_LOG_GAIN_BOUNDS, method="bounded")
        return round(float(np.exp(best.x)), 2)

    def matcher(self, description: Description) -> Matcher:
        """A matcher of this power, with its gain and calibration learned from these probes."""
        decided = self.support.any(axis=1)
        logs = log_support(self.support[decided], self.power)
        examples = CalibrationExamples.of(logs, self.best_correlation[decided], self.truth[decided])
        return Matcher(
            description,
            self.power,
            gain=1.0 if self.power is None else self._gain(),
            held_out_accuracy=float(np.mean(self._margins() > 0)),
            calibration=Calibration.fit(examples),
        )
