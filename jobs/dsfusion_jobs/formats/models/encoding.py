"""How a model's inputs are read from tables: by name, with text as indicator columns."""

import posixpath
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from pyspark import RDD

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_jobs.formats.tables.columns import numbers_or_text
from dsfusion_jobs.formats.tables.dialect import key
from dsfusion_jobs.formats.tables.reader import MISSING, Table
from dsfusion_jobs.runtime.tasks import collect_each


@dataclass(frozen=True)
class Source:
    """One table. ``columns`` maps a feature's position in ``header`` to its categories, or to None for a number."""

    name: str
    header: list[str]
    has_header: bool
    label: int | None
    columns: list[tuple[int, list[str] | None]]

    def features(self, prefixed: bool) -> list[str]:
        prefix = f"{self.name}__" * prefixed
        return [
            prefix + self.header[k] + ending
            for k, words in self.columns
            for ending in ([f"={word}" for word in words] if words else [""])
        ]

    def positions(self, path: str, names: list[str]) -> list[int | None]:
        """Where another table has each feature. Without a header, it must have the same columns, less the label at most."""
        if names == self.header:
            return [k for k, _ in self.columns]
        if not self.has_header:
            if self.label is None or len(names) != len(self.header) - 1:
                raise InputError(
                    f"{path} has {len(names)} columns, and the model was trained on {len(self.header)} "
                    "without a header. Give the same."
                )
            return [k - (k > self.label) for k, _ in self.columns]
        keys = [key(name) for name in names]
        found = {name: k for k, name in enumerate(keys)}
        if len(found) < len(keys) and (
            twice := [self.header[k] for k, _ in self.columns if keys.count(key(self.header[k])) > 1]
        ):
            raise InputError(f"{path} has several columns called {listing(twice)}. Keep one of each.")
        return [found.get(key(self.header[k])) for k, _ in self.columns]

    def encode(self, table: Table | None, rows: int) -> np.ndarray:
        """(rows, features). What is absent or missing is NaN, and a word that training never saw is in no category."""
        out = [np.empty((rows, 0))]
        positions = [None] * len(self.columns) if table is None else self.positions(table.path, table.names)
        for (_, words), k in zip(self.columns, positions, strict=True):
            if table is None or k is None:
                out.append(np.full((rows, len(words or [0])), np.nan))
            elif words is None:
                out.append(np.nan_to_num(table.numbers(k), nan=np.nan, posinf=np.nan, neginf=np.nan)[:, None])
            else:
                cells = table.text(k, allow_empty=True)[:, None]
                out.append(np.where(np.isin(cells, ["", "?"]), np.nan, cells == np.array(words)))
        return np.hstack(out)


def describe(
    table: Table, columns: list[int], most_categories: int = 20
) -> tuple[list[tuple[int, list[str] | None]], dict[str, list[str]]]:
    """The usable columns, and the names of those that are not plain numbers by what was done with them."""
    kept, remarks = list[tuple[int, list[str] | None]](), dict[str, list[str]]()
    for k in columns:
        values = numbers_or_text(table, k)
        worded = values.dtype.kind == "U"
        distinct = np.setdiff1d(values, ["", "?"]) if worded else np.unique(values[~np.isnan(values)])
        if len(distinct) < 2 or (worded and set(np.char.lower(distinct)) <= set(MISSING.to_pylist())):
            remark = "are empty or constant, and were left out"
        elif worded and len(distinct) > most_categories:
            remark = f"hold over {most_categories} different words, and were left out"
        else:
            kept.append((k, distinct.tolist() if worded else None))
            remark = "hold text, and became one column for each word" if worded else ""
        remarks.setdefault(remark, []).append(table.names[k])
    remarks.pop("", None)
    return kept, remarks


def view_names(paths: list[str]) -> list[str]:
    """Each table's stem, or its folder's name where stems collide."""
    for depth in (-1, -2):
        names = [
            posixpath.splitext(path.removesuffix(".gz").split("/")[depth])[0].replace("__", "_")
            for path in paths
        ]
        if len(set(names)) == len(names):
            return names
    return [f"view{k + 1}" for k in range(len(paths))]


Numbered = tuple["RDD[tuple[int, Table]]", int, list[str]]
"""Each block of a table with the number of its first row; the count of rows; and the columns' names."""


def numbered(tables: Sequence["RDD[Table]"], paths: Sequence[str]) -> list[Numbered]:
    def survey(blocks: Iterable[Table]) -> list[list[tuple[int, tuple[str, ...]]]]:
        return [[(len(block), tuple(block.names)) for block in blocks]]

    found = collect_each([own.mapPartitions(survey) for own in tables])
    return list(map(_numbered, tables, paths, found))


def _numbered(tables: "RDD[Table]", path: str, found: list[list[tuple[int, tuple[str, ...]]]]) -> Numbered:
    firsts = np.cumsum([0, *(sum(count for count, _ in part) for part in found)]).tolist()
    headers = {names for part in found for count, names in part if count}
    if len(headers) != 1:
        raise InputError(
            f"The parts of {path} differ in their columns. Give them the same."
            if headers
            else f"{path} has no rows."
        )

    def count(partition: int, blocks: Iterable[Table]) -> Iterator[tuple[int, Table]]:
        first = firsts[partition]
        for block in filter(len, blocks):
            yield first, block
            first += len(block)

    return tables.mapPartitionsWithIndex(count), firsts[-1], list(headers.pop())
