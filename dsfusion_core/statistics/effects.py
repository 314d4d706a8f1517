"""Which features differ between conditions. Arrays are (rows, features), with NaN for missing."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
from scipy import stats

TESTS = ("t", "wilcoxon", "anova")
Result = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The statistic, its p-value and the effect size."""


@contextmanager
def _quietly() -> Iterator[None]:
    """A constant or empty feature has no test, and gives NaN."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def standardised_within(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    grouped = pd.DataFrame(values).groupby(groups)
    spread = grouped.transform("std", ddof=0).to_numpy()
    return (values - grouped.transform("mean").to_numpy()) / np.where(spread > 0, spread, np.inf)


@_quietly()
def fisher_scores(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The variance between the conditions' means over that within conditions, both weighted by rows."""
    parts = [values[labels == label] for label in np.unique(labels)]
    counts = np.array([np.isfinite(part).sum(axis=0) for part in parts])
    between = np.nansum(
        counts * (np.array([np.nanmean(part, axis=0) for part in parts]) - np.nanmean(values, axis=0)) ** 2,
        axis=0,
    )
    within = np.nansum(counts * np.array([np.nanvar(part, axis=0) for part in parts]), axis=0)
    return np.where(
        ((counts > 0).sum(axis=0) > 1) & (within > 1e-24 * between) & (within > 0), between / within, np.nan
    )


def _paired_t(x: np.ndarray) -> Result:
    result = stats.ttest_rel(x[1], x[0])
    return result.statistic, result.pvalue, result.statistic / np.sqrt(x.shape[1])


def _welch_t(x: list[np.ndarray]) -> Result:
    (n, m), result = map(len, x), stats.ttest_ind(x[1], x[0], equal_var=False)
    pooled = np.sqrt((n * x[0].var(axis=0) + m * x[1].var(axis=0)) / (n + m - 2))
    return (
        result.statistic,
        result.pvalue,
        (x[1].mean(axis=0) - x[0].mean(axis=0)) / pooled * (1 - 3 / (4 * (n + m) - 9)),
    )


def _signed_rank(x: np.ndarray) -> Result:
    change = x[1] - x[0]
    ranks = stats.rankdata(np.where(change == 0, np.nan, np.abs(change)), axis=0, nan_policy="omit")
    plain = (
        (change != 0).all(axis=0)
        & (np.diff(np.sort(np.abs(change), axis=0), axis=0) > 0).all(axis=0)
        & (len(change) <= 50)
    )
    statistic, p = np.full((2, change.shape[1]), np.nan)
    for columns, method in ((plain, "exact"), (~plain, "asymptotic")):
        if columns.any():
            statistic[columns], p[columns] = stats.wilcoxon(change[:, columns], method=method)
    return statistic, p, np.nansum(ranks * np.sign(change), axis=0) / np.nansum(ranks, axis=0)


def _rank_sum(x: list[np.ndarray]) -> Result:
    result = stats.mannwhitneyu(x[1], x[0], method="asymptotic")
    return result.statistic, result.pvalue, 2 * result.statistic / (len(x[0]) * len(x[1])) - 1


def _anova(x: list[np.ndarray]) -> Result:
    result, between = stats.f_oneway(*x), len(x) - 1
    return (
        result.statistic,
        result.pvalue,
        1 / (1 + (sum(map(len, x)) - len(x)) / (between * result.statistic)),
    )


def _repeated_anova(x: np.ndarray) -> Result:
    """With Greenhouse and Geisser's correction."""
    n = x.shape[1]
    centred = x - x.mean(axis=0)
    residuals = centred - centred.mean(axis=1, keepdims=True)
    effect, error = n * np.square(centred.mean(axis=1)).sum(axis=0), np.square(residuals).sum(axis=(0, 1))
    freedom = error**2 / np.square(np.einsum("anf,bnf->abf", residuals, residuals)).sum(axis=(0, 1))
    f = effect / error * (n - 1)
    return f, stats.f.sf(f, freedom, freedom * (n - 1)), effect / (effect + error)


def _friedman(x: np.ndarray) -> Result:
    k, n = x.shape[:2]
    ranks = stats.rankdata(x, axis=0) - (k + 1) / 2
    statistic = (k - 1) * np.square(ranks.sum(axis=1)).sum(axis=0) / np.square(ranks).sum(axis=(0, 1))
    return statistic, stats.chi2.sf(statistic, k - 1), statistic / (n * (k - 1))


def _kruskal(x: list[np.ndarray]) -> Result:
    result = stats.kruskal(*x)
    return result.statistic, result.pvalue, result.statistic / (sum(map(len, x)) - 1)


# By the kind asked for, whether the units are paired, and whether there are just two conditions.
_BY_DESIGN = {
    ("t", True, True): (_paired_t, "paired t", "Cohen's dz"),
    ("t", False, True): (_welch_t, "Welch t", "Hedges' g"),
    ("wilcoxon", True, True): (_signed_rank, "Wilcoxon signed-rank", "rank-biserial r"),
    ("wilcoxon", False, True): (_rank_sum, "Wilcoxon rank-sum", "rank-biserial r"),
    ("wilcoxon", True, False): (_friedman, "Friedman", "Kendall's W"),
    ("wilcoxon", False, False): (_kruskal, "Kruskal-Wallis", "epsilon squared"),
    ("anova", True, False): (_repeated_anova, "repeated-measures ANOVA", "partial eta squared"),
    ("anova", False, False): (_anova, "ANOVA", "eta squared"),
}


def units_of(
    values: np.ndarray, labels: np.ndarray, conditions: int, groups: np.ndarray | None, paired: bool
) -> list[np.ndarray]:
    """Each condition's independent units: its rows, or the means of its groups. Labels count from 0.

    Paired units have a row for every group. Unpaired ones leave out the groups that are in several conditions.
    """
    if groups is None:
        return [values[labels == label] for label in range(conditions)]
    means = [
        pd.DataFrame(values[labels == label]).groupby(groups[labels == label]).mean()
        for label in range(conditions)
    ]
    names, seen = np.unique(np.concatenate([part.index for part in means]), return_counts=True)
    return [
        (part.reindex(names) if paired else part[part.index.isin(names[seen == 1])]).to_numpy()
        for part in means
    ]


@_quietly()
def run_test(units: list[np.ndarray], kind: str, paired: bool) -> pd.DataFrame:
    """A row for each feature, from the units in which it is known. Signed effects are the second less the first."""
    function, name, effect = _BY_DESIGN[kind, paired, len(units) == 2 and kind != "anova"]
    known, width = np.isfinite(np.vstack(units)), units[0].shape[1]
    out, counts = np.full((3, width), np.nan), np.zeros(width, int)
    patterns: dict[bytes, list[int]] = {}
    for column in range(width):
        patterns.setdefault(known[:, column].tobytes(), []).append(column)
    for alike in patterns.values():
        masks = [np.isfinite(part[:, alike[0]]) for part in units]
        x = [
            part[np.all(masks, axis=0) if paired else mask][:, alike]
            for part, mask in zip(units, masks, strict=True)
        ]
        counts[alike] = len(x[0]) if paired else sum(map(len, x))
        if min(map(len, x)) >= 2 and (varies := np.ptp(np.vstack(x), axis=0) > 0).any():
            x = [part[:, varies] for part in x]
            out[:, np.array(alike)[varies]] = function(np.array(x) if paired else x)  # type: ignore[operator]
    out[np.isinf(out)] = np.nan
    return pd.DataFrame(
        {
            "test": name,
            "effect_size": out[2],
            "effect": effect,
            "statistic": out[0],
            "p": out[1],
            "units": counts,
        }
    )


def corrected(p: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's adjustment, over the tests that could be made."""
    out = np.full(len(p), np.nan)
    if np.isfinite(p).any():
        out[np.isfinite(p)] = stats.false_discovery_control(p[np.isfinite(p)])
    return out
