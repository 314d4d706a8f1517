"""Finding a view that looks healthy, but that the other views together contradict.

A digit's pixels in reverse order are another plausible digit, and a view joined to the wrong rows is flawless in
itself. Only the conflict with the other sources shows such a fault.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

FEWEST_VIEWS = 3
"""Of two views in conflict, nothing tells which is broken."""

# These are chosen by hand.
_CHANCE_OF_A_FAULT = 0.03  # no view is trusted further than this allows
_SURE = 0.97  # what the other views together must give their class
_DISSENT = 0.2  # a view that gives that class less dissents
_FEWEST_BACKERS = 2  # views that must each give that class most of their score


@dataclass(frozen=True, eq=False)
class Dissent:
    """The rows in which one view misled the fusion."""

    rows: np.ndarray
    views: np.ndarray  # (those rows,): the dissenting view's name
    consensus: np.ndarray  # (those rows,): the class of the other views


def find_dissent(probabilities: np.ndarray, member_views: list[str], fused: np.ndarray) -> Dissent:
    """From (members, rows, classes) probabilities with NaN for abstention, and the (rows, classes) fused scores."""
    names, view_of_member = np.unique(member_views, return_inverse=True)
    n_classes = fused.shape[1]
    opinions = np.array([probabilities[view_of_member == view].mean(axis=0) for view in range(len(names))])
    opinions = np.nan_to_num(opinions, nan=1 / n_classes)
    logs = np.log((1 - _CHANCE_OF_A_FAULT) * opinions + _CHANCE_OF_A_FAULT / n_classes)

    # Give each view one voice. Rows in which the fusion is sure of the same class need no more thought.
    consensus = logs.sum(axis=0).argmax(axis=1)
    rows = np.flatnonzero(fused[np.arange(len(fused)), consensus] < _SURE)
    consensus = consensus[rows]
    support = opinions[:, rows, consensus]
    dissenter = (opinions[:, rows].max(axis=2) - support).argmax(axis=0)

    places = np.arange(len(rows))
    of_the_others = softmax(logs[:, rows].sum(axis=0) - logs[dissenter, rows], axis=1)[places, consensus]
    is_clear = (
        (of_the_others > _SURE)
        & (support[dissenter, places] < _DISSENT)
        & ((support > 0.5).sum(axis=0) >= _FEWEST_BACKERS)
    )
    return Dissent(rows[is_clear], names[dissenter[is_clear]], consensus[is_clear])
