import numpy as np
import pytest
import wfdb
from scipy.io import savemat

from dsfusion_core.ecg import fusion_beats, pan_tompkins, paper_beats
from support.recordings import heart, write_edf, write_wfdb


@pytest.fixture(scope="module")
def batch(tmp_path_factory):
    folder, (leads, peaks) = tmp_path_factory.mktemp("records"), heart(1000)
    write_wfdb(folder / "long", leads)
    wfdb.wrann("long", "atr", peaks[1:], ["N"] * len(peaks[1:]), write_dir=folder)
    write_edf(
        folder / "short.edf", [("EEG Fp1", leads[1, :5000], 250, "uV"), ("EKG", leads[0, :5000], 250, "mV")]
    )
    write_wfdb(folder / "flat", 0 * leads[:, :5000])
    write_wfdb(folder / "lost", leads[:, :5000]).with_suffix(".dat").unlink()
    cut = write_wfdb(folder / "cut", leads).with_suffix(".dat")
    cut.write_bytes(cut.read_bytes()[:700_000])
    (folder / "notes.csv").write_text("a,b\n1,2\n")
    return folder, leads, peaks


@pytest.mark.parametrize("remote", [False, True])
def test_a_batch_with_broken_records(dsfusion, batch, mounted, remote):
    folder, leads, peaks = batch
    result = dsfusion("qrs", records=mounted(folder) if remote else folder, partitions=5)
    assert result.status == 3
    cut, lost = result.record["skipped"]
    assert ["cut short" in cut["reason"], "lost.dat is missing" in lost["reason"]] == [True, True]
    records = result.table("records").set_index("record")
    assert records.status.to_dict() == {"flat": "no beats", "long": "ok", "short": "ok"}
    assert records.leads["short"] == "ECG"
    beats, whole = result.table("beats").query("record == 'long'"), fusion_beats(leads, 250)
    assert beats["sample"].tolist() == whole.samples.tolist()
    np.testing.assert_allclose(beats.belief, whole.belief, atol=1e-9)
    assert len(result.table("quality").query("record == 'long'")) == 2000
    assert result.table("scores").iloc[-1, :4].tolist() == ["total", len(peaks) - 1, 1, 0]
    written = wfdb.rdann(str(result.out / "annotations/long"), "qrs")
    assert (written.sample.tolist(), written.fs) == (whole.samples.tolist(), 250)
    assert len(wfdb.rdann(str(result.out / "annotations/flat"), "qrs").sample) == 0


def test_the_other_methods_are_the_same_in_pieces(dsfusion, batch):
    folder, leads, _ = batch
    paper = dsfusion("qrs", records=folder / "long", method="paper").table("beats")
    assert paper["sample"].tolist() == paper_beats(leads, 250).samples.tolist()
    pan = dsfusion("qrs", records=folder / "long.dat", method="pan-tompkins", leads="v1").table("beats")
    assert pan["sample"].tolist() == pan_tompkins(leads[1], 250).tolist()
    assert pan.belief.isna().all()


def test_refusals(dsfusion, batch, tmp_path):
    assert dsfusion("qrs", records=batch[0], strict=True).refused("cut.hea")
    assert dsfusion("qrs", records=batch[0] / "short.edf", leads="V5").refused("short.edf", "'V5'", "'EKG'")
    (tmp_path / "empty").mkdir()
    assert dsfusion("qrs", records=tmp_path / "empty").refused("no recordings")


def test_a_manifest_carries_its_columns(dsfusion, tmp_path):
    (tmp_path / "sub").mkdir()
    np.save(tmp_path / "sub/a b.npy", np.zeros(3000))
    (tmp_path / "m.csv").write_text("Path;Subject;Rate;Ward\nsub\\a b.npy;007;128,5;NA\n", encoding="utf-16")
    result = dsfusion("qrs", records=tmp_path / "m.csv")
    row = result.table("records").iloc[0]
    assert (result.status, row.record, row.subject, row.rate_hz, row.Ward) == (0, "a b", "007", 128.5, "NA")
    assert (len(result.table("beats")), len(result.table("scores"))) == (0, 0)


def test_real_eeg_files(dsfusion, data):
    records = dsfusion("qrs", records=data / "eegmat").table("records").set_index("record")
    assert records.status.pop("Subject02_1") == "no beats"
    assert records.heart_rate_bpm.dropna().between(55, 130).sum() == 23


def test_formats_that_cannot_be_split_keep_their_place(dsfusion, batch, tmp_path, mounted):
    _, leads, _ = batch
    savemat(tmp_path / "a.mat", {"val": leads, "fs": 250})
    write_wfdb(tmp_path / "b", leads)
    np.savez(tmp_path / "c.npz", val=leads, fs=250)
    write_wfdb(tmp_path / "d", leads[:, :5000])
    beats = dsfusion("qrs", records=mounted(tmp_path), out=tmp_path / ".out", partitions=5).table("beats")
    expected = fusion_beats(leads, 250).samples.tolist()
    assert beats.record.unique().tolist() == list("abcd")
    assert beats.query("record != 'd'")["sample"].tolist() == expected * 3


def test_doubtful_records_are_named_with_their_gaps(dsfusion, batch, tmp_path):
    _, leads, _ = batch
    spoiled = leads[:, : 120 * 250].copy()
    spoiled[:, 40 * 250 : 80 * 250] = np.random.default_rng(0).normal(0, 0.3, (2, 40 * 250))
    write_wfdb(tmp_path / "clean", leads[:, : 120 * 250])
    write_wfdb(tmp_path / "spoiled", spoiled)
    result = dsfusion("qrs", records=tmp_path, out=tmp_path / ".out")
    records = result.table("records").set_index("record")
    assert (result.status, records.status.to_dict()) == (0, {"clean": "ok", "spoiled": "doubtful"})
    np.testing.assert_allclose(records.covered_share, [1, 2 / 3], atol=0.03)
    np.testing.assert_allclose(records.estimated_error, [0, 1 / 3], atol=0.03)
    (gap,) = result.table("gaps").itertuples()
    assert (gap.record, gap.reason) == ("spoiled", "no clear heartbeat")
    np.testing.assert_allclose([gap.start_s, gap.end_s], [40, 80], atol=2)
    assert any("'spoiled' are doubtful" in warning for warning in result.record["warnings"])
    assert "the worst stretch of a doubtful record" in (result.out / "report.html").read_text()
    beats = result.table("beats").query("record == 'clean'")
    assert beats.confidence.min() > 0.9
    assert beats.kind.isin(["usual", "premature", "other"]).all()


def test_a_mouse_with_and_without_its_heart_rate(dsfusion, batch, tmp_path):
    _, leads, peaks = batch
    np.save(tmp_path / "mouse.npy", leads[0, : peaks[400] + 100])
    mouse = {"records": tmp_path / "mouse.npy", "rate": 2000}
    for flags in ({}, {"heart_rate": "400-800"}):
        (record,) = dsfusion("qrs", **mouse, **flags).table("records").itertuples()
        assert (record.beats, record.status) == (401, "ok")
        assert record.time_scale >= 4
    assert dsfusion("qrs", **mouse, heart_rate="40-120").table("records").status[0] != "ok"
    assert dsfusion("qrs", **mouse, heart_rate="fast").refused("--heart-rate", "300-700")
    assert dsfusion("qrs", **mouse, heart_rate="700-300").refused("low and a high")
    assert dsfusion("qrs", **mouse, heart_rate="300-700", method="paper").refused("only the method fusion")
