"""Binary formats, against what their own libraries read back. All signals are simulated."""

import gzip
import pickle
import struct
import subprocess
import sys
from datetime import UTC, datetime

import eeglabio.epochs
import eeglabio.raw
import h5py
import mne
import numpy as np
import pandas as pd
import pybv
import pytest
from scipy.io import loadmat, savemat

from dsfusion_core import InputError
from dsfusion_core.foundation.spans import Span
from dsfusion_jobs.formats.recordings import unpacking
from dsfusion_jobs.formats.recordings.channels import identities, microvolts, of_modality
from dsfusion_jobs.formats.recordings.endings import companions, header_of
from dsfusion_jobs.formats.recordings.recording import Channel
from dsfusion_jobs.storage.files import LOCAL
from support.far_files import FarFiles, far
from support.recordings import read, write_edf

mne.set_log_level("error")
pytestmark = pytest.mark.filterwarnings("ignore:Encountered unsupported")

NAMES = ["Fp2", "Ex7", "ECG", "VEOG"]
VOLTS = np.random.default_rng(0).normal(0, 2e-5, (4, 128 * 300))
START = datetime(2020, 2, 29, 23, 30, 1)


def as_brainvision(path, **options):
    pybv.write_brainvision(
        data=VOLTS,
        sfreq=128,
        ch_names=NAMES,
        fname_base=path.stem,
        folder_out=path.parent,
        events=np.array([[256, 7]]),
        meas_date=START.replace(tzinfo=UTC),
        **options,
    )


def as_brainvision_by_channel(path):
    as_brainvision(path)
    samples = path.with_suffix(".eeg")
    np.fromfile(samples, "<f4").reshape(-1, 4).T.tofile(samples)
    header = path.read_text("utf-8").replace("=MULTIPLEXED", f"=VECTORIZED\nDataPoints={VOLTS.shape[1]}")
    path.write_text(header, "utf-8")


def as_eeglab(path, **options):
    eeglabio.raw.export_set(str(path), VOLTS, 128, NAMES, **options)


def as_eeglab_with_fdt(path):
    as_eeglab(path)
    fields = {name: value for name, value in loadmat(path).items() if name[0] != "_"}
    fields["data"].T.astype("<f4").tofile(path.with_suffix(".fdt"))
    savemat(path, {"EEG": fields | {"data": "its_old_name.fdt"}})


def as_raw(types="eeg", first_samp=0):
    raw = mne.io.RawArray(VOLTS, mne.create_info(NAMES, 128, types), first_samp)
    return raw.set_meas_date(START.replace(tzinfo=UTC))


def as_gdf(path):
    """GDF 1.25, in 300 records of a second, with samples in steps of 0.01 uV."""
    fixed = b"GDF 1.25" + b"X X".ljust(160) + b"2020022923300100"
    fixed += struct.pack("<q44xq2II", 256 * 5, 300, 1, 1, 4)
    fields = b"".join(name.encode().ljust(16) for name in NAMES) + b" " * 320 + b"uV      " * 4
    fields += struct.pack("<8d8q", *[-320] * 4, *[320] * 4, *[-32000] * 4, *[32000] * 4)
    fields += b" " * 320 + struct.pack("<8i", *[128] * 4, *[3] * 4) + bytes(128)
    records = (VOLTS * 1e8).round().astype("<i2").reshape(4, 300, 128).swapaxes(0, 1)
    path.write_bytes(fixed + fields + records.tobytes() + b"\x01" + bytes(7))


WRITERS = {
    "float.vhdr": as_brainvision,
    "int.vhdr": lambda path: as_brainvision(path, fmt="binary_int16", unit="mV", resolution=1e-5),
    "vectors.vhdr": as_brainvision_by_channel,
    "one.set": as_eeglab,
    "hdf5.set": lambda path: as_eeglab(path, fmt="v7.3"),
    "two.set": as_eeglab_with_fdt,
    "a_raw.fif": lambda path: as_raw(first_samp=640).save(path),
    "a_raw.fif.gz": lambda path: as_raw().save(path),
    "split_raw.fif": lambda path: as_raw().save(path, split_size=1_300_000),
    "a.gdf": as_gdf,
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_values_are_those_that_mne_reads_here_and_far_away(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    expected = mne.io.read_raw(path, preload=True).get_data() * 1e6
    np.testing.assert_allclose(expected, VOLTS * 1e6, atol=0.011)

    recording, signals = read(path)
    np.testing.assert_array_equal(signals, expected)
    assert recording.channels[0] == Channel("Fp2", 128, "uV", "eeg")
    assert [identity.modality for identity in identities(recording.channels)] == [
        "eeg",
        "eeg",
        "ecg",
        "other",
    ]

    files = FarFiles()
    recording, signals = read(far(path), Span.bare(100.5, 103), files)
    np.testing.assert_array_equal(signals, expected[:, 12864:13184])
    assert recording.seekable == (name.endswith(".vhdr") or name == "two.set")
    if recording.seekable:
        assert files.bytes_read < VOLTS.size  # a quarter of the samples in 32 bits


def test_brainvision_that_was_renamed_keeps_its_start_and_markers(tmp_path):
    as_brainvision(tmp_path / "old.vhdr")
    for part in list(tmp_path.iterdir()):
        part.rename(part.with_stem("new"))
    header = header_of(LOCAL, f"{tmp_path}/new.eeg")
    assert companions(LOCAL, header) == [f"{tmp_path}/new.eeg", f"{tmp_path}/new.vmrk"]
    recording, _ = read(header)
    assert (recording.format, recording.start, recording.notes) == ("BrainVision", START, [])
    assert [(start_s, text) for start_s, _, text in recording.annotations()] == [(2, "Stimulus/S  7")]


def test_fif_types_bad_channels_pauses_and_joins(tmp_path):
    raw = as_raw(["eeg", "ecg", "stim", "eeg"], first_samp=1280)
    raw.info["bads"] = ["Fp2"]
    raw.set_annotations(mne.Annotations([3, 10, 20], [2, 1, 0], ["task", "BAD_ACQ_SKIP", "EDGE boundary"]))
    raw.save(tmp_path / "a_raw.fif")
    recording, signals = read((tmp_path / "a_raw.fif").rename(tmp_path / "no_ending"))
    assert (of_modality(recording.channels, "eeg"), of_modality(recording.channels, "ecg")) == ([], [1])
    assert (recording.annotations(), recording.gaps) == ([(3, 5, "task")], [(10, 11)])
    assert recording.start == START.replace(second=11)
    assert np.flatnonzero(np.isnan(signals[1])).tolist() == list(range(1280, 1408))
    assert all(word in str(recording.notes) for word in ("2 parts", "marked as bad", "trigger"))


@pytest.mark.parametrize("name", ["a.set", "a-epo.fif"])
def test_ready_cut_epochs_stay_apart(tmp_path, name):
    epochs = mne.make_fixed_length_epochs(as_raw().crop(0, 20), 2, preload=True)
    (epochs.export if name == "a.set" else epochs.save)(tmp_path / name)
    recording, signals = read(tmp_path / name)
    assert recording.epoch_s == 2
    np.testing.assert_allclose(signals, VOLTS[:, :2560] * 1e6, atol=1e-4)


@pytest.mark.parametrize(("name", "part"), [("float.vhdr", ".eeg"), ("two.set", ".fdt")])
def test_a_missing_part_is_an_error(tmp_path, name, part):
    WRITERS[name](tmp_path / name)
    (tmp_path / name).with_suffix(part).unlink()
    with pytest.raises(InputError, match=r"missing|No such file"):
        read(tmp_path / name)


def test_a_cut_fdt_is_an_error(tmp_path):
    as_eeglab_with_fdt(tmp_path / "a.set")
    (tmp_path / "a.fdt").write_bytes((tmp_path / "a.fdt").read_bytes()[:-400])
    with pytest.raises(InputError, match="cut short"):
        read(tmp_path / "a.set", Span.bare(0, 1))


def test_mne_is_not_imported_for_other_formats(tmp_path):
    path = write_edf(tmp_path / "a.edf", [("Cz", VOLTS[0, :256], 128, "V")])
    code = (
        "import sys; from dsfusion_jobs.formats.recordings.opening import *\n"
        "with open_recording(LOCAL, Entry(sys.argv[1])): print('mne' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code, path], text=True) == "False\n"


def test_edf_with_decimal_commas_gzipped_under_another_name(tmp_path):
    path = write_edf(tmp_path / "a.edf", [("Cz", VOLTS[0] * 1e6, 128, "uV")])
    expected = read(path)[1]
    content = path.read_bytes()
    content = (
        content[:244] + b"1,0     " + content[252:256] + content[256:512].replace(b".", b",") + content[512:]
    )
    (tmp_path / "a.bin").write_bytes(gzip.compress(content, 1))
    recording, signals = read(far(tmp_path / "a.bin"), storage=FarFiles())
    assert (recording.format, recording.seekable) == ("EDF, gzipped", False)
    np.testing.assert_array_equal(signals, expected)


def test_a_packed_file_past_the_limit_is_refused_before_it_is_unpacked(tmp_path, monkeypatch):
    # By its EDF header, which promises 25 GB.
    content = write_edf(tmp_path / "a.edf", [("Cz", VOLTS[0], 128, "V")]).read_bytes()
    (tmp_path / "promise.gz").write_bytes(gzip.compress(content[:236] + b"99999999" + content[244:], 1))
    # By how far its start expands: 3 GiB in many members, whose last states only its own size.
    (tmp_path / "members.gz").write_bytes(gzip.compress(b"0\n" * (4 << 20)) * 384)
    for name in ("promise.gz", "members.gz"):
        files = FarFiles()
        with pytest.raises(InputError, match="limit of 2 GiB"):
            read(far(tmp_path / name), storage=files)
        assert files.bytes_read < 300_000

    # By the size that it states.
    monkeypatch.setattr(unpacking, "MOST_UNPACKED_BYTES", 1000)
    (tmp_path / "a.gz").write_bytes(gzip.compress(content, 1))
    np.savez_compressed(tmp_path / "a.npz", data=VOLTS)
    pd.DataFrame(VOLTS.T, columns=NAMES).to_parquet(tmp_path / "a.parquet")
    for name in ("a.gz", "a.npz", "a.parquet"):
        with pytest.raises(InputError, match="limit"):
            read(tmp_path / name, rate_hz=128)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.csv", b"XDF:\x01Zoe Fictive", "XDF.*pyxdf"),
        ("a.edf", bytes(128) + b"DICMZoe Fictive", "DICOM.*pydicom"),
        ("a.ecg", b"ISHNE1.0Zoe Fictive", "ISHNE"),
        ("a.acq", b"\x01\x02Zoe Fictive", "AcqKnowledge"),
        ("a.txt", b"%PDF-1.4 Zoe Fictive", "PDF"),
        ("a", b'<?xml version="1.0"?><name>Zoe Fictive</name>', "XML"),
        ("a.pkl", pickle.dumps("Zoe Fictive"), "no pickle"),
        ("a.fdt", bytes(range(99)), r"a\.set is missing"),
        ("a.set", b"version https://git-lfs.github.com/spec/v1\n", "git lfs"),
        ("a.bin", bytes(range(99)), "not text"),
        ("a.edf", b"0       " + b"Zoe Fictive " * 20 + b"    Fict", "damaged"),
        ("a.vhdr", b"Brain Vision Data Exchange Header File Version 1.0\nZoe Fictive\n", "damaged"),
        ("a.edf.gz", gzip.compress(bytes(range(256)) * 9)[:-30], "cut short"),
    ],
)
def test_what_is_not_read_is_named_and_never_quoted(tmp_path, name, content, words):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=words) as refusal:
        read(tmp_path / name)
    assert "Fict" not in str(refusal.value)


def as_matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in {"Cz": TWO[:1], "ECG": TWO[1:], "Fs": [[200.0]]}.items():
            file.create_dataset(name, data=values).attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")


TWO = VOLTS[:2, :1000]
CELLS = np.array(["Cz", "ECG"], object)
VARIABLES = {
    "cells.mat": lambda path: savemat(path, {"x": TWO.T, "channelNames": CELLS, "dt": 0.005, "unit": "V"}),
    "fieldtrip.mat": lambda path: savemat(path, {"ft": {"trial": TWO, "label": CELLS, "fsample": 200}}),
    "vectors.mat": lambda path: savemat(path, {"Cz": TWO[0], "ECG": TWO[1], "t": np.arange(1000) / 200}),
    "hdf5.mat": as_matlab_73,
    "bytes.npz": lambda path: np.savez(
        path, eeg=TWO, leads=[b"Cz", b"ECG"], units=["V", "mV"], sampleRate=200
    ),
    "times.npz": lambda path: np.savez(path, data=TWO, names=["Cz", "ECG"], time_ms=np.arange(1000) * 5),
}


@pytest.mark.parametrize("name", VARIABLES)
def test_names_units_and_rates_among_variables(tmp_path, name):
    VARIABLES[name](tmp_path / name)
    recording, signals = read(tmp_path / name)
    by_name = dict(zip((channel.name for channel in recording.channels), signals, strict=True))
    assert {channel.rate_hz for channel in recording.channels} == {200}
    assert recording.channels[0].unit == ("V" if name in ("cells.mat", "bytes.npz") else "")
    np.testing.assert_equal(by_name, {"Cz": TWO[0], "ECG": TWO[1]})


def test_pickled_names_are_reported_and_not_loaded(tmp_path):
    np.savez(tmp_path / "a.npz", data=TWO, ch_names=CELLS, fs=200)
    recording, _ = read(tmp_path / "a.npz")
    assert (recording.channels[0].name, "'ch_names' was not read" in recording.notes[0]) == ("1", True)


def test_parquet_with_its_rate_in_its_attributes(tmp_path):
    frame = pd.DataFrame({"ecg_mV": TWO[0].astype("float32"), "V1": pd.array([7, None] * 500)})
    frame.attrs = {"sampling_rate": 500, "name": "Zoe Fictive"}
    frame.to_parquet(tmp_path / "a.data")
    recording, signals = read(far(tmp_path / "a.data"), storage=FarFiles())
    assert recording.channels == [Channel("ecg", 500, "mV"), Channel("V1", 500)]
    np.testing.assert_array_equal(signals, pd.read_parquet(tmp_path / "a.data").astype(float).T)


def test_a_sidecar_gives_types_units_and_bad_channels(tmp_path):
    path = write_edf(
        tmp_path / "a.edf", [(name, VOLTS[0, :256], 128, "") for name in ("Cz", "Pz", "X1", "F3")]
    )
    types = (("X1", "ECG"), ("F3", "MISC"))
    recording, _ = read(path, channel_types=types, channel_units=(("Cz", "V"),), bad_channels=("Pz",))
    assert [of_modality(recording.channels, kind) for kind in ("eeg", "ecg", "other")] == [[0], [2], [3]]
    assert recording.channels[0].unit == "V"


@pytest.mark.parametrize(
    ("names", "eeg_count"),
    [
        ([f"{row}{k}" for row in "AB" for k in range(1, 33)] + ["EXG1"], 64),
        ([f"E{k}" for k in range(1, 257)] + ["ECG"], 256),
        (["AFF1h", "POO10h", "FFCz", "Resp"], 3),
        (["E1", "E2", "A1", "A2", "C3", "T3"], 2),  # a night's eyes and ears
    ],
)
def test_caps(names, eeg_count):
    assert len(of_modality([Channel(name, 100) for name in names], "eeg")) == eeg_count


def test_spellings_of_units():
    spellings = ["microV", ".V", "Âµv", "\ufffdV", "milliVolts", "[mV]", "volts", "mmHg", ""]
    assert [microvolts(unit) for unit in spellings] == [1, 1, 1, 1, 1e3, 1e3, 1e6, None, None]
