"""Columns that only number or name the rows. In a table that is sorted by class, they give the label away."""

import re

import numpy as np

from dsfusion_core import InputError
from dsfusion_jobs.formats.tables.dialect import key
from dsfusion_jobs.formats.tables.table import Table

# Id, patient_id and sampleID; but not lipid.
_NAMED_AS_ID = re.compile(r"(?i:(^|[\W_])(id|uid|rowid)$)|[a-z]I[dD]$")
# What R, readr, Spark, pandas and people call a column of row numbers. A measurement could have such a name too.
_NAMED_AS_ROW_NUMBER = re.compile(
    r"x(\.?\d)?|\.\.\.\d+|_c0|v1|column_?1|unnamed:_[\d.]+|level_0|index|idx|key|#|"
    r"(row|line|obs|case|sample|serial|record)(_?(names?|number|num|no|nr))?|(s\.?_?)?(no|nr)\.?"
)
# Both chosen by hand: the rows that show counting under any name, and the share of them that must count on.
_LEAST_ROWS = 20
_COUNTING_SHARE = 0.9


def _whole_numbers(table: Table, position: int) -> np.ndarray | None:
    try:
        values = table.numbers(position)
    except InputError:
        return None
    return values if np.isfinite(values).all() and (values == np.round(values)).all() else None


def why_identifier(table: Table, position: int) -> str:
    """Why the column is taken for an identifier, as a clause. Empty if it is not."""
    name = table.names[position]
    if "__" in name:  # it is named as a view's feature
        return ""
    if _NAMED_AS_ID.search(name):
        return "it is named as an identifier"

    has_telling_name = _NAMED_AS_ROW_NUMBER.fullmatch(key(name)) is not None
    if len(table) < (3 if has_telling_name else _LEAST_ROWS):
        return ""
    values = _whole_numbers(table, position)
    if values is None:
        return ""
    steps = np.diff(values)
    counts_on = np.mean(steps == 1) >= _COUNTING_SHARE  # it may start again in each part
    is_shuffled_count = (np.diff(np.sort(values)) == 1).all()
    only_rises = (steps > 0).all()  # as it does once rows were taken out
    if counts_on or is_shuffled_count or (has_telling_name and only_rises):
        return "it only numbers the rows"
    return ""
