"""Rows that are correlated within subjects and in time must not make a model sure."""

import numpy as np
import pytest
from sklearn.base import clone

from dsfusion_core.learning import NAPS, Committee, DeepFeatures, LateFusion
from dsfusion_core.learning.naps.bagging import bag_trees, bag_trees_by_fold
from support.subjects import signatures, wandering

METHODS = [
    LateFusion(["lda", "knn", "tree"]),
    NAPS(sensors=20),
    NAPS("paper", sensors=10),
    NAPS(sensors=10, resampling="smote"),
    Committee(2),
    DeepFeatures([16], steps=100, selection=False),
]


@pytest.mark.parametrize("n_subjects", [2, 3, 8])
@pytest.mark.parametrize("estimator", METHODS, ids=str)
def test_signatures_without_signal_make_no_method_sure(estimator, n_subjects):
    for seed in (100, 101):
        model = clone(estimator).fit(*signatures(n_subjects, seed))
        confidence = model.predict_proba(signatures(20, seed + 50, rows=5)[0]).max(axis=1)
        assert (confidence > 0.9).mean() <= 0.02
        assert any("too few" in note for note in model.notes_)


@pytest.mark.parametrize("estimator", METHODS, ids=str)
def test_a_real_signal_in_enough_subjects_earns_confidence(estimator):
    model = clone(estimator).fit(*signatures(8, 0, effect=4, strength=1))
    x, y, _ = signatures(10, 1, effect=4, strength=1)
    assert np.median(model.predict_proba(x)[np.arange(len(y)), y]) > 0.95
    assert model.notes_ == []


def test_neighbours_in_time_do_not_vouch_for_each_other_without_groups():
    random = np.random.default_rng(0)
    x = wandering(random, (1200, 12), memory=0.98)
    y = np.arange(1200) // 50 % 2
    model = LateFusion(["knn"]).fit(x[:600], y[:600])
    assert (model.predict_proba(x[600:]).max(axis=1) > 0.9).mean() <= 0.02


def test_a_baseline_with_no_signal_does_not_make_an_adapted_committee_sure():
    general = Committee(2).fit(*signatures(6, 0, effect=4, strength=1))
    x = wandering(np.random.default_rng(1), (240, 12), memory=0.5)
    y = np.arange(240) // 5 % 2
    assert (general.adapt(x[:40], y[:40]).predict_proba(x[40:]).max(axis=1) > 0.9).mean() <= 0.02


def test_out_of_bag_votes_by_fold_see_through_signatures():
    x, y, subjects = signatures(30, 0, rows=10)
    by_row = bag_trees(x, y, 2, 24, 1.0, True, 1)
    by_fold = bag_trees_by_fold(x, y, subjects % 4, 2, 24, 1.0, True, 1)
    assert np.mean(by_row.votes.argmax(axis=1) == y) > 0.95
    assert np.mean(by_fold.votes.argmax(axis=1) == y) < 0.7
    assert (by_fold.votes.sum(axis=1) == 6).all()
    for bag in (by_row, by_fold):
        np.testing.assert_array_equal(bag.votes_on(x[::7], np.arange(0, len(x), 7)), bag.votes[::7])
