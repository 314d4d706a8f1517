"""Which files of a folder are recordings. What could be one, and is passed over, gets a remark."""

import posixpath
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from dsfusion_core.foundation.errors import InputError, listing, many
from dsfusion_jobs.formats.recordings import bids
from dsfusion_jobs.formats.recordings.channels import identify
from dsfusion_jobs.formats.recordings.endings import (
    BINARY_ENDINGS,
    INTERVAL_ENDINGS,
    PARQUET_ENDINGS,
    TEXT_ENDINGS,
    UNREAD_ENDINGS,
)
from dsfusion_jobs.formats.recordings.entry import parts_of, stem
from dsfusion_jobs.formats.recordings.hypnograms import is_hypnogram
from dsfusion_jobs.formats.recordings.manifest import is_manifest
from dsfusion_jobs.formats.recordings.plain import Hints
from dsfusion_jobs.formats.tables.reader import read_table, unpacked
from dsfusion_jobs.storage.files import File, FileSystem

# Files that nobody would take for a recording: documents, pictures, code, and what archives and Spark add.
_NO_RECORDING = re.compile(
    r"\.(md|rst|pdf|docx?|html?|shtml|png|jpe?g|svg|py|ipynb|m|r|sh|json|ya?ml|toml|xml|bib|cff|log|crc)$"
    r"|^(readme|licen[cs]e|changes|records|annotators|sha\d*sums|md5sums|_)[^/]*$",
    re.IGNORECASE,
)
_STATES_RATE = re.compile(r"\d\s*(hz|hertz)\b|sampl\w*[ _]?(rate|freq)", re.IGNORECASE)
_NUMBERS = re.compile(r"[\s\"]*[-+]?[\d.].*")
# Chosen by hand. Signals in text fill this much with lines of numbers, which a table of notes seldom does.
_HEAD_BYTES = 64 << 10
_FEWEST_BYTES = 4 << 10
_LEAST_NUMERIC_SHARE = 0.8
_MOST_PARQUET_BYTES = 16 << 20  # a larger file is not read for its columns' names, and counts as signals


@dataclass(frozen=True)
class Folder:
    """The paths of recordings and of hypnograms, and remarks on the files that were passed over."""

    recordings: list[str]
    hypnograms: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


def _names_a_lead(names: Sequence[str]) -> bool:
    return any(identify(name).modality in ("eeg", "ecg") for name in names)


def _holds_signals(storage: FileSystem, file: File, hints: Hints) -> bool:
    """Whether a table is many rows of numbers, with the name of a lead or with a rate."""
    with suppress(InputError):
        if file.path.lower().endswith(PARQUET_ENDINGS):
            return file.size > _MOST_PARQUET_BYTES or _names_a_lead(read_table(storage, file.path).names)
        with unpacked(storage, file.path) as stream:
            head = stream.read(_HEAD_BYTES).replace(b"\0", b"").decode("latin-1")  # UTF-16 adds zeros
        lines = [line for line in head.splitlines() if line.strip()]
        words = "\n".join(line for line in lines if not _NUMBERS.fullmatch(line))
        if len(head) >= _FEWEST_BYTES and len(words) < (1 - _LEAST_NUMERIC_SHARE) * len(head):
            names = re.split(r"[,;\t\n(\[]", words) + words.split()
            return bool(hints.rate_hz or _STATES_RATE.search(words)) or _names_a_lead(names)
    return False


def _without_parts(storage: FileSystem, paths: list[str]) -> tuple[list[str], set[str]]:
    """The recordings, and their parts. A WFDB segment or a file of samples is not a recording itself."""
    parts: set[str] = set()
    for path in paths:
        with suppress(InputError):  # it is listed, and fails as a record
            parts.update(parts_of(storage, path))
    return [path for path in paths if path not in parts], parts


def _first_name(path: str) -> str:
    """The path up to the first dot of its name, which a record shares with its annotations."""
    folder, name = posixpath.split(path)
    return posixpath.join(folder, name.partition(".")[0])


def _with_interval_files(storage: FileSystem, recordings: list[str], files: Collection[str]) -> list[str]:
    """A file of RR intervals stands for its record, unless the waveform is there. A header alone is none."""
    intervals = {_first_name(path): path for path in files if path.lower().endswith(INTERVAL_ENDINGS)}
    kept = []
    for path in recordings:
        if _first_name(path) in intervals and path.lower().endswith(".hea"):
            with suppress(InputError):
                if not any(part in files for part in parts_of(storage, path)):
                    continue
        intervals.pop(_first_name(path), None)
        kept.append(path)
    return kept + list(intervals.values())


def _passed_over(paths: list[str], top: str | None, why: str) -> list[str]:
    names = [posixpath.relpath(path, top) if top else posixpath.basename(path) for path in paths]
    return [f"Passed over {many(len(names), 'file')} {why}: {listing(names, 5)}."] if names else []


def sort_files(storage: FileSystem, files: list[File], top: str | None, hints: Hints) -> Folder:
    """Sort the files of the tree below ``top``, or those of a glob if that is None."""
    aside = bids.set_aside([file.path for file in files], top) if top else {}
    by_path = {file.path: file for file in files if file.path not in aside and not bids.is_sidecar(file.path)}
    endings = BINARY_ENDINGS + UNREAD_ENDINGS
    hypnograms = {path for path in by_path if is_hypnogram(storage, path)}
    others = [path for path in by_path if path not in hypnograms]
    named = [path for path in others if "hypnogram" not in posixpath.basename(path).lower()]
    found, parts = _without_parts(storage, [path for path in named if path.lower().endswith(endings)])
    found = _with_interval_files(storage, found, by_path)

    # Tables are recordings where nothing else is. Beside other formats most are notes, so they must show signals.
    tables = [path for path in by_path if path.lower().endswith(TEXT_ENDINGS + PARQUET_ENDINGS)]
    manifests = {path for path in tables if is_manifest(storage, path)}
    tables = [path for path in tables if path not in manifests and path not in parts]
    tables = [path for path in tables if path not in hypnograms]
    stems = {stem(path) for path in found}
    only_tables = not any(path.lower().endswith(BINARY_ENDINGS + INTERVAL_ENDINGS) for path in found)
    for path in tables:
        if only_tables:
            is_recording = not re.match(r"(readme|licen[cs]e)\.", posixpath.basename(path), re.IGNORECASE)
        else:
            is_recording = stem(path) not in stems and _holds_signals(storage, by_path[path], hints)
        if is_recording:
            found.append(path)

    # A record's annotations share its name, but a table or another format of that name may be a recording.
    used = {*found, *parts, *hypnograms, *manifests}
    records = {_first_name(path) for path in found}
    rest = [
        path for path in by_path if path not in used and not _NO_RECORDING.search(posixpath.basename(path))
    ]
    rest = [path for path in rest if path.lower().endswith(TEXT_ENDINGS) or _first_name(path) not in records]
    remarks = _passed_over(
        rest, top, "that did not look like recordings; a manifest can name any that is one"
    )
    for why in dict.fromkeys(aside.values()):
        could_be = [
            path for path in aside if aside[path] == why and path.lower().endswith((*endings, ".tsv.gz"))
        ]
        remarks += _passed_over(could_be, top, why)
    chosen = set(found)
    return Folder([path for path in by_path if path in chosen], sorted(hypnograms), remarks)
