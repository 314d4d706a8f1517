import numpy as np
import pytest

from dsfusion_core.matching.descriptions.in_place import is_denoised
from dsfusion_core.matching.invariance import Invariance
from dsfusion_core.matching.tuning.fitting import fit_matcher
from dsfusion_core.matching.tuning.origin import Origin
from support.images import letters, mnist
from support.libraries import KINDS, fitted, grown, in_memory, vectors


def matched(library, matcher, candidates):
    return matcher.match(library, matcher.describe(candidates))


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "indexed"])
def test_a_new_class_leaves_the_old_rows_as_they_were(kind):
    first, old = fitted(kind)
    make = KINDS[kind][0]
    (templates, labels), (others, other_labels) = make(0), make(2)
    # The new class sorts first, so that every old class moves in the frame.
    mirrored = others[other_labels == labels[-1]][:, ::-1]
    whole = in_memory(np.concatenate([templates, mirrored]), np.append(labels, ["0"] * len(mirrored)))
    growth = grown(first, old, whole)
    matcher = growth.matcher()

    assert [view.description for view in matcher.main.views] == growth.descriptions
    assert (matcher.invariance, matcher.takes_series) == (old.invariance, old.takes_series)
    for view, description in zip(old.main.views, growth.descriptions, strict=True):
        before = view.description.of_templates(first.sources).templates
        after = description.of_templates(whole.sources).templates[whole.sources.classes > 0]
        np.testing.assert_allclose(after, before, atol=1e-4 * np.abs(before).max())
        if is_denoised(description):
            assert description.denoiser.has_mean.all()
    assert np.isfinite(matched(whole, matcher, others).confidence).all()


def test_calibration_is_not_flattered_by_templates_that_were_learned_from():
    """With many values and few templates, a metric pulls its own templates together."""
    candidates, _ = vectors(100, classes=6, seed=1, size=150, noise=2.5)
    false_alarms = []
    for seed in (0, 10, 20, 30):  # since 72 examples set the threshold only roughly
        templates, labels = vectors(12, classes=6, seed=seed, size=150, noise=2.5)
        first = in_memory(templates[:-6], labels[:-6])
        old = fit_matcher(first, "auto", 0)
        assert old.main.views[0].description.name != "plain"
        whole = in_memory(templates, labels)
        found = matched(whole, grown(first, old, whole).matcher(), candidates)
        false_alarms.append(np.mean(found.status == "unknown"))
    assert np.mean(false_alarms) == pytest.approx(0.05, abs=0.04)


def test_a_library_that_grows_large_gets_an_index_and_a_warning():
    whole, _ = fitted("indexed")
    templates, labels = KINDS["indexed"][0](0)
    first = in_memory(templates[:400], labels[:400])
    old = fit_matcher(first, "auto", 0)
    growth = grown(first, old, whole)
    assert old.main.views[0].cells is None
    assert growth.matcher().main.views[0].cells is not None
    assert growth.outgrown == "only 400 templates"


def test_when_a_rebuild_is_advised():
    library = in_memory(*letters("ABE", copies=1, side=16))
    origin = Origin.of(library, fitted("paper")[1], Invariance(), seed=0)
    doubled = in_memory(*letters("ABE", copies=2, side=16))
    widened = in_memory(*letters("ABEXY", copies=1, side=16))
    assert origin.outgrown_by(doubled.sources, doubled.frame) is None
    assert origin.outgrown_by(widened.sources, widened.frame) == "only 3 of its 5 classes"


@pytest.mark.slow
def test_two_steps_match_mnist_as_one_does(data):
    images, labels = mnist(data)
    first, whole = in_memory(images[:2500], labels[:2500]), in_memory(images[:5000], labels[:5000])
    two_steps = grown(first, fit_matcher(first, "auto", 0), whole).matcher()
    right = [
        np.mean(matched(whole, matcher, images[5000:]).labels == labels[5000:])
        for matcher in (fit_matcher(whole, "auto", 0), two_steps)
    ]
    assert abs(right[0] - right[1]) <= 0.003
