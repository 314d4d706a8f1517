"""Files on any of Spark's Hadoop file systems.

A qualified path is absolute with no scheme on the local file system, and a URI on any other. Local files
are opened directly, since Hadoop's local file system adds checksum files and refuses some names.
"""

import io
import os
import posixpath
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, BinaryIO, cast

from py4j.protocol import Py4JJavaError
from pyspark.sql import SparkSession

from dsfusion_core import InputError

_SCHEME = re.compile(r"(?:[a-zA-Z][\w+.-]+://|(?:file|viewfs|hdfs):/)")


@dataclass(frozen=True)
class File:
    path: str
    size: int
    modified_ms: int = 0


def is_local(path: str) -> bool:
    return not _SCHEME.match(path)


def beside(path: str, relative: str) -> str:
    """Resolve a path written inside the file at ``path``."""
    if not is_local(relative):
        return relative
    relative = relative.replace("\\", "/")
    root = "" if is_local(path) else re.match(r"[^:]+:(//[^/]*)?", path)[0]  # type: ignore[index]
    return root + posixpath.normpath(posixpath.join(posixpath.dirname(path[len(root) :]), relative))


def is_junk(name: str) -> bool:
    """Whether a file or folder is one that a desktop or a file system leaves behind."""
    return name.startswith(".") or name.lower() in ("thumbs.db", "desktop.ini", "__macosx", "_success")


@contextmanager
def _plainly(path: str, action: str) -> Iterator[None]:
    try:
        yield
    except (OSError, Py4JJavaError) as error:
        cause = error.strerror if isinstance(error, OSError) else error.java_exception.getMessage()
        raise InputError(
            f"Cannot {action} {path}: {cause or error}. Check the path, its permissions and its space."
        ) from None


def read_local(path: str) -> bytes:
    with _plainly(path, "read"), open(path, "rb") as file:
        return file.read()


class _HadoopReader(io.RawIOBase):
    """A seekable stream. Bytes cross from the JVM in a temporary file, far faster than through Py4J."""

    def __init__(self, jvm: Any, stream: Any, size: int) -> None:
        self._jvm, self._stream, self._size, self._position = jvm, stream, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        position = offset + (0, self._position, self._size)[whence]
        if position < 0:
            raise OSError("seek before the start of the file")
        self._position = position
        return position

    def readall(self) -> bytes:
        buffer = bytearray(max(self._size - self._position, 0))
        self.readinto(buffer)
        return bytes(buffer)

    def readinto(self, buffer: Any) -> int:
        count = min(len(buffer), self._size - self._position)
        if count <= 0:
            return 0
        self._stream.seek(self._position)
        with tempfile.NamedTemporaryFile() as bridge:
            sink = self._jvm.java.io.FileOutputStream(bridge.name)
            try:
                self._jvm.org.apache.commons.io.IOUtils.copyLarge(self._stream, sink, 0, count)
            finally:
                sink.close()
            count = bridge.readinto(memoryview(buffer)[:count])
        self._position += count
        return count

    def close(self) -> None:
        if not self.closed:
            self._stream.close()
        super().close()


class Storage:
    """Access to files. Every method but ``qualify`` takes qualified paths.

    Without a session, as on an executor, it reaches local files only.
    """

    def __init__(self, spark: SparkSession | None) -> None:
        self._default_is_local = True
        if spark is None:
            return
        # PySpark has no public handle on Hadoop's file systems.
        self._jvm = cast(Any, spark.sparkContext._jvm)
        self._conf = spark.sparkContext._jsc.hadoopConfiguration()
        self._path = self._jvm.org.apache.hadoop.fs.Path
        self._default_is_local = self._conf.get("fs.defaultFS").startswith("file:")

    def _hadoop(self, path: str) -> tuple[Any, Any]:
        handle = self._path(path)
        return handle.getFileSystem(self._conf), handle

    def qualify(self, path: str) -> str:
        if is_local(path) and self._default_is_local:
            return os.path.abspath(os.path.expanduser(path))
        with _plainly(path, "reach"):
            system, handle = self._hadoop(path)
            qualified = system.makeQualified(handle)
        return qualified.toUri().getPath() if system.getScheme() == "file" else qualified.toString()

    def exists(self, path: str) -> bool:
        if is_local(path):
            return os.path.lexists(path)
        with _plainly(path, "reach"):
            system, handle = self._hadoop(path)
            return system.exists(handle)

    def is_folder(self, path: str) -> bool:
        if is_local(path):
            return os.path.isdir(path)
        with _plainly(path, "reach"):
            system, handle = self._hadoop(path)
            return system.isDirectory(handle)

    def file(self, path: str) -> File:
        with _plainly(path, "read"):
            if is_local(path):
                status = os.stat(path)
                return File(path, status.st_size, status.st_mtime_ns // 1_000_000)
            system, handle = self._hadoop(path)
            found = system.getFileStatus(handle)
            return File(path, found.getLen(), found.getModificationTime())

    def children(self, folder: str) -> list[tuple[str, File | None]]:
        """Each entry's name, and its File unless it is a folder, sorted by name."""
        with _plainly(folder, "list"):
            if is_local(folder):
                with os.scandir(folder) as entries:
                    found = [(e.name, None if e.is_dir() else self.file(e.path)) for e in entries]
            else:
                system, handle = self._hadoop(folder)
                found = []
                for status in system.listStatus(handle):
                    name = status.getPath().getName()
                    file = File(f"{folder}/{name}", status.getLen(), status.getModificationTime())
                    found.append((name, None if status.isDirectory() else file))
        return sorted(found, key=lambda entry: entry[0])

    def names(self, folder: str) -> list[str]:
        with _plainly(folder, "list"):
            if is_local(folder):
                return sorted(os.listdir(folder))
            system, handle = self._hadoop(folder)
            return sorted(status.getPath().getName() for status in system.listStatus(handle))

    def files_below(self, folder: str) -> Iterator[File]:
        """Every file in the tree, in order of path, without junk."""
        for name, file in self.children(folder):
            if not is_junk(name):
                yield from [file] if file else self.files_below(f"{folder}/{name}")

    def open(self, path: str) -> BinaryIO:
        with _plainly(path, "read"):
            if is_local(path):
                return open(path, "rb")
            system, handle = self._hadoop(path)
            reader = _HadoopReader(self._jvm, system.open(handle), system.getFileStatus(handle).getLen())
            return io.BufferedReader(reader, 1 << 21)

    def read(self, path: str) -> bytes:
        with self.open(path) as stream:
            return stream.read()

    @contextmanager
    def writing(self, path: str) -> Iterator[str]:
        """A local path to write to, whose file is at ``path`` once the block ends."""
        with _plainly(path, "write"):
            if is_local(path):
                os.makedirs(os.path.dirname(path), exist_ok=True)
                yield path
                return
            with tempfile.TemporaryDirectory() as folder:
                yield os.path.join(folder, "upload")
                system, handle = self._hadoop(path)
                system.setWriteChecksum(False)
                system.copyFromLocalFile(False, True, self._path(f"file://{folder}/upload"), handle)

    def write(self, path: str, content: bytes | memoryview) -> None:
        with self.writing(path) as local, open(local, "wb") as file:
            file.write(content)

    def make_folder(self, path: str) -> None:
        with _plainly(path, "create"):
            if is_local(path):
                os.makedirs(path, exist_ok=True)
                return
            system, handle = self._hadoop(path)
            if not system.mkdirs(handle):
                raise OSError(0, "the file system refused")

    def rename(self, old: str, new: str) -> None:
        """``new`` must not exist: Hadoop would move ``old`` into it."""
        with _plainly(new, "write"):
            if self.exists(new):
                raise OSError(0, "it has appeared meanwhile")
            if is_local(old):
                os.rename(old, new)
                return
            system, handle = self._hadoop(old)
            if not system.rename(handle, self._path(new)):
                raise OSError(0, "the file system refused the rename")

    def remove(self, path: str) -> None:
        """Delete a file or a tree, if it is there."""
        with _plainly(path, "remove"):
            if not is_local(path):
                system, handle = self._hadoop(path)
                system.delete(handle, True)
            elif os.path.isdir(path) and not os.path.islink(path):
                shutil.rmtree(path)
            elif os.path.lexists(path):
                os.remove(path)


LOCAL = Storage(None)
