"""The conjunctive and disjunctive rules, for batches whose items share their focal sets.

Arrays have the shape (n_sets, n_items), so the innermost loops run over items and vectorise.
"""

import numpy as np

from dsfusion_core.foundation.compiled import compiled, vectorised

MOST_DENSE_LABELS = 16
"""The largest frame whose subsets are all listed. It has as many as a result may have focal sets."""

# The items worked on at once, so that they stay in the processor's cache. Chosen by hand.
_TRANSFORM_BLOCK = 64
_PAIRS_BLOCK = 512

_ROUNDING = 4e-15  # a mass under this share of its transform is rounding error; chosen by hand
_SMALLEST_SAFE_MASS = 1e-140  # its square is still well above float64's 1e-308


@compiled
def _transform_in_place(values: np.ndarray, over_supersets: bool, sign: float) -> None:
    """The fast Moebius transform (Kennes 1992): a pass for each label. A sign of -1 inverts it."""
    bit = 1
    while bit < len(values):
        for subset in range(len(values)):
            if subset & bit:
                continue
            # The set without this label, and the set with it.
            if over_supersets:
                target_set = subset
                source_set = subset | bit
            else:
                target_set = subset | bit
                source_set = subset
            target = values[target_set]
            source = values[source_set]
            for item in range(len(target)):
                target[item] += sign * source[item]
        bit *= 2


def moebius_transform(table: np.ndarray, over_supersets: bool, inverse: bool = False) -> np.ndarray:
    """Each set's sum over its supersets or its subsets, or the inverse. Shape (2**n_labels, ...)."""
    values = np.array(table, float, order="C")
    sign = -1.0 if inverse else 1.0
    _transform_in_place(values.reshape(len(values), -1), over_supersets, sign)
    return values


@compiled
def product_by_transform(
    left: np.ndarray,
    left_sets: np.ndarray,
    right: np.ndarray,
    right_sets: np.ndarray,
    subset_count: int,
    conjunctive: bool,
) -> np.ndarray:
    """The combination on all subsets, of shape (subset_count, n_items).

    The conjunctive rule multiplies commonalities, q(A) = q1(A) q2(A), which are sums over supersets.
    The disjunctive rule multiplies implicabilities, b(A) = b1(A) b2(A), which are sums over subsets.
    """
    out = np.empty((subset_count, left.shape[1]))
    first = np.empty((subset_count, _TRANSFORM_BLOCK))
    second = np.empty((subset_count, _TRANSFORM_BLOCK))
    for start in range(0, left.shape[1], _TRANSFORM_BLOCK):
        items = min(_TRANSFORM_BLOCK, left.shape[1] - start)

        # Transform each side's masses.
        for block, masses, sets in ((first, left, left_sets), (second, right, right_sets)):
            block[:] = 0
            for row in range(len(sets)):
                target = block[sets[row]]
                source = masses[row, start:]
                for item in range(items):
                    target[item] = source[item]
            _transform_in_place(block, conjunctive, 1.0)

        # Multiply, and go back to masses in `first`. `second` keeps the product.
        for row in range(subset_count):
            x = first[row]
            y = second[row]
            for item in range(_TRANSFORM_BLOCK):
                x[item] = y[item] = x[item] * y[item]
        _transform_in_place(first, conjunctive, -1.0)

        # The inverse subtracts, so it leaves rounding error on sets that have no mass.
        for row in range(subset_count):
            mass = first[row]
            product = second[row]
            target = out[row, start:]
            for item in range(items):
                target[item] = mass[item] if mass[item] > _ROUNDING * product[item] else 0.0
    return out


@vectorised
def product_by_pairs(left: np.ndarray, right: np.ndarray, targets: np.ndarray, set_count: int) -> np.ndarray:
    """Add each m1(B) m2(C), ``left[i] * right[j]``, to row ``targets[i, j]`` of (set_count, n_items)."""
    out = np.zeros((set_count, left.shape[1]))
    for start in range(0, left.shape[1], _PAIRS_BLOCK):
        items = min(_PAIRS_BLOCK, left.shape[1] - start)
        for i in range(len(left)):
            for j in range(len(right)):
                x = left[i, start:]
                y = right[j, start:]
                target = out[targets[i, j], start:]
                for item in range(items):
                    target[item] += x[item] * y[item]
    return out


@vectorised
def can_underflow(masses: np.ndarray) -> bool:
    """Whether a product of two such masses could leave the range of float64."""
    tiny = 0  # counted with no early exit, so that the loop vectorises
    for mass in masses.ravel():
        tiny += (mass > 0) & (mass < _SMALLEST_SAFE_MASS)
    return tiny > 0
