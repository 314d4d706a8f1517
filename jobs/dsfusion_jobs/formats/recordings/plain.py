"""Recordings that are bare arrays, and what the user says of them."""

from dataclasses import dataclass

import numpy as np

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_jobs.formats.recordings.recording import ArrayRecording, Channel

REAL_KINDS = "uif"  # NumPy's codes for integers and floats
NO_SAMPLES = (
    "it holds no column of samples. Write each as a bare number, with no unit and no mark between the thousands. "
    "If it is a manifest, call its first column path."
)

_MOST_LEADS = 12  # of a standard ECG: more short rows than this are taken for epochs
# The rest are chosen by hand.
_SHORTEST_EPOCH_S = 1
_LONGEST_EPOCH_S = 60
_MOST_CHANNELS = 1024
_RATE_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Hints:
    """What a bare array does not say of itself.

    Attributes
    ----------
    rate_hz, names, unit : float or None, tuple of str, str
        The sampling rate, the channels' names and their unit.
    epochs : bool or None
        Whether the rows of a matrix are epochs of one channel. None guesses from its shape.
    header : bool or None
        Whether a text file has a header. None guesses from its first row.
    channel_types, channel_units : tuple of (str, str)
        From a sidecar: channels' names, each with its type as BIDS spells it (EEG, ECG, TRIG), or its unit.
    bad_channels : tuple of str
        From a sidecar: the channels that are used only when a flag names them.
    beats : {"auto", "intervals", "times", "no"}
        Whether a table holds RR intervals, beat times or neither. auto goes by its name and headings.
    """

    rate_hz: float | None = None
    names: tuple[str, ...] = ()
    unit: str = ""
    epochs: bool | None = None
    header: bool | None = None
    channel_types: tuple[tuple[str, str], ...] = ()
    channel_units: tuple[tuple[str, str], ...] = ()
    bad_channels: tuple[str, ...] = ()
    beats: str = "auto"


@dataclass(frozen=True)
class ChannelInfo:
    """What a file says of a channel. A stored value means (value - base) / gain."""

    name: str
    unit: str = ""
    gain: float = 1.0
    base: float = 0.0
    kind: str = ""
    left_out: str = ""


def settle_rate(stated_hz: float | None, given_hz: float | None, notes: list[str]) -> float:
    """The file's own rate wins over the user's."""
    if stated_hz and given_hz and abs(stated_hz / given_hz - 1) > _RATE_TOLERANCE:
        notes.append(f"the file states {stated_hz:g} Hz, which was used, not the {given_hz:g} Hz given")
    rate_hz = stated_hz or given_hz
    if not rate_hz:
        raise InputError(
            "it does not state its sampling rate. Pass --rate, or add a rate column to the manifest. If it holds "
            "RR intervals or beat times, pass --beats to features or inspect."
        )
    return rate_hz


def _channels_first(
    values: np.ndarray, hints: Hints, rate_hz: float, known_channels: int, notes: list[str]
) -> np.ndarray:
    """The values as (channels, samples) or (channels, epochs, samples). ``known_channels`` is 0 if unknown."""
    if values.ndim == 3:  # stored as (epochs, channels, samples)
        return values.swapaxes(0, 1)
    if values.ndim == 1:
        values = values[None]
    rows, columns = values.shape

    if not known_channels:
        if hints.epochs:
            return values[None]
        has_many_rows = rows > _MOST_LEADS and rows != len(hints.names)
        has_short_rows = _SHORTEST_EPOCH_S <= columns / rate_hz <= _LONGEST_EPOCH_S
        if hints.epochs is None and has_many_rows and has_short_rows:
            notes.append("its rows were read as epochs of one channel; pass --no-epochs if they are channels")
            return values[None]

    # Otherwise the longer axis is time.
    if rows != known_channels and (rows > columns or columns == known_channels):
        return values.T
    return values


def from_array(
    values: np.ndarray, hints: Hints, rate_hz: float | None = None, infos: list[ChannelInfo] | None = None
) -> ArrayRecording:
    """A recording from an array in any usual orientation. ``rate_hz`` and ``infos`` are what its file states."""
    if values.dtype.kind not in REAL_KINDS or not 1 <= values.ndim <= 3 or values.size < 2:
        raise InputError(
            f"it holds {values.dtype} of shape {values.shape}. Save real numbers, as channels by samples."
        )
    notes: list[str] = []
    rate_hz = settle_rate(rate_hz, hints.rate_hz, notes)
    values = _channels_first(values, hints, rate_hz, len(infos or []), notes)
    if len(values) > _MOST_CHANNELS:
        raise InputError(
            f"it has {len(values):,} channels; the limit is {_MOST_CHANNELS:,}. If they are epochs, pass --epochs."
        )

    # The user's names count only where the file just numbers its channels.
    infos = infos or [ChannelInfo(str(position + 1)) for position in range(len(values))]
    names = [info.name for info in infos]
    if hints.names and names[0].isdigit():
        names = list(hints.names)
    if not len(names) == len(infos) == len(values):
        raise InputError(
            f"it has {len(values)} channels, but {len(names)} names: {listing(names)}. Give one for each."
        )
    channels = [
        Channel(name, rate_hz, info.unit or hints.unit, info.kind, info.left_out)
        for name, info in zip(names, infos, strict=True)
    ]
    recording = ArrayRecording(values, channels, [(info.gain, info.base) for info in infos])
    recording.notes = notes
    return recording
