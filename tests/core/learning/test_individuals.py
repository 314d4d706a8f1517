from itertools import product

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import logsumexp
from sklearn.metrics import roc_auc_score

from dsfusion_core import InputError
from dsfusion_core.learning import Committee, DeepFeatures, LateFusion
from dsfusion_core.learning.committee.plofs import plofs
from dsfusion_core.learning.committee.similarity import bhattacharyya, relative_entropy, roc_distance
from dsfusion_core.learning.deep.networks import Objective, backpropagate, train_rbm
from dsfusion_core.learning.deep.stability import stability
from dsfusion_core.learning.shared.layers import Layer
from dsfusion_core.learning.shared.resampling import resample


def test_divergences_equal_their_integrals():
    f, g, arguments = (
        stats.norm(1, 2),
        stats.norm(-0.5, 0.7),
        np.array([[1, 1], [4, 4], [-0.5, -0.5], [0.49, 0.49]]),
    )
    assert relative_entropy(*arguments) == pytest.approx(
        2 * integrate.quad(lambda x: f.pdf(x) * (f.logpdf(x) - g.logpdf(x)), -20, 20)[0]
    )
    assert bhattacharyya(*arguments) == pytest.approx(
        -2 * np.log(integrate.quad(lambda x: np.sqrt(f.pdf(x) * g.pdf(x)), -20, 20)[0])
    )
    a, b = f.rvs((30, 1), 0), g.rvs((50, 1), 1)
    assert roc_distance(a, b) == pytest.approx(abs(roc_auc_score(np.arange(80) < 30, np.r_[a, b]) - 0.5))


def test_planted_features_are_found():
    random = np.random.default_rng(0)
    z = random.normal(size=(500, 80))
    y = (z[:, 7] - z[:, 31] + z[:, 60] > 0).astype(int)
    assert np.flatnonzero(stability(z, y, random) > 0.8).tolist() == [7, 31, 60]
    z[:, 2] = (z[:, 7] - z[:, 31] + z[:, 60] + random.normal(size=500)) / 2  # best alone, and needless later
    assert sorted(plofs(z, y, 4, 0)[:3]) == [7, 31, 60]


@pytest.mark.parametrize("classes", [0, 3])
def test_gradients_equal_finite_differences(classes):
    random = np.random.default_rng(0)
    layers = [
        Layer(random.normal(size=shape), random.normal(size=shape[1])) for shape in ((4, 6), (6, 3), (3, 5))
    ]
    targets = np.c_[np.eye(3)[random.integers(3, size=8)], random.normal(size=(8, 2))]
    targets[2, 4] = np.nan
    rest = (
        random.normal(size=(8, 4)),
        Objective(targets, classes, random.random(8)),
        [2.0 * random.integers(2, size=(8, n)) for n in (4, 6, 3)],
    )
    for layer, slopes in zip(layers, backpropagate(layers, *rest)[1], strict=True):
        for part, slope in ((layer.weights, slopes.weights), (layer.biases, slopes.biases)):
            for index in np.ndindex(part.shape):
                losses = []
                for step in (1e-6, -2e-6, 1e-6):
                    part[index] += step
                    losses.append(backpropagate(layers, *rest)[0])
                assert slope[index] == pytest.approx((losses[0] - losses[1]) / 2e-6, abs=1e-7)


@pytest.mark.parametrize("gaussian", [False, True])
def test_training_raises_the_exact_likelihood(gaussian):
    random = np.random.default_rng(0)
    v = np.array([[1, 1, 0, 0, 1], [0, 0, 1, 1, 0]], float)[random.integers(2, size=200)]
    v = 4 * v - 2 + random.normal(size=v.shape) if gaussian else v
    hidden, likelihoods = np.array(list(product([0, 1], repeat=3))), []
    for steps in (0, 600):
        layer, c = train_rbm(v, 3, gaussian, steps, 0.1, np.random.default_rng(1))
        weights, b = layer.weights, layer.biases
        means = hidden @ weights.T + c
        joint = v @ means.T + hidden @ b - gaussian * np.square(v).sum(axis=1, keepdims=True) / 2
        summed = np.square(means).sum(axis=1) / 2 if gaussian else np.logaddexp(0, means).sum(axis=1)
        likelihoods.append(logsumexp(joint, axis=1).mean() - logsumexp(hidden @ b + summed))
    assert likelihoods[1] > likelihoods[0] + 1.5


def people(count=5, rows=120):
    """Each has their own offset and scale, and the last has the effect on another feature."""
    random, y = np.random.default_rng(0), np.tile([0, 1], count * rows // 2)
    x, groups = random.normal(size=(count * rows, 6)), np.repeat(range(count), rows)
    x[np.arange(len(y)), (groups == count - 1) * 1] += 4 * y
    return x * random.uniform(0.5, 2, (count, 6))[groups] + random.normal(0, 8, (count, 6))[groups], y, groups


def test_a_committee_fits_a_new_person_without_training_again():
    x, y, groups = people()
    general = Committee(4, chosen=3).fit(x[groups < 3], y[groups < 3], groups[groups < 3])
    for person, normalised in ((3, True), (4, False)):
        own, labels = x[groups == person], y[groups == person]
        adapted = general.adapt(own[:24], labels[:24])
        scores = {
            name: np.mean(v.scores.argmax(axis=1) == labels[24:])
            for name, v in adapted.answer_with_parts(own[24:]).items()
        }
        assert min(scores["fused"], scores["scenario-5"]) > 0.88
        assert (scores["scenario-2"] > 0.88) == normalised
        assert adapted._pool[0] is general._pool[0]
    assert "Ann has one class in the baseline" in general.adapt(x[:1], y[:1], "Ann").notes_[-1]
    with pytest.raises(InputError, match="one class each"):
        Committee().fit(x, y, y)


@pytest.mark.parametrize("options", [{"adaptive": False, "learning_rate": 1e4}, {"pretrain_rate": 1e3}])
def test_a_network_that_diverges_names_the_setting(options):
    with pytest.raises(InputError, match=list(options)[-1]):
        DeepFeatures(steps=90, **options).fit(*people()[:2])


def test_an_autoencoder_learns_from_unlabelled_rows():
    x, y, _ = people(1, 400)
    x = x[:, 1:2] + np.random.default_rng(0).normal(size=(400, 12))
    model = DeepFeatures([10, 4], network="autoencoder", steps=300).fit(x[:10], y[:10], unlabelled=x[10:])
    assert model.features(x).shape == (400, 4)
    assert model.score(x[10:], y[10:]) > 0.9


@pytest.mark.parametrize("method", ["under", "over", "smote", "borderline", "adasyn"])
def test_the_balancing_of_section_7_3_2(method):
    y = np.repeat(range(4), [290, 95, 14, 1])
    x = np.random.default_rng(0).normal(size=(400, 2)) + 50 * (y == 2)[:, None]
    new = resample(x, y, method, 0, np.array(list("abcd")))
    new_x, new_y, origin, notes = new.x, new.y, new.origin, new.notes
    assert np.bincount(new_y).tolist() == ([100, 95, 14, 1] if method == "under" else [100, 95, 100, 100])
    np.testing.assert_equal(new_x[origin >= 0], x[origin[origin >= 0]])
    assert (new_x[new_y == 2] > 45).all()
    assert any("'c', so smote stood in" in note for note in notes) == (method in ("borderline", "adasyn"))


@pytest.mark.parametrize(
    "estimator", [LateFusion(["lda", "knn"]), DeepFeatures([8], steps=200), Committee(2)], ids=str
)
def test_resampling_raises_the_recall_of_a_rare_class(estimator):
    random = np.random.default_rng(0)
    y = (random.random(3000) < 0.06).astype(int)
    x = random.normal(size=(3000, 3)) + 0.8 * y[:, None]
    plain, resampled = (
        estimator.set_params(balanced=False, resampling=name)
        .fit(x[:1000], y[:1000])
        .predict(x[1000:][y[1000:] == 1])
        .mean()
        for name in ("none", "smote")
    )
    assert resampled > plain + 0.25


def test_the_committee_of_section_7_3_3_drops_weak_members_and_votes():
    x, y, groups = people()
    general = Committee(5, bootstrap_vote=True).fit(x[groups < 3], y[groups < 3], groups[groups < 3])
    own, labels = x[groups == 4], y[groups == 4]
    adapted = general.adapt(own[:60], labels[:60])
    verdicts = adapted.answer_with_parts(own[60:])
    assert (verdicts["fused"].scores.argmax(axis=1) == verdicts["scenario-1"].scores.argmax(axis=1)).all()
    assert adapted.score(own[60:], labels[60:]) > 0.9

    # A line cannot be right on half of the rows of six classes that are all alike.
    no_signal = Committee(5, kinds=["svm"], bootstrap_vote=True).fit(x[:600, 2:], np.arange(600) // 2 % 6)
    assert len(no_signal._pool[0].voters) == 1
    assert "passed 50%" in no_signal.notes_[0]
