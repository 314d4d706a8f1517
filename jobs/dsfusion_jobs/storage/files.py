"""What a file system offers, and the local one. Nothing here needs Spark or a JVM.

Readers take a ``FileSystem``, which can only look and read. Code that writes takes a ``Storage``.
``hadoop.py`` supplies both for every other scheme.
"""

import io
import os
import posixpath
import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from stat import S_ISDIR
from typing import Any, BinaryIO

from dsfusion_jobs.storage.faults import access_error, os_faults, wrong_path
from dsfusion_jobs.storage.paths import is_junk, is_local

_NS_PER_MS = 1_000_000


@dataclass(frozen=True)
class File:
    """A file or folder: its qualified path, its size in bytes, and when it last changed (Unix time)."""

    path: str
    size: int
    modified_ms: int = 0
    is_folder: bool = False


@dataclass
class _Meter:
    bytes_read: int = 0
    bytes_served: int = 0  # those of them that came through the JVM


METER = _Meter()
"""What this process has read from any file system. On the driver, that leaves out all that tasks read."""


class FileSystem(ABC):
    """All that a reader may ask of a file system. To supply one, write ``stat``, ``list_folder`` and ``open``.

    Every method but ``qualify`` takes qualified paths. A path that names no file raises InputError. Any other
    fault raises StorageError, also in the middle of a stream.
    """

    @abstractmethod
    def stat(self, path: str) -> File | None:
        """The file or folder at the path, or None if there is none."""

    @abstractmethod
    def list_folder(self, folder: str) -> list[File]:
        """The files and folders directly inside, in order of name."""

    @abstractmethod
    def open(self, path: str) -> BinaryIO:
        """A seekable stream of the file's bytes."""

    def qualify(self, path: str) -> str:
        """The qualified spelling of a path that a user wrote."""
        return path

    def exists(self, path: str) -> bool:
        return self.stat(path) is not None

    def is_folder(self, path: str) -> bool:
        found = self.stat(path)
        return found is not None and found.is_folder

    def file(self, path: str) -> File:
        """As ``stat``, for a file that must be there."""
        found = self.stat(path)
        if found is None:
            raise wrong_path("read", path)
        return found

    def files_below(self, folder: str) -> Iterator[File]:
        """Every file in the tree, in order of path, without junk."""
        for child in self.list_folder(folder):
            if is_junk(posixpath.basename(child.path)):
                continue
            if child.is_folder:
                yield from self.files_below(child.path)
            else:
                yield child

    def read(self, path: str) -> bytes:
        with self.open(path) as stream:
            return stream.read()

    def read_each(self, paths: Sequence[str]) -> Iterator[bytes]:
        """The whole of each file, in order."""
        return map(self.read, paths)


class Storage(FileSystem):
    """A file system that can also be written."""

    @abstractmethod
    def names(self, folder: str) -> list[str]:
        """The sorted names in a folder. Unlike ``list_folder``, it is safe while others delete there."""

    @abstractmethod
    def writing(self, path: str) -> AbstractContextManager[str]:
        """A local path to write to, whose file is at ``path`` once the block ends."""

    @abstractmethod
    def make_folder(self, path: str) -> None:
        """Create a folder, and those above it."""

    @abstractmethod
    def rename(self, old: str, new: str) -> None:
        """Move a file or a tree. ``new`` must not exist."""

    @abstractmethod
    def remove(self, path: str) -> None:
        """Delete a file or a tree, if it is there."""

    def canonical(self, path: str) -> str:
        """One spelling for all that name the same place, through links and mounts. It is only for comparing."""
        return os.path.realpath(path) if is_local(path) else path

    def renames_in_one_step(self, path: str) -> bool:
        """Whether renaming a folder there is all or nothing. On an object store it is a copy of each file."""
        return is_local(path)

    def write(self, path: str, content: bytes | memoryview) -> None:
        with self.writing(path) as local_path, open(local_path, "wb") as file:
            file.write(content)


class _LocalFile(io.FileIO):
    """A local file whose reads are counted, and whose faults cannot be taken for damage."""

    def readinto(self, buffer: Any) -> int:
        with os_faults("read", str(self.name)):
            count = super().readinto(buffer) or 0
        METER.bytes_read += count
        return count

    def readall(self) -> bytes:
        with os_faults("read", str(self.name)):
            content = super().readall()
        METER.bytes_read += len(content)
        return content


class LocalStorage(Storage):
    """This machine's own files."""

    def qualify(self, path: str) -> str:
        return os.path.abspath(os.path.expanduser(path))

    def stat(self, path: str) -> File | None:
        with os_faults("read", path):
            try:
                status = os.stat(path)
            except FileNotFoundError:
                return None
        return File(path, status.st_size, status.st_mtime_ns // _NS_PER_MS, S_ISDIR(status.st_mode))

    def exists(self, path: str) -> bool:
        return os.path.lexists(path)  # a broken link also takes up its name

    def is_folder(self, path: str) -> bool:
        return os.path.isdir(path)

    def names(self, folder: str) -> list[str]:
        with os_faults("list", folder):
            return sorted(os.listdir(folder))

    def list_folder(self, folder: str) -> list[File]:
        return [self.file(os.path.join(folder, name)) for name in self.names(folder)]

    def open(self, path: str) -> BinaryIO:
        with os_faults("read", path):
            return io.BufferedReader(_LocalFile(path))

    @contextmanager
    def writing(self, path: str) -> Iterator[str]:
        with os_faults("write", path):
            os.makedirs(os.path.dirname(path), exist_ok=True)
            yield path

    def make_folder(self, path: str) -> None:
        with os_faults("create", path):
            os.makedirs(path, exist_ok=True)

    def rename(self, old: str, new: str) -> None:
        if self.exists(new):
            raise access_error("write", new, "it has appeared meanwhile")
        with os_faults("write", new):
            os.rename(old, new)

    def remove(self, path: str) -> None:
        with os_faults("remove", path):
            if os.path.isdir(path) and not os.path.islink(path):
                shutil.rmtree(path)
            elif os.path.lexists(path):
                os.remove(path)


LOCAL = LocalStorage()


def read_local(path: str) -> bytes:
    """The whole of a local file."""
    return LOCAL.read(path)
