"""An evaluation from start to end, on Spark data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark import RDD, SparkContext
from pyspark.sql import DataFrame

from dsfusion_core import InputError
from dsfusion_jobs.classify import metrics
from dsfusion_jobs.classify.dataset import Dataset, build, gather
from dsfusion_jobs.classify.fitting import Answer, Outcome, run_trials
from dsfusion_jobs.classify.settings import Study
from dsfusion_jobs.classify.trials import Trial, plan
from dsfusion_jobs.formats.models.scores import answer_columns, answer_fields
from dsfusion_jobs.formats.tables.reader import Table
from dsfusion_jobs.runtime.blocks import from_frame, to_frame
from dsfusion_jobs.runtime.session import check_executors, input_errors
from dsfusion_jobs.runtime.settings import checked
from dsfusion_jobs.runtime.tasks import map_capped, on_disk


@dataclass(frozen=True, eq=False)
class Evaluation:
    """``outcomes`` is persisted. ``remarks`` are the outcomes without their answers."""

    outcomes: "RDD[Outcome]"
    remarks: list[Outcome]
    summaries: dict[str, metrics.Summary]
    tables: dict[str, pd.DataFrame]
    schema: pa.Schema
    predictions: "RDD[pa.Table]"
    predicted_rows: int


def run_evaluation(
    context: SparkContext, data: Dataset, study: Study, trials: list[Trial], partitions: int | None
) -> Evaluation:
    if not any((data.truth(trial.fold.test) >= 0).any() for trial in trials):
        raise InputError(
            "Every test row has an ambiguous label, so nothing can be scored. Add rows with one label."
        )
    outcomes = on_disk(run_trials(context, data, study, trials, partitions))
    listed = outcomes.map(
        lambda o: (
            Outcome([], o.notes, o.choice, o.saved),
            sum(len(a.rows) for a in o.answers if not metrics.is_side_study(a.model)),
        )
    ).collect()
    light = context.broadcast(
        Dataset(data.x[:0], data.rows, data.index, data.classes, [], {}, *[np.empty(0)] * 3)
    )
    answers = outcomes.flatMap(lambda outcome: outcome.answers).coalesce(2 * context.defaultParallelism)
    by_model = answers.groupBy(lambda answer: answer.model, context.defaultParallelism)
    summaries = {
        s.model: s
        for s in map_capped(
            by_model, lambda groups: (metrics.summarise(*group, light.value) for group in groups)
        ).collect()
    }
    fields = [
        ("row", pa.int64()),
        ("model", pa.string()),
        ("fold", pa.int64()),
        ("repeat", pa.int64()),
        ("truth", pa.string()),
    ]
    schema = pa.schema([*fields, *answer_fields(data.classes)])

    def as_table(answer: Answer) -> pa.Table:
        known, count = light.value, len(answer.rows)
        keys = [
            known.index[answer.rows],
            *(pa.repeat(value, count) for value in (answer.model, answer.fold, answer.repeat)),
        ]
        return pa.table(
            [
                *keys,
                known.rows.labels[answer.rows].astype(object),
                *answer_columns(answer.verdict, known.classes),
            ],
            schema=schema,
        )

    tables = metrics.tables(summaries, data.classes, study.group is not None)
    if choices := [remark.choice for remark, _ in listed if remark.choice]:
        tables["choices"] = pd.DataFrame(choices).astype({"repeat": "Int64", "fold": "Int64"})
    predictions = answers.filter(lambda answer: not metrics.is_side_study(answer.model)).map(as_table)
    return Evaluation(
        outcomes,
        [remark for remark, _ in listed],
        summaries,
        tables,
        schema,
        predictions,
        sum(count for _, count in listed),
    )


def evaluate(frame: DataFrame, seed: int = 0, **study: Any) -> tuple[DataFrame, dict[str, pd.DataFrame]]:
    """The ``predictions`` for a DataFrame of features, and the small tables by name. ``study`` takes the flags' names."""
    check_executors(spark := frame.sparkSession)
    settings = checked(Study, study)
    with input_errors():
        blocks = on_disk(from_frame(frame).map(lambda rows: Table("frame", rows, np.arange(len(rows)), "")))
        tables, index = gather({"frame": blocks}, settings, seed)
        blocks.unpersist()
        data, _, warnings = build(tables, [True], index, settings)
        found = run_evaluation(
            spark.sparkContext, data, settings, plan(data, settings, seed, False, warnings), None
        )
    warnings += dict.fromkeys(note for remark in found.remarks for note in remark.notes)
    return to_frame(spark, found.predictions, found.schema), found.tables | {
        "warnings": pd.DataFrame({"warning": warnings})
    }
