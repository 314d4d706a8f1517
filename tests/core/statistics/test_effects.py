from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from statsmodels.formula.api import ols
from statsmodels.stats.anova import AnovaRM
from statsmodels.stats.meta_analysis import effectsize_smd
from statsmodels.stats.multitest import multipletests

from dsfusion_core.statistics.effects import corrected, fisher_scores, run_test, units_of

N = 90  # enough for the large-sample approximations; test_permutations.py has the small samples
A, B, C = np.random.default_rng(0).normal([[[0]], [[0.6]], [[0.2]]], 1, (3, N, 4))
A[3, 1] = np.nan
B[:, 2], A[:, 2] = B[:, 2].round(), A[:, 2].round()


@pytest.mark.parametrize(
    ("kind", "paired", "units", "oracle"),
    [
        ("t", True, [A, B], stats.ttest_rel),
        ("t", False, [A, B], lambda a, b: stats.ttest_ind(a, b, equal_var=False)),
        ("wilcoxon", True, [A, B], stats.wilcoxon),
        ("wilcoxon", False, [A, B], stats.mannwhitneyu),
        ("wilcoxon", True, [A, B, C], stats.friedmanchisquare),
        ("wilcoxon", False, [A, B, C], stats.kruskal),
        ("anova", False, [A, B, C], stats.f_oneway),
        ("anova", True, [A, B], stats.ttest_rel),
    ],
)
def test_each_test_with_ties_and_missing_cells(kind, paired, units, oracle):
    for column, p in enumerate(run_test(units, kind, paired).p):
        x = np.array([part[:, column] for part in units])
        x = x[:, np.isfinite(x).all(axis=0)] if paired else [row[np.isfinite(row)] for row in x]
        assert p == pytest.approx(oracle(*x).pvalue)


def test_effect_sizes():
    a, b = A[:, 0], B[:, 0]
    assert run_test([A, B], "t", True).effect_size[0] == pytest.approx((b - a).mean() / (b - a).std(ddof=1))
    assert run_test([A, B], "t", False).effect_size[0] == pytest.approx(
        effectsize_smd(b.mean(), b.std(ddof=1), N, a.mean(), a.std(ddof=1), N)[0]
    )
    assert run_test([A, B], "wilcoxon", False).effect_size[0] == pytest.approx(np.sign(b[:, None] - a).mean())
    long = pd.DataFrame({"y": np.r_[a, b, C[:, 0]], "s": np.tile(range(N), 3), "c": np.repeat(range(3), N)})
    assert run_test([A, B, C], "anova", True).statistic[0] == pytest.approx(
        AnovaRM(long, "y", "s", ["c"]).fit().anova_table["F Value"].item()
    )
    assert fisher_scores(long[["y"]].to_numpy(), long.c.to_numpy()) == pytest.approx(
        stats.f_oneway(a, b, C[:, 0]).statistic * 2 / (3 * N - 3)
    )


def test_effect_sizes_of_three_conditions():
    values = np.array([A[:, 0], B[:, 0], C[:, 0]])
    long = pd.DataFrame({"y": values.ravel(), "subject": np.tile(range(N), 3), "c": np.repeat(range(3), N)})
    long = long.astype({"subject": str, "c": str})

    def effect_size(kind, paired):
        return run_test([A, B, C], kind, paired).effect_size[0]

    # Each is a share of variance that a regression explains: of the values, of their ranks, or within subjects.
    assert effect_size("anova", False) == pytest.approx(ols("y ~ c", long).fit().rsquared)
    assert effect_size("wilcoxon", False) == pytest.approx(ols("y.rank() ~ c", long).fit().rsquared)
    unexplained = ols("y ~ subject + c", long).fit().ssr / ols("y ~ subject", long).fit().ssr
    assert effect_size("anova", True) == pytest.approx(1 - unexplained)

    # Kendall's W follows from the mean correlation of the ranks of every two subjects.
    ranks = stats.rankdata(values, axis=0).T
    mean_correlation = np.mean([np.corrcoef(pair)[0, 1] for pair in combinations(ranks, 2)])
    assert effect_size("wilcoxon", True) == pytest.approx((1 + (N - 1) * mean_correlation) / N)


def test_greenhouse_and_geisser_by_the_eigenvalues_of_the_contrasts():
    units = [A[:12], B[:12], 4 * C[:12]]  # far from spherical
    contrasts = linalg.helmert(3) @ np.array([condition[:, 0] for condition in units])
    eigenvalues = np.linalg.eigvalsh(np.cov(contrasts))
    epsilon = eigenvalues.sum() ** 2 / (2 * np.square(eigenvalues).sum())
    found = run_test(units, "anova", True).iloc[0]
    assert found.p == pytest.approx(stats.f.sf(found.statistic, 2 * epsilon, 2 * 11 * epsilon))


def test_correction_and_constant_features():
    p = np.array([0.01, np.nan, 0.04, 0.03, 0.6])
    np.testing.assert_allclose(np.delete(corrected(p), 1), multipletests(np.delete(p, 1), method="fdr_bh")[1])
    assert run_test([np.ones((5, 1))] * 2, "wilcoxon", True).p.isna().all()


def test_shuffled_labels_seldom_give_a_finding():
    random, groups = np.random.default_rng(0), np.repeat(range(12), 30)
    values, found = random.normal(size=(360, 40)) + random.normal(0, 5, (12, 40))[groups], 0
    for _ in range(300):
        labels = random.permuted(np.tile(np.arange(30) < 10, (12, 1)), axis=1).ravel().astype(int)
        found += (
            corrected(run_test(units_of(values, labels, 2, groups, True), "t", True).p.to_numpy()) < 0.05
        ).any()
    assert found / 300 < 0.08
