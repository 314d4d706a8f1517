"""From matches to a probability for every class."""

import numpy as np
from scipy.special import softmax

from dsfusion_core.matching.matches import Matches

# These are chosen by hand.
_MOST_UNTESTED = 0.75  # with too few templates to learn a confidence, no answer is sure
_LEAST_LEAD = (
    1.01  # times an even share, so that the chosen class still leads where confidence is under chance
)
_LEAST_BELIEF = 1e-300  # stands in for 0 under a logarithm
_LOG_EXPONENT_BOUNDS = (np.log(1e-6), np.log(1e3))  # a greater exponent would make a lead of a tie's rounding
_BISECTIONS = 40


def _tempered(beliefs: np.ndarray, highest: np.ndarray) -> np.ndarray:
    """Each row's shares of belief, under the exponent that brings the leader's nearest to ``highest``."""
    logs = np.log(np.maximum(beliefs, _LEAST_BELIEF))
    low, high = (np.full((len(logs), 1), bound) for bound in _LOG_EXPONENT_BOUNDS)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        shares = softmax(np.exp(middle) * logs, axis=1)
        is_too_sure = (shares.max(axis=1) > highest)[:, None]
        low = np.where(is_too_sure, low, middle)
        high = np.where(is_too_sure, middle, high)
    return shares


def class_probabilities(matches: Matches) -> np.ndarray:
    """(n_candidates, n_classes): the chosen class has its confidence, and the others follow in order of belief."""
    n_classes = len(matches.frame)
    confidence = matches.confidence
    pignistic = matches.belief + matches.uncertainty / n_classes
    of_chosen = np.where(np.isnan(confidence), np.minimum(pignistic, _MOST_UNTESTED), confidence)
    probabilities = _tempered(matches.masses[:, :-1], np.maximum(of_chosen, _LEAST_LEAD / n_classes))
    return probabilities.astype(np.float32)  # as precise as the correlations are
