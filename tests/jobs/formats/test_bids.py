"""What a folder's listing finds: BIDS datasets, hypnograms beside their nights, and what it passes over."""

import gzip
import json

import edfio
import numpy as np
import pytest

from dsfusion_jobs.formats.recordings.entries import find_recordings
from dsfusion_jobs.formats.recordings.labels.reading import read_labels
from dsfusion_jobs.formats.recordings.labels.stages import Staging
from dsfusion_jobs.formats.recordings.opening import open_recording
from dsfusion_jobs.formats.recordings.plain import Hints
from dsfusion_jobs.storage.files import LOCAL
from support.recordings import write_edf

WAVE = np.sin(np.arange(6000))
SIGNALS = "time,ECG\n" + "".join(f"{k / 100},{value:.4f}\n" for k, value in enumerate(WAVE))


def make(root, files):
    """Each file has its text; or signals, or stages, if it is an EDF file."""
    for name, text in files.items():
        path = root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if not name.endswith(".edf"):
            path.write_bytes(gzip.compress(text.encode()) if name.endswith(".gz") else text.encode())
        elif text:
            edfio.Edf([], annotations=[edfio.EdfAnnotation(0, 60, text)]).write(path)
        else:
            write_edf(path, [(label, WAVE, 100, "uV") for label in ("Fz", "Pz", "X1")])
    return root


def listed(path, **options):
    return find_recordings(LOCAL, str(path), Hints(), find_labels=True, **options)


def labels_of(entry, **staging):
    with open_recording(LOCAL, entry) as recording:
        return read_labels(entry, recording, Staging(**staging)).intervals


@pytest.fixture
def dataset(tmp_path):
    files = {
        "dataset_description.json": "{}",
        "participants.tsv": "participant_id\tage\tlabel\nsub-A7\t031\tcase\nsub-b\tn/a\tcontrol\n",
        "task-nap_events.tsv": "onset\tduration\tstage\n0\t30\t7\n30\t30\t1\n",
        "task-nap_events.json": json.dumps({"stage": {"Levels": {"7": "Awake", "1": "REM sleep"}}}),
        "sub-A7/sub-A7_sessions.tsv": "session_id\tdose\nses-pre\t0\nses-post\t5\n",
        "sub-A7/ses-pre/eeg/sub-A7_ses-pre_task-go_run-1_eeg.edf": "",
        "sub-A7/ses-pre/eeg/sub-A7_ses-pre_task-go_run-2_eeg.edf": "",
        "sub-A7/ses-pre/eeg/sub-A7_ses-pre_task-go_run-2_events.tsv": (
            "onset\tduration\ttrial_type\tvalue\n5\t20\tn/a\t3\nn/a\tn/a\tn/a\t4\n9\tn/a\tn/a\t8\n"
        ),
        "sub-A7/ses-pre/eeg/sub-A7_ses-pre_task-go_channels.tsv": (
            "name\ttype\tunits\tstatus\nFz\tEEG\tuV\tgood\nPz\tEEG\tuV\tbad\nX1\tECG\tuV\tn/a\n"
        ),
        "sub-A7/ses-post/eeg/sub-A7_ses-post_task-nap_eeg.edf": "",
        "sub-A7/ses-post/eeg/sub-A7_ses-post_task-nap_physio.tsv.gz": "1\n2\n",
        "sub-b/eeg/sub-b_task-nap_eeg.edf": "",
        "sub-c/eeg/sub-c_task-go_eeg.edf": "",
        "derivatives/clean/sub-b/eeg/sub-b_task-nap_desc-clean_eeg.edf": "",
        "sourcedata/b.edf": "",
    }
    return make(tmp_path / "study", files)


def test_a_bids_folder_is_a_manifest(dataset):
    found = listed(dataset)
    assert [entry.subject for entry in found.entries] == ["sub-A7"] * 3 + ["sub-b", "sub-c"]
    first = {
        "session": "post",
        "task": "nap",
        "age": "031",
        "participant_label": "case",
        "dose": "5",
        "run": "",
    }
    assert found.entries[0].columns == first
    assert all(list(entry.columns) == list(first) for entry in found.entries)
    assert found.entries[3].columns["age"] == ""
    said = " ".join(found.remarks)
    assert all(words in said for words in ("2 files in derivatives", "physio.tsv.gz", "no row for 'sub-c'"))
    assert str(dataset / "participants.tsv") in {file.path for file in found.files}


def test_sidecars_are_inherited(dataset):
    nap, first_run, second_run, other_nap, _ = listed(dataset).entries
    with open_recording(LOCAL, first_run) as recording:
        assert [(one.kind, bool(one.left_out)) for one in recording.channels] == [
            ("eeg", False), ("eeg", True), ("ecg", False)]  # fmt: skip
    assert not nap.hints.bad_channels
    assert first_run.annotations is None
    assert labels_of(second_run) == [(5, 25, "3"), (9, 9, "8")]
    assert labels_of(other_nap, for_sleep=True) == [(0, 30, "wake"), (30, 60, "rem")]


def test_parts_of_a_dataset_keep_their_subjects(dataset):
    (dataset / "m.csv").write_text("path\nsub-b/eeg/sub-b_task-nap_eeg.edf\n")
    for path in ("derivatives/clean", "sub-b", "sub-b/eeg/sub-b_task-nap_eeg.edf", "sub-b/*/*.edf", "m.csv"):
        assert [entry.subject for entry in listed(dataset / path).entries] == ["sub-b"]


def test_two_datasets_do_not_share_subjects(tmp_path):
    for name in "ab":
        make(tmp_path / name, {"dataset_description.json": "{}", "sub-1/eeg/sub-1_task-x_eeg.edf": ""})
    assert [entry.subject for entry in listed(tmp_path).entries] == ["a/sub-1", "b/sub-1"]


def test_events_are_not_reference_beats(dataset):
    assert not any(
        entry.annotations for entry in find_recordings(LOCAL, str(dataset), Hints(), "atr").entries
    )


def test_physiology_alone_is_read_by_its_sidecar(tmp_path):
    about = {"SamplingFrequency": 100, "StartTime": -4, "Columns": ["ECG", "respiratory"]}
    files = {
        "task-x_physio.json": json.dumps(about),
        "sub-1/beh/sub-1_task-x_physio.tsv.gz": "".join(f"{value}\t{-value}\n" for value in WAVE),
        "sub-1/beh/sub-1_task-x_events.tsv": "onset\tduration\ttrial_type\n0\t10\trest\n",
    }
    (entry,) = listed(make(tmp_path, files)).entries
    with open_recording(LOCAL, entry) as recording:
        assert (recording.channels[0].name, recording.duration_s) == ("ECG", 60)
    assert labels_of(entry) == [(4, 14, "rest")]


def test_each_night_gets_its_own_hypnogram(tmp_path):
    pairs = {
        "ST7011J0-PSG.edf": "ST7011JP-Hypnogram.edf",
        "night1.edf": "night1_stages.txt",
        "night10.edf": "Hypnogram_night10.csv",
        "night2-PSG.edf": None,
        "n4.edf": "n4.edf.XML",
        "n5.edf": "n5_sleepscoring.edf",
        "p1/psg.edf": "p1/hypnogram.txt",
        "p2/psg.edf": None,
        "edfs/v1/mesa-01.edf": "xml/v1/mesa-01-nsrr.xml",
        "edfs/v2/mesa-01.edf": None,
        "sleep_stage.edf": None,
    }
    stages = {name: "<PSGAnnotation/>" if "xml" in name.lower() else "W" for name in pairs.values() if name}
    make(
        tmp_path, dict.fromkeys(pairs, "") | stages | {"night3-Hypnogram.edf": "W", "night2.xml": "<other/>"}
    )
    found = listed(tmp_path)
    expected = {str(tmp_path / name): own and str(tmp_path / own) for name, own in pairs.items()}
    assert {entry.path: entry.annotations for entry in found.entries} == expected
    assert ["night3-Hypnogram.edf" in remark for remark in found.remarks] == [True]
    assert listed(tmp_path / "night1.edf").entries[0].annotations == str(tmp_path / "night1_stages.txt")
    (tmp_path / "m.csv").write_text("path,label\nnight1.edf,patient\n")
    assert listed(tmp_path / "m.csv").entries[0].annotations is None


def test_no_recording_is_passed_over_in_silence(tmp_path):
    files = {
        "a.edf": "",
        "a.atr": "x",
        "b.csv": SIGNALS,
        "c.xdf": "x",
        "d.h5": "x",
        "ages.csv": "id,age\n1,30\n",
    }
    found = listed(make(tmp_path, files | {"README.md": "x"}))
    assert [entry.name for entry in found.entries] == ["a", "b", "c"]
    (remark,) = found.remarks
    assert remark.endswith("'ages.csv', 'd.h5'.")


def test_text_recordings_have_hypnograms_too(tmp_path):
    found = listed(make(tmp_path, {"a.csv": SIGNALS, "a_stages.csv": "W\nN1\n", "b_stage.csv": SIGNALS}))
    assert [(entry.name, bool(entry.annotations)) for entry in found.entries] == [
        ("a", True),
        ("b_stage", False),
    ]
