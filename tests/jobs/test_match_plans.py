"""Every plan gives what matching in memory gives."""

import numpy as np
import pandas as pd
import pytest

from dsfusion_core.matching import match_arrays
from dsfusion_core.matching.tuning import pruning
from dsfusion_jobs.match import batches, block_plan, match_templates, plans
from dsfusion_jobs.runtime import output, shipping
from dsfusion_jobs.runtime.shipping import Shipment, partition_bytes
from support.images import glyphs, letters, save_npz


def clusters(count, seed, n_classes=6):
    """Simulated vectors about four centres for each class."""
    centres = np.random.default_rng(0).normal(size=(4 * n_classes, 12))
    drawn = np.arange(count) % len(centres)
    noise = np.random.default_rng(seed).normal(size=(count, 12))
    return (centres[drawn] + 0.4 * noise).astype(np.float32), (drawn % n_classes).astype(str)


def test_every_plan_gives_the_same_tables(dsfusion, tmp_path, monkeypatch):
    """The blocks are added in a tree of two levels, and the executors write even this small a table."""
    monkeypatch.setattr(block_plan, "_FAN_IN", 2)
    monkeypatch.setattr(block_plan, "_BLOCK_BYTES", 1)
    monkeypatch.setattr(batches, "_BATCH_CANDIDATES", 700)
    (templates, labels), (candidates, truth) = clusters(3600, 1), clusters(2500, 2)
    inputs = {
        "templates": save_npz(tmp_path / "t.npz", templates, labels),
        "candidates": save_npz(tmp_path / "c.npz", candidates, truth),
    }
    options = {"method": "paper", "top": 2, "as_source": "camera"}
    first = dsfusion("match", **inputs, **options, plan="sources")
    monkeypatch.setattr(output, "MOST_CSV_ROWS", 100)
    for plan, name, partitions in (("auto", "broadcast", 1), ("blocks", "blocks", 3)):
        other = dsfusion("match", **inputs, **options, plan=plan, partitions=partitions)
        assert other.record["results"]["plan"] == name
        assert other.record["results"]["accuracy"] == first.record["results"]["accuracy"]
        assert (other.out / "matches.parquet").is_dir()
        for table in ("matches", "evidence", "ranking"):
            pd.testing.assert_frame_equal(other.table(table), first.table(table), rtol=0, atol=1e-9)
            assert other.record["counts"][table] == len(first.table(table))

    # The template that speaks for a class is the one of it that correlates best.
    ranking = first.table("ranking")
    assert ranking[ranking["rank"] == 1].label.tolist() == first.table("matches").label.tolist()
    for row in ranking[::97].itertuples():
        correlations = np.corrcoef(candidates[row.index], templates[labels == row.label])[0, 1:]
        best = np.flatnonzero(labels == row.label)[correlations.argmax()]
        assert (row.template, row.source) == (str(best), str(best // 6))


def test_a_library_too_large_to_send_meets_both_routes_in_blocks(dsfusion, tmp_path, monkeypatch):
    monkeypatch.setattr(plans, "room_on_executors", lambda _: 1000)
    templates, (candidates, _) = letters("AEKS", 2), letters("AEKS", 1, seed=1)
    speckled = np.random.default_rng(0).random(candidates[::2].shape) < 0.5
    candidates[::2][speckled] = np.random.default_rng(1).choice([0, 255], speckled.sum())
    result = dsfusion(
        "match",
        templates=save_npz(tmp_path / "t.npz", *templates),
        candidates=save_npz(tmp_path / "c.npz", candidates),
    )
    expected = match_arrays(*templates, candidates)
    assert set(expected._routes) == {0, 1}
    assert result.record["results"]["plan"] == "blocks"
    np.testing.assert_allclose(result.table("matches").belief, expected.belief, atol=1e-4)


def test_pruned_search_is_checked_and_can_be_turned_off(dsfusion, tmp_path, monkeypatch):
    monkeypatch.setattr(pruning, "PRUNED_FROM", 10_000)
    inputs = {
        "templates": save_npz(tmp_path / "t.npz", *clusters(24_000, 1)),
        "candidates": save_npz(tmp_path / "c.npz", *clusters(2400, 2)),
    }
    exact = dsfusion("match", **inputs, exact=True)
    assert (exact.record["results"]["search"], exact.record["results"]["agreement"]) == ("exact", None)
    sent, in_blocks = (dsfusion("match", **inputs, plan=plan) for plan in ("broadcast", "blocks"))
    results = sent.record["results"]
    assert results["search"] == "pruned"
    assert results["agreement"]["sample"] == pytest.approx(256, abs=3)
    assert results["agreement"]["same_label"] >= 0.99
    assert (sent.table("matches").label == exact.table("matches").label).mean() >= 0.999
    pd.testing.assert_frame_equal(in_blocks.table("matches"), sent.table("matches"), rtol=0, atol=1e-9)


def test_a_dataframes_matches_stay_off_the_driver(spark, monkeypatch):
    """Even few candidates against many templates, which the job would take to the sources."""
    monkeypatch.setattr(plans, "_LEAST_SPREAD_TEMPLATES", 1)
    monkeypatch.delattr(plans, "_match_at_sources")
    (templates, labels), (candidates, truth) = glyphs(10), glyphs(1, seed=1)
    known = spark.createDataFrame(zip(templates.tolist(), labels.tolist(), strict=True), ["array", "label"])
    unknown = spark.createDataFrame(zip(candidates.tolist()), ["array"])
    assert [row.label for row in match_templates(known, unknown, method="paper").collect()] == truth.tolist()


def test_a_shipment_goes_in_pieces_and_arrives_whole(spark, monkeypatch):
    monkeypatch.setattr(shipping, "_PIECE_BYTES", 20_000)
    arrays = spark.sparkContext.parallelize(range(5), 5).map(lambda k: np.full(1000, float(k)))
    sizes = partition_bytes(arrays)
    assert sizes == pytest.approx([8000] * 5, abs=300)
    shipment = Shipment(arrays, sizes, np.concatenate)
    assert len(shipment._pieces) == 3
    totals = spark.sparkContext.parallelize(range(6), 6).map(lambda _: shipment.value.sum())
    assert totals.collect() == [10_000] * 6
