import pickle

import numpy as np
import pytest
from scipy.stats import norm
from sklearn.datasets import load_digits, load_wine
from sklearn.metrics.pairwise import cosine_similarity
from sklearn.utils.estimator_checks import check_estimator

from dsfusion_core import InputError
from dsfusion_core.learning import LateFusion, TemplateClassifier
from dsfusion_core.learning.templates.features import on_sphere
from dsfusion_core.matching import match_arrays

DIGITS = load_digits()
IMAGES, LABELS = DIGITS.images[:300], DIGITS.target[:300].astype(str)
CANDIDATES = DIGITS.images[300:400]


def two_normals(n_features, apart, seed):
    """Simulated: two classes whose means are that many deviations apart, in the first feature alone."""
    y = np.arange(1000) % 2
    x = np.random.default_rng(seed).normal(size=(len(y), n_features))
    x[:, 0] += apart * y
    return x, y


@pytest.fixture(scope="module")
def model():
    return TemplateClassifier().fit(IMAGES, LABELS)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_passes_the_checks_of_scikit_learn():
    check_estimator(TemplateClassifier())


@pytest.mark.parametrize(
    ("settings", "of_fit"),
    [
        ({}, {}),
        ({"method": "paper", "false_alarms": 0.3}, {}),
        ({"matters": ["size"]}, {"sources": np.arange(300)}),
        ({}, {"calibration": (DIGITS.images[400:500], DIGITS.target[400:500].astype(str))}),
    ],
)
def test_matches_as_match_arrays_does(settings, of_fit):
    model = TemplateClassifier(**settings, random_state=3).fit(IMAGES, LABELS, **of_fit)
    found = model.match(CANDIDATES)
    expected = match_arrays(IMAGES, LABELS, CANDIDATES, seed=3, **settings, **of_fit)
    for name in ("masses", "confidence", "status"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))
    assert model.predict(CANDIDATES).tolist() == expected.labels.tolist()


def test_the_chosen_class_has_its_confidence_and_a_blank_is_even(model):
    probabilities = model.predict_proba(CANDIDATES)
    confidence = model.match(CANDIDATES).confidence
    is_over_half = confidence > 0.5
    assert is_over_half.mean() > 0.9
    assert probabilities.max(axis=1)[is_over_half] == pytest.approx(confidence[is_over_half], abs=1e-5)
    assert model.predict_proba(np.zeros((1, 8, 8))) == pytest.approx(0.1)


def test_a_model_of_images_pickles(model):
    copy = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(copy.predict_proba(CANDIDATES), model.predict_proba(CANDIDATES))


def test_series_may_differ_in_length_and_have_gaps():
    random = np.random.default_rng(0)
    y = np.arange(60) % 2
    series = [np.sin(np.linspace(0, 10 + 30 * label, random.integers(60, 90))) for label in y]
    series = [values + random.normal(0, 0.1, len(values)) for values in series]
    series[0][5] = series[-1][7] = np.nan
    model = TemplateClassifier().fit(series[:40], y[:40])
    assert model.score(series[40:], y[40:]) == 1


@pytest.mark.parametrize("n_features", [1, 2, 40])
def test_on_the_sphere_correlation_is_the_cosine_from_its_centre(n_features):
    z = np.random.default_rng(0).normal(size=(6, n_features))
    expected = cosine_similarity(np.column_stack([z, np.full(6, n_features**0.5)]))
    assert np.corrcoef(on_sphere(z)[:, :, 0]) == pytest.approx(expected)


def test_the_units_of_features_do_not_count():
    x, y = load_wine(return_X_y=True)
    rescaled = x * 10.0 ** np.arange(-6, 7)
    model = TemplateClassifier().fit(x[::2], y[::2])
    other = TemplateClassifier().fit(rescaled[::2], y[::2])
    assert other.predict_proba(rescaled[1::2]) == pytest.approx(model.predict_proba(x[1::2]), abs=1e-3)
    assert model.score(x[1::2], y[1::2]) > 0.9


@pytest.mark.parametrize("n_features", [1, 2])
@pytest.mark.parametrize("apart", [0, 2])
def test_few_features_give_nearly_the_best_answer_and_no_more_confidence(n_features, apart):
    model = TemplateClassifier().fit(*two_normals(n_features, apart, seed=0))
    x, y = two_normals(n_features, apart, seed=1)
    best_possible = norm.cdf(apart / 2)
    assert model.score(x, y) > best_possible - 0.05
    assert model.predict_proba(x).max(axis=1).mean() < best_possible + 0.05


@pytest.mark.parametrize("n_features", [1, 2, 20])
def test_a_row_far_from_all_the_templates_is_unknown(n_features):
    model = TemplateClassifier(tabular=True).fit(*two_normals(n_features, 4, seed=0))
    far = np.full((2, n_features), [[100], [-100]])
    assert model.match(far).status.tolist() == ["unknown"] * 2
    assert model.predict_proba(far).max() < 0.6


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_one_template_of_each_class_is_never_sure(method):
    model = TemplateClassifier(method).fit([[0.0], [1.0]], ["low", "high"])
    assert model.predict([[0.1], [0.9]]).tolist() == ["low", "high"]
    assert model.predict_proba([[0.0], [0.9], [50.0]]).max() < 0.9


def test_is_a_member_on_views_with_missing_cells():
    x, y = load_wine(return_X_y=True)
    x[np.random.default_rng(0).random(x.shape) < 0.05] = np.nan
    model = LateFusion(["templates"], views={"one": [0], "rest": range(1, 13)}).fit(x[::2], y[::2])
    assert model.notes_ == []
    assert model.score(x[1::2], y[1::2]) > 0.9


@pytest.mark.parametrize(
    ("settings", "x", "words"),
    [
        ({"tabular": True}, IMAGES, "rows of features"),
        ({"tabular": "yes"}, IMAGES, "tabular must be"),
        ({"tabular": True, "ignore": ["polarity"]}, IMAGES[:, 0], "no traits"),
        ({"method": "best"}, IMAGES, "method"),
        ({"false_alarms": 2}, IMAGES, "false_alarms"),
        ({}, IMAGES * np.where(np.arange(300) == 7, np.nan, 1)[:, None, None], "array 7 .* NaN"),
    ],
)
def test_bad_settings_and_templates_are_refused(settings, x, words):
    with pytest.raises(InputError, match=words):
        TemplateClassifier(**settings).fit(x, LABELS)


def test_candidates_of_another_shape_are_refused(model):
    with pytest.raises(InputError, match=r"\(8, 8\) but candidates \(8, 7\)"):
        model.predict(CANDIDATES[:, :, :7])
