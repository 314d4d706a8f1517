"""A model's answers for blocks of rows, on the executors."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
from pyspark import RDD
from pyspark.sql import DataFrame

from dsfusion_core.foundation.errors import InputError
from dsfusion_core.learning.shared.contract import StagedClassifier, Verdict
from dsfusion_jobs.formats.models.encoding import InputColumn, TableEncoding
from dsfusion_jobs.formats.models.scores import answer_columns, answer_fields, text_or_null
from dsfusion_jobs.formats.models.stored import ModelDescription
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.predict.alignment import AlignedBlock
from dsfusion_jobs.predict.columns import ModelInputs, find_inputs
from dsfusion_jobs.runtime.blocks import from_frame, to_frame
from dsfusion_jobs.runtime.session import check_executors
from dsfusion_jobs.runtime.tasks import map_capped

UNCERTAINTY_BINS = 20
CARRIED = {"subject": pa.string(), "record": pa.string(), "start_s": pa.float64(), "end_s": pa.float64()}
"""Columns that the predictions repeat, where a table has them."""


@dataclass(frozen=True)
class PredictionCounts:
    """What the report needs. The counts of blocks add up."""

    by_truth_and_prediction: Counter[tuple[str, str]] = field(default_factory=Counter)
    by_uncertainty_bin: Counter[int] = field(default_factory=Counter)
    without_baseline: frozenset[str] = frozenset()  # people for whom the general committee answered
    blank_rows: int = 0  # with no feature at all

    def __add__(self, other: "PredictionCounts") -> "PredictionCounts":
        return PredictionCounts(
            self.by_truth_and_prediction + other.by_truth_and_prediction,
            self.by_uncertainty_bin + other.by_uncertainty_bin,
            self.without_baseline | other.without_baseline,
            self.blank_rows + other.blank_rows,
        )


@dataclass(frozen=True, eq=False)
class Predictor:
    """Everything that an executor needs to answer a block."""

    estimator: StagedClassifier
    adapted: dict[str, StagedClassifier]  # a committee for each person of the baseline; "" if it named nobody
    inputs: ModelInputs
    carried: list[str]  # those of ``CARRIED`` that the tables have

    @property
    def schema(self) -> pa.Schema:
        """Of the table ``predictions``."""
        carried = [(name, CARRIED[name]) for name in self.carried]
        answers = answer_fields(self.inputs.description.classes)
        return pa.schema([("row", pa.int64()), *carried, ("truth", pa.string()), *answers])

    def predict(self, block: AlignedBlock) -> tuple[pa.Table, PredictionCounts]:
        """The block's predictions, and its counts for the report."""
        x = self.inputs.features(block.tables)
        truth = self.inputs.truth(block.tables)
        people = self._people(block.tables)
        classes = self.inputs.description.classes

        scores = np.empty((len(x), len(classes)))
        uncertainty = np.empty(len(x))
        without_baseline = set()
        for name in np.unique(people).tolist():
            estimator = self._estimator_for(name)
            if self.adapted and estimator is self.estimator:
                without_baseline.add(name)
            rows = people == name
            verdict = estimator.answer(x[rows])
            scores[rows] = verdict.scores
            uncertainty[rows] = verdict.uncertainty

        row_numbers = block.first_row + np.arange(len(x))
        carried = [_carried_column(block.tables, name) for name in self.carried]
        answers = answer_columns(Verdict(scores, uncertainty), classes)
        predictions = pa.table([row_numbers, *carried, text_or_null(truth), *answers], schema=self.schema)

        bins = np.minimum(uncertainty * UNCERTAINTY_BINS, UNCERTAINTY_BINS - 1).astype(int)
        counts = PredictionCounts(
            Counter(zip(truth.tolist(), predictions["predicted"].to_pylist(), strict=True)),
            Counter(bins.tolist()),
            frozenset(without_baseline),
            blank_rows=int(np.isnan(x).all(axis=1).sum()),
        )
        return predictions, counts

    def _people(self, tables: list[Table]) -> np.ndarray:
        """Each row's person, or empty text where that makes no difference."""
        if not self.adapted or "" in self.adapted:
            return np.full(len(tables[0]), "")
        people = self.inputs.people(tables)
        if len(self.adapted) > 1 and not people[0]:
            raise InputError(
                f"--baseline holds several people, so {tables[0].path} needs the column "
                f"{self.inputs.description.group!r}."
            )
        return people

    def _estimator_for(self, person: str) -> StagedClassifier:
        if self.adapted and not person:  # rows that name nobody are of the baseline's one person
            return next(iter(self.adapted.values()))
        return self.adapted.get(person, self.estimator)


def _carried_column(tables: list[Table], name: str) -> pa.Array:
    table = next(table for table in tables if table.has(name))
    if CARRIED[name] == pa.string():
        return table.strings(name, allow_empty=True)
    return pa.array(table.numbers(name), from_pandas=True)


def predict_blocks(
    blocks: "RDD[AlignedBlock]", predictor: Predictor
) -> "RDD[tuple[pa.Table, PredictionCounts]]":
    """Send the predictor to the executors once, and answer every block."""
    broadcast = blocks.context.broadcast(predictor)
    return map_capped(blocks, lambda partition: map(broadcast.value.predict, partition))


def _describe_estimator(estimator: StagedClassifier) -> ModelDescription:
    """An estimator that was fitted from Python reads one table of numbers."""
    names = estimator.input_names()
    positions = range(len(names))
    views = getattr(estimator, "views_", {"all": positions})
    return ModelDescription(
        method=type(estimator).__name__,
        classes=[str(name) for name in estimator.classes_],
        label="",
        group=None,
        views={view: list(columns) for view, columns in views.items()},
        sources=[
            TableEncoding("frame", names, True, None, [InputColumn(position) for position in positions])
        ],
    )


def predict_frame(estimator: StagedClassifier, frame: DataFrame) -> DataFrame:
    """Add a fitted estimator's answers to a Spark DataFrame.

    Parameters
    ----------
    estimator : LateFusion, NAPS, Committee or DeepFeatures
        Fitted on named columns, such as those of a pandas DataFrame.
    frame : pyspark.sql.DataFrame
        The rows. Columns are matched by name, and a whole view may be absent.

    Returns
    -------
    pyspark.sql.DataFrame
        The frame's columns, then ``predicted`` (as text), ``scores``, ``confidence`` (the highest score),
        ``uncertainty`` (the mass on the whole frame of classes) and ``score_CLASS`` for each class.

    Raises
    ------
    InputError
        If the frame lacks part of a view, or every view.

    Examples
    --------
    >>> from pyspark.sql import SparkSession
    >>> from sklearn.datasets import load_wine
    >>> from dsfusion_core.learning import LateFusion
    >>> from dsfusion_jobs.predict import predict_frame
    >>> spark = SparkSession.builder.getOrCreate()
    >>> X, y = load_wine(return_X_y=True, as_frame=True)
    >>> model = LateFusion(["lda"]).fit(X, y)
    >>> predict_frame(model, spark.createDataFrame(X[:2])).first().predicted
    '0'
    """
    spark = frame.sparkSession
    check_executors(spark)
    description = _describe_estimator(estimator)
    inputs = find_inputs(description, ["the frame"], [frame.columns])
    schema = pa.schema([*frame.limit(0).toArrow().schema, *answer_fields(description.classes)])
    broadcast = spark.sparkContext.broadcast(estimator)

    def with_answers(blocks: Iterable[pa.Table]) -> Iterator[pa.Table]:
        for rows in filter(len, blocks):
            x = inputs.features([Table("the frame", rows, np.arange(len(rows)), "")])
            answers = answer_columns(broadcast.value.answer(x), description.classes)
            yield pa.table([*rows.columns, *answers], schema=schema)

    return to_frame(spark, map_capped(from_frame(frame), with_answers), schema)
