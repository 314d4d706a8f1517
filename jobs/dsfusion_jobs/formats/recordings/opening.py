"""Open a recording by its format, on any file system."""

import errno
import posixpath
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

from dsfusion_core import InputError
from dsfusion_jobs.formats.recordings.delimited import open_delimited
from dsfusion_jobs.formats.recordings.edf import EdfRecording, is_edf
from dsfusion_jobs.formats.recordings.entries import Entry
from dsfusion_jobs.formats.recordings.physionet import WfdbRecording
from dsfusion_jobs.formats.recordings.plain import open_matlab, open_numpy
from dsfusion_jobs.formats.recordings.recording import Recording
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
