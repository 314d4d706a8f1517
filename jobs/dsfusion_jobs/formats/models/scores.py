"""The columns that say what a model answered."""

import numpy as np
import pyarrow as pa

from dsfusion_core.learning.shared.contract import Verdict


def answer_fields(classes: list[str]) -> list[tuple[str, pa.DataType]]:
    """The names and types of ``answer_columns``."""
    fields = [
        ("predicted", pa.string()),
        ("scores", pa.list_(pa.float64())),
        ("confidence", pa.float64()),
        ("uncertainty", pa.float64()),
    ]
    return fields + [(f"score_{name}", pa.float64()) for name in classes]


def answer_columns(verdict: Verdict, classes: list[str]) -> list[pa.Array]:
    """A verdict as columns. The uncertainty is null for a model that has none."""
    scores = np.ascontiguousarray(verdict.scores, float)
    predicted = pa.array(classes).take(scores.argmax(axis=1))
    row_starts = np.arange(len(scores) + 1, dtype=np.int32) * len(classes)
    score_lists = pa.ListArray.from_arrays(row_starts, scores.ravel())
    confidence = pa.array(scores.max(axis=1))
    uncertainty = pa.nulls(len(scores), pa.float64())
    if verdict.uncertainty is not None:
        uncertainty = pa.array(verdict.uncertainty)
    return [predicted, score_lists, confidence, uncertainty] + [pa.array(column) for column in scores.T]


def text_or_null(cells: np.ndarray) -> pa.Array:
    """A column of text, with null for an empty cell."""
    return pa.array(cells.astype(object), pa.string(), mask=cells == "")
