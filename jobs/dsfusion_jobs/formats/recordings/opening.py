"""Open a recording by its format, on any file system."""

import errno
import os
import posixpath
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_jobs.formats.recordings.beat_files import open_annotations, with_rate_of_header
from dsfusion_jobs.formats.recordings.channels import housekeeping, with_type
from dsfusion_jobs.formats.recordings.content import HEAD_BYTES, format_of
from dsfusion_jobs.formats.recordings.delimited import open_delimited
from dsfusion_jobs.formats.recordings.edf import EdfRecording
from dsfusion_jobs.formats.recordings.endings import ANNOTATION_ENDINGS, INTERVAL_ENDINGS
from dsfusion_jobs.formats.recordings.entries import Entry
from dsfusion_jobs.formats.recordings.parquet import open_parquet
from dsfusion_jobs.formats.recordings.physionet import WfdbRecording
from dsfusion_jobs.formats.recordings.plain import Hints
from dsfusion_jobs.formats.recordings.recording import Channel, Recording
from dsfusion_jobs.formats.recordings.through_mne import MNE_FORMATS, open_with_mne
from dsfusion_jobs.formats.recordings.unpacking import gunzip
from dsfusion_jobs.formats.recordings.variables import open_matlab, open_numpy
from dsfusion_jobs.storage.faults import StorageError, os_fault
from dsfusion_jobs.storage.files import LOCAL, FileSystem

# A library's message may quote the header, and so a person. It is cut before any quote, bracket or colon.
_MAY_QUOTE = re.compile(r"""(\bb)?['"(\[{:].*""", re.DOTALL)
_LONGEST_CAUSE = 200  # chosen by hand
# A damaged header can name a file that is not there, or an offset that cannot be. No other number is its doing.
_DAMAGE_ERRNOS = (None, errno.ENOENT, errno.EINVAL, errno.EOVERFLOW)


def _format_of(storage: FileSystem, path: str) -> str:
    with storage.open(path) as file:
        return format_of(file.read(HEAD_BYTES), path)


def _open_as(format_name: str, storage: FileSystem, path: str, entry: Entry, work_folder: str) -> Recording:
    """``path`` is the entry's own, or that of its unpacked copy."""
    if format_name == "WFDB":
        return WfdbRecording(storage, path, work_folder)
    if format_name == "WFDB annotations":
        return open_annotations(storage, path, entry.hints)
    if format_name == "EDF":
        return EdfRecording(storage, path)
    if format_name in MNE_FORMATS:
        return open_with_mne(storage, path, format_name, work_folder)
    if format_name == "MATLAB":
        return open_matlab(storage, path, entry.hints, work_folder)
    if format_name == "NumPy":
        return open_numpy(storage, path, entry.hints, work_folder)
    if format_name == "Parquet":
        return open_parquet(storage, path, entry.hints)
    if format_name == "gzip":
        raise InputError("it is gzipped twice. Unpack it.")
    return open_delimited(storage, path, entry.hints, entry.path)


def _by_format(storage: FileSystem, entry: Entry, work_folder: str) -> Recording:
    path = entry.path
    if path.lower().endswith(INTERVAL_ENDINGS + ANNOTATION_ENDINGS):
        entry = replace(entry, hints=with_rate_of_header(storage, path, entry.hints))
    format_name = _format_of(storage, path)
    is_packed = format_name == "gzip"
    if is_packed:
        os.mkdir(f"{work_folder}/unpacked")
        path = f"{work_folder}/unpacked/{re.sub('(?i)[.]gz$', '', posixpath.basename(path))}"
        gunzip(storage, entry.path, path)
        storage = LOCAL
        format_name = _format_of(storage, path)
    recording = _open_as(format_name, storage, path, entry, work_folder)
    recording.format = recording.format or format_name
    if is_packed:
        recording.format += ", gzipped"
        recording.seekable = False
    return recording


def _settled(channel: Channel, hints: Hints) -> Channel:
    """The channel with what a sidecar says of it, and with the reason if it is to be left out."""
    channel = with_type(channel, dict(hints.channel_types).get(channel.name, ""))
    unit = channel.unit or dict(hints.channel_units).get(channel.name, "")
    if channel.name in hints.bad_channels:
        return replace(channel, unit=unit, left_out="it is marked as bad")
    return replace(channel, unit=unit, left_out=channel.left_out or housekeeping(channel.name, unit))


def _settle_channels(recording: Recording, hints: Hints) -> None:
    recording.channels = [_settled(channel, hints) for channel in recording.channels]
    names_by_reason: dict[str, list[str]] = {}
    for channel in recording.channels:
        if channel.left_out:
            names_by_reason.setdefault(channel.left_out, []).append(channel.name)
    for reason, names in names_by_reason.items():
        verb = "was left out, since" if len(names) == 1 else "were each left out, since"
        recording.notes.append(f"{listing(names)} {verb} {reason}")


@contextmanager
def open_recording(storage: FileSystem, entry: Entry) -> Iterator[Recording]:
    """The entry's recording. A fault inside the block becomes an InputError, unless it is one of storage."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            recording = _by_format(storage, entry, folder)
            recording.storage = storage
            if not recording.channels or recording.duration_s <= 0:
                raise InputError(
                    "it holds no signals. If it holds labels, name it in a manifest's annotations column."
                )
            _settle_channels(recording, entry.hints)
            yield recording
        except (MemoryError, StorageError, InputError):
            raise
        except Exception as error:  # the readers' libraries raise every kind
            if isinstance(error, OSError) and error.errno not in _DAMAGE_ERRNOS:
                raise os_fault("read", entry.path, error) from None
            cause = " ".join(_MAY_QUOTE.sub("", str(error)).split())[:_LONGEST_CAUSE]
            raise InputError(
                f"it is damaged or cut short ({type(error).__name__}: {cause}). Copy or export it again."
            ) from None
