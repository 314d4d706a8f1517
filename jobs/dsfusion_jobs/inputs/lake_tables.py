"""The rows of a Parquet or catalog table of items, numbered in input order, on the executors.

Rows come as pairs: the number of their block, and a share of that block. Where blocks begin depends on the table
alone, and never on the partitions.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from itertools import groupby, islice

import numpy as np
import pyarrow as pa
from pyspark import RDD

from dsfusion_jobs.formats.images.columns import VALUE_ROLES, ColumnNames
from dsfusion_jobs.formats.images.parquet import RowGroup, list_row_groups, read_row_groups
from dsfusion_jobs.formats.images.rows import Rows, check_types
from dsfusion_jobs.formats.tables.listing import list_parts
from dsfusion_jobs.inputs.catalog import open_catalog_table, read_numbered
from dsfusion_jobs.inputs.collection import BLOCK_BYTES, block_partitions
from dsfusion_jobs.runtime.fetch import read_on_executors
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.runtime.tasks import by_number
from dsfusion_jobs.storage.files import FileSystem

# All chosen by hand.
_TEXT_ROWS = 1 << 16  # read at once, where the items themselves are not
_SAMPLED_PLACES = 8
_MOST_TASK_BYTES = 256 << 20  # twice the row group that Spark writes
_FEW_BLOCKS = 8  # so few in one task are not worth a shuffle
# PySpark's shuffle holds up to a thousand records in memory, whatever their size.
_SHUFFLED_BYTES = 128 << 10


def _by_block(rows: Rows, start: int, block_rows: int, first_block: int = 0) -> Iterator[tuple[int, Rows]]:
    """Cut where the blocks meet. The block ``first_block`` begins at the row ``start``."""
    numbers = first_block + (rows.index - start) // block_rows
    for number in range(numbers[0], numbers[-1] + 1):
        yield number, rows if numbers[0] == numbers[-1] else rows.take(np.flatnonzero(numbers == number))


def _dealt_out(run: Run, shares: "RDD[tuple[int, Rows]]", n_blocks: int) -> "RDD[tuple[int, Rows]]":
    """The same rows in the same order, with a few whole blocks in each partition."""

    def cut_small(rows: Rows) -> Iterator[Rows]:
        n_pieces = min(len(rows), math.ceil(rows.data.nbytes / _SHUFFLED_BYTES))
        return map(rows.take, np.array_split(np.arange(len(rows)), n_pieces))

    gathered = by_number(shares.flatMapValues(cut_small), block_partitions(run, n_blocks), n_blocks)
    return gathered.flatMapValues(lambda pieces: sorted(pieces, key=lambda rows: rows.index[0]))


class LakeTable(ABC):
    """A table of ``count`` items, which take ``n_bytes`` in memory. ``roles`` are those that its columns fill."""

    path: str
    count: int
    n_bytes: int
    roles: list[str]

    def block_rows(self, most_rows: int) -> int:
        """How many rows make a block. It is a power of two, so that a rough size is enough to decide it."""
        fitting = max(1, BLOCK_BYTES * self.count // max(self.n_bytes, 1))
        return min(most_rows, 1 << int(math.log2(fitting)))

    @abstractmethod
    def scan(self, roles: list[str]) -> "RDD[Rows]":
        """Those columns of every row, in bounded batches and in any order."""

    @abstractmethod
    def sample(self, roles: list[str], n_rows: int) -> "RDD[Rows]":
        """About that many rows, from a few places that are spread over the table."""

    @abstractmethod
    def shares(self, roles: list[str], most_rows: int) -> "RDD[tuple[int, Rows]]":
        """All the rows in order, with each block of at most ``most_rows`` in one partition."""


def _n_rows(groups: list[RowGroup]) -> int:
    return groups[-1].rows.stop - groups[0].rows.start


class ParquetTable(LakeTable):
    """A file, a folder or a glob. The driver reads only the footers."""

    def __init__(self, run: Run, path: str, names: ColumnNames, needed: tuple[str, ...]) -> None:
        parts = list_parts(run.storage, path)
        run.fingerprint(path, [part.file for part in parts])
        self._run = run
        self._groups = list_row_groups(run.storage, parts, names, needed)
        self.path = path
        self.count = sum(len(group.rows) for group in self._groups)
        self.n_bytes = sum(group.n_bytes for group in self._groups)
        self.roles = list(self._groups[0].columns) if self._groups else []

    def _stretches(self, least_rows: int) -> list[list[RowGroup]]:
        """Runs of row groups that are read together, so that small groups and small files make whole blocks."""
        stretches: list[list[RowGroup]] = []
        for group in self._groups:
            if not stretches or _n_rows(stretches[-1]) >= least_rows:
                stretches.append([])
            stretches[-1].append(group)
        return stretches

    def _files(self) -> Iterator[str]:
        return (group.part.file.path for group in self._groups)

    def scan(self, roles: list[str]) -> "RDD[Rows]":
        path = self.path
        has_items = any(role in VALUE_ROLES for role in roles)
        most_rows = self.block_rows(_TEXT_ROWS) if has_items else _TEXT_ROWS

        def read(storage: FileSystem, stretch: list[RowGroup]) -> Iterator[Rows]:
            return _read_stretch(storage, path, stretch, roles, most_rows)

        stretches = self._stretches(most_rows)
        partitions = block_partitions(self._run, len(stretches))
        return read_on_executors(self._run.spark, stretches, partitions, read, self._files())

    def sample(self, roles: list[str], n_rows: int) -> "RDD[Rows]":
        path = self.path
        chosen = self._groups[:: math.ceil(len(self._groups) / _SAMPLED_PLACES)]
        rows_each = self.block_rows(math.ceil(n_rows / len(chosen)))

        def read(storage: FileSystem, group: RowGroup) -> Iterator[Rows]:
            return islice(read_row_groups(storage, path, [group], roles, rows_each), 1)

        return read_on_executors(self._run.spark, chosen, 1, read, self._files())

    def shares(self, roles: list[str], most_rows: int) -> "RDD[tuple[int, Rows]]":
        path = self.path
        block_rows = self.block_rows(most_rows)
        stretches = self._stretches(block_rows)
        n_blocks = np.array([math.ceil(_n_rows(stretch) / block_rows) for stretch in stretches])
        plans = list(zip(stretches, (np.cumsum(n_blocks) - n_blocks).tolist(), strict=True))

        def read(storage: FileSystem, plan: tuple[list[RowGroup], int]) -> Iterator[tuple[int, Rows]]:
            stretch, first_block = plan
            for rows in _read_stretch(storage, path, stretch, roles, block_rows):
                yield from _by_block(rows, stretch[0].rows.start, block_rows, first_block)

        run = self._run
        total_blocks = int(n_blocks.sum())
        shares = read_on_executors(run.spark, plans, block_partitions(run, total_blocks), read, self._files())

        # A row group can only be read from its start. If one would hold up the other tasks, its blocks are dealt out.
        cores = run.partitions or run.spark.sparkContext.defaultParallelism
        most_blocks = min(_MOST_TASK_BYTES // BLOCK_BYTES, max(_FEW_BLOCKS, total_blocks / (2 * cores)))
        return _dealt_out(run, shares, total_blocks) if n_blocks.max() > most_blocks else shares


def _read_stretch(
    storage: FileSystem, path: str, stretch: list[RowGroup], roles: list[str], most_rows: int
) -> Iterator[Rows]:
    for _, of_file in groupby(stretch, lambda group: group.part.file.path):
        yield from read_row_groups(storage, path, list(of_file), roles, most_rows)


class CatalogTable(LakeTable):
    """``table:DB.NAME``. Spark reads it once, onto the executors' disks."""

    def __init__(self, run: Run, path: str, names: ColumnNames, needed: tuple[str, ...]) -> None:
        frame = open_catalog_table(run, path)
        columns = names.find(path, frame.columns, needed)
        batches, self.count, self.n_bytes = read_numbered(run, path, frame, columns)
        self._run = run
        self.path = path
        self.roles = list(columns)

        def as_rows(numbered: tuple[int, pa.Table]) -> Rows:
            start, data = numbered
            in_own_names = pa.schema({columns[field.name]: field.type for field in data.schema})
            check_types(path, in_own_names, columns)
            return Rows(path, data, np.arange(start, start + len(data)))

        self._rows = batches.map(as_rows)

    def scan(self, roles: list[str]) -> "RDD[Rows]":
        return self._rows.map(lambda rows: Rows(rows.path, rows.data.select(roles), rows.index))

    def sample(self, roles: list[str], n_rows: int) -> "RDD[Rows]":
        step = math.ceil(self.count / n_rows)

        def sampled(batches: Iterable[Rows]) -> Iterator[Rows]:
            return filter(len, (rows.take(np.flatnonzero(rows.index % step == 0)) for rows in batches))

        return self.scan(roles).mapPartitions(sampled)

    def shares(self, roles: list[str], most_rows: int) -> "RDD[tuple[int, Rows]]":
        block_rows = self.block_rows(most_rows)
        shares = self.scan(roles).flatMap(lambda rows: _by_block(rows, 0, block_rows))
        return _dealt_out(self._run, shares, math.ceil(self.count / block_rows))
