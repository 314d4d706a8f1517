"""Apply a model that classify saved, to a table of any size."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Annotated

import numpy as np
import pandas as pd
import pyarrow as pa
from pydantic import Field
from pyspark import RDD
from pyspark.sql import DataFrame

from dsfusion_core.errors import InputError, listing
from dsfusion_core.learning import Committee
from dsfusion_core.learning.base import Fuser, Verdict
from dsfusion_jobs.formats.columns import labels_of, locate
from dsfusion_jobs.formats.encoding import Source, numbered, view_names
from dsfusion_jobs.formats.models import Model, load_model
from dsfusion_jobs.formats.scores import answer_columns, answer_fields, text_or_null
from dsfusion_jobs.formats.spread import read_spread
from dsfusion_jobs.formats.tables import Table, read_table
from dsfusion_jobs.runtime.blocks import from_frame, to_frame
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.runtime.session import check_executors
from dsfusion_jobs.runtime.settings import INPUT, CommaList, JobSettings
from dsfusion_jobs.runtime.tasks import by_number, map_capped

__all__ = ["predict_frame"]

TABLES = ("predictions",)

_BLOCK_ROWS = 10_000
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


@dataclass(frozen=True, eq=False)
class Reader:
    """Reads the model's inputs from tables. ``given`` holds the table, if any, that stands for each source."""

    model: Model
    given: list[int | None]

    def matrix(self, tables: list[Table]) -> np.ndarray:
        pairs = zip(self.model.sources, self.given, strict=True)
        return np.hstack(
            [source.encode(None if k is None else tables[k], len(tables[0])) for source, k in pairs]
        )

    def truth(self, tables: list[Table]) -> np.ndarray:
        for source, k in zip(self.model.sources, self.given, strict=True):
            if k is not None and source.label is not None:
                table, name = tables[k], source.header[source.label]
                if table.names == source.header or (
                    source.has_header and source.header.count(name) == 1 and table.has(name)
                ):
                    return labels_of(
                        table,
                        source.label
                        if table.names == source.header
                        else locate(table.path, table.names, name, "--table"),
                    )
        return np.full(len(tables[0]), "")

    def people(self, tables: list[Table]) -> np.ndarray:
        holders = [table for table in tables if self.model.group and table.has(self.model.group)]
        return holders[0].text(self.model.group or "") if holders else np.full(len(tables[0]), "")


def _reader(model: Model, paths: list[str], headers: list[list[str]]) -> tuple[Reader, list[str]]:
    """The reader, and the views that are absent. Tables go with sources by name, or else by their order."""
    names, wanted = view_names(paths), [source.name for source in model.sources]
    if not set(names) <= set(wanted) and len(names) != len(wanted):
        raise InputError(
            f"The model reads the tables {listing(wanted)}, and got {listing(names)}. Give them all in "
            "that order, or some by those names."
        )
    given = [
        (names.index(name) if name in names else None) if set(names) <= set(wanted) else k
        for k, name in enumerate(wanted)
    ]
    features, present = list[str](), list[bool]()
    for source, k in zip(model.sources, given, strict=True):
        positions = [None] * len(source.columns) if k is None else source.positions(paths[k], headers[k])
        for (column, words), position in zip(source.columns, positions, strict=True):
            features += [source.header[column]] * len(words or [0])
            present += [position is not None] * len(words or [0])
    absent = [view for view, columns in model.views.items() if not any(present[k] for k in columns)]
    needed = [columns for view, columns in model.views.items() if view not in absent] or list(
        model.views.values()
    )
    if missing := list(dict.fromkeys(features[k] for columns in needed for k in columns if not present[k])):
        raise InputError(
            f"{paths[0]} lacks the columns {listing(missing)}. Add them, empty if need be; only a whole view may be absent."
        )
    return Reader(model, given), absent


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
    reader, _ = _reader(model, paths, [table.names for table in tables])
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


def _keyed(table: int, pair: tuple[int, Table]) -> tuple[int, tuple[int, int, Table]]:
    return pair[0] // _BLOCK_ROWS, (table, *pair)


def _aligned(parts: list["RDD[tuple[int, Table]]"], rows: int) -> "RDD[tuple[int, list[Table]]]":
    """Blocks of the same rows from every table. One table needs no shuffle."""

    def cut(pair: tuple[int, Table]) -> Iterator[tuple[int, Table]]:
        edges = [
            pair[0],
            *range((pair[0] // _BLOCK_ROWS + 1) * _BLOCK_ROWS, pair[0] + len(pair[1]), _BLOCK_ROWS),
            pair[0] + len(pair[1]),
        ]
        return (
            (edges[k], pair[1].take(np.arange(edges[k], edges[k + 1]) - pair[0]))
            for k in range(len(edges) - 1)
        )

    def join(group: tuple[int, list[tuple[int, int, Table]]]) -> tuple[int, list[Table]]:
        ordered = sorted(group[1], key=lambda piece: piece[:2])
        return group[0] * _BLOCK_ROWS, [
            Table.join([table for own, _, table in ordered if own == k]) for k in range(count)
        ]

    count, context, blocks = len(parts), parts[0].context, -(-rows // _BLOCK_ROWS)
    if count == 1:
        return parts[0].flatMap(cut).map(lambda pair: (pair[0], [pair[1]]))
    pieces = [own.flatMap(cut).map(partial(_keyed, k)) for k, own in enumerate(parts)]
    return by_number(
        context.union(pieces), min(blocks, max(context.defaultParallelism, blocks // 2)), blocks
    ).map(join)


def _answer(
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
        _reader(Model(estimator, [source], views, "", None), ["the frame"], [frame.columns])[0]
    )
    schema = pa.schema([*frame.limit(0).toArrow().schema, *answer_fields(classes)])

    def work(blocks: Iterable[pa.Table]) -> Iterator[pa.Table]:
        for rows in filter(len, blocks):
            verdict = shared.value.model.estimator._verdict(
                shared.value.matrix([Table("the frame", rows, np.arange(len(rows)), "")])
            )
            yield pa.table([*rows.columns, *answer_columns(verdict, classes)], schema=schema)

    return to_frame(frame.sparkSession, map_capped(from_frame(frame), work), schema)


def _report(run: Run, counts: Counter, rows: int) -> None:
    from dsfusion_jobs.reports.figures import (  # executors import this module, and draw nothing
        bars,
        confusion,
        histogram,
    )
    from dsfusion_jobs.reports.page import Section, write_report

    pairs = {key[1:]: count for key, count in counts.items() if key[0] == "pair"}
    scored, chosen = {pair: count for pair, count in pairs.items() if pair[0]}, Counter[str]()
    for (_, predicted), count in pairs.items():
        chosen[predicted] += count
    if unadapted := sorted(key[1] for key in counts if key[0] == "general"):
        run.warn(f"There is no baseline for {listing(unadapted)}, so the general committee answers.")
    if counts["blank",]:
        run.warn(
            f"{counts['blank',]:,} rows have no feature at all. Their label is a guess, and their uncertainty is 1."
        )
    run.headline = f"Predicted {rows:,} rows."
    if scored:
        run.results["accuracy"] = sum(
            count for (truth, predicted), count in scored.items() if predicted in (truth, *truth.split("|"))
        ) / sum(scored.values())
        run.headline = (
            f"Predicted {rows:,} rows; {run.results['accuracy']:.1%} of those with a label are right."
        )
    spread = histogram([counts["uncertainty", k] for k in range(20)], "Uncertainty (mass on the frame)")
    parts = [
        Section("Predicted classes", "", bars(dict(chosen.most_common(30)), "Rows")),
        Section("Uncertainty", "It rises where features are missing.", spread),
    ]
    write_report(run, [*parts, *([confusion(scored)] if scored else [])])


def run(run: Run, settings: Settings) -> None:
    with run.step("read", "Reading"):
        model = load_model(run, settings.model)
        header = model.sources[0].has_header if settings.header is None else settings.header
        parts, sizes, headers = zip(
            *(numbered(run.keep(read_spread(run, [path], (), header)), path) for path in settings.table),
            strict=True,
        )
        if len(set(sizes)) > 1:
            raise InputError(
                f"The tables are views of the same rows, but have {' and '.join(f'{size:,}' for size in sizes)} rows."
            )
        reader, absent = _reader(model, settings.table, list(headers))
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
    with run.step("predict", f"Predicting {sizes[0]:,} rows"):
        shared = run.spark.sparkContext.broadcast((reader, adapted, schema))
        answers = run.keep(
            map_capped(
                _aligned(list(parts), sizes[0]),
                lambda blocks: (_answer(block[0], block[1], *shared.value) for block in blocks),
            )
        )
        counts = answers.values().fold(Counter(), Counter.__add__)
        run.write_spread("predictions", schema, answers.keys(), sizes[0])
    run.results["classes"] = model.estimator.classes_.tolist()
    with run.step("report", "Drawing the report"):
        _report(run, counts, sizes[0])
