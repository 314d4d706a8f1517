"""Matching for arrays that fit in memory."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from dsfusion_core.foundation.errors import InputError, check_between
from dsfusion_core.matching.invariance import Invariance
from dsfusion_core.matching.library import MemoryLibrary, check_frame
from dsfusion_core.matching.matcher import Matcher
from dsfusion_core.matching.matches import DEFAULT_FALSE_ALARMS, Matches, labelled_clues
from dsfusion_core.matching.series.preparation import check_series
from dsfusion_core.matching.shapes import could_be_series
from dsfusion_core.matching.sources import Sources, rank_within
from dsfusion_core.matching.tuning.fitting import fit_matcher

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


def stack_series(arrays: ArrayLike) -> ArrayLike:
    """A list of series of unequal lengths as one array, filled up with NaN. Any other input passes unchanged."""
    if not isinstance(arrays, list | tuple) or not arrays:
        return arrays
    try:
        items = [np.asarray(item, np.float64) for item in arrays]
    except (ValueError, TypeError):
        return arrays  # check_arrays names the fault
    shapes = {item.shape for item in items}
    longest = max(shapes)
    if (
        len(shapes) == 1
        or not could_be_series(longest)
        or any(shape[:-1] != longest[:-1] or not shape for shape in shapes)
    ):
        return arrays
    stack = np.full((len(items), *longest), np.nan)
    for row, item in zip(stack, items, strict=True):
        row[..., : item.shape[-1]] = item
    return stack


def _check_templates(templates: ArrayLike, method: str) -> np.ndarray:
    if method == "paper":
        return check_arrays(templates, "templates")
    stack = check_arrays(stack_series(templates), "templates", allow_gaps=True)
    return stack if could_be_series(stack.shape[1:]) else check_arrays(stack, "templates")


def _check_like_templates(
    shape: tuple[int, ...], arrays: ArrayLike, what: str, are_series: bool
) -> np.ndarray:
    """Series need only the templates' channels. Other arrays need their whole shape."""
    stack = check_arrays(stack_series(arrays) if are_series else arrays, what, allow_gaps=are_series)
    if are_series:
        check_series(stack.shape[1:])
    has_same_channels = stack.ndim == len(shape) + 1 and stack.shape[1:-1] == shape[:-1]
    if stack.shape[1:] != shape and not (are_series and has_same_channels):
        raise InputError(f"Templates have the shape {shape} but {what} {stack.shape[1:]}.")
    return stack


def fit_templates(
    templates: ArrayLike,
    labels: ArrayLike,
    sources: ArrayLike | None,
    method: str,
    seed: int,
    invariance: Invariance,
    calibration: tuple[ArrayLike, ArrayLike] | None,
) -> tuple[MemoryLibrary, Matcher]:
    """The first half of ``match_arrays``: check the templates, and fit a matcher to them."""
    templates = _check_templates(templates, method)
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
    matcher = fit_matcher(library, method, seed, invariance)
    if calibration is not None:
        arrays = _check_like_templates(
            library.shape, calibration[0], "calibration arrays", matcher.takes_series
        )
        truth = _check_one_each(calibration[1], "calibration labels", len(arrays))
        matched = matcher.match(library, matcher.describe(arrays))
        matcher = matcher.calibrated([labelled_clues(matched, truth)])
    return library, matcher


def match_candidates(
    library: MemoryLibrary, matcher: Matcher, candidates: ArrayLike, false_alarms: float
) -> Matches:
    """The second half of ``match_arrays``: check the candidates, and match them."""
    candidates = _check_like_templates(library.shape, candidates, "candidates", matcher.takes_series)
    return matcher.match(library, matcher.describe(candidates), false_alarms)


def match_arrays(
    templates: ArrayLike,
    labels: ArrayLike,
    candidates: ArrayLike,
    *,
    sources: ArrayLike | None = None,
    method: str = "auto",
    seed: int = 0,
    calibration: tuple[ArrayLike, ArrayLike] | None = None,
    false_alarms: float = DEFAULT_FALSE_ALARMS,
    matters: Sequence[str] = (),
    ignore: Sequence[str] = (),
) -> Matches:
    """Match candidates against sources of templates, and fuse the sources by Dempster's rule.

    A source holds at most one template of each class: one font, one writer, one sensor. Each source's
    correlations with a candidate become a mass vector, and the vectors of all sources are fused.
    It tunes on every call. To tune once, use ``dsfusion_core.learning.TemplateClassifier``.

    Parameters
    ----------
    templates : array-like of shape (n_templates, ...)
        Labelled examples: images (height, width) or (height, width, 3), series (n_samples,) or
        (n_channels, n_samples), or any arrays of finite numbers. Series may have NaN for gaps, and may come as a
        list of unequal lengths.
    labels : array-like of shape (n_templates,)
        The class of each template. There must be two classes or more.
    candidates : array-like of shape (n_candidates, ...)
        The arrays to match, each of a template's shape. Series may be of any length.
    sources : array-like of shape (n_templates,), optional
        The source of each template. By default, the k-th template of each class forms source k.
    method : {"auto", "paper"}, default "auto"
        "auto" tunes itself on the templates. "paper" is the mapping of Napoli (2018), as published.
    seed : int, default 0
        Decides which sources are held out for tuning and calibration.
    calibration : tuple of (arrays, labels), optional
        Labelled examples like the candidates, to learn confidence and prediction sets from. By default they
        are learned from held-out templates and from damaged copies of those.
    false_alarms : float, default 0.05
        The share of candidates of known classes that may get the status "unknown".
    matters, ignore : sequence of str, optional
        Traits that tell the classes apart, and traits that must not count, among "position", "size", "aspect",
        "turn", "polarity", "light" and "colour". "auto" decides the others from the templates.

    Returns
    -------
    Matches
        The fused masses, label, status and confidence of each candidate.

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
    check_between("false_alarms", false_alarms, 0, 1)
    invariance = Invariance.of(matters, ignore)
    library, matcher = fit_templates(templates, labels, sources, method, seed, invariance, calibration)
    return match_candidates(library, matcher, candidates, false_alarms)
