"""Files on any of Hadoop's file systems, through the JVM of the driver's Spark session."""

import io
import os
import posixpath
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, BinaryIO, cast

from py4j.java_gateway import JavaObject, JVMView
from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from dsfusion_jobs.storage.faults import access_error, java_fault, os_faults, retried
from dsfusion_jobs.storage.files import LOCAL, METER, File, Storage
from dsfusion_jobs.storage.paths import is_local

# Each read is a call to the JVM, so reads are large. Chosen by hand.
_BUFFER_BYTES = 2 << 20


@contextmanager
def _hadoop_faults(action: str, path: str) -> Iterator[None]:
    """Raise Java's errors and the system's as errors that name the path and the cause."""
    try:
        with os_faults(action, path):
            yield
    except Py4JJavaError as error:
        chain = []
        cause = error.java_exception
        while cause is not None:
            chain.append(cause.toString())
            cause = cause.getCause()
        raise java_fault(action, path, chain) from None
    except PySparkException as error:  # PySpark has classes of its own for a few of Java's
        raise java_fault(action, path, [f"{type(error).__name__}: {error}"]) from None


class _HadoopReader(io.RawIOBase):
    """A seekable stream. Bytes cross from the JVM in a temporary file, far faster than through Py4J."""

    def __init__(self, jvm: JVMView, stream: JavaObject, path: str, size: int) -> None:
        self._path = path
        self._jvm = jvm
        self._stream = stream
        self._size = size
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}
        position = origins[whence] + offset
        if position < 0:
            raise OSError("seek before the start of the file")
        self._position = position
        return position

    def readall(self) -> bytes:
        buffer = bytearray(max(self._size - self._position, 0))
        self.readinto(buffer)
        return bytes(buffer)

    def readinto(self, buffer: Any) -> int:
        return retried(lambda: self._read_once(buffer))

    def _read_once(self, buffer: Any) -> int:
        count = min(len(buffer), self._size - self._position)
        if count <= 0:
            return 0
        with _hadoop_faults("read", self._path), tempfile.NamedTemporaryFile() as bridge:
            self._stream.seek(self._position)
            sink = self._jvm.java.io.FileOutputStream(bridge.name)
            try:
                self._jvm.org.apache.commons.io.IOUtils.copyLarge(self._stream, sink, 0, count)
            finally:
                sink.close()
            count = bridge.readinto(memoryview(buffer)[:count])
        self._position += count
        METER.bytes_read += count
        return count

    def close(self) -> None:
        if not self.closed:
            self._stream.close()
        super().close()


def _described(path: str, status: JavaObject) -> File:
    """From Hadoop's FileStatus."""
    return File(path, status.getLen(), status.getModificationTime(), status.isDirectory())


class _HadoopStorage(Storage):
    """Hadoop's file systems, with the session's own settings and credentials."""

    def __init__(self, spark: SparkSession) -> None:
        # PySpark has no public handle on Hadoop's file systems.
        self._jvm = cast(JVMView, spark.sparkContext._jvm)
        self._configuration = spark.sparkContext._jsc.hadoopConfiguration()
        self._java_path = self._jvm.org.apache.hadoop.fs.Path
        self.default_is_local = self._configuration.get("fs.defaultFS").startswith("file:")

    @contextmanager
    def _using(self, action: str, path: str) -> Iterator[tuple[JavaObject, JavaObject]]:
        """Hadoop's FileSystem and Path for a path, with any fault named as one of that action."""
        with _hadoop_faults(action, path):
            java_path = self._java_path(path)
            yield java_path.getFileSystem(self._configuration), java_path

    def qualify(self, path: str) -> str:
        with self._using("reach", path) as (system, java_path):
            qualified = system.makeQualified(java_path)
        if system.getScheme() == "file":
            return qualified.toUri().getPath()
        return qualified.toString()

    def exists(self, path: str) -> bool:
        with self._using("reach", path) as (system, java_path):
            return system.exists(java_path)

    def is_folder(self, path: str) -> bool:
        with self._using("reach", path) as (system, java_path):
            return system.isDirectory(java_path)

    def stat(self, path: str) -> File | None:
        with self._using("read", path) as (system, java_path):
            try:
                return _described(path, system.getFileStatus(java_path))
            except Py4JJavaError:
                if system.exists(java_path):
                    raise
                return None

    def names(self, folder: str) -> list[str]:
        with self._using("list", folder) as (system, java_path):
            return sorted(status.getPath().getName() for status in system.listStatus(java_path))

    def list_folder(self, folder: str) -> list[File]:
        with self._using("list", folder) as (system, java_path):
            children = [
                _described(posixpath.join(folder, status.getPath().getName()), status)
                for status in system.listStatus(java_path)
            ]
        return sorted(children, key=lambda child: child.path)

    def open(self, path: str) -> BinaryIO:
        with self._using("read", path) as (system, java_path):
            stream = system.open(java_path)
            size = system.getFileStatus(java_path).getLen()
        return io.BufferedReader(_HadoopReader(self._jvm, stream, path, size), _BUFFER_BYTES)

    @contextmanager
    def writing(self, path: str) -> Iterator[str]:
        with self._using("write", path) as (system, java_path), tempfile.TemporaryDirectory() as folder:
            local_path = f"{folder}/upload"
            yield local_path
            system.setWriteChecksum(False)
            # The two flags: keep the source, and overwrite the target.
            system.copyFromLocalFile(False, True, self._java_path(f"file://{local_path}"), java_path)

    def make_folder(self, path: str) -> None:
        with self._using("create", path) as (system, java_path):
            if not system.mkdirs(java_path):
                raise access_error("create", path, "the file system refused")

    def rename(self, old: str, new: str) -> None:
        if self.exists(new):  # Hadoop would move the old one into it
            raise access_error("write", new, "it has appeared meanwhile")
        with self._using("write", new) as (system, java_path):
            if not system.rename(self._java_path(old), java_path):
                raise access_error("write", new, "the file system refused the rename")

    def remove(self, path: str) -> None:
        with self._using("remove", path) as (system, java_path):
            system.delete(java_path, True)  # with all that is below it


class SparkStorage(Storage):
    """Every file system that a Spark session reaches. It works on the driver only.

    Local files are opened directly, since Hadoop's local file system adds checksum files and refuses some names.
    """

    def __init__(self, spark: SparkSession) -> None:
        self._hadoop = _HadoopStorage(spark)

    def _holding(self, path: str) -> Storage:
        return LOCAL if is_local(path) else self._hadoop

    def qualify(self, path: str) -> str:
        """A path with no scheme lies on Hadoop's default file system."""
        if is_local(path) and self._hadoop.default_is_local:
            return LOCAL.qualify(path)
        return self._hadoop.qualify(path)

    def stat(self, path: str) -> File | None:
        return self._holding(path).stat(path)

    def exists(self, path: str) -> bool:
        return self._holding(path).exists(path)

    def is_folder(self, path: str) -> bool:
        return self._holding(path).is_folder(path)

    def names(self, folder: str) -> list[str]:
        return self._holding(folder).names(folder)

    def list_folder(self, folder: str) -> list[File]:
        return self._holding(folder).list_folder(folder)

    def open(self, path: str) -> BinaryIO:
        return self._holding(path).open(path)

    def writing(self, path: str) -> AbstractContextManager[str]:
        return self._holding(path).writing(path)

    def make_folder(self, path: str) -> None:
        self._holding(path).make_folder(path)

    def rename(self, old: str, new: str) -> None:
        self._holding(old).rename(old, new)

    def remove(self, path: str) -> None:
        self._holding(path).remove(path)
