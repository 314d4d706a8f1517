"""Tests of the hypothesis that conditions do not differ, each for many features at once.

Each takes one array of shape (n_units, n_features) for each condition, with no missing values. A unit is a row or
a subject. In a paired test, the arrays hold the same units in the same order. A signed effect is the second
condition less the first.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from dsfusion_core.statistics import permutations

# Beyond these sizes, a rank test uses its large-sample approximation. They are chosen by hand, for their cost.
_MOST_EXACT_PAIRS = 50
_MOST_EXACT_COMPARISONS = 1000  # of a unit of one condition with a unit of the other
_MOST_PERMUTED_SUBJECTS = 15
_MOST_PERMUTED_UNITS = 30

_TRUSTED_DIGITS = 12  # of a float's 16; the rest may be rounding
_LEAST_MAGNITUDE = 1e-280  # so that its scale does not overflow


@dataclass(frozen=True, eq=False)
class Significance:
    """What a test gives, in arrays of shape (n_features,)."""

    statistic: np.ndarray
    p: np.ndarray
    effect_size: np.ndarray


@dataclass(frozen=True)
class HypothesisTest:
    """A test, with the names under which it and its effect size are reported."""

    compute: Callable[[list[np.ndarray]], Significance]
    name: str
    effect_name: str


def _n_units(conditions: list[np.ndarray]) -> int:
    return sum(len(units) for units in conditions)


def _paired_t(conditions: list[np.ndarray]) -> Significance:
    first, second = np.array(conditions)
    result = stats.ttest_rel(second, first)
    return Significance(result.statistic, result.pvalue, result.statistic / np.sqrt(len(first)))


def _welch_t(conditions: list[np.ndarray]) -> Significance:
    first, second = conditions
    result = stats.ttest_ind(second, first, equal_var=False)
    n_units = _n_units(conditions)
    sum_of_squares = len(first) * first.var(axis=0) + len(second) * second.var(axis=0)
    cohens_d = (second.mean(axis=0) - first.mean(axis=0)) / np.sqrt(sum_of_squares / (n_units - 2))
    hedges_correction = 1 - 3 / (4 * n_units - 9)
    return Significance(result.statistic, result.pvalue, cohens_d * hedges_correction)


def _changes(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The second less the first, rounded so that 0.3 - 0.1 ties with 0.5 - 0.3."""
    magnitude = np.maximum(np.maximum(np.abs(first), np.abs(second)), _LEAST_MAGNITUDE)
    scale = 10 ** (_TRUSTED_DIGITS - np.floor(np.log10(magnitude)))
    return np.rint((second - first) * scale) / scale


def _signed_rank(conditions: list[np.ndarray]) -> Significance:
    """Pairs with no change are dropped."""
    change = _changes(*conditions)
    ranks = stats.rankdata(np.where(change == 0, np.nan, np.abs(change)), axis=0, nan_policy="omit")
    rank_biserial = np.nansum(ranks * np.sign(change), axis=0) / np.nansum(ranks, axis=0)

    result = stats.wilcoxon(change, method="asymptotic")
    p = result.pvalue
    n_changed = np.count_nonzero(change, axis=0)
    for feature in np.flatnonzero((n_changed > 0) & (n_changed <= _MOST_EXACT_PAIRS)):
        changed = change[:, feature] != 0
        p[feature] = permutations.signed_rank_p(ranks[changed, feature], change[changed, feature] > 0)
    return Significance(result.statistic, p, rank_biserial)


def _rank_sum(conditions: list[np.ndarray]) -> Significance:
    first, second = conditions
    result = stats.mannwhitneyu(second, first, method="asymptotic")
    rank_biserial = 2 * result.statistic / (len(first) * len(second)) - 1

    p = result.pvalue
    if len(first) * len(second) <= _MOST_EXACT_COMPARISONS:
        ranks = stats.rankdata(np.vstack(conditions), axis=0)
        p = np.array([permutations.rank_sum_p(own, len(first)) for own in ranks.T])
    return Significance(result.statistic, p, rank_biserial)


def _anova(conditions: list[np.ndarray]) -> Significance:
    result = stats.f_oneway(*conditions)
    freedom_between = len(conditions) - 1
    freedom_within = _n_units(conditions) - len(conditions)
    eta_squared = 1 / (1 + freedom_within / (freedom_between * result.statistic))
    return Significance(result.statistic, result.pvalue, eta_squared)


def _repeated_anova(conditions: list[np.ndarray]) -> Significance:
    values = np.array(conditions)  # (n_conditions, n_subjects, n_features)
    n_subjects = values.shape[1]

    # Take out each subject's mean, then each condition's.
    centred = values - values.mean(axis=0)
    residuals = centred - centred.mean(axis=1, keepdims=True)
    effect_squares = n_subjects * np.square(centred.mean(axis=1)).sum(axis=0)
    error_squares = np.square(residuals).sum(axis=(0, 1))
    f_ratio = effect_squares / error_squares * (n_subjects - 1)

    # Greenhouse and Geisser's degrees of freedom: trace(S)^2 / trace(S^2), for the residuals' scatter S.
    scatter = np.einsum("anf,bnf->abf", residuals, residuals)
    freedom = error_squares**2 / np.square(scatter).sum(axis=(0, 1))
    p = stats.f.sf(f_ratio, freedom, freedom * (n_subjects - 1))
    return Significance(f_ratio, p, effect_squares / (effect_squares + error_squares))


def _friedman(conditions: list[np.ndarray]) -> Significance:
    """In the form that allows for ties."""
    freedom = len(conditions) - 1
    n_subjects = len(conditions[0])
    ranks = stats.rankdata(np.array(conditions), axis=0)  # (n_conditions, n_subjects, n_features)
    centred = ranks - (len(conditions) + 1) / 2
    statistic = freedom * np.square(centred.sum(axis=1)).sum(axis=0) / np.square(centred).sum(axis=(0, 1))

    p = stats.chi2.sf(statistic, freedom)
    if n_subjects <= _MOST_PERMUTED_SUBJECTS:
        for feature in np.flatnonzero(np.isfinite(statistic)):
            p[feature] = permutations.friedman_p(ranks[:, :, feature].T)
    return Significance(statistic, p, statistic / (n_subjects * freedom))


def _kruskal(conditions: list[np.ndarray]) -> Significance:
    result = stats.kruskal(*conditions)
    p = result.pvalue
    if _n_units(conditions) <= _MOST_PERMUTED_UNITS:
        ranks = stats.rankdata(np.vstack(conditions), axis=0)
        sizes = tuple(map(len, conditions))
        p = np.array([permutations.kruskal_p(own, sizes) for own in ranks.T])
    return Significance(result.statistic, p, result.statistic / (_n_units(conditions) - 1))


_PAIRED = {
    "t": HypothesisTest(_paired_t, "paired t", "Cohen's dz"),
    "ranks of two": HypothesisTest(_signed_rank, "Wilcoxon signed-rank", "rank-biserial r"),
    "ranks of more": HypothesisTest(_friedman, "Friedman", "Kendall's W"),
    "anova": HypothesisTest(_repeated_anova, "repeated-measures ANOVA", "partial eta squared"),
}
_UNPAIRED = {
    "t": HypothesisTest(_welch_t, "Welch t", "Hedges' g"),
    "ranks of two": HypothesisTest(_rank_sum, "Wilcoxon rank-sum", "rank-biserial r"),
    "ranks of more": HypothesisTest(_kruskal, "Kruskal-Wallis", "epsilon squared"),
    "anova": HypothesisTest(_anova, "ANOVA", "eta squared"),
}


def choose_test(kind: str, paired: bool, n_conditions: int) -> HypothesisTest:
    """The test of a kind (t, wilcoxon or anova) that suits the design. A t test takes two conditions."""
    tests = _PAIRED if paired else _UNPAIRED
    if kind == "wilcoxon":
        return tests["ranks of two" if n_conditions == 2 else "ranks of more"]
    return tests[kind]
