"""Open a recording by its format.

The libraries behind the formats take local paths, so a recording from elsewhere is first copied.
"""

import os
import posixpath
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import BinaryIO

from dsfusion_core import InputError
from dsfusion_jobs.formats.recordings.delimited import open_delimited
from dsfusion_jobs.formats.recordings.edf import EdfRecording, is_edf
from dsfusion_jobs.formats.recordings.entries import Entry
from dsfusion_jobs.formats.recordings.physionet import WfdbRecording
from dsfusion_jobs.formats.recordings.plain import open_matlab, open_numpy
from dsfusion_jobs.formats.recordings.recording import Recording
from dsfusion_jobs.storage.faults import StorageError, os_faults

_HEAD_BYTES = 8  # the length of EDF's mark
# Both chosen by hand.
_COPY_BUFFER_BYTES = 16 << 20
_LONGEST_CAUSE = 200


def _by_format(entry: Entry, work_folder: str) -> Recording:
    with open(entry.path, "rb") as file:
        head = file.read(_HEAD_BYTES)
    ending = posixpath.splitext(entry.path)[1].lower()
    if not head:
        raise InputError("it is empty. Copy it again.")
    if ending == ".hea":
        return WfdbRecording(entry.path, work_folder)
    if ending in (".edf", ".bdf", ".rec") or is_edf(head):
        return EdfRecording(entry.path)
    if ending == ".dat" and b"\0" in head:  # WFDB's samples, and not text
        raise InputError(f"its header {posixpath.splitext(entry.path)[0]}.hea is missing. Put it there.")
    if ending == ".mat":
        return open_matlab(entry.path, entry.hints)
    if ending in (".npy", ".npz"):
        return open_numpy(entry.path, entry.hints)
    return open_delimited(entry.path, entry.hints)


def _copied(entry: Entry, open_file: Callable[[str], BinaryIO], prefix: str) -> Entry:
    """Copy the entry's files to their paths with the prefix in front. The result names the copies."""
    copies = []
    for file in entry.files:
        copy = prefix + file.path
        with os_faults("write", copy):
            os.makedirs(os.path.dirname(copy), exist_ok=True)
            with open_file(file.path) as source, open(copy, "wb") as target:
                shutil.copyfileobj(source, target, _COPY_BUFFER_BYTES)
        copies.append(copy)
    return replace(entry, path=copies[0], annotations=copies[-1] if entry.annotations else None)


@contextmanager
def open_recording(
    entry: Entry, open_file: Callable[[str], BinaryIO] | None = None
) -> Iterator[tuple[Entry, Recording]]:
    """The entry with local paths, and its recording. A reader's fault inside the block becomes an InputError.

    For files that are not local, give ``open_file``, such as a ``FileSystem``'s ``open``.
    """
    with tempfile.TemporaryDirectory() as folder:
        prefix = f"{folder}/copy/"  # taken out of messages, which then name the user's own files
        try:
            local = entry if open_file is None else _copied(entry, open_file, prefix)
            recording = _by_format(local, folder)
            if not recording.channels or recording.duration_s <= 0:
                raise InputError(
                    "it holds no signals. If it holds labels, name it in a manifest's annotations column."
                )
            yield local, recording
        except (MemoryError, StorageError):
            raise
        except InputError as error:
            raise InputError(str(error).replace(prefix, "")) from None
        except Exception as error:  # the readers' libraries raise every kind
            words = str(error).replace(prefix, "").split()
            cause = " ".join(words)[:_LONGEST_CAUSE]
            raise InputError(
                f"it is damaged or cut short ({type(error).__name__}: {cause}). Copy or export it again."
            ) from None
