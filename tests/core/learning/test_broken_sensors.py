"""A broken source costs no more than an absent one, and the whole table shows what no row does."""

from functools import reduce

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from dsfusion_core.learning import NAPS, Committee, DeepFeatures, LateFusion
from dsfusion_core.learning.checks.survey import Survey
from dsfusion_core.learning.late_fusion.mixing import fit_mixing
from dsfusion_core.learning.shared.verdict import Verdict
from support.subjects import sensors

METHODS = [LateFusion(["lda", "knn"]), NAPS(sensors=12), Committee(2), DeepFeatures([16], steps=150)]
FAULTS = {
    "zeroed": lambda values: values * 0,
    "noisy": lambda values: (
        values + 4 * values.std().to_numpy() * np.random.default_rng(0).normal(size=values.shape)
    ),
    "offset": lambda values: values + 4 * values.std(),
    "larger": lambda values: values * 1000,
    "smaller": lambda values: values / 10,
    "reordered": lambda values: values.to_numpy()[:, ::-1],
    "negated": lambda values: -values,
}
TRAINING = sensors(6, seed=1)
NEW = sensors(4, seed=2)
X = NEW.filter(like="__")


def fitted(estimator, table=TRAINING):
    return clone(estimator).fit(table.filter(like="__"), table.label, table.subject)


def broken(prefix, fault, x=X):
    x = x.copy()
    columns = x.columns[x.columns.str.startswith(prefix)]
    x[columns] = fault(x[columns])
    return x


@pytest.fixture(scope="module", params=METHODS, ids=lambda estimator: type(estimator).__name__)
def model(request):
    return fitted(request.param)


@pytest.fixture(scope="module")
def late():
    return fitted(LateFusion(["lda"]))


@pytest.mark.parametrize("prefix", ["eeg__", "skin__", "eeg__C4__"])
def test_a_broken_view_or_channel_costs_what_an_absent_one_does(model, prefix):
    absent = model.score(broken(prefix, lambda values: np.nan), NEW.label)
    assert absent > 0.8
    for name, fault in FAULTS.items():
        assert model.score(broken(prefix, fault), NEW.label) > absent - 0.015, name


def test_new_subjects_are_not_broken_sensors(model):
    verdict = model.answer(X.to_numpy())
    assert verdict.discounts.mean() < 0.01
    assert not verdict.is_unknown.any()


@pytest.mark.parametrize("fault", FAULTS)
def test_a_row_unlike_training_in_every_view_is_unsure(model, fault):
    verdict = model.answer(broken("", FAULTS[fault]).to_numpy())
    assert verdict.is_unknown.mean() > 0.95
    assert verdict.uncertainty.mean() > 0.9
    assert verdict.scores.max(axis=1).mean() < 0.4


def test_a_rows_answer_does_not_depend_on_the_others(model):
    mixed = pd.concat([X[:20], broken("ecg", FAULTS["noisy"])[:20], broken("", FAULTS["larger"])[:20]])
    alone = [model.predict_proba(mixed[k : k + 1])[0] for k in range(0, 60, 7)]
    np.testing.assert_allclose(model.predict_proba(mixed)[::7], alone, atol=1e-5)


def test_one_wild_column_does_not_condemn_its_view(late):
    x = X.assign(ecg__0=X.ecg__0 * 1e6)
    np.testing.assert_allclose(late.predict_proba(x), late.predict_proba(X.assign(ecg__0=np.nan)))


def test_a_healthy_view_of_other_rows_is_overruled_and_named():
    def with_a_fourth_view(seed, n_subjects):
        more = (
            sensors(n_subjects, seed + 10)
            .filter(like="eeg__")
            .rename(columns=lambda name: name.replace("eeg", "meg"))
        )
        return sensors(n_subjects, seed).join(more)

    model = fitted(LateFusion(["lda"]), with_a_fourth_view(1, 6))
    x = broken("eeg", lambda values: np.roll(values, 30, axis=0), with_a_fourth_view(2, 4).filter(like="__"))
    _, health = survey(model, x)
    assert [view for view, own in health.items() if own.status != "ok"] == ["eeg"]
    overruling = model.score(x, NEW.label)
    model._overrules = False
    assert overruling > model.score(x, NEW.label) + 0.02


def test_an_adapted_committee_checks_a_person_against_their_own_baseline():
    person = sensors(1, seed=3, rows=300)
    x = person.filter(like="__") * 3 + 100  # like nobody in the pool
    in_baseline = np.arange(300) % 100 < 20
    adapted = fitted(Committee(2)).adapt(x[in_baseline], person.label[in_baseline])
    x, y = x[~in_baseline], person.label[~in_baseline]
    assert adapted.answer(x.to_numpy()).discounts.mean() < 0.02
    noisy = broken("eeg__C4", FAULTS["noisy"], x)
    assert adapted.score(noisy, y) > adapted.score(broken("eeg__C4", lambda values: np.nan, x), y) - 0.03
    assert adapted.answer(noisy.to_numpy()).discounts[:, 1].mean() > 0.75


def test_an_adapted_committee_still_cancels_noise_without_one_of_the_channels_that_share_it():
    """Only the first channel shows the class, and only its difference from either other channel is clear of noise."""
    random = np.random.default_rng(0)
    y = np.arange(2000) % 2
    shared = 5 * random.normal(size=(len(y), 1))
    x = shared + 0.3 * random.normal(size=(len(y), 3)) + np.outer(y, [3, 0, 0])
    general = Committee(2).fit(x[:1500], y[:1500], np.arange(1500) // 500)
    adapted = general.adapt(x[1500:1700], y[1500:1700])
    # The best possible is the normal distribution function at 3 / (2 * 0.3 * sqrt(2)), which is 0.9998.
    assert adapted.score(x[1700:] * [1, 1, np.nan], y[1700:]) > 0.97


def test_discounting_capping_and_sets_by_hand():
    verdict = Verdict(np.array([[1.0, 0, 0, 0], [0.6, 0.3, 0.1, 0], [0.25] * 4]), np.array([0, 0.5, 1]))
    np.testing.assert_allclose(verdict.discounted(0.6).scores[0], [0.7, 0.1, 0.1, 0.1])
    np.testing.assert_allclose(verdict.discounted(0.6).uncertainty, [0.4, 0.7, 1])
    np.testing.assert_allclose(verdict.capped(0.85).scores.max(axis=1), [0.85, 0.6, 0.25])
    assert verdict.prediction_sets(0.8).sum(axis=1).tolist() == [1, 2, 4]
    assert verdict.prediction_sets(0.95).sum(axis=1).tolist() == [1, 3, 4]


def test_classes_that_cannot_be_told_apart_share_their_score():
    random = np.random.default_rng(0)
    y = np.tile(range(4), 300)
    leader = np.where(y < 2, random.integers(2, size=len(y)), y)
    mixing = fit_mixing(0.8 * np.eye(4)[leader] + 0.05, y, np.full(len(y), 1 / len(y)))
    calibrated = mixing(0.8 * np.eye(4) + 0.05)
    np.testing.assert_allclose(
        calibrated, [[0.5, 0.5, 0, 0], [0.5, 0.5, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]], atol=0.06
    )


def survey(model, x, cuts=()):
    examiner = model.examiner()
    values = x.to_numpy()
    surveys = [
        Survey.of(values[rows], rows, model.answer(values[rows]), examiner.habits, examiner.parts)
        for rows in np.split(np.arange(len(x)), cuts)
    ]
    whole = reduce(lambda earlier, later: earlier.then(later, examiner.habits, examiner.parts), surveys)
    spans = whole.stuck_spans(examiner.habits)
    return spans, {health.view: health for health in examiner.examine(whole, spans)}


@pytest.mark.parametrize("cuts", [(), (1, 2, 35, 105, 106, 119, 120, 359), range(3, 360, 3)], ids=len)
def test_stuck_runs_are_found_wherever_the_blocks_were_cut(late, cuts):
    x = X.copy()
    for column, first, last in ((0, 0, 39), (1, 100, 119), (2, 300, 359), (3, 0, 359), (4, 50, 54)):
        x.iloc[first : last + 1, column] = x.iloc[first, column]
    spans, health = survey(late, x, list(cuts))
    assert spans == [(0, 0, 39, 40), (1, 100, 119, 20), (2, 300, 359, 60), (3, 0, 359, 360)]
    assert [view.status for view in health.values()] == ["stuck", "ok", "ok"]


@pytest.mark.parametrize(
    ("prefix", "fault", "status", "words"),
    [
        ("ecg", lambda values: np.nan, "absent", "'ecg' is empty"),
        ("ecg", lambda values: np.tile(values[:1], (len(values), 1)), "stuck", "the view 'ecg' is stuck"),
        ("ecg", lambda values: values * 1000, "another unit", "about 1,000 times"),
        (
            "ecg__3",
            lambda values: values / 10,
            "another unit",
            "'ecg__3' of the view 'ecg' is about 0.0",
        ),
        ("ecg__3", lambda values: values + 2.5 * values.std(), "drifted", "the column 'ecg__3'"),
        ("ecg", FAULTS["noisy"], "unfamiliar", "'ecg' looked unlike training,"),
    ],
)
def test_the_whole_table_names_the_fault(late, prefix, fault, status, words):
    _, health = survey(late, broken(prefix, fault))
    assert {view: own.status for view, own in health.items()} == {"eeg": "ok", "ecg": status, "skin": "ok"}
    assert words in health["ecg"].finding


def test_an_age_a_rare_flag_and_a_single_class_are_no_faults():
    def with_covariates(table):
        ages = 20 + 7 * pd.factorize(table.subject)[0]
        return table.assign(
            person__age=ages, person__flag=np.arange(len(table)) % 50 == 0, person__awake=table.label == "a"
        )

    model = fitted(LateFusion(["lda"]), with_covariates(TRAINING))
    one_class = with_covariates(sensors(1, seed=4, rows=3000))[1:1000].filter(like="__").astype(float)
    spans, health = survey(model, one_class.assign(person__flag=0.0))
    assert spans == []
    assert {own.status for own in health.values()} == {"ok"}
