"""The columns of a table of features: which they are, and their values."""

from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsfusion_core.foundation.errors import InputError, suggestion
from dsfusion_jobs.formats.tables.dialect import key
from dsfusion_jobs.formats.tables.numerals import LIKE_A_NUMBER, MISSING
from dsfusion_jobs.formats.tables.table import Table

# What the features job writes beside its features, and the index that pandas saves.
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


def _by_position(wanted: str, column_count: int) -> int | None:
    """The position from 0 that is meant by 1, 2, -1, ``first`` or ``last``, if there is such a column."""
    written = {"first": "1", "last": "-1"}.get(wanted.lower(), wanted)
    if not written.removeprefix("-").isdigit():
        return None
    number = int(written)
    if not 1 <= abs(number) <= column_count:
        return None
    return number - 1 if number > 0 else column_count + number


def locate(path: str, names: Sequence[str], wanted: str, flag: str) -> int:
    """A column by its name; failing that by its position from 1, from -1 at the end, or as ``last``."""
    found = [k for k, name in enumerate(names) if name == wanted]
    if not found:
        found = [k for k, name in enumerate(names) if key(name) == key(wanted)]
    if len(found) > 1:
        raise InputError(
            f"{flag}: {path} has {len(found)} columns called {wanted!r}. Give a position, such as last or -1."
        )
    position = found[0] if found else _by_position(wanted, len(names))
    if position is None:
        raise InputError(f"{flag}: {path} has no column {wanted!r}. {suggestion(wanted, list(names))}")
    return position


def matching(path: str, names: Sequence[str], patterns: Iterable[str], flag: str) -> list[int]:
    """Columns by name, by position, or by a pattern with ``*``. A vector's name stands for all its entries."""
    found = []
    for pattern in patterns:
        alike = [
            k for k, name in enumerate(names) if name.endswith("]") and name.rpartition("[")[0] == pattern
        ]
        if "*" in pattern:
            alike = [k for k, name in enumerate(names) if fnmatchcase(name.lower(), pattern.lower())]
        found += alike or [locate(path, names, pattern, flag)]
    return sorted(set(found))


def _refuse_repeats(path: str, names: Iterable[str]) -> None:
    seen: set[str] = set()
    for name in names:
        if key(name) in seen:
            raise InputError(f"{path} has two columns called {name!r}. Rename or remove one.")
        seen.add(key(name))


def feature_columns(
    path: str,
    names: Sequence[str],
    taken: Iterable[int],
    columns: Sequence[str] | None,
    ignore: Sequence[str],
) -> tuple[list[int], list[str]]:
    """The positions of the features, and the names of the columns that were passed over for lack of a prefix.

    ``taken`` holds the positions that have another use, such as the label's. ``columns`` and ``ignore`` are the
    patterns given to those flags. Where columns are named VIEW__NAME, the others are notes that were carried
    along, and may give the label away.
    """
    barred = set(taken) | set(matching(path, names, ignore, "--ignore"))
    free = [k for k, name in enumerate(names) if k not in barred and key(name) not in NEVER_FEATURES]
    prefixed = [k for k in free if "__" in names[k]]
    passed_over = []
    if columns:
        wanted = set(matching(path, names, columns, "--columns"))
        chosen = [k for k in free if k in wanted]
    elif prefixed:
        chosen = prefixed
        passed_over = [names[k] for k in free if "__" not in names[k]]
    else:
        chosen = free
    if not chosen:
        raise InputError(f"{path} has no column left to use as a feature. Check --columns and --ignore.")
    _refuse_repeats(path, [names[k] for k in chosen])
    return chosen, passed_over


def _mostly_numbers(cells: pa.Array) -> bool:
    """Whether more than half of the cells that are not missing look like numbers."""
    given = cells.filter(pc.invert(pc.is_in(pc.utf8_lower(cells), MISSING)))
    numbers = given.filter(pc.match_substring_regex(given, LIKE_A_NUMBER))
    return 2 * len(numbers) > len(given)


def numbers_or_text(table: Table, column: int) -> np.ndarray:
    """float64 with NaN for missing; or, if most cells are words, text. A stray word among numbers is an error."""
    try:
        values = table.numbers(column)
    except InputError:
        cells = table.strings(column, allow_empty=True)
        if _mostly_numbers(cells):
            raise
        return np.array(cells.to_pylist(), str)
    return np.where(np.isinf(values), np.nan, values)


def labels_of(table: Table, column: int) -> np.ndarray:
    """As text, empty where there is none. ``NA`` is a label like any other; ``?`` and Hive's null are not."""
    labels = table.text(column, allow_empty=True)
    return np.where(np.isin(labels, ["?", "\\N"]), "", labels)
