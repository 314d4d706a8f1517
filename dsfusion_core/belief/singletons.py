"""Dempster's rule for masses on singletons and the frame, exact at any number of sources.

The rule multiplies commonalities, q(i) = m(i) + m(frame) and q(frame) = m(frame). Their logarithms
add, so fusion is a sum, and the only normalisation happens at the end.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from dsfusion_core.foundation.errors import InputError

SUM_TOLERANCE = 0.01
"""Masses whose sum is this near to 1 are taken as rounded, and rescaled."""


def check_masses(masses: ArrayLike) -> np.ndarray:
    """Masses along the last axis as float64, rescaled to sum to 1."""
    values = np.asarray(masses, dtype=np.float64)
    if values.ndim == 0 or not (values >= 0).all():
        raise InputError("Masses must be an array of numbers that are neither negative nor NaN.")
    totals = values.sum(axis=-1, keepdims=True)
    wrong = np.abs(totals - 1) > SUM_TOLERANCE + 1e-12
    if wrong.any():
        raise InputError(f"Masses must sum to 1; got a sum of {totals[wrong][0]:.6g}.")
    return values / totals


@dataclass(frozen=True, eq=False)
class SingletonEvidence:
    """Fused evidence about any number of items. ``a + b`` is Dempster's rule.

    ``log q = log_scale + weights``. The scale is log q(frame) wherever that is finite, so a weight is
    ``log1p(m(i) / m(frame))`` and weak evidence keeps its digits.

    weights: (..., classes + 1), the frame last. The frame's is 0, or -inf once a source left it no mass.
    log_scale: (...)
    """

    weights: np.ndarray
    log_scale: np.ndarray

    @classmethod
    def from_masses(cls, masses: ArrayLike) -> Self:
        """One source. The last axis holds each class's mass, then the frame's."""
        values = check_masses(masses)
        frame = values[..., -1:]
        scale = np.where(frame > 0, frame, 1.0)
        with np.errstate(divide="ignore", over="ignore"):
            strong = np.log(values + frame) - np.log(scale)
            weights = np.where(values < frame, np.log1p(values / scale), strong)
        weights[..., -1] = np.where(frame[..., 0] > 0, 0.0, -np.inf)
        return cls(weights, np.log(scale[..., 0]))

    @classmethod
    def from_support(cls, weights: ArrayLike) -> Self:
        """One simple support function for each class, with mass ``1 - exp(-weight)`` on that class."""
        values = np.asarray(weights, dtype=np.float64)
        frame = np.zeros((*values.shape[:-1], 1))
        return cls(np.concatenate([values, frame], axis=-1), -values.sum(axis=-1))

    def __add__(self, other: Self) -> Self:
        return type(self)(self.weights + other.weights, self.log_scale + other.log_scale)

    def _surviving(self) -> tuple[np.ndarray, np.ndarray]:
        """The unnormalised masses divided by exp(log_scale + top), and top."""
        top = self.weights.max(axis=-1, keepdims=True)
        top = np.where(np.isfinite(top), top, 0.0)
        masses = np.exp(self.weights - top)
        # m(i) = q(i) - q(frame), written so that nothing cancels.
        masses[..., :-1] *= np.where(self.weights[..., -1:] == 0, -np.expm1(-self.weights[..., :-1]), 1.0)
        return masses, top[..., 0]

    def masses(self) -> np.ndarray:
        """Normalised masses, the frame last. NaN where the sources contradict each other totally."""
        masses, _ = self._surviving()
        with np.errstate(invalid="ignore"):
            return masses / masses.sum(axis=-1, keepdims=True)

    def conflict(self) -> np.ndarray:
        """The weight of conflict, -log(1 - K), which stays finite where K rounds to 1."""
        masses, top = self._surviving()
        with np.errstate(divide="ignore"):
            return np.maximum(-(self.log_scale + top + np.log(masses.sum(axis=-1))), 0.0)
