"""How well stated confidences agree with outcomes."""

from dataclasses import dataclass
from typing import Self

import numpy as np

_BINS = 15
_LEVELS = 1 << 12
_LOGIT_RANGE = 16.0


@dataclass(frozen=True, eq=False)
class Reliability:
    """Histograms of confidence that add, so any number of answers takes the same memory.

    bins: (3, 15), the count, the right answers and the summed confidence in equal bins
    levels: (2, 4096), the count and the right answers by log-odds, which keeps order among the surest
    """

    bins: np.ndarray
    levels: np.ndarray

    @classmethod
    def of(cls, confidence: np.ndarray, right: np.ndarray) -> Self:
        """Answers whose confidence is NaN are left out."""
        confidence, right = confidence[~np.isnan(confidence)].clip(0, 1), right[~np.isnan(confidence)]
        coarse = np.minimum(confidence * _BINS, _BINS - 1).astype(int)
        with np.errstate(divide="ignore"):
            odds = np.log(confidence) - np.log1p(-confidence)
        fine = ((odds / _LOGIT_RANGE + 1) / 2 * _LEVELS).clip(0, _LEVELS - 1).astype(int)
        bins = [np.bincount(coarse, weights, _BINS) for weights in (None, right, confidence)]
        return cls(
            np.array(bins, float), np.array([np.bincount(fine, w, _LEVELS) for w in (None, right)], float)
        )

    def __add__(self, other: Self) -> Self:
        return type(self)(self.bins + other.bins, self.levels + other.levels)

    @property
    def error(self) -> float | None:
        """The expected calibration error."""
        count, right, confidence = self.bins
        return float(np.abs(right - confidence).sum() / count.sum()) if count.any() else None

    def diagram(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean confidence, the accuracy and the count of each bin that has answers."""
        count, right, confidence = self.bins[:, self.bins[0] > 0]
        return confidence / count, right / count, count

    def answering(self) -> tuple[np.ndarray, np.ndarray]:
        """From the surest answers down: how many are given, and their accuracy."""
        count, right = np.cumsum(self.levels[:, self.levels[0] > 0][:, ::-1], axis=1)
        return count, right / count
