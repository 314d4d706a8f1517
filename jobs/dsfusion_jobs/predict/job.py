"""Apply a model that classify saved, to a table of any size."""

from collections import Counter
from typing import Annotated

import numpy as np
import pandas as pd
import pyarrow as pa
from pydantic import Field

from dsfusion_core.foundation.errors import InputError, listing, many
from dsfusion_core.learning import Committee
from dsfusion_core.learning.base import Fuser
from dsfusion_jobs.formats.models.encoding import numbered
from dsfusion_jobs.formats.models.scores import answer_fields
from dsfusion_jobs.formats.models.stored import Model, load_model
from dsfusion_jobs.formats.tables.reader import read_table
from dsfusion_jobs.inputs.tables import read_spread
from dsfusion_jobs.predict.answers import answer_block
from dsfusion_jobs.predict.inputs import aligned, reader_for
from dsfusion_jobs.predict.report import summarise
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.runtime.settings import INPUT, CommaList, JobSettings
from dsfusion_jobs.runtime.tasks import map_capped

TABLES = ("predictions",)
_CARRIED = {"subject": pa.string(), "record": pa.string(), "start_s": pa.float64(), "end_s": pa.float64()}


class Settings(JobSettings):
    model: Annotated[str, INPUT] = Field(description="The folder that classify wrote.")
    table: Annotated[CommaList[str], INPUT] = Field(
        min_length=1, description="The rows to predict; several tables if the model was trained on several."
    )
    baseline: Annotated[CommaList[str] | None, INPUT] = Field(
        None, description="Labelled rows of new people, to fit a committee to each."
    )
    header: bool | None = Field(
        None, description="Whether the table has a header row. [default: as in training]"
    )


def _adapted(run: Run, model: Model, paths: list[str]) -> dict[str, Fuser]:
    if not isinstance(model.estimator, Committee):
        raise InputError(
            "--baseline fits a committee to a person, and this model is not one. Train with --method committee."
        )
    tables = [read_table(run.storage, path, header=model.sources[0].has_header) for path in paths]
    for path in paths:
        run.fingerprint(
            path, run.storage.files_below(path) if run.storage.is_folder(path) else [run.storage.file(path)]
        )
    reader, _ = reader_for(model, paths, [table.names for table in tables])
    x, labels, people = (
        pd.DataFrame(reader.matrix(tables), columns=model.estimator.feature_names_in_),
        reader.truth(tables),
        reader.people(tables),
    )
    if not (labels != "").any():
        raise InputError(f"--baseline {paths[0]} has no labels in a column {model.label!r}. Label its rows.")
    found: dict[str, Fuser] = {}
    for name in np.unique(people).tolist():
        rows = (people == name) & (labels != "")
        found[name] = model.estimator.adapt(x[rows], labels[rows], name or "the new person")
        for note in found[name].notes_[len(model.estimator.notes_) :]:
            run.warn(f"Note that {note}.")
    return found


def run(run: Run, settings: Settings) -> None:
    with run.step("read", "Reading"):
        model = load_model(run, settings.model)
        header = model.sources[0].has_header if settings.header is None else settings.header
        tables = [run.keep(read_spread(run, [path], (), header)) for path in settings.table]
        parts, sizes, headers = zip(*numbered(tables, settings.table), strict=True)
        if len(set(sizes)) > 1:
            raise InputError(
                f"The tables are views of the same rows, but have {' and '.join(f'{size:,}' for size in sizes)} rows."
            )
        reader, absent = reader_for(model, settings.table, list(headers))
        adapted = _adapted(run, model, settings.baseline) if settings.baseline else {}
    if absent:
        run.warn(f"The table lacks the view {listing(absent)}, so the answers are less certain.")
    carried = [
        (name, kind)
        for name, kind in _CARRIED.items()
        if any(name in map(str.lower, names) for names in headers)
    ]
    schema = pa.schema(
        [
            ("row", pa.int64()),
            *carried,
            ("truth", pa.string()),
            *answer_fields(model.estimator.classes_.tolist()),
        ]
    )
    with run.step("predict", f"Predicting {many(sizes[0], 'row')}"):
        shared = run.spark.sparkContext.broadcast((reader, adapted, schema))
        answers = run.keep(
            map_capped(
                aligned(list(parts), sizes[0], settings.partitions),
                lambda blocks: (answer_block(block[0], block[1], *shared.value) for block in blocks),
            )
        )
        counts = answers.values().fold(Counter(), Counter.__add__)
        run.write_spread("predictions", schema, answers.keys(), sizes[0])
    run.results["classes"] = model.estimator.classes_.tolist()
    with run.step("report", "Drawing the report"):
        summarise(run, counts, sizes[0])
