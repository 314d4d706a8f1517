"""A recording that is listed and not yet opened, and the files that it needs."""

import posixpath
from dataclasses import dataclass, field, replace

from dsfusion_core import InputError
from dsfusion_jobs.formats.recordings.endings import companions, header_of
from dsfusion_jobs.formats.recordings.physionet import record_files
from dsfusion_jobs.formats.recordings.plain import Hints
from dsfusion_jobs.storage.files import File, FileSystem


@dataclass(frozen=True)
class Entry:
    """One recording, listed and not yet opened.

    Attributes
    ----------
    path : str
        The file to open.
    hints : Hints
        What the file may not say of itself.
    name, number : str, int
        The record's name, and its place in the list, from 0.
    subject, label, columns : str, str or None, dict
        From the manifest. ``columns`` holds the cells that are only carried along.
    annotations : str or None
        The path of its file of beats or labels.
    labels_are_optional : bool
        Whether that is a file of events which nobody asked for, and which may label no window.
    labels_offset_s : float
        The time in the recording from which that file's times count.
    codes : dict of str to dict
        By column of that file, what a sidecar says that its values mean.
    files : tuple of File
        All that it needs: ``path`` first, and ``annotations`` last.
    missing, fault : str or None
        The path of a needed file that is absent, and why the recording cannot be opened.
    """

    path: str
    hints: Hints = field(default_factory=Hints)
    name: str = ""
    number: int = 0
    subject: str = ""
    label: str | None = None
    columns: dict[str, str] = field(default_factory=dict)
    annotations: str | None = None
    labels_are_optional: bool = False
    labels_offset_s: float = 0.0
    codes: dict[str, dict[str, str]] = field(default_factory=dict)
    files: tuple[File, ...] = ()
    missing: str | None = None
    fault: str | None = None


def stem(path: str) -> str:
    """The path without its ending, nor a ``.gz`` after that."""
    return posixpath.splitext(path.removesuffix(".gz"))[0]


def file_to_open(storage: FileSystem, path: str) -> str:
    """The header, where a recording is named by its samples, or a WFDB record with no ending. Else the path."""
    return f"{path}.hea" if storage.exists(f"{path}.hea") else header_of(storage, path)


def parts_of(storage: FileSystem, path: str) -> list[str]:
    """The other files that a recording is read from."""
    if not path.lower().endswith(".hea"):
        return companions(storage, path)
    folder, name = posixpath.split(path)
    parts = record_files(name, lambda part: storage.read(posixpath.join(folder, part)))
    return [posixpath.join(folder, part) for part in parts[1:]]


def with_files(storage: FileSystem, entry: Entry) -> Entry:
    """The entry with its ``files``, or with its ``fault``."""
    try:
        files = []
        annotations = [entry.annotations] if entry.annotations else []
        for path in [entry.path, *parts_of(storage, entry.path), *annotations]:
            file = storage.stat(path)
            if file is None:
                fault = f"the file {path} is missing. Put it there, or correct the path."
                return replace(entry, missing=path, fault=fault)
            files.append(file)
        return replace(entry, files=tuple(files))
    except InputError as error:
        return replace(entry, fault=str(error))
