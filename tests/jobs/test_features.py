import json
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import resample, welch

from dsfusion_core import InputError
from dsfusion_core.ecg.fusion import fusion_block
from dsfusion_core.eeg import NAPOLI_BANK, FilterBank
from dsfusion_core.features import FeatureSet, extract
from dsfusion_core.simulation.recordings import simulated_eeg
from dsfusion_jobs.features.annotations import read_intervals
from dsfusion_jobs.features.extraction import extract_rows
from dsfusion_jobs.features.labels import window_labels
from dsfusion_jobs.features.layout import FeatureColumns
from dsfusion_jobs.features.named_sets import find_set
from dsfusion_jobs.features.options import AppliedSet
from dsfusion_jobs.features.planning import plan_pieces
from dsfusion_jobs.features.settings import FeatureSettings
from dsfusion_jobs.features.summaries import heart_warnings, nulls_table, records_table
from dsfusion_jobs.formats.recordings.entries import Entry
from dsfusion_jobs.formats.recordings.pieces import pieces_of
from dsfusion_jobs.formats.recordings.recording import ArrayRecording, Channel
from support.recordings import heart, write_edf

FP1, T7 = (simulated_eeg(700, 200, np.random.default_rng(k), {10: 12}) for k in range(2))
ECG = heart(700, 200)[0][0]
STORED_BANK = Path(__file__).parents[1] / "stored" / "bank-1" / "bank.json"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder, padded = tmp_path_factory.mktemp("study"), np.arange(140_000) < 138_000
    write_edf(
        folder / "a.edf",
        [
            ("EEG Fp1", FP1 * padded, 200, "uV"),
            ("T3", T7 * padded, 200, "uV"),
            ("II", ECG * padded, 200, "mV"),
            ("SaO2", 90 + np.arange(700) / 100, 1, "%"),
        ],
    )
    write_edf(
        folder / "b.edf",
        [
            ("EKG", ECG, 200, "mV"),
            ("T7..", resample(T7, 350_000) / 1000, 500, "mV"),
            ("FP1-REF", FP1, 200, "uV"),
        ],
        [(0, 100, "calm"), (100, 600, "=busy")],
    )
    (folder / "c.edf").write_bytes(b"0       cut")
    (folder / "m.csv").write_text("path,subject,label,site\na.edf,007,NA,x\nb.edf,8,,y\nc.edf,9,z,z\n")
    return folder


def test_subjects_that_differ_share_one_table(dsfusion, study, mounted):
    flags = {"sets": "psd,heart,summary", "window": 10, "step": 7, "lookback": "heart=60"}
    result = dsfusion("features", manifest=study / "m.csv", **flags, partitions=1)
    rows = result.table("features")
    assert (result.status, len(result.record["skipped"]), result.record["counts"]["windows_left_out"]) == (
        3,
        1,
        1,
    )
    assert list(rows.columns[:6]) == ["subject", "record", "start_s", "end_s", "label", "eeg__Fp1__psd_1"]
    a, b = (rows[rows.record == name].set_index("start_s") for name in "ab")
    assert b.index.tolist() == list(range(0, 691, 7))
    assert (set(a.subject), set(a.label), set(a.site)) == ({"007"}, {"NA"}, {"x"})
    assert b.label[[91, 98]].tolist() == ["calm", "=busy"]
    for own in (a, b):
        assert own.eeg__T7__psd_10[294] == pytest.approx(
            welch(T7[58_800:60_800], 200, nperseg=200)[1][10], rel=0.005
        )
    np.testing.assert_allclose(a.ecg__II__heart_rate.loc[:600], b.ecg__II__heart_rate.loc[:600], rtol=1e-3)
    assert a.ecg__II__sdnn.notna().all()
    np.testing.assert_allclose(a.other__SpO2__slope, 0.01, rtol=0.01)
    assert b.other__SpO2__slope.isna().all()
    assert result.table("units").set_index("feature").unit[
        ["eeg__T7__psd_3", "other__SpO2__slope"]
    ].tolist() == ["uV^2/Hz", "%/s"]
    assert sum("heart is null" in warning for warning in result.record["warnings"]) == 1
    pd.testing.assert_frame_equal(
        rows,
        dsfusion("features", manifest=mounted(study / "m.csv"), **flags, partitions=7).table("features"),
        check_exact=True,
    )


def test_a_montage_a_users_set_and_derived_labels(dsfusion, spark, study, tmp_path):
    (tmp_path / "own_sets.py").write_text(
        "from dsfusion_core.features import FeatureSet\npeak = FeatureSet(lambda w: {'peak': w.rows.max(axis=1)})"
    )
    spark.sparkContext.addPyFile(str(tmp_path / "own_sets.py"))
    (tmp_path / "events.csv").write_text("record,time_s,kind\na,600,unexpected\nother,100,unexpected\n")
    rows = dsfusion(
        "features",
        manifest=study / "a.edf",
        sets="own_sets:peak",
        montage="fp1-t3",
        labels="engagement",
        annotations=tmp_path / "events.csv",
    ).table("features")
    np.testing.assert_allclose(
        rows["eeg__Fp1-T7__peak"], (FP1 - T7).reshape(70, -1).max(axis=1)[:69], atol=0.01
    )
    assert rows.label[[0, 61]].tolist() == ["engaged"] * 2
    assert rows.engagement[59] < 0.7 < 0.9 < rows.engagement[61]


def table_of(signals, rate_hz=200, bank=NAPOLI_BANK, **settings):
    """The job's table for one recording, with no Spark."""
    options = FeatureSettings(**settings).options(bank)
    recording = ArrayRecording(np.array(list(signals.values())), [Channel(name, rate_hz) for name in signals])
    pieces = pieces_of("one", recording, lambda entry, opened: plan_pieces(entry, opened, options))
    parts = [extract_rows(piece, options) for piece in pieces]
    columns = FeatureColumns.of([part.summary for part in parts], options)
    return pd.concat([columns.table(part, None).to_pandas() for part in parts], ignore_index=True)


def test_a_waveform_set_on_any_kind_of_channel():
    with_hole = np.where(np.arange(len(ECG)) == 100, np.nan, T7)
    signals = {"Fp1": FP1, "II": ECG, "V5": T7, "EMG": with_hole}
    rows = table_of(signals, sets="hjorth,ar:ecg,intensity:other", window=50)
    assert {name.rpartition("_")[0] for name in rows.columns[5:]} == {
        "eeg__Fp1_",
        "ecg__II__ar",
        "ecg__V5__ar",
        "other__emg__intensity",
    }
    np.testing.assert_allclose(rows.ecg__II__ar_3, extract(ECG, 200, ["ar"], 50)["ar_3"])
    np.testing.assert_allclose(
        rows.other__emg__intensity_4, extract(T7, 200, ["intensity"], 50)["intensity_4"], 1e-3
    )


def test_a_users_module_wins_over_a_set_of_its_name(monkeypatch):
    own = FeatureSet(lambda windows: {"peak": windows.rows.max(axis=1)})
    monkeypatch.setitem(sys.modules, "ar", SimpleNamespace(ecg=own))
    assert find_set("ar:ecg") == AppliedSet(own, "eeg")
    assert find_set("ar:ecg:other") == AppliedSet(own, "other")
    for name, words in (("psd:ekg", "no kind of channel"), ("hrv:eeg", "only on ECG"), ("pds:ecg", "'psd'")):
        with pytest.raises(InputError, match=words):
            find_set(name)


def test_breathing_and_oxygen_find_their_channels():
    belt = np.sin(2 * np.pi * 0.25 * np.arange(14_000) / 20)
    signals = {"Thor": belt, "Resp rate": belt, "SaO2": 95 + belt, "EMG": belt}
    rows = table_of(signals, 20, sets="breathing,oxygen", window=20, lookback="breathing=300")
    assert {name.rpartition("__")[0] for name in rows.filter(like="__")} == {"resp__thor", "spo2__SpO2"}
    np.testing.assert_allclose(rows.resp__thor__breathing_rate, 15, rtol=0.01)
    np.testing.assert_allclose(rows.spo2__SpO2__oxygen_mean, 95)
    assert "resp__emg__breathing_rate" in table_of(signals, 20, sets="breathing", others="EMG")


def test_a_stored_bank_keeps_opening():
    bank = FilterBank.from_json(STORED_BANK.read_bytes())
    assert FilterBank.from_json(bank.to_json()) == bank
    sine = 20 * np.sin(2 * np.pi * 6.19 * np.arange(6000) / 200)  # at the second filter's centre
    middle = table_of({"Cz": sine}, bank=bank, sets="intensity").filter(like="__").iloc[1]
    assert middle.tolist() == pytest.approx([0, 20, 0], abs=0.05)
    for change, words in (
        ({"format_version": 2}, "Upgrade"),
        ({"a": [1]}, "one length"),
        ({"format": 0}, "not a"),
    ):
        with pytest.raises(InputError, match=words):
            FilterBank.from_json(json.dumps(json.loads(bank.to_json()) | change))


def test_intervals_a_bank_and_covariates_in_one_run(dsfusion, study, tmp_path):
    lengths_ms = np.tile([780, 820], 500)
    (tmp_path / "strap.rr").write_text("\n".join(map(str, lengths_ms)))
    (tmp_path / "m.csv").write_text(f"path,subject,Age,site\n{study}/b.edf,1,30,x\nstrap.rr,2,40,y\n")
    flags = {"sets": "hrv,intensity", "window": 200, "bank_edges": "0.5-1,3.5-4.5,7.5-8.5,12-13"}
    result = dsfusion("features", manifest=tmp_path / "m.csv", covariates="age", **flags)
    rows = result.table("features")
    strap = rows[rows.record == "strap"]
    np.testing.assert_allclose(strap.filter(like="hrv_rmssd"), [[40]] * 4)
    assert set(strap.covariates__Age) == {"40"}
    assert (
        rows.filter(like="Fp1").shape[1]
        == len(FilterBank.from_json((result.out / "bank.json").read_text()).a)
        == 3
    )
    nulls = result.table("nulls").set_index(["record", "feature"])
    assert nulls.loc[("strap", "hrv_vlf")]["values"] == 4
    assert "300 s" in nulls.needs["strap", "hrv_vlf"]
    assert dsfusion("features", manifest=tmp_path / "m.csv", covariates="bmi").refused("'bmi'", "'Age'")
    assert dsfusion("features", manifest=study / "b.edf", sets="intensity", bank=study / "m.csv").refused(
        "not a"
    )


def test_doubtful_beats_are_named_and_their_windows_are_null(monkeypatch):
    def unsure_from_100_s(*arguments):
        beats = fusion_block(*arguments)
        return replace(beats, confidence=np.where(beats.samples < 100 * 200, 1.0, 0.85))

    monkeypatch.setattr("dsfusion_core.features.intervals.fusion_block", unsure_from_100_s)
    signals = {"II": ECG[:40_000]}
    assert table_of(signals, sets="heart", window=50).ecg__II__heart_rate.isna().tolist() == [0, 0, 1, 1]
    options = FeatureSettings(sets="hrv").options()
    recording = ArrayRecording(ECG[None, :40_000], [Channel("II", 200)])
    (piece,) = pieces_of("one", recording, lambda entry, opened: plan_pieces(entry, opened, options))
    summaries = [extract_rows(piece, options).summary]
    records = records_table(summaries)
    assert (records.heart_status[0], records.estimated_error[0]) == (
        "doubtful",
        pytest.approx(0.075, abs=0.01),
    )
    assert "one (about" in heart_warnings(records, keep_doubtful=False)[0]
    assert nulls_table(summaries, options.sets).set_index("feature")["values"]["*"] == 10


def test_no_interval_spans_a_gap():
    with_gap = ECG[:40_000].copy()
    with_gap[20_000:20_600] = np.nan
    whole, broken = (table_of({"II": lead}, sets="hrv", window=200) for lead in (ECG[:40_000], with_gap))
    for name in ("mean_nn", "sdnn", "rmssd"):
        assert broken[f"ecg__II__hrv_{name}"][0] == pytest.approx(whole[f"ecg__II__hrv_{name}"][0], rel=0.03)


def test_refusals(dsfusion, study):
    assert dsfusion("features", manifest=study / "a.edf", sets="pds").refused("'pds'", "'psd'")
    assert dsfusion("features", manifest=study / "a.edf", config="engagement").refused(
        "no channel 'Cz'", "'EEG Fp1'"
    )
    assert dsfusion("features", manifest=study / "a.edf", window=900).refused("shorter than the window")


@pytest.mark.parametrize("rate", [200, 200.0])
def test_resampling_keeps_the_power_of_a_sine(rate):
    sine = 20 * np.sin(2 * np.pi * 10 * np.arange(6000) / rate)
    recording = ArrayRecording(sine[None], [Channel("Cz", rate)])
    options = FeatureSettings(sets="bands", resample=128).options()
    (piece,) = pieces_of("r", recording, lambda entry, opened: plan_pieces(entry, opened, options))
    rows = extract_rows(piece, options)
    np.testing.assert_allclose(rows.values[rows.keys.index(("eeg", "Cz", "alpha"))], [200] * 3, rtol=0.01)


def intervals(path, **settings):
    return read_intervals(
        Entry("r", annotations=str(path)),
        ArrayRecording(np.zeros((1, 9)), [Channel("1", 250)]),
        FeatureSettings(**settings).options().labelling,
    )


def test_the_sleep_scheme(tmp_path):
    (tmp_path / "stages.txt").write_text("0\r\n2\r\n3\r\n1\r\n6\r\n0\r\n8\r\n5\r\n5\r\n")
    starts = 30.0 * np.arange(9)
    labels, reasons = window_labels(
        intervals(tmp_path / "stages.txt", labels="sleep"), starts, starts + 60, "sleep"
    )
    assert [reason.split()[1] if reason else label for label, reason in zip(labels, reasons, strict=True)] == [
        "wake", "sleep", "sleep", "artifact", "artifact", "unknown", "unknown", "sleep", None]  # fmt: skip


def test_intervals_in_a_table(tmp_path):
    (tmp_path / "i.csv").write_text("Start_s;Duration;Label\n0;14,5;a\n14,5;20;b\n")
    starts = 10.0 * np.arange(4)
    assert window_labels(intervals(tmp_path / "i.csv"), starts, starts + 10, "plain")[0].tolist() == [
        "a",
        "b",
        "b",
        None,
    ]
    (tmp_path / "i.csv").write_text("start_s,end_s,label\n5,2,a\n")
    with pytest.raises(InputError, match="line 2"):
        intervals(tmp_path / "i.csv")


def test_labels_that_reach_no_row_are_an_error(dsfusion, study, tmp_path):
    (tmp_path / "i.csv").write_text("record,start_s,end_s,label\nA,0,100,calm\n")
    assert dsfusion(
        "features", manifest=study / "a.edf", annotations=tmp_path / "i.csv", sets="hjorth"
    ).refused("i.csv", "reach no row")


def test_a_label_spelled_in_two_ways_is_one():
    options = FeatureSettings(sets="hjorth").options()
    parts = []
    for label in ("1", "1.0"):
        recording = ArrayRecording(FP1[None, :2000], [Channel("Cz", 200)])
        (piece,) = pieces_of("r", recording, lambda entry, opened: plan_pieces(entry, opened, options))
        parts.append(extract_rows(replace(piece, entry=Entry("r", label=label)), options))
    columns = FeatureColumns.of([part.summary for part in parts], options)
    assert [columns.table(part, None)["label"].to_pylist() for part in parts] == [["1"], ["1"]]


def test_codings_can_be_given_by_name(tmp_path):
    (tmp_path / "s.txt").write_text("4\n1\n")
    stages = {
        name: [one[2] for one in intervals(tmp_path / "s.txt", stage_codes=name)] for name in ("AASM", "ucd")
    }
    assert stages == {"AASM": ["rem", "stage1"], "ucd": ["stage3", "rem"]}
    with pytest.raises(ValueError, match="aasm, nsrr"):
        FeatureSettings(stage_codes="asm")


def test_real_stage_files(data):
    assert intervals(data / "sleep_edf/SC4001EC-Hypnogram.edf")[0] == (0, 30_630, "Sleep stage W")
    assert intervals(data / "slpdb/slp32.an")[1] == (30, 60, "wake")
    eights = (data / "ucddb/ucddb008_stage.txt").read_text().split().count("8")
    assert (
        sum(name == "unknown stage" for *_, name in intervals(data / "ucddb/ucddb008_stage.txt"))
        == eights
        > 0
    )


def test_the_heart_quickens_during_arithmetic(real_features):
    rows = pd.read_parquet(real_features("eegmat"))
    rates = rows.groupby(["subject", "label"]).ecg__ECG__heart_rate.mean().unstack()
    assert (rates.task > rates.rest).sum() == 11
    silent = rows[rows.record == "Subject02_1"]
    assert silent.filter(like="ecg__").isna().all(axis=None)
    assert silent.filter(like="eeg__").notna().all(axis=None)


def test_delta_rises_in_deep_sleep(real_features):
    rows = pd.read_parquet(real_features("ucddb"))
    delta = rows.groupby(["subject", "label"]).eeg__1__delta_relative.mean().unstack()
    assert (delta.deep > delta.wake).sum() == 6
    assert set(rows.end_s - rows.start_s) == {30}
