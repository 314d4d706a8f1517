"""WFDB records and annotation files, through ``wfdb``."""

import os
import posixpath
import tempfile
from collections.abc import Callable, Sequence

import numpy as np

from dsfusion_core.foundation.spans import Span
from dsfusion_jobs.formats.recordings.recording import Channel, Recording


def _lines(header: bytes) -> list[list[str]]:
    lines = header.decode("utf-8-sig", "replace").replace("\u00b5", "u").replace("\u03bc", "u").splitlines()
    return [line.split() for line in lines if line.strip() and not line.lstrip().startswith("#")]


def record_files(header_name: str, read: Callable[[str], bytes]) -> list[str]:
    """The names of a record's header, its segments' headers and its signal files. ``read`` takes such a name."""
    lines = _lines(read(header_name))
    names = [line[0] for line in lines[1:] if line[0] != "~"]
    if lines and "/" in lines[0][0]:
        names = [
            found
            for name in names
            if f"{name}.hea" != header_name
            for found in record_files(f"{name}.hea", read)
        ]
    return list(dict.fromkeys([header_name, *names]))


class WfdbRecording(Recording):
    """Reads through a folder of links, beside headers without their dates: wfdb refuses a two-digit year."""

    def __init__(self, path: str, workshop: str) -> None:
        import wfdb

        folder, name = posixpath.split(path)

        def read(part: str) -> bytes:
            with open(f"{folder}/{part}", "rb") as file:
                return file.read()

        for part in record_files(name, read):
            if part.lower().endswith(".hea"):
                first, *rest = _lines(read(part))
                with open(f"{workshop}/{'_' if part == name else part[:-4]}.hea", "w") as file:
                    file.writelines(" ".join(line) + "\n" for line in (first[:4], *rest))
            else:
                os.symlink(f"{folder}/{part}", f"{workshop}/{posixpath.basename(part)}")
        self._stem = f"{workshop}/_"
        header = wfdb.rdheader(self._stem, rd_segments=True)
        self.frame_rate_hz, self._whole = float(header.fs), None
        if not header.sig_len:  # wfdb then reads only the whole
            header = self._whole = wfdb.rdrecord(self._stem, smooth_frames=False)
        self._frames = header.sig_len
        layout = next(filter(None, header.segments)) if isinstance(header, wfdb.MultiRecord) else header
        self._each = [each or 1 for each in layout.samps_per_frame]
        channels = [
            Channel(label or str(k + 1), self.frame_rate_hz * self._each[k], unit or "")
            for k, (label, unit) in enumerate(zip(layout.sig_name, layout.units, strict=True))
        ]
        super().__init__(channels, self._frames / self.frame_rate_hz, seekable=self._whole is None)

    def read(self, channels: Sequence[int], span: Span) -> list[np.ndarray]:
        import wfdb

        if self._whole is not None:
            return [self._whole.e_p_signal[k][span.samples(self.channels[k].rate_hz)] for k in channels]
        frames = span.samples(self.frame_rate_hz)
        first, last, ordered = (
            max(frames.start - 1, 0),
            min(frames.stop + 1, self._frames),
            sorted(set(channels)),
        )
        found = wfdb.rdrecord(self._stem, first, last, ordered, smooth_frames=False).e_p_signal
        signals = []
        for k in channels:
            wanted, skipped = span.samples(self.channels[k].rate_hz), first * self._each[k]
            signals.append(
                np.asarray(found[ordered.index(k)][wanted.start - skipped : wanted.stop - skipped], float)
            )
        return signals


def read_annotations(content: bytes) -> tuple[np.ndarray, list[str], list[str], float | None]:
    """The samples, symbols and notes of an annotation file, and its rate if it states one."""
    import wfdb

    if len(content) % 2 or not content.endswith(b"\0\0"):
        raise ValueError("it does not end as a WFDB annotation file does")
    with tempfile.TemporaryDirectory() as folder:
        with open(f"{folder}/record.ann", "wb") as file:
            file.write(content)
        found = wfdb.rdann(f"{folder}/record", "ann")
    return found.sample, list(found.symbol), list(found.aux_note), found.fs


def beat_annotations(samples: np.ndarray, rate_hz: float) -> bytes:
    """An annotation file. Every beat is N, as is usual for a detector that does not classify."""
    import wfdb

    if len(samples) == 0:
        return b"\0\0"
    with tempfile.TemporaryDirectory() as folder:
        wfdb.wrann("record", "ann", samples, ["N"] * len(samples), fs=rate_hz, write_dir=folder)
        with open(f"{folder}/record.ann", "rb") as file:
            return file.read()
