"""Stability selection with the Lasso (Li 2015, section 6.2.3)."""

import warnings

import numpy as np
from sklearn.linear_model import lasso_path

# These are chosen by hand.
_PENALTY_RANGE = (0.05, 0.4)  # shares of the least penalty that keeps no column
_MOST_ROWS = 5000
_ITERATIONS = 100


def _bootstrap(n_rows: int, groups: np.ndarray | None, random: np.random.Generator) -> np.ndarray:
    size = min(n_rows, _MOST_ROWS)
    if groups is None:
        return random.integers(n_rows, size=size)
    names, group_of_row = np.unique(groups, return_inverse=True)
    times_drawn = np.bincount(random.integers(len(names), size=len(names)), minlength=len(names))
    weights = times_drawn[group_of_row]
    return random.choice(n_rows, size, p=weights / weights.sum())


def stability(
    z: np.ndarray,
    y: np.ndarray,
    random: np.random.Generator,
    repeats: int = 50,
    groups: np.ndarray | None = None,
) -> np.ndarray:
    """The share of bootstraps, each with its own penalty, in which the Lasso keeps each column of ``z``.

    With ``groups``, a bootstrap draws whole groups, so that what holds in one group alone is not stable.
    """
    targets = np.where(y[:, None] == np.unique(y), 1.0, -1.0)
    if targets.shape[1] == 2:
        targets = targets[:, :1]  # the second is its negative

    times_kept = np.zeros(z.shape[1])
    for share in np.geomspace(*_PENALTY_RANGE, repeats):
        rows = _bootstrap(len(z), groups, random)
        inputs = z[rows] - z[rows].mean(axis=0)
        outputs = targets[rows] - targets[rows].mean(axis=0)
        penalty_for_none = np.linalg.norm(inputs.T @ outputs, axis=1).max() / len(rows)
        if not penalty_for_none > 0:
            continue
        if outputs.shape[1] == 1:
            outputs = outputs[:, 0]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # which weights are zero settles long before their values do
            _, weights, _ = lasso_path(
                inputs, outputs, alphas=[share * penalty_for_none], max_iter=_ITERATIONS
            )
        times_kept += (weights.reshape(-1, z.shape[1]) != 0).any(axis=0)
    return times_kept / repeats
