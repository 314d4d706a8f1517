import edfio
import numpy as np
import pytest
from scipy.io import savemat

from dsfusion_core import InputError
from dsfusion_core.foundation.spans import Span
from dsfusion_jobs.formats.recordings.channels import ecg_leads, find_channel, identify
from dsfusion_jobs.formats.recordings.entries import Entry, record_names
from dsfusion_jobs.formats.recordings.opening import open_recording
from dsfusion_jobs.formats.recordings.recording import Channel
from dsfusion_jobs.storage.files import LOCAL
from support.recordings import heart, read, write_edf, write_wfdb

LEADS = heart(20)[0]


def as_text(path, header="", separator=",", values=LEADS, **options):
    rows = "".join(separator.join(f"{x:.3f}" for x in row) + "\n" for row in values.T)
    path.write_text(header + (rows.replace(".", ",") if separator == ";" else rows), **options)


def as_bdf(path):
    edfio.Bdf([edfio.BdfSignal(lead, 250, label=f"ECG{k}") for k, lead in enumerate(LEADS)]).write(path)


WRITERS = {
    "a.hea": lambda path: write_wfdb(path.with_suffix(""), LEADS),
    "year.hea": lambda path: write_wfdb(path.with_suffix(""), LEADS, line=" 1:05:30 20/7/89"),
    "a.edf": lambda path: write_edf(path, [("EKG", lead, 250, "mV") for lead in LEADS]),
    "a.REC": lambda path: write_edf(path, [("EKG", lead, 250, "mV") for lead in LEADS], [(1, 2, "x")]),
    "a.bdf": as_bdf,
    "a.mat": lambda path: savemat(path, {"ecg": LEADS.T, "fs": 250}),
    "a.npy": lambda path: np.save(path, LEADS),
    "a.npz": lambda path: np.savez(path, data=LEADS, rate=250),
    "bare.csv": as_text,
    "named.csv": lambda path: as_text(
        path, "Export\n\nII (mV);V1 (mV)\n", ";", encoding="utf-16", newline="\r\n"
    ),
    "timed.tsv": lambda path: as_text(
        path, "Time (s)\tII\tV1\n", "\t", np.vstack([np.arange(5000) / 250, LEADS])
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_samples(tmp_path, name):
    WRITERS[name](tmp_path / name)
    recording, signals = read(tmp_path / name, rate_hz=250)
    assert (recording.duration_s, recording.notes) == (20, [])
    np.testing.assert_allclose(signals, LEADS, atol=1e-4)
    np.testing.assert_allclose(
        read(tmp_path / name, Span(3.3, 4, 9, 12.5), rate_hz=250)[1], LEADS[:, 825:3125], atol=1e-4
    )


def test_wfdb_differences_are_summed_from_the_start(tmp_path):
    steps = np.random.default_rng(0).integers(-5, 9, 1000).astype(np.int8)
    (tmp_path / "d.dat").write_bytes(steps.tobytes())
    (tmp_path / "d.hea").write_text("d 1 100 1000\nd.dat 8 100/mV 12 0 40 0 0 II\n")
    (signal,) = read(tmp_path / "d.hea", Span.bare(6, 9))[1]
    np.testing.assert_allclose(signal, (40 + np.cumsum(steps)[600:900]) / 100)


def test_wfdb_segments_with_a_gap_and_a_changing_layout(tmp_path):
    write_wfdb(tmp_path / "s1", LEADS[:, :2000])
    write_wfdb(tmp_path / "s2", LEADS[1:, 3000:], names=["V1"])
    (tmp_path / "lay.hea").write_text("lay 2 250 0\n~ 0 200/mV 16 0 0 0 0 II\n~ 0 200/mV 16 0 0 0 0 V1\n")
    (tmp_path / "m.hea").write_text("m/4 2 250 5000\nlay 0\ns1 2000\n~ 1000\ns2 2000\n")
    expected = LEADS.copy()
    expected[0, 2000:] = expected[1, 2000:3000] = np.nan
    np.testing.assert_allclose(read(tmp_path / "m.hea")[1], expected)
    np.testing.assert_allclose(read(tmp_path / "m.hea", Span.bare(9, 11))[1], expected[:, 2250:2750])


def test_wfdb_mixed_rates_stay_native(tmp_path):
    frames = np.c_[LEADS[0].reshape(-1, 2), LEADS[1, ::2]]
    (frames * 200).round().astype("<i2").tofile(tmp_path / "r.dat")
    (tmp_path / "r.hea").write_text(
        "r 2 125 2500\nr.dat 16x2 200 16 0 0 0 0 II\nr.dat 16 200 16 0 0 0 0 Resp\n"
    )
    recording, (fast, slow) = read(tmp_path / "r.hea", Span.bare(2, 6))
    assert [channel.rate_hz for channel in recording.channels] == [250, 125]
    np.testing.assert_allclose(fast, LEADS[0, 500:1500])
    np.testing.assert_allclose(slow, LEADS[1, 500:1500:2])


def test_edf_with_a_dummy_channel_latin_text_and_a_cut_end(tmp_path):
    path = write_edf(
        tmp_path / "a.edf", [("ECG", LEADS[0], 250, "mV"), ("-", LEADS[1], 250, "")], [(2, 3, "caf#")]
    )
    path.write_bytes(path.read_bytes().replace(b"caf#", b"caf\xe9")[:-100])
    with open_recording(LOCAL, Entry(str(path))) as recording:
        assert recording.annotations() == [(2, 5, "café")]
    assert (recording.duration_s, len(recording.channels)) == (19, 1)
    assert ["first 19" in recording.notes[0], "dropped" in recording.notes[1]] == [True, True]


def test_discontinuous_edf_is_never_joined(tmp_path):
    path = write_edf(tmp_path / "a.edf", [("ECG", LEADS[0], 250, "mV")], [(0, 1, "x")])
    content = path.read_bytes().replace(b"EDF+C", b"EDF+D")
    for second in range(10, 20):
        content = content.replace(b"+%d\x14\x14" % second, b"+%d\x14\x14" % (second + 20))
    path.write_bytes(content)
    expected = np.r_[LEADS[0, :2500], np.full(5000, np.nan), LEADS[0, 2500:]]
    np.testing.assert_allclose(read(path)[1][0], expected, atol=1e-4)
    np.testing.assert_allclose(read(path, Span.bare(25, 35))[1][0], expected[6250:8750], atol=1e-4)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('ecg\n1\n\n2\n""\nNA\n3\n\n', [[1, np.nan, 2, np.nan, np.nan, 3]]),
        ("i,ii,note\n1,2,ok\n,,\n\n3,?,\n5,6,\n", [[1, np.nan, 3, 5], [2, np.nan, np.nan, 6]]),
    ],
)
def test_missing_samples_in_text_keep_their_time(tmp_path, text, expected):
    (tmp_path / "a.csv").write_text(text)
    np.testing.assert_equal(read(tmp_path / "a.csv", rate_hz=100)[1], np.array(expected))


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.csv", b"0,1\n5,6\n7,8\n", "--no-header"),
        ("a.csv", b"ecg\n1\nx\n2\n", "line 3"),
        (
            "a.csv",
            b"time,ecg\n" + b"".join(b"%.2f,1\n" % (k % 21 / 100) for k in range(40)),
            "runs back at row 22",
        ),
        ("a.edf", b"not an EDF file", "Export it again"),
        ("a.mat", b"garbage" * 40, "damaged"),
        ("a.npy", b"\x80\x04pickle", "no pickle"),
        ("a.hea", b"", "empty"),
    ],
)
def test_broken_files(tmp_path, name, content, words):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=words):
        read(tmp_path / name, rate_hz=100)


def test_a_bare_array_needs_its_rate(tmp_path):
    np.save(tmp_path / "a.npy", LEADS)
    with pytest.raises(InputError, match="--rate"):
        read(tmp_path / "a.npy")


def test_physionet_matlab_export(data):
    recording, _ = read(data / "nsrdb/16272m.mat")
    assert (recording.channels, recording.duration_s) == ([Channel("ECG1", 128, "mV")], 60)


def test_a_real_header_with_a_two_digit_year(data, tmp_path):
    (tmp_path / "slp32.hea").write_bytes((data / "slpdb/slp32.hea").read_bytes())
    (tmp_path / "slp32.dat").write_bytes(bytes(30_000))
    recording, _ = read(tmp_path / "slp32.hea", Span.bare(0, 1))
    assert [identify(channel.name) for channel in recording.channels[:3]] == [
        ("ecg", "ECG"),
        ("other", "bp"),
        ("eeg", "C4-A1"),
    ]


@pytest.mark.parametrize(
    ("spellings", "expected"),
    [
        (["EEG Fp1", "FP1-REF", "Fp1.", "EEG FP1-LE"], ("eeg", "Fp1")),
        (["T3", "EEG T7", "t3.."], ("eeg", "T7")),
        (["C3A2", "EEG C3-A2"], ("eeg", "C3-A2")),
        (["EKG", "ECG ECG", "ecg", "Electrocardiogram", "Elektrokardiogramm"], ("ecg", "ECG")),
        (["ECG-rabbit", "electrocardiogram-rabbit"], ("ecg", "RABBIT")),
        (["EEG", "Electroencephalography"], ("eeg", "EEG")),
        (["ii", "Lead II", "ECG II"], ("ecg", "II")),
        (["AVR", "avr"], ("ecg", "aVR")),
        (["Lead 1", "lead_1"], ("unnamed", "lead_1")),
        (["SaO2", "SpO2"], ("other", "SpO2")),
        (["EEG A2-A1"], ("other", "A2-A1")),
    ],
)
def test_spellings(spellings, expected):
    assert {identify(name) for name in spellings} == {expected}


def test_choosing_channels():
    channels = [Channel(name, 100) for name in ("EEG C3-A2", "MLII", "Resp", "V1")]
    assert ecg_leads(channels, None) == [1, 3]
    assert [find_channel(channels, name) for name in ("c3", "II", "3")] == [0, 1, 2]
    with pytest.raises(InputError, match=r"'V5'.*'MLII', 'Resp'"):
        ecg_leads(channels, ["V5"])


def test_names_take_their_folder_where_stems_collide():
    paths = ["/d/x/a.edf", "/d/y/a.edf", "/d/y/b.edf", "/d/c.edf", "/d/c.mat"]
    assert record_names([Entry(path) for path in paths]) == ["x/a", "y/a", "b", "c.edf", "c.mat"]
