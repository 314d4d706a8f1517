import numpy as np
import pytest
from sklearn.neighbors import KNeighborsClassifier

from dsfusion_core import InputError
from dsfusion_core.matching import match_arrays, salt_and_pepper
from dsfusion_core.matching.descriptions.in_place import PLAIN
from dsfusion_core.matching.library import MemoryLibrary
from dsfusion_core.matching.matcher import Matcher, Route
from dsfusion_core.matching.sources import Sources
from dsfusion_core.matching.views import View
from support.images import chars74k, glyphs, mnist

both = pytest.mark.parametrize("method", ["auto", "paper"])


def nearest(templates, labels, candidates):
    rows = [a.reshape(len(a), -1).astype(float) for a in (templates, candidates)]
    known, unknown = (a - a.mean(axis=1, keepdims=True) for a in rows)
    return KNeighborsClassifier(1, metric="cosine").fit(known, labels).predict(unknown)


def lead_over_nearest(templates, labels, candidates, truth):
    found = match_arrays(templates, labels, candidates).labels
    return 100 * (np.mean(found == truth) - np.mean(nearest(templates, labels, candidates) == truth))


@both
@pytest.mark.parametrize("sources", [1, 2, 30])
def test_blank_and_identical_candidates(method, sources):
    templates, labels = glyphs(sources)
    templates[-1] = 7 if sources > 1 else templates[-1]
    candidates = np.stack([templates[1], np.full((12, 12), 0.1), np.zeros((12, 12))])
    found = match_arrays(templates, labels, candidates, method=method)
    assert found.labels.tolist() == ["b", None, None]
    assert found.uncertainty[1:].tolist() == [1, 1]
    assert np.isfinite(found.masses).all()
    assert np.isfinite(found.conflict).all()


@both
def test_certain_sources_that_contradict_each_other(method):
    up, down = [0, 1, 2], [2, 1, 0]
    found = match_arrays([up, down, down, up], list("abab"), [up], method=method)
    assert found.masses[0, 0] == pytest.approx(found.masses[0, 1])
    assert np.isfinite(found.conflict).all()


@both
def test_a_missing_class_is_neither_punished_nor_favoured(method):
    templates, labels = glyphs(200, classes=4, noise=1)
    keep = (labels != "d") | (np.arange(len(labels)) < 12)
    candidates, truth = glyphs(25, classes=4, seed=1, noise=1)
    found = match_arrays(templates[keep], labels[keep], candidates, method=method).labels
    assert min(np.mean(found[truth == label] == label) for label in "abcd") > 0.9


@both
def test_brightness_and_contrast_do_not_matter(method):
    (templates, labels), (candidates, _) = glyphs(20, noise=2), glyphs(10, seed=1, noise=2)
    plain = match_arrays(templates, labels, candidates, method=method)
    changed = match_arrays(templates, labels, 1e6 + 0.01 * candidates, method=method)
    assert changed.masses == pytest.approx(plain.masses, abs=1e-4)


@pytest.mark.parametrize("power", [2, 4, 8, 64])
def test_sharpened_evidence_is_dempsters_rule_on_the_documented_masses(power):
    (templates, labels), (candidates, _) = glyphs(5, noise=2), glyphs(1, seed=1, noise=2)
    frame, classes = np.unique(labels, return_inverse=True)
    library = MemoryLibrary(Sources.group(templates, classes, np.arange(15) // 3, frame), frame)
    matcher = Matcher((Route((View(PLAIN, power),), gain=6.0),))
    found = matcher.match(library, matcher.describe(candidates[:1]))

    v = np.corrcoef(candidates[0].ravel(), templates.reshape(15, -1))[0, 1:].clip(0)
    fused = np.array([0, 0, 0, 1.0])
    for k, weight in zip(classes, 6 * v.max() ** 2 * v**power / (v**power).sum(), strict=True):
        agreeing = (fused[k] + fused[3]) * (1 - np.exp(-weight))
        fused *= np.exp(-weight)
        fused[k] += agreeing
    assert found.masses[0] == pytest.approx(fused / fused.sum(), abs=1e-5)
    assert found.conflict[0] == pytest.approx(-np.log(fused.sum()), abs=1e-5)


def test_a_candidates_result_does_not_depend_on_the_others():
    (templates, labels), (candidates, _) = glyphs(30, noise=2), glyphs(20, seed=1, noise=2)
    together = match_arrays(templates, labels, candidates)
    assert match_arrays(templates, labels, candidates[:2]).masses == pytest.approx(
        together.masses[:2], abs=1e-4
    )


@pytest.mark.parametrize("load", [mnist, chars74k])
@pytest.mark.parametrize(("density", "least_lead"), [(0, 0), (0.5, 5), (0.7, 5)])
def test_auto_beats_the_nearest_neighbour(data, load, density, least_lead):
    images, labels = load(data)
    templates = salt_and_pepper(images[:8000], density)
    assert lead_over_nearest(templates, labels[:8000], images[8000:], labels[8000:]) >= least_lead


@pytest.mark.parametrize("seed", [1, 2])
def test_very_noisy_templates_are_denoised_whatever_the_draw(data, seed):
    images, labels = mnist(data)
    found = match_arrays(salt_and_pepper(images[:8000], 0.7, seed), labels[:8000], images[8000:]).labels
    assert np.mean(found == labels[8000:]) > 0.965


def test_auto_holds_when_only_the_candidates_are_noisy(data):
    images, labels = mnist(data)
    assert (
        lead_over_nearest(images[:3000], labels[:3000], salt_and_pepper(images[8000:], 0.6), labels[8000:])
        > 0
    )


@pytest.mark.parametrize(("classes", "modes", "sources"), [(2, 60, 300), (300, 1, 6), (20, 8, 700)])
def test_auto_holds_on_simulated_embeddings(classes, modes, sources):
    random = np.random.default_rng(0)
    centres = random.normal(size=(classes, modes, 24))
    labels = np.arange(classes * sources + 1200) % classes
    points = centres[labels, random.integers(modes, size=len(labels))] + 0.8 * random.normal(
        size=(len(labels), 24)
    )
    assert lead_over_nearest(points[:-1200], labels[:-1200], points[-1200:], labels[-1200:]) >= -0.3


def test_salt_and_pepper_has_its_density():
    image = np.full((400, 400), 100, np.uint8)
    image[0, :2] = 0, 255
    values, counts = np.unique(salt_and_pepper(image, 0.4), return_counts=True)
    assert values.tolist() == [0, 100, 255]
    assert counts / image.size == pytest.approx([0.2, 0.6, 0.2], abs=0.005)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"labels": ["a", "a"]}, "two classes"),
        ({"labels": ["a"]}, "one value for each of 2"),
        ({"candidates": [[1, 2]]}, "shape"),
        ({"candidates": [[1, 2, 3], [1, np.nan, 3]]}, "array 1"),
        ({"templates": [[1, 2, 3], [1, 2]]}, "differ in shape"),
        ({"method": "best"}, "'auto', 'paper'"),
        ({"templates": np.eye(3), "labels": list("aab"), "sources": list("sss")}, "Source 's'.*class 'a'"),
        ({"templates": np.ones((10_001, 3)), "labels": np.arange(10_001)}, "limit is 10,000"),
    ],
)
def test_bad_input(change, message):
    good = {"templates": [[1, 2, 3], [3, 2, 1]], "labels": ["a", "b"], "candidates": [[1, 2, 4]]}
    with pytest.raises(InputError, match=message):
        match_arrays(**(good | change))
