"""A model's answers for blocks of rows, on the executors."""

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame

from dsfusion_core.foundation.errors import InputError
from dsfusion_core.learning.base import Fuser, Verdict
from dsfusion_jobs.formats.models.encoding import Source
from dsfusion_jobs.formats.models.scores import answer_columns, answer_fields, text_or_null
from dsfusion_jobs.formats.models.stored import Model
from dsfusion_jobs.formats.tables.reader import Table
from dsfusion_jobs.predict.inputs import Reader, reader_for
from dsfusion_jobs.runtime.blocks import from_frame, to_frame
from dsfusion_jobs.runtime.session import check_executors
from dsfusion_jobs.runtime.tasks import map_capped


def answer_block(
    first: int, tables: list[Table], reader: Reader, adapted: dict[str, Fuser], schema: pa.Schema
) -> tuple[pa.Table, Counter]:
    """The block's predictions, and counts for the report."""
    general, x, truth = reader.model.estimator, reader.matrix(tables), reader.truth(tables)
    people = reader.people(tables) if adapted and "" not in adapted else np.full(len(x), "")
    if len(adapted) > 1 and not people[0]:
        raise InputError(
            f"--baseline holds several people, so {tables[0].path} needs the column {reader.model.group!r}."
        )
    scores, uncertainty, counts = (
        np.empty((len(x), len(general.classes_))),
        np.empty(len(x)),
        Counter[tuple](),
    )
    for name in np.unique(people).tolist():
        model = adapted.get(name, general) if name or not adapted else next(iter(adapted.values()))
        verdict = model._verdict(x[people == name])
        scores[people == name], uncertainty[people == name] = verdict.scores, verdict.uncertainty
        counts["general", name] += bool(adapted) and model is general
    columns = [first + np.arange(len(x))]
    for name in schema.names[1 : schema.names.index("truth")]:
        table = next(table for table in tables if table.has(name))
        columns.append(
            pa.array(table.numbers(name), from_pandas=True)
            if name.endswith("_s")
            else table.strings(name, allow_empty=True)
        )
    answers = answer_columns(Verdict(scores, uncertainty), general.classes_.tolist())
    counts.update(zip(["pair"] * len(x), truth.tolist(), answers[0].to_pylist(), strict=True))
    counts.update(
        zip(["uncertainty"] * len(x), np.minimum(uncertainty * 20, 19).astype(int).tolist(), strict=True)
    )
    counts["blank",] += int(np.isnan(x).all(axis=1).sum())
    return pa.table([*columns, text_or_null(truth), *answers], schema=schema), +counts


def predict_frame(estimator: Fuser, frame: DataFrame) -> DataFrame:
    """The frame with a fitted estimator's answers added. The estimator must have been fitted on named columns."""
    check_executors(frame.sparkSession)
    names, classes = estimator._names(), [str(name) for name in estimator.classes_]
    source = Source("frame", names, True, None, [(k, None) for k in range(len(names))])
    views = {
        view: list(columns)
        for view, columns in (getattr(estimator, "views_", None) and estimator.views_.items())
        or [("all", range(len(names)))]
    }
    shared = frame.sparkSession.sparkContext.broadcast(
        reader_for(Model(estimator, [source], views, "", None), ["the frame"], [frame.columns])[0]
    )
    schema = pa.schema([*frame.limit(0).toArrow().schema, *answer_fields(classes)])

    def work(blocks: Iterable[pa.Table]) -> Iterator[pa.Table]:
        for rows in filter(len, blocks):
            verdict = shared.value.model.estimator._verdict(
                shared.value.matrix([Table("the frame", rows, np.arange(len(rows)), "")])
            )
            yield pa.table([*rows.columns, *answer_columns(verdict, classes)], schema=schema)

    return to_frame(frame.sparkSession, map_capped(from_frame(frame), work), schema)
