"""Matching for arrays that fit in memory."""

import numpy as np
from numpy.typing import ArrayLike

from dsfusion_core.foundation.errors import InputError
from dsfusion_core.matching.auto import fit_method
from dsfusion_core.matching.library import MemoryLibrary, check_frame
from dsfusion_core.matching.method import Matches, examples
from dsfusion_core.matching.sources import Sources, rank_within


def check_arrays(arrays: ArrayLike, what: str, index: np.ndarray | None = None) -> np.ndarray:
    """A stack of arrays of finite real numbers. ``index`` numbers them in messages."""
    try:
        stack = np.asarray(arrays)
    except ValueError:
        raise InputError(f"{what}: the arrays differ in shape. Bring them to one shape.") from None
    if stack.dtype.kind not in "buif":
        raise InputError(f"{what}: the arrays must hold real numbers; got the type {stack.dtype}.")
    if stack.ndim < 2 or stack.size == 0:
        raise InputError(
            f"{what}: expected one array for each item, as (items, ...); got shape {stack.shape}."
        )
    if stack.dtype.kind == "f":
        broken = np.flatnonzero(~np.isfinite(stack).reshape(len(stack), -1).all(axis=1))
        if len(broken):
            number = broken[0] if index is None else index[broken[0]]
            raise InputError(
                f"{what}: array {number} (from 0) holds NaN or infinity. Fill it in or remove it."
            )
    return stack


def _one_each(values: ArrayLike, what: str, count: int) -> np.ndarray:
    found = np.asarray(values)
    if found.shape != (count,):
        raise InputError(f"{what} must hold one value for each of {count:,} arrays; got shape {found.shape}.")
    return found


def _like(templates: np.ndarray, arrays: ArrayLike, what: str) -> np.ndarray:
    stack = check_arrays(arrays, what)
    if stack.shape[1:] != templates.shape[1:]:
        raise InputError(f"Templates have the shape {templates.shape[1:]} but {what} {stack.shape[1:]}.")
    return stack


def match_arrays(
    templates: ArrayLike,
    labels: ArrayLike,
    candidates: ArrayLike,
    *,
    sources: ArrayLike | None = None,
    method: str = "auto",
    seed: int = 0,
    calibration: tuple[ArrayLike, ArrayLike] | None = None,
) -> Matches:
    """Match candidates (m, ...) against templates (n, ...) of the same shape.

    ``labels`` and ``sources`` name each template's class and source. With no sources, the k-th template
    of each class forms source k. ``method`` is "auto" or "paper". Confidence and prediction sets are
    learned from held-out templates, or from ``calibration``: other arrays with their labels.
    """
    known = check_arrays(templates, "templates")
    unknown = _like(known, candidates, "candidates")
    frame, classes = np.unique(_one_each(labels, "labels", len(known)), return_inverse=True)
    check_frame(frame, known.shape[1:])
    names = rank_within(classes) if sources is None else _one_each(sources, "sources", len(known))
    library = MemoryLibrary(Sources.group(known, classes, names, frame), frame)
    fitted = fit_method(library, method, seed)
    if calibration is not None:
        arrays = _like(known, calibration[0], "calibration arrays")
        truth = _one_each(calibration[1], "calibration labels", len(arrays))
        fitted = fitted.calibrated([examples(fitted.match(library, fitted.describe(arrays)), truth)])
    return fitted.match(library, fitted.describe(unknown))
