"""Which recordings a file, a folder or a manifest names."""

import posixpath
from collections import Counter
from dataclasses import dataclass, field, replace

from dsfusion_core import InputError
from dsfusion_jobs.formats.recordings.bids import Sidecars
from dsfusion_jobs.formats.recordings.endings import BINARY_ENDINGS, PARQUET_ENDINGS, TEXT_ENDINGS
from dsfusion_jobs.formats.recordings.entry import Entry, file_to_open, stem, with_files
from dsfusion_jobs.formats.recordings.folders import Folder, sort_files
from dsfusion_jobs.formats.recordings.hypnograms import Hypnograms
from dsfusion_jobs.formats.recordings.manifest import in_manifest, is_manifest
from dsfusion_jobs.formats.recordings.plain import Hints
from dsfusion_jobs.formats.tables.listing import is_glob
from dsfusion_jobs.formats.tables.reader import is_table_folder, table_files
from dsfusion_jobs.storage.files import File, FileSystem
from dsfusion_jobs.storage.paths import CATALOG_PREFIX

__all__ = ["Entry", "FoundRecordings", "find_recordings", "record_names", "stem"]

_NEVER_MANIFESTS = (*BINARY_ENDINGS, ".dat", ".vmrk", ".fdt")


@dataclass(frozen=True)
class FoundRecordings:
    """The recordings, every file that they or their manifest are read from, and remarks on what was passed over."""

    entries: list[Entry]
    files: list[File]
    remarks: list[str] = field(default_factory=list)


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


def _unlisted(storage: FileSystem, path: str, hints: Hints, where: str | None) -> Folder | None:
    """The recordings of a file, a folder or a glob. None if it is a manifest instead."""
    if where or path.startswith(CATALOG_PREFIX):  # only a manifest has rows to choose
        is_bids = not path.startswith(CATALOG_PREFIX) and storage.exists(f"{path}/dataset_description.json")
        if is_bids or table_files(storage, path, where)[0].path.lower().endswith(_NEVER_MANIFESTS):
            raise InputError(
                f"--where chooses rows of a manifest, and {path} is not one. List the recordings in one."
            )
        return None
    is_folder = storage.is_folder(path)
    if is_folder or is_glob(storage, path):
        files = list(storage.files_below(path)) if is_folder else table_files(storage, path)
        found = sort_files(storage, files, path if is_folder else None, hints)
        # An empty part of a manifest looks like a recording.
        has_recordings = any(storage.file(recording).size > 0 for recording in found.recordings)
        return None if not has_recordings and is_table_folder(storage, path, "path") else found
    if not path.lower().endswith(_NEVER_MANIFESTS) and is_manifest(storage, path):
        return None
    return Folder([file_to_open(storage, path)])


def _with_labels_beside(entries: list[Entry], hypnograms: Hypnograms, sidecars: Sidecars) -> list[Entry]:
    """Those entries that have no labels yet get their hypnogram, or else their events."""
    labelled = []
    for entry in entries:
        if entry.annotations or entry.label is not None:
            labelled.append(entry)
        elif hypnogram := hypnograms.of(entry.path):
            labelled.append(replace(entry, annotations=hypnogram))
        else:
            labelled.append(sidecars.with_events(entry))
    return labelled


def find_recordings(
    storage: FileSystem,
    path: str,
    hints: Hints,
    annotations_ending: str | None = None,
    shared_annotations: str | None = None,
    where: str | None = None,
    find_labels: bool = False,
) -> FoundRecordings:
    """List the recordings of a file, a folder, a glob, or the rows of a manifest that meet ``where``.

    A recording's annotations are those that the manifest names; else the file beside it that has
    ``annotations_ending``; else the file ``shared_annotations``; else, with ``find_labels`` and no label in the
    manifest, its hypnogram or its BIDS events.
    """
    folder = _unlisted(storage, path, hints, where)
    if folder is None:
        listed = in_manifest(storage, path, hints, where)
    else:
        listed = [Entry(found, hints) for found in folder.recordings]
    remarks = list(folder.remarks) if folder else []
    if not listed:
        endings = ", ".join(BINARY_ENDINGS + TEXT_ENDINGS + PARQUET_ENDINGS)
        raise InputError(" ".join([f"{path} holds no recordings. They end in {endings}.", *remarks]))

    sidecars = Sidecars(storage)
    entries = []
    names = record_names(listed)
    for number, entry in enumerate(sidecars.described(listed, add_columns=folder is not None)):
        named = replace(entry, name=names[number], number=number, subject=entry.subject or names[number])
        annotations = _annotations_of(storage, named, annotations_ending, shared_annotations)
        entries.append(replace(named, annotations=annotations))
    if find_labels:
        hypnograms = Hypnograms(storage, folder.hypnograms if folder else [], [one.path for one in entries])
        entries = _with_labels_beside(entries, hypnograms, sidecars)
        remarks += hypnograms.remarks({entry.annotations for entry in entries})

    entries = [with_files(storage, entry) for entry in entries]
    files = [] if folder else table_files(storage, path, where)
    files += [file for entry in entries for file in entry.files]
    return FoundRecordings(entries, files + sidecars.files, remarks + sidecars.remarks)
