"""Recordings that are bare arrays, from MATLAB and NumPy."""

import os
import re
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.lib.array_utils import byte_bounds
from numpy.lib.format import MAGIC_PREFIX
from scipy.io import loadmat

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_jobs.formats.recordings.local_copy import LocalCopy
from dsfusion_jobs.formats.recordings.recording import ArrayRecording, Channel
from dsfusion_jobs.formats.tables.dialect import key
from dsfusion_jobs.storage.files import FileSystem

# The names of variables and columns that hold the time, the rate and the signal.
CLOCK_NAME = re.compile(r"t|times?|timestamp|elapsed_time|seconds|sec|samples?|index|unnamed:_0")
_RATE_NAMES = ("fs", "rate", "rate_hz", "srate", "sfreq", "sampling_rate")
_SIGNAL_NAMES = ("val", "signal", "signals", "data")
_REAL_KINDS = "uif"  # NumPy's codes for integers and floats

_MOST_LEADS = 12  # of a standard ECG: more short rows than this are taken for epochs
_WFDB_DEFAULT_GAIN = 200.0  # what WFDB assumes where a gain is 0
_NPY_HEADER_BYTES = 16 << 10  # NumPy refuses a header of over 10,000 bytes
# The rest are chosen by hand.
_SHORTEST_EPOCH_S = 1
_LONGEST_EPOCH_S = 60
_MOST_CHANNELS = 1024
_MOST_METADATA_VALUES = 64  # a variable no larger than this is not the signal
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
    """

    rate_hz: float | None = None
    names: tuple[str, ...] = ()
    unit: str = ""
    epochs: bool | None = None
    header: bool | None = None
    channel_types: tuple[tuple[str, str], ...] = ()
    channel_units: tuple[tuple[str, str], ...] = ()
    bad_channels: tuple[str, ...] = ()


@dataclass(frozen=True)
class ChannelInfo:
    """What a file says of a channel. A stored value means (value - base) / gain."""

    name: str
    unit: str = ""
    gain: float = 1.0
    base: float = 0.0


def _settle_rate(stated_hz: float | None, given_hz: float | None, notes: list[str]) -> float:
    """The file's own rate wins over the user's."""
    if stated_hz and given_hz and abs(stated_hz / given_hz - 1) > _RATE_TOLERANCE:
        notes.append(f"the file states {stated_hz:g} Hz, which was used, not the {given_hz:g} Hz given")
    rate_hz = stated_hz or given_hz
    if not rate_hz:
        raise InputError(
            "it does not state its sampling rate. Pass --rate, or add a rate column to the manifest."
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
    if rows != known_channels and rows > columns:
        return values.T
    return values


def from_array(
    values: np.ndarray, hints: Hints, rate_hz: float | None = None, infos: list[ChannelInfo] | None = None
) -> ArrayRecording:
    """A recording from an array in any usual orientation. ``rate_hz`` and ``infos`` are what its file states."""
    if values.dtype.kind not in _REAL_KINDS or not 1 <= values.ndim <= 3 or values.size < 2:
        raise InputError(
            f"it holds {values.dtype} of shape {values.shape}. Save real numbers, as channels by samples."
        )
    notes: list[str] = []
    rate_hz = _settle_rate(rate_hz, hints.rate_hz, notes)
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
        Channel(name, rate_hz, info.unit or hints.unit) for name, info in zip(names, infos, strict=True)
    ]
    recording = ArrayRecording(values, channels, [(info.gain, info.base) for info in infos])
    recording.notes = notes
    return recording


def _signal_and_rate(variables: dict[str, np.ndarray]) -> tuple[np.ndarray, float | None]:
    """The signal among a file's variables, and the rate if one of them is that."""
    rates_hz = []
    large = []
    for name, values in variables.items():
        if not hasattr(values, "dtype") or values.dtype.kind not in _REAL_KINDS:
            continue
        if name.lower() in _RATE_NAMES and values.size == 1:
            rates_hz.append(float(values.flat[0]))
        if values.size > _MOST_METADATA_VALUES and not CLOCK_NAME.fullmatch(key(name)):
            large.append(name)
    signals = [name for name in large if name.lower() in _SIGNAL_NAMES] or large
    if len(signals) != 1:
        names = listing(name for name in variables if not name.startswith("__"))
        raise InputError(
            f"its variables are {names or 'none'}, and none is plainly the signal. Call that one 'val'."
        )
    return variables[signals[0]], rates_hz[0] if rates_hz else None


def _channels_in_info(text: str) -> list[ChannelInfo]:
    """From the tab-separated rows of a PhysioNet .info file: number, signal, gain, base and unit."""
    rows = re.findall(r"^\d+\t(.*)\t(\S+)\t(\S+)\t(\S*)", text, re.MULTILINE)
    return [
        ChannelInfo(name, unit, float(gain) or _WFDB_DEFAULT_GAIN, float(base))
        for name, gain, base, unit in rows
    ]


def open_matlab(storage: FileSystem, path: str, hints: Hints) -> ArrayRecording:
    """Read a MAT file whole, with the .info file that PhysioNet's export writes beside it, if that is there."""
    try:
        with storage.open(path) as stream:
            values, rate_hz = _signal_and_rate(loadmat(stream))
    except NotImplementedError:
        raise InputError("it is in MATLAB's format 7.3. Save it with save(..., '-v7').") from None
    info_path = os.path.splitext(path)[0] + ".info"
    if not storage.exists(info_path):
        return from_array(values, hints, rate_hz)
    text = storage.read(info_path).decode(errors="replace")
    if stated := re.search(r"Sampling frequency: ([\d.]+)", text):
        rate_hz = float(stated[1])
    return from_array(values, hints, rate_hz, _channels_in_info(text))


def _fetch_views(copy: LocalCopy, mapped: np.memmap, views: list[np.ndarray]) -> None:
    """Fetch the bytes under views of the mapped file. Interleaved channels overlap, and are fetched together."""
    file_start = byte_bounds(mapped)[0] - mapped.offset
    ranges: list[list[int]] = []
    for low, high in sorted(byte_bounds(view) for view in views if view.size):
        if ranges and low <= ranges[-1][1]:
            ranges[-1][1] = max(ranges[-1][1], high)
        else:
            ranges.append([low, high])
    for low, high in ranges:
        copy.fetch(low - file_start, high - file_start)


def _open_mapped(copy: LocalCopy, hints: Hints) -> ArrayRecording:
    copy.fetch(0, _NPY_HEADER_BYTES)
    mapped = np.load(copy.local_path, mmap_mode="r", allow_pickle=False)
    recording = from_array(mapped, hints)
    recording.fetch = partial(_fetch_views, copy, mapped)
    return recording


def open_numpy(storage: FileSystem, path: str, hints: Hints, work_folder: str) -> ArrayRecording:
    """Map an NPY file into memory, or read an NPZ file whole. ``work_folder`` must last while it is read."""
    try:
        with storage.open(path) as stream:
            if stream.read(len(MAGIC_PREFIX)) == MAGIC_PREFIX:
                return _open_mapped(LocalCopy(storage, path, f"{work_folder}/values.npy"), hints)
            stream.seek(0)
            values, rate_hz = _signal_and_rate(dict(np.load(stream, allow_pickle=False)))
    except InputError:
        raise
    except ValueError as error:
        raise InputError(
            f"it is not a whole NumPy array of numbers, and no pickle is loaded ({error}). Save it again."
        ) from None
    return from_array(values, hints, rate_hz)
