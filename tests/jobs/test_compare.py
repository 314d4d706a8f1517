import numpy as np
import pandas as pd
import pytest
from scipy import stats


@pytest.fixture
def rows():
    random, subjects = np.random.default_rng(0), np.repeat(range(9), 20)
    table = pd.DataFrame(
        random.normal(size=(180, 12)) + random.normal(0, 9, (9, 12))[subjects],
        columns=[f"x{k}" for k in range(12)],
    )
    table = table.assign(
        subject=subjects, label=np.tile(["NA", "work"], 90), start_s=range(180), note="text", flat=1.0
    )
    table["x3"] += 4.0 * (table.label == "work")
    return table.drop(index=range(161, 180, 2))


def test_the_subject_is_the_unit(dsfusion, rows, tmp_path):
    rows.to_csv(tmp_path / "t.csv", sep=";", decimal=",", index=False)
    result = dsfusion("compare", table=tmp_path / "t.csv", group="subject", test="t,wilcoxon", partitions=5)
    effects, means = result.table("effects"), rows.groupby(["subject", "label"]).x3.mean().unstack().dropna()
    best = effects.iloc[0]
    assert (best.feature, best.test, best.units, best.top_share) == ("x3", "paired t", 8, 1)
    assert best.p == pytest.approx(stats.ttest_rel(means.work, means.NA).pvalue)
    assert (best.corrected_p, best.mean_work) == pytest.approx((12 * best.p, means.work.mean()))
    assert set(effects.feature) == {*rows.filter(like="x"), "flat"}
    assert [
        word in " ".join(result.record["warnings"]) for word in ("1 of 9 subjects", "'note'", "'flat'")
    ] == [True] * 3
    normalised = dsfusion("compare", table=tmp_path / "t.csv", group="subject", normalise=True).table(
        "effects"
    )
    assert normalised.fisher_score[0] > 5 * best.fisher_score


def test_rows_as_units_and_refusals(dsfusion, rows, tmp_path):
    rows.to_parquet(path := tmp_path / "t.parquet")
    result = dsfusion("compare", table=path, columns="x3")
    assert result.table("effects").test.tolist() == ["Welch t"]
    assert "--group subject" in result.stderr
    assert dsfusion("compare", table=path, label="lable").refused("'lable'", "'label'")
    assert dsfusion("compare", table=path, label="subject", test="t").refused("two conditions")
    (tmp_path / "bare.csv").write_text("1.5,2,0\n2.5,3,1\n")
    assert dsfusion("compare", table=tmp_path / "bare.csv", label="last").refused("--no-header")
