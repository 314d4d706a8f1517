"""Send what an RDD holds to every executor, without ever having it whole on the driver."""

import os
import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, TypeVar

from pyspark import RDD, Broadcast, SparkContext

T = TypeVar("T")

_PIECE_BYTES = 48 << 20  # pass through the driver's heap at once, unless one partition is larger
_MOST_SHIPPED_BYTES = 2 << 30  # beyond this, sending takes the driver too long
# A worker holds a shipment twice while it assembles it, and needs room for its own work.
_SHARE_OF_WORKER_MEMORY = 1 / 3
_SHARE_OF_MACHINE = 0.75  # for all the workers in local mode; the rest is for the driver and its JVM
_ASSUMED_MACHINE_BYTES = 8 << 30  # where the system does not say
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
_LEAST_OVERHEAD = "384m"  # Spark's own defaults, for the memory outside an executor's heap
_OVERHEAD_FACTOR = 0.1


def _n_bytes(item: object) -> int:
    """The size of its pickle, found without copying its arrays."""
    arrays: list[pickle.PickleBuffer] = []
    rest = pickle.dumps(item, protocol=5, buffer_callback=arrays.append)
    return len(rest) + sum(array.raw().nbytes for array in arrays)


def partition_bytes(rdd: "RDD[Any]") -> list[int]:
    """The size of each partition."""

    def measure(items: Iterable[object]) -> Iterator[int]:
        yield sum(map(_n_bytes, items))

    return rdd.mapPartitions(measure).collect()


def _machine_memory() -> int:
    """In bytes, or the limit of this process's container if that is less."""
    limits = []
    with suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError, ValueError):  # with no limit, the file says "max"
        limits.append(int(_CONTAINER_LIMIT.read_text()))
    return min(limits, default=_ASSUMED_MACHINE_BYTES)


def _worker_memory(context: SparkContext) -> float:
    """The bytes that one Python worker may use."""
    master = context.master or ""
    if master.startswith("local") and not master.startswith("local-cluster"):
        return _SHARE_OF_MACHINE * _machine_memory() / context.defaultParallelism

    conf = context.getConf()

    def size(key: str, default: str) -> int:
        assert context._jvm is not None
        in_mebibytes = context._jvm.org.apache.spark.network.util.JavaUtils.byteStringAsMb
        return in_mebibytes(conf.get(f"spark.executor.{key}", default)) << 20

    overhead = max(size("minMemoryOverhead", _LEAST_OVERHEAD), _OVERHEAD_FACTOR * size("memory", "1g"))
    of_executor = size("pyspark.memory", "0") or size("memoryOverhead", "0") or overhead
    n_workers = int(conf.get("spark.executor.cores", "1")) // int(conf.get("spark.task.cpus", "1"))
    return of_executor / max(1, n_workers)


def room_on_executors(context: SparkContext) -> int:
    """How many bytes may be shipped, given that each Python worker keeps its own copy."""
    return int(min(_MOST_SHIPPED_BYTES, _SHARE_OF_WORKER_MEMORY * _worker_memory(context)))


def _pieces(sizes: list[int]) -> Iterator[list[int]]:
    """Runs of partitions that may pass through the driver together."""
    piece: list[int] = []
    n_bytes = 0
    for partition, size in enumerate(sizes):
        if piece and n_bytes + size > _PIECE_BYTES:
            yield piece
            piece = []
            n_bytes = 0
        piece.append(partition)
        n_bytes += size
    yield piece


class WorkerCache(Generic[T]):
    """Room for one value in each Python worker, which lasts from task to task."""

    def __init__(self, context: SparkContext) -> None:
        # A worker keeps a broadcast's value for as long as its tasks use it.
        self._room: Broadcast[list[T]] = context.broadcast([])

    def get(self, make: Callable[[], T]) -> T:
        """The value, made now if this worker lacks it."""
        room = self._room.value
        if not room:
            room.append(make())
        return room[0]


class Shipment(Generic[T]):
    """An RDD's items, broadcast in pieces. In a task, ``value`` is what ``assemble`` makes of them all.

    The pieces lie in files, which Spark removes once nothing refers to them. ``sizes`` are the partitions' bytes.
    """

    def __init__(self, rdd: "RDD[Any]", sizes: list[int], assemble: Callable[[list[Any]], T]) -> None:
        context = rdd.context
        self._pieces = [context.broadcast(context.runJob(rdd, list, piece)) for piece in _pieces(sizes)]
        self._assemble = assemble
        self._assembled: WorkerCache[T] = WorkerCache(context)

    def _open(self) -> T:
        value = self._assemble([item for piece in self._pieces for item in piece.value])
        for piece in self._pieces:
            piece.value.clear()
        return value

    @property
    def value(self) -> T:
        """Assembled once in each Python worker."""
        return self._assembled.get(self._open)
