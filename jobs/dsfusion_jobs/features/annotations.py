"""Labelled intervals, as (start in seconds, end, label), from the kinds of file that hold them."""

import re
from collections.abc import Sequence

import numpy as np

from dsfusion_core import InputError
from dsfusion_jobs.features.labels import UNKNOWN_STAGE, standard_stage
from dsfusion_jobs.features.options import Labelling
from dsfusion_jobs.formats.recordings.edf import EdfRecording, is_edf
from dsfusion_jobs.formats.recordings.entries import Entry
from dsfusion_jobs.formats.recordings.physionet import read_annotations
from dsfusion_jobs.formats.recordings.recording import Interval, Recording
from dsfusion_jobs.formats.tables.reader import has_column, open_text, read_table
from dsfusion_jobs.storage.files import FileSystem

# The names that a table's columns may have, in order of preference.
_START_COLUMNS = ("start_s", "start", "onset", "time_s")
_END_COLUMNS = ("end_s", "end", "stop_s", "duration_s", "duration")
_LABEL_COLUMNS = ("label", "kind", "event", "stage", "trial_type")

_STAGE_FILE_HEADERS = ("stage", "stages", "label", "hypnogram", "sleep stage")
# A line of a WFDB listing: a time, perhaps in brackets; the sample; and after the last tab, the note.
_LISTING_LINE = re.compile(r"^\s*(?:\[.*?\]|\S+)\s+(\d+) .*\t(\S+)", re.MULTILINE)
_WFDB_END = b"\0\0"
_WIDE_TEXT_MARKS = (b"\xff\xfe", b"\0\0\xfe\xff")  # UTF-16 and UTF-32 text can end in two zero bytes too


def _from_table(storage: FileSystem, path: str, entry: Entry, start_column: str) -> list[Interval]:
    """The rows that belong to the entry. With no column of ends or durations, they are events of no length."""
    table = read_table(storage, path, [start_column])

    def first_present(names: Sequence[str]) -> str | None:
        return next((name for name in names if table.has(name)), None)

    starts = table.numbers(start_column)
    end_column = first_present(_END_COLUMNS)
    if end_column is None:
        ends = starts
    elif end_column.startswith("duration"):
        ends = starts + table.numbers(end_column)
    else:
        ends = table.numbers(end_column)
    in_order = ends >= starts
    if not in_order.all():
        place = table.place(int(np.argmin(in_order)))
        raise InputError(f"{place}: a time is missing, or the end is before the start. Correct it.")
    labels = table.text(first_present(_LABEL_COLUMNS) or "label")

    belongs = np.ones(len(table), bool)
    if table.has("record"):
        belongs &= table.text("record") == entry.name
    if table.has("subject"):
        belongs &= table.text("subject") == entry.subject
    return list(zip(starts[belongs].tolist(), ends[belongs].tolist(), labels[belongs].tolist(), strict=True))


def _from_wfdb(content: bytes, stage_s: float, rate_hz: float) -> list[Interval]:
    """From a WFDB annotation file, whose notes start with a stage."""
    samples, _, notes, stated_rate_hz = read_annotations(content)
    starts_s = (samples / (stated_rate_hz or rate_hz)).tolist()
    intervals = []
    for start_s, note in zip(starts_s, notes, strict=True):
        if note.strip("\0 "):
            first_word = note.strip("\0").split()[0]
            intervals.append((start_s, start_s + stage_s, standard_stage(first_word)))
    return intervals


def _from_wfdb_listing(lines: list[str], stage_s: float, rate_hz: float) -> list[Interval]:
    """From WFDB annotations printed as text, which are placed by their sample numbers."""
    intervals = []
    for sample, code in _LISTING_LINE.findall("\n".join(lines[1:])):
        start_s = int(sample) / rate_hz
        intervals.append((start_s, start_s + stage_s, standard_stage(code)))
    return intervals


def _from_stage_lines(path: str, lines: list[str], labelling: Labelling) -> list[Interval]:
    """From a stage file, which has one code on each line."""
    codes = [re.sub(r"\.0+$", "", line.strip()) for line in lines]  # 2.0 is 2
    is_double_spaced = 2 * codes.count("") >= len(codes) - 1
    if is_double_spaced:
        codes = [code for code in codes if code]
    if codes[0].lower() in _STAGE_FILE_HEADERS:
        codes = codes[1:]

    def stage_of(code: str) -> str:
        if code in labelling.stage_codes:
            return labelling.stage_codes[code]
        return UNKNOWN_STAGE if code.isdigit() else standard_stage(code)

    stages = [stage_of(code) for code in codes]
    if stages.count(UNKNOWN_STAGE) > len(stages) / 2:
        raise InputError(
            f"{path} is neither a table with start_s, end_s and label, nor a known stage on each line. See --stage-codes."
        )
    return [(k * labelling.stage_s, (k + 1) * labelling.stage_s, stage) for k, stage in enumerate(stages)]


def _from_file(
    storage: FileSystem, path: str, entry: Entry, labelling: Labelling, rate_hz: float
) -> list[Interval]:
    """Tell the kind of file by its content, and read it."""
    content = storage.read(path)
    if is_edf(content):
        return EdfRecording(storage, path).annotations()
    if content.endswith(_WFDB_END) and not content.startswith(_WIDE_TEXT_MARKS):
        return _from_wfdb(content, labelling.stage_s, rate_hz)
    for start_column in _START_COLUMNS:
        if has_column(storage, path, start_column):
            return _from_table(storage, path, entry, start_column)
    with open_text(storage, path, header=False) as (text, _):
        text.seek(0)
        lines = text.read().strip().splitlines()
    if "Sample #" in lines[0]:
        return _from_wfdb_listing(lines, labelling.stage_s, rate_hz)
    return _from_stage_lines(path, lines, labelling)


def read_intervals(entry: Entry, recording: Recording, labelling: Labelling) -> list[Interval] | None:
    """From the entry's annotations file, else from the recording's own; None if the entry's label should stand."""
    if entry.annotations is not None:
        # WFDB annotations count in their record's frames.
        rate_hz = getattr(recording, "frame_rate_hz", recording.channels[0].rate_hz)
        return _from_file(recording.storage, entry.annotations, entry, labelling, rate_hz)
    if entry.label is not None and not labelling.is_derived:
        return None
    intervals = recording.annotations()
    if not intervals and labelling.is_derived:
        raise InputError(
            "--labels engagement needs its events. Give a table in --annotations or in the manifest."
        )
    return intervals or None
