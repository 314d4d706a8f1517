import numpy as np
import pandas as pd
import pytest

from dsfusion_core.matching import match_arrays
from support.images import glyphs, letters, save_npz


@pytest.fixture
def inputs(tmp_path):
    return {
        "templates": save_npz(tmp_path / "t.npz", *glyphs(30, noise=3)),
        "candidates": save_npz(tmp_path / "c.npz", *glyphs(50, seed=1, noise=3)),
    }


def test_curves(dsfusion, inputs):
    grid = {"sources": "2,30", "noise": "0,0.9", "trials": 2, "damage": "none"}
    found = dsfusion("robustness", **inputs, **grid, partitions=1).table("robustness")
    pd.testing.assert_frame_equal(
        found, dsfusion("robustness", **inputs, **grid, partitions=8).table("robustness")
    )
    found = found.set_index(["method", "sources", "noise"])
    assert len(found) == 16

    (templates, labels), (candidates, truth) = glyphs(30, noise=3), glyphs(50, seed=1, noise=3)
    paper = match_arrays(templates, labels, candidates, method="paper")
    assert found.accuracy["paper", 30, 0] == np.mean(paper.labels == truth)
    assert found.belief_right["paper", 30, 0] == pytest.approx(paper.belief[paper.labels == truth].mean())
    nearest = np.corrcoef(candidates.reshape(150, -1), templates.reshape(90, -1))[:150, 150:].argmax(axis=1)
    assert found.accuracy["nearest", 30, 0] == np.mean(labels[nearest] == truth)
    assert found.accuracy["auto", 30, 0] > found.accuracy["auto", 30, 0.9]
    assert found.uncertainty_right["paper", 30, 0] < found.uncertainty_right["paper", 2, 0]
    assert found.belief_right["nearest"].isna().all()
    assert found.confidence["paper", 30, 0] == pytest.approx(paper.confidence.mean(), abs=1e-3)
    assert found.coverage["paper", 30, 0] == pytest.approx(
        paper.prediction_sets()[truth[:, None] == paper.frame].mean()
    )


def test_damage(dsfusion, tmp_path):
    inputs = {
        "templates": save_npz(tmp_path / "t.npz", *letters("AEKS", 1)),
        "candidates": save_npz(tmp_path / "c.npz", *letters("AEKS", 1, seed=1)),
    }
    result = dsfusion(
        "robustness", **inputs, sources=12, noise=0, trials=1, damage="shift,invert", strengths="0.6,1"
    )
    found = result.table("damage").set_index(["damage", "strength", "method"])
    assert len(found) == 2 * 3 * 4
    assert found.accuracy["invert", 1, "auto"] == found.accuracy["invert", 0, "auto"] == 1
    assert found.accuracy["invert", 1, "nearest"] < 0.3
    assert found.accuracy["shift", 0.6, "nearest-described"] > found.accuracy["shift", 0.6, "nearest"] + 0.2
    assert found.coverage["shift", 0.6, "auto"] > 0.92
    assert "Trust on damaged candidates" in result.report
    assert dsfusion("robustness", **inputs, damage="rust").refused("--damage", "'shift'", "'rust'")


def test_noise_on_candidates(dsfusion, inputs):
    found = dsfusion(
        "robustness", **inputs, sources=30, noise="0,1", noise_on="candidates", method="paper", damage="none"
    )
    clean, destroyed = found.table("robustness").query("method == 'paper'").accuracy
    assert clean > 0.8
    assert destroyed == pytest.approx(1 / 3, abs=0.08)


def test_refusals(dsfusion, inputs, tmp_path):
    assert dsfusion("robustness", **inputs, sources=31).refused("--sources", "only 30")
    assert dsfusion("robustness", **inputs, noise="50").refused("--noise", "'50'")
    inputs["candidates"] = save_npz(tmp_path / "bare.npz", glyphs(1)[0])
    assert dsfusion("robustness", **inputs).refused("--candidate-labels")
