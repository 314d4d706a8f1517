"""Kernels for batches that share their focal sets. Arrays are (focal sets, items), so loops vectorise."""

import numpy as np

from dsfusion_core.foundation.compiled import compiled, vectorised

MOST_DENSE_LABELS = 16
_LANES = 64
_ROUNDING = 4e-15


@compiled
def _transform(values: np.ndarray, upward: bool, sign: float) -> None:
    """The fast Moebius transform (Kennes 1992), in place: sums over supersets if upward, else over subsets."""
    bit = 1
    while bit < len(values):
        for without in range(len(values)):
            if not without & bit:
                target, other = (without, without | bit) if upward else (without | bit, without)
                into, source = values[target], values[other]
                for item in range(len(into)):
                    into[item] += sign * source[item]
        bit *= 2


def transformed(dense: np.ndarray, upward: bool, inverse: bool = False) -> np.ndarray:
    """The transform of (2**labels, ...) values."""
    values = np.array(dense, float, order="C")
    _transform(values.reshape(len(values), -1), upward, -1.0 if inverse else 1.0)
    return values


@compiled
def product_by_transform(
    a: np.ndarray, a_sets: np.ndarray, b: np.ndarray, b_sets: np.ndarray, size: int, upward: bool
) -> np.ndarray:
    """The conjunctive (upward) or disjunctive combination on all ``size`` subsets."""
    out, left, right = np.empty((size, a.shape[1])), np.empty((size, _LANES)), np.empty((size, _LANES))
    for low in range(0, a.shape[1], _LANES):
        lanes = min(_LANES, a.shape[1] - low)
        for block, masses, sets in ((left, a, a_sets), (right, b, b_sets)):
            block[:] = 0
            for row in range(len(sets)):
                into, source = block[sets[row]], masses[row, low:]
                for item in range(lanes):
                    into[item] = source[item]
            _transform(block, upward, 1.0)
        for row in range(size):
            x, y = left[row], right[row]
            for item in range(_LANES):
                x[item] = y[item] = x[item] * y[item]
        _transform(left, upward, -1.0)
        for row in range(size):
            x, y, into = left[row], right[row], out[row, low:]
            for item in range(lanes):
                into[item] = x[item] if x[item] > _ROUNDING * y[item] else 0.0
    return out


@vectorised
def product_by_pairs(a: np.ndarray, b: np.ndarray, targets: np.ndarray, size: int) -> np.ndarray:
    """Add a[i] * b[j] into row targets[i, j]."""
    out = np.zeros((size, a.shape[1]))
    for low in range(0, a.shape[1], 8 * _LANES):
        lanes = min(8 * _LANES, a.shape[1] - low)
        for i in range(len(a)):
            for j in range(len(b)):
                x, y, into = a[i, low:], b[j, low:], out[targets[i, j], low:]
                for item in range(lanes):
                    into[item] += x[item] * y[item]
    return out


@vectorised
def can_underflow(values: np.ndarray) -> bool:
    """Whether a product of two such masses could leave the range of float64."""
    tiny = 0
    for value in values.ravel():
        tiny += (value > 0) & (value < 1e-140)
    return tiny > 0
