"""Which recordings a file, a folder or a manifest names, and the files that each needs."""

import posixpath
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from dsfusion_core import InputError
from dsfusion_jobs.formats.recordings.physionet import record_files
from dsfusion_jobs.formats.recordings.plain import Hints
from dsfusion_jobs.formats.tables.dialect import key
from dsfusion_jobs.formats.tables.listing import anchor_of, is_glob
from dsfusion_jobs.formats.tables.reader import has_column, is_table_folder, read_table, table_files, unpacked
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.storage.files import File, FileSystem
from dsfusion_jobs.storage.paths import CATALOG_PREFIX, beside, is_local

_BINARY_ENDINGS = (".hea", ".edf", ".bdf", ".rec", ".mat", ".npy", ".npz")
_TEXT_ENDINGS = (".csv", ".tsv", ".txt", ".csv.gz")
# The columns of a manifest that have a meaning. Any others are carried along.
_OWN_COLUMNS = ("path", "subject", "label", "annotations", "rate", "record", "channel_names", "unit")
_NEVER_EMPTY = ("path", "subject")
_MANIFEST_HEAD_BYTES = 64 << 10  # a manifest's header lies within these; chosen by hand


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
    files: tuple[File, ...] = ()
    missing: str | None = None
    fault: str | None = None


@dataclass(frozen=True)
class FoundRecordings:
    """The recordings, and every file that they or their manifest are read from."""

    entries: list[Entry]
    files: list[File]


def stem(path: str) -> str:
    """The path without its ending, nor a ``.gz`` after that."""
    return posixpath.splitext(path.removesuffix(".gz"))[0]


def _file_to_open(storage: FileSystem, path: str) -> str:
    """The header, where a WFDB record is named by its signal file or with no ending. Otherwise the path."""
    if storage.exists(f"{path}.hea"):
        return f"{path}.hea"
    header = f"{stem(path)}.hea"
    if path.endswith((".dat", ".mat")) and storage.exists(header):
        return header
    return path


def _wfdb_paths(storage: FileSystem, header: str) -> list[str]:
    """The header, and then every file that it names."""
    folder, name = posixpath.split(header)
    parts = record_files(name, lambda part: storage.read(posixpath.join(folder, part)))
    return [posixpath.join(folder, part) for part in parts]


def _needed_paths(storage: FileSystem, entry: Entry) -> list[str]:
    paths = [entry.path]
    info = f"{stem(entry.path)}.info"
    if entry.path.lower().endswith(".hea"):
        paths = _wfdb_paths(storage, entry.path)
    elif entry.path.lower().endswith(".mat") and storage.exists(info):
        paths.append(info)
    if entry.annotations:
        paths.append(entry.annotations)
    return paths


def _with_files(storage: FileSystem, entry: Entry) -> Entry:
    """The entry with its ``files``, or with its ``fault``."""
    try:
        files = []
        for path in _needed_paths(storage, entry):
            file = storage.stat(path)
            if file is None:
                fault = f"the file {path} is missing. Put it there, or correct the path."
                return replace(entry, missing=path, fault=fault)
            files.append(file)
        return replace(entry, files=tuple(files))
    except InputError as error:
        return replace(entry, fault=str(error))


def _is_manifest(storage: FileSystem, path: str) -> bool:
    """Whether the file is a table with a column of paths. A long recording in text is ruled out by its start."""
    if path.lower().endswith(_TEXT_ENDINGS):
        with suppress(InputError), unpacked(storage, path) as stream:
            letters = stream.read(_MANIFEST_HEAD_BYTES).replace(b"\0", b"")  # UTF-16 and UTF-32 add zeros
            if b"path" not in letters.lower():
                return False
    return has_column(storage, path, "path")


def _among(storage: FileSystem, files: Iterable[File]) -> list[str]:
    """The paths of the recordings among the files of a tree or a glob."""
    paths = [file.path for file in files]
    # Sleep-EDF keeps its labels in EDF files of this name.
    paths = [path for path in paths if "hypnogram" not in posixpath.basename(path).lower()]
    found = [path for path in paths if path.lower().endswith(_BINARY_ENDINGS)]
    if not found:
        # Text files count only where there is nothing else: beside other formats they are notes and labels.
        texts = [path for path in paths if path.lower().endswith(_TEXT_ENDINGS)]
        found = [path for path in texts if not _is_manifest(storage, path)]

    # The segments and signal files of a WFDB record are not records themselves.
    parts: set[str] = set()
    for path in found:
        if path.lower().endswith(".hea"):
            with suppress(InputError):  # it is listed, and fails as a record
                parts.update(_wfdb_paths(storage, path)[1:])
    return [path for path in found if path not in parts]


def _cells(table: Table, name: str) -> list[str]:
    """A manifest's column as text, which is empty if the column is absent."""
    if not table.has(name):
        return [""] * len(table)
    return table.strings(name, allow_empty=name not in _NEVER_EMPTY).to_pylist()


def _row_hints(hints: Hints, rate_hz: float, channel_names: str, unit: str) -> Hints:
    """The hints, overruled by whichever of these cells are filled."""
    names = tuple(name.strip() for name in channel_names.split("|") if name.strip())
    return replace(
        hints,
        rate_hz=hints.rate_hz if np.isnan(rate_hz) else rate_hz,
        names=names or hints.names,
        unit=unit or hints.unit,
    )


def _in_manifest(storage: FileSystem, manifest: str, hints: Hints, where: str | None) -> list[Entry]:
    """An entry for each row that meets the condition."""
    anchor = anchor_of(storage, manifest)

    def resolve(written: str) -> str:
        path = beside(anchor, written)
        return path if is_local(path) else storage.qualify(path)

    table = read_table(storage, manifest, ["path"], where=where)
    if where and len(table) == 0:
        raise InputError(f"No row of {manifest} meets --where {where!r}. Check its values.")
    rates_hz = table.numbers("rate") if table.has("rate") else np.full(len(table), np.nan)
    own = {name: _cells(table, name) for name in _OWN_COLUMNS}
    carried = {name: _cells(table, name) for name in table.names if key(name) not in _OWN_COLUMNS}

    entries = []
    seen: set[str] = set()
    for row, rate_hz in enumerate(rates_hz.tolist()):
        cell = {name: column[row] for name, column in own.items()}
        path = _file_to_open(storage, resolve(cell["path"]))
        if path in seen:
            raise InputError(
                f"{table.place(row)}: {cell['path']} is listed twice. Keep one row for each recording."
            )
        seen.add(path)
        if rate_hz <= 0 or rate_hz == np.inf:
            raise InputError(
                f"{table.place(row)}: the rate is {rate_hz:g}. Give it in Hz, or leave it empty."
            )
        entry = Entry(
            path=path,
            hints=_row_hints(hints, rate_hz, cell["channel_names"], cell["unit"]),
            name=cell["record"],
            subject=cell["subject"],
            label=cell["label"] or None,
            columns={name: column[row] for name, column in carried.items()},
            annotations=resolve(cell["annotations"]) if cell["annotations"] else None,
        )
        entries.append(entry)
    return entries


def record_names(entries: list[Entry]) -> list[str]:
    """Each file's stem, with as many of its folders, and at last its ending, as tell it from the others."""
    names = [entry.name or posixpath.basename(stem(entry.path)) for entry in entries]
    stem_counts = Counter(stem(entry.path) for entry in entries)
    deepest = max(entry.path.count("/") for entry in entries)
    for folders in range(1, deepest + 1):
        name_counts = Counter(names)
        for number, entry in enumerate(entries):
            if name_counts[names[number]] == 1:
                continue
            if stem_counts[stem(entry.path)] > 1:  # only the endings differ, and an ending counts as a folder
                parts = entry.path.split("/")[-folders:]
            else:
                parts = stem(entry.path).split("/")[-(folders + 1) :]
            names[number] = "/".join(part for part in parts if part)
    return names


def _annotations_of(storage: FileSystem, entry: Entry, ending: str | None, shared: str | None) -> str | None:
    if entry.annotations:
        return entry.annotations
    neighbour = f"{stem(entry.path)}.{ending}"
    if ending and storage.exists(neighbour):
        return neighbour
    return shared


def _recording_paths(storage: FileSystem, path: str, where: str | None) -> list[str] | None:
    """The recordings of a file, a folder or a glob. None if it is a manifest instead."""
    if where or path.startswith(CATALOG_PREFIX):  # only a manifest has rows to choose
        first = table_files(storage, path, where)[0]
        if first.path.lower().endswith((*_BINARY_ENDINGS, ".dat")):
            raise InputError(
                f"--where chooses rows of a manifest, and {path} is not one. List the recordings in one."
            )
        return None
    is_folder = storage.is_folder(path)
    if is_folder or is_glob(storage, path):
        found = _among(storage, storage.files_below(path) if is_folder else table_files(storage, path))
        # An empty part of a manifest looks like a recording.
        has_recordings = any(storage.file(recording).size > 0 for recording in found)
        return None if not has_recordings and is_table_folder(storage, path, "path") else found
    is_binary = path.lower().endswith((*_BINARY_ENDINGS, ".dat"))
    return None if not is_binary and _is_manifest(storage, path) else [_file_to_open(storage, path)]


def find_recordings(
    storage: FileSystem,
    path: str,
    hints: Hints,
    annotations_ending: str | None = None,
    shared_annotations: str | None = None,
    where: str | None = None,
) -> FoundRecordings:
    """List the recordings of a file, a folder, a glob, or the rows of a manifest that meet ``where``.

    A recording's annotations are those that the manifest names; else the file beside it that has
    ``annotations_ending``; else the file ``shared_annotations``.
    """
    files = []
    paths = _recording_paths(storage, path, where)
    if paths is None:
        listed = _in_manifest(storage, path, hints, where)
        files += table_files(storage, path, where)
    else:
        listed = [Entry(found, hints) for found in paths]
    if not listed:
        endings = ", ".join(_BINARY_ENDINGS + _TEXT_ENDINGS)
        raise InputError(f"{path} holds no recordings. They end in {endings}.")

    entries = []
    names = record_names(listed)
    for number, entry in enumerate(listed):
        named = replace(
            entry,
            name=names[number],
            number=number,
            subject=entry.subject or names[number],
            annotations=_annotations_of(storage, entry, annotations_ending, shared_annotations),
        )
        entries.append(_with_files(storage, named))
        files.extend(entries[-1].files)
    return FoundRecordings(entries, files)
