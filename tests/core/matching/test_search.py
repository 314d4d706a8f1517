"""Pruned search, on simulated vectors."""

from dataclasses import replace

import numpy as np
import pytest

from dsfusion_core.matching.correlation import standardise
from dsfusion_core.matching.library import Query
from dsfusion_core.matching.matches import labelled_clues
from dsfusion_core.matching.ranking import Ranking
from dsfusion_core.matching.search.agreement import Agreement
from dsfusion_core.matching.search.cells import Cells
from dsfusion_core.matching.search.indexed import IndexedSources
from dsfusion_core.matching.search.rounded import RoundedRows
from dsfusion_core.matching.sharpened import LIFT
from dsfusion_core.matching.trust.examples import NOT_IN_FRAME
from dsfusion_core.matching.tuning import pruning
from dsfusion_core.matching.tuning.fitting import fit_matcher
from support.libraries import fitted, in_memory, vectors

POWER = 32


@pytest.fixture(scope="module")
def sources():
    return in_memory(*vectors(1000, size=8, noise=0.5)).sources


@pytest.fixture(scope="module")
def cells(sources):
    return Cells.fit(sources, 4, 4000, seed=0)


def pruned(parts, cells, candidates, **options):
    return Query(candidates, 4, (POWER,), cells=cells, **options).map_sources(parts)[0]


def by_numpy(sources, candidates):
    """The weight and the best correlation of each class."""
    correlations = np.corrcoef(candidates, sources.templates)[: len(candidates), len(candidates) :].clip(0)
    by_class = [correlations[:, sources.classes == found] for found in range(4)]
    weights = np.array([((LIFT * own) ** POWER).sum(axis=1) for own in by_class])
    return weights, np.array([own.max(axis=1) for own in by_class])


def test_rounded_rows_multiply_as_whole_numbers_do():
    rows = np.random.default_rng(0).normal(size=(200, 3000))
    rows[100:] = rows[:100] * 3  # which gives the largest products that there can be
    rounded = RoundedRows.of(standardise(rows))
    whole = rounded.values.astype(np.int64)
    np.testing.assert_array_equal(rounded.values @ rounded.values.T, whole @ whole.T)
    np.testing.assert_allclose(rounded.correlate(rounded), np.corrcoef(rows), atol=6e-4)


def test_a_search_of_every_cell_is_the_whole_sum(sources, cells):
    candidates, _ = vectors(10, seed=1, size=8, noise=0.5)
    sums = pruned([IndexedSources.of([sources], cells)], replace(cells, width=len(cells)), candidates)
    weights, best = by_numpy(sources, candidates)
    is_near = best > 0.7  # a cell whose mean correlates under 0 is never searched
    np.testing.assert_allclose(sums.best_correlation[is_near], best[is_near], atol=5e-4)
    np.testing.assert_allclose(sums.weights / weights.sum(axis=0), weights / weights.sum(axis=0), atol=2e-3)


def test_skipped_templates_are_credited_but_never_with_too_much(sources, cells):
    candidates, _ = vectors(10, seed=1, size=8, noise=0.5)
    sums = pruned([IndexedSources.of([sources], cells)], replace(cells, width=1), candidates)
    weights, best = by_numpy(sources, candidates)
    assert (sums.weights[best > 0.8] > 0).all()
    assert (sums.weights <= 1.02 * weights).all()


def test_no_cut_of_the_library_or_the_candidates_changes_a_correlation(sources, cells):
    candidates, _ = vectors(50, seed=1, size=8, noise=0.5)
    whole = pruned([IndexedSources.of([sources], cells)], cells, candidates, top=2)
    parts = [IndexedSources.of([sources.select(sources.names % 9 == k)], cells) for k in range(9)]
    for cut in (parts[::-1], [IndexedSources.join(parts)]):
        for rows in (slice(None), slice(7, 8)):
            sums = pruned(cut, cells, candidates[rows], top=2)
            np.testing.assert_array_equal(sums.speakers.keys, whole.speakers.keys[rows])
            np.testing.assert_array_equal(sums.best_correlation, whole.best_correlation[:, rows])
            np.testing.assert_allclose(sums.weights, whole.weights[:, rows], rtol=1e-12)


def test_a_source_that_is_left_out_says_nothing(sources, cells):
    kept = sources.select(sources.names >= 10)
    own = sources.templates[:40]
    left_out = pruned([IndexedSources.of([sources], cells)], cells, own, without=np.arange(10))
    np.testing.assert_allclose(
        left_out.weights, pruned([IndexedSources.of([kept], cells)], cells, own).weights
    )
    assert left_out.n_sources == 990


def test_a_class_that_the_sample_missed_is_always_searched(sources):
    common = sources.classes < 3
    sample = in_memory(sources.templates[common], sources.classes[common]).sources
    cells = Cells.fit(sample, 4, 4000, seed=0)
    sums = pruned([IndexedSources.of([sources], cells)], cells, sources.templates[~common][:20])
    np.testing.assert_allclose(sums.best_correlation[3], 1, atol=1e-6)


def test_a_large_library_is_pruned_and_agrees_with_the_exact_answer():
    library, matcher = fitted("indexed")
    described = matcher.describe(vectors(1500, seed=5, size=6, noise=0.4)[0])
    found, exact = (one.match(library, described, top=2) for one in (matcher, matcher.exact()))
    assert matcher.is_pruned
    assert np.mean(found.labels == exact.labels) >= 0.999
    assert np.mean(np.abs(found.confidence - exact.confidence) <= 0.01) >= 0.99
    np.testing.assert_allclose(
        Ranking.of(found, 1).correlations, Ranking.of(exact, 1).correlations, atol=1e-3
    )

    wrong_way = Agreement.of(found.choice[::-1], found.confidence, exact)
    assert wrong_way.is_poor
    assert not Agreement.of(found.choice, found.confidence, exact).is_poor


def test_templates_with_no_near_neighbours_are_searched_exactly(monkeypatch):
    monkeypatch.setattr(pruning, "PRUNED_FROM", 10_000)
    noise = np.random.default_rng(0).normal(size=(16_000, 40)).astype(np.float32)
    assert not fit_matcher(in_memory(noise, np.arange(16_000) % 4), "auto", 0).is_pruned


def test_a_frame_of_many_classes_is_calibrated_on_all_its_probes():
    library = in_memory(*vectors(14, classes=1500, size=12, noise=0.55))
    matcher = fit_matcher(library, "auto", 0)
    candidates, truth = vectors(1, classes=1500, seed=1, size=12, noise=0.55)
    found = matcher.match(library, matcher.describe(candidates))
    accuracy = np.mean(found.labels == truth)
    assert 0.3 < accuracy < 0.9
    assert matcher.summary()["calibration_examples"] == 1500
    assert matcher.held_out_accuracy == pytest.approx(accuracy, abs=0.05)
    assert (
        found.confidence[found.labels == truth].mean() > found.confidence[found.labels != truth].mean() + 0.1
    )
    assert found.confidence.mean() <= accuracy
    assert found.prediction_sets(0.9)[truth[:, None] == library.frame].mean() >= 0.88

    truth[0] = "new"
    examples = labelled_clues(found, truth)
    assert examples.clues.log_support.shape == (1500, 64)
    assert examples.truth[0] == NOT_IN_FRAME
    np.testing.assert_array_equal(examples.is_right, found.labels == truth)
