"""The columns that say what a model answered."""

import numpy as np
import pyarrow as pa

from dsfusion_core.learning.base import Verdict


def answer_fields(classes: list[str]) -> list[tuple[str, pa.DataType]]:
    numbers = ["confidence", "uncertainty", *(f"score_{name}" for name in classes)]
    return [
        ("predicted", pa.string()),
        ("scores", pa.list_(pa.float64())),
        *((name, pa.float64()) for name in numbers),
    ]


def answer_columns(verdict: Verdict, classes: list[str]) -> list[pa.Array]:
    scores = np.ascontiguousarray(verdict.scores, float)
    lists = pa.ListArray.from_arrays(
        np.arange(len(scores) + 1, dtype=np.int32) * len(classes), scores.ravel()
    )
    uncertainty = (
        pa.nulls(len(scores), pa.float64()) if verdict.uncertainty is None else pa.array(verdict.uncertainty)
    )
    return [
        pa.array(classes).take(scores.argmax(axis=1)),
        lists,
        pa.array(scores.max(axis=1)),
        uncertainty,
        *map(pa.array, scores.T),
    ]


def text_or_null(cells: np.ndarray) -> pa.Array:
    return pa.array(cells.astype(object), pa.string(), mask=cells == "")
