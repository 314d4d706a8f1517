"""How a model's inputs are read from tables: by name, with text as indicator columns."""

import posixpath
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_jobs.formats.tables.dialect import key
from dsfusion_jobs.formats.tables.packing import PACKED_ENDING
from dsfusion_jobs.formats.tables.roles import NO_WORD
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.storage.paths import CATALOG_PREFIX


class InputColumn(NamedTuple):
    """A column that a model reads. A number is one feature, and text is one feature for each category."""

    position: int  # in the training table
    categories: list[str] | None = None  # None for a number

    @property
    def n_features(self) -> int:
        return len(self.categories) if self.categories else 1

    def encode(self, table: Table, position: int) -> np.ndarray:
        """(rows, features). What is missing is NaN, and a word that training never saw is in no category."""
        if self.categories is None:
            numbers = table.numbers(position)
            return np.where(np.isfinite(numbers), numbers, np.nan)[:, None]
        cells = table.text(position, allow_empty=True)[:, None]
        return np.where(np.isin(cells, NO_WORD), np.nan, cells == np.array(self.categories))


@dataclass(frozen=True)
class TableEncoding:
    """How one training table became features. ``model.json`` stores these fields by name."""

    name: str
    header: list[str]  # the names of all its columns
    has_header: bool  # False if those names were made up
    label: int | None  # the position of the classes, if this table held them
    columns: list[InputColumn]

    def column_features(self, column: InputColumn, prefixed: bool) -> list[str]:
        """The names of one column's features. ``prefixed`` puts the table's name first, as their view."""
        name = self.header[column.position]
        if prefixed:
            name = f"{self.name}__{name}"
        return [f"{name}={word}" for word in column.categories] if column.categories else [name]

    def features(self, prefixed: bool) -> list[str]:
        """The names of all the features."""
        return [name for column in self.columns for name in self.column_features(column, prefixed)]

    def positions(self, path: str, names: list[str]) -> list[int | None]:
        """Where a table with these column names has each of ``columns``, or None where it lacks one."""
        if names == self.header:
            return [column.position for column in self.columns]

        # Without a header, it must have the same columns, less the label at most.
        if not self.has_header:
            if self.label is None or len(names) != len(self.header) - 1:
                raise InputError(
                    f"{path} has {len(names)} columns, and the model was trained on {len(self.header)} "
                    "without a header. Give the same."
                )
            return [position - 1 if position > self.label else position for position, _ in self.columns]

        wanted = [self.header[column.position] for column in self.columns]
        keys = [key(name) for name in names]
        position_of = {name: position for position, name in enumerate(keys)}
        if len(position_of) < len(keys):
            repeated = [name for name in wanted if keys.count(key(name)) > 1]
            if repeated:
                raise InputError(f"{path} has several columns called {listing(repeated)}. Keep one of each.")
        return [position_of.get(key(name)) for name in wanted]

    def encode(self, table: Table | None, n_rows: int) -> np.ndarray:
        """(rows, features), with NaN for a column that the table lacks, and throughout if there is no table."""
        if table is None:
            return np.full((n_rows, sum(column.n_features for column in self.columns)), np.nan)
        blocks = [np.empty((n_rows, 0))]
        for column, position in zip(self.columns, self.positions(table.path, table.names), strict=True):
            if position is None:
                blocks.append(np.full((n_rows, column.n_features), np.nan))
            else:
                blocks.append(column.encode(table, position))
        return np.hstack(blocks)


def view_names(paths: list[str]) -> list[str]:
    """Each table's stem, or its folder's name where stems collide, or else its number."""
    # The catalog's table:DB.NAME goes by its name, as if it were the file DB/NAME.
    paths = [
        path.replace(":", "/").replace(".", "/") if path.startswith(CATALOG_PREFIX) else path
        for path in paths
    ]
    # A glob goes by the folder that it starts from.
    paths = [re.sub(r"/[^/]*\*.*", "", path) if "*" in path else path for path in paths]
    for depth in (-1, -2):
        parts = [PACKED_ENDING.sub("", f"/{path}").split("/")[depth] for path in paths]
        names = [posixpath.splitext(part)[0].replace("__", "_") for part in parts]
        if len(set(names)) == len(names):
            return names
    return [f"view{number}" for number in range(1, len(paths) + 1)]
