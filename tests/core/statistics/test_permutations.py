"""Rank tests of small samples with ties and zeros, against every arrangement of the values themselves."""

from itertools import combinations, permutations, product

import numpy as np
import pytest
from scipy import stats

from dsfusion_core.statistics.effects import condition_means, run_test


def rank_test(conditions, paired):
    return run_test([np.array(values, float)[:, None] for values in conditions], "wilcoxon", paired).iloc[0]


def share_as_large(statistics, observed):
    return np.mean(np.array(statistics) >= observed - 1e-9)


def test_five_gains_with_a_tie():
    assert rank_test([[0] * 5, [2, 2, 3, 5, 7]], paired=True).p == 2 / 2**5


def test_rounding_neither_breaks_a_tie_nor_makes_a_change():
    tenths = rank_test([[0.1, 0.5, 10.3, 0.1 + 0.2, 0.0], [0.3, 0.3, 10.5, 0.3, 0.7]], paired=True)
    # The changes 2, -2, 2 and 7 have the ranks 2, 2, 2 and 4. Half of the 16 choices of signs are as uneven.
    assert (tenths.statistic, tenths.p, tenths.effect_size) == (2, 0.5, 0.6)


@pytest.mark.parametrize("seed", range(5))
def test_signed_rank(seed):
    before, after = np.random.default_rng(seed).integers(0, 5, (2, 11))
    change = (after - before)[after != before]
    ranks = stats.rankdata(abs(change))
    every = [abs(ranks @ signs) for signs in product([-1, 1], repeat=len(change))]
    found = rank_test([before, after], paired=True)
    assert found.p == pytest.approx(share_as_large(every, abs(ranks @ np.sign(change))))
    assert found.effect_size == pytest.approx(ranks @ np.sign(change) / ranks.sum())


@pytest.mark.parametrize("n_first", [2, 4, 6, 9])
def test_rank_sum(n_first):
    values = np.random.default_rng(n_first).integers(0, 5, 12)

    def dominance(first):
        return np.sign(np.delete(values, first)[:, None] - values[list(first)]).mean()

    every = [abs(dominance(first)) for first in combinations(range(12), n_first)]
    found = rank_test([values[:n_first], values[n_first:]], paired=False)
    assert found.p == pytest.approx(share_as_large(every, every[0]))
    assert found.effect_size == pytest.approx(dominance(range(n_first)))


@pytest.mark.parametrize(("n_subjects", "within"), [(4, 1e-9), (7, 0.012)], ids=["counted", "drawn"])
def test_friedman(n_subjects, within):
    values = np.random.default_rng(1).integers(0, 4, (n_subjects, 3)) + np.array([0, 0, 1])
    every = np.array(list(product(*(permutations(row) for row in stats.rankdata(values, axis=1)))))
    spreads = every.sum(axis=1).var(axis=1)
    assert rank_test(values.T, paired=True).p == pytest.approx(
        share_as_large(spreads, spreads[0]), abs=within
    )


@pytest.mark.parametrize(
    ("sizes", "within"), [((2, 3, 3), 1e-9), ((4, 4, 4), 0.012)], ids=["counted", "drawn"]
)
def test_kruskal_wallis(sizes, within):
    conditions = [np.random.default_rng(k).integers(k, k + 4, size) for k, size in enumerate(sizes)]
    every = stats.permutation_test(
        conditions,
        lambda *samples, axis: stats.kruskal(*samples, axis=axis).statistic,
        n_resamples=np.inf,
        vectorized=True,
        alternative="greater",
    )
    assert rank_test(conditions, paired=False).p == pytest.approx(every.pvalue, abs=within)


def test_a_subject_with_one_condition_is_in_no_paired_mean():
    units = [np.array([[1.0], [3.0], [50.0]]), np.array([[2.0], [6.0], [np.nan]])]
    assert np.ravel(condition_means(units, paired=True)).tolist() == [2, 4]
    assert np.ravel(condition_means(units, paired=False)).tolist() == [18, 4]
