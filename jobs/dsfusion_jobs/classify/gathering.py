"""Bringing the training tables, or a sample of their rows, to the driver."""

from functools import partial

import numpy as np
from pyspark import RDD

from dsfusion_core.foundation.errors import InputError
from dsfusion_core.foundation.seeds import generator
from dsfusion_jobs.classify.options import ColumnOptions
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.formats.tables.vectors import with_vectors_spread
from dsfusion_jobs.inputs.models import number_rows
from dsfusion_jobs.inputs.tables import described
from dsfusion_jobs.runtime.tasks import collect_each

# Every executor holds the table whole, so these bound its memory: the cells take 160 MB as floats.
MOST_CELLS = 20_000_000
MOST_ROWS = 500_000


def _choose_rows(n_rows: int, n_columns: int, sample: int | None, seed: int) -> np.ndarray:
    """The numbers of the rows to use, in rising order."""
    wanted = min(n_rows, sample or n_rows)
    room = min(MOST_ROWS, MOST_CELLS // n_columns)
    if wanted > room:
        raise InputError(
            f"The table has {n_rows:,} rows of {n_columns:,} columns. Every executor holds it whole, so the limit is "
            f"{MOST_CELLS:,} cells and {MOST_ROWS:,} rows. Pass --sample {room}; predict takes any size."
        )
    if wanted == n_rows:
        return np.arange(n_rows)
    return np.sort(generator(seed, "sample").choice(n_rows, wanted, replace=False))


def gather(
    blocks: dict[str, "RDD[Table]"],
    columns: ColumnOptions,
    sample: int | None,
    seed: int,
    where: str | None = None,
) -> tuple[list[Table], np.ndarray]:
    """Each table, by its path, on the driver; and its rows' numbers. The size is checked before any row moves."""
    paths = list(blocks)
    spread = partial(with_vectors_spread, kept=[columns.label, *columns.ignore])
    numbered = number_rows(
        [own.map(spread) for own in blocks.values()], [described(path, where) for path in paths]
    )
    if len({table.n_rows for table in numbered}) > 1:
        sizes = ", ".join(f"{table.n_rows:,} in {path}" for path, table in zip(paths, numbered, strict=True))
        raise InputError(f"The tables are views of the same rows, but their rows differ: {sizes}.")
    n_columns = sum(len(table.names) for table in numbered)
    row_numbers = _choose_rows(numbered[0].n_rows, n_columns, sample, seed)

    def chosen_rows(numbered_block: tuple[int, Table]) -> Table:
        first, block = numbered_block
        start, stop = np.searchsorted(row_numbers, [first, first + len(block)])
        return block.take(row_numbers[start:stop] - first)

    collected = collect_each([table.blocks.map(chosen_rows) for table in numbered])
    return list(map(Table.join, collected, paths)), row_numbers
