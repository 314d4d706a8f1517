"""Read many files on the executors, packed into few tasks."""

import posixpath
import re
from collections.abc import Iterator
from typing import TypeVar

from pyspark import RDD
from pyspark.sql import SparkSession

from dsfusion_jobs.runtime.tasks import by_number
from dsfusion_jobs.storage.files import File, Storage, is_local, read_local

Plan = TypeVar("Plan")


def literal(path: str) -> str:
    """The path with Hadoop's glob characters escaped."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", path)


def _spark_skips(file: File) -> bool:
    name = posixpath.basename(file.path)
    return is_local(file.path) or file.size == 0 or name.startswith(("_", ".")) or name.endswith("._COPYING_")


def _without_scheme(path: str) -> str:
    """Spark and Hadoop spell an empty authority differently."""
    return re.sub(r"^([^:]+):/+", r"\1:/", path)


def fetch(
    spark: SparkSession, plans: list[tuple[Plan, list[File]]], partitions: int
) -> "RDD[tuple[Plan, list[bytes]]]":
    """Each plan with the contents of its files, in the order given."""
    context = spark.sparkContext
    partitions = max(1, min(partitions, len(plans)))
    if all(is_local(file.path) for _, files in plans for file in files):
        paths = [(plan, [file.path for file in files]) for plan, files in plans]
        return context.parallelize(paths, partitions).map(lambda p: (p[0], [read_local(f) for f in p[1]]))

    # Python on an executor cannot reach Hadoop, so Spark reads the files and a shuffle sorts them.
    storage, wanted, places = Storage(spark), set(), dict[str, list[tuple[int, int]]]()
    pieces: list[tuple[int, tuple[int, object]]] = []
    for number, (plan, files) in enumerate(plans):
        pieces.append((number, (-1, (plan, len(files)))))
        for position, file in enumerate(files):
            if _spark_skips(file):
                pieces.append((number, (position, storage.read(file.path))))
            else:
                wanted.add(literal(file.path))
                places.setdefault(_without_scheme(file.path), []).append((number, position))
    index = context.broadcast(places)

    def address(row: tuple[str, bytes]) -> Iterator[tuple[int, tuple[int, object]]]:
        for number, position in index.value[_without_scheme(row[0])]:
            yield number, (position, bytes(row[1]))

    def assemble(group: tuple[int, list]) -> tuple[Plan, list[bytes]]:
        (plan, count), *contents = (item for _, item in sorted(group[1], key=lambda piece: piece[0]))
        if len(contents) != count:
            raise RuntimeError("Spark passed over a file that it was asked to read.")
        return plan, contents

    found = context.parallelize(pieces, partitions)
    if wanted:
        found += (
            spark.read.format("binaryFile")
            .load(sorted(wanted))
            .select("path", "content")
            .rdd.flatMap(address)
        )
    return by_number(found, partitions, len(plans)).map(assemble)
