"""Candidates that are unlike the templates. The letters and series are simulated."""

import numpy as np
import pytest
from scipy import ndimage

from dsfusion_core import InputError
from dsfusion_core.matching import match_arrays, salt_and_pepper
from dsfusion_core.matching.damage import IMAGE_DAMAGE, VECTOR_DAMAGE
from dsfusion_core.matching.descriptions.figures import Figures
from dsfusion_core.matching.resampling import resample, rotations
from dsfusion_core.statistics.calibration import Reliability
from support.images import letters, mnist, moved, waves

ALPHABET = "БГДЖЗИЛПФЦЧЯ"


def lit_unevenly(images):
    return images * np.linspace(0.35, 1, images.shape[2]) + np.linspace(40, 0, images.shape[1])[:, None]


HARMLESS = {
    "clean": lambda images: images,
    "shifted": lambda images: moved(images, shift=0.1),
    "small": lambda images: moved(images, scale=(0.55, 0.75), shift=0.12),
    "turned": lambda images: moved(images, turn=20),
    "inverted": lambda images: 255 - images,
    "lit unevenly": lit_unevenly,
}
NOISY = {
    density: lambda images, density=density: salt_and_pepper(images, density) for density in (0.3, 0.6, 0.8)
}


@pytest.fixture(scope="module")
def matched():
    """The matches of all the changes, from one fit, and each change's rows."""
    candidates, truth = letters(ALPHABET, 4, seed=1)
    changes = HARMLESS | NOISY
    arrays = np.concatenate([change(candidates) for change in changes.values()])
    matches = match_arrays(*letters(ALPHABET, 6), arrays)
    rows = {name: slice(k * len(truth), (k + 1) * len(truth)) for k, name in enumerate(changes)}
    return matches, rows, truth


@pytest.mark.parametrize("change", HARMLESS)
def test_pose_polarity_and_light_do_not_matter(matched, change):
    matches, rows, truth = matched
    assert np.mean(matches.labels[rows[change]] == truth) >= 0.98


@pytest.mark.parametrize("change", HARMLESS | NOISY)
def test_trust_holds(matched, change):
    matches, rows, truth = matched
    is_right = matches.labels[rows[change]] == truth
    assert abs(matches.confidence[rows[change]].mean() - is_right.mean()) <= 0.06
    assert matches.prediction_sets()[rows[change]][truth[:, None] == matches.frame].mean() >= 0.92


def test_uncertainty_and_sets_grow_with_noise(matched):
    matches, rows, _ = matched
    levels = [rows[name] for name in ("clean", *NOISY)]
    assert (np.diff([matches.uncertainty[level].mean() for level in levels]) > 0).all()
    assert (np.diff([matches.prediction_sets()[level].sum() for level in levels]) > 0).all()


def test_letters_that_have_no_template():
    candidates, truth = letters(ALPHABET, 3, seed=1)
    matches = match_arrays(*letters(ALPHABET[:8], 6), candidates)
    is_new = ~np.isin(truth, matches.frame)
    assert np.mean(matches.status[is_new] == "unknown") >= 0.9
    assert np.mean(matches.status[~is_new] == "unknown") <= 0.08
    assert np.mean(matches.confidence[is_new] > 0.9) <= 0.02
    assert matches.belief[is_new].mean() < 0.5


@pytest.mark.parametrize("false_alarms", [0, 0.05, 0.3])
def test_false_alarms_are_as_asked(false_alarms):
    random = np.random.default_rng(0)
    labels = np.arange(6000) % 4
    points = random.normal(size=(4, 12))[labels] + 0.3 * random.normal(size=(6000, 12))
    matches = match_arrays(points[:3000], labels[:3000], points[3000:], false_alarms=false_alarms)
    assert np.mean(matches.status == "unknown") == pytest.approx(false_alarms, abs=0.04)
    assert np.median(matches.novelty) == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("sources", [1, 20])
def test_size_counts_where_it_tells_classes_apart(sources):
    templates, labels = (part[: 4 * sources] for part in letters("oOxK"))
    candidates, truth = letters("oO", seed=1)
    assert np.mean(match_arrays(templates, labels, moved(candidates, shift=0.1)).labels == truth) > 0.9


def test_a_flag_overrules_tuning():
    templates, labels = letters("oOxK")
    candidates, truth = letters("O", seed=1)
    shrunken = moved(candidates, scale=(0.7, 0.75))
    assert np.mean(match_arrays(templates, labels, shrunken).labels == "o") > 0.9
    assert np.mean(match_arrays(templates, labels, shrunken, ignore=["size"]).labels == truth) > 0.3
    with pytest.raises(InputError, match="'polarity'"):
        match_arrays(templates, labels, shrunken, ignore=["shade"])
    with pytest.raises(InputError, match="paper"):
        match_arrays(templates, labels, shrunken, ignore=["size"], method="paper")


def test_a_half_turn_and_polarity_count_where_they_tell_classes_apart():
    def with_negatives(images, labels):
        return np.concatenate([images, 255 - images]), np.concatenate([labels, np.char.add("-", labels)])

    candidates, truth = with_negatives(*letters("69", seed=1))
    matches = match_arrays(*with_negatives(*letters("69")), moved(candidates, turn=15))
    assert matches.labels.tolist() == truth.tolist()


def test_an_image_that_is_all_margin_is_never_sure():
    margin = np.full((1, 28, 28), 250.0)
    speckled = margin + np.random.default_rng(0).normal(size=(20, 28, 28))
    matches = match_arrays(*letters("AEKS"), np.concatenate([margin, lit_unevenly(margin), speckled]))
    assert matches.status[0] == "blank"
    assert matches.status[1] != "matched"
    assert np.isfinite(matches.masses).all()
    assert np.nanmax(matches.confidence) < 0.9
    assert matches.belief.max() < 0.2


def test_one_template_of_each_class_is_never_sure():
    templates, labels = (part[:4] for part in letters("AEKS"))
    matches = match_arrays(templates, labels, 255 - moved(templates, shift=0.1))
    assert matches.labels.tolist() == labels.tolist()
    assert np.isnan(matches.confidence).all()
    assert matches.belief.max() < 0.9


def test_series_from_three_examples_of_a_class():
    candidates, truth = waves(20, seed=1)
    assert np.mean(match_arrays(*waves(3), candidates).labels == truth) >= 0.95


def test_a_negative_series_is_turned_back_unless_it_is_another_class():
    templates, labels = waves(8)
    candidates, truth = waves(10, seed=1)
    assert np.mean(match_arrays(templates, labels, -candidates).labels == truth) >= 0.9
    both = np.concatenate([templates, -templates]), np.concatenate([labels, np.char.add("-", labels)])
    assert np.mean(match_arrays(*both, -candidates).labels == np.char.add("-", truth)) >= 0.9


def test_series_with_gaps_and_a_constant_channel():
    templates, labels = waves(8)
    candidates, truth = waves(4, seed=1)
    candidates[0] = np.nan
    candidates[1, 2:-2] = np.nan
    candidates[2:, ::9] = np.nan
    templates, candidates = (np.stack([a, np.ones_like(a)], axis=1) for a in (templates, candidates))
    matches = match_arrays(templates, labels, candidates)
    assert matches.status[0] == "blank"
    assert matches.confidence[1] < 0.9
    assert matches.belief[1] < 0.5
    assert matches.labels[2:].tolist() == truth[2:].tolist()
    assert np.isfinite(matches.masses).all()


def test_a_series_has_a_limit_and_a_vector_has_no_gaps():
    walks = np.random.default_rng(0).normal(size=(2, 100_001)).cumsum(axis=1)
    with pytest.raises(InputError, match="100,000"):
        match_arrays(walks, ["a", "b"], walks)
    with pytest.raises(InputError, match="100,000"):
        match_arrays(*waves(3), walks)
    vectors = np.random.default_rng(0).normal(size=(4, 64))
    with pytest.raises(InputError, match="NaN"):
        match_arrays(vectors, list("abab"), np.where(vectors > 1, np.nan, vectors))


def test_resampling_agrees_with_scipy():
    images = np.random.default_rng(0).random((1, 9, 12))
    matrix = 0.5 * rotations(np.array([25.0]))
    centre = np.array([[4.2, 5.1]])
    expected = ndimage.affine_transform(images[0], matrix[0], centre[0] - matrix[0] @ [3, 2], (7, 5), order=1)
    np.testing.assert_allclose(resample(images, matrix, centre, (7, 5), np.zeros(1))[0], expected, atol=1e-6)


def test_the_moments_of_a_bar():
    image = np.full((1, 40, 40), 200.0)
    image[0, 5:25, 22:30] = 10
    figures = Figures.find(image)
    assert figures.polarities.tolist() == [-1]
    assert figures.centres[0] == pytest.approx([14.5, 25.5], abs=1e-3)
    assert np.diag(figures.covariances[0]) == pytest.approx([20**2 / 12, 8**2 / 12], rel=0.05)


@pytest.mark.parametrize("kind", IMAGE_DAMAGE | VECTOR_DAMAGE)
def test_damage_of_strength_0_changes_nothing(kind):
    images = letters("AE", 1)[0][:4]
    damage = (IMAGE_DAMAGE | VECTOR_DAMAGE)[kind]
    unchanged = images - images.min() if kind == "light" else images
    np.testing.assert_allclose(damage(images, 0, np.random.default_rng(0)), unchanged, atol=0.01)
    assert not np.allclose(damage(images, 0.9, np.random.default_rng(0)), images, atol=1)


def test_reliability_of_the_published_method(data):
    images, labels = mnist(data)
    matches = match_arrays(images[:8000], labels[:8000], images[8000:], method="paper")
    assert Reliability.of(matches.confidence, matches.labels == labels[8000:]).error <= 0.02
