import numpy as np
import pandas as pd
import pytest

from dsfusion_jobs.cli import invoke
from dsfusion_jobs.predict import health
from support.subjects import sensors, signatures

NEW = sensors(4, seed=2)
ECG = list(NEW.filter(like="ecg__"))


@pytest.fixture(scope="module")
def trained(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    sensors(6, seed=1).to_parquet(folder / "t.parquet")
    flags = "--group subject --folds 2 --members lda --rules dempster --partitions 2 --coverage 0.95 --abstain-below 0.8"
    assert (
        invoke(
            ["classify", "--table", str(folder / "t.parquet"), "--out", str(folder / "run"), *flags.split()]
        )
        == 0
    )
    return folder / "run"


def test_classify_shows_each_fault_beside_the_rivals(trained):
    faults = pd.read_parquet(trained / "faults.parquet").set_index(["model", "fault", "view"]).sort_index()
    assert len(faults) == 3 * (1 + 3 * 3)
    accuracy = faults.balanced_accuracy
    assert (accuracy["fused", "zeroed"] == accuracy["fused", "absent"]).all()
    assert accuracy["fused", "zeroed"].mean() > accuracy["forest", "zeroed"].mean() + 0.05
    assert "When a view breaks" in (trained / "report.html").read_text()
    assert "the member that training picked" in (trained / "report.html").read_text()

    rows = pd.read_parquet(trained / "predictions.parquet").query("model == 'fused'")
    fused = pd.read_parquet(trained / "metrics.parquet").iloc[0]
    assert (rows.predicted.isna() == (rows.confidence < 0.8)).all()
    assert fused.answered_share == pytest.approx((rows.status != "abstained").mean())
    assert fused.coverage == pytest.approx(
        np.mean([s == "*" or t in s for t, s in zip(rows.truth, rows.prediction_set, strict=True)])
    )
    assert fused.coverage > 0.93


def test_a_stuck_view_abstains_for_its_subject_alone(dsfusion, trained, tmp_path):
    # The subjects' rows take turns, so the stuck ones are never next to each other.
    table = NEW.iloc[np.arange(360).reshape(4, 90).T.ravel()].reset_index(drop=True)
    is_stuck = (table.subject == "s2-1") & (table.index > 100)
    table.loc[is_stuck, ECG] = np.nan
    table.to_parquet(tmp_path / "absent.parquet")
    table.loc[is_stuck, ECG] = NEW[ECG].iloc[0].to_numpy()
    table.to_parquet(tmp_path / "stuck.parquet", row_group_size=50)

    result = dsfusion("predict", model=trained, table=tmp_path / "stuck.parquet", coverage=0.95, partitions=8)
    rows = result.table("predictions")
    absent = dsfusion("predict", model=trained, table=tmp_path / "absent.parquet")
    np.testing.assert_allclose(
        np.vstack(rows.scores), np.vstack(absent.table("predictions").scores), atol=1e-9
    )
    assert rows.discounted[is_stuck].str.contains("ecg").all()
    assert result.record["results"]["coverage"] > 0.93

    views = result.table("health")
    assert len(views) == 3 * (1 + 4)
    assert views.query("status != 'ok'")[["subject", "view", "status"]].to_numpy().tolist() == [
        ["s2-1", "ecg", "stuck"]
    ]
    finding = "the view 'ecg' is stuck for 65 rows from row 101"
    assert finding in result.stderr
    assert result.report.index("is stuck for 65 rows") < result.report.index("Health of the views")
    assert "Warning" not in absent.report


def test_a_table_in_another_unit_is_named_and_unsure(dsfusion, trained, tmp_path, monkeypatch):
    monkeypatch.setattr(health, "MOST_ORIGINS", 2)
    (NEW.filter(like="__") * 1000).join(NEW[["subject", "label"]]).to_csv(tmp_path / "t.csv", index=False)
    result = dsfusion("predict", model=trained, table=tmp_path / "t.csv", abstain_below=0.5)
    rows = result.table("predictions")
    assert rows.predicted.isna().all()
    assert set(rows.status) == {"abstained"}
    assert result.table("health").status.tolist() == ["another unit"] * 3
    assert ["100% of the rows are unlike" in result.stderr, "only as a whole" in result.stderr] == [
        True,
        True,
    ]


def test_the_saved_model_holds_subjects_out_even_after_shuffled_folds(dsfusion, tmp_path):
    for name, (x, y, subjects) in {"t": signatures(3, 0), "new": signatures(20, 1, rows=5)}.items():
        pd.DataFrame(x).add_prefix("x").assign(label=y, subject=subjects).to_parquet(
            tmp_path / f"{name}.parquet"
        )
    flags = {"members": "knn", "rules": "mean", "rivals": "forest", "folds": 2, "partitions": 2}
    result = dsfusion("classify", table=tmp_path / "t.parquet", **flags)
    assert "too few" in result.stderr
    assert (
        dsfusion("predict", model=result.out, table=tmp_path / "new.parquet")
        .table("predictions")
        .confidence.max()
        < 0.9
    )
