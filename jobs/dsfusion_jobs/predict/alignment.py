"""Bringing the same rows of several tables together on the executors."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from pyspark import RDD

from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.inputs.models import NumberedTable
from dsfusion_jobs.runtime.tasks import by_number

_BLOCK_ROWS = 10_000  # bounds a task's memory; chosen by hand


class AlignedBlock(NamedTuple):
    """The same rows of every table."""

    first_row: int
    tables: list[Table]


class _Fragment(NamedTuple):
    """Rows of one table that lie within one block."""

    table_number: int
    first_row: int
    rows: Table


def _cut(table_number: int, numbered: tuple[int, Table]) -> Iterator[_Fragment]:
    """Cut some rows at every multiple of the block size."""
    first, rows = numbered
    end = first + len(rows)
    next_edge = (first // _BLOCK_ROWS + 1) * _BLOCK_ROWS
    for start, stop in pairwise([first, *range(next_edge, end, _BLOCK_ROWS), end]):
        yield _Fragment(table_number, start, rows.take(np.arange(start, stop) - first))


def _join(n_tables: int, group: tuple[int, list[_Fragment]]) -> AlignedBlock:
    block_number, fragments = group
    by_table: list[list[Table]] = [[] for _ in range(n_tables)]
    for fragment in sorted(fragments, key=lambda fragment: fragment.first_row):
        by_table[fragment.table_number].append(fragment.rows)
    return AlignedBlock(block_number * _BLOCK_ROWS, [Table.join(parts) for parts in by_table])


def align(tables: list[NumberedTable], partitions: int | None) -> "RDD[AlignedBlock]":
    """Blocks of the same rows from every table, in order."""
    context = tables[0].blocks.context
    n_blocks = math.ceil(tables[0].n_rows / _BLOCK_ROWS)
    least_partitions = min(n_blocks, partitions or context.defaultParallelism)
    fragments = [table.blocks.flatMap(partial(_cut, number)) for number, table in enumerate(tables)]

    # One table needs no shuffle, unless it lies in too few partitions.
    if len(tables) == 1 and fragments[0].getNumPartitions() >= least_partitions:
        return fragments[0].map(lambda fragment: AlignedBlock(fragment.first_row, [fragment.rows]))

    by_block = context.union(fragments).keyBy(lambda fragment: fragment.first_row // _BLOCK_ROWS)
    groups = by_number(by_block, max(least_partitions, n_blocks // 2), n_blocks)
    return groups.map(partial(_join, len(tables)))
