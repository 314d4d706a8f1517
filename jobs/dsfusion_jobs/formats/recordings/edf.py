"""EDF, EDF+ and BDF. edfio decodes the samples, from a copy of the header and just the data records wanted."""

import math
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from itertools import pairwise

import edfio
import numpy as np

from dsfusion_core import InputError
from dsfusion_core.foundation.spans import Span
from dsfusion_jobs.formats.recordings.recording import Channel, Interval, Recording

_TIMED = re.compile(rb"([+-][\d.]+)(?:\x15([\d.]+))?\x14([^\0]*)")


def is_edf(head: bytes) -> bool:
    return head[:8] in (b"0       ", b"\xffBIOSEMI")


def _text(content: bytes) -> str:
    try:
        return content.decode()
    except UnicodeError:
        return content.decode("cp1252", "replace")


class EdfRecording(Recording):
    def __init__(self, path: str) -> None:
        with open(path, "rb") as file:
            head = file.read(256)
            if not is_edf(head):
                raise InputError("it does not start as an EDF or BDF file does. Export it again.")
            count = int(head[252:256])
            self._header = head + file.read(256 * count)
        self._path, self._record_s = path, float(head[244:252])
        width = 3 if head[0] == 255 else 2
        sizes = [width * int(self._header[256 + 216 * count + 8 * k :][:8]) for k in range(count)]
        self._size, self._texts = sum(sizes), []
        for k, (start, stop) in enumerate(pairwise(np.cumsum([0, *sizes]).tolist())):
            if self._header[256 + 16 * k :][1:16].strip() == b"DF Annotations":
                self._texts.append((start, stop - start))
        whole, left = divmod(os.path.getsize(path) - len(self._header), self._size)
        promised = int(head[236:244])
        self._records = whole if promised <= 0 else min(whole, promised)
        super().__init__([], 0.0)
        if whole < promised or left:
            self.notes.append(
                f"the file ends inside or before its last data record; the first {self._records:,} were read"
            )
        if self._records <= 0:
            raise InputError("it holds no whole data record. Copy it again.")
        self._kept = self._real_signals() if len(self._texts) < count else []
        self._runs = (
            self._unbroken_runs() if head[193:197] == b"DF+D" and self._kept else [(0, self._records, 0.0)]
        )
        first, last, onset_s = self._runs[-1]
        self.duration_s = onset_s + (last - first) * self._record_s
        if len(self._runs) > 1:
            self.notes.append(
                f"it is in {len(self._runs):,} parts, and the time between them counts as missing"
            )

    def _decode(self, first: int, last: int) -> Sequence[edfio.EdfSignal | edfio.BdfSignal]:
        with open(self._path, "rb") as file:
            file.seek(len(self._header) + first * self._size)
            content = (
                self._header[:236]
                + b"%-8d" % (last - first)
                + self._header[244:]
                + file.read((last - first) * self._size)
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return (edfio.read_bdf if content[0] == 255 else edfio.read_edf)(
                content, header_encoding="latin-1"
            ).signals

    def _real_signals(self) -> list[int]:
        kept = []
        for k, signal in enumerate(self._decode(0, 1)):
            scaled = signal.digital_max != signal.digital_min and signal.physical_max != signal.physical_min
            if (
                scaled
                and signal.samples_per_data_record
                and signal.label.strip(" -.").lower() not in ("", "dummy")
            ):
                kept.append(k)
                name, unit = (
                    _text(text.encode("latin-1")) for text in (signal.label, signal.physical_dimension)
                )
                self.channels.append(Channel(name, signal.sampling_frequency, unit))
            else:
                self.notes.append(
                    f"channel {k + 1} ({signal.label!r}) has no name or no range, and was dropped"
                )
        return kept

    def _timed_texts(self) -> Iterator[list[tuple[bytes, bytes, bytes]]]:
        """Each data record's annotation lists. edfio gives neither their onsets nor text that is not UTF-8."""
        with open(self._path, "rb", buffering=0) as file:
            for record in range(self._records if self._texts else 0):
                start = len(self._header) + record * self._size
                yield [
                    found
                    for at, size in self._texts
                    for found in _TIMED.findall(os.pread(file.fileno(), size, start + at))
                ]

    def _unbroken_runs(self) -> list[tuple[int, int, float]]:
        """(first record, end record, onset) for each."""
        onsets = np.array([float(lists[0][0]) for lists in self._timed_texts()])
        slack_s = np.diff(onsets) - self._record_s
        sample_s = 1 / max(channel.rate_hz for channel in self.channels)
        if len(onsets) < self._records or (slack_s < -sample_s).any():
            raise InputError(
                "it is marked as discontinuous, and its records' times are missing or overlap. Export it again."
            )
        edges = [0, *(np.flatnonzero(slack_s > sample_s / 2) + 1).tolist(), self._records]
        return [(first, last, onsets[first] - onsets[0]) for first, last in pairwise(edges)]

    def read(self, channels: Sequence[int], span: Span) -> list[np.ndarray]:
        wanted = [span.samples(self.channels[k].rate_hz) for k in channels]
        out = [np.full(part.stop - part.start, np.nan) for part in wanted]
        for first, last, onset_s in self._runs:
            low = max(first, first + math.floor((span.low_s - onset_s) / self._record_s) - 1)
            high = min(last, first + math.ceil((span.high_s - onset_s) / self._record_s) + 1)
            signals = self._decode(low, high) if low < high else []
            for k, part, target in zip(channels, wanted, out, strict=True) if signals else ():
                signal = signals[self._kept[k]]
                at = (
                    round(onset_s * signal.sampling_frequency)
                    + (low - first) * signal.samples_per_data_record
                    - part.start
                )
                values = signal.data[max(-at, 0) : max(len(target) - at, 0)]
                target[max(at, 0) : max(at, 0) + len(values)] = values
        return out

    def annotations(self) -> list[Interval]:
        lists = [found for record in self._timed_texts() for found in record]
        zero_s = float(lists[0][0]) if lists and lists[0][2].startswith(b"\x14") else 0.0
        return [
            (float(onset) - zero_s, float(onset) - zero_s + float(length or 0), _text(text).strip())
            for onset, length, texts in lists
            for text in texts.split(b"\x14")
            if text.strip()
        ]
