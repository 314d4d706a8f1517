"""Which features differ between conditions.

``values`` has the shape (n_rows, n_features), with NaN for missing. ``labels`` gives each row's condition, and
``groups`` its subject.
"""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
from scipy import stats

from dsfusion_core.statistics.hypotheses import choose_test

_ROUNDING = 1e-24  # a variance within conditions under this share of that between them is only rounding


@contextmanager
def _quietly() -> Iterator[None]:
    """Give no warnings: a constant or empty feature has no test, and gives NaN."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def standardised_within(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Each feature as z-scores within each group, and 0 where it is constant there."""
    grouped = pd.DataFrame(values).groupby(groups)
    means = grouped.transform("mean").to_numpy()
    deviations = grouped.transform("std", ddof=0).to_numpy()
    return (values - means) / np.where(deviations > 0, deviations, np.inf)


@_quietly()
def fisher_scores(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """For each feature, the variance between the conditions' means over that within them, weighted by rows."""
    conditions = [values[labels == label] for label in np.unique(labels)]
    counts = np.array([np.isfinite(rows).sum(axis=0) for rows in conditions])
    means = np.array([np.nanmean(rows, axis=0) for rows in conditions])
    variances = np.array([np.nanvar(rows, axis=0) for rows in conditions])
    between = np.nansum(counts * (means - np.nanmean(values, axis=0)) ** 2, axis=0)
    within = np.nansum(counts * variances, axis=0)

    in_several_conditions = (counts > 0).sum(axis=0) > 1
    varies_within = (within > _ROUNDING * between) & (within > 0)
    return np.where(in_several_conditions & varies_within, between / within, np.nan)


def units_of(
    values: np.ndarray, labels: np.ndarray, n_conditions: int, groups: np.ndarray | None, paired: bool
) -> list[np.ndarray]:
    """Each condition's independent units: its rows, or the means of its groups. Labels count from 0.

    Paired units have a row for every group. Unpaired ones leave out the groups that are in several conditions.
    """
    in_conditions = [labels == label for label in range(n_conditions)]
    if groups is None:
        return [values[rows] for rows in in_conditions]
    group_means = [pd.DataFrame(values[rows]).groupby(groups[rows]).mean() for rows in in_conditions]
    names, n_seen = np.unique(np.concatenate([means.index for means in group_means]), return_counts=True)
    if paired:
        return [means.reindex(names).to_numpy() for means in group_means]
    in_one_condition = names[n_seen == 1]
    return [means[means.index.isin(in_one_condition)].to_numpy() for means in group_means]


def condition_means(units: list[np.ndarray], paired: bool) -> list[np.ndarray]:
    """Each condition's mean of each feature, over the units that its test uses."""
    if paired:
        in_every_condition = np.isfinite(units).all(axis=0)
        units = [np.where(in_every_condition, condition, np.nan) for condition in units]
    return [pd.DataFrame(condition).mean().to_numpy() for condition in units]


def _features_by_missing_units(units: list[np.ndarray]) -> list[np.ndarray]:
    """Group the features that are missing in the same units, since those can be tested in one call."""
    groups = defaultdict(list)
    for feature, known in enumerate(np.isfinite(np.vstack(units)).T):
        groups[known.tobytes()].append(feature)
    return [np.array(features) for features in groups.values()]


def _complete_units(units: list[np.ndarray], features: np.ndarray, paired: bool) -> list[np.ndarray]:
    """The units in which some features are known. A paired unit must be known in every condition."""
    known = [np.isfinite(condition[:, features[0]]) for condition in units]
    if paired:
        known = [np.all(known, axis=0)] * len(units)
    return [condition[rows][:, features] for condition, rows in zip(units, known, strict=True)]


@_quietly()
def run_test(units: list[np.ndarray], kind: str, paired: bool) -> pd.DataFrame:
    """Test each feature on the units in which it is known. The result has a row for each feature."""
    test = choose_test(kind, paired, len(units))
    n_features = units[0].shape[1]
    results = np.full((3, n_features), np.nan)
    n_units = np.zeros(n_features, int)
    for features in _features_by_missing_units(units):
        complete = _complete_units(units, features, paired)
        sizes = [len(condition) for condition in complete]
        n_units[features] = sizes[0] if paired else sum(sizes)
        if min(sizes) < 2:
            continue
        varies = np.ptp(np.vstack(complete), axis=0) > 0
        if varies.any():
            found = test.compute([condition[:, varies] for condition in complete])
            results[:, features[varies]] = [found.statistic, found.p, found.effect_size]

    results[np.isinf(results)] = np.nan
    statistic, p, effect_size = results
    return pd.DataFrame(
        {
            "test": test.name,
            "effect_size": effect_size,
            "effect": test.effect_name,
            "statistic": statistic,
            "p": p,
            "units": n_units,
        }
    )


def corrected(p: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's adjusted p-values, over the tests that could be made."""
    tested = np.isfinite(p)
    adjusted = np.full(len(p), np.nan)
    if tested.any():
        adjusted[tested] = stats.false_discovery_control(p[tested])
    return adjusted
