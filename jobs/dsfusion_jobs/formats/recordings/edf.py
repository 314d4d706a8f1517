"""EDF, EDF+ and BDF. edfio decodes the samples, from a copy of the header and just the data records wanted.

A file is a header and then *data records* of equal length, each with a second or so of every signal.
"""

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple

import edfio
import numpy as np

from dsfusion_core import InputError
from dsfusion_core.foundation.spans import Span
from dsfusion_jobs.formats.recordings.recording import Channel, Interval, Recording
from dsfusion_jobs.storage.files import FileSystem

_EDF_MARK = b"0       "
_BDF_MARK = b"\xffBIOSEMI"

# The header's fixed part, and its fields.
_FIXED_BYTES = 256
_START = slice(168, 184)  # dd.mm.yyhh.mm.ss
_VARIANT = slice(193, 197)  # EDF+C or BDF+D, less its first letter
_RECORD_COUNT = slice(236, 244)
_RECORD_SECONDS = slice(244, 252)
_SIGNAL_COUNT = slice(252, 256)
# The rest holds each field for all the signals in turn: first the labels, and later the samples in a data record.
_BYTES_PER_SIGNAL = 256
_LABEL_BYTES = 16
_BYTES_BEFORE_RANGES = 104
_RANGE_BYTES = 32  # the physical and the digital minimum and maximum
_BYTES_BEFORE_SAMPLE_COUNT = 216
_SAMPLE_COUNT_BYTES = 8
_FIRST_YEAR = 1985  # two digits stand for this year or one of the next 99

# EDF+ writes an onset, then perhaps byte 21 and a duration, then texts that are set off by byte 20.
_ANNOTATION_LIST = re.compile(rb"([+-][\d.]+)(?:\x15([\d.]+))?\x14([^\0]*)")
_TEXT_SEPARATOR = b"\x14"


class _AnnotationList(NamedTuple):
    """As written in the file. The times are in seconds, and the duration may be empty."""

    onset: bytes
    duration: bytes
    texts: bytes


@dataclass(frozen=True)
class _Stretch:
    """Data records that follow each other with no gap, from ``first`` up to ``end``."""

    first: int
    end: int
    onset_s: float


def is_edf(head: bytes) -> bool:
    """Whether these first bytes open an EDF or a BDF file."""
    return head.startswith((_EDF_MARK, _BDF_MARK))


def _text(content: bytes) -> str:
    try:
        return content.decode()
    except UnicodeError:
        return content.decode("cp1252", "replace")


def _read_header(storage: FileSystem, path: str) -> bytes:
    with storage.open(path) as file:
        fixed = file.read(_FIXED_BYTES)
        if not is_edf(fixed):
            raise InputError("it does not start as an EDF or BDF file does. Export it again.")
        signal_count = int(fixed[_SIGNAL_COUNT])
        header = bytearray(fixed + file.read(_BYTES_PER_SIGNAL * signal_count))

    # Some programs write numbers with their computer's decimal comma.
    ranges_at = _FIXED_BYTES + _BYTES_BEFORE_RANGES * signal_count
    for numbers in (_RECORD_SECONDS, slice(ranges_at, ranges_at + _RANGE_BYTES * signal_count)):
        header[numbers] = header[numbers].replace(b",", b".")
    return bytes(header)


def _start_of(header: bytes) -> datetime | None:
    """The date and time in the header, unless they are blanked or impossible."""
    try:
        day, month, year, hour, minute, second = (
            int(header[_START][k : k + 2]) for k in (0, 3, 6, 8, 11, 14)
        )
        return datetime(_FIRST_YEAR + (year - _FIRST_YEAR) % 100, month, day, hour, minute, second)
    except ValueError:
        return None


def _record_layout(header: bytes) -> tuple[int, list[range]]:
    """The size of a data record in bytes, and the bytes within it of each signal that holds annotations."""
    signal_count = int(header[_SIGNAL_COUNT])
    sample_bytes = 3 if header.startswith(_BDF_MARK) else 2
    sample_counts_at = _FIXED_BYTES + _BYTES_BEFORE_SAMPLE_COUNT * signal_count
    record_bytes = 0
    annotation_ranges = []
    for signal in range(signal_count):
        count_at = sample_counts_at + _SAMPLE_COUNT_BYTES * signal
        size = sample_bytes * int(header[count_at : count_at + _SAMPLE_COUNT_BYTES])
        label_at = _FIXED_BYTES + _LABEL_BYTES * signal
        label = header[label_at : label_at + _LABEL_BYTES]
        if label[1:].strip() == b"DF Annotations":  # after E or B
            annotation_ranges.append(range(record_bytes, record_bytes + size))
        record_bytes += size
    return record_bytes, annotation_ranges


def promised_bytes(head: bytes) -> int:
    """The size of the data records by the header in these first bytes. 0 if they hold no such header."""
    try:
        return _record_layout(head)[0] * int(head[_RECORD_COUNT]) if is_edf(head) else 0
    except ValueError:
        return 0


def _is_real(signal: edfio.EdfSignal | edfio.BdfSignal) -> bool:
    """Whether a signal has a range, samples and a name. Recorders fill unused inputs with ones that do not."""
    has_range = signal.digital_max != signal.digital_min and signal.physical_max != signal.physical_min
    has_name = signal.label.strip(" -.").lower() not in ("", "dummy")
    return has_range and has_name and signal.samples_per_data_record != 0


def _paste(values: np.ndarray, target: np.ndarray, offset: int) -> None:
    """Copy values into the target from that offset on, less those that fall outside it at either end."""
    inside = values[max(-offset, 0) : max(len(target) - offset, 0)]
    start = max(offset, 0)
    target[start : start + len(inside)] = inside


class EdfRecording(Recording):
    """An EDF or BDF file. Only its header is read at first."""

    def __init__(self, storage: FileSystem, path: str) -> None:
        super().__init__(channels=[], duration_s=0.0, storage=storage)
        self._storage = storage  # of the file itself, which may be an unpacked copy
        self._path = path
        self._header = _read_header(storage, path)
        self.format = "BDF" if self._header.startswith(_BDF_MARK) else "EDF"
        self.start = _start_of(self._header)
        self._record_s = float(self._header[_RECORD_SECONDS])
        self._record_bytes, self._annotation_ranges = _record_layout(self._header)
        self._record_count = self._count_whole_records()

        # Each channel's position among edfio's signals.
        self._signal_positions: list[int] = []
        if len(self._annotation_ranges) < int(self._header[_SIGNAL_COUNT]):
            self._find_channels()

        self._stretches = [_Stretch(0, self._record_count, 0.0)]
        if self._header[_VARIANT] == b"DF+D" and self.channels:  # marked as discontinuous
            self._stretches = self._find_stretches()
            self.seekable = False  # finding them takes a pass over the file
        ends_s = [part.onset_s + (part.end - part.first) * self._record_s for part in self._stretches]
        self.duration_s = ends_s[-1]
        self.gaps = [(end_s, part.onset_s) for end_s, part in zip(ends_s, self._stretches[1:], strict=False)]
        if len(self._stretches) > 1:
            self.notes.append(
                f"it is in {len(self._stretches):,} parts, and the time between them counts as missing"
            )

    def _count_whole_records(self) -> int:
        data_bytes = self._storage.file(self._path).size - len(self._header)
        present, spare_bytes = divmod(data_bytes, self._record_bytes)
        promised = int(self._header[_RECORD_COUNT])  # -1 if the recorder never finished
        count = present if promised <= 0 else min(present, promised)
        if count <= 0:
            raise InputError("it holds no whole data record. Copy it again.")
        if present < promised or spare_bytes:
            self.notes.append(
                f"the file ends inside or before its last data record; the first {count:,} were read"
            )
        return count

    def _offset_of(self, record: int) -> int:
        return len(self._header) + record * self._record_bytes

    def _decode(self, first: int, end: int) -> Sequence[edfio.EdfSignal | edfio.BdfSignal]:
        """The signals of those data records, by handing edfio a file that holds no others."""
        header = bytearray(self._header)
        header[_RECORD_COUNT] = b"%-8d" % (end - first)
        with self._storage.open(self._path) as file:
            file.seek(self._offset_of(first))
            content = bytes(header) + file.read((end - first) * self._record_bytes)
        read = edfio.read_bdf if content.startswith(_BDF_MARK) else edfio.read_edf
        with warnings.catch_warnings(action="ignore"):
            return read(content, header_encoding="latin-1").signals

    def _find_channels(self) -> None:
        for position, signal in enumerate(self._decode(0, 1)):
            if not _is_real(signal):
                self.notes.append(
                    f"channel {position + 1} ({signal.label!r}) has no name or no range, and was dropped"
                )
                self.dropped[f"channel {position + 1}"] = "it has no name or no range"
                continue
            # Latin-1 gives back the header's own bytes.
            name = _text(signal.label.encode("latin-1"))
            unit = _text(signal.physical_dimension.encode("latin-1"))
            self.channels.append(Channel(name, signal.sampling_frequency, unit))
            self._signal_positions.append(position)

    def _annotation_lists(self) -> Iterator[list[_AnnotationList]]:
        """Those of each data record. edfio gives neither the records' onsets nor text that is not UTF-8."""
        if not self._annotation_ranges:
            return
        with self._storage.open(self._path) as file:
            for record in range(self._record_count):
                lists = []
                for place in self._annotation_ranges:
                    file.seek(self._offset_of(record) + place.start)
                    content = file.read(len(place))
                    lists += [_AnnotationList._make(found) for found in _ANNOTATION_LIST.findall(content)]
                yield lists

    def _find_stretches(self) -> list[_Stretch]:
        """Split the data records at every gap of more than half a sample."""
        # A data record's first annotation list gives the record's own onset.
        onsets_s = np.array([float(lists[0].onset) for lists in self._annotation_lists()])
        gaps_s = np.diff(onsets_s) - self._record_s
        sample_s = 1 / max(channel.rate_hz for channel in self.channels)
        if len(onsets_s) < self._record_count or (gaps_s < -sample_s).any():
            raise InputError(
                "it is marked as discontinuous, and its records' times are missing or overlap. Export it again."
            )
        after_gaps = np.flatnonzero(gaps_s > sample_s / 2) + 1
        edges = [0, *after_gaps.tolist(), self._record_count]
        return [_Stretch(first, end, onsets_s[first] - onsets_s[0]) for first, end in pairwise(edges)]

    def _records_over(self, span: Span, stretch: _Stretch) -> range:
        """The stretch's data records that the span touches, and one more at each end against rounding."""
        first = stretch.first + math.floor((span.low_s - stretch.onset_s) / self._record_s) - 1
        end = stretch.first + math.ceil((span.high_s - stretch.onset_s) / self._record_s) + 1
        return range(max(first, stretch.first), min(end, stretch.end))

    def read(self, channels: Sequence[int], span: Span) -> list[np.ndarray]:
        wanted = [span.samples(self.channels[channel].rate_hz) for channel in channels]
        outputs = [np.full(samples.stop - samples.start, np.nan) for samples in wanted]
        for stretch in self._stretches:
            records = self._records_over(span, stretch)
            if not records:
                continue
            signals = self._decode(records.start, records.stop)
            for channel, samples, output in zip(channels, wanted, outputs, strict=True):
                signal = signals[self._signal_positions[channel]]
                stretch_start = round(stretch.onset_s * signal.sampling_frequency)
                skipped = (records.start - stretch.first) * signal.samples_per_data_record
                _paste(signal.data, output, stretch_start + skipped - samples.start)
        return outputs

    def annotations(self) -> list[Interval]:
        lists = [found for record in self._annotation_lists() for found in record]
        # A first list whose first text is empty says when the first data record starts.
        zero_s = 0.0
        if lists and lists[0].texts.startswith(_TEXT_SEPARATOR):
            zero_s = float(lists[0].onset)
        intervals = []
        for found in lists:
            for text in found.texts.split(_TEXT_SEPARATOR):
                if text.strip():
                    start_s = float(found.onset) - zero_s
                    end_s = start_s + float(found.duration or 0)
                    intervals.append((start_s, end_s, _text(text).strip()))
        return intervals
