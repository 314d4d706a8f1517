"""Tables of a measure over all the subsets of a frame. They have the shape (2**n_labels, ...).

Row k is the subset with the mask k. So row 0 is the empty set, the last row is the frame, and ``table[::-1]``
is the table of the complements.
"""

import numpy as np

from dsfusion_core.belief.frames import Frame
from dsfusion_core.belief.shared_sets import MOST_DENSE_LABELS, moebius_transform
from dsfusion_core.foundation.errors import InputError

MEASURES = ("mass", "belief", "plausibility", "commonality")
_ROUNDING = 1e-14  # a smaller mass is taken as the inverse transform's rounding error; chosen by hand


def check_table_fits(frame: Frame) -> None:
    """Refuse a frame whose subsets are too many to list."""
    if len(frame) > MOST_DENSE_LABELS:
        raise InputError(
            f"A table of all subsets is limited to {MOST_DENSE_LABELS} labels; the frame has {len(frame)}."
        )


def masses_to_measure(masses: np.ndarray, measure: str) -> np.ndarray:
    """The table of one of ``MEASURES``. The table of masses may be overwritten."""
    if measure == "mass":
        return masses
    if measure == "commonality":  # q(A) = sum of m(B) over the supersets B of A
        return moebius_transform(masses, over_supersets=True)

    # bel(A) = sum of m(B) over the non-empty subsets B of A
    masses[0] = 0
    belief = moebius_transform(masses, over_supersets=False)
    if measure == "belief":
        return belief
    return belief[-1] - belief[::-1]  # pl(A) = bel(frame) - bel(not A)


def measure_to_masses(table: np.ndarray, measure: str) -> np.ndarray:
    """The inverse of ``masses_to_measure``."""
    if measure == "mass":
        return table
    # Belief and plausibility go by way of the implicability, b(A) = bel(A) + m(empty set).
    if measure == "belief":
        table = 1 - (table[-1] - table)  # m(empty set) = 1 - bel(frame)
    elif measure == "plausibility":
        table = 1 - table[::-1]  # b(A) = 1 - pl(not A)
    masses = moebius_transform(table, over_supersets=measure == "commonality", inverse=True)
    masses[np.abs(masses) < _ROUNDING] = 0
    return masses
