import numpy as np
import pandas as pd
import pytest

from dsfusion_jobs.classify.pairs import SubjectRows, against_one, pair_sections


def subject(name, offset, direction):
    """Two states, 10 deviations apart. Every subject has the same noise."""
    y = np.repeat([0, 1], 50)
    x = offset + direction * 10 * y[:, None] + np.random.default_rng(0).normal(size=(100, 2))
    return SubjectRows(name, x, y, np.arange(100) % 50 < 10)


def test_a_baseline_undoes_an_offset_and_not_a_reversal():
    subjects = [subject("a", 0, 1), subject("shifted", -100, 1), subject("reversed", 10, -1)]
    pairs = pd.DataFrame([row for one in subjects for row in against_one(one, subjects, 2)])
    of_a = pairs[pairs.trained_on == "a"].set_index("subject")
    np.testing.assert_array_equal(of_a[["unnormalised", "normalised"]], [[np.nan] * 2, [0.5, 1], [0, 0]])

    # Rows that never overlap are as far apart as the ROC can tell. For equal variances, D = d^2 / (2 s^2).
    assert of_a.roc["shifted"] == 0.5
    assert of_a.entropy["shifted"] == pytest.approx(
        np.sum(100**2 / (2 * subjects[0].x.var(axis=0))), rel=0.01
    )
    assert of_a.entropy["a"] < 0.01
    assert [section.figure is not None for section in pair_sections(pairs)] == [True, True]
