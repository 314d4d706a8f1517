"""A model's answers for blocks of rows, on the executors."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyspark import RDD
from pyspark.sql import DataFrame

from dsfusion_core.foundation.errors import InputError, check_between
from dsfusion_core.learning.checks.survey import Survey
from dsfusion_core.learning.shared.contract import StagedClassifier
from dsfusion_core.learning.shared.verdict import Verdict
from dsfusion_core.statistics.calibration import check_coverage
from dsfusion_jobs.formats.models.encoding import InputColumn, TableEncoding
from dsfusion_jobs.formats.models.scores import (
    CAUTION_FIELDS,
    Caution,
    answer_columns,
    answer_fields,
    names_in_each_row,
    text_or_null,
)
from dsfusion_jobs.formats.models.stored import ModelDescription
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.predict.alignment import AlignedBlock
from dsfusion_jobs.predict.columns import ModelInputs, find_inputs, text_column
from dsfusion_jobs.predict.counts import PredictionCounts, count_predictions
from dsfusion_jobs.predict.health import Checkup, Origin, Surveyor, rows_by_origin
from dsfusion_jobs.runtime.blocks import from_frame, to_frame
from dsfusion_jobs.runtime.session import check_executors
from dsfusion_jobs.runtime.tasks import map_capped

CARRIED = {"subject": pa.string(), "record": pa.string(), "start_s": pa.float64(), "end_s": pa.float64()}
"""Columns that the predictions repeat, where a table has them."""


class Answered(NamedTuple):
    """The predictions of one block; or, last in each partition, none but the surveys of its rows."""

    predictions: pa.Table | None
    counts: PredictionCounts
    surveys: dict[Origin, Survey]


@dataclass(frozen=True, eq=False)
class Predictor:
    """Everything that an executor needs to answer a block."""

    estimator: StagedClassifier
    adapted: dict[str, StagedClassifier]  # a committee for each person of the baseline; "" if it named nobody
    inputs: ModelInputs
    carried: list[str]  # those of ``CARRIED`` that the tables have
    caution: Caution
    subject_column: str | None  # None if the tables have none
    checkup: Checkup | None = None  # from an earlier pass, if that found something stuck

    @property
    def schema(self) -> pa.Schema:
        """Of the table ``predictions``."""
        carried = [(name, CARRIED[name]) for name in self.carried]
        answers = [*answer_fields(self.inputs.description.classes), ("discounted", pa.string())]
        return pa.schema([("row", pa.int64()), *carried, ("truth", pa.string()), *answers])

    @property
    def has_origins(self) -> bool:
        """Whether the rows name their subjects or records."""
        return self.subject_column is not None or "record" in self.carried

    def predict_partition(self, blocks: Iterable[AlignedBlock]) -> Iterator[Answered]:
        """Answer each block, and end with the surveys of all of them."""
        examiner = self.estimator.examiner()
        surveyor = None if examiner is None else Surveyor(examiner)
        for block in blocks:
            yield self._predict(block, surveyor)
        if surveyor is not None:
            yield Answered(None, PredictionCounts(), surveyor.surveys)

    def _predict(self, block: AlignedBlock, surveyor: Surveyor | None) -> Answered:
        x = self.inputs.features(block.tables)
        truth = self.inputs.truth(block.tables)
        people = self._people(block.tables)
        classes = self.inputs.description.classes

        if surveyor is None:
            verdict = self._answer(x, people, None)
            discounted = pa.nulls(len(x), pa.string())
        else:
            verdict = self._answer_and_survey(block, x, people, surveyor)
            assert verdict.discounts is not None
            part_names = [part.name for part in surveyor.examiner.watch.parts]
            discounted = names_in_each_row(verdict.discounts > 0, part_names)

        row_numbers = block.first_row + np.arange(len(x))
        carried = [_carried_column(block.tables, name) for name in self.carried]
        answers = [*answer_columns(verdict, classes, self.caution), discounted]
        predictions = pa.table([row_numbers, *carried, text_or_null(truth), *answers], schema=self.schema)

        names = np.unique(people).tolist() if self.adapted else []
        without_baseline = frozenset(name for name in names if self._estimator_for(name) is self.estimator)
        counts = count_predictions(x, truth, verdict, predictions, classes, self.caution)
        return Answered(predictions, replace(counts, without_baseline=without_baseline), {})

    def _answer_and_survey(
        self, block: AlignedBlock, x: np.ndarray, people: np.ndarray, surveyor: Surveyor
    ) -> Verdict:
        origins = {}
        if self.has_origins:
            subjects = text_column(block.tables, self.subject_column)
            origins = rows_by_origin(subjects, text_column(block.tables, "record"))
        is_stuck = None
        if self.checkup is not None:
            is_stuck = self.checkup.stuck_cells(surveyor.examiner, x.shape, block.first_row, origins)
        verdict = self._answer(x, people, is_stuck)
        surveyor.add(x, block.first_row, verdict, origins)
        return verdict

    def _answer(self, x: np.ndarray, people: np.ndarray, is_stuck: np.ndarray | None) -> Verdict:
        """Each person's rows go to their own committee, if they have one."""
        if not self.adapted:
            return self.estimator.answer(x, is_stuck)
        verdicts, order = [], []
        for name in np.unique(people).tolist():
            rows = np.flatnonzero(people == name)
            verdicts.append(
                self._estimator_for(name).answer(x[rows], None if is_stuck is None else is_stuck[rows])
            )
            order.append(rows)
        return Verdict.join(verdicts).take(np.argsort(np.concatenate(order)))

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


def predict_blocks(blocks: "RDD[AlignedBlock]", predictor: Predictor) -> "RDD[Answered]":
    """Send the predictor to the executors once, and answer every block."""
    broadcast = blocks.context.broadcast(predictor)
    return map_capped(blocks, lambda partition: broadcast.value.predict_partition(partition))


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


def predict_frame(
    estimator: StagedClassifier,
    frame: DataFrame,
    *,
    coverage: float | None = None,
    abstain_below: float = 0.0,
) -> DataFrame:
    """Add a fitted estimator's answers to a Spark DataFrame.

    Each row is checked on its own. The faults that only a whole table shows, such as a stuck view, are found by
    ``dsfusion predict``, and not here.

    Parameters
    ----------
    estimator : LateFusion, NAPS, Committee or DeepFeatures
        Fitted on named columns, such as those of a pandas DataFrame.
    frame : pyspark.sql.DataFrame
        The rows. Columns are matched by name, and a whole view may be absent.
    coverage : float, optional
        Add sets of classes that hold the true one this often.
    abstain_below : float, default 0
        Leave ``predicted`` null where the confidence is under this.

    Returns
    -------
    pyspark.sql.DataFrame
        The frame's columns, then ``predicted`` (as text), ``scores``, ``confidence`` (the highest score),
        ``uncertainty`` (the mass on the whole frame of classes) and ``score_CLASS`` for each class. With
        ``coverage`` or ``abstain_below``, also ``status``, ``prediction_set`` and ``set_size``.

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
    check_between("abstain_below", abstain_below, 0, 1)
    if coverage is not None:
        check_coverage(coverage)
    caution = Caution(coverage, abstain_below)
    fields = answer_fields(description.classes)
    if caution == Caution():  # a frame may well have a column of its own called status
        fields = fields[: -len(CAUTION_FIELDS)]
    schema = pa.schema([*frame.limit(0).toArrow().schema, *fields])
    broadcast = spark.sparkContext.broadcast(estimator)

    def with_answers(blocks: Iterable[pa.Table]) -> Iterator[pa.Table]:
        for rows in filter(len, blocks):
            x = inputs.features([Table("the frame", rows, np.arange(len(rows)), "")])
            answers = answer_columns(broadcast.value.answer(x), description.classes, caution)[: len(fields)]
            yield pa.table([*rows.columns, *answers], schema=schema)

    return to_frame(spark, map_capped(from_frame(frame), with_answers), schema)
