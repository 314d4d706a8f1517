import numpy as np
import pytest

from dsfusion_core.matching import correlation_to_mass, match_arrays
from support.images import glyphs, mnist


@pytest.mark.parametrize(
    ("v", "h"),
    [
        ([1, 0, 0, 0], [3, 0, 0, 0]),
        ([1, 1, 0, 0], [2, 2, 0, 0]),
        ([1, 1, 0.9, 0], [1.10, 1.10, 0.63, 0]),
        ([1, 1, 0.9, 0.1], [1, 1, 0.54, 0]),
    ],
)
def test_table_2_1(v, h):
    assert correlation_to_mass(v)[:-1] * np.count_nonzero(h) * 3 == pytest.approx(h)


@pytest.mark.parametrize(
    ("v", "masses", "plausibilities"),
    [
        ([0.01, 0.03, 0.12, 0.98], [0, 0, 0, 0.9081, 0.0919], {3: 1}),
        ([0.98, 0.83, 0.40, 0.30], [0.2303, 0.1120, 0, 0, 0.6577], {0: 0.8880, 1: 0.7697}),
        ([0.31, 0.32, 0.43, 0.44], [0, 0, 0.0158, 0.0191, 0.9652], {0: 0.9652, 2: 0.9810, 3: 0.9843}),
        ([0.31, 0.32, 0.73, 0.74], [0, 0, 0.0998, 0.1061, 0.7942], {0: 0.7942, 2: 0.8940, 3: 0.9003}),
    ],
)
def test_numerical_examples_of_section_2_4_1(v, masses, plausibilities):
    found = correlation_to_mass(v)
    assert found == pytest.approx(masses, abs=5.1e-5)
    assert {k: found[k] + found[-1] for k in plausibilities} == pytest.approx(plausibilities, abs=1.1e-4)


def test_general_observations_of_section_2_4_1():
    y, z = 0.1, 0.7
    lead = z * (z - y)
    assert correlation_to_mass([y] * 4).tolist() == [0, 0, 0, 0, 1]
    assert correlation_to_mass([y, y, y, z]) == pytest.approx([0, 0, 0, lead, 1 - lead])
    assert correlation_to_mass([y, y, z, z]) == pytest.approx([0, 0, lead / 3, lead / 3, 1 - 2 * lead / 3])


def test_a_correlation_equal_to_the_mean_is_not_focal():
    assert correlation_to_mass([0.3, 0.4, 0.5]) == pytest.approx([0, 0, 0.075, 0.925])
    assert correlation_to_mass([0.1, 0.2, 0.3]) == pytest.approx([0, 0, 0.045, 0.955])


def reference(templates, candidates):
    """Equations 3.3, 2.7 to 2.10, 2.27 and 2.5 in float64, for (sources, classes, values) templates."""
    n = templates.shape[1]
    centred = [
        a - a.mean(axis=-1, keepdims=True) for a in (templates.astype(float), candidates.astype(float))
    ]
    sources, unknown = (a / np.sqrt((a * a).sum(axis=-1, keepdims=True)) for a in centred)
    fused = np.tile(np.eye(n + 1)[n], (len(unknown), 1))
    for source in sources:
        v = np.maximum(unknown @ source.T, 0)
        c = (v[:, None, :] * (v[:, None, :] - v[:, :, None])).sum(axis=1)
        h = (c + abs(c)) / 2
        m = h / np.maximum((h > 0).sum(axis=1, keepdims=True) * (n - 1), 1)
        frame = 1 - m.sum(axis=1, keepdims=True)
        fused = np.hstack([fused[:, :n] * (m + frame) + fused[:, n:] * m, fused[:, n:] * frame])
        fused /= fused.sum(axis=1, keepdims=True)
    return fused


@pytest.mark.parametrize(
    ("sources", "classes", "count"), [(1, 2, 1), (700, 2, 300), (40, 7, 1100), (3, 26, 257)]
)
def test_agrees_with_the_equations(sources, classes, count):
    templates, labels = glyphs(sources, classes, noise=2)
    candidates = glyphs(count, classes, seed=1, noise=2)[0][:count]
    expected = reference(templates.reshape(sources, classes, -1), candidates.reshape(count, -1))
    assert match_arrays(templates, labels, candidates, method="paper").masses == pytest.approx(
        expected, abs=1e-5
    )


def test_agrees_with_the_equations_on_mnist(data):
    images, labels = mnist(data)
    templates = np.stack([images[:8000][labels[:8000] == digit][:700] for digit in range(10)], axis=1)
    found = match_arrays(templates.reshape(-1, 28, 28), np.arange(7000) % 10, images[8000:], method="paper")
    expected = reference(templates.reshape(700, 10, -1), images[8000:].reshape(2000, -1))
    assert np.abs(found.masses - expected).max() < 1e-5


@pytest.mark.parametrize("gap", [-1e-9, 1e-9])
def test_a_jump_that_float32_cannot_see(gap):
    candidate, other = np.array([1, -1, 0, 0]) / 2**0.5, np.array([0, 0, 1, -1]) / 2**0.5
    templates = np.array([v * candidate + np.sqrt(1 - v * v) * other for v in (0.9, 0.5 + gap, 0.1)])
    found = match_arrays(templates, list("abc"), [candidate], method="paper")
    assert found.belief == pytest.approx([0.9 * 1.2 / (4 if gap > 0 else 2)], abs=1e-7)
