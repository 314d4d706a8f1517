"""Jobs on tables as a lake has them. The formats themselves are tested without Spark."""

import json
import shutil

import pandas as pd
import pytest

from dsfusion_jobs.inputs import tables

STATEMENT = "item,focal,mass\nx,a,0.5\nx,*,0.5\n"


def add_day(lake, day, content=STATEMENT):
    folder = lake / f"day={day}" / "source=radar"
    folder.mkdir(parents=True)
    (folder / "part-0.csv").write_text(content)


def belief(result):
    """After n statements of 0.5 for a, this is 1 - 0.5**n."""
    return result.table("decisions").belief[0]


def test_each_day_is_counted_once_however_it_is_read(dsfusion, tmp_path, mounted):
    lake, state = tmp_path / "lake", tmp_path / "state"
    add_day(lake, "01")
    add_day(lake, "02")
    add_day(lake, "03", "not a table\0")

    first = dsfusion(
        "combine", evidence=mounted(lake), where="day = '01'", batch="01", state=state, frame="a,b"
    )
    assert belief(first) == 0.5
    assert [found["files"] for found in first.record["inputs"].values()] == [1]
    both = {"evidence": lake, "where": "day < 3", "state": state}
    assert dsfusion("combine", **both, batch="02").refused("day=01", "--batch-column day")

    # Two globs that overlap.
    again = dsfusion(
        "combine", evidence=f"{lake}/day=0[12],{lake}/*1/*/*.csv", batch_column="day", state=state
    )
    assert belief(again) == 0.75
    assert (again.record["counts"]["new_statements"], again.record["counts"]["already_in_state"]) == (1, 1)


def test_a_pipeline_watches_the_files_that_it_would_read(dsfusion, tmp_path):
    lake = tmp_path / "lake"
    add_day(lake, "01")
    (tmp_path / "p.toml").write_text(
        f"[steps.combine]\nevidence = '{lake}/day=*'\nwhere = \"day != '02'\"\nbatch_column = 'day'\n"
    )

    def run(**flags):
        return dsfusion("pipeline", tmp_path / "p.toml", out=tmp_path / "out", **flags)

    assert run().record["steps"][0]["status"] == "ran"
    add_day(lake, "02")
    assert "unchanged" in run(dry_run=True).stdout
    add_day(lake, "03")
    assert "would run" in run(dry_run=True).stdout
    shutil.rmtree(lake / "day=03")
    (lake / "_delta_log").mkdir()
    assert run(dry_run=True).refused("Delta")


def test_a_catalog_table(dsfusion, spark, tmp_path):
    rows = [("x", "radar", focal, 0.5, day) for focal in "a*" for day in (1, 2, 3)]
    frame = spark.createDataFrame(rows, "item string, source string, focal string, mass double, day int")
    frame.write.partitionBy("day").saveAsTable("default.tracks", "orc", path=str(tmp_path / "a b"))
    try:
        for path in (tmp_path / "a b/day=3").glob("*.orc"):
            path.write_text("damaged, so it must not be opened")
        flags = {"where": "day < 3", "batch_column": "day", "frame": "a,b"}
        assert belief(dsfusion("combine", evidence=tmp_path / "a b", **flags)) == 0.75

        step = {"evidence": "table:default.tracks", **flags}
        lines = [f"{name} = {json.dumps(value)}" for name, value in step.items()]
        (tmp_path / "p.toml").write_text("\n".join(["[steps.combine]", *lines]))
        result = dsfusion("pipeline", tmp_path / "p.toml", out=tmp_path / "out")
        assert "would run" in dsfusion("pipeline", tmp_path / "p.toml", out=result.out, dry_run=True).stdout
        result.out /= "combine"
        assert belief(result) == 0.75
        assert result.record["inputs"]["table:default.tracks"]["files"] == len(
            list(tmp_path.glob("a b/day=[12]/*.orc"))
        )

        assert dsfusion("combine", evidence="table:default.trucks").refused("trucks", "catalog")
        assert dsfusion("combine", evidence="table:default.tracks", where="dya = 1").refused("--where", "dya")
    finally:
        spark.sql("DROP TABLE default.tracks")


@pytest.fixture
def in_small_pieces(monkeypatch):
    monkeypatch.setattr(tables, "_LEAST_PIECE_BYTES", 1)
    monkeypatch.setattr(tables, "_MOST_PIECE_BYTES", 1500)


def test_pieces_keep_their_lines(dsfusion, tmp_path, mounted, in_small_pieces):
    rows = "".join(f"item {k};radar;a;{-1 if k == 170 else 1}\n" for k in range(200))
    (tmp_path / "e.csv").write_text(f"A title\nitem;source;focal;mass\n{rows}")
    assert dsfusion("combine", evidence=mounted(tmp_path / "e.csv")).refused("e.csv, line 173", "'item 170'")


def test_rows_keep_their_order_across_pieces_and_parts(dsfusion, tmp_path, in_small_pieces):
    labels = ["ab"[k % 3 == 0] for k in range(120)]
    rows = pd.DataFrame(
        {"x": [k / 100 + 5 * (label == "a") for k, label in enumerate(labels)], "label": labels}
    )
    rows["record"] = [f"record {k}" for k in range(len(rows))]
    for name in ("site=1", "site=2"):
        (tmp_path / "t" / name).mkdir(parents=True)
    rows[:60].to_json(tmp_path / "t/site=1/a.jsonl", orient="records", lines=True)
    rows[60:].iloc[:, ::-1].to_csv(tmp_path / "t/site=1/b.csv", index=False)
    (tmp_path / "t/site=2/c.csv").write_text("not a table\0")

    table = {"table": tmp_path / "t", "where": "site = 1"}
    model = dsfusion("classify", **table, members="lda", folds=2, ignore="site")
    predictions = dsfusion("predict", **table, model=model.out).table("predictions")
    assert predictions.record.tolist() == rows.record.tolist()
    assert predictions.predicted.tolist() == labels
    effects = dsfusion("compare", **table, columns="x").table("effects")
    assert effects.mean_a[0] == pytest.approx(rows.x[rows.label == "a"].mean())
