"""Combine mass functions by any rule, on the fastest path that is exact for them."""

import math
from collections.abc import Iterable

import numpy as np

from dsfusion_core.belief import batches, scattered
from dsfusion_core.belief.frames import MOST_FOCAL_SETS, Frame, distinct_masks
from dsfusion_core.belief.mass import Mass
from dsfusion_core.belief.ragged import Ragged, scaled, starts_of
from dsfusion_core.belief.rules import RULES, as_states, finish, lacks_frame, merge_states
from dsfusion_core.foundation.errors import InputError, check_choice

_PRODUCTS = ("dempster", "conjunctive", "disjunctive", "yager")
_MOST_PAIRS = 1 << 18


def _sparse_product(a: Mass, b: Mass, conjunctive: bool) -> Mass | None:
    """As ``_product``, if either batch is sparse and visiting its pairs is less work than a transform."""
    if (a._sparse is None and b._sparse is None) or a._exponent is not None or b._exponent is not None:
        return None
    x, y = a._matrix(), b._matrix()
    if (
        batches.can_underflow(x.data)
        or batches.can_underflow(y.data)
        or scattered.pair_counts(x, y).mean() > len(a._frame) << len(a._frame)
    ):
        return None
    return Mass._of_sparse(a._frame, scattered.product(x, y, conjunctive), np.zeros(a.shape))


def _product(a: Mass, b: Mass, conjunctive: bool) -> Mass | None:
    """The unnormalised combination in plain float64, or None if that would be inexact or too wide."""
    frame, x, y = a._frame, a._flat, b._flat
    if (
        a._exponent is not None
        or b._exponent is not None
        or batches.can_underflow(x)
        or batches.can_underflow(y)
    ):
        return None
    if len(frame) <= batches.MOST_DENSE_LABELS and len(x) * len(y) > 2 * len(frame) << len(frame):
        sets = list(range(frame.whole + 1))
        out = batches.product_by_transform(x, np.array(a._sets), y, np.array(b._sets), len(sets), conjunctive)
    elif len(x) * len(y) <= _MOST_PAIRS:
        left, right = frame.pack(a._sets)[:, None], frame.pack(b._sets)
        sets, targets = distinct_masks(
            (left & right if conjunctive else left | right).reshape(-1, frame.words)
        )
        if len(sets) > MOST_FOCAL_SETS:
            return None
        out = batches.product_by_pairs(x, y, targets.reshape(len(x), len(y)), len(sets))
    else:
        return None
    return Mass._of(frame, sets, out.reshape(len(sets), *a.shape))


def _in_batch(masses: list[Mass], rule: str) -> Mass | None:
    result = masses[0]
    for mass in masses[1:]:
        pair = result, mass, rule != "disjunctive"
        if (product := _sparse_product(*pair) or _product(*pair)) is None:
            return None
        result = product
    result = result._with_conflict(0.0)
    if rule == "yager":
        return result._moved([mask or result._frame.whole for mask in result._sets])
    return result.normalised() if rule == "dempster" else result


def _ragged(mass: Mass) -> Ragged:
    mantissa = mass._flat.T
    items, rows = np.nonzero(mantissa)
    exponent = (
        np.zeros(len(rows), np.int64)
        if mass._exponent is None
        else mass._exponent.reshape(mantissa.T.shape)[rows, items]
    )
    starts = starts_of(np.bincount(items, minlength=len(mantissa)))
    return Ragged(mass._frame.pack(mass._sets)[rows], mantissa[items, rows], exponent, starts)


def _batch(ragged: Ragged, frame: Frame, shape: tuple[int, ...], conflict: np.ndarray) -> Mass:
    sets, rows = distinct_masks(ragged.bits)
    mantissa, exponent = np.zeros((len(sets), len(ragged))), np.zeros((len(sets), len(ragged)), np.int64)
    mantissa[rows, ragged.owners], shift = np.frexp(ragged.mantissa)
    exponent[rows, ragged.owners] = ragged.exponent + shift
    layout = len(sets), *shape
    if exponent.min(initial=0) > -460:  # plain float64 is enough, even for a product of two
        return Mass._of(
            frame, sets, scaled(mantissa, exponent).reshape(layout), None, conflict.reshape(shape)
        )
    return Mass._of(frame, sets, mantissa.reshape(layout), exponent.reshape(layout), conflict.reshape(shape))


def _item_by_item(masses: list[Mass], rule: str) -> Mass:
    frame, shape = masses[0]._frame, masses[0].shape
    sources, items, whole = len(masses), math.prod(shape), frame.pack([frame.whole])[0]
    if rule not in _PRODUCTS and any(np.isinf(mass._conflict).any() for mass in masses):
        raise InputError(
            f"The {rule} rule cannot take a mass function that total conflict has left undefined."
        )
    stack = Ragged.join([_ragged(mass) for mass in masses]).take(
        np.arange(sources * items).reshape(sources, items).T.ravel()
    )
    if rule == "cautious" and (dogmatic := lacks_frame(stack, whole)).any():
        raise InputError(
            f"The cautious rule needs some mass on the whole frame, and source {dogmatic.argmax() % sources} "
            "(from 0) has none. Discount it a little first."
        )
    states = merge_states(rule, as_states(rule, stack, whole), np.arange(0, sources * items + 1, sources))
    result, conflict = finish(rule, states, np.full(items, sources), whole)
    return _batch(result, frame, shape, conflict if rule == "dempster" else np.zeros(items))


def combine(masses: Iterable[Mass], rule: str = "dempster") -> Mass:
    """Fuse any number of mass functions on one frame. Batches broadcast against each other.

    ``RULES`` lists the rules. "dubois-prade" and "pcr5" take the sources in turn, in the order given.
    """
    check_choice("rule", rule, list(RULES))
    given = list(masses)
    if not given or not all(isinstance(mass, Mass) for mass in given):
        raise InputError("combine takes a list of one or more Mass objects.")
    shapes = {mass.shape for mass in given}
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(f"Batches of the shapes {sorted(shapes)} do not broadcast together.") from None
    given = [mass._on(given[0]._frame)._widened(shape) for mass in given]
    result = (_in_batch(given, rule) if rule in _PRODUCTS else None) or _item_by_item(given, rule)
    return result._with_conflict(result._conflict + sum(mass._conflict for mass in given))
