"""The files of a table: one file, a folder of parts that may be partitioned, or a glob."""

import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import NoReturn
from urllib.parse import unquote

from dsfusion_core import InputError
from dsfusion_jobs.formats.tables.conditions import Condition
from dsfusion_jobs.storage.faults import StorageError, StorageOutageError
from dsfusion_jobs.storage.files import File, FileSystem
from dsfusion_jobs.storage.paths import CATALOG_PREFIX, GLOB_CHARACTER, is_junk

_PARTITION_FOLDER = re.compile(r"([^=]+)=(.*)")
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_HIVE_TRANSACTION_FOLDER = re.compile(r"(delete_)?delta_\d{7,}_\d{7,}.*|base_\d{7,}.*")
# The folders that mark a table whose files are not its rows, each with the format's name.
_MARKS = {
    "_delta_log": "a Delta table",
    ".hoodie": "a Hudi table",
    "_spark_metadata": "the output of a Spark stream",
    "metadata": "an Iceberg table",
}


@dataclass(frozen=True)
class Part:
    """One of a table's files, and the columns that its folders give it, as in ``day=2026-01-01/``."""

    file: File
    partition: dict[str, str] = field(default_factory=dict)


def is_glob(storage: FileSystem, path: str) -> bool:
    """Whether the path is a pattern. A file that has such a name is taken as itself."""
    return GLOB_CHARACTER.search(path) is not None and not storage.exists(path)


def _is_hidden(child: File) -> bool:
    """Spark and Hive keep their own notes under names that start with an underscore."""
    name = posixpath.basename(child.path)
    is_partition = child.is_folder and "=" in name
    return is_junk(name) or (name.startswith("_") and not is_partition)


def _refuse_versioned(folder: str, kind: str) -> NoReturn:
    raise InputError(
        f"{folder} is {kind}, whose files may hold rows that are deleted or not committed. "
        f"Give it as {CATALOG_PREFIX}DB.NAME, in a Spark session that has it in its catalog."
    )


def _check_mark(storage: FileSystem, folder: str, name: str) -> None:
    """Refuse the folder if its subfolder of this name belongs to a format that keeps old versions."""
    if _HIVE_TRANSACTION_FOLDER.fullmatch(name):
        _refuse_versioned(folder, "a transactional Hive table")
    if name == "metadata":  # a common word, so look inside
        notes = storage.list_folder(posixpath.join(folder, name))
        if not any(".metadata.json" in posixpath.basename(note.path) for note in notes):
            return
    if name in _MARKS:
        _refuse_versioned(folder, _MARKS[name])


def _check_above(storage: FileSystem, folder: str) -> None:
    """Refuse a partition of a versioned table, and the ``data`` folder of an Iceberg table."""
    parent, name = posixpath.split(folder)
    if name != "data" and not _PARTITION_FOLDER.fullmatch(name):
        return
    try:
        for mark in _MARKS:
            if storage.is_folder(posixpath.join(parent, mark)):
                _check_mark(storage, parent, mark)
    except StorageOutageError:
        raise
    except StorageError:  # a user may have the right to this folder alone
        return
    _check_above(storage, parent)


@dataclass
class _Walk:
    """A walk in order of path, which does not enter the partitions that the condition rules out."""

    storage: FileSystem
    condition: Condition | None
    has_pruned: bool = False

    def parts(self, folder: str, patterns: list[str], partition: dict[str, str]) -> Iterator[Part]:
        """The files that match one pattern for each level below the folder, or lie in a folder that does."""
        children = self.storage.list_folder(folder)
        for child in children:
            if child.is_folder:
                _check_mark(self.storage, folder, posixpath.basename(child.path))
        for child in children:
            if not _is_hidden(child):
                yield from self._matches(child, patterns, partition)

    def _matches(self, child: File, patterns: list[str], partition: dict[str, str]) -> Iterator[Part]:
        name = posixpath.basename(child.path)
        below = patterns[1:]
        if patterns[:1] == ["**"]:  # it stands for no folder, or for this one and perhaps more
            yield from self._matches(child, below, partition)
            below = patterns
        elif patterns and not (name == patterns[0] or fnmatchcase(name, patterns[0])):
            return

        if not child.is_folder:
            if not below:
                yield Part(child, partition)
            return
        if named := _PARTITION_FOLDER.fullmatch(name):
            value = "" if named[2] == _NULL_PARTITION else unquote(named[2])
            partition = partition | {unquote(named[1]): value}
            if self.condition and not self.condition.may_hold(child.path, partition):
                self.has_pruned = True
                return
        yield from self.parts(child.path, below, partition)


def _split_glob(storage: FileSystem, path: str) -> tuple[str, list[str]]:
    """The folder that a glob starts from, and a pattern for each level below it."""
    folder = path
    patterns: list[str] = []
    while is_glob(storage, folder):
        folder, pattern = posixpath.split(folder)
        patterns.insert(0, pattern)
    if folder.endswith(":"):
        raise InputError(f"{path} has a pattern in the name of its server or bucket. Write that name out.")
    return folder, patterns


def anchor_of(storage: FileSystem, path: str) -> str:
    """What a manifest's relative paths lie beside: its file or folder, or the first pattern of its glob."""
    folder, patterns = _split_glob(storage, path)
    return posixpath.join(folder, patterns[0]) if patterns else path


def list_parts(storage: FileSystem, path: str, condition: Condition | None = None) -> list[Part]:
    """A table's files in order of path, without those of the partitions that the condition rules out."""
    if path.startswith(CATALOG_PREFIX):
        raise InputError(f"{path} is a catalog table, and this input must be files. Give their path.")
    folder, patterns = _split_glob(storage, path)
    if not patterns and not storage.is_folder(path):
        return [Part(storage.file(path))]

    walk = _Walk(storage, condition)
    parts = {}  # by path, since ** can reach a file in several ways
    if storage.is_folder(folder):
        _check_above(storage, folder)
        parts = {part.file.path: part for part in walk.parts(folder, patterns, {})}
    if parts:
        return sorted(parts.values(), key=lambda part: part.file.path.split("/"))
    if condition and walk.has_pruned:
        raise InputError(f"No partition of {path} meets --where {condition.text!r}. Check its values.")
    if patterns:
        raise InputError(f"{path} matches no file. Check the pattern.")
    raise InputError(
        f"{path} holds no table. Give a CSV, JSON Lines, Parquet or ORC file, or a folder of them."
    )
