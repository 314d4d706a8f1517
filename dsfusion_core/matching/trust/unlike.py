"""Whether candidates as a whole are unlike the templates, and in which ways."""

import math

import numpy as np

from dsfusion_core.matching.descriptions.traits import measure_traits
from dsfusion_core.matching.shapes import is_picture
from dsfusion_core.matching.trust.appearance import SHARPNESS, THINNESS, MeasureAppearance

# Chosen by hand.
_EXCESS_SHARE = 0.15  # of the candidates, beyond the false alarms
_STANDARD_ERRORS = 3
_MORE_NOISE = 0.15  # share of the variance, or of a series
_CLEAR_DIFFERENCE = 1.5  # of two medians, in the templates' standard deviations
_LEAST_SPREAD = 0.03


def are_unlike(n_unfamiliar: int, n_candidates: int, false_alarms: float) -> bool:
    """Whether clearly more candidates are unfamiliar than the false alarms among known ones would explain."""
    expected = n_candidates * false_alarms
    by_chance = _STANDARD_ERRORS * math.sqrt(expected * (1 - false_alarms))
    return n_unfamiliar > expected + max(by_chance, _EXCESS_SHARE * n_candidates, 1)


def _difference(templates: np.ndarray, candidates: np.ndarray) -> float:
    """Of the medians, in the templates' standard deviations."""
    templates = templates[~np.isnan(templates)]
    candidates = candidates[~np.isnan(candidates)]
    if len(templates) == 0 or len(candidates) == 0:
        return 0.0
    return float((np.median(candidates) - np.median(templates)) / max(templates.std(), _LEAST_SPREAD))


def _words(difference: float, if_lower: str, if_higher: str) -> list[str]:
    if abs(difference) < _CLEAR_DIFFERENCE:
        return []
    return [if_higher if difference > 0 else if_lower]


def differences(
    templates: np.ndarray, candidates: np.ndarray, measure: MeasureAppearance, are_series: bool
) -> list[str]:
    """How a sample of candidates differs from a sample of templates, in words that follow "they are"."""
    usual = measure(templates)
    found = measure(candidates)
    words = []
    if np.median(found.noise) - np.median(usual.noise) > _MORE_NOISE:
        words.append("fuller of gaps" if are_series else "noisier")
    if are_series and usual.texture.size:
        words += _words(_difference(usual.texture[:, 0], found.texture[:, 0]), "smoother", "rougher")
        words += _words(_difference(usual.pose[:, 0], found.pose[:, 0]), "shorter", "longer")
    if are_series or words or not is_picture(templates.shape[1:]):
        return words  # noise hides an image's other differences

    usual_traits = measure_traits(templates)
    found_traits = measure_traits(candidates)
    for trait, if_lower, if_higher in (
        ("polarity", "dark on light", "light on dark"),
        ("size", "smaller", "larger"),
        ("aspect", "wider", "narrower"),
    ):
        words += _words(_difference(usual_traits[trait], found_traits[trait]), if_lower, if_higher)
    for column, if_lower, if_higher in (
        (SHARPNESS, "more blurred", "sharper"),
        (THINNESS, "of thicker strokes", "of thinner strokes"),
    ):
        words += _words(_difference(usual.texture[:, column], found.texture[:, column]), if_lower, if_higher)
    return words
