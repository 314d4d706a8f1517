"""Choosing between descriptions by how the same probes fared under each."""

import numpy as np

from dsfusion_core.matching.descriptions.base import Learner
from dsfusion_core.matching.tuning.held_out import HeldOutResult, Split

UNTUNED_POWER = 32
"""For when nothing can be held out. It is a middling value among those that tuning finds."""

# Chosen by hand.
_STANDARD_ERRORS = 2.0
_LEAST_GAIN = 0.003


def best_of(learners: list[Learner], splits: list[Split]) -> HeldOutResult:
    """The description with the least held-out error; the first of a tie."""
    return min((HeldOutResult.of(learner, splits) for learner in learners), key=lambda result: result.error)


def is_clearly_better(
    misses: np.ndarray, rival_misses: np.ndarray, standard_errors: float = _STANDARD_ERRORS
) -> bool:
    """Whether the same probes were missed less often than under the rival, by more than chance would give."""
    gains = rival_misses - misses
    standard_error = gains.std() / np.sqrt(len(gains))
    return bool(gains.mean() > max(standard_errors * standard_error, _LEAST_GAIN))
