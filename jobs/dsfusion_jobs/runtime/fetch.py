"""Read many files on the executors, packed into few tasks."""

import posixpath
import re
from collections.abc import Iterator
from typing import Any, TypeVar

from pyspark import RDD
from pyspark.sql import SparkSession

from dsfusion_jobs.runtime.tasks import by_number
from dsfusion_jobs.storage.files import File, read_local
from dsfusion_jobs.storage.hadoop import SparkStorage
from dsfusion_jobs.storage.paths import is_local

Work = TypeVar("Work")

# In the shuffle, a piece of work travels as if it were the file before its first.
_WORK_POSITION = -1


def _escape_globs(path: str) -> str:
    """The path with Hadoop's glob characters escaped."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", path)


def _spark_skips(file: File) -> bool:
    """Whether Spark's reader would pass over the file, or look for it on another file system."""
    name = posixpath.basename(file.path)
    return is_local(file.path) or file.size == 0 or name.startswith(("_", ".")) or name.endswith("._COPYING_")


def _normal_uri(path: str) -> str:
    """Spark and Hadoop spell an empty authority differently."""
    return re.sub(r"^([^:]+):/+", r"\1:/", path)


def _read_locally(plan: tuple[Work, list[str]]) -> tuple[Work, list[bytes]]:
    work, paths = plan
    return work, [read_local(path) for path in paths]


def _assemble(group: tuple[int, list[tuple[int, Any]]]) -> tuple[Any, list[bytes]]:
    """A piece of work and its contents, from their (position, item) pairs in any order."""
    _, pairs = group
    items = [item for _, item in sorted(pairs, key=lambda pair: pair[0])]
    work, file_count = items[0]
    contents = items[1:]
    if len(contents) != file_count:
        raise RuntimeError("Spark passed over a file that it was asked to read.")
    return work, contents


def _fetch_by_shuffle(
    spark: SparkSession, plans: list[tuple[Work, list[File]]], partitions: int
) -> "RDD[tuple[Work, list[bytes]]]":
    """Python on an executor cannot reach Hadoop, so Spark reads the files and a shuffle sorts them.

    Every item travels as (the plan's number, (the file's position in the plan, the item)).
    """
    storage = SparkStorage(spark)
    from_driver: list[tuple[int, tuple[int, Any]]] = []
    for_spark = set()
    destinations: dict[str, list[tuple[int, int]]] = {}
    for number, (work, files) in enumerate(plans):
        from_driver.append((number, (_WORK_POSITION, (work, len(files)))))
        for position, file in enumerate(files):
            if _spark_skips(file):
                from_driver.append((number, (position, storage.read(file.path))))
            else:
                for_spark.add(_escape_globs(file.path))
                destinations.setdefault(_normal_uri(file.path), []).append((number, position))
    shared_destinations = spark.sparkContext.broadcast(destinations)

    def address(row: tuple[str, bytes]) -> Iterator[tuple[int, tuple[int, Any]]]:
        path, content = row
        for number, position in shared_destinations.value[_normal_uri(path)]:
            yield number, (position, bytes(content))

    items = spark.sparkContext.parallelize(from_driver, partitions)
    if for_spark:
        rows = spark.read.format("binaryFile").load(sorted(for_spark)).select("path", "content")
        items += rows.rdd.flatMap(address)
    return by_number(items, partitions, len(plans)).map(_assemble)


def fetch(
    spark: SparkSession, plans: list[tuple[Work, list[File]]], partitions: int
) -> "RDD[tuple[Work, list[bytes]]]":
    """From (a piece of work, its files) to (that work, the files' contents), in the order given."""
    partitions = max(1, min(partitions, len(plans)))
    if not all(is_local(file.path) for _, files in plans for file in files):
        return _fetch_by_shuffle(spark, plans, partitions)
    with_paths = [(work, [file.path for file in files]) for work, files in plans]
    return spark.sparkContext.parallelize(with_paths, partitions).map(_read_locally)
