import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

from dsfusion_jobs.classify import gathering

STORED = Path(__file__).parents[1] / "stored"
QUICK = {
    "late-fusion": {"members": "lda,knn"},
    "naps": {"sensors": 4, "bags": 6},
    "committee": {"committee_size": 2},
    "deep": {"steps": 60, "layers": 8},
}


def study(subjects=4, rows=90, seed=0):
    """Overlapping windows of three classes. Each view tells one class from the others."""
    random, starts = np.random.default_rng(seed), np.tile(np.arange(rows), subjects)
    y, subject = starts * 3 // rows, np.repeat([f"00{k}" for k in range(subjects)], rows)
    table = pd.DataFrame(
        {
            "subject": subject,
            "start_s": starts,
            "end_s": starts + 2,
            "label": np.array(["<b>", "=1+1", "NA"])[y],
        }
    )
    for view, own in (("eeg", 0), ("ecg", 1)):
        for k in range(3):
            table[f"{view}__{k}"] = np.where(
                random.random(len(y)) < 0.05, np.nan, random.normal(2.5 * (y == own))
            )
    return table.assign(eeg__flat=1, eeg__site=random.choice(["x", "y"], len(y)), giveaway=y)


@pytest.fixture
def table(tmp_path):
    study().to_csv(tmp_path / "t.csv", index=False)
    return tmp_path / "t.csv"


def test_late_fusion_from_evaluation_to_prediction(dsfusion, table, tmp_path, mounted):
    result = dsfusion("classify", table=table, group="subject", folds=2, partitions=1)
    rows, scores = result.table("predictions"), result.table("metrics").set_index("model")
    assert {"fused", "majority", "forest", "best-member", "sugeno", "ecg:qda"} <= set(scores.index)
    assert (rows.predicted == np.array(["<b>", "=1+1", "NA"])[np.vstack(rows.scores).argmax(axis=1)]).all()
    fused = rows[rows.model == "fused"]
    assert (fused.row.tolist(), fused.truth.tolist()) == (list(range(360)), study().label.tolist())
    assert fused.groupby(fused.row // 90).fold.nunique().max() == 1
    expected = [
        measure(fused.truth, fused.predicted)
        for measure in (metrics.balanced_accuracy_score, metrics.cohen_kappa_score)
    ]
    expected.append(metrics.roc_auc_score(fused.truth, np.vstack(fused.scores), multi_class="ovr"))
    assert scores.loc["fused", ["balanced_accuracy", "kappa", "auroc"]].tolist() == pytest.approx(expected)
    assert expected[0] > 0.9 > 0.8 > result.table("ablation").query("kind == 'view'").balanced_accuracy.max()
    assert [word in result.stderr for word in ("'eeg__flat'", "'eeg__site'", "'giveaway'")] == [True] * 3
    assert "<b>" not in result.report
    spread = dsfusion(
        "classify", table=mounted(table), group="subject", folds=2, partitions=9, no_save_model=True
    )
    pd.testing.assert_frame_equal(rows, spread.table("predictions"))

    new = study(2, seed=1)
    new[new.columns[::-1]].rename(columns=str.upper).assign(extra="x").to_parquet(tmp_path / "new.parquet")
    whole = dsfusion("predict", model=mounted(result.out), table=tmp_path / "new.parquet").table(
        "predictions"
    )
    assert (whole.predicted == new.label).mean() > 0.9
    assert whole.subject.tolist() == new.subject.tolist()
    new.drop(columns=[*new.filter(like="ecg__"), "label"]).to_csv(tmp_path / "eeg.csv", index=False)
    partial = dsfusion("predict", model=result.out / "model", table=tmp_path / "eeg.csv")
    assert "lacks the view 'ecg'" in partial.stderr
    assert (partial.table("predictions").uncertainty >= whole.uncertainty).all()
    new.drop(columns="ecg__1").to_csv(tmp_path / "short.csv", index=False)
    assert dsfusion("predict", model=result.out, table=tmp_path / "short.csv").refused("'ecg__1'")
    assert dsfusion("predict", model=result.out, table=table, baseline=table).refused("committee")


def test_the_member_templates_is_saved_and_predicts(dsfusion, table, tmp_path):
    result = dsfusion("classify", table=table, group="subject", folds=2, members="templates", rules="mean")
    assert {"eeg:templates", "ecg:templates"} <= set(result.table("metrics").model)
    new = study(2, seed=1)
    new.to_parquet(tmp_path / "new.parquet")
    predictions = dsfusion("predict", model=result.out, table=tmp_path / "new.parquet").table("predictions")
    assert (predictions.predicted == new.label).mean() > 0.9


@pytest.mark.parametrize(
    ("method", "split"),
    [
        ("late-fusion", "within"),
        ("naps", "kfold"),
        ("committee", "baseline"),
        ("committee", "subjects"),
        ("deep", "shuffled"),
    ],
)
def test_shuffled_labels_score_chance(dsfusion, tmp_path, method, split):
    rows = study(rows=240)
    rows.assign(
        label=np.random.default_rng(0).choice(["a", "b", "c"], len(rows), p=[0.6, 0.25, 0.15])
    ).to_parquet(tmp_path / "t.parquet")
    flags = {
        "method": method,
        "split": split,
        "group": "subject",
        "folds": 2,
        "resample": "smote",
        "no_save_model": True,
        "partitions": 2,
    }
    result = dsfusion("classify", table=tmp_path / "t.parquet", **flags, **QUICK[method])
    assert result.table("metrics").balanced_accuracy.max() < 0.41
    assert result.table("predictions").groupby(["model", "row"]).size().max() == 1
    assert ("will not hold" in result.report) == (split == "shuffled")


def test_a_committee_and_a_new_person(dsfusion, tmp_path):
    rows = study(5).query("not (subject == '003' and label != 'NA')")
    rows.loc[rows.subject == "004", ["eeg__0", "eeg__1", "ecg__2"]] += 30
    rows.query("subject != '004'").to_parquet(tmp_path / "t.parquet")
    result = dsfusion(
        "classify",
        table=tmp_path / "t.parquet",
        group="subject",
        method="committee",
        split="baseline",
        committee_size=3,
        partitions=2,
    )
    assert {f"scenario-{k}" for k in range(1, 6)} | {"similar-roc", "logistic"} <= set(
        result.table("metrics").model
    )
    assert "003 has one class in the baseline" in result.stderr
    new = rows.query("subject == '004'")
    new[::4].to_csv(tmp_path / "baseline.csv", index=False)
    new.to_csv(tmp_path / "new.csv", index=False)
    general, adapted = (
        dsfusion("predict", model=result.out, table=tmp_path / "new.csv", **flags).record["results"][
            "accuracy"
        ]
        for flags in ({}, {"baseline": tmp_path / "baseline.csv"})
    )
    assert adapted > 0.85 > 0.8 > general


def test_deep_features_with_scarce_labels(dsfusion, tmp_path):
    rows = study(2)
    rows.loc[5::10, "label"] = ""
    rows.to_csv(tmp_path / "t.csv", index=False)
    flags = {
        "method": "deep",
        "split": "baseline",
        "scarce": "5,20",
        "targets": "giveaway",
        "transductive": True,
        "steps": 200,
        "layers": "20",
        "partitions": 2,
    }
    result = dsfusion("classify", table=tmp_path / "t.csv", group="subject", **flags)
    assert result.table("scarce").groupby("labelled_pct").model.apply(list).to_dict() == {
        share: ["fused", "svm", "svm-pca"] for share in (5, 20)
    }
    assert ["transductive" in result.report, "18 rows have no label" in result.report] == [True, True]
    assert result.record["results"]["balanced_accuracy"] > 0.8
    assert (
        dsfusion("predict", model=result.out, table=tmp_path / "t.csv").record["results"]["accuracy"] > 0.85
    )


def test_tables_as_views_without_headers(dsfusion, tmp_path):
    rows = study(1)
    rows.loc[:4, "label"] = "NA|<b>"
    for view in ("eeg", "ecg"):
        rows[[*(f"{view}__{k}" for k in range(3)), "label"]].to_csv(
            tmp_path / f"{view}.csv", header=False, index=False, na_rep="?"
        )
    tables = f"{tmp_path}/eeg.csv,{tmp_path}/ecg.csv"
    assert dsfusion("classify", table=tables, label="last").refused("--no-header")
    result = dsfusion(
        "classify",
        table=tables,
        label="last",
        no_header=True,
        method="naps",
        sensors=6,
        folds=2,
        variant="measured,paper",
        partitions=2,
    )
    assert result.table("metrics").set_index("model").rows[["fused", "naps-paper"]].tolist() == [85, 85]
    assert (
        dsfusion("predict", model=result.out, table=f"{tmp_path}/ecg.csv,{tmp_path}/eeg.csv").record[
            "results"
        ]["accuracy"]
        > 0.95
    )
    (tmp_path / "ecg.csv").write_text(
        "".join((tmp_path / "ecg.csv").read_text().splitlines(keepends=True)[::-1])
    )
    assert dsfusion("classify", table=tables, label="last", no_header=True).refused(
        "ecg.csv, line 1", "one order"
    )


def test_views_from_settings_choose_the_features(dsfusion, table):
    flags = {"members": "lda", "rules": "mean", "split": "within", "partitions": 2, "no_save_model": True}
    result = dsfusion("classify", table=table, views="mixed=eeg__0|ecg__*,place=eeg__site", **flags)
    assert result.record["counts"]["features"] == 6
    assert {"mixed:lda", "place:lda"} <= set(result.table("metrics").model)


def test_refusals(dsfusion, table, tmp_path, monkeypatch):
    assert dsfusion("classify", table=table, method="committee").refused("--group")
    assert dsfusion("classify", table=table, sensors=3).refused("--sensors is for --method naps")
    assert dsfusion("classify", table=table, label="eeg__flat").refused("two classes")
    study().astype({"ecg__0": object}).assign(ecg__0=["1.O", *range(359)]).to_csv(
        tmp_path / "typo.csv", index=False
    )
    assert dsfusion("classify", table=tmp_path / "typo.csv").refused("line 2", "'1.O'")
    monkeypatch.setattr(gathering, "MOST_CELLS", 1300)
    assert dsfusion("classify", table=table).refused("1,300 cells", "--sample 100")


@pytest.mark.parametrize("method", QUICK)
@pytest.mark.parametrize("version", ["model-1", "model-2", "model-3"])
def test_stored_models_still_open(dsfusion, table, version, method):
    result = dsfusion("predict", model=STORED / version / method, table=table)
    assert result.record["results"]["accuracy"] > 0.85
    assert ("cannot check its inputs" in result.stderr) == (version != "model-3")


def test_a_newer_or_changed_model_is_refused(dsfusion, table, tmp_path):
    folder = shutil.copytree(STORED / "model-1/deep", tmp_path / "model")
    record = json.loads((folder / "model.json").read_text())
    (folder / "model.skops").write_bytes(b"other")
    assert dsfusion("predict", model=folder, table=table).refused("not the file that was saved")
    (folder / "model.json").write_text(json.dumps(record | {"format_version": 4}))
    assert dsfusion("predict", model=folder, table=table).refused("format version 4", "Upgrade")


def test_wake_against_deep_sleep_on_unseen_subjects(dsfusion, real_features):
    result = dsfusion(
        "classify", table=real_features("ucddb"), group="subject", folds=3, no_save_model=True, partitions=4
    )
    assert result.record["results"]["balanced_accuracy"] > 0.85
