"""Dempster's rule for masses on singletons and the frame, exact at any number of sources.

The rule multiplies commonalities, q(i) = m(i) + m(frame) and q(frame) = m(frame). Their logarithms
add, so fusion is a sum, and the only normalisation happens at the end.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from dsfusion_core.foundation.errors import InputError

_SUM_TOLERANCE = 0.01  # masses whose sum is this near to 1 are taken as rounded; chosen by hand
_ROUNDING = 1e-12  # lets a sum of exactly 0.99 or 1.01 pass


def is_far_from_one(totals: np.ndarray) -> np.ndarray:
    """Which sums of masses are too far from 1 to be rescaled."""
    return np.abs(totals - 1) > _SUM_TOLERANCE + _ROUNDING


def check_masses(masses: ArrayLike) -> np.ndarray:
    """Masses along the last axis as float64, rescaled to sum to 1."""
    values = np.asarray(masses, dtype=np.float64)
    if values.ndim == 0 or not (values >= 0).all():
        raise InputError("Masses must be an array of numbers that are neither negative nor NaN.")
    totals = values.sum(axis=-1, keepdims=True)
    wrong = is_far_from_one(totals)
    if wrong.any():
        raise InputError(f"Masses must sum to 1; got a sum of {totals[wrong][0]:.6g}.")
    return values / totals


@dataclass(frozen=True, eq=False)
class SingletonEvidence:
    """Evidence on single classes and the frame, about any number of items. ``a + b`` is Dempster's rule.

    It holds log commonalities, ``log q = log_scale + weights``, so it neither underflows nor depends on the
    grouping of the sources beyond rounding. Build it with ``from_masses`` or ``from_support``.

    Parameters
    ----------
    weights : ndarray of shape (..., n_classes + 1)
        Each class's weight of evidence, ``log1p(m(i) / m(frame))``, in which weak evidence keeps its digits.
        The frame's comes last. It is 0, or -inf once a source has left the frame no mass.
    log_scale : ndarray of shape (...)
        log q(frame), wherever that is finite.

    References
    ----------
    Shafer, G. (1976). A Mathematical Theory of Evidence. Princeton University Press.

    Examples
    --------
    >>> from dsfusion_core.belief import SingletonEvidence
    >>> camera = SingletonEvidence.from_masses([0.5, 0.0, 0.5])
    >>> radar = SingletonEvidence.from_masses([0.0, 0.75, 0.25])
    >>> (camera + radar).masses().round(3).tolist()
    [0.2, 0.6, 0.2]
    """

    weights: np.ndarray
    log_scale: np.ndarray

    @classmethod
    def from_masses(cls, masses: ArrayLike) -> Self:
        """Make the evidence of one source from its masses.

        Parameters
        ----------
        masses : array-like of shape (..., n_classes + 1)
            Each class's mass, then the frame's. Sums within 1% of 1 are rescaled.

        Returns
        -------
        SingletonEvidence
            About as many items as the leading axes hold.

        Raises
        ------
        InputError
            If a mass is negative or NaN, or the sum is not 1.
        """
        values = check_masses(masses)
        frame = values[..., -1:]
        scale = np.where(frame > 0, frame, 1.0)
        # Two forms of log(q(i) / scale): one keeps the digits of a small mass, and one cannot overflow.
        with np.errstate(divide="ignore", over="ignore"):
            weak = np.log1p(values / scale)
            strong = np.log(values + frame) - np.log(scale)
        weights = np.where(values < frame, weak, strong)
        weights[..., -1] = np.where(frame[..., 0] > 0, 0.0, -np.inf)
        return cls(weights, np.log(scale[..., 0]))

    @classmethod
    def from_support(cls, weights: ArrayLike) -> Self:
        """Combine one simple support function for each class.

        Parameters
        ----------
        weights : array-like of shape (..., n_classes)
            Weights of evidence, 0 or more. Each gives ``1 - exp(-weight)`` to its class, and the rest to the frame.

        Returns
        -------
        SingletonEvidence
            About as many items as the leading axes hold.
        """
        values = np.asarray(weights, dtype=np.float64)
        frame_weight = np.zeros((*values.shape[:-1], 1))
        log_scale = -values.sum(axis=-1)  # q(frame) is the product of the exp(-weight)
        return cls(np.concatenate([values, frame_weight], axis=-1), log_scale)

    def __add__(self, other: Self) -> Self:
        # q(A) = q1(A) q2(A)
        return type(self)(self.weights + other.weights, self.log_scale + other.log_scale)

    def _unnormalised(self) -> tuple[np.ndarray, np.ndarray]:
        """The conjunctive masses divided by ``exp(log_scale + largest)``, and that largest weight."""
        largest = self.weights.max(axis=-1, keepdims=True)
        largest = np.where(np.isfinite(largest), largest, 0.0)
        masses = np.exp(self.weights - largest)  # so far, the commonalities

        # m(i) = q(i) - q(frame) = q(i) (1 - exp(-weight)), in which nothing cancels.
        frame_has_mass = self.weights[..., -1:] == 0
        masses[..., :-1] *= np.where(frame_has_mass, -np.expm1(-self.weights[..., :-1]), 1.0)
        return masses, largest[..., 0]

    def masses(self) -> np.ndarray:
        """Normalise the evidence.

        Returns
        -------
        ndarray of shape (..., n_classes + 1)
            Each class's mass, then the frame's. NaN where the sources contradict each other totally.
        """
        masses, _ = self._unnormalised()
        with np.errstate(invalid="ignore"):
            return masses / masses.sum(axis=-1, keepdims=True)

    def conflict(self) -> np.ndarray:
        """Measure the conflict between the sources.

        Returns
        -------
        ndarray of shape (...)
            The weight of conflict, -log(1 - K), which stays finite where K rounds to 1.
        """
        masses, largest = self._unnormalised()
        with np.errstate(divide="ignore"):
            log_surviving = self.log_scale + largest + np.log(masses.sum(axis=-1))
        return np.maximum(-log_surviving, 0.0)
