"""How well stated confidences agree with outcomes."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dsfusion_core.foundation.errors import InputError

# All three were chosen by hand.
_N_BINS = 15
_N_LEVELS = 4096
_MOST_LOG_ODDS = 16.0  # confidences within about 1e-7 of 0 or 1 share a level


def check_coverage(coverage: float) -> None:
    """Refuse one that no prediction set can have."""
    if not 0 < coverage < 1:
        raise InputError(f"coverage must be above 0 and under 1, as in 0.95; got {coverage!r}.")


def conformal_quantile(sorted_scores: np.ndarray, coverage: float) -> float:
    """The score that a new example stays under with at least this probability; infinite with too few scores."""
    check_coverage(coverage)
    rank = math.ceil(round((len(sorted_scores) + 1) * coverage, 9))
    if rank > len(sorted_scores):
        return np.inf
    return float(sorted_scores[rank - 1])


class ReliabilityDiagram(NamedTuple):
    """The points of a reliability diagram: one for each bin that has answers."""

    mean_confidence: np.ndarray
    accuracy: np.ndarray
    n_answers: np.ndarray


@dataclass(frozen=True, eq=False)
class Reliability:
    """Histograms of confidence that add, so any number of answers takes the same memory.

    Parameters
    ----------
    bins : ndarray of shape (3, 15)
        The answers, the right answers and the summed confidence, in equal bins of confidence.
    levels : ndarray of shape (2, 4096)
        The answers and the right answers, in equal bins of log-odds, which keep the order among the surest.
    """

    bins: np.ndarray
    levels: np.ndarray

    @classmethod
    def of(cls, confidence: np.ndarray, right: np.ndarray) -> Self:
        """Count answers, given each one's confidence and whether it is right. NaN confidences are left out."""
        stated = ~np.isnan(confidence)
        confidence = confidence[stated].clip(0, 1)
        right = right[stated]

        bin_numbers = np.minimum(confidence * _N_BINS, _N_BINS - 1).astype(int)
        bins = [
            np.bincount(bin_numbers, minlength=_N_BINS),
            np.bincount(bin_numbers, weights=right, minlength=_N_BINS),
            np.bincount(bin_numbers, weights=confidence, minlength=_N_BINS),
        ]

        with np.errstate(divide="ignore"):
            log_odds = np.log(confidence) - np.log1p(-confidence)
        share_of_range = (log_odds / _MOST_LOG_ODDS + 1) / 2
        level_numbers = (share_of_range * _N_LEVELS).clip(0, _N_LEVELS - 1).astype(int)
        levels = [
            np.bincount(level_numbers, minlength=_N_LEVELS),
            np.bincount(level_numbers, weights=right, minlength=_N_LEVELS),
        ]
        return cls(np.array(bins, float), np.array(levels, float))

    def __add__(self, other: Self) -> Self:
        return type(self)(self.bins + other.bins, self.levels + other.levels)

    @property
    def error(self) -> float | None:
        """The expected calibration error, or None with no answers."""
        n_answers, n_right, summed_confidence = self.bins
        if not n_answers.any():
            return None
        return float(np.abs(n_right - summed_confidence).sum() / n_answers.sum())

    def diagram(self) -> ReliabilityDiagram:
        """Accuracy against stated confidence."""
        has_answers = self.bins[0] > 0
        n_answers, n_right, summed_confidence = self.bins[:, has_answers]
        return ReliabilityDiagram(summed_confidence / n_answers, n_right / n_answers, n_answers)

    def answering(self) -> tuple[np.ndarray, np.ndarray]:
        """From the surest answers down: how many are given so far, and their accuracy."""
        has_answers = self.levels[0] > 0
        surest_first = self.levels[:, has_answers][:, ::-1]
        n_answers, n_right = np.cumsum(surest_first, axis=1)
        return n_answers, n_right / n_answers
