"""A recording's labels, from its file of annotations or from itself. The kind of file is told by its content."""

import csv
import re

from dsfusion_core import InputError
from dsfusion_jobs.formats.recordings.edf import EdfRecording, is_edf
from dsfusion_jobs.formats.recordings.entry import Entry
from dsfusion_jobs.formats.recordings.labels.clocks import offset_of_file
from dsfusion_jobs.formats.recordings.labels.headings import align_by_heading, with_stated_epoch
from dsfusion_jobs.formats.recordings.labels.labelled import EPOCHS_TO_SPARE, Labels
from dsfusion_jobs.formats.recordings.labels.lines import from_lines
from dsfusion_jobs.formats.recordings.labels.markup import from_xml
from dsfusion_jobs.formats.recordings.labels.naming import name_stages
from dsfusion_jobs.formats.recordings.labels.stages import (
    UNKNOWN_STAGE,
    USUAL_EPOCH_S,
    Staging,
    standard_stage,
)
from dsfusion_jobs.formats.recordings.labels.tabular import from_table, header_among
from dsfusion_jobs.formats.recordings.physionet import read_annotations
from dsfusion_jobs.formats.recordings.recording import Recording
from dsfusion_jobs.formats.tables.reader import read_table
from dsfusion_jobs.formats.tables.text import open_whole

# A line of a WFDB listing: a time, perhaps in brackets; the sample; and after the last tab, the note.
_LISTING_LINE = re.compile(r"^\s*(?:\[.*?\]|\S+)\s+(\d+) .*\t(\S+)", re.MULTILINE)
_EDF_HEADER_BYTES = slice(184, 192)
_RECORD_ONSET = re.compile(rb"([+-]\d+)[.\d]*\x14\x14")  # in whole seconds, as a start is
_WFDB_END = b"\0\0"
_WIDE_TEXT_MARKS = (b"\xff\xfe", b"\0\0\xfe\xff")  # UTF-16 and UTF-32 text can end in two zero bytes too
_TABLE_MARKS = (b"PAR1", b"ORC", b'{"')  # Parquet, ORC and JSON Lines
_PACKED_MARKS = (b"PK\x03\x04", b"\x1f\x8b\x08")  # and so can a workbook, and gzipped text
_XML_START = re.compile(rb"[\xef\xbb\xbf\xff\xfe\0\s]*<\0?[?!A-Za-z]\0?[\w>/-]")  # in UTF-8 or UTF-16
_DELIMITERS = "\t;,| "
_HEADER_LINES = 60  # how far down a header is looked for, as in any table


def _from_edf(path: str, content: bytes, recording: Recording) -> Labels:
    """EDF+ counts its onsets from its own start."""
    scoring = EdfRecording(recording.storage, path)
    found = Labels(scoring.annotations(), "EDF+")
    # Its annotations come counted from its first data record, which may itself begin after the header's time.
    first_record = None if scoring.channels else _RECORD_ONSET.match(content, int(content[_EDF_HEADER_BYTES]))
    delay_s = int(first_record[1]) if first_record else 0
    offset_s = offset_of_file(scoring.start, delay_s + found.end_s, recording)
    if offset_s is None:
        found.notes.append("it and its labels do not both state a start, so they are taken to start together")
    found.shift((offset_s or 0.0) + delay_s)
    return found


def _from_wfdb_notes(notes: list[tuple[int, str]], rate_hz: float | None, staging: Staging) -> Labels:
    """From samples and their notes, each of which starts with a stage as Rechtschaffen and Kales name it."""
    if rate_hz is None:
        raise InputError(
            "its labels count samples, and its beats state no sampling rate. Put its .hea file beside it, or pass --rate."
        )
    epoch_s = staging.epoch_s or USUAL_EPOCH_S
    found = Labels([], "WFDB annotations", are_stages=True)
    for sample, note in notes:
        if words := note.replace("\0", " ").split():
            stage = standard_stage(f"stage {words[0]}")
            found.intervals.append((sample / rate_hz, sample / rate_hz + epoch_s, stage))
    return found


def _header(text: str) -> tuple[list[str], str] | None:
    """The lines above the header and a column's name, if the text is a table of labels with a header."""
    lines = text.split("\n", _HEADER_LINES)[:_HEADER_LINES]
    for position, line in enumerate(lines):
        delimiter = next((mark for mark in _DELIMITERS if mark in line), None)
        # With only spaces between them, words are a header if the last line has as many.
        is_prose = delimiter == " " and len(line.split()) != len(lines[-2:][0].split())
        if delimiter is None or is_prose or standard_stage(line) != UNKNOWN_STAGE:
            continue
        cells = next(csv.reader([line[: csv.field_size_limit()]], delimiter=delimiter, skipinitialspace=True))
        if name := header_among([cell.strip() for cell in cells]):
            return lines[:position], name
    return None


def _from_file(path: str, entry: Entry, recording: Recording, staging: Staging) -> Labels:
    storage = recording.storage
    # WFDB annotations count in their record's frames.
    rate_hz = getattr(recording, "frame_rate_hz", recording.channels[0].rate_hz)
    content = storage.read(path)
    if is_edf(content) and b"\n" not in content[: _EDF_HEADER_BYTES.stop]:  # text may start with 0 and spaces
        return _from_edf(path, content, recording)
    if _XML_START.match(content):
        return from_xml(path, content, recording, staging)
    if content.startswith(_TABLE_MARKS):
        return from_table(read_table(storage, path), entry, recording, staging)
    if content.endswith(_WFDB_END) and not content.startswith(_WIDE_TEXT_MARKS + _PACKED_MARKS):
        samples, _, notes, stated_rate_hz = read_annotations(content)
        pairs = list(zip(samples.tolist(), notes, strict=True))
        return _from_wfdb_notes(pairs, stated_rate_hz or rate_hz, staging)

    with open_whole(storage, path) as stream:
        text = stream.read()
    if "Sample #" in text.lstrip().partition("\n")[0]:
        listed = [(int(sample), note) for sample, note in _LISTING_LINE.findall(text)]
        return _from_wfdb_notes(listed, rate_hz, staging)
    if header := _header(text):
        heading, name = header
        table = read_table(storage, path, [name])
        found = from_table(table, entry, recording, with_stated_epoch(staging, heading))
        align_by_heading(found, heading, recording)
        return found
    return from_lines(path, text, entry, recording, staging)


def _check_length(found: Labels, recording: Recording, staging: Staging) -> None:
    """Stages that are placed by counting are all wrong if their epoch or their start is."""
    spare_s = EPOCHS_TO_SPARE * (staging.epoch_s or USUAL_EPOCH_S)
    if found.is_counted and abs(found.end_s - recording.duration_s) > spare_s:
        found.notes.append(
            f"its stages end at {found.end_s:g} s, and it ends at {recording.duration_s:g} s; "
            "check that they start together, and --stage-seconds"
        )


def read_labels(entry: Entry, recording: Recording, staging: Staging) -> Labels | None:
    """From the entry's annotations file, else from the recording's own. None if there are none to use."""
    if entry.annotations is not None:
        found = _from_file(entry.annotations, entry, recording, staging)
        found.shift(entry.labels_offset_s)
        _check_length(found, recording, staging)
    elif entry.label is None and (own := recording.annotations()):
        found = Labels(own, "its own annotations")
    else:
        return None
    name_stages(found, recording.duration_s, staging)
    return found


def check_reach(found: Labels, path: str, recording: Recording) -> None:
    """Refuse labels of which none lies in the recording."""
    if found.intervals and not any(
        end >= 0 and start < recording.duration_s for start, end, _ in found.intervals
    ):
        first_s = min(start_s for start_s, *_ in found.intervals)
        raise InputError(
            f"the labels of {path} run from {first_s:g} s to {found.end_s:g} s, and it runs from 0 to "
            f"{recording.duration_s:g} s. Check that they are its own, and their unit and start."
        )
