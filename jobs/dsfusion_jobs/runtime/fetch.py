"""Read files on the executors, from any file system."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, BinaryIO, TypeVar

from pyspark import RDD
from pyspark.sql import SparkSession

from dsfusion_core import InputError
from dsfusion_jobs.storage.faults import StorageError
from dsfusion_jobs.storage.files import LOCAL, File, FileSystem
from dsfusion_jobs.storage.hadoop import with_server_address
from dsfusion_jobs.storage.paths import is_local
from dsfusion_jobs.storage.served import ServedFiles

Plan = TypeVar("Plan")
T = TypeVar("T")


class _TaskFiles(FileSystem):
    """Every file system, as a task sees it. With no server's ``address``, only local paths can be read."""

    def __init__(self, address: str = "") -> None:
        self._served = ServedFiles(address)

    def _holding(self, path: str) -> FileSystem:
        return LOCAL if is_local(path) else self._served

    def stat(self, path: str) -> File | None:
        return self._holding(path).stat(path)

    def list_folder(self, folder: str) -> list[File]:
        return self._holding(folder).list_folder(folder)

    def open(self, path: str) -> BinaryIO:
        with _listed_before():
            return self._holding(path).open(path)

    def read(self, path: str) -> bytes:
        with _listed_before():
            return self._holding(path).read(path)

    def read_each(self, paths: Sequence[str]) -> Iterator[bytes]:
        if any(map(is_local, paths)):
            yield from super().read_each(paths)
        else:
            with _listed_before():
                yield from self._served.read_each(paths)


@contextmanager
def _listed_before() -> Iterator[None]:
    """The driver saw the file, so its absence is no fault of the input."""
    try:
        yield
    except InputError as error:
        raise StorageError(
            f"{error} The driver found it, and an executor did not. A local path must be mounted on every node."
        ) from None


def read_on_executors(
    spark: SparkSession,
    plans: Sequence[Plan],
    partitions: int,
    read: Callable[[FileSystem, Plan], Iterable[T]],
    paths: Iterable[str],
) -> "RDD[T]":
    """``flat_map_reading``, for plans that are on the driver."""
    rdd = spark.sparkContext.parallelize(list(plans), max(1, min(partitions, len(plans))))
    return flat_map_reading(rdd, read, paths)


def flat_map_reading(
    rdd: "RDD[Any]", read: Callable[[FileSystem, Plan], Iterable[T]], paths: Iterable[str]
) -> "RDD[T]":
    """All that ``read(storage, plan)`` gives for each plan in the RDD, in order.

    ``storage`` opens any path, with the cluster's own settings and credentials, until the task ends.
    ``paths`` are those that will be opened: if all are local, the tasks do without a server.
    """
    is_served = not all(map(is_local, paths))
    if is_served:
        rdd = with_server_address(rdd)

    def read_partition(partition: Iterable[Any]) -> Iterator[T]:
        items = iter(partition)
        storage = _TaskFiles(next(items) if is_served else "")
        for plan in items:
            yield from read(storage, plan)

    return rdd.mapPartitions(read_partition)
