"""Text as devices write it, and columns of time. All signals are simulated, and all persons made up."""

from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from dsfusion_core import InputError
from dsfusion_core.foundation.spans import Span
from dsfusion_jobs.formats.recordings.channels import ecg_leads, identities, microvolts
from dsfusion_jobs.formats.recordings.recognising import looks_like_recording
from dsfusion_jobs.storage.files import LOCAL
from support.recordings import read

VALUES = np.random.default_rng(0).normal(0, 40, (3, 3000)).round(2)
NIGHT = datetime(2022, 12, 31, 23, 59, 55)


def rows(*columns, between=","):
    return "".join(between.join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


def read_text(tmp_path, text, **hints):
    (tmp_path / "a.txt").write_text(text, encoding="utf-8")
    return read(tmp_path / "a.txt", **hints)


def described(recording):
    found = zip(identities(recording.channels), recording.channels, strict=True)
    return [(*identity, microvolts(channel.unit)) for identity, channel in found if not channel.left_out]


def dated(times_s, form="%Y-%m-%d %H:%M:%S.%f", cut=3):
    texts = [(NIGHT + timedelta(seconds=time_s)).strftime(form) for time_s in times_s]
    return [text[: len(text) - cut] for text in texts]


ONE = rows(VALUES[0])
TWO = rows(*VALUES[:2])
COUNT = np.arange(3000)
DEVICES = {
    "a French watch": (
        'Nom,Zoé Fictive\nDate de naissance,"2 mai 1950"\nFréquence d\'échantillonnage,"511,5 hertz"\n\n'
        "Dérivation,Dérivation I\nUnité,µV\n\n" + ONE.replace(".", ","),
        511.5,
        [("ecg", "I", 1)],
    ),
    "a watch in a language that we do not know": (
        "Nimi,Zoé Fictive\nNäytteenotto,499 Hz\nKytkentä,Kytkentä II\nYksikkö,mV\n" + ONE,
        499,
        [("ecg", "II", 1000)],
    ),
    "facts with a bare number, padded by a spreadsheet": (
        "Patient,Zoé Fictive\n4711,12\nSample rate (Hz),300\nLow-pass,100 Hz\n,\nC3,C4\n[mV],[volts]\n" + TWO,
        300,
        [("eeg", "C3", 1000), ("eeg", "C4", 1e6)],
    ),
    "a header in a comment": (
        "# fs = 1 kHz\n# Fz_uV Pz_uV\n" + rows(*VALUES[:2], between="   ") + "# end\n",
        1000,
        [("eeg", "Fz", 1), ("eeg", "Pz", 1)],
    ),
    "a comment that is no header": (
        "// 4 msec/sample\n// Zoé Fictive\n" + rows(*VALUES[:2], between=" "),
        250,
        [("unnamed", "1", None), ("unnamed", "2", None)],
    ),
    "PhysioNet's export": (
        "'Elapsed time','MLII','V5'\n'hh:mm:ss.mmm','mV','mV'\n"
        + rows([f"'0:{k / 360:06.3f}'" for k in COUNT], *VALUES[:2]),
        360,
        [("ecg", "MLII", 1000), ("ecg", "V5", 1000)],
    ),
    "LabChart": (
        "Interval=\t0.005 s\nChannelTitle=\tECG\nRange=\t10.000 V\nUnitName=\tmV\n"
        + rows(COUNT / 200, VALUES[0], between="\t"),
        200,
        [("ecg", "ECG", 1000)],
    ),
    "OpenSignals": (
        '# OpenSignals Text File Format\n# {"x": {"sampling rate": 100, "column": ["nSeq", "O1", "A2"], '
        '"label": ["A2"], "sensor": ["ECG"]}}\n# EndOfHeader\n'
        + rows(COUNT % 16, COUNT * 0, VALUES[0], [""] * 3000, between="\t"),
        100,
        [("ecg", "ECG", None)],
    ),
    "a headband with rows of events": (
        "TimeStamp,RAW_AF7,Battery,Elements\n"
        + rows(dated(COUNT / 220), VALUES[0], [80] * 3000).replace(
            "\n", "\n2022-12-31 23:59:55.001,,,/muse/elements/blink\n", 1
        ),
        220,
        [("eeg", "AF7", None)],
    ),
    "R's row names": (
        '# rate: 128\n"O2"\n' + rows([f'"{k + 1}"' for k in COUNT], VALUES[0], between=" "),
        128,
        [("eeg", "O2", None)],
    ),
    "Biopac, which counts its samples under the header": (
        "a.acq\n2 msec/sample\nsec\tCH1\t\n\t3000\t\n"
        + rows(COUNT / 500, VALUES[0], [""] * 3000, between="\t"),
        500,
        [("unnamed", "ch1", None)],
    ),
    "Empatica": ("1600000000.000000\n64.000000\n" + ONE, 64, [("unnamed", "1", None)]),
    "names among the facts": (
        "# Channels: F3, F4\n# Rate: 72 bpm\n# Sampling frequency [Hz]: 160\n" + TWO,
        160,
        [("eeg", "F3", None), ("eeg", "F4", None)],
    ),
    "a board with a trigger, a battery and its clock last": (
        rows(VALUES[0], COUNT // 400 % 2 * 8, 4200 - COUNT // 100, (1.6e9 + COUNT / 125).round(3)),
        125,
        [("unnamed", "1", None)],
    ),
    "a date and a time between spaces": (
        "Date Time ECG\n" + rows(dated(COUNT / 100), VALUES[0], between=" "),
        100,
        [("ecg", "ECG", None)],
    ),
    "times with no heading": (rows(COUNT / 500, VALUES[0]), 500, [("unnamed", "2", None)]),
}


@pytest.mark.parametrize("device", DEVICES)
def test_a_device_export_gives_its_rate_channels_and_samples(tmp_path, device):
    text, rate_hz, channels = DEVICES[device]
    recording, signals = read_text(tmp_path, text)
    assert (recording.channels[0].rate_hz, described(recording)) == (rate_hz, channels)
    used = [
        signal for signal, channel in zip(signals, recording.channels, strict=True) if not channel.left_out
    ]
    np.testing.assert_equal(np.array(used), VALUES[: len(channels)])
    assert "Fictive" not in str([recording.channels, recording.notes, recording.dropped])


@pytest.mark.parametrize(
    "top",
    ["Name,Zoé Fictive\n", "Patient: Zoé Fictive\n", "Export\nZoé Fictive\n", "Nimi,Zoé Fictive\nIkä,old\n"],
)
@pytest.mark.parametrize("samples", [ONE, TWO], ids=["one", "two"])
def test_a_person_is_never_taken_for_a_channel(tmp_path, top, samples):
    recording, _ = read_text(tmp_path, top + samples, rate_hz=100)
    assert [channel.name for channel in recording.channels] == ["1", "2"][: len(recording.channels)]


def test_pairs_of_whole_numbers_are_told_from_decimal_commas(tmp_path):
    counts = (VALUES[:2] + 500).astype(int)
    np.testing.assert_equal(read_text(tmp_path, rows(*counts), rate_hz=100)[1], counts)
    tenths = rows(counts[0], counts[1] % 10)
    with pytest.raises(InputError, match="decimal comma"):
        read_text(tmp_path, tenths, rate_hz=100)
    np.testing.assert_allclose(
        read_text(tmp_path, "ECG\n" + tenths, rate_hz=100)[1], [counts[0] + counts[1] % 10 / 10]
    )
    assert len(read_text(tmp_path, "I,II\n" + tenths, rate_hz=100)[1]) == 2


def test_a_counter_is_no_lead_and_shows_lost_rows(tmp_path):
    kept = np.r_[0:1020, 1031:3000]
    recording, (signal,) = read_text(tmp_path, rows(VALUES[0, kept], kept % 128), rate_hz=100)
    assert (recording.gaps, recording.dropped) == ([(10.2, 10.31)], {"2": "it counts the rows"})
    np.testing.assert_equal(signal[kept], VALUES[0, kept])


def test_housekeeping_columns_are_named_and_are_no_leads(tmp_path):
    header = "ECG,ECG lead off,ECG (kOhm),ECG trigger,ECG battery,ECG HR\n"
    recording, _ = read_text(tmp_path, header + rows(*VALUES, *VALUES), rate_hz=100)
    assert ecg_leads(recording.channels, None) == [0]
    assert ecg_leads(recording.channels, ["ECG trigger"]) == [3]
    assert len(recording.notes) == 4


def test_the_column_wins_over_the_flag_but_not_over_a_stated_rate(tmp_path):
    text = "t (ms),ECG\n" + rows(COUNT * 8, VALUES[0])
    recording, _ = read_text(tmp_path, text, rate_hz=128)
    assert (recording.channels[0].rate_hz, "not the 128 Hz given" in recording.notes[0]) == (125, True)
    with pytest.raises(InputError, match="states 500 Hz, but its column 't' shows 125 Hz"):
        read_text(tmp_path, "# fs: 500\n" + text)
    assert read_text(tmp_path, "# fs: 500\n" + text, rate_hz=125)[0].duration_s == 24


def test_rows_that_come_late_and_catch_up_are_no_gap(tmp_path):
    times_s = COUNT / 200
    times_s[1000:1150] = times_s[1150]
    recording, (signal,) = read_text(tmp_path, "time,ECG\n" + rows(dated(times_s), VALUES[0]))
    assert (recording.gaps, recording.start, recording.duration_s) == ([], NIGHT, 15)
    np.testing.assert_equal(signal, VALUES[0])


def test_a_long_gap_takes_no_memory_and_spans_keep_their_time(tmp_path):
    text = "time,ECG\n" + rows((COUNT / 1000 + 86_400 * (COUNT >= 2000)).round(3), VALUES[0])
    recording, (signal,) = read_text(tmp_path, text, span=Span.bare(86_401.5, 86_403))
    assert recording.gaps == [(2, 86_402)]
    np.testing.assert_equal(signal, np.r_[np.full(500, np.nan), VALUES[0, 2000:]])


@pytest.mark.parametrize("times", [COUNT / 250 / 60, 45_000 + COUNT / 250 / 86_400, COUNT * 4000])
def test_the_rate_given_tells_the_unit_of_times(tmp_path, times):
    recording, _ = read_text(tmp_path, "time,ECG\n" + rows(times, VALUES[0]), rate_hz=250)
    assert (recording.duration_s, recording.notes) == (12, [])


def test_rows_that_are_lost_very_often_do_not_lower_the_rate(tmp_path):
    kept = COUNT[COUNT % 5 != 3]
    _, (signal,) = read_text(tmp_path, "time,ECG\n" + rows(kept / 200, VALUES[0, kept]), rate_hz=200)
    np.testing.assert_equal(signal, np.where(COUNT % 5 != 3, VALUES[0], np.nan))


def test_long_runs_of_missing_samples_hide_no_column(tmp_path):
    _, (signal,) = read_text(tmp_path, "II\n" + "nan\n" * 70_000 + ONE, rate_hz=100)
    np.testing.assert_equal(signal, np.r_[np.full(70_000, np.nan), VALUES[0]])
    right = np.where(COUNT < 100, VALUES[1], np.nan)
    for header in ("", "left,right\n"):
        text = header + rows(VALUES[0], right).replace("nan", "")
        recording, signals = read_text(tmp_path, text, rate_hz=100)
        np.testing.assert_equal(signals, np.array([VALUES[0], right]))
        assert recording.channels[1].name == ("right" if header else "2")


def test_a_cut_last_line_is_dropped_and_reported(tmp_path):
    recording, signals = read_text(tmp_path, TWO + "1.", rate_hz=100)
    np.testing.assert_equal(signals, VALUES[:2])
    assert "cut short" in recording.notes[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            "time,ECG\n" + rows(np.r_[COUNT[:1500] / 100, 15 + COUNT[:1500] / 125], VALUES[0]),
            "not evenly spaced",
        ),
        ("time,ECG\n" + rows(COUNT / 100 + 1e6 * (COUNT > 99), VALUES[0]), "jumps at row 101"),
        ("time,name,value\n" + rows(COUNT // 2 / 100, ["Fz", "Cz"] * 1500, VALUES[0]), "Pivot it"),
        ("time,channel,value\n" + rows(COUNT // 3 / 100, COUNT % 3, VALUES[0]), "Pivot it"),
        ("Name,Zoé Fictive\nNotes,none\n", "no column of samples"),
    ],
    ids=["two rates", "a clock that was set", "long form", "numbered long form", "no samples"],
)
def test_refusals_give_the_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read_text(tmp_path, text, rate_hz=100)
    assert "Fictive" not in str(refusal.value)


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_a_pandas_frame_with_dates_as_its_index(tmp_path, ending):
    index = pd.date_range(
        "2023-03-26 01:59:55", periods=3000, freq="4ms", tz="Europe/Paris"
    )  # summer time starts
    frame = pd.DataFrame({"Cz (mV)": VALUES[0], "note": "ok"}, index).drop(index[500:750])
    getattr(frame, f"to_{ending}")(tmp_path / f"a.{ending}")
    recording, (signal,) = read(tmp_path / f"a.{ending}")
    assert (recording.gaps, recording.start) == ([(2, 3)], datetime(2023, 3, 26, 1, 59, 55))
    assert (described(recording), recording.dropped["note"]) == ([("eeg", "Cz", 1000)], "it holds text")
    np.testing.assert_equal(signal, frame["Cz (mV)"].reindex(index).to_numpy())


def random_clock(random, kept, rate_hz):
    """A heading, the cells, and by how many samples a gap's length may be wrong."""
    times_s = kept / rate_hz
    packet = random.choice([5, 12, 20])
    arrivals_s = (kept // packet + 1) * packet / rate_hz + random.uniform(0, 0.002, kept[-1] + 1)[
        kept // packet
    ]
    clocks = [
        ("time_s", [f"{time_s:.6f}" for time_s in times_s + 17], 0),
        ("Time [ms]", [f"{time_s * 1000:.3f}" for time_s in times_s], 0),
        ("timestamp", [f"{time_s + 1.7e9:.6f}" for time_s in times_s], 0),
        ("timestamp_ns", [str(round(time_s * 1e9) + 10**18) for time_s in times_s], 0),
        ("Zeit", [f"{time_s:.2f}" for time_s in times_s], 1 + rate_hz // 200),
        ("DateTime", dated(times_s, "%Y-%m-%dT%H:%M:%S.%fZ", 0), 0),
        ("Clock", dated(times_s, "%H:%M:%S.%f"), 1),
        ("Time", dated(arrivals_s), packet),
    ]
    return clocks[random.integers(len(clocks))]


@pytest.mark.parametrize("seed", range(60))
def test_a_random_signal_in_a_random_dialect_reads_back_equal(tmp_path, seed):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    rate_hz = pick(100, 125, 128, 200, 256, 300, 360, 500, 512, 1000)
    names = list(random.permutation(["Fz", "O1", "II", "V5"])[: random.integers(1, 5)])
    decimals = pick(0, 2, 3, 5)
    values = random.normal(pick(0, 800), 60, (len(names), rate_hz * random.integers(6, 10))).round(decimals)
    delimiter = pick(",", ", ", ";", "\t", "|", " ", "   ")
    mark = "." if "," in delimiter else pick(".", ",")
    has_header = pick(True, True, False)
    has_clock = has_header and pick(True, True, False)

    kept = np.arange(values.shape[1])
    if has_clock and pick(True, False):
        first = 60 * random.integers(2, 5)
        kept = np.delete(kept, slice(first, first + 60 * random.integers(1, 4)))
    columns = [[f"{value:.{decimals}f}".replace(".", mark) for value in row[kept]] for row in values]
    unit_form = pick("{}", "{} (mV)", "{} [microV]", "{}_uV")
    headings = [unit_form.format(name) for name in names]
    slack = 0
    if has_clock:
        heading, cells, slack = random_clock(random, kept, rate_hz)
        place = pick(0, len(columns))
        columns.insert(place, [cell.replace(".", mark) for cell in cells])
        headings.insert(place, heading)
    if pick(True, False, False):
        columns.insert(0, kept % 256)
        headings.insert(0, "index")

    top = pick("", "# A logger\n# Zoé Fictive\n", "Name: Zoé Fictive\nAge: 71\n\n", "Export 2\n\n")
    states_rate = pick(True, False)
    top = (f"% Sampling rate = {rate_hz} Hz\n" if states_rate else "") + top
    text = top + (delimiter.join(headings) + "\n" if has_header else "") + rows(*columns, between=delimiter)
    path = tmp_path / pick("a.csv", "a.txt", "a.log")
    path.write_text(text, encoding=pick("utf-8", "utf-8-sig", "utf-16", "cp1252"), newline=pick("\n", "\r\n"))

    needs_rate = not states_rate and (not has_clock or slack > 0)
    recording, signals = read(path, rate_hz=rate_hz if needs_rate else None)
    signals = np.array(signals)
    present = np.flatnonzero(np.isfinite(signals[0]))
    np.testing.assert_equal(signals[:, present], values[:, kept])
    assert np.abs(present - kept).max() <= slack
    assert {channel.rate_hz for channel in recording.channels} == {rate_hz}
    assert len(recording.gaps) == (len(kept) < values.shape[1])
    if has_header:
        assert [channel.name for channel in recording.channels] == names
    assert "Fictive" not in str([recording.channels, recording.notes, recording.dropped])


@pytest.mark.parametrize("device", [device for device in DEVICES if "battery" not in device])
def test_a_device_export_is_told_from_a_table(tmp_path, device):
    (tmp_path / "a.csv").write_text(DEVICES[device][0], encoding="utf-8")
    assert looks_like_recording(LOCAL, f"{tmp_path}/a.csv")


@pytest.mark.parametrize("ending", ["csv", "parquet"])
@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"time": COUNT / 50, "left": VALUES[0]}, True),
        ({"Fz": VALUES[0], "EOG": VALUES[1]}, True),
        ({"time": COUNT * 60, "price": VALUES[0]}, False),
        ({"V1": VALUES[0], "V2": VALUES[1]}, False),
        ({"Fz": VALUES[0], "label": "rest"}, False),
    ],
)
def test_a_table_is_told_from_a_recording(tmp_path, ending, columns, expected):
    getattr(pd.DataFrame(columns), f"to_{ending}")(tmp_path / "a", index=False)
    assert looks_like_recording(LOCAL, f"{tmp_path}/a") == expected


@pytest.mark.parametrize("word", ["#DIV/0!", "#VALUE!", "about 3"])
@pytest.mark.parametrize("row", [0, 70])
def test_a_row_with_a_stray_word_is_neither_a_comment_nor_a_header(tmp_path, word, row):
    first = VALUES[0].astype(object)
    first[row] = word
    with pytest.raises(InputError, match=f"line {row + 2}: .* is not a number"):
        read_text(tmp_path, "Fz,Cz,Pz\n" + rows(first, *VALUES[1:]), rate_hz=100)
