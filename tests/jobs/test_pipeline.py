import json

import numpy as np
import pandas as pd
import pytest

from dsfusion_core.features import extract
from dsfusion_jobs.classify.columns import views_by_pattern
from dsfusion_jobs.cli import JOBS, load_job
from dsfusion_jobs.pipeline.plan import read_plan
from support.everything import write_inputs
from support.images import glyphs, save_npz


def ran(result):
    return [step["step"] for step in result.record["steps"] if step["status"] == "ran"]


def test_every_job_runs_once_and_again_only_when_affected(dsfusion, tmp_path):
    file, out = write_inputs(tmp_path), tmp_path / "out"
    flags = {"set": f"inputs={tmp_path}", "out": out}
    assert dsfusion("pipeline", file, **flags, dry_run=True).stdout.count("would run") == 9
    assert not out.exists()
    assert len(ran(dsfusion("pipeline", file, **flags))) == 9
    assert '<a href="qrs/report.html">' in (out / "index.html").read_text()
    for step in out.glob("*/run.json"):
        assert {path.stem for path in step.parent.glob("*.parquet")} <= set(load_job(step.parent.name).TABLES)
    assert ran(dsfusion("pipeline", file, **flags)) == []

    (tmp_path / "t.npz").write_bytes(b"broken")
    assert dsfusion("pipeline", file, **flags).refused("Step match", "t.npz")
    assert [(out / name).exists() for name in ("_SUCCESS", "match/_SUCCESS")] == [False, True]
    save_npz(tmp_path / "t.npz", *glyphs(11))
    assert ran(dsfusion("pipeline", file, **flags)) == ["match", "robustness", "combine"]
    (tmp_path / "3.edf").write_bytes((tmp_path / "1.edf").read_bytes())  # which only the manifest names
    lines = dsfusion("pipeline", file, **flags, dry_run=True).stdout.splitlines()
    assert [line.split()[0] for line in lines if "would run" in line] == [
        "qrs",
        "simulate",
        "features",
        "compare",
        "classify",
        "predict",
    ]


def test_a_nights_evidence_counts_once(dsfusion, tmp_path):
    save_npz(tmp_path / "t.npz", *glyphs(12))
    for day in ("2030-01-30", "2030-01-31"):
        save_npz(tmp_path / f"{day}.npz", glyphs(2, seed=1)[0])
    values = f"templates={tmp_path}/t.npz,candidates={tmp_path}/{{run_date}}.npz,state={tmp_path}/state"
    for day, more, sources in (("30", {}, 1), ("30", {"overwrite": True}, 1), ("31", {}, 2)):
        assert (
            dsfusion(
                "pipeline",
                "nightly",
                set=values,
                run_date=f"2030-01-{day}",
                out=tmp_path / "{run_date:%d}",
                **more,
            ).status
            == 0
        )
        assert set(pd.read_parquet(tmp_path / day / "combine/decisions.parquet").sources) == {sources}
    assert dsfusion("pipeline", "nightly", set=values, run_date="2030-01-30", out=tmp_path / "30").status == 0
    assert {step["status"] for step in json.loads((tmp_path / "30/run.json").read_text())["steps"]} == {
        "unchanged"
    }


@pytest.mark.parametrize(
    ("last", "words"),
    [
        ("[steps.clasify]", ["step clasify", "'classify'"]),
        ('[steps.compare]\ntabel = "x"', ["step compare", "Did you mean 'table'"]),
        ('[steps.compare]\ntable = "@later/features"', ["not an earlier step"]),
        ('[steps.compare]\ntable = "@features/feature"', ["Did you mean 'features'"]),
        (
            '[steps.match]\ntemplates = "t"\nholdout = 0.2\n[steps.combine]\nevidence = "@match/evidence"',
            ["step combine", "as_source"],
        ),
        (
            '[steps.classify]\ntable = "t"\nsave_model = false\n[steps.predict]\nmodel = "@classify"\ntable = "t"',
            ["no model", "save_model"],
        ),
        ('[steps.compare]\ntable = "{rundate}"', ["'run_date'"]),
        ('[steps.compare]\ntable = "absent.csv"', ["Step compare", "absent.csv does not exist"]),
    ],
)
def test_the_whole_file_is_checked_before_any_work(dsfusion, tmp_path, last, words):
    (tmp_path / "p.toml").write_text(f'[steps.features]\nmanifest = "{tmp_path}/p.toml"\n{last}')
    result = dsfusion("pipeline", tmp_path / "p.toml")
    assert result.refused(*words)
    assert not result.out.exists()


def test_the_shipped_study_is_sound():
    assert [step.job for step in read_plan("study", {}, None, JOBS, load_job).steps] == [
        "features",
        "compare",
        "classify",
        "features",
        "predict",
    ]


def test_the_hypoxia_study_sets_the_chapters_models_beside_naps():
    steps = read_plan("hypoxia-study", {}, None, JOBS, load_job).steps
    assert [step.job for step in steps] == ["features", "compare", "classify"]
    assert (steps[2].written.method, steps[2].written.group) == ("naps", "subject")
    assert {"paper-once", "six-forests"} <= set(steps[2].written.variant)


def test_the_views_of_the_papers_studies_divide_their_features():
    lead = np.random.default_rng(0).normal(size=512)
    widths = {}
    for name in ("sleep-study", "engagement-study"):
        extraction, *steps = read_plan(name, {}, None, JOBS, load_job).steps
        columns = [
            f"{applied.source}__one__{feature}"
            for applied in extraction.written.options().sets.values()
            for feature in extract(lead, 128, [applied.feature_set], 4)
        ]
        views = views_by_pattern(columns, steps[0].written.views)
        widths |= {view: len(positions) for view, positions in views.items()}
    assert widths == {
        "ar": 10,
        "entropy": 32,
        "bands": 5,
        "hjorth": 3,
        **dict.fromkeys(["delta", "theta", "alpha", "beta", "gamma", "pope"], 1),
        "bands-and-pope": 5,
        "bins": 39,
    }
