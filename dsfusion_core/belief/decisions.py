"""Decisions on single labels, with leave to abstain."""

import numpy as np

from dsfusion_core.foundation.errors import check_between, check_choice

CRITERIA = ("pignistic", "belief", "plausibility")
TIE = 1e-9
"""Scores this near, as a share, are equal. It is wider than rounding, so grouping cannot change a label."""


def shares(members: np.ndarray, by: str) -> np.ndarray:
    """(focal sets, labels): how much of a set's mass counts toward each label's score."""
    check_choice("by", by, CRITERIA)
    sizes = members.sum(axis=1, keepdims=True)
    return members * {"plausibility": 1.0, "belief": sizes == 1, "pignistic": 1 / np.maximum(sizes, 1)}[by]


def choose(scores: np.ndarray, at_least: float = 0.0) -> np.ndarray:
    """The position of the highest score along the last axis; -1 on a tie, or if it is under ``at_least``."""
    check_between("at_least", at_least, 0, 1)
    top = scores.max(axis=-1, keepdims=True)
    alone = (scores >= top * (1 - TIE)).sum(axis=-1) == 1
    return np.where(
        alone & (top[..., 0] > 0) & (top[..., 0] >= at_least * (1 - TIE)), scores.argmax(axis=-1), -1
    )
