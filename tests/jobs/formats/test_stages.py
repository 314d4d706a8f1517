"""Stages in every name, coding and layout give each epoch its true stage. All nights but UCD's are made up."""

from datetime import datetime, timedelta
from itertools import groupby

import edfio
import numpy as np
import pandas as pd
import pytest

from dsfusion_core import InputError
from dsfusion_jobs.features.labels import window_labels
from dsfusion_jobs.formats.recordings.edf import EdfRecording
from dsfusion_jobs.formats.recordings.entries import Entry
from dsfusion_jobs.formats.recordings.labels.codings import tell_coding
from dsfusion_jobs.formats.recordings.labels.reading import check_reach, read_labels
from dsfusion_jobs.formats.recordings.labels.stages import UNKNOWN_STAGE, Staging, standard_stage
from dsfusion_jobs.formats.recordings.recording import ArrayRecording, Channel
from dsfusion_jobs.storage.files import LOCAL

STAGES = {"W": "wake", "1": "stage1", "2": "stage2", "3": "stage3", "R": "rem"}
NIGHT = "WWW11222333322RRRW12223322RRW1WW"
TRUTH = [STAGES[code] for code in NIGHT]
NAMES = [code if code in "WR" else f"N{code}" for code in NIGHT]
CHANGES = [k for k in range(len(NIGHT)) if k == 0 or NIGHT[k] != NIGHT[k - 1]]
START = datetime(2019, 12, 31, 23, 52, 10)
SLEEP = Staging(for_sleep=True)


def recording(epochs=32, start=START):
    made = ArrayRecording(np.zeros((1, 30 * epochs)), [Channel("Cz", 1)])
    made.start = start
    return made


def labels(path, staging=SLEEP, **options):
    return read_labels(Entry("r", annotations=str(path)), recording(**options), staging)


def by_epoch(found, epochs=32):
    starts = 30.0 * np.arange(epochs)
    return window_labels(found.intervals, starts, starts + 30, "plain")[0].tolist()


def written(tmp_path, lines, name="s.txt"):
    (tmp_path / name).write_text("\n".join(lines) + "\n")
    return tmp_path / name


def scoring(path, annotations, start=START):
    known = {"recording": edfio.Recording(startdate=start.date())} if start.year > 1985 else {}
    annotations = [edfio.EdfAnnotation(*one) for one in annotations]
    edfio.Edf([], annotations=annotations, starttime=start.time(), **known).write(path)
    return path


@pytest.mark.parametrize(
    ("stage", "spellings"),
    [
        ("wake", ["AWAKE", "Sleep stage W", "SLEEP-S0", "Wake|0", "Éveil", "Stage - W", "Comment/Wach"]),
        ("stage1", ["NREM 1", "Non-REM1", "Stage 1 sleep|1", "sleep_stage_N1", "Stadium I"]),
        ("stage3", ["Slow-wave sleep", "N3/N4", "asleepDeep", "Stage III"]),
        ("rem", ["REM sleep|5", "SLEEP-REM", "Stage R"]),
        (UNKNOWN_STAGE, ["2", "Arousal", "Stimulus/S  1", "Stage -1", "Sleep stage 8", "Lights off", ""]),
    ],
)
def test_spellings(stage, spellings):
    assert {standard_stage(spelling) for spelling in spellings} == {stage}


@pytest.mark.parametrize("header", [True, False])
def test_a_zero_that_may_be_the_header_of_pandas_is_remarked_on(tmp_path, header):
    pd.Series(["W123R".index(code) for code in NIGHT]).to_csv(tmp_path / "s.csv", index=False, header=header)
    assert any("pandas" in note for note in labels(tmp_path / "s.csv").notes) == header


@pytest.mark.parametrize("numbers", ["01234", "01235", "02341", "12345", "53214"])
def test_a_coding_in_use_is_told_from_the_order(tmp_path, numbers):
    path = written(tmp_path, [f"{float(numbers['W123R'.index(code)]):.18e}" for code in NIGHT])
    found = labels(path, Staging())
    assert by_epoch(found) == TRUTH
    assert f"{numbers[4]}=rem" in found.notes[0]


@pytest.mark.parametrize("numbers", ["01111", "01112", "01123", "51234", "13452"])
def test_other_codings_are_asked_for(tmp_path, numbers):
    path = written(tmp_path, [numbers["W123R".index(code)] for code in NIGHT])
    with pytest.raises(InputError, match="--stage-codes"):
        labels(path, Staging())


def test_numbers_in_no_order_are_not_taken_for_stages():
    assert all(tell_coding(np.random.default_rng(seed).integers(0, 5, 200)) is None for seed in range(10))


def test_real_ucd_files_keep_their_coding(data):
    ucd = ["wake", "rem", "stage1", "stage2", "stage3", "stage4", "artifact", "indeterminate", UNKNOWN_STAGE]
    paths = sorted(data.glob("ucddb/*_stage.txt"))
    assert paths
    for path in paths:
        expected = [ucd[int(code)] for code in path.read_text().split()]
        assert [stage for *_, stage in labels(path, Staging(), epochs=len(expected)).intervals] == expected


def clock(epoch, form="%H:%M:%S"):
    return (START + timedelta(seconds=30 * epoch)).strftime(form)


EVERY = range(len(NIGHT))
LAYOUTS = {
    "letters and numbers": list(NIGHT),
    "one row": [",".join(NAMES)],
    "from pandas": ["0", *NAMES],
    "from MNE-Python": [
        f"# orig_time : {clock(-2, '%Y-%m-%d %H:%M:%S')}",
        "# onset, duration, description",
        *(f"{30 * k + 60},30.0,{NAMES[k]}" for k in EVERY),
    ],
    "a stated epoch": ["Epoch length: 15", "epoch,stage", *(f"{k},{NAMES[k // 2]}" for k in range(64))],
    "durations of epochs": ["stage,duration", *(f"{NAMES[k // 2]},15" for k in range(64))],
    "no header, epochs and times": [f"{k + 1}\t{clock(k)}\t{NAMES[k]}" for k in EVERY],
    "a heading": ["Scorer A", "Hypnogram", *NAMES],
    "epochs from 1": ["Epoch #;Sleep Stage", *(f"{k + 1};{NAMES[k]}" for k in EVERY)],
    "epochs at changes": ["epoch,stage", *(f"{k},{NAMES[k]}" for k in CHANGES)],
    "an index": [",stage", *(f"{k},{NAMES[k]}" for k in EVERY)],
    "no header, epochs": [f"{k + 1}\t{NAMES[k]}" for k in EVERY],
    "no header, seconds": [f"{30 * k} {'W123R'.index(NIGHT[k])}" for k in EVERY],
    "no header, durations": [f"{30 * k},30,{NAMES[k]}" for k in EVERY],
    "minutes at changes": ["Onset (min),Stage", *(f"{k / 2},{NAMES[k]}" for k in CHANGES)],
    "marks among events": ["onset,description", "95,Arousal", *(f"{30 * k},{NAMES[k]}" for k in CHANGES)],
    "elapsed": ["time,stage", *(f"{timedelta(seconds=30 * k)},{NAMES[k]}" for k in EVERY)],
    "unix time": ["timestamp,stage", *(f"{1_577_836_330 + 30 * k},{NAMES[k]}" for k in EVERY)],
    "starts and ends": ["Start,End,Stage", *(f"{clock(k)},{clock(k + 1)},{NAMES[k]}" for k in EVERY)],
    "a report": [
        "Export of events",
        "",
        "Position\tTime [hh:mm:ss]\tEvent\tDuration[s]",
        *(f"Left\t{clock(k, '%I:%M:%S %p')}\tSLEEP-{NAMES[k]}\t30" for k in EVERY),
    ],
    "a profile": ["Rate: 30 s", "", *(f"{clock(k, '%d.%m.%Y %H:%M:%S,000')}; {NAMES[k]}" for k in EVERY)],
    "nsrr": [
        "<PSGAnnotation><ScoredEvents><ScoredEvent><EventType>Respiratory|Respiratory</EventType>",
        "<EventConcept>Hypopnea|Hypopnea</EventConcept><Start>3</Start><Duration>90</Duration></ScoredEvent>",
        *(
            f"<ScoredEvent><EventType>Stages|Stages</EventType><EventConcept>{TRUTH[k]}|0</EventConcept>"
            f"<Start>{30 * k}</Start><Duration>30.0</Duration></ScoredEvent>"
            for k in EVERY
        ),
        "</ScoredEvents></PSGAnnotation>",
    ],
    "profusion at 15 s": [
        "<CMPStudyConfig><EpochLength>15</EpochLength><SleepStages>",
        *(2 * f"<SleepStage>{'W123.R'.index(code)}</SleepStage>" for code in NIGHT),
        "</SleepStages></CMPStudyConfig>",
    ],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(tmp_path, layout):
    assert by_epoch(labels(written(tmp_path, LAYOUTS[layout]))) == TRUTH


def test_stages_in_other_containers(tmp_path):
    pd.DataFrame({"start_s": 30 * np.arange(32), "stage": NAMES}).to_parquet(tmp_path / "s.parquet")
    pd.DataFrame({"Epoch": np.arange(1, 33), "Stage": NAMES}).to_excel(tmp_path / "s.xlsx", index=False)
    pd.DataFrame({"stage": NAMES}).to_csv(tmp_path / "s.csv.gz", index=False)
    (tmp_path / "s.xml").write_text("".join(LAYOUTS["nsrr"]), "utf-16")
    for path in tmp_path.iterdir():
        assert by_epoch(labels(path)) == TRUTH


@pytest.mark.parametrize("late", [4, 21])  # before midnight, and after it
@pytest.mark.parametrize("form", ["edf", "edf with no date", "clock", "dated", "heading"])
def test_stages_that_start_later(tmp_path, form, late):
    if form.startswith("edf"):
        start = START + timedelta(seconds=30 * late)
        start = start if form == "edf" else start.replace(1985, 1, 1)
        path = scoring(tmp_path / "s.edf", [(30 * k, 30, NAMES[k]) for k in EVERY], start)
    elif form == "heading":
        path = written(tmp_path, [f"Start time: {clock(late)}", *NAMES])
    else:
        pattern = "%H:%M:%S" if form == "clock" else "%m/%d/%y %H:%M:%S"
        path = written(tmp_path, ["time,stage", *(f"{clock(late + k, pattern)},{NAMES[k]}" for k in EVERY)])
    assert by_epoch(labels(path, epochs=32 + late), 32 + late) == [None] * late + TRUTH


def test_a_hypnogram_whose_first_record_starts_after_its_header(tmp_path):
    path = scoring(tmp_path / "s.edf", [(120, 60, "Sleep stage W")])
    content = path.read_bytes()
    record = b"+120\x14\x14\0+120\x1560\x14W\x14".ljust(len(content) - 512, b"\0")
    path.write_bytes(content[:512] + record)
    assert labels(path).intervals == [(120, 180, "wake")]


def test_marks_of_every_epoch_do_not_fill_a_gap(tmp_path):
    path = scoring(tmp_path / "s.edf", [(30 * k, None, NAMES[k]) for k in EVERY if not 6 <= k < 9])
    assert by_epoch(labels(path, epochs=34), 34) == TRUTH[:6] + [None] * 3 + TRUTH[9:] + [None] * 2


def test_a_stage_under_a_strange_name_ends_the_one_before(tmp_path):
    marks = [(30 * k, None, NAMES[k].replace("W", "Bdenie")) for k in CHANGES]
    path = scoring(tmp_path / "s.edf", [*marks, (180, None, "Arousal"), (250, None, "Movement")])
    found = labels(path)
    assert by_epoch(found) == [UNKNOWN_STAGE if stage == "wake" else stage for stage in TRUTH]
    assert any("'Bdenie'" in note for note in found.notes)
    assert by_epoch(labels(path, Staging({"bdenie": "awake"}, for_sleep=True))) == TRUTH


def test_plain_labels_keep_their_words_and_only_stages_last(tmp_path):
    assert by_epoch(labels(written(tmp_path, LAYOUTS["marks among events"]), Staging())) == NAMES
    stimuli = written(tmp_path, ["onset,label", "0,S1", "40,R", "80,S2"])
    assert by_epoch(labels(stimuli, Staging())) == [None] * 32
    blocks = written(tmp_path, ["start,end,stage", "0,30,1", "30,60,2"])
    assert by_epoch(labels(blocks, Staging()), 2) == ["1", "2"]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ([name for name in NAMES for _ in range(3)], "--stage-seconds"),
        (["when,stage", "0,W", "90,N1", "100,N2"], "no column of starts"),
        (["time,stage", "00:00,W", "00:30,N1"], "hours or in minutes"),
        (["time,stage", "00:00:00,W", "00:00:30,N1"], "by the clock"),
        (["<CMPStudyConfig><SleepStages><SleepStage>1"], "damaged"),
        (['<!DOCTYPE a [<!ENTITY b "c">]><a/>'], "entities"),
        (["start,stage", *(f"{k},{NAMES[k]}" for k in CHANGES)], "call that column epoch"),
        (["start,end,stage", "0,30000,W", "30000,900000,N2"], "start_ms"),
        (["<a/>"], "holds no stages"),
    ],
)
def test_refusals(tmp_path, lines, cause):
    with pytest.raises(InputError, match=cause):
        labels(written(tmp_path, lines))


def test_the_hypnogram_of_another_night_is_refused(tmp_path):
    path = scoring(tmp_path / "s.edf", [(0, 900, "W")], START + timedelta(days=3))
    with pytest.raises(InputError, match="run from 259200 s"):
        check_reach(labels(path), str(path), recording())


def test_a_real_night_in_other_codings(data):
    scored = EdfRecording(LOCAL, str(data / "sleep_edf/SC4001EC-Hypnogram.edf")).annotations()
    night = [code for code, _ in groupby(label[-1] for *_, label in scored) if code != "?"]
    for numbers in ("012334", "012345", "023451"):
        coding = tell_coding([int(numbers["W1234R".index(code)]) for code in night])
        assert [coding[int(numbers[k])] for k in (0, 1, 5)] == ["wake", "stage1", "rem"]
