"""Stages in text with no header row: one for each epoch, or each after its time."""

import re

import numpy as np
import pyarrow as pa

from dsfusion_core.foundation.errors import InputError, many
from dsfusion_jobs.formats.recordings.entry import Entry
from dsfusion_jobs.formats.recordings.labels.clocks import CLOCK
from dsfusion_jobs.formats.recordings.labels.headings import align_by_heading, with_stated_epoch
from dsfusion_jobs.formats.recordings.labels.labelled import Labels, check_epoch_length, one_each_epoch
from dsfusion_jobs.formats.recordings.labels.stages import (
    UNKNOWN_STAGE,
    USUAL_EPOCH_S,
    Staging,
    stage_number,
    standard_stage,
)
from dsfusion_jobs.formats.recordings.labels.tabular import from_table
from dsfusion_jobs.formats.recordings.recording import Recording
from dsfusion_jobs.formats.tables.table import Table

_SEPARATOR = r"(?:\s*[,;\t]\s*| +)"
_DECIMAL = r"\d+(?:\.\d+)?"
# A time (perhaps after its epoch) or a number, perhaps a second number, and a label.
_TIMED_LINE = re.compile(
    rf"(?:\d+[,;\t](?=\d+:))?(?P<start>{CLOCK.pattern}|{_DECIMAL}){_SEPARATOR}(?:(?P<until>{_DECIMAL}){_SEPARATOR})?(?P<label>[^,;\t]+)",
    re.IGNORECASE,
)
_LONGEST_CODE = 3  # as in NaN; a longer word at the top, which never comes again, is a heading


def _is_code(text: str, staging: Staging) -> bool:
    return text in staging.codes or stage_number(text) is not None or standard_stage(text) != UNKNOWN_STAGE


def _is_default_header(line: str, lines: list[str]) -> bool:
    """R calls a column with no name x or V1. Pandas calls it 0, which shows only above stages in words."""
    if line != lines[0] or lines.count(line) > 1:
        return False
    return line in ("x", "V1") or (line == "0" and all(stage_number(other) is None for other in lines[1:]))


def _heading(lines: list[str], staging: Staging) -> list[str]:
    """The lines above the stages."""
    for position, line in enumerate(lines):
        is_comment = line.startswith(("#", "%"))
        is_data = _is_code(line, staging) or _TIMED_LINE.fullmatch(line)
        is_short = len(line) <= _LONGEST_CODE or lines.count(line) > 1
        if line and not is_comment and (is_data or is_short) and not _is_default_header(line, lines):
            return lines[:position]
    return lines


def _may_start_with_a_header(found: Labels, heading: list[str], recording: Recording) -> bool:
    """Above stages in numbers, a header of 0 shows only in that the last epoch is the one beyond the recording."""
    first_code = found.intervals[0][2]
    n_beyond = sum(start_s >= recording.duration_s for start_s, *_ in found.intervals)
    return not heading and first_code == "0" and n_beyond == 1


def _timed_table(path: str, rows: list[re.Match[str]], first_line: int) -> Table:
    """The lines as a table, whose columns are named by what they hold."""
    columns = {"start": [row["start"] for row in rows], "stage": [row["label"] for row in rows]}
    if not rows[0]["hour"]:
        starts = np.array(columns["start"], float)
        if (np.diff(starts) <= 0).any():
            raise InputError(f"{path} has no header, and its first column is no time. Name its columns.")
        if rows[0]["until"]:
            untils = np.array([row["until"] or "nan" for row in rows], float)
            are_ends = np.allclose(untils[:-1], starts[1:])
            if are_ends == np.allclose(untils[:-1], np.diff(starts)):
                raise InputError(f"{path} has no header, and its second column is unclear. Name its columns.")
            columns["end" if are_ends else "duration"] = [row["until"] for row in rows]
        elif (np.diff(starts) == 1).all():
            columns["epoch"] = columns.pop("start")
        elif np.gcd.reduce(np.diff(starts).astype(int)) < min(USUAL_EPOCH_S / 3, len(rows)):
            raise InputError(f"{path} has no header, and could count epochs or seconds. Name its columns.")
    return Table(path, pa.table(columns), first_line + np.arange(len(rows)))


def from_lines(path: str, text: str, entry: Entry, recording: Recording, staging: Staging) -> Labels:
    """From a stage file. Its top lines may state when it starts, and how long an epoch is."""
    lines = [line.strip().strip('"') for line in text.strip().splitlines()]
    if len(lines) == 1:  # all in one row
        lines = [code.strip("\"'") for code in re.split(_SEPARATOR, lines[0].strip("[]"))]
    heading = _heading(lines, staging)
    staging = with_stated_epoch(staging, heading)
    codes = [line for line in lines[len(heading) :] if not line.startswith("#")]
    is_double_spaced = 2 * codes.count("") >= len(codes) - 1
    if is_double_spaced:
        codes = [code for code in codes if code]

    rows = [_TIMED_LINE.fullmatch(code) for code in codes if code]
    n_codes = sum(_is_code(code, staging) for code in codes)
    if rows and all(rows) and not all(stage_number(code) is not None for code in codes):
        table = _timed_table(path, [row for row in rows if row], len(heading) + 1)
        found = from_table(table, entry, recording, Staging(epoch_s=staging.epoch_s))
        found.are_stages |= all(_is_code(label, staging) for *_, label in found.intervals)
    elif 2 * n_codes >= len(codes) > 0:
        found = Labels(
            one_each_epoch(codes, staging.epoch_s or USUAL_EPOCH_S), "a stage file", are_stages=True
        )
        found.is_counted = True
        if staging.epoch_s is None:
            check_epoch_length(len(codes), recording)
        if _may_start_with_a_header(found, heading, recording):
            found.notes.append(
                "its stage file has one line more than it has epochs, and the first is 0, which was taken as a stage; "
                "if that is the header that pandas writes, every stage is one epoch late, so remove it"
            )
        if heading and not re.search("stage|label|hypno", heading[0], re.IGNORECASE):
            found.notes.append(
                f"its stage file was taken to start with a heading of {many(len(heading), 'line')}"
            )
    else:
        raise InputError(
            f"{path} is neither a table with start_s, end_s and label, nor a known stage on each line. "
            "See --stage-codes."
        )
    align_by_heading(found, heading, recording)
    return found
