"""The columns of a table of features: which they are, and their values."""

from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsfusion_core.foundation.errors import InputError, suggestion
from dsfusion_jobs.formats.tables.dialect import key
from dsfusion_jobs.formats.tables.reader import MISSING, Table, is_parquet, numeric_header, table_files
from dsfusion_jobs.storage.files import Storage

NEVER_FEATURES = (
    "subject",
    "record",
    "start_s",
    "end_s",
    "lookback_start_s",
    "label",
    "unnamed:_0",
    "__index_level_0__",
)


def has_header(storage: Storage, path: str, given: bool | None) -> bool:
    """A first row of numbers could be either, so then the user must say."""
    first = table_files(storage, path)[0].path
    if given is None and not is_parquet(storage, first) and numeric_header(storage, first) != "names":
        raise InputError(
            f"{path} starts with a row of numbers, which may be a header or data. Pass --header or --no-header."
        )
    return given is not False


def locate(path: str, names: Sequence[str], wanted: str, flag: str) -> int:
    """A column by its name; failing that by its position from 1, from -1 at the end, or as ``last``."""
    found = [k for k, name in enumerate(names) if name == wanted] or [
        k for k, name in enumerate(names) if key(name) == key(wanted)
    ]
    if len(found) > 1:
        raise InputError(
            f"{flag}: {path} has {len(found)} columns called {wanted!r}. Give a position, such as last or -1."
        )
    position = {"first": "1", "last": "-1"}.get(wanted.lower(), wanted)
    if not found and position.removeprefix("-").isdigit() and 1 <= abs(int(position)) <= len(names):
        found = [int(position) - 1 if int(position) > 0 else len(names) + int(position)]
    if not found:
        raise InputError(f"{flag}: {path} has no column {wanted!r}. {suggestion(wanted, list(names))}")
    return found[0]


def matching(path: str, names: Sequence[str], patterns: Iterable[str], flag: str) -> list[int]:
    """Columns by name, by position, or by a pattern with ``*``."""
    found = []
    for pattern in patterns:
        alike = (
            [k for k, name in enumerate(names) if fnmatchcase(name.lower(), pattern.lower())]
            if "*" in pattern
            else []
        )
        found += alike or [locate(path, names, pattern, flag)]
    return sorted(set(found))


def feature_columns(
    path: str,
    names: Sequence[str],
    taken: Iterable[int],
    columns: Sequence[str] | None,
    ignore: Sequence[str],
) -> tuple[list[int], list[str]]:
    """The positions of the features, and the names of the columns that were passed over for lack of a prefix.

    Where columns are named VIEW__NAME, the others are notes that were carried along, and may give the label away.
    """
    barred = {*taken, *matching(path, names, ignore, "--ignore")}
    free = [k for k, name in enumerate(names) if k not in barred and key(name) not in NEVER_FEATURES]
    wanted = (
        set(matching(path, names, columns, "--columns"))
        if columns
        else {k for k in free if "__" in names[k]} or set(free)
    )
    chosen = [k for k in free if k in wanted]
    if not chosen:
        raise InputError(f"{path} has no column left to use as a feature. Check --columns and --ignore.")
    seen: set[str] = set()
    for k in chosen:
        if key(names[k]) in seen:
            raise InputError(f"{path} has two columns called {names[k]!r}. Rename or remove one.")
        seen.add(key(names[k]))
    return chosen, [] if columns else [names[k] for k in free if k not in wanted]


def numbers_or_text(table: Table, column: int) -> np.ndarray:
    """float64 with NaN for missing; or, if most cells are words, text. A stray word among numbers is an error."""
    try:
        values = table.numbers(column)
    except InputError:
        cells = table.strings(column, allow_empty=True)
        given = cells.filter(pc.invert(pc.is_in(pc.utf8_lower(cells), MISSING)))
        if 2 * pc.sum(
            pc.match_substring_regex(given, r"^[+\-\x{2212}]?[\d.,]+([eE][+-]?\d+)?$").cast(pa.int64())
        ).as_py() > len(given):
            raise
        return np.array(cells.to_pylist(), str)
    return np.where(np.isinf(values), np.nan, values)


def labels_of(table: Table, column: int) -> np.ndarray:
    """As text, empty where there is none. ``NA`` is a label like any other; ``?`` is not."""
    labels = table.text(column, allow_empty=True)
    return np.where(labels == "?", "", labels)
