import numpy as np
import pytest
from sklearn.calibration import calibration_curve

from dsfusion_core import InputError
from dsfusion_core.matching import match_arrays
from dsfusion_core.matching.matches import took_noisy_route
from dsfusion_core.matching.trust.appearance import no_appearance
from dsfusion_core.matching.trust.confidence import Confidence
from dsfusion_core.matching.trust.examples import Clues, LabelledClues
from dsfusion_core.statistics.calibration import Reliability, conformal_quantile
from support.images import chars74k, glyphs, mnist


def scored(matches, truth, coverage=0.95):
    sets = matches.prediction_sets(coverage)
    return Reliability.of(matches.confidence, matches.labels == truth).error, sets[
        truth[:, None] == matches.frame
    ].mean()


def test_reliability_agrees_with_scikit_learn():
    random = np.random.default_rng(0)
    stated = random.random(3000)
    right = random.random(3000) < stated**2
    found = Reliability.of(stated[:1000], right[:1000]) + Reliability.of(stated[1000:], right[1000:])
    accuracy, mean = calibration_curve(right, stated, n_bins=15)
    np.testing.assert_allclose(found.diagram()[:2], [mean, accuracy])
    assert found.error == pytest.approx(
        np.average(abs(accuracy - mean), weights=np.histogram(stated, 15, (0, 1))[0])
    )
    answered, accuracy = found.answering()
    assert accuracy[100] == right[np.argsort(-stated)][: int(answered[100])].mean()


def test_the_conformal_rank():
    found = [conformal_quantile(np.arange(1.0, 20), coverage) for coverage in (0.5, 0.9, 0.95, 0.96)]
    assert found == [10, 18, 19, np.inf]


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_held_out_templates_calibrate_a_hard_problem(method):
    candidates, truth = glyphs(1000, 5, seed=1, noise=8)
    matches = match_arrays(*glyphs(400, 5, noise=8), candidates, method=method)
    assert np.mean(matches.labels == truth) < 0.8
    error, covered = scored(matches, truth, 0.9)
    assert error < 0.04
    assert 0.88 < covered < 0.93


def test_a_calibration_set_corrects_for_harder_candidates():
    candidates, truth = glyphs(1000, 5, seed=1, noise=8)
    matches = match_arrays(*glyphs(50, 5), candidates, calibration=glyphs(400, 5, seed=2, noise=8))
    error, covered = scored(matches, truth)
    assert error < 0.04
    assert 0.93 < covered < 0.97


def test_a_source_is_held_out_with_its_relatives():
    """Each simulated source comes four times over, so one that is held out alone is always matched."""
    images, labels = glyphs(100, 5, noise=8)
    copies = np.repeat(images.reshape(100, 5, -1), 4, axis=0).reshape(-1, *images.shape[1:])
    candidates, truth = glyphs(600, 5, seed=1, noise=8)
    matches = match_arrays(copies, np.tile(labels, 4), candidates)
    assert np.mean(matches.labels == truth) < 0.8
    assert scored(matches, truth)[0] < 0.1


def test_a_faultless_sample_leaves_a_tie_in_doubt():
    def clues(leads):
        log_support = np.column_stack([0 * leads, -leads])
        return Clues(log_support, 0.9 * np.exp(log_support), no_appearance(leads))

    leads = np.random.default_rng(0).uniform(0.2, 1, 1000)
    examples = LabelledClues(clues(leads), np.zeros(1000, int), np.zeros(1000, bool))
    tie, clear = Confidence.fit(examples, allows_new=True)(clues(np.array([0.0, 0.6])))
    assert tie < 0.9
    assert clear > 0.99


@pytest.mark.parametrize("cut", [1000, 8000, 8130])
@pytest.mark.parametrize("load", [mnist, chars74k])
def test_real_data(data, load, cut):
    images, labels = (part[: cut + 2500] for part in load(data))
    matches = match_arrays(images[:cut], labels[:cut], images[cut:])
    error, covered = scored(matches, labels[cut:])
    assert covered >= 0.94

    # Every class here is known, so the allowance for a new one is an error by design, and has a limit of its own.
    on_main_route = ~took_noisy_route(matches)
    among_known = matches._calibration[0].confidence.among_known(matches._clues().take(on_main_route))
    assert Reliability.of(among_known, (matches.labels == labels[cut:])[on_main_route]).error <= 0.02
    assert error <= (0.02 if load is mnist else 0.035)


def test_nothing_to_learn_from_is_not_guessed():
    matches = match_arrays(*glyphs(1), glyphs(1)[0])
    assert np.isnan(matches.confidence).all()
    with pytest.raises(InputError, match="too few templates"):
        matches.prediction_sets()


def test_a_blank_candidate_could_be_anything():
    matches = match_arrays(*glyphs(20), np.zeros((1, 12, 12)))
    assert np.isnan(matches.confidence[0])
    assert matches.prediction_sets().all()
