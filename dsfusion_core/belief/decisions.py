"""Decisions on single labels, which may abstain."""

import numpy as np

from dsfusion_core.foundation.errors import check_between, check_choice

CRITERIA = ("pignistic", "belief", "plausibility")
NO_DECISION = -1
TIE = 1e-9
"""Scores this near, as a share, are equal. Chosen by hand, wider than rounding, so grouping changes no label."""


def label_shares(members: np.ndarray, by: str) -> np.ndarray:
    """How much of each focal set's mass counts toward each label's score.

    ``members`` and the result have the shape (n_sets, n_labels), so ``masses @ result`` gives the scores.
    """
    check_choice("by", by, CRITERIA)
    sizes = members.sum(axis=1, keepdims=True)
    if by == "plausibility":  # pl({x}) = sum of m(A) over the sets A that hold x
        return members
    if by == "belief":  # bel({x}) = m({x})
        return np.where(sizes == 1, members, 0.0)
    return members / np.maximum(sizes, 1)  # BetP(x) = sum of m(A) / |A| over the sets A that hold x


def is_leading(scores: np.ndarray) -> np.ndarray:
    """Which scores equal the highest along the last axis, within ``TIE``."""
    return scores >= scores.max(axis=-1, keepdims=True) * (1 - TIE)


def choose(scores: np.ndarray, at_least: float = 0.0) -> np.ndarray:
    """The position of the highest score along the last axis; ``NO_DECISION`` on a tie, or under ``at_least``."""
    check_between("at_least", at_least, 0, 1)
    highest = scores.max(axis=-1)
    leads_alone = is_leading(scores).sum(axis=-1) == 1
    high_enough = (highest > 0) & (highest >= at_least * (1 - TIE))
    return np.where(leads_alone & high_enough, scores.argmax(axis=-1), NO_DECISION)
