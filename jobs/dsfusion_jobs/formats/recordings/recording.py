"""What every format of recording offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np

from dsfusion_core.foundation.spans import Span
from dsfusion_jobs.storage.files import LOCAL, FileSystem

_WFDB_MISSING_SAMPLE = -32768  # in 16 bits

Interval = tuple[float, float, str]
"""A start and an end in seconds, and a label."""


@dataclass(frozen=True)
class Channel:
    """A channel that its file does not name is called by its position, from 1.

    ``kind`` is eeg, ecg, beats or other where the file or a sidecar states it. ``left_out`` says why the channel is
    used only when a flag names it, as in "it is marked as bad".
    """

    name: str
    rate_hz: float
    unit: str = ""
    kind: str = ""
    left_out: str = ""


@dataclass(eq=False)
class Recording(ABC):
    """An open recording, whose samples are read on demand.

    Attributes
    ----------
    channels, duration_s : list of Channel, float
        Its signals, and its length in seconds.
    notes : list of str
        Remarks for the user on what was dropped or assumed.
    epoch_s : float or None
        The length of an epoch, where the samples are separate epochs laid end to end.
    seekable : bool
        Whether a span can be read without going through the whole file first.
    storage : FileSystem
        Where it lies, and so where a job finds its files of beats or labels.
    format : str
        The name of its format, such as "BrainVision".
    start : datetime or None
        The date and time of its first sample by the recorder's clock, with no zone.
    gaps : list of (float, float)
        The start and end in seconds of each stretch in which nothing was recorded.
    dropped : dict
        By name, why a column or signal of the file is not among ``channels``.
    """

    channels: list[Channel]
    duration_s: float
    notes: list[str] = field(default_factory=list)
    epoch_s: float | None = None
    seekable: bool = True
    storage: FileSystem = LOCAL
    format: str = ""
    start: datetime | None = None
    gaps: list[tuple[float, float]] = field(default_factory=list)
    dropped: dict[str, str] = field(default_factory=dict)

    @abstractmethod
    def read(self, channels: Sequence[int], span: Span) -> list[np.ndarray]:
        """Each channel's samples over the span and its margins: float64, NaN where missing."""

    def annotations(self) -> list[Interval]:
        """The labelled intervals that the file itself holds."""
        return []


class ArrayRecording(Recording):
    """From an array of shape (n_channels, n_samples) or (n_channels, n_epochs, n_samples).

    ``scales`` holds a (gain, base) for each channel, by which its values become (value - base) / gain.
    Where the array is mapped from a file that is filled on demand, set ``fetch``: it gets the views to be read.
    """

    def __init__(
        self, values: np.ndarray, channels: list[Channel], scales: Sequence[tuple[float, float]] = ()
    ) -> None:
        rate_hz = channels[0].rate_hz
        super().__init__(channels, values[0].size / rate_hz, seekable=isinstance(values, np.memmap))
        self.epoch_s = values.shape[2] / rate_hz if values.ndim == 3 else None
        self._values = values
        self._scales = scales
        self._places: np.ndarray | None = None
        self.fetch: Callable[[list[np.ndarray]], None] | None = None

    def spread(self, places: np.ndarray, gaps: list[tuple[float, float]]) -> None:
        """Give each stored sample its number in time, from 0 and rising. Those between are missing."""
        self._places = places
        self.gaps = gaps
        self.duration_s = int(places[-1] + 1) / self.channels[0].rate_hz

    def _read_spread(self, channel: int, wanted: slice, places: np.ndarray) -> np.ndarray:
        rows = slice(*np.searchsorted(places, [wanted.start, wanted.stop]))
        values = np.full(wanted.stop - wanted.start, np.nan)
        values[places[rows] - wanted.start] = self._values[channel, rows]
        return values

    def _view_over(self, channel: int, span: Span) -> np.ndarray:
        """The channel's samples over the span, or the whole epochs that hold them."""
        row = self._values[channel]
        wanted = span.samples(self.channels[channel].rate_hz)
        if row.ndim == 1:
            return row[wanted]
        epoch_samples = row.shape[1]
        return row[wanted.start // epoch_samples : math.ceil(wanted.stop / epoch_samples)]

    def read(self, channels: Sequence[int], span: Span) -> list[np.ndarray]:
        if self.fetch is not None:
            self.fetch([self._view_over(channel, span) for channel in channels])
        signals = []
        for channel in channels:
            row = self._values[channel]
            wanted = span.samples(self.channels[channel].rate_hz)
            if self._places is not None:
                stored = self._read_spread(channel, wanted, self._places)
            else:
                stored = row[wanted] if row.ndim == 1 else row.flat[wanted]
            values = np.array(stored, float)
            if stored.dtype == np.int16:
                values[stored == _WFDB_MISSING_SAMPLE] = np.nan
            gain, base = self._scales[channel] if self._scales else (1.0, 0.0)
            signals.append((values - base) / gain)
        return signals
