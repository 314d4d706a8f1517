import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dsfusion_jobs.simulate.anova import one_way_anova
from dsfusion_jobs.simulate.cohorts import rank_sum_p
from support.recordings import heart, write_wfdb


@pytest.fixture(scope="module")
def manifest(tmp_path_factory):
    folder, lines = tmp_path_factory.mktemp("cohorts"), ["path,subject,label"]
    for k in range(10):
        write_wfdb(folder / f"r{k}", heart(125, 128, k, irregularity=(0.002, 0.08)[k % 2])[0], 128)
        lines.append(f"r{k},{k},{('steady', 'uneven')[k % 2]}")
    write_wfdb(folder / "short", heart(30, 128)[0], 128)
    write_wfdb(folder / "noise", np.random.default_rng(0).normal(size=(2, 16_000)), 128)
    (folder / "m.csv").write_text("\n".join([*lines, "short,s,steady", "noise,n,steady"]))
    return folder / "m.csv"


def test_the_same_tables_on_any_partitions(dsfusion, manifest):
    grid = {
        "windows": 2,
        "snr": "0,100",
        "trials": 30,
        "noise": f"white,{manifest.parent / 'noise'}",
        "measures": "sample,permutation,sdnn",
    }
    one, many = (dsfusion("simulate", records=manifest, **grid, partitions=count) for count in (1, 16))
    for name in ("shifts", "detection", "entropy_error", "anova", "cohorts", "advice", "densities"):
        pd.testing.assert_frame_equal(one.table(name), many.table(name), check_exact=True)
    assert "1,200 trials on 10 windows" in one.stderr
    assert one.record["counts"]["windows_left_out"] == 2
    shifts, errors, cohorts = one.table("shifts"), one.table("entropy_error"), one.table("cohorts")
    np.testing.assert_allclose(shifts.groupby(["noise", "snr_db"]).share.sum(), 1)
    assert set(shifts.noise) == {"white", "noise"}
    assert (errors.query("snr_db == 100").mean_pct.abs() < 0.01).all()
    assert (errors.query("snr_db == 0").mean_se_pct > 0).all()
    assert (errors.trials + errors.undefined == 300).all()
    # Five wholly above five: the normal approximation of U = 0.
    separate = cohorts.query("measure == 'sdnn'")
    np.testing.assert_allclose(separate.clean_p, 2 * stats.norm.sf(12 / np.sqrt(25 * 11 / 12)))
    assert (separate.share_significant == 1).all()
    assert (separate.query("snr_db == 0").bias_a > 0).all()

    # Each subject has one window, so a density's mean is its cohort's, to within half a bin.
    densities = one.table("densities").query("measure == 'sdnn' and noise == 'white' and cohort == 'steady'")
    noisy = separate.query("noise == 'white' and snr_db == 0").iloc[0]
    for snr_db, mean in ((np.inf, noisy.clean_mean_a), (0, noisy.mean_a)):
        curve = densities[densities.snr_db == snr_db]
        assert np.trapezoid(curve.density, curve.value) == pytest.approx(1, abs=1e-3)
        assert np.trapezoid(curve.density * curve.value, curve.value) == pytest.approx(mean, abs=0.05)
        assert curve["mean"].iloc[0] == pytest.approx(mean, abs=0.05)


def test_grids_that_leave_no_work(dsfusion, manifest):
    short = manifest.parent / "short.hea"
    assert dsfusion("simulate", records=short).refused("No window", "shorter than the window")
    assert dsfusion("simulate", records=short, trials="1,2").refused("--trials", "3 window lengths")
    assert dsfusion("simulate", records=short, noise="pnik").refused("'pnik'", "'pink'")
    assert dsfusion("simulate", records=manifest, cohorts="a,b").refused("'steady'")


def test_the_fused_detector(dsfusion, manifest):
    result = dsfusion(
        "simulate",
        records=manifest.parent / "r0",
        windows=1,
        snr=0,
        trials=3,
        noise="brown",
        detector="fusion",
    )
    assert result.table("detection")[["trials", "false", "missed"]].to_numpy().tolist() == [[6, 0, 0]]


def test_tests_agree_with_scipy():
    random = np.random.default_rng(0)
    groups = [random.normal(shift, size=size) for shift, size in ((0, 9), (1, 14), (0.4, 7))]
    whole, *pairs = one_way_anova(["a", "b", "c"], np.array([[len(g), g.sum(), g @ g] for g in groups]).T)
    assert (whole["f"], whole["p"]) == pytest.approx(tuple(stats.f_oneway(*groups)))
    assert [pair["p"] for pair in pairs] == pytest.approx(
        stats.tukey_hsd(*groups).pvalue[np.triu_indices(3, 1)]
    )
    a, b = random.normal(size=(2, 8, 5))
    a[2, 1] = b[0, 3] = np.nan
    assert rank_sum_p(a, b) == pytest.approx(
        stats.mannwhitneyu(a, b, method="asymptotic", nan_policy="omit").pvalue
    )


def test_the_papers_orderings_on_its_own_record(dsfusion, data):
    result = dsfusion(
        "simulate", records=data / "nsrdb/16265_130min.mat", rate=128, windows="2,10", snr="2,10,20", trials=8
    )
    still = (
        result.table("shifts").query("shift_samples == 0").groupby(["snr_db", "noise"]).share.mean().unstack()
    )
    assert (still.white < still.pink).all()
    assert (still.diff().dropna() > 0).all(axis=None)
    spread = result.table("entropy_error").groupby(["window_min", "measure"]).sd_pct.mean().unstack()
    assert (spread.idxmin(axis=1) == "permutation").all()
    assert (spread.loc[10] < spread.loc[2]).all()
