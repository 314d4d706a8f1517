"""An evaluation from start to end, on Spark data."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark import RDD, SparkContext
from pyspark.sql import DataFrame

from dsfusion_core import InputError
from dsfusion_jobs.classify.dataset import Dataset, build_dataset
from dsfusion_jobs.classify.fitting import run_fits
from dsfusion_jobs.classify.gathering import gather
from dsfusion_jobs.classify.metrics import ModelSummary, is_side_study, summarise, summary_tables
from dsfusion_jobs.classify.outcomes import FitOutcome, FoldAnswer
from dsfusion_jobs.classify.planning import PlannedFit, plan_fits
from dsfusion_jobs.classify.settings import EvaluationSettings
from dsfusion_jobs.formats.models.scores import Caution, answer_columns, answer_fields
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.runtime.blocks import from_frame, to_frame
from dsfusion_jobs.runtime.session import check_executors, input_errors
from dsfusion_jobs.runtime.settings import checked
from dsfusion_jobs.runtime.tasks import map_capped, on_disk


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The results of all the fits. The predictions stay on the executors."""

    outcomes: "RDD[FitOutcome]"  # persisted, since ``predictions`` is made from it
    predictions: "RDD[pa.Table]"
    schema: pa.Schema  # of the predictions
    n_predictions: int
    summaries: dict[str, ModelSummary]
    tables: dict[str, pd.DataFrame]  # the small ones, by name
    notes: list[str]  # what the estimators had to drop or replace
    saved: bytes | None  # the final model's ``model.skops``, if one was planned


def _prediction_schema(classes: list[str]) -> pa.Schema:
    keys = [("row", pa.int64()), ("model", pa.string()), ("fold", pa.int64()), ("repeat", pa.int64())]
    return pa.schema([*keys, ("truth", pa.string()), *answer_fields(classes)])


def _as_predictions(answer: FoldAnswer, data: Dataset, schema: pa.Schema, caution: Caution) -> pa.Table:
    n_rows = len(answer.rows)
    columns = [
        data.row_numbers[answer.rows],
        pa.repeat(answer.model, n_rows),
        pa.repeat(answer.fold, n_rows),
        pa.repeat(answer.repeat, n_rows),
        data.rows.labels[answer.rows].astype(object),
    ]
    return pa.table(columns + answer_columns(answer.verdict, data.classes, caution), schema=schema)


def _for_the_driver(outcome: FitOutcome) -> tuple[FitOutcome, int]:
    """The outcome without its answers, and how many predictions those make."""
    n_predictions = sum(len(answer.rows) for answer in outcome.answers if not is_side_study(answer.model))
    return replace(outcome, answers=[]), n_predictions


def run_evaluation(
    context: SparkContext,
    data: Dataset,
    fits: list[PlannedFit],
    by_subject: bool,
    caution: Caution,
    partitions: int | None,
) -> Evaluation:
    """Run the fits, and score each model; ``by_subject`` also scores each subject."""
    if not any((data.truth(fit.fold.test) >= 0).any() for fit in fits):
        raise InputError(
            "Every test row has an ambiguous label, so nothing can be scored. Add rows with one label."
        )
    outcomes = on_disk(run_fits(context, data, fits, partitions))
    without_answers, prediction_counts = zip(*outcomes.map(_for_the_driver).collect(), strict=True)

    # Each model's answers meet on one executor, to be scored.
    labels = context.broadcast(data.without_features())
    answers = outcomes.flatMap(lambda outcome: outcome.answers).coalesce(2 * context.defaultParallelism)
    by_model = answers.groupBy(lambda answer: answer.model, context.defaultParallelism)
    scored = map_capped(
        by_model, lambda groups: (summarise(name, own, labels.value, caution) for name, own in groups)
    )
    summaries = {summary.model: summary for summary in scored.collect()}

    tables = summary_tables(summaries, data.classes, by_subject)
    choices = [asdict(outcome.choice) for outcome in without_answers if outcome.choice]
    if choices:
        tables["choices"] = pd.DataFrame(choices).astype({"repeat": "Int64", "fold": "Int64"})

    schema = _prediction_schema(data.classes)
    main_answers = answers.filter(lambda answer: not is_side_study(answer.model))
    return Evaluation(
        outcomes=outcomes,
        predictions=main_answers.map(lambda answer: _as_predictions(answer, labels.value, schema, caution)),
        schema=schema,
        n_predictions=sum(prediction_counts),
        summaries=summaries,
        tables=tables,
        notes=list(dict.fromkeys(note for outcome in without_answers for note in outcome.notes)),
        saved=next((outcome.saved for outcome in without_answers if outcome.saved), None),
    )


def evaluate(frame: DataFrame, seed: int = 0, **study: Any) -> tuple[DataFrame, dict[str, pd.DataFrame]]:
    """Fit a method of fusion and its simple rivals on a Spark DataFrame, and score them on held-out rows.

    Parameters
    ----------
    frame : pyspark.sql.DataFrame
        One row for each example, with its label and its features. Every executor holds it whole, so it may have
        20 million cells and 500,000 rows at most, unless ``sample`` is given.
    seed : int, default 0
        Seeds the folds and the estimators.
    **study
        The flags of ``dsfusion classify``, with underscores: ``label``, ``group``, ``method``, ``split``,
        ``folds``, ``min_class_rows`` and so on. Those that name files are not taken.

    Returns
    -------
    predictions : pyspark.sql.DataFrame
        One row for each model, repeat and test row: ``row``, ``model``, ``fold``, ``repeat``, ``truth``,
        ``predicted``, ``scores``, ``confidence``, ``uncertainty``, ``score_CLASS``, ``status``, ``prediction_set``
        and ``set_size``. The method's own model is
        ``fused``.
    tables : dict of str to pandas.DataFrame
        ``metrics``, ``recalls``, ``faults`` and ``warnings``; and, where they apply, ``subjects``, ``ablation``, ``scarce``
        and ``choices``.

    Raises
    ------
    InputError
        If a setting is not allowed, a column is missing, the frame is too large, or the split leaves nothing to
        learn from or to test.

    Examples
    --------
    >>> from pyspark.sql import SparkSession
    >>> from sklearn.datasets import load_wine
    >>> from dsfusion_jobs.classify import evaluate
    >>> spark = SparkSession.builder.getOrCreate()
    >>> frame = spark.createDataFrame(load_wine(as_frame=True).frame)
    >>> predictions, tables = evaluate(frame, label="target", members="lda", rules="mean", folds=2)
    >>> predictions.where("model = 'fused'").count()
    178
    """
    spark = frame.sparkSession
    check_executors(spark)
    design = checked(EvaluationSettings, study).design()
    warnings: list[str] = []
    with input_errors():
        blocks = on_disk(from_frame(frame).map(lambda rows: Table("frame", rows, np.arange(len(rows)), "")))
        tables, row_numbers = gather({"frame": blocks}, design.columns, design.sample, seed)
        blocks.unpersist()
        data = build_dataset(tables, [True], row_numbers, design.columns, design.labels, warnings)
        fits = plan_fits(data, design.models, design.split, seed, warnings)
        evaluation = run_evaluation(
            spark.sparkContext, data, fits, design.split.has_group, design.caution, partitions=None
        )
    small_tables = evaluation.tables | {"warnings": pd.DataFrame({"warning": warnings + evaluation.notes})}
    return to_frame(spark, evaluation.predictions, evaluation.schema), small_tables
