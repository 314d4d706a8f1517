"""What each column of a table of features is used for, and why."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa

from dsfusion_core.foundation.errors import listing
from dsfusion_jobs.formats.tables.columns import NEVER_FEATURES, feature_columns, matching, numbers_or_text
from dsfusion_jobs.formats.tables.dialect import key
from dsfusion_jobs.formats.tables.identifiers import why_identifier
from dsfusion_jobs.formats.tables.numerals import MISSING
from dsfusion_jobs.formats.tables.table import Table

NO_WORD = ["", "?"]
_MOST_CATEGORIES = 20  # a column with more words is taken for free text; chosen by hand

_UNPREFIXED = "it has no VIEW__ prefix"
_CONSTANT = "it is empty or constant"
_FREE_TEXT = f"it holds over {_MOST_CATEGORIES} different words"
_NESTED = "it holds neither numbers nor text"
_WORDS = "it holds text, and becomes one column for each word"
# The reasons that get a warning, each as it is said of several columns.
_WARNINGS = {
    _CONSTANT: "are empty or constant, and were left out",
    _FREE_TEXT: f"hold over {_MOST_CATEGORIES} different words, and were left out",
    _NESTED: "hold neither numbers nor text, and were left out",
    _WORDS: "hold text, and became one column for each word",
    _UNPREFIXED: "have no VIEW__ prefix, and were left out (see --columns)",
}
_OF_IDENTIFIERS = "only number or name the rows, and were left out (name one in --columns to use it)"


class ColumnRole(NamedTuple):
    """A column's use. ``reason`` is a clause, or empty. A feature that holds text has ``categories``."""

    name: str
    role: Literal["feature", "label", "group", "identifier", "left out"]
    reason: str = ""
    categories: list[str] | None = None


def identifiers_among(
    table: Table, positions: Sequence[int], columns: Sequence[str] | None
) -> dict[int, str]:
    """The reason for each position that holds an identifier. A column that ``columns`` names in full is none."""
    named = matching(
        table.path, table.names, [name for name in columns or () if "*" not in name], "--columns"
    )
    reasons = {position: why_identifier(table, position) for position in positions if position not in named}
    return {position: reason for position, reason in reasons.items() if reason}


def _by_content(table: Table, position: int) -> ColumnRole:
    name = table.names[position]
    if pa.types.is_nested(table.type_of(position)):
        return ColumnRole(name, "left out", _NESTED)
    values = numbers_or_text(table, position)
    is_text = values.dtype.kind == "U"
    distinct = np.setdiff1d(values, NO_WORD) if is_text else np.unique(values[~np.isnan(values)])
    only_says_missing = is_text and set(np.char.lower(distinct)) <= set(MISSING.to_pylist())
    if len(distinct) < 2 or only_says_missing:
        return ColumnRole(name, "left out", _CONSTANT)
    if not is_text:
        return ColumnRole(name, "feature")
    if len(distinct) > _MOST_CATEGORIES:
        return ColumnRole(name, "left out", _FREE_TEXT)
    return ColumnRole(name, "feature", _WORDS, distinct.tolist())


def column_roles(
    table: Table,
    label: int | None = None,
    group: int | None = None,
    columns: Sequence[str] | None = None,
    ignore: Sequence[str] = (),
) -> list[ColumnRole]:
    """The role of each column. ``label`` and ``group`` are positions; the others are their flags' patterns."""
    taken = [position for position in (label, group) if position is not None]
    candidates, unprefixed = feature_columns(table.path, table.names, taken, columns, ignore)
    identifiers = identifiers_among(table, candidates, columns)
    chosen = set(candidates)

    roles = []
    for position, name in enumerate(table.names):
        if position in taken:
            roles.append(ColumnRole(name, "label" if position == label else "group"))
        elif position in identifiers:
            roles.append(ColumnRole(name, "identifier", identifiers[position]))
        elif position in chosen:
            roles.append(_by_content(table, position))
        elif key(name) in NEVER_FEATURES:
            roles.append(ColumnRole(name, "left out", "a column of this name is never a feature"))
        elif name in unprefixed:
            roles.append(ColumnRole(name, "left out", _UNPREFIXED))
        else:
            roles.append(ColumnRole(name, "left out", "--columns or --ignore leaves it out"))
    return roles


def role_warnings(table_name: str, roles: Sequence[ColumnRole]) -> list[str]:
    """A sentence for each thing that was done with columns and that the user did not ask for."""
    names: dict[str, list[str]] = {}
    for column in roles:
        if remark := _OF_IDENTIFIERS if column.role == "identifier" else _WARNINGS.get(column.reason):
            names.setdefault(remark, []).append(column.name)
    return [f"These columns of {table_name} {remark}: {listing(own)}." for remark, own in names.items()]
