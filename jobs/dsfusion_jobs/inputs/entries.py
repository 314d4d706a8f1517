"""Which recordings a file, a folder or a manifest names, and the files that each needs."""

import posixpath
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Annotated

import numpy as np
from pydantic import Field

from dsfusion_core import InputError
from dsfusion_jobs.formats.recordings.physionet import record_files
from dsfusion_jobs.formats.recordings.plain import Hints
from dsfusion_jobs.formats.tables.dialect import key
from dsfusion_jobs.formats.tables.reader import has_column, read_table
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.runtime.settings import INPUT, CommaList, JobSettings
from dsfusion_jobs.storage.files import File, Storage, beside, is_local

_BINARY = (".hea", ".edf", ".bdf", ".rec", ".mat", ".npy", ".npz")
_TEXT = (".csv", ".tsv", ".txt", ".csv.gz")
_OWN_COLUMNS = ("path", "subject", "label", "annotations", "rate", "record", "channel_names", "unit")


class RecordingSettings(JobSettings):
    """How to read recordings, for every job that does."""

    rate: float | None = Field(
        None, gt=0, description="Sampling rate in Hz, for files that do not state one."
    )
    channel_names: CommaList[str] | None = Field(
        None, description="Names, for files that do not name their channels."
    )
    header: bool | None = Field(
        None, description="Whether text files have a header row. [default: if it is not numbers]"
    )
    leads: CommaList[str] | None = Field(
        None, description="ECG leads, by name or position from 1. [default: all named as ECG]"
    )
    strict: bool = Field(False, description="Stop at an unreadable recording, instead of skipping it.")

    def hints(self) -> Hints:
        return Hints(self.rate, tuple(self.channel_names or ()), epochs=False, header=self.header)


class RecordsSettings(RecordingSettings):
    records: Annotated[str, INPUT] = Field(description="A recording, a folder of them, or a manifest.")


@dataclass(frozen=True)
class Entry:
    """One recording. ``files`` starts with the one that is opened; ``fault`` says why it cannot be."""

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


def stem(path: str) -> str:
    return posixpath.splitext(path.removesuffix(".gz"))[0]


def _with_header(storage: Storage, path: str) -> str:
    """A WFDB record may be named by its signal file, or with no ending."""
    if storage.exists(f"{path}.hea"):
        return f"{path}.hea"
    return (
        f"{stem(path)}.hea"
        if path.endswith((".dat", ".mat")) and storage.exists(f"{stem(path)}.hea")
        else path
    )


def _wfdb_paths(storage: Storage, header: str) -> list[str]:
    folder, name = posixpath.split(header)
    return [f"{folder}/{part}" for part in record_files(name, lambda part: storage.read(f"{folder}/{part}"))]


def _with_files(storage: Storage, entry: Entry) -> Entry:
    name = posixpath.basename(entry.path)
    try:
        paths = [entry.path]
        if name.lower().endswith(".hea"):
            paths = _wfdb_paths(storage, entry.path)
        elif name.lower().endswith(".mat") and storage.exists(f"{stem(entry.path)}.info"):
            paths.append(f"{stem(entry.path)}.info")
        paths += [entry.annotations] if entry.annotations else []
        if missing := [path for path in paths if not storage.exists(path)]:
            fault = f"the file {missing[0]} is missing. Put it there, or correct the path."
            return replace(entry, missing=missing[0], fault=fault)
        return replace(entry, files=tuple(map(storage.file, paths)))
    except InputError as error:
        return replace(entry, fault=str(error))


def _in_folder(storage: Storage, folder: str) -> list[str]:
    """Text files count only where there is nothing else: beside other formats they are notes and labels."""
    paths = [
        file.path
        for file in storage.files_below(folder)
        if "hypnogram" not in posixpath.basename(file.path).lower()
    ]
    found = [path for path in paths if path.lower().endswith(_BINARY)]
    found = found or [
        path for path in paths if path.lower().endswith(_TEXT) and not has_column(storage, path, "path")
    ]
    parts: set[str] = set()
    for path in found:
        if path.lower().endswith(".hea"):
            with suppress(InputError):  # it is listed, and fails as a record
                parts.update(_wfdb_paths(storage, path)[1:])
    return [path for path in found if path not in parts]


def _in_manifest(run: Run, path: str, hints: Hints) -> list[Entry]:
    table = read_table(run.storage, path, ["path"])

    def cells(name: str) -> list[str]:
        return (
            table.strings(name, name not in ("path", "subject")).to_pylist()
            if table.has(name)
            else [""] * len(table)
        )

    def place(relative: str) -> str:
        found = beside(path, relative)
        return found if is_local(found) else run.storage.qualify(found)

    rates = table.numbers("rate") if table.has("rate") else np.full(len(table), np.nan)
    own = {name: cells(name) for name in _OWN_COLUMNS}
    others = {name: cells(name) for name in table.names if key(name) not in _OWN_COLUMNS}
    entries, seen = [], dict[str, int]()
    for row, rate in enumerate(rates.tolist()):
        cell = {name: column[row] for name, column in own.items()}
        recording = _with_header(run.storage, place(cell["path"]))
        if seen.setdefault(recording, row) != row:
            raise InputError(
                f"{table.place(row)}: {cell['path']} is listed twice. Keep one row for each recording."
            )
        if rate <= 0 or rate == np.inf:
            raise InputError(f"{table.place(row)}: the rate is {rate:g}. Give it in Hz, or leave it empty.")
        names = tuple(name.strip() for name in cell["channel_names"].split("|") if name.strip())
        mine = replace(
            hints,
            rate_hz=hints.rate_hz if np.isnan(rate) else rate,
            names=names or hints.names,
            unit=cell["unit"] or hints.unit,
        )
        carried = {name: column[row] for name, column in others.items()}
        annotations = place(cell["annotations"]) if cell["annotations"] else None
        entries.append(
            Entry(
                recording,
                mine,
                cell["record"],
                0,
                cell["subject"],
                cell["label"] or None,
                carried,
                annotations,
            )
        )
    return entries


def _names(entries: list[Entry]) -> list[str]:
    """Each file's stem, with as many of its folders, and at last its ending, as tell it from the others."""
    names = [entry.name or posixpath.basename(stem(entry.path)) for entry in entries]
    for depth in range(2, 2 + max(entry.path.count("/") for entry in entries)):
        counts, twins = Counter(names), Counter(stem(entry.path) for entry in entries)
        for k, entry in enumerate(entries):
            if counts[names[k]] > 1:
                parts = (
                    entry.path.split("/")[1 - depth :]
                    if twins[stem(entry.path)] > 1
                    else stem(entry.path).split("/")[-depth:]
                )
                names[k] = "/".join(filter(None, parts))
    return names


def list_entries(
    run: Run, path: str, hints: Hints, annotations: str | None = None, shared_annotations: str | None = None
) -> list[Entry]:
    """``annotations`` is the ending of a label file that counts where it lies beside a recording."""
    storage, listed = run.storage, []
    if storage.is_folder(path):
        entries = [Entry(found, hints) for found in _in_folder(storage, path)]
    elif not path.lower().endswith((*_BINARY, ".dat")) and has_column(storage, path, "path"):
        entries, listed = _in_manifest(run, path, hints), [storage.file(path)]
    else:
        entries = [Entry(_with_header(storage, path), hints)]
    if not entries:
        raise InputError(f"{path} holds no recordings. They end in {', '.join(_BINARY + _TEXT)}.")
    for number, (entry, name) in enumerate(zip(entries, _names(entries), strict=True)):
        labels = f"{stem(entry.path)}.{annotations}"
        found = entry.annotations or (
            labels if annotations and storage.exists(labels) else shared_annotations
        )
        entries[number] = _with_files(
            storage,
            replace(entry, name=name, number=number, subject=entry.subject or name, annotations=found),
        )
    run.fingerprint(path, [*listed, *(file for entry in entries for file in entry.files)])
    run.files_read += [File(entry.missing, -1) for entry in entries if entry.missing]
    return entries
