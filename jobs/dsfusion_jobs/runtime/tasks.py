"""Ways of moving work and blocks between the driver and the executors."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import TypeVar

from pyspark import RDD, Broadcast, SparkContext, StorageLevel, TaskContext
from threadpoolctl import threadpool_limits

T = TypeVar("T")
U = TypeVar("U")


def capped_threads() -> threadpool_limits:
    """A context in which BLAS is held to the task's cores, or on the driver to one."""
    task = TaskContext.get()
    return threadpool_limits(limits=max(1, int(task.cpus())) if task else 1)


def map_capped(rdd: "RDD[T]", work: Callable[[Iterable[T]], Iterable[U]]) -> "RDD[U]":
    """``mapPartitions``, with BLAS held to the task's cores."""

    def capped(items: Iterable[T]) -> Iterator[U]:
        with capped_threads():
            yield from work(items)

    return rdd.mapPartitions(capped)


def on_disk(rdd: "RDD[T]") -> "RDD[T]":
    """Keep blocks on the executors' disks: the page cache makes that fast, and the heap stays small."""
    return rdd.persist(StorageLevel.DISK_ONLY)


def computed(rdd: "RDD[T]") -> "RDD[T]":
    """Compute the RDD now, and keep it on the executors' disks.

    The JVM does the counting. Python code that ran between the RDD's own tasks would make their workers drop
    the broadcasts that they have loaded.
    """
    on_disk(rdd)._jrdd.count()
    return rdd


def one_partition_at_a_time(rdd: "RDD[T]") -> Iterator[T]:
    """The items in order, with only one partition on the driver at once."""
    for partition in range(rdd.getNumPartitions()):
        yield from rdd.context.runJob(rdd, list, [partition])


def collect_each(rdds: Sequence["RDD[T]"]) -> list[list[T]]:
    """``collect`` on all of them in one Spark job, so that small ones do not wait for each other."""
    # The union has one list for each partition of each RDD, in order.
    union = rdds[0].context.union([rdd.glom() for rdd in rdds])
    partitions = iter(union.collect())
    collected = []
    for rdd in rdds:
        own_partitions = islice(partitions, rdd.getNumPartitions())
        collected.append([item for partition in own_partitions for item in partition])
    return collected


def by_number(
    pairs: "RDD[tuple[int, T]]", partitions: int, keys: int | None = None
) -> "RDD[tuple[int, list[T]]]":
    """Group by a whole-number key, in rising order within each partition.

    Keys are dealt out in turn or, given their count, in runs that keep them in order throughout.
    """

    def place(key: int) -> int:
        return key if keys is None else key * partitions // keys

    def gather(items: Iterable[tuple[int, T]]) -> Iterator[tuple[int, list[T]]]:
        groups: dict[int, list[T]] = {}
        for key, item in items:
            groups.setdefault(key, []).append(item)
        for key in sorted(groups):
            yield key, groups.pop(key)

    return pairs.partitionBy(partitions, place).mapPartitions(gather)


def partition_count(context: SparkContext, asked: int | None, size: int, most_each: int) -> int:
    """The partitions asked for, or one for each core; more, in whole waves, if they would be too large."""
    least = asked or context.defaultParallelism
    waves = max(1, math.ceil(size / (most_each * least)))
    return least * waves


@contextmanager
def shared(context: SparkContext, value: T) -> Iterator["Broadcast[T]"]:
    """Broadcast a value for the length of the block."""
    broadcast = context.broadcast(value)
    try:
        yield broadcast
    finally:
        broadcast.destroy()
