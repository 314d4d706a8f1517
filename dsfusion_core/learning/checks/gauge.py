"""How unlike its training rows a row looks, on one set of standardised columns.

There are three distances. The Mahalanobis distance to the nearest class's centre sees noise and reordered columns,
which break the correlations. The plain distance to it sees a shift along them. The distance from a row of zeros
sees a change of gain. The ratio of the first two is watched as well, since it stays steady when a healthy row is
merely far out. Too small a value is as odd as too large a one.

The limits come from rows whose group was held out, so they allow for a new subject.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from dsfusion_core.learning.checks.reference import ReferenceRows

ALARM_STEPS = np.array([1.0, 1.15, 1.3])
"""A row's alarm is how many of these it passes, in units of the way from the usual log distance to its limit."""

HIGHEST_ALARM = len(ALARM_STEPS)

# These are chosen by hand.
_RIDGE = 0.02  # added to the covariance's diagonal, along with a share of features / rows
_RIDGE_PER_FEATURE = 0.2
_DISTANCE_FLOOR = 0.01  # keeps the logarithm finite for a row at a centre
_TAIL = 0.01  # the share of all held-out rows beyond a limit
_TAIL_OF_SUBSET = 0.1  # and at most this share of any one class or group
_NARROWEST = 0.3  # the least way from the usual log distance to a limit
_FEW_ROWS = 10  # limits widen by this over the number of rows
_FEW_GROUPS = 1  # and by this over the number of groups


def _nearest_square(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """(rows,): the mean squared difference from the nearest centre."""
    to_centres = np.square(centres).sum(axis=1) - 2 * points @ centres.T
    squares = np.einsum("ij,ij->i", points, points) + to_centres.min(axis=1)
    return np.maximum(squares, 0) / points.shape[1]


def _log_distances(
    z: np.ndarray, known_share: np.ndarray, origin: np.ndarray, centres: np.ndarray, whitening: np.ndarray
) -> np.ndarray:
    """(4, rows), in the order of the module's description."""
    # A cell that was filled in adds next to nothing to a row's distance from a centre.
    to_centre = np.array([_nearest_square(z @ whitening, centres @ whitening), _nearest_square(z, centres)])
    to_centre = to_centre / np.where(known_share > 0, known_share, 1)
    logs = np.log(np.vstack([to_centre, _nearest_square(z, origin[None])]) + _DISTANCE_FLOOR)
    return np.vstack([logs, logs[0] - logs[1]])


def _centres_and_whitening(z: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each class's mean, and the map under which rows vary equally in all directions about those means."""
    n_rows, n_features = z.shape
    classes, class_of_row = np.unique(y, return_inverse=True)
    centres = np.array([z[y == label].mean(axis=0) for label in classes])
    residuals = z - centres[class_of_row]
    ridge = _RIDGE + _RIDGE_PER_FEATURE * n_features / n_rows
    covariance = residuals.T @ residuals / n_rows + ridge * np.eye(n_features)
    whitening = solve_triangular(np.linalg.cholesky(covariance), np.eye(n_features), lower=True).T
    return centres.astype(np.float32), whitening.astype(np.float32)


def _upper_limit(values: np.ndarray, subsets: list[np.ndarray]) -> np.ndarray:
    """For each of (kinds, rows) values, a limit that few rows pass, and few of any one class or group."""
    limits = [np.quantile(values, 1 - _TAIL, axis=1)]
    for subset in subsets:
        limits.append(pd.DataFrame(values.T).groupby(subset).quantile(1 - _TAIL_OF_SUBSET).max().to_numpy())
    return np.max(limits, axis=0)


@dataclass(frozen=True, eq=False)
class Gauge:
    """Where training rows lie, and how far from there a held-out row may."""

    origin: np.ndarray  # (features,): a row of zeros, standardised
    centres: np.ndarray  # (classes, features)
    whitening: np.ndarray  # (features, features)
    usual: np.ndarray  # (4,): the median of each log distance
    room_above: np.ndarray  # (4,): from there to the upper limit
    room_below: np.ndarray  # (4,): and to the lower one

    @classmethod
    def fit(
        cls, z: np.ndarray, known_share: np.ndarray, origin: np.ndarray, rows: ReferenceRows
    ) -> Self | None:
        """Learn from standardised rows without gaps, of which ``known_share`` was not filled in.

        None if too few rows can be held out.
        """
        logs = np.full((4, len(z)), np.nan)
        for fold in np.unique(rows.folds):
            held = (rows.folds == fold) & (known_share > 0)
            others = (rows.folds != fold) & (known_share > 0)
            if held.any() and others.sum() > 1:
                shape = _centres_and_whitening(z[others], rows.y[others])
                logs[:, held] = _log_distances(z[held], known_share[held], origin, *shape)
        judged = np.isfinite(logs[0])
        if judged.sum() < _FEW_ROWS:
            return None

        logs = logs[:, judged]
        usual = np.median(logs, axis=1)
        subsets = [rows.y[judged]]
        widening = 1 + _FEW_ROWS / judged.sum()
        if rows.groups is not None:
            subsets.append(rows.groups[judged])
            widening += _FEW_GROUPS / len(np.unique(rows.groups))
        room_above = np.maximum(_upper_limit(logs, subsets) - usual, _NARROWEST)

        # The lower limit must also allow for the training rows themselves, which lie nearer than held-out ones.
        centres, whitening = _centres_and_whitening(z[known_share > 0], rows.y[known_share > 0])
        own = _log_distances(z[judged], known_share[judged], origin, centres, whitening)
        room_below = np.maximum(usual + _upper_limit(-own, subsets), _NARROWEST)
        return cls(origin, centres, whitening, usual, widening * room_above, widening * room_below)

    def alarms(self, z: np.ndarray, known_share: np.ndarray) -> np.ndarray:
        """(rows,): from 0 for a familiar row to ``HIGHEST_ALARM``. A row with few known cells gets more room."""
        z = z.astype(np.float32, copy=False)
        logs = _log_distances(z, known_share, self.origin, self.centres, self.whitening)
        offsets = logs - self.usual[:, None]
        excess = np.maximum(offsets / self.room_above[:, None], -offsets / self.room_below[:, None])
        return np.searchsorted(ALARM_STEPS, excess.max(axis=0) * np.sqrt(known_share)).astype(np.int8)
