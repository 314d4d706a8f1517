"""A model's inputs, found among the columns of the tables that it is given."""

from dataclasses import dataclass

import numpy as np

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_jobs.formats.models.encoding import view_names
from dsfusion_jobs.formats.models.stored import ModelDescription
from dsfusion_jobs.formats.tables.columns import labels_of, locate
from dsfusion_jobs.formats.tables.dialect import key
from dsfusion_jobs.formats.tables.spellings import one_spelling
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.formats.tables.vectors import with_vectors_spread


@dataclass(frozen=True, eq=False)
class ModelInputs:
    """Reads what a model needs from ``tables``, which are blocks of the same rows of each given table."""

    description: ModelDescription
    table_of_source: list[int | None]  # for each training table, the given one that stands for it, if any
    absent_views: list[str]

    def features(self, tables: list[Table]) -> np.ndarray:
        """(rows, features), with NaN for what is absent."""
        blocks = []
        for source, number in zip(self.description.sources, self.table_of_source, strict=True):
            table = None if number is None else tables[number]
            blocks.append(source.encode(table, len(tables[0])))
        return np.hstack(blocks)

    def truth(self, tables: list[Table]) -> np.ndarray:
        """Each row's label, spelled as the model spells it; or empty text if the tables have none."""
        labels = self._labels(tables)
        return one_spelling(set(labels.tolist()), self.description.classes).apply(labels)

    def _labels(self, tables: list[Table]) -> np.ndarray:
        for source, number in zip(self.description.sources, self.table_of_source, strict=True):
            if number is None or source.label is None:
                continue
            table = tables[number]
            if table.names == source.header:
                return labels_of(table, source.label)
            name = source.header[source.label]
            if source.has_header and source.header.count(name) == 1 and table.has(name):
                return labels_of(table, locate(table.path, table.names, name, "--table"))
        return np.full(len(tables[0]), "")

    def people(self, tables: list[Table]) -> np.ndarray:
        """Each row's subject, or empty text if the tables lack the column that was ``--group``."""
        return text_column(tables, self.description.group, allow_empty=False)


def text_column(tables: list[Table], name: str | None, allow_empty: bool = True) -> np.ndarray:
    """A column from the first table that has it, or empty text if none does."""
    for table in tables:
        if name and table.has(name):
            return table.text(name, allow_empty=allow_empty)
    return np.full(len(tables[0]), "")


def column_uses(description: ModelDescription) -> dict[str, str]:
    """What the model takes each column of its training tables for."""
    uses = {description.group: "group"} if description.group else {}
    for source in description.sources:
        uses |= {source.header[column.position]: "feature" for column in source.columns}
        if source.label is not None:
            uses[source.header[source.label]] = "label"
    return uses


def with_model_vectors(table: Table, description: ModelDescription) -> Table:
    """With a column for each entry of the vectors that the model was trained on."""
    trained_on = {key(name) for source in description.sources for name in source.header}
    return with_vectors_spread(
        table, kept=[name for name in table.names if key(f"{name}[0]") not in trained_on]
    )


def _pair_tables(description: ModelDescription, paths: list[str]) -> list[int | None]:
    """Given tables go with the training tables by name, or else by their order."""
    given = view_names(paths)
    wanted = [source.name for source in description.sources]
    if set(given) <= set(wanted):
        return [given.index(name) if name in given else None for name in wanted]
    if len(given) == len(wanted):
        return list(range(len(wanted)))
    raise InputError(
        f"The model reads the tables {listing(wanted)}, and got {listing(given)}. Give them all in "
        "that order, or some by those names."
    )


def find_inputs(description: ModelDescription, paths: list[str], headers: list[list[str]]) -> ModelInputs:
    """Match the tables, which have these column names, with the model. Only a whole view may be absent."""
    table_of_source = _pair_tables(description, paths)

    # For each feature, its column's name and whether a table has it.
    column_names: list[str] = []
    is_present: list[bool] = []
    for source, number in zip(description.sources, table_of_source, strict=True):
        positions: list[int | None] = [None] * len(source.columns)
        if number is not None:
            positions = source.positions(paths[number], headers[number])
        for column, position in zip(source.columns, positions, strict=True):
            column_names += [source.header[column.position]] * column.n_features
            is_present += [position is not None] * column.n_features

    views = description.views
    absent = [view for view, features in views.items() if not any(is_present[k] for k in features)]
    needed = [view for view in views if view not in absent] or list(views)
    missing = [column_names[k] for view in needed for k in views[view] if not is_present[k]]
    if missing:
        raise InputError(
            f"{paths[0]} lacks the columns {listing(list(dict.fromkeys(missing)))}. Add them, empty if need be; "
            "only a whole view may be absent."
        )
    return ModelInputs(description, table_of_source, absent)
