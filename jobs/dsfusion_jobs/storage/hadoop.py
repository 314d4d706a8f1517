"""Files on any of Hadoop's file systems, through the JVM of the driver's Spark session."""

import os
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import lru_cache
from importlib import resources
from typing import Any, BinaryIO, cast

from py4j.java_gateway import JavaObject, JVMView
from py4j.protocol import Py4JJavaError
from pyspark import RDD, SparkContext, SparkFiles
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from dsfusion_core.foundation.seeds import stable_hash
from dsfusion_jobs.storage.faults import access_error, java_fault, os_faults, retried
from dsfusion_jobs.storage.files import LOCAL, METER, File, Storage
from dsfusion_jobs.storage.paths import is_local
from dsfusion_jobs.storage.served import ServedFiles

# The schemes whose rename of a folder is known to be all or nothing.
_ATOMIC_SCHEMES = ("hdfs", "webhdfs", "swebhdfs")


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
        raise java_fault(action, path, [f"{type(error).__name__}: {error}", str(error)]) from None


@lru_cache(maxsize=1)
def _server_classes(context: SparkContext) -> JavaObject:
    """Compile RangeServer.java, send it to the executors as a jar, and give the driver's loader of its classes.

    Spark brings the compiler, Janino, so nothing is built beforehand and no JDK is needed.
    """
    jvm = cast(JVMView, context._jvm)
    source = resources.files(__package__).joinpath("RangeServer.java").read_text()
    compiler = jvm.org.codehaus.janino.SimpleCompiler()
    compiler.cook(source)
    # Spark removes its folder when it stops. Executors that join before then fetch the jar from there.
    jar_path = f"{tempfile.mkdtemp(dir=SparkFiles.getRootDirectory())}/dsfusion-{stable_hash(source):x}.jar"
    with os_faults("write", jar_path), zipfile.ZipFile(jar_path, "w") as jar:
        for name, bytecode in compiler.getBytecodes().items():
            jar.writestr(f"{name.replace('.', '/')}.class", bytecode)
    context._jsc.addJar(jvm.java.io.File(jar_path).toURI().toString())
    return compiler.getClassLoader()


def _new_server_object(context: SparkContext, class_name: str, argument: JavaObject) -> JavaObject:
    """An instance of one of RangeServer.java's classes, each of which has one constructor."""
    (constructor,) = _server_classes(context).loadClass(f"dsfusion.{class_name}").getConstructors()
    arguments = cast(JVMView, context._jvm).java.util.Collections.singletonList(argument).toArray()
    return constructor.newInstance(arguments)


@lru_cache(maxsize=1)
def _driver_files(context: SparkContext) -> ServedFiles:
    """The driver reads through a server of its own, which is far faster than Py4J."""
    server = _new_server_object(context, "RangeServer", context._jsc.hadoopConfiguration())
    return ServedFiles(server.address())


def with_server_address(rdd: "RDD[Any]") -> "RDD[Any]":
    """The RDD with one more item at the start of each partition: an address for ``ServedFiles``.

    Each task starts a server of its own, so a retried task or a new executor needs nothing more.
    """
    context = rdd.context
    serializable = cast(JVMView, context._jvm).org.apache.spark.util.SerializableConfiguration
    configuration = context._jsc.broadcast(serializable(context._jsc.hadoopConfiguration()))
    start_server = _new_server_object(context, "RangeServer$ForTask", configuration)
    return RDD(rdd._jrdd.mapPartitions(start_server), context, rdd._jrdd_deserializer)


def driver_bytes_read(context: SparkContext) -> int:
    """What the driver has read from any file system so far, in Python and in its JVM.

    In local mode the tasks run in that JVM too, so there only what Python asked for is counted.
    """
    if str(context.master).startswith("local"):
        return METER.bytes_read
    statistics = cast(JVMView, context._jvm).org.apache.hadoop.fs.FileSystem.getAllStatistics()
    through_jvm = sum(system.getBytesRead() for system in statistics)
    return METER.bytes_read - METER.bytes_served + through_jvm


class _HadoopStorage(Storage):
    """Hadoop's file systems, with the session's own settings and credentials."""

    def __init__(self, spark: SparkSession) -> None:
        self._context = spark.sparkContext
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
        # HDFS refuses its own root unless that ends in a slash.
        return qualified.toString() + ("" if qualified.toUri().getPath() else "/")

    def canonical(self, path: str) -> str:
        with self._using("reach", path) as (system, java_path):
            below = ""
            if system.getChildFileSystems() is not None:
                # A mount table, which can resolve only what exists.
                while java_path.getParent() is not None and not system.exists(java_path):
                    below = f"/{java_path.getName()}{below}"
                    java_path = java_path.getParent()
                java_path = system.resolvePath(java_path)
                system = java_path.getFileSystem(self._configuration)
            uri = java_path.toUri()
            place = uri.getPath().rstrip("/") + below
            if uri.getScheme() == "file":
                return os.path.realpath(place or "/")
            # HDFS names its service by address and port, however the path spells them.
            return f"{uri.getScheme()}://{system.getCanonicalServiceName() or uri.getAuthority()}{place}"

    def renames_in_one_step(self, path: str) -> bool:
        target = self.canonical(path)
        return is_local(target) or target.partition(":")[0] in _ATOMIC_SCHEMES

    def stat(self, path: str) -> File | None:
        return _driver_files(self._context).stat(path)

    def names(self, folder: str) -> list[str]:
        return [child.path.rpartition("/")[2] for child in self.list_folder(folder)]

    def list_folder(self, folder: str) -> list[File]:
        return _driver_files(self._context).list_folder(folder)

    def open(self, path: str) -> BinaryIO:
        return _driver_files(self._context).open(path)

    def _repeating(self, action: str, path: str, change: Callable[[JavaObject, JavaObject], Any]) -> Any:
        """``change(system, java_path)``, which is tried again after an outage."""

        def attempt() -> Any:
            with self._using(action, path) as (system, java_path):
                return change(system, java_path)

        return retried(attempt)

    @contextmanager
    def writing(self, path: str) -> Iterator[str]:
        def upload(system: JavaObject, java_path: JavaObject) -> None:
            system.setWriteChecksum(False)
            # The two flags: keep the source, and overwrite the target.
            system.copyFromLocalFile(False, True, self._java_path(f"file://{local_path}"), java_path)

        with os_faults("write", path), tempfile.TemporaryDirectory() as folder:
            local_path = f"{folder}/upload"
            yield local_path
            self._repeating("write", path, upload)

    def make_folder(self, path: str) -> None:
        if not self._repeating("create", path, lambda system, java_path: system.mkdirs(java_path)):
            raise access_error("create", path, "the file system refused")

    def rename(self, old: str, new: str) -> None:
        if self.exists(new):  # Hadoop would move the old one into it
            raise access_error("write", new, "it has appeared meanwhile")
        with self._using("write", new) as (system, java_path):
            if not system.rename(self._java_path(old), java_path):
                raise access_error("write", new, "the file system refused the rename")

    def remove(self, path: str) -> None:
        # The flag: with all that is below it.
        self._repeating("remove", path, lambda system, java_path: system.delete(java_path, True))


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

    def canonical(self, path: str) -> str:
        return self._holding(path).canonical(path)

    def renames_in_one_step(self, path: str) -> bool:
        return self._holding(path).renames_in_one_step(path)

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
