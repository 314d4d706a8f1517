"""Cutting recordings into the windows that a study works on."""

from dataclasses import dataclass
from typing import NamedTuple, cast

from dsfusion_core.ecg.leads import check_rate
from dsfusion_core.foundation.spans import Span
from dsfusion_core.simulation.jitter import CleanWindow, clean_window
from dsfusion_jobs.formats.recordings.channels import ecg_leads
from dsfusion_jobs.formats.recordings.entries import Entry
from dsfusion_jobs.formats.recordings.pieces import Piece, at_one_rate
from dsfusion_jobs.formats.recordings.recording import Recording

_ROUNDING = 1e-9  # lets a recording of exactly n windows give all n


class _WindowLength(NamedTuple):
    """What a piece was cut for, and whether the recording is that long."""

    minutes: float
    fits: bool


@dataclass(frozen=True, eq=False)
class StudyWindow:
    """A window of a recording, or the reason that it is left out. ``notes`` are the reader's remarks."""

    entry: Entry
    minutes: float
    window_or_reason: CleanWindow | str
    notes: list[str]

    @property
    def reason_left_out(self) -> str | None:
        """None if the window is usable."""
        return self.window_or_reason if isinstance(self.window_or_reason, str) else None

    @property
    def clean(self) -> CleanWindow:
        """The leads and peaks of a usable window."""
        return cast(CleanWindow, self.window_or_reason)


def cut_windows(
    entry: Entry, recording: Recording, lengths_min: list[float], leads: list[str] | None
) -> list[Piece]:
    """Plan windows of each length, end to end."""
    positions = ecg_leads(recording.channels, leads)
    check_rate(max(recording.channels[position].rate_hz for position in positions))
    pieces = []
    for minutes in lengths_min:
        length_s = 60 * minutes
        count = int(recording.duration_s / length_s + _ROUNDING)
        for k in range(count):
            span = Span.bare(length_s * k, length_s * (k + 1))
            pieces.append(Piece(entry, span, positions, _WindowLength(minutes, fits=True)))
        if count == 0:
            # A piece of one second stands for the window, so that it is counted as left out.
            span = Span.bare(0, min(1, recording.duration_s))
            pieces.append(Piece(entry, span, positions, _WindowLength(minutes, fits=False)))
    return pieces


def prepare_window(piece: Piece, detector: str) -> StudyWindow:
    """Filter a piece that ``cut_windows`` planned, and find its clean peaks."""
    length: _WindowLength = piece.extra
    if not length.fits:
        return StudyWindow(piece.entry, length.minutes, "a record shorter than the window", piece.notes)
    name = f"{piece.entry.name} {piece.span.start_s:g} {piece.span.stop_s:g}"
    leads, rate_hz = at_one_rate(piece.signals, piece.channels)
    return StudyWindow(piece.entry, length.minutes, clean_window(name, leads, rate_hz, detector), piece.notes)
