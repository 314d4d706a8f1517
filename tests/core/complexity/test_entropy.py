import math
from collections import Counter

import antropy
import numpy as np
import pytest

from dsfusion_core import InputError
from dsfusion_core.complexity import entropies


def by_definition(x, m, r, order):
    def matches(length, count):
        templates = np.array([x[k : k + length] for k in range(count)])
        return np.abs(templates[:, None] - templates).max(axis=2) <= r

    n = len(x)
    phi = [np.log(matches(length, n - length + 1).mean(axis=1)).mean() for length in (m, m + 1)]
    b, a = (matches(length, n - m).sum() - (n - m) for length in (m, m + 1))
    patterns = Counter(tuple(sorted(range(order), key=lambda i: (x[k + i], i))) for k in range(n - order + 1))
    shares = np.array(list(patterns.values())) / (n - order + 1)
    return (
        phi[0] - phi[1],
        -math.log(a / b) if a else math.nan,
        -(shares * np.log(shares)).sum() / math.log(math.factorial(order)),
    )


@pytest.mark.parametrize(("m", "order"), [(1, 2), (2, 3), (3, 4), (4, 5)])
@pytest.mark.parametrize("r", [0, 1, 2])
def test_the_definitions_with_ties_and_distances_of_exactly_r(m, order, r):
    x = np.random.default_rng(m).integers(100, 107, 300).astype(float)
    np.testing.assert_allclose(
        entropies(x, m, r, order, relative=False), by_definition(x, m, r, order), atol=1e-12
    )


@pytest.mark.parametrize("length", [150, 375, 3000])
def test_antropy_where_nothing_ties(length):
    x = np.random.default_rng(length).normal(size=length)
    r = 0.15 * x.std()
    expected = (
        antropy.app_entropy(x, 2, r),
        antropy.sample_entropy(x, 2, r),
        antropy.perm_entropy(x, 3, normalize=True),
    )
    np.testing.assert_allclose(entropies(x), expected, atol=1e-10)


def test_a_batch_is_each_series():
    x = np.random.default_rng(0).normal(size=(2, 3, 120))
    np.testing.assert_allclose(
        np.array(entropies(x))[:, 1, 2], by_definition(x[1, 2], 2, 0.15 * x[1, 2].std(), 3)
    )


def test_undefined_is_nan_and_never_infinite():
    assert np.isnan(entropies([])).all()
    assert np.isnan(entropies([1, 2, 3])).all()
    assert np.isnan(entropies([1, 2, np.nan, 4, 5, 6])).all()
    assert np.isnan(entropies(2.0 ** np.arange(8), r=0.001).sample)
    np.testing.assert_allclose(entropies(np.ones(50)), 0, atol=1e-12)
    with pytest.raises(InputError, match="order"):
        entropies([1, 2, 3], order=1)
