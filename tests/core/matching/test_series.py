"""Descriptions of series, their projection, and damage. All series here are simulated."""

import pickle

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from dsfusion_core.foundation.errors import InputError
from dsfusion_core.matching.series.damage import SERIES_DAMAGE
from dsfusion_core.matching.series.features import LEVEL, fit_series_features
from dsfusion_core.matching.series.kernels import fit_kernels
from dsfusion_core.matching.series.preparation import (
    LONGEST_SERIES,
    check_series,
    gap_share,
    looks_like_series,
    stretched,
)
from dsfusion_core.matching.series.projection import fit_series_projection

NAN = np.nan
N_CLASSES = 6
LENGTH = 120


def simulate(per_class, seed, shortest=LENGTH):
    """Sums of sines, one for each class, each shifted and noisy. Shorter ones are faster and padded."""
    amplitudes, phases = np.random.default_rng(0).normal(size=(2, N_CLASSES, 8, 1))
    random = np.random.default_rng(seed)
    classes = np.repeat(np.arange(N_CLASSES), per_class)
    arrays = np.full((len(classes), LENGTH), NAN)
    for array, label in zip(arrays, classes, strict=True):
        length = random.integers(shortest, LENGTH + 1)
        times = np.linspace(0, 1, length) + random.uniform(-0.1, 0.1)
        waves = amplitudes[label] * np.sin(6 * np.arange(1, 9)[:, None] * times + 3 * phases[label])
        array[:length] = waves.sum(axis=0) + random.normal(0, 0.2, length)
    return arrays, classes


def correlations(templates, classes, candidates):
    """(n_candidates, n_templates), under the main description."""
    shape = fit_series_features(templates, seed=0)[0]
    project = fit_series_projection(shape(templates), classes, N_CLASSES)
    return np.corrcoef(project(shape(candidates)), project(shape(templates)))[
        : len(candidates), len(candidates) :
    ]


@pytest.fixture(scope="module")
def features():
    return fit_series_features(simulate(3, seed=1, shortest=80)[0], seed=0)


def test_stretching_bridges_gaps_and_cuts_padding():
    arrays = np.array([[0, NAN, 4, NAN, NAN], [NAN, 1, np.inf, 3, 4], [NAN] * 5])
    np.testing.assert_array_equal(stretched(arrays, 5), [[0, 1, 2, 3, 4], [1, 1, 2, 3, 4], [0] * 5])
    np.testing.assert_allclose(gap_share(arrays), [1 / 3, 2 / 5, 1])


def test_a_channel_that_ends_early_has_a_gap():
    arrays = np.array([[[1, 2, 3, NAN], [5, 6, NAN, NAN]]])
    np.testing.assert_array_equal(stretched(arrays, 3), [[[1, 2, 3], [5, 6, 6]]])
    np.testing.assert_allclose(gap_share(arrays), [1 / 6])


def test_series_are_told_from_embeddings():
    assert looks_like_series(simulate(2, seed=1, shortest=60)[0])
    assert not looks_like_series(np.random.default_rng(0).normal(size=(20, 128)))
    assert not looks_like_series(np.ones((3, 50)))


def test_the_limit_on_length():
    check_series((3, LONGEST_SERIES))
    with pytest.raises(InputError, match="at most 100,000 samples"):
        check_series((LONGEST_SERIES + 1,))


@pytest.mark.parametrize("group", [0, 70, 127])
def test_kernels_agree_with_numpy(group):
    series = np.random.default_rng(0).normal(size=(4, 200))
    kernels = fit_kernels([series], smooths=False, random=np.random.default_rng(0))
    shares, excesses, _ = kernels(series)

    dilation = kernels.dilations[group]
    taps = np.zeros(8 * dilation + 1)
    taps[::dilation] = kernels.weights[group, 0]
    response = np.correlate(kernels.mixes[group] @ series, taps, "same" if kernels.pads[group] else "valid")
    excess = response - kernels.thresholds[group, 0, 0]
    first = group * kernels.thresholds[0].size
    assert shares[first] == pytest.approx(np.mean(excess > 0))
    assert excesses[first] == pytest.approx(excess[excess > 0].mean(), rel=1e-4)


def test_descriptions_are_offered_only_where_templates_differ_in_what_they_read(features):
    assert [each.name for each in features] == ["shape", "detail", "unstretched shape", LEVEL]
    arrays, _ = simulate(2, seed=1)
    arrays = (arrays - arrays.mean(axis=1, keepdims=True)) / arrays.std(axis=1, keepdims=True)
    assert [each.name for each in fit_series_features(arrays, seed=0)] == ["shape", "detail"]


def test_a_row_depends_on_neither_padding_nor_other_series(features):
    arrays, _ = simulate(1, seed=2, shortest=60)
    padded = np.pad(arrays, [(0, 0), (0, 37)], constant_values=NAN)
    for describe in pickle.loads(pickle.dumps(features)):
        np.testing.assert_array_equal(describe(padded[2:3]), describe(arrays)[2:3])


@pytest.mark.parametrize(("gain", "offset"), [(3, 1e4), (1e-200, 0), (1e200, 0)])
def test_only_level_reads_offset_and_scale(features, gain, offset):
    arrays, _ = simulate(1, seed=2)
    for describe in features:
        rows = describe(gain * arrays + offset)
        assert np.isfinite(rows).all()
        assert np.allclose(rows, describe(arrays), atol=1e-2) == (describe.name != LEVEL)


def test_only_blank_series_give_zeros(features):
    arrays = np.full((5, 30), NAN)
    arrays[1] = 0.1
    arrays[2, 0] = 1
    arrays[3, :2] = [1, 2]
    arrays[4, ::7] = [1, 5, np.inf, 2, 3]
    templates, classes = simulate(2, seed=1)
    for describe in features:
        projected = fit_series_projection(describe(templates), classes, N_CLASSES)(describe(arrays))
        assert projected.dtype == np.float32
        assert np.isfinite(projected).all()
        assert projected.any(axis=1).tolist() == [False, False, False, True, True]


def test_integers_are_described_as_their_values(features):
    arrays = np.random.default_rng(0).integers(0, 256, (2, LENGTH), dtype=np.uint8)
    for describe in features:
        np.testing.assert_array_equal(describe(arrays), describe(arrays.astype(float)))


def test_unusable_arrays_are_refused(features):
    with pytest.raises(InputError, match="1 channel"):
        features[0](np.ones((1, 2, LENGTH)))
    with pytest.raises(InputError, match="flat"):
        fit_series_features(np.ones((3, LENGTH)), seed=0)


@pytest.mark.parametrize(("per_class", "shortest"), [(1, LENGTH), (2, 70), (50, LENGTH)])
def test_shifted_series_are_matched(per_class, shortest):
    templates, classes = simulate(per_class, seed=1, shortest=shortest)
    candidates, truth = simulate(10, seed=2, shortest=shortest)
    nearest = correlations(templates, classes, candidates).argmax(axis=1)
    assert np.mean(classes[nearest] == truth) >= 0.9


def test_a_small_channel_is_heard_beside_a_constant_and_a_large_one():
    def with_channels(arrays):
        loud = 1e6 * np.sin(np.arange(LENGTH) / 5) * np.ones_like(arrays)
        return np.stack([np.full_like(arrays, 7), loud, 1e-6 * arrays], axis=1)

    templates, classes = simulate(3, seed=1)
    candidates, truth = simulate(10, seed=2)
    nearest = correlations(with_channels(templates), classes, with_channels(candidates)).argmax(axis=1)
    assert np.mean(classes[nearest] == truth) >= 0.9


@pytest.mark.parametrize(("known", "per_class"), [([0, 2, 5], 3), ([1], 3), ([1], 1)])
def test_classes_with_no_template_correlate_less(known, per_class):
    templates, classes = simulate(per_class, seed=1)
    candidates, truth = simulate(10, seed=2)
    kept = np.isin(classes, known)
    best = correlations(templates[kept], classes[kept], candidates).max(axis=1)
    assert roc_auc_score(np.isin(truth, known), best) >= 0.9


def test_no_template_shares_a_strangers_distance_from_the_axes():
    random = np.random.default_rng(0)
    rows = random.normal(size=(300, 2000)).astype(np.float32)
    project = fit_series_projection(rows, np.arange(300) % 10, 10)
    strangers = random.normal(0, 5, (20, 2000)).astype(np.float32)
    excess_direction = project.metric[-1]
    np.testing.assert_allclose(project(rows) @ excess_direction, 0, atol=1e-4)
    assert (project(strangers) @ excess_direction > 0).all()


@pytest.mark.parametrize("kind", SERIES_DAMAGE)
def test_damage_grows_with_strength_and_keeps_padding(kind):
    arrays = simulate(4, seed=1, shortest=80)[0].reshape(-1, 2, LENGTH)
    arrays[0] = NAN
    original = arrays.copy()
    errors = []
    for strength in (0, 0.2, 1):
        damaged = SERIES_DAMAGE[kind](arrays, strength, np.random.default_rng(0))
        assert np.isnan(damaged[np.isnan(arrays)]).all()
        errors.append(np.abs(stretched(damaged, LENGTH) - stretched(arrays, LENGTH)).mean())
    assert 0 == errors[0] < errors[1] < errors[2]
    np.testing.assert_array_equal(arrays, original)


@pytest.mark.parametrize("kind", SERIES_DAMAGE)
def test_damage_takes_the_shortest_series(kind):
    arrays = np.array([[1, NAN, NAN], [1, 2, NAN], [1, 2, 4]])
    assert np.isfinite(SERIES_DAMAGE[kind](arrays, 1, np.random.default_rng(0))[:, 0]).all()
