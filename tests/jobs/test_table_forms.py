"""The jobs, on tables in the forms that other tools write."""

import numpy as np
import pandas as pd
import pytest


def test_vectors_identifiers_and_spellings_in_classify_predict_and_compare(dsfusion, spark, tmp_path):
    from pyspark.ml.linalg import Vectors

    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 2)) + np.repeat([[0, 0], [30, 0]], 20, axis=0)
    labels = ["0", "0.0"] * 10 + ["1.0", "1"] * 10
    rows = [(k, Vectors.dense(x[k]), labels[k]) for k in range(40)]
    path = str(tmp_path / "train")
    spark.createDataFrame(rows, ["seq", "features", "label"]).coalesce(1).write.parquet(path)

    trained = dsfusion("classify", table=path, members="lda", rules="mean", folds=2)
    assert trained.record["counts"]["features"] == 2
    assert set(trained.table("predictions").truth) == {"0", "1"}
    warnings = " ".join(trained.record["warnings"])
    assert "'seq'" in warnings and "label away: 'features[0]'." in warnings

    pd.DataFrame({"label": [0.0, 1.0], "features": [[0, 0], [30, 0]]}).to_csv(tmp_path / "new.csv")
    answers = dsfusion("predict", model=trained.out, table=tmp_path / "new.csv").table("predictions")
    assert answers.predicted.tolist() == answers.truth.tolist() == ["0", "1"]

    effects = dsfusion("compare", table=path).table("effects").set_index("feature")
    assert effects.mean_1.to_dict() == pytest.approx(
        {"features[0]": x[20:, 0].mean(), "features[1]": x[20:, 1].mean()}
    )


def test_a_state_keeps_its_spelling_and_knows_a_statement_in_another_form(dsfusion, tmp_path):
    header = "item,source,focal,mass\n"
    (tmp_path / "a.csv").write_text(header + "x,s,1.0|Cat,0.6\nx,s,*,0.4\n")
    dsfusion("combine", evidence=tmp_path / "a.csv", state=tmp_path / "state").table("decisions")

    rows = [("x", "s", ["Cat", "1"], "60%"), ("x", "s", ["*"], "40%"), ("x", "t", ["1", "cat"], "100%")]
    pd.DataFrame(rows, columns=header.strip().split(",")).to_parquet(tmp_path / "b.parquet")
    second = dsfusion("combine", evidence=tmp_path / "b.parquet", state=tmp_path / "state")
    assert second.record["counts"]["already_in_state"] == 1
    assert second.table("fused").set_index("focal").mass.to_dict() == pytest.approx(
        {"1.0": 0.6, "1.0|cat": 0.4}
    )
    assert "Parquet" in second.report
    assert any("'Cat', 'cat'" in warning for warning in second.record["warnings"])
