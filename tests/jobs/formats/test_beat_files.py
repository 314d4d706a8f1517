from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from dsfusion_core import InputError
from dsfusion_jobs.formats.recordings.beats import BeatRecording
from dsfusion_jobs.formats.recordings.channels import ecg_leads
from dsfusion_jobs.formats.recordings.entries import Entry, find_recordings
from dsfusion_jobs.formats.recordings.opening import open_recording
from dsfusion_jobs.formats.recordings.physionet import beat_annotations
from dsfusion_jobs.formats.recordings.plain import Hints
from dsfusion_jobs.storage.files import LOCAL

RR_MS = 4 * np.random.default_rng(0).integers(190, 280, 120)
ENDS_MS = np.cumsum(RR_MS)
BEATS_MS = np.r_[0, ENDS_MS]
START = datetime(2030, 1, 31, 23, 59, 30)


def lines(*parts):
    return "\n".join(line for part in parts for line in ([part] if isinstance(part, str) else part)) + "\n"


def opened(path, content, **hints):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with open_recording(LOCAL, Entry(str(path), Hints(**hints))) as recording:
        return recording


def known_ms(recording):
    lengths_s = recording.intervals.lengths_s
    return (1000 * lengths_s[np.isfinite(lengths_s)]).round().tolist()


def polar(kept=slice(None)):
    """Each interval is stamped with the arrival of its packet, on the next whole second."""
    stamps = [START + timedelta(seconds=float(np.ceil(ms / 1000))) for ms in ENDS_MS[kept]]
    rows = (f"{stamp.isoformat()}.000;{ms}" for stamp, ms in zip(stamps, RR_MS[kept], strict=True))
    return lines("Phone timestamp;RR-interval [ms]", rows)


def empatica(kept=slice(None)):
    rows = (f"{end / 1000:.6f},{ms / 1000:.6f}" for end, ms in zip(ENDS_MS[kept], RR_MS[kept], strict=True))
    return lines("1495437325.000000, IBI", rows)


def listing(symbols):
    def clock(ms):
        return f"{ms // 60_000:5}:{ms % 60_000 / 1000:06.3f}"

    rows = zip(BEATS_MS, symbols, RR_MS, symbols[1:], ENDS_MS, strict=False)
    return lines(f"{clock(start)}\t{a}\t{ms / 1000:.3f}\t{b}\t{clock(end)}" for start, a, ms, b, end in rows)


FORMS = {
    "a.rr": (lines(map(str, RR_MS)), {}),
    "night_RR.txt": (lines(map(str, RR_MS / 1000)), {}),
    "bare.txt": (lines(map(str, RR_MS)), {"beats": "intervals"}),
    "headed.csv": (lines("RR (ms)", map(str, RR_MS)), {"rate_hz": 250}),
    "indexed.csv": (pd.DataFrame({"ibi_ms": RR_MS, "hr": 60_000 // RR_MS}).to_csv(), {}),
    "starts.csv": (pd.DataFrame({"time_s": BEATS_MS[:-1] / 1000, "rr": RR_MS}).to_csv(index=False), {}),
    "total.csv": (lines("RR (ms)", map(str, RR_MS), str(RR_MS.sum())), {}),
    "minutes.csv": (
        lines("time,RR", (f"12:0{end // 60_000}:00,{ms}" for end, ms in zip(ENDS_MS, RR_MS, strict=True))),
        {},
    ),
    "excel.csv": (lines("sep=,", "time_s,symbol", (f"{ms / 1000},N" for ms in BEATS_MS)), {}),
    "polar.txt": (polar(), {}),
    "months.csv": (polar().replace("2030-01-31T", "31 Jan 2030 ").replace("2030-02-01T", "1 Feb 2030 "), {}),
    "IBI.csv": (empatica(), {}),
    "listed.txt": (listing("N" * 121), {}),
    "a.parquet": (pd.DataFrame({"rr_ms": RR_MS}).to_parquet(), {}),
    "times.txt": (lines(map(str, BEATS_MS / 1000)), {"beats": "times"}),
    "times.csv": (lines("beat_time", map(str, BEATS_MS)), {}),
    "peaks.csv": (lines("r_peaks", map(str, BEATS_MS // 4)), {"rate_hz": 250}),
    "marked.csv": (lines("time_s,symbol", "0,+", (f"{ms / 1000},N" for ms in BEATS_MS)), {}),
    "a.atr": (beat_annotations(BEATS_MS // 4, 250), {}),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_intervals(tmp_path, name):
    content, hints = FORMS[name]
    recording = opened(tmp_path / name, content, **hints)
    assert known_ms(recording) == RR_MS.tolist()
    assert (recording.duration_s, recording.gaps) == (pytest.approx(ENDS_MS[-1] / 1000), [])


@pytest.mark.parametrize(("form", "tolerance_s"), [(polar, 1), (empatica, 1e-6)])
def test_a_clock_shows_the_beats_that_were_lost(tmp_path, form, tolerance_s):
    kept = np.r_[0:50, 70:120]
    recording = opened(tmp_path / "a.csv", form(kept))
    assert known_ms(recording) == RR_MS[kept].tolist()
    assert recording.gaps == [pytest.approx(ENDS_MS[[49, 69]] / 1000, abs=tolerance_s)]
    assert np.isnan(recording.intervals.lengths_s[50])


def test_both_intervals_of_an_ectopic_beat_are_not_normal(tmp_path):
    recording = opened(tmp_path / "a.rr", listing("N" * 10 + "V" + "N" * 110))
    assert np.flatnonzero(~recording.intervals.is_normal).tolist() == [9, 10]


@pytest.mark.parametrize(
    "columns",
    [
        {"time": np.arange(120) / 100, "ECG": RR_MS, "RR": RR_MS},
        {"time_s": np.arange(120), "RR": RR_MS // 60, "SpO2": 97},  # a breathing rate
        {"time_s": np.arange(120) / 4, "RR": RR_MS},  # resampled
        {"PPG": RR_MS, "IBI": np.repeat(RR_MS[:6], 20)},  # held from beat to beat
        {"time_s": np.arange(120) / 4, "signal": RR_MS, "annotation": ["N"] + [""] * 119},
        {"value": RR_MS},
    ],
)
def test_sampled_signals_stay_signals(tmp_path, columns):
    content = pd.DataFrame(columns).to_csv(index=False)
    assert not isinstance(opened(tmp_path / "subject_RR.csv", content, rate_hz=4), BeatRecording)


@pytest.mark.parametrize(
    ("name", "content", "hints", "words"),
    [
        ("a.txt", lines(map(str, RR_MS)), {}, "--beats"),
        ("a.txt", lines(map(str, RR_MS)), {"beats": "times"}, "comes before"),
        ("a.rr", lines(map(str, BEATS_MS)), {}, "no RR intervals"),
        ("a.rr", lines(f"{ms:,}".replace(",", ".") for ms in RR_MS), {}, "thousands"),
        ("a.csv", lines("r_peak_sample", map(str, BEATS_MS)), {}, "--rate"),
        ("a.csv", lines("RR (s)", map(str, RR_MS)), {}, "no heart gives"),
    ],
)
def test_refusals(tmp_path, name, content, hints, words):
    with pytest.raises(InputError, match=words):
        opened(tmp_path / name, content, **hints)


def test_a_job_that_needs_a_waveform_says_so(tmp_path):
    with pytest.raises(InputError, match="no waveform"):
        ecg_leads(opened(tmp_path / "a.rr", FORMS["a.rr"][0]).channels, None)


def test_a_folder_of_headers_intervals_and_stages(data):
    found = find_recordings(LOCAL, str(data / "slpdb"), Hints(), find_labels=True)
    assert [(entry.path[-3:], entry.annotations[-3:]) for entry in found.entries] == [(".rr", ".an")] * 6
    assert found.remarks == []
    with open_recording(LOCAL, found.entries[0]) as recording:
        assert (len(known_ms(recording)), recording.frame_rate_hz) == (7805, 250)
