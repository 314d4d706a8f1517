"""How a recording is read."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from dsfusion_core.foundation.errors import many
from dsfusion_jobs.formats.account import Account, Part, counted
from dsfusion_jobs.formats.recordings.beats import BeatIntervals, BeatRecording
from dsfusion_jobs.formats.recordings.channels import identities
from dsfusion_jobs.formats.recordings.recording import Interval, Recording

_ROLES = {"eeg": "EEG", "ecg": "ECG", "other": "other", "unnamed": "EEG or ECG, as the job needs"}
_GAPS_SHOWN = 3


def _gaps(gaps: list[tuple[float, float]]) -> str:
    if not gaps:
        return "none"
    first = ", ".join(f"{start_s:g} to {end_s:g} s" for start_s, end_s in gaps[:_GAPS_SHOWN])
    total_s = sum(end_s - start_s for start_s, end_s in gaps)
    return f"{many(len(gaps), 'gap')} of {total_s:g} s in all: {first}{', and more' if len(gaps) > _GAPS_SHOWN else ''}"


def _labels(intervals: Sequence[Interval]) -> str:
    seconds: Counter[str] = Counter()
    for start_s, end_s, label in intervals:
        seconds[label] += round(end_s - start_s)
    return counted(seconds, "label") + (", in seconds" if seconds else "")


def _beats(intervals: BeatIntervals) -> Part:
    lengths_s = intervals.lengths_s[np.isfinite(intervals.lengths_s)]
    detail = f"{many(len(lengths_s), 'interval')}, with a mean of {1000 * lengths_s.mean():.1f} ms"
    if intervals.is_normal is not None:
        n_ectopic = int(np.sum(np.isfinite(intervals.lengths_s) & ~intervals.is_normal))
        detail += f"; {n_ectopic:,} of them touch a beat that is not labelled normal"
    return Part("RR", "heartbeats", detail)


def account_of_recording(
    path: str, recording: Recording, intervals: Sequence[Interval] | None = None
) -> Account:
    """``intervals`` are its labels, where those are wanted."""
    rates_hz = sorted({channel.rate_hz for channel in recording.channels})
    facts = {
        "format": recording.format,
        "rate": f"{', '.join(f'{rate_hz:g}' for rate_hz in rates_hz)} Hz",
        "length": f"{recording.duration_s:,.6g} s",
        "gaps": _gaps(recording.gaps),
    }
    if intervals is not None:
        facts["labels"] = _labels(intervals)
    remarks = [f"{note[0].upper()}{note[1:]}." for note in recording.notes]
    if isinstance(recording, BeatRecording):
        del facts["rate"]
        return Account(path, facts, [_beats(recording.intervals)], remarks)

    parts = []
    for channel, (modality, name) in zip(recording.channels, identities(recording.channels), strict=True):
        unit = channel.unit or "no unit"
        if channel.left_out:
            parts.append(Part(channel.name, "left out", channel.left_out))
        else:
            spelling = f", as {name}" if name != channel.name and modality in ("eeg", "ecg") else ""
            parts.append(Part(channel.name, _ROLES[modality], f"{unit}, {channel.rate_hz:g} Hz{spelling}"))
    parts += [Part(name, "left out", reason) for name, reason in recording.dropped.items()]
    return Account(path, facts, parts, remarks)
