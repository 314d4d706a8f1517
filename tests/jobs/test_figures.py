import numpy as np
import pytest
from scipy.stats import binomtest

from dsfusion_core.statistics.calibration import Reliability, ReliabilityDiagram
from dsfusion_jobs.reports.figures import pool_thin_bins, trust, wilson_interval


def test_thin_bins_join_their_neighbours():
    counts = np.array([1.0, 9, 40, 20, 5])
    points = ReliabilityDiagram(
        np.array([0.1, 0.3, 0.5, 0.7, 0.9]), np.array([1, 1 / 9, 0.5, 0.5, 1]), counts
    )
    pooled = pool_thin_bins(points)
    assert pooled.n_answers.tolist() == [10, 40, 25]
    np.testing.assert_allclose(pooled.accuracy, [2 / 10, 20 / 40, 15 / 25])
    np.testing.assert_allclose(pooled.mean_confidence, [2.8 / 10, 0.5, 18.5 / 25])


@pytest.mark.parametrize(("right", "count"), [(0, 1), (3, 10), (10, 10), (970, 1000)])
def test_the_interval_is_scipys(right, count):
    expected = binomtest(right, count).proportion_ci(method="wilson")
    np.testing.assert_allclose(wilson_interval(np.array(right / count), np.array(count)), expected, atol=1e-6)


def test_a_few_cases_are_one_dot_with_an_interval():
    curve = Reliability.of(np.array([0.2, 0.5, 0.8]), np.array([False, True, True]))
    diagram = trust({"confidence": curve}, 3).figure.axes[0]
    np.testing.assert_allclose(diagram.lines[-1].get_xydata(), [[0.5, 2 / 3]])
    (bar,) = diagram.collections[0].get_segments()
    np.testing.assert_allclose(bar[:, 1], binomtest(2, 3).proportion_ci(method="wilson"), atol=1e-6)
