"""WFDB records and annotation files, through ``wfdb``."""

import math
import posixpath
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import cache
from itertools import accumulate, pairwise, product
from typing import Any, NamedTuple

import numpy as np

from dsfusion_core.foundation.spans import Span
from dsfusion_jobs.formats.recordings.local_copy import LocalCopy
from dsfusion_jobs.formats.recordings.recording import Channel, Recording
from dsfusion_jobs.storage.files import FileSystem
from dsfusion_jobs.storage.paths import is_local

# A header's first line starts with the name, the number of signals, the rate and the length. The time follows.
_FIELDS_BEFORE_TIME = 4
_UNKNOWN_DATE = "01/01/1985"
_NO_FILE = "~"  # stands for a gap between segments, or for a signal that is not stored
_END_OF_ANNOTATIONS = b"\0\0"
# The bytes that a sample takes in each format, from WFDB's signal(5). The other formats are compressed.
_SAMPLE_BYTES = {
    **dict.fromkeys(["8", "80"], 1.0),
    **dict.fromkeys(["310", "311"], 4 / 3),
    "212": 1.5,
    **dict.fromkeys(["16", "61", "160"], 2.0),
    "24": 3.0,
    "32": 4.0,
}
_DIFFERENCES_FORMAT = "8"  # each byte is the step from the sample before
_PACKED_GROUP_BYTES = 4  # the most that samples share, so a range is widened by that much


def _header_lines(header: bytes) -> list[list[str]]:
    """The fields of each line that is not a comment, with u for the micro sign."""
    text = header.decode("utf-8-sig", "replace").replace("\u00b5", "u").replace("\u03bc", "u")
    lines = [line.split() for line in text.splitlines()]
    return [fields for fields in lines if fields and not fields[0].startswith("#")]


def record_files(header_name: str, read: Callable[[str], bytes]) -> list[str]:
    """The names of a record's header, its segments' headers and its signal files. ``read`` takes such a name."""
    lines = _header_lines(read(header_name))
    has_segments = bool(lines) and "/" in lines[0][0]  # as in NAME/4
    names = [header_name]
    for fields in lines[1:]:
        name = fields[0]
        if name == _NO_FILE:
            continue
        if not has_segments:
            names.append(name)
        elif f"{name}.hea" != header_name:
            names += record_files(f"{name}.hea", read)
    return list(dict.fromkeys(names))  # each once, in order


def stated_frame_rate(header: bytes) -> float | None:
    """The rate on a header's first line, which may be followed by that of a counter, as in 250/0.03(94)."""
    with suppress(IndexError, ValueError):
        return float(_header_lines(header)[0][2].partition("/")[0])
    return None


def _start_of(header: bytes) -> datetime | None:
    """The time and date on a header's first line. A time with no date is put on the first day of 1985, as in EDF."""
    time, date, *_ = [*_header_lines(header)[0][_FIELDS_BEFORE_TIME:], "", ""]
    for form in product(("%H:%M:%S", "%H:%M:%S.%f"), ("%d/%m/%Y", "%d/%m/%y")):
        with suppress(ValueError):
            return datetime.strptime(f"{time} {date or _UNKNOWN_DATE}", " ".join(form))
    return None


def _copy_headers_without_dates(storage: FileSystem, path: str, work_folder: str) -> str:
    """Write a record's headers into the folder, without their dates: wfdb refuses a two-digit year.

    Returns the path of the new record, with no ending.
    """
    folder, header_name = posixpath.split(path)

    @cache
    def read(name: str) -> bytes:
        return storage.read(posixpath.join(folder, name))

    for name in record_files(header_name, read):
        if not name.lower().endswith(".hea"):
            continue
        lines = _header_lines(read(name))
        lines[0] = lines[0][:_FIELDS_BEFORE_TIME]
        new_stem = "_" if name == header_name else posixpath.basename(name)[: -len(".hea")]
        with open(f"{work_folder}/{new_stem}.hea", "w") as file:
            file.writelines(" ".join(fields) + "\n" for fields in lines)
    return f"{work_folder}/_"


@dataclass(frozen=True)
class _SignalFile:
    """A file that holds the record's ``frames``. ``frame_bytes`` is None if it can only be fetched whole."""

    name: str
    frames: range
    frame_bytes: float | None
    first_byte: int
    skew_frames: int  # how far a signal's samples may lie behind their frame
    holds_differences: bool

    def bytes_of(self, frames: range) -> tuple[int, int | None]:
        """A start and an end, between which lie those frames."""
        if self.frame_bytes is None:
            return 0, None
        start = (frames.start - self.frames.start) * self.frame_bytes
        end = (frames.stop - self.frames.start + self.skew_frames) * self.frame_bytes
        return (
            self.first_byte + math.floor(start) - _PACKED_GROUP_BYTES,
            self.first_byte + math.ceil(end) + _PACKED_GROUP_BYTES,
        )


def _segment_files(segment: Any, frames: range) -> Iterator[_SignalFile]:
    """From wfdb's header of one segment, which has a list for each field of its signals."""
    for name in dict.fromkeys(segment.file_name or ()):
        if name == _NO_FILE:
            continue
        signals = [k for k, file_name in enumerate(segment.file_name) if file_name == name]
        samples_per_frame = sum(segment.samps_per_frame[k] or 1 for k in signals)
        sample_bytes = _SAMPLE_BYTES.get(segment.fmt[signals[0]])
        yield _SignalFile(
            name=name,
            frames=frames,
            frame_bytes=sample_bytes and sample_bytes * samples_per_frame,
            first_byte=segment.byte_offset[signals[0]] or 0,
            skew_frames=max(segment.skew[k] or 0 for k in signals),
            holds_differences=segment.fmt[signals[0]] == _DIFFERENCES_FORMAT,
        )


def _signal_files(header: Any) -> list[_SignalFile]:
    """Those of every segment, from wfdb's header of the record."""
    if not hasattr(header, "segments"):
        return list(_segment_files(header, range(header.sig_len or 0)))
    files: list[_SignalFile] = []
    for segment, (start, end) in zip(
        header.segments, pairwise([0, *accumulate(header.seg_len)]), strict=True
    ):
        if segment:  # not a gap
            files += _segment_files(segment, range(start, end))
    return files


class WfdbRecording(Recording):
    """A WFDB record, by its header's path. ``work_folder`` is empty, and must last while it is read.

    A *frame* holds one sample of the slowest signal, and several of each faster one.
    """

    def __init__(self, storage: FileSystem, path: str, work_folder: str) -> None:
        import wfdb

        @cache
        def copy_of(name: str) -> LocalCopy:
            original = posixpath.join(posixpath.dirname(path), name)
            return LocalCopy(storage, original, f"{work_folder}/{posixpath.basename(name)}")

        self._copy_of = copy_of
        self._record_path = _copy_headers_without_dates(storage, path, work_folder)
        header = wfdb.rdheader(self._record_path, rd_segments=True)
        self.frame_rate_hz = float(header.fs)
        self._files = _signal_files(header)
        self._fetched_whole: set[str] = set()
        self._whole = None
        # With no stated length, wfdb reads only the whole. Differences must be summed from the start.
        if not header.sig_len or any(file.holds_differences for file in self._files):
            for file in self._files:
                copy_of(file.name).fetch()
            self._whole = wfdb.rdrecord(self._record_path, smooth_frames=False)
            header = self._whole
        self._frame_count = header.sig_len

        # In a record of several segments, the first that is not a gap describes the signals.
        layout = header
        if isinstance(header, wfdb.MultiRecord):
            layout = next(segment for segment in header.segments if segment)
        self._samples_per_frame = [count or 1 for count in layout.samps_per_frame]
        channels = []
        for position, (label, unit) in enumerate(zip(layout.sig_name, layout.units, strict=True)):
            rate_hz = self.frame_rate_hz * self._samples_per_frame[position]
            channels.append(Channel(label or str(position + 1), rate_hz, unit or ""))
        has_ranges = is_local(path) or all(file.frame_bytes for file in self._files)
        seekable = self._whole is None and has_ranges
        super().__init__(channels, self._frame_count / self.frame_rate_hz, seekable=seekable)
        self.format = "WFDB"
        self.start = _start_of(storage.read(path))

    def _fetch(self, frames: range) -> None:
        """Put those frames where wfdb will look for them."""
        for file in self._files:
            overlap = range(max(frames.start, file.frames.start), min(frames.stop, file.frames.stop))
            if overlap and file.name not in self._fetched_whole:
                self._copy_of(file.name).fetch(*file.bytes_of(overlap))
                if file.frame_bytes is None:
                    self._fetched_whole.add(file.name)

    def read(self, channels: Sequence[int], span: Span) -> list[np.ndarray]:
        import wfdb

        if self._whole is not None:
            return [self._whole.e_p_signal[k][span.samples(self.channels[k].rate_hz)] for k in channels]

        # One more frame at each end, since a faster signal's samples may round into it.
        frames = span.samples(self.frame_rate_hz)
        first_frame = max(frames.start - 1, 0)
        end_frame = min(frames.stop + 1, self._frame_count)
        self._fetch(range(first_frame, end_frame))
        ordered = sorted(set(channels))
        record = wfdb.rdrecord(self._record_path, first_frame, end_frame, ordered, smooth_frames=False)

        signals = []
        for channel in channels:
            values = record.e_p_signal[ordered.index(channel)]
            wanted = span.samples(self.channels[channel].rate_hz)
            skipped = first_frame * self._samples_per_frame[channel]
            signals.append(np.asarray(values[wanted.start - skipped : wanted.stop - skipped], float))
        return signals


class WfdbAnnotations(NamedTuple):
    """Each annotation's sample, symbol and note, and the file's rate if it states one."""

    samples: np.ndarray
    symbols: list[str]
    notes: list[str]
    rate_hz: float | None


def read_annotations(content: bytes) -> WfdbAnnotations:
    """Decode an annotation file. Raises ValueError if the content is not one."""
    import wfdb

    if len(content) % 2 or not content.endswith(_END_OF_ANNOTATIONS):
        raise ValueError("it does not end as a WFDB annotation file does")
    with tempfile.TemporaryDirectory() as folder:
        with open(f"{folder}/record.ann", "wb") as file:
            file.write(content)
        found = wfdb.rdann(f"{folder}/record", "ann")
    return WfdbAnnotations(found.sample, list(found.symbol), list(found.aux_note), found.fs)


def beat_annotations(samples: np.ndarray, rate_hz: float) -> bytes:
    """An annotation file. Every beat is N, as is usual for a detector that does not classify."""
    import wfdb

    if len(samples) == 0:
        return _END_OF_ANNOTATIONS
    with tempfile.TemporaryDirectory() as folder:
        wfdb.wrann("record", "ann", samples, ["N"] * len(samples), fs=rate_hz, write_dir=folder)
        with open(f"{folder}/record.ann", "rb") as file:
            return file.read()
