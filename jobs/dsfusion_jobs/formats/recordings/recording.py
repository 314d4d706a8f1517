"""What every format of recording offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dsfusion_core.foundation.spans import Span

_WFDB_MISSING_SAMPLE = -32768  # in 16 bits

Interval = tuple[float, float, str]
"""A start and an end in seconds, and a label."""


@dataclass(frozen=True)
class Channel:
    """A channel that its file does not name is called by its position, from 1."""

    name: str
    rate_hz: float
    unit: str = ""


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
        Whether a span can be read without loading the whole.
    """

    channels: list[Channel]
    duration_s: float
    notes: list[str] = field(default_factory=list)
    epoch_s: float | None = None
    seekable: bool = True

    @abstractmethod
    def read(self, channels: Sequence[int], span: Span) -> list[np.ndarray]:
        """Each channel's samples over the span and its margins: float64, NaN where missing."""

    def annotations(self) -> list[Interval]:
        """The labelled intervals that the file itself holds."""
        return []


class ArrayRecording(Recording):
    """From an array of shape (n_channels, n_samples) or (n_channels, n_epochs, n_samples).

    ``scales`` holds a (gain, base) for each channel, by which its values become (value - base) / gain.
    """

    def __init__(
        self, values: np.ndarray, channels: list[Channel], scales: Sequence[tuple[float, float]] = ()
    ) -> None:
        rate_hz = channels[0].rate_hz
        super().__init__(channels, values[0].size / rate_hz, seekable=isinstance(values, np.memmap))
        self.epoch_s = values.shape[2] / rate_hz if values.ndim == 3 else None
        self._values = values
        self._scales = scales

    def read(self, channels: Sequence[int], span: Span) -> list[np.ndarray]:
        signals = []
        for channel in channels:
            row = self._values[channel]
            wanted = span.samples(self.channels[channel].rate_hz)
            stored = row[wanted] if row.ndim == 1 else row.flat[wanted]
            values = np.array(stored, float)
            if stored.dtype == np.int16:
                values[stored == _WFDB_MISSING_SAMPLE] = np.nan
            gain, base = self._scales[channel] if self._scales else (1.0, 0.0)
            signals.append((values - base) / gain)
        return signals
