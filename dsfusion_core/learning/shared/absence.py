"""Calibration for rows that lack a view, in methods that fill the view in from the others.

Scores from filled-in features are too sure or too unsure, so each view's absence gets a power of its own.
"""

from collections.abc import Iterator, Mapping

import numpy as np

_MOST_VIEWS = 12  # with more, one view's absence changes little; chosen by hand


def without_each_view(x: np.ndarray, views: Mapping[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
    """Each view, with a copy of the rows in which it is missing. A lone view gets none."""
    if 1 < len(views) <= _MOST_VIEWS:
        for view, columns in views.items():
            without = x.copy()
            without[:, columns] = np.nan
            yield view, without


def row_powers(
    x: np.ndarray, views: Mapping[str, np.ndarray], power: float, powers_without: Mapping[str, float]
) -> np.ndarray:
    """(rows, 1): ``power`` for a row with every view, and otherwise the least of those of its absent views."""
    powers = np.full(len(x), np.inf)
    for view, own in powers_without.items():
        is_absent = np.isnan(x[:, views[view]]).all(axis=1)
        powers[is_absent] = np.minimum(powers[is_absent], own)
    return np.where(np.isinf(powers), power, powers)[:, None]
