"""Open a recording by its format, on any file system."""

import errno
import posixpath
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_jobs.formats.recordings.channels import housekeeping, with_type
from dsfusion_jobs.formats.recordings.delimited import open_delimited
from dsfusion_jobs.formats.recordings.edf import EdfRecording, is_edf
from dsfusion_jobs.formats.recordings.entries import Entry
from dsfusion_jobs.formats.recordings.physionet import WfdbRecording
from dsfusion_jobs.formats.recordings.plain import Hints, open_matlab, open_numpy
from dsfusion_jobs.formats.recordings.recording import Channel, Recording
from dsfusion_jobs.storage.faults import StorageError, os_fault
from dsfusion_jobs.storage.files import FileSystem

_HEAD_BYTES = 8  # the length of EDF's mark
_LONGEST_CAUSE = 200  # chosen by hand
# A damaged header can name a file that is not there, or an offset that cannot be. No other number is its doing.
_DAMAGE_ERRNOS = (None, errno.ENOENT, errno.EINVAL, errno.EOVERFLOW)


def _by_format(storage: FileSystem, entry: Entry, work_folder: str) -> Recording:
    with storage.open(entry.path) as file:
        head = file.read(_HEAD_BYTES)
    ending = posixpath.splitext(entry.path)[1].lower()
    if not head:
        raise InputError("it is empty. Copy it again.")
    if ending == ".hea":
        return WfdbRecording(storage, entry.path, work_folder)
    if ending in (".edf", ".bdf", ".rec") or is_edf(head):
        return EdfRecording(storage, entry.path)
    if ending == ".dat" and b"\0" in head:  # WFDB's samples, and not text
        raise InputError(f"its header {posixpath.splitext(entry.path)[0]}.hea is missing. Put it there.")
    if ending == ".mat":
        return open_matlab(storage, entry.path, entry.hints)
    if ending in (".npy", ".npz"):
        return open_numpy(storage, entry.path, entry.hints, work_folder)
    return open_delimited(storage, entry.path, entry.hints)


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
            cause = " ".join(str(error).split())[:_LONGEST_CAUSE]
            raise InputError(
                f"it is damaged or cut short ({type(error).__name__}: {cause}). Copy or export it again."
            ) from None
