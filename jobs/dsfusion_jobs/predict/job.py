"""Apply a model that classify saved, to a table of any size."""

import operator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from pyspark import RDD

from dsfusion_core.foundation.errors import InputError, listing, many
from dsfusion_core.learning import Committee
from dsfusion_core.learning.shared.contract import StagedClassifier
from dsfusion_jobs.formats.models.scores import Caution
from dsfusion_jobs.formats.models.stored import SavedModel
from dsfusion_jobs.formats.tables.account import account_of_uses
from dsfusion_jobs.formats.tables.spellings import one_spelling
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.inputs.models import NumberedTable, load_model, number_rows
from dsfusion_jobs.inputs.tables import accounted, described, read_spread
from dsfusion_jobs.predict.alignment import AlignedBlock, align
from dsfusion_jobs.predict.columns import column_uses, find_inputs, with_model_vectors
from dsfusion_jobs.predict.counts import PredictionCounts
from dsfusion_jobs.predict.health import HEALTH, Checkup, check_up
from dsfusion_jobs.predict.report import alarms, conclude, sections
from dsfusion_jobs.predict.settings import Settings
from dsfusion_jobs.predict.transform import CARRIED, Answered, Predictor, predict_blocks
from dsfusion_jobs.reports.page import write_report
from dsfusion_jobs.runtime.run import Run

TABLES = ("predictions", "health")


def _read_tables(
    run: Run, model: SavedModel, paths: list[str], header: bool, where: str | None
) -> list[NumberedTable]:
    spread = partial(with_model_vectors, description=model.description)
    describe = partial(account_of_uses, uses=column_uses(model.description))
    blocks = [read_spread(run, [path], (), header, where=where).map(spread) for path in paths]
    blocks = [run.keep(accounted(run, own, describe)) for own in blocks]
    tables = number_rows(blocks, [described(path, where) for path in paths])
    if len({table.n_rows for table in tables}) > 1:
        sizes = " and ".join(f"{table.n_rows:,}" for table in tables)
        raise InputError(f"The tables are views of the same rows, but have {sizes} rows.")
    return tables


def _adapt_to_baseline(run: Run, model: SavedModel, paths: list[str]) -> dict[str, StagedClassifier]:
    """A committee for each person in the labelled tables."""
    general = model.estimator
    if not isinstance(general, Committee):
        raise InputError(
            "--baseline fits a committee to a person, and this model is not one. Train with --method committee."
        )
    header = model.description.sources[0].has_header
    tables = []
    for path in paths:
        blocks = read_spread(run, [path], (), header).collect()
        if not blocks:
            raise InputError(f"--baseline {path} has no rows.")
        tables.append(with_model_vectors(Table.join(blocks, path), model.description))

    inputs = find_inputs(model.description, paths, [table.names for table in tables])
    x = pd.DataFrame(inputs.features(tables), columns=general.feature_names_in_)
    labels = inputs.truth(tables)
    people = inputs.people(tables)
    is_labelled = labels != ""
    if not is_labelled.any():
        raise InputError(
            f"--baseline {paths[0]} has no labels in a column {model.description.label!r}. Label its rows."
        )

    adapted: dict[str, StagedClassifier] = {}
    for name in np.unique(people).tolist():
        rows = (people == name) & is_labelled
        adapted[name] = general.adapt(x[rows], labels[rows], name or "the new person")
        for note in adapted[name].notes_[len(general.notes_) :]:
            run.warn(f"Note that {note}.")
    return adapted


def _answer(
    run: Run, blocks: "RDD[AlignedBlock]", predictor: Predictor
) -> tuple["RDD[Answered]", Checkup | None]:
    """Answer and survey the rows in one pass. If something turns out to be stuck, answer again without it."""
    examiner = predictor.estimator.examiner()
    answers = run.keep(predict_blocks(blocks, predictor))
    if examiner is None:
        return answers, None

    def checkup_of(answers: "RDD[Answered]") -> Checkup:
        surveys = answers.flatMap(lambda answered: answered.surveys.items())
        return check_up(surveys, examiner, predictor.has_origins)

    checkup = checkup_of(answers)
    if not checkup.stuck:
        return answers, checkup
    answers.unpersist()
    answers = run.keep(predict_blocks(blocks, replace(predictor, checkup=checkup)))
    return answers, checkup_of(answers)


def run(run: Run, settings: Settings) -> None:
    """Read the model and the tables, answer on the executors, and write the predictions."""
    with run.step("read", "Reading"):
        model = load_model(run, settings.model)
        header = model.description.sources[0].has_header if settings.header is None else settings.header
        tables = _read_tables(run, model, settings.table, header, settings.where)
        inputs = find_inputs(model.description, settings.table, [table.names for table in tables])
        adapted = _adapt_to_baseline(run, model, settings.baseline) if settings.baseline else {}
    if inputs.absent_views:
        run.warn(f"The table lacks the view {listing(inputs.absent_views)}, so the answers are less certain.")

    n_rows = tables[0].n_rows
    given_names = {name.lower() for table in tables for name in table.names}
    subject_columns = [
        name for name in (model.description.group, "subject") if name and name.lower() in given_names
    ]
    predictor = Predictor(
        estimator=model.estimator,
        adapted=adapted,
        inputs=inputs,
        carried=[name for name in CARRIED if name in given_names],
        caution=Caution(settings.coverage, settings.abstain_below),
        subject_column=next(iter(subject_columns), None),
    )
    with run.step("predict", f"Predicting {many(n_rows, 'row')}"):
        answers, checkup = _answer(run, align(tables, settings.partitions), predictor)
        counts = answers.map(lambda answered: answered.counts).fold(PredictionCounts(), operator.add)
        predictions = answers.flatMap(
            lambda answered: [] if answered.predictions is None else [answered.predictions]
        )
        run.write_spread("predictions", predictor.schema, predictions, n_rows)
        run.write_table("health", checkup.table() if checkup else HEALTH.empty_table())

    run.results["classes"] = model.description.classes
    truths = {truth for truth, _ in counts.by_truth_and_prediction}
    for remark in one_spelling(truths, model.description.classes).remarks:
        run.warn(remark)
    at_the_top = alarms(counts, checkup, n_rows, bool(adapted))
    for alarm in at_the_top:
        run.warn(alarm)
    conclude(run, counts, n_rows, predictor.caution)
    with run.step("report", "Drawing the report"):
        write_report(run, sections(counts, checkup, at_the_top))
