import pickle
from fractions import Fraction
from functools import reduce

import numpy as np
import pandas as pd
import pyds
import pytest
from sklearn.base import clone
from sklearn.datasets import load_wine, make_blobs
from sklearn.metrics import balanced_accuracy_score
from sklearn.model_selection import GridSearchCV
from sklearn.naive_bayes import GaussianNB, MultinomialNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from dsfusion_core import InputError
from dsfusion_core.learning import NAPS, Committee, DeepFeatures, LateFusion
from dsfusion_core.learning.naps.responses import (
    augmented_responses,
    frame_mass,
    imbalance,
    log_plausibilities,
)
from dsfusion_core.learning.shared.baselines import Baseline
from dsfusion_core.learning.shared.rules import MemberSkill, fuse, sugeno_lambda
from dsfusion_core.learning.shared.splits import LabelledRows, make_folds

SMALL = [
    LateFusion(["lda", "tree"]),
    NAPS(sensors=6, bags=9),
    Committee(2, kinds=["svm"]),
    DeepFeatures([16], steps=150, selection=False),
]

# Three members on one row of two classes. Each class's densities are 0.4, 0.4, 0.1, or 0.5, 0.3, 0.2.
P = np.array([[[0.9, 0.1]], [[0.4, 0.6]], [[0.3, 0.7]]])
SKILL = MemberSkill(np.array([0.9, 0.75, 0.6]), np.array([[0.4, 0.5], [0.4, 0.3], [0.1, 0.2]]))
LAMBDA = (-0.24 + (0.24**2 + 4 * 0.016 * 0.1) ** 0.5) / (2 * 0.016)  # 0.016 l^2 + 0.24 l - 0.1 = 0
TWO = 0.8 + 0.16 * LAMBDA


def dempster():
    """Reliabilities of 2 p - 1: 0.8, 0.5 and 0.2."""
    frame = Fraction(2, 10) * Fraction(5, 10) * Fraction(8, 10)
    a, b = Fraction(92 * 70 * 86, 10**6) - frame, Fraction(28 * 80 * 94, 10**6) - frame
    return [float(a + frame / 2), float(b + frame / 2)]


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("vote", [1, 2]),
        ("weighted-vote", [np.log(9), np.log(3) + np.log(1.5)]),
        ("max", [0.9, 0.7]),
        ("mean", [1.6, 1.4]),
        ("median", [0.4, 0.6]),
        ("dempster", dempster()),
        ("sugeno", [0.4, 0.5]),
        ("choquet", [0.9 * 0.4 + 0.4 * (TWO - 0.4) + 0.3 * (1 - TWO), 0.7 * 0.2 + 0.6 * 0.3 + 0.1 * 0.5]),
    ],
)
def test_each_rule_on_a_worked_example(rule, expected):
    np.testing.assert_allclose(fuse(rule, P, SKILL)[0], np.divide(expected, sum(expected)), atol=1e-8)
    if rule not in ("sugeno", "choquet"):
        abstaining = np.concatenate([P, np.full((1, 1, 2), np.nan)])
        np.testing.assert_allclose(
            fuse(rule, abstaining, SKILL.take([0, 1, 2, 0])), fuse(rule, P, SKILL), atol=1e-8
        )


def test_sugeno_lambda():
    assert sugeno_lambda(np.array([0.8, 0.7])) == pytest.approx(-0.5 / 0.56)


@pytest.mark.parametrize("classes", [2, 3, 4, 6])
def test_composite_focal_sets_against_pyds(classes):
    partitions, random = augmented_responses(classes), np.random.default_rng(classes)
    masses = [random.dirichlet(np.ones(sides.max() + 2), 1) for sides in partitions]
    sources = [
        pyds.MassFunction(
            [
                *((np.flatnonzero(sides == s), m) for s, m in enumerate(own[0, :-1])),
                (range(classes), own[0, -1]),
            ]
        )
        for sides, own in zip(partitions, masses, strict=True)
    ]
    fused = reduce(pyds.MassFunction.combine_conjunctive, sources)
    assert frame_mass(masses, partitions)[0] == pytest.approx(fused[frozenset(range(classes))], rel=1e-9)
    ratios = np.exp(log_plausibilities(masses, partitions)[0]) / [fused.pl({k}) for k in range(classes)]
    np.testing.assert_allclose(ratios, ratios[0])


def test_table_7_2_and_the_uncertainties():
    first_sides = [np.flatnonzero(sides == 0).tolist() for sides in augmented_responses(4)[1:]]
    assert first_sides == [[0], [1], [2], [3], [0, 1], [0, 2], [0, 3]]
    assert imbalance(np.array([[0.25] * 4, [1, 0, 0, 0], [0.5, 0.5, 0, 0]])) == pytest.approx([0, 1, 3**-0.5])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", SMALL, ids=lambda estimator: type(estimator).__name__)
def test_scikit_learns_checks(estimator):
    statuses = [result["status"] for result in check_estimator(estimator)]
    assert statuses.count("passed") > 40


@pytest.mark.parametrize("estimator", SMALL, ids=lambda estimator: type(estimator).__name__)
def test_in_a_grid_search_and_at_chance_when_shuffled(estimator):
    x, y = load_wine(return_X_y=True)
    grid = {f"{type(estimator).__name__.lower()}__balanced": [True, False]}
    search = GridSearchCV(
        make_pipeline(StandardScaler(), estimator), grid, cv=2, scoring="balanced_accuracy", refit=False
    )
    assert search.fit(x, y).best_score_ > 0.85
    assert search.fit(x, np.random.default_rng(0).permutation(y)).best_score_ < 0.45


def views(rows=300):
    x, y = make_blobs(rows, 8, centers=6, cluster_std=3.5, random_state=0)
    noise = np.random.default_rng(0).normal(size=(rows, 4))
    return pd.DataFrame(
        np.c_[x, noise], columns=[f"{view}__{k}" for view in ("a", "b", "noise") for k in range(4)]
    ), y


@pytest.mark.parametrize("estimator", [LateFusion(), NAPS(sensors=12), NAPS("paper", sensors=12)], ids=str)
def test_a_missing_view_costs_certainty(estimator):
    x, y = views()
    estimator.fit(x[:200], y[:200])
    whole, without = x[200:], x[200:].assign(**dict.fromkeys(x.filter(like="a__"), np.nan))
    assert estimator.score(whole, y[200:]) > 0.9
    assert estimator.score(without, y[200:]) > 0.5
    assert (estimator.uncertainty(without) > estimator.uncertainty(whole)).mean() > 0.9
    np.testing.assert_allclose(estimator.uncertainty(whole * np.nan), 1)


@pytest.mark.parametrize("estimator", SMALL, ids=lambda estimator: type(estimator).__name__)
def test_tasks_may_run_apart_and_in_any_order(estimator):
    x, y = views()
    groups = np.arange(len(y)) % 3
    assembled = clone(estimator)
    training = assembled.prepare(x, y, groups)
    parts = []
    for task in reversed(assembled.tasks(training)):
        elsewhere = clone(estimator)
        its_training = elsewhere.prepare(x, y, groups)
        before = pickle.dumps(elsewhere)
        parts.insert(0, pickle.loads(pickle.dumps(elsewhere.work(its_training, task))))
        assert pickle.dumps(elsewhere) == before
    assembled.finish(training, parts)
    assembled.drop_unused_parts()
    expected = clone(estimator).fit(x, y, groups).predict_proba(x)
    np.testing.assert_allclose(assembled.answer(x.to_numpy()).scores, expected, atol=1e-12)


def test_any_classifier_may_be_a_member_and_one_that_fails_is_dropped():
    model = LateFusion([GaussianNB(), MultinomialNB()]).fit(*views())
    assert {"a:GaussianNB", "b:GaussianNB"} <= set(model.members_)
    assert sum("MultinomialNB could not be fitted" in note for note in model.notes_) == 3


@pytest.mark.parametrize("variant", ["measured", "paper", "one-against-all"])
def test_ambiguous_labels_teach_what_they_can(variant):
    x, y = make_blobs(240, 4, centers=3, random_state=0)
    labels = np.array(["a", "b", "c"], object)[y]
    labels[(y < 2) & (np.arange(240) > 30)] = "a|b"
    model = NAPS(variant, sensors=6).fit(x[:160], labels[:160])
    assert model.classes_.tolist() == ["a", "b", "c"]
    assert model.score(x[160:], np.array(["a", "b", "c"])[y[160:]]) > 0.9


def test_many_classes_and_a_class_of_one_row():
    x, y = make_blobs(600, 6, centers=40, cluster_std=0.4, random_state=0)
    y[0] = 40
    assert NAPS(sensors=3, bags=5).fit(x[:400], y[:400]).score(x[400:], y[400:]) > 0.9


@pytest.mark.parametrize("split", ["kfold", "subjects", "within", "baseline"])
def test_no_test_window_overlaps_a_training_window(split):
    starts, subjects = np.tile(np.arange(100.0), 4), np.repeat(list("pqrs"), 100)
    rows = LabelledRows(
        np.where(starts < 60, "rest", "task"), subjects, subjects, np.array([starts, starts + 3])
    )
    for fold in make_folds(rows, split, 4, 1, 0.2, 0):
        close = np.abs(starts[fold.test, None] - starts[fold.train]) < 3
        assert not (close & (subjects[fold.test, None] == subjects[fold.train])).any()
        assert set(rows.labels[fold.train]) == set(rows.labels[fold.test]) == {"rest", "task"}
        if split == "baseline":
            assert starts[fold.train].tolist() == [*range(12), *range(60, 68)]
            assert (len(fold.test), fold.purged) == (74, 6)


@pytest.mark.parametrize(
    ("settings", "models_by_response"),
    [
        ({"variant": "paper"}, [9] * 8),
        ({"variant": "paper-once"}, [6] * 8),
        ({"variant": "paper-once", "responses": "one-against-rest"}, [0, 6, 6, 6, 6, 0, 0, 0]),  # Table 7.14
        ({"variant": "paper-once", "responses": "two-against-two"}, [0, 0, 0, 0, 0, 6, 6, 6]),  # Table 7.15
        ({"variant": "six-forests"}, [6, 0, 0, 0, 0, 0, 0, 0]),  # Table 7.12
    ],
    ids=str,
)
def test_the_chapters_choices_of_sensors_and_responses(settings, models_by_response):
    x, y = make_blobs(300, 6, centers=4, random_state=0)
    model = NAPS(sensors=9, **settings).fit(x[:200], y[:200])
    assert [len(models) for models in model._models] == models_by_response
    assert model.score(x[200:], y[200:]) > 0.95


def test_two_against_two_needs_four_classes():
    with pytest.raises(InputError, match="need four classes"):
        NAPS(responses="two-against-two").fit(*load_wine(return_X_y=True))


@pytest.mark.parametrize("kind", ["forest", "boosting", "autoencoder-forest"])
def test_the_rivals_find_a_rare_class_despite_an_empty_column(kind):
    x, y = make_blobs([400, 400, 24], 5, random_state=0)
    x[:, 0] = np.nan
    predicted = Baseline(kind).fit(x[::2], y[::2]).predict(x[1::2])
    assert balanced_accuracy_score(y[1::2], predicted) > 0.95
