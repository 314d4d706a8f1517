"""Finding the labels, the features and the views among the columns of one table or several."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

import numpy as np

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_core.learning.shared.views import views_by_prefix
from dsfusion_jobs.classify.options import ColumnOptions
from dsfusion_jobs.formats.models.encoding import InputColumn, TableEncoding, view_names
from dsfusion_jobs.formats.tables.columns import locate, matching
from dsfusion_jobs.formats.tables.roles import ColumnRole, column_roles, role_warnings
from dsfusion_jobs.formats.tables.spellings import plain_label
from dsfusion_jobs.formats.tables.table import Table


@dataclass(frozen=True, eq=False)
class SharedColumn:
    """A column that any of the tables may have, and on which those agree."""

    values: np.ndarray | None  # None if no table has it
    positions: list[int | None]  # in each table


def shared_column(
    tables: list[Table], name: str | None, read: Callable[[Table, int], np.ndarray], flag: str = ""
) -> SharedColumn:
    """Read a column from every table that has it. If a ``flag`` named it, one must."""
    positions: list[int | None] = []
    faults = []
    for table in tables:
        try:
            positions.append(None if name is None else locate(table.path, table.names, name, flag))
        except InputError as fault:
            positions.append(None)
            faults.append(fault)

    copies = [(table, read(table, k)) for table, k in zip(tables, positions, strict=True) if k is not None]
    if not copies:
        if flag and faults:
            raise faults[0]
        return SharedColumn(None, positions)

    first_table, values = copies[0]
    for table, other_values in copies[1:]:
        written = values.astype(str), other_values.astype(str)
        differs = written[0] != written[1]
        differs[differs] = [
            plain_label(written[0][k]) != plain_label(written[1][k]) for k in np.flatnonzero(differs)
        ]
        if differs.any():
            raise InputError(
                f"{table.place(int(differs.argmax()))}: its {name} is not that of {first_table.path}. Put "
                "the tables' rows in one order."
            )
    return SharedColumn(values, positions)


def read_targets(tables: list[Table], patterns: list[str]) -> np.ndarray:
    """(rows, targets), from the first table that has them all."""
    holder = next((table for table in tables if all(map(table.has, patterns))), tables[0])
    columns = [holder.numbers(k) for k in matching(holder.path, holder.names, patterns, "--targets")]
    return np.reshape(columns, (-1, len(holder))).T


def feature_names(encodings: list[TableEncoding]) -> list[str]:
    """With several tables, each one's name is its features' prefix, and so their view."""
    return [name for encoding in encodings for name in encoding.features(prefixed=len(encodings) > 1)]


def _matches(feature: str, pattern: str) -> bool:
    """The features ``site=x`` of a text column and ``code[0]`` of a vector also go by their column's name."""
    spellings = (feature.lower(), feature.lower().partition("=")[0], feature.lower().partition("[")[0])
    return any(spelling == pattern or fnmatchcase(spelling, pattern) for spelling in spellings)


def views_by_pattern(names: list[str], patterns: dict[str, str]) -> dict[str, list[int]]:
    """The positions of each view's features, from patterns such as ``ecg__*|age``; by default from prefixes."""
    views = {}
    for view, alternatives in patterns.items():
        positions: set[int] = set()
        for alternative in alternatives.split("|"):
            pattern = alternative.strip().lower()
            hits = {position for position, name in enumerate(names) if _matches(name, pattern)}
            if not hits:
                raise InputError(f"--views: {pattern!r} matches no feature. They are {listing(names)}.")
            positions |= hits
        views[view] = sorted(positions)
    return views or views_by_prefix(names)


def _meant_for(table: Table, tables: list[Table], patterns: list[str]) -> list[str]:
    """Without the names that only another of the tables has, which are no error."""
    return [name for name in patterns if table.has(name) or not any(other.has(name) for other in tables)]


def _within_views(encodings: list[TableEncoding], patterns: dict[str, str]) -> list[TableEncoding]:
    """Without the columns that no view takes, so that every method sees the same features."""
    names = feature_names(encodings)
    used = {names[k] for positions in views_by_pattern(names, patterns).values() for k in positions}
    prefixed = len(encodings) > 1
    narrowed = []
    for encoding in encodings:
        columns = [
            column
            for column in encoding.columns
            if used.intersection(encoding.column_features(column, prefixed))
        ]
        narrowed.append(replace(encoding, columns=columns))
    return narrowed


def choose_features(
    tables: list[Table],
    has_headers: list[bool],
    label: SharedColumn,
    group: SharedColumn,
    options: ColumnOptions,
    warnings: list[str],
) -> tuple[list[TableEncoding], list[list[ColumnRole]]]:
    """How each table's features are read, and the role of each of its columns. It adds to ``warnings``."""
    patterns = options.columns
    if not patterns and options.views:
        patterns = ["*"]  # the views will choose

    encodings = []
    all_roles = []
    for number, name in enumerate(view_names([table.path for table in tables])):
        table = tables[number]
        wanted = _meant_for(table, tables, patterns) if patterns else None
        ignored = _meant_for(table, tables, options.ignore + options.targets)
        roles = column_roles(table, label.positions[number], group.positions[number], wanted, ignored)
        all_roles.append(roles)
        warnings += role_warnings(name, roles)
        columns = [InputColumn(k, role.categories) for k, role in enumerate(roles) if role.role == "feature"]
        encodings.append(
            TableEncoding(name, table.names, has_headers[number], label.positions[number], columns)
        )
    encodings = _within_views(encodings, options.views)
    for encoding, roles in zip(encodings, all_roles, strict=True):
        used = {column.position for column in encoding.columns}
        for position, column in enumerate(roles):
            if column.role == "feature" and position not in used:
                roles[position] = ColumnRole(column.name, "left out", "no view takes it")
    return encodings, all_roles
