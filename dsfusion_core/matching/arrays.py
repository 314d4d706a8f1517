"""Matching for arrays that fit in memory."""

import numpy as np
from numpy.typing import ArrayLike

from dsfusion_core.foundation.errors import InputError
from dsfusion_core.matching.library import MemoryLibrary, check_frame
from dsfusion_core.matching.matches import Matches, calibration_examples
from dsfusion_core.matching.sources import Sources, rank_within
from dsfusion_core.matching.tuning import fit_matcher

_REAL_KINDS = "buif"  # NumPy's codes for booleans, unsigned and signed integers, and floats


def check_arrays(
    arrays: ArrayLike, what: str, index: np.ndarray | None = None, allow_gaps: bool = False
) -> np.ndarray:
    """Check that the input is a stack of arrays of finite real numbers, and return it as one.

    In messages, ``what`` names the input and ``index`` numbers its arrays. ``allow_gaps`` lets NaN pass.
    """
    try:
        stack = np.asarray(arrays)
    except ValueError:
        raise InputError(f"{what}: the arrays differ in shape. Bring them to one shape.") from None
    if stack.dtype.kind not in _REAL_KINDS:
        raise InputError(f"{what}: the arrays must hold real numbers; got the type {stack.dtype}.")
    if stack.ndim < 2 or stack.size == 0:
        raise InputError(
            f"{what}: expected one array for each item, as (items, ...); got shape {stack.shape}."
        )
    if stack.dtype.kind == "f":
        is_allowed = ~np.isinf(stack) if allow_gaps else np.isfinite(stack)
        is_finite = is_allowed.reshape(len(stack), -1).all(axis=1)
        if not is_finite.all():
            first = np.flatnonzero(~is_finite)[0]
            number = first if index is None else index[first]
            raise InputError(
                f"{what}: array {number} (from 0) holds NaN or infinity. Fill it in or remove it."
            )
    return stack


def _check_one_each(values: ArrayLike, what: str, count: int) -> np.ndarray:
    found = np.asarray(values)
    if found.shape != (count,):
        raise InputError(f"{what} must hold one value for each of {count:,} arrays; got shape {found.shape}.")
    return found


def _check_like_templates(templates: np.ndarray, arrays: ArrayLike, what: str) -> np.ndarray:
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
    """Match candidates against sources of templates, and fuse the sources by Dempster's rule.

    A source holds at most one template of each class: one font, one writer, one sensor. Each source's
    correlations with a candidate become a mass vector, and the vectors of all sources are fused.

    Parameters
    ----------
    templates : array-like of shape (n_templates, ...)
        Labelled examples: images, series or any arrays of finite numbers. Their offset and scale do not matter.
    labels : array-like of shape (n_templates,)
        The class of each template. There must be two classes or more.
    candidates : array-like of shape (n_candidates, ...)
        The arrays to match, each of a template's shape.
    sources : array-like of shape (n_templates,), optional
        The source of each template. By default, the k-th template of each class forms source k.
    method : {"auto", "paper"}, default "auto"
        "auto" tunes itself on the templates. "paper" is the mapping of Napoli (2018), as published.
    seed : int, default 0
        Decides which sources are held out for tuning and calibration.
    calibration : tuple of (arrays, labels), optional
        Labelled examples like the candidates, to learn confidence and prediction sets from. By default they
        are learned from held-out templates.

    Returns
    -------
    Matches
        The fused masses, label and confidence of each candidate.

    Raises
    ------
    InputError
        If the shapes disagree, a value is not finite, or a source has two templates of one class.

    References
    ----------
    N. J. Napoli (2018). Characterizing Uncertainty in Sensor Fusion to Improve Predictive Models.
    PhD dissertation, University of Virginia. Chapters 2 and 3.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from dsfusion_core.matching import match_arrays
    >>> digits = load_digits()
    >>> matches = match_arrays(digits.images[5:], digits.target[5:], digits.images[:5])
    >>> matches.labels.tolist()
    [0, 1, 2, 3, 4]
    """
    templates = check_arrays(templates, "templates")
    candidates = _check_like_templates(templates, candidates, "candidates")
    labels = _check_one_each(labels, "labels", len(templates))
    frame, classes = np.unique(labels, return_inverse=True)
    check_frame(frame, templates.shape[1:])

    # Arrange the templates as sources.
    if sources is None:
        source_names = rank_within(classes)
    else:
        source_names = _check_one_each(sources, "sources", len(templates))
    library = MemoryLibrary(Sources.group(templates, classes, source_names, frame), frame)

    # Tune and calibrate on the templates. A calibration set then replaces that calibration.
    matcher = fit_matcher(library, method, seed)
    if calibration is not None:
        arrays = _check_like_templates(templates, calibration[0], "calibration arrays")
        truth = _check_one_each(calibration[1], "calibration labels", len(arrays))
        matched = matcher.match(library, matcher.describe(arrays))
        matcher = matcher.calibrated([calibration_examples(matched, truth)])

    return matcher.match(library, matcher.describe(candidates))
