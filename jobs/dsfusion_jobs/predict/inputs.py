"""A model's inputs, found in the tables that it is given."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from pyspark import RDD

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_jobs.formats.models.encoding import view_names
from dsfusion_jobs.formats.models.stored import Model
from dsfusion_jobs.formats.tables.columns import labels_of, locate
from dsfusion_jobs.formats.tables.reader import Table
from dsfusion_jobs.runtime.tasks import by_number

_BLOCK_ROWS = 10_000


@dataclass(frozen=True, eq=False)
class Reader:
    """Reads the model's inputs from tables. ``given`` holds the table, if any, that stands for each source."""

    model: Model
    given: list[int | None]

    def matrix(self, tables: list[Table]) -> np.ndarray:
        pairs = zip(self.model.sources, self.given, strict=True)
        return np.hstack(
            [source.encode(None if k is None else tables[k], len(tables[0])) for source, k in pairs]
        )

    def truth(self, tables: list[Table]) -> np.ndarray:
        for source, k in zip(self.model.sources, self.given, strict=True):
            if k is not None and source.label is not None:
                table, name = tables[k], source.header[source.label]
                if table.names == source.header or (
                    source.has_header and source.header.count(name) == 1 and table.has(name)
                ):
                    return labels_of(
                        table,
                        source.label
                        if table.names == source.header
                        else locate(table.path, table.names, name, "--table"),
                    )
        return np.full(len(tables[0]), "")

    def people(self, tables: list[Table]) -> np.ndarray:
        holders = [table for table in tables if self.model.group and table.has(self.model.group)]
        return holders[0].text(self.model.group or "") if holders else np.full(len(tables[0]), "")


def reader_for(model: Model, paths: list[str], headers: list[list[str]]) -> tuple[Reader, list[str]]:
    """The reader, and the views that are absent. Tables go with sources by name, or else by their order."""
    names, wanted = view_names(paths), [source.name for source in model.sources]
    if not set(names) <= set(wanted) and len(names) != len(wanted):
        raise InputError(
            f"The model reads the tables {listing(wanted)}, and got {listing(names)}. Give them all in "
            "that order, or some by those names."
        )
    given = [
        (names.index(name) if name in names else None) if set(names) <= set(wanted) else k
        for k, name in enumerate(wanted)
    ]
    features, present = list[str](), list[bool]()
    for source, k in zip(model.sources, given, strict=True):
        positions = [None] * len(source.columns) if k is None else source.positions(paths[k], headers[k])
        for (column, words), position in zip(source.columns, positions, strict=True):
            features += [source.header[column]] * len(words or [0])
            present += [position is not None] * len(words or [0])
    absent = [view for view, columns in model.views.items() if not any(present[k] for k in columns)]
    needed = [columns for view, columns in model.views.items() if view not in absent] or list(
        model.views.values()
    )
    if missing := list(dict.fromkeys(features[k] for columns in needed for k in columns if not present[k])):
        raise InputError(
            f"{paths[0]} lacks the columns {listing(missing)}. Add them, empty if need be; only a whole view may be absent."
        )
    return Reader(model, given), absent


def _keyed(table: int, pair: tuple[int, Table]) -> tuple[int, tuple[int, int, Table]]:
    return pair[0] // _BLOCK_ROWS, (table, *pair)


def aligned(
    parts: list["RDD[tuple[int, Table]]"], rows: int, partitions: int | None
) -> "RDD[tuple[int, list[Table]]]":
    """Blocks of the same rows from every table. One table needs no shuffle, unless it lies in too few parts."""

    def cut(pair: tuple[int, Table]) -> Iterator[tuple[int, Table]]:
        edges = [
            pair[0],
            *range((pair[0] // _BLOCK_ROWS + 1) * _BLOCK_ROWS, pair[0] + len(pair[1]), _BLOCK_ROWS),
            pair[0] + len(pair[1]),
        ]
        return (
            (edges[k], pair[1].take(np.arange(edges[k], edges[k + 1]) - pair[0]))
            for k in range(len(edges) - 1)
        )

    def join(group: tuple[int, list[tuple[int, int, Table]]]) -> tuple[int, list[Table]]:
        ordered = sorted(group[1], key=lambda piece: piece[:2])
        return group[0] * _BLOCK_ROWS, [
            Table.join([table for own, _, table in ordered if own == k]) for k in range(count)
        ]

    count, context, blocks = len(parts), parts[0].context, -(-rows // _BLOCK_ROWS)
    least = min(blocks, partitions or context.defaultParallelism)
    if count == 1 and parts[0].getNumPartitions() >= least:
        return parts[0].flatMap(cut).map(lambda pair: (pair[0], [pair[1]]))
    pieces = [own.flatMap(cut).map(partial(_keyed, k)) for k, own in enumerate(parts)]
    return by_number(context.union(pieces), max(least, blocks // 2), blocks).map(join)
