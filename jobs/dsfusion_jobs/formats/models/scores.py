"""The columns that say what a model answered."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dsfusion_core.learning.shared.verdict import Verdict

COVERAGE_HELP = "Add sets that hold the true class this often."
ABSTAIN_HELP = "Make no decision whose confidence is under this."

ABSTAINED = "abstained"
UNKNOWN = "unknown"
_STATUSES = pa.array(["decided", UNKNOWN, ABSTAINED])

CAUTION_FIELDS = [("status", pa.string()), ("prediction_set", pa.string()), ("set_size", pa.int64())]
"""The last of ``answer_fields``."""


@dataclass(frozen=True)
class Caution:
    """What ``--coverage`` and ``--abstain-below`` ask for."""

    coverage: float | None = None
    abstain_below: float = 0.0


def answer_fields(classes: list[str]) -> list[tuple[str, pa.DataType]]:
    """The names and types of ``answer_columns``."""
    fields = [
        ("predicted", pa.string()),
        ("scores", pa.list_(pa.float64())),
        ("confidence", pa.float64()),
        ("uncertainty", pa.float64()),
    ]
    return fields + [(f"score_{name}", pa.float64()) for name in classes] + CAUTION_FIELDS


def names_in_each_row(is_named: np.ndarray, names: list[str], of_all: str | None = None) -> pa.Array:
    """Each row of a (rows, names) mask as ``a|b``; null if it has none, and ``of_all``, if given, for all."""
    packed = np.ascontiguousarray(np.packbits(is_named, axis=1))
    keys = packed.view(f"V{packed.shape[1]}")[:, 0]
    _, first_rows, pattern_of_row = np.unique(keys, return_index=True, return_inverse=True)
    written = [
        of_all if of_all and pattern.all() else "|".join(sorted(np.compress(pattern, names))) or None
        for pattern in is_named[first_rows]
    ]
    return pa.array(written, pa.string()).take(pattern_of_row)


def answer_columns(verdict: Verdict, classes: list[str], caution: Caution) -> list[pa.Array]:
    """A verdict as columns. The uncertainty is null for a model that has none, and the sets without a coverage."""
    scores = np.ascontiguousarray(verdict.scores, float)
    n_rows = len(scores)
    confidence = scores.max(axis=1)
    abstains = confidence < caution.abstain_below
    is_unknown = np.zeros(n_rows, int) if verdict.is_unknown is None else verdict.is_unknown.astype(int)

    row_starts = np.arange(n_rows + 1, dtype=np.int32) * len(classes)
    columns = [
        pa.array(classes).take(pa.array(scores.argmax(axis=1), mask=abstains)),
        pa.ListArray.from_arrays(row_starts, scores.ravel()),
        pa.array(confidence),
        pa.nulls(n_rows, pa.float64()) if verdict.uncertainty is None else pa.array(verdict.uncertainty),
        *(pa.array(column) for column in scores.T),
        _STATUSES.take(np.where(abstains, _STATUSES.index(ABSTAINED).as_py(), is_unknown)),
    ]
    if caution.coverage is None:
        return [*columns, pa.nulls(n_rows, pa.string()), pa.nulls(n_rows, pa.int64())]
    sets = verdict.prediction_sets(caution.coverage)
    return [*columns, names_in_each_row(sets, classes, of_all="*"), pa.array(sets.sum(axis=1))]


def text_or_null(cells: np.ndarray) -> pa.Array:
    """A column of text, with null for an empty cell."""
    return pa.array(cells.astype(object), pa.string(), mask=cells == "")
