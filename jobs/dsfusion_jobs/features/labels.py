"""Labelled intervals from the files that hold them, and from those a label for each window."""

import re

import numpy as np

from dsfusion_core import InputError
from dsfusion_jobs.features.recipe import Recipe
from dsfusion_jobs.formats.recordings.edf import EdfRecording, is_edf
from dsfusion_jobs.formats.recordings.physionet import read_annotations
from dsfusion_jobs.formats.recordings.recording import Interval, Recording
from dsfusion_jobs.formats.tables.reader import has_column, open_text, read_table
from dsfusion_jobs.inputs.entries import Entry
from dsfusion_jobs.storage.files import LOCAL, read_local

UNKNOWN = "unknown stage"
_STAGES = {
    "w": "wake",
    "r": "rem",
    "mt": "artifact",
    "m": "artifact",
    "movement time": "artifact",
    "?": "indeterminate",
}
_STAGES |= {f"{prefix}{k}": f"stage{k}" for k in "1234" for prefix in ("", "n", "s", "stage", "stage ")}
_STAGES |= {name: name for name in ("wake", "rem", "sleep", "artifact", "indeterminate")}
_ASLEEP = ("sleep", "rem", "stage1", "stage2", "stage3", "stage4")


def stage(text: str) -> str:
    return _STAGES.get(re.sub(r"^sleep[ _]stage[ _]", "", text.strip().lower()), UNKNOWN)


def _from_table(path: str, entry: Entry, start: str) -> list[Interval]:
    table = read_table(LOCAL, path, [start])
    starts = table.numbers(start)
    end = next(
        (name for name in ("end_s", "end", "stop_s", "duration_s", "duration") if table.has(name)), None
    )
    ends = starts if end is None else table.numbers(end) + (starts if end.startswith("duration") else 0)
    if not (ends >= starts).all():
        raise InputError(
            f"{table.place(int(np.argmin(ends >= starts)))}: a time is missing, or the end is before the start. Correct it."
        )
    names = table.text(
        next((name for name in ("label", "kind", "event", "stage", "trial_type") if table.has(name)), "label")
    )
    mine = np.ones(len(table), bool)
    for column, own in (("record", entry.name), ("subject", entry.subject)):
        mine &= table.text(column) == own if table.has(column) else True
    return list(zip(starts[mine].tolist(), ends[mine].tolist(), names[mine].tolist(), strict=True))


def _from_text(path: str, recipe: Recipe, rate_hz: float) -> list[Interval]:
    """A code on each line; or WFDB annotations as text, which are placed by their sample numbers."""
    with open_text(LOCAL, path, header=False) as (text, _):
        text.seek(0)
        lines, each = text.read().strip().splitlines(), recipe.stage_seconds
    if "Sample #" in lines[0]:
        rows = re.findall(r"^\s*(?:\[.*?\]|\S+)\s+(\d+) .*\t(\S+)", "\n".join(lines[1:]), re.MULTILINE)
        return [(int(at) / rate_hz, int(at) / rate_hz + each, stage(code)) for at, code in rows]
    codes = [re.sub(r"\.0+$", "", line.strip()) for line in lines]
    if 2 * codes.count("") >= len(codes) - 1:  # double spaced
        codes = [code for code in codes if code]
    stages = [recipe.stage_codes.get(code, UNKNOWN if code.isdigit() else stage(code)) for code in codes]
    if codes[0].lower() in ("stage", "stages", "label", "hypnogram", "sleep stage"):
        stages = stages[1:]
    if 2 * stages.count(UNKNOWN) > len(stages):
        raise InputError(
            f"{path} is neither a table with start_s, end_s and label, nor a known stage on each line. See --stage-codes."
        )
    return [(k * each, (k + 1) * each, name) for k, name in enumerate(stages)]


def read_intervals(entry: Entry, recording: Recording, recipe: Recipe) -> list[Interval] | None:
    """From the entry's annotations file, else from the recording's own; None if the entry's label should stand."""
    path, rate_hz = entry.annotations, getattr(recording, "frame_rate_hz", recording.channels[0].rate_hz)
    if path is None:
        found = recording.annotations() if entry.label is None or recipe.labels == "engagement" else []
        if not found and recipe.labels == "engagement":
            raise InputError(
                "--labels engagement needs its events. Give a table in --annotations or in the manifest."
            )
        return found or None
    content = read_local(path)
    if is_edf(content):
        return EdfRecording(path).annotations()
    if content.endswith(b"\0\0") and not content.startswith((b"\xff\xfe", b"\0\0\xfe\xff")):
        samples, _, notes, own_hz = read_annotations(content)
        times = (samples / (own_hz or rate_hz)).tolist()
        return [
            (t, t + recipe.stage_seconds, stage(note.strip("\0").split()[0]))
            for t, note in zip(times, notes, strict=True)
            if note.strip("\0 ")
        ]
    for start in ("start_s", "start", "onset", "time_s"):
        if has_column(LOCAL, path, start):
            return _from_table(path, entry, start)
    return _from_text(path, recipe, rate_hz)


def _cover(intervals: list[Interval], starts: np.ndarray, ends: np.ndarray) -> dict[str, np.ndarray]:
    """For each label, how many seconds of each window it covers."""
    cover: dict[str, np.ndarray] = {}
    for low, high, name in intervals:
        if high > starts[0] and low < ends[-1]:
            cover[name] = cover.get(name, 0) + (np.minimum(ends, high) - np.maximum(starts, low)).clip(0)
    return cover


def window_labels(
    intervals: list[Interval], starts: np.ndarray, ends: np.ndarray, scheme: str
) -> tuple[np.ndarray, np.ndarray]:
    """Each window's label or None, and the reason to leave it out or empty text."""
    labels, reasons = np.full(len(starts), None, object), np.full(len(starts), "", object)
    if scheme == "sleep":  # other annotations, such as an arousal, say nothing of the stage
        staged = [(low, high, stage(name), name) for low, high, name in intervals]
        intervals = [entry[:3] for entry in staged if entry[2] != UNKNOWN or "stage" in entry[3].lower()]
    cover = _cover(intervals, starts, ends)

    def touched(*names: str) -> np.ndarray:
        return sum((cover[name] for name in names if name in cover), 0 * starts) > np.minimum(
            0.05, (ends - starts) / 10
        )

    if scheme == "sleep":
        labels[
            sum((cover[name] for name in _ASLEEP if name in cover), 0 * starts) >= 0.99 * (ends - starts)
        ] = "sleep"
        labels[touched("wake")] = "wake"
        reasons[touched("artifact", "indeterminate")] = "an artifact or an indeterminate stage"
    elif cover:
        shares = np.array(list(cover.values())) / (ends - starts)
        clear = ((shares >= shares.max(axis=0) - 1e-9).sum(axis=0) == 1) & (shares.max(axis=0) > 0.5 + 1e-3)
        labels[clear] = np.array(list(cover), object)[shares.argmax(axis=0)][clear]
    reasons[touched(UNKNOWN)] = "an unknown stage code"
    return labels, reasons


def event_times(intervals: list[Interval]) -> tuple[list[float], list[float]]:
    """The expected and the unexpected events."""
    kinds = [name.lower() for _, _, name in intervals]
    if strange := sorted(set(kinds) - {"expected", "unexpected"}):
        raise InputError(f"it has an event of the kind {strange[0]!r}. Call each 'expected' or 'unexpected'.")
    return tuple(
        [entry[0] for entry, kind in zip(intervals, kinds, strict=True) if kind == name]
        for name in ("expected", "unexpected")
    )  # type: ignore[return-value]
