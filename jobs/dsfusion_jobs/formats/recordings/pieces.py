"""A recording in pieces of bounded size. A job says where to cut, and each piece is then read on its own."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dsfusion_core.foundation.spans import Span
from dsfusion_jobs.formats.recordings.entries import Entry
from dsfusion_jobs.formats.recordings.recording import ArrayRecording, Channel, Recording

_RECORDS_SHOWN = 3


@dataclass(frozen=True, eq=False)
class Piece:
    """A span of some channels of a recording.

    Attributes
    ----------
    entry, span : Entry, Span
        The recording, and the stretch of it.
    positions : list of int
        Which of the recording's channels are wanted, from 0.
    extra : object
        Whatever the job's cutter wants its tasks to know.
    channels, notes : list of Channel, list of str
        The wanted channels, and the recording's remarks. ``plan_pieces`` sets them.
    signals : list of ndarray of shape (n_samples,)
        One for each channel, at that channel's rate. ``read_piece`` sets them.
    """

    entry: Entry
    span: Span
    positions: list[int]
    extra: Any = None
    channels: list[Channel] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    signals: list[np.ndarray] = field(default_factory=list)


Cutter = Callable[[Entry, Recording], list[Piece]]
"""Plans a recording's pieces."""


def plan_pieces(entry: Entry, recording: Recording, cutter: Cutter) -> list[Piece]:
    """The pieces, without their signals."""
    pieces = []
    for piece in cutter(entry, recording):
        channels = [recording.channels[position] for position in piece.positions]
        pieces.append(replace(piece, channels=channels, notes=recording.notes))
    return pieces


def read_piece(piece: Piece, recording: Recording) -> Piece:
    """The piece with its signals."""
    return replace(piece, signals=recording.read(piece.positions, piece.span))


def pieces_of(name: str, recording: Recording, cutter: Cutter) -> Iterator[Piece]:
    """Cut a recording that is in memory."""
    entry = Entry(name, name=name, subject=name)
    return (read_piece(piece, recording) for piece in plan_pieces(entry, recording, cutter))


def pieces_of_array(name: str, leads: np.ndarray, rate_hz: float, cutter: Cutter) -> Iterator[Piece]:
    """Cut an array of shape (n_leads, n_samples)."""
    channels = [Channel(str(position + 1), rate_hz) for position in range(len(leads))]
    return pieces_of(name, ArrayRecording(leads, channels), cutter)


def at_one_rate(signals: list[np.ndarray], channels: list[Channel]) -> tuple[np.ndarray, float]:
    """An array of shape (n_channels, n_samples) at the highest of the rates, and that rate.

    Slower channels are interpolated linearly.
    """
    fastest = max(range(len(channels)), key=lambda position: channels[position].rate_hz)
    rate_hz = channels[fastest].rate_hz
    length = len(signals[fastest])
    rows = []
    for signal, channel in zip(signals, channels, strict=True):
        if channel.rate_hz == rate_hz:
            rows.append(signal)
        else:
            own_samples = np.arange(length) * channel.rate_hz / rate_hz
            rows.append(np.interp(own_samples, np.arange(len(signal)), signal))
    return np.array(rows), rate_hz


def remarks_from_notes(notes: Iterable[tuple[str, str]]) -> list[str]:
    """From (record, note) pairs, one sentence for each note, which names the records that have it."""
    records_by_note: dict[str, dict[str, None]] = {}  # the inner one is a set that keeps its order
    for record, note in notes:
        records_by_note.setdefault(note, {})[record] = None
    remarks = []
    for note, records in records_by_note.items():
        names = ", ".join(list(records)[:_RECORDS_SHOWN])
        if len(records) > _RECORDS_SHOWN:
            names += f" and {len(records) - _RECORDS_SHOWN:,} more"
        remarks.append(f"{names}: {note}.")
    return remarks
