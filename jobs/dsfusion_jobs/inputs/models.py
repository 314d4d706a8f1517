"""Saved models in a run's storage, and the numbering of the table rows that a model reads."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pyspark import RDD

from dsfusion_core.foundation.errors import InputError
from dsfusion_jobs.formats.models.stored import MODEL, ModelDescription, SavedModel, model_record, open_model
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.runtime.tasks import collect_each
from dsfusion_jobs.storage.publishing import read_record


def save_model(run: Run, folder: str, description: ModelDescription, content: bytes) -> None:
    """Write a model's two files. ``content`` is from ``estimator_to_bytes``."""
    run.storage.write(f"{folder}/model.skops", content)
    run.storage.write(f"{folder}/model.json", model_record(description, content))


def load_model(run: Run, path: str) -> SavedModel:
    """Open the model in the folder of a classify run, or in its ``model`` folder."""
    folder = f"{path}/model" if run.storage.exists(f"{path}/model/model.json") else path
    record_path = f"{folder}/model.json"
    content_path = f"{folder}/model.skops"
    record = read_record(run.storage, folder, MODEL) if run.storage.exists(record_path) else None
    if record is None:
        raise InputError(f"--model {path} holds no model. Give the folder that classify wrote.")
    run.fingerprint(path, [run.storage.file(record_path), run.storage.file(content_path)])
    model, remarks = open_model(record, run.storage.read(content_path), content_path)
    for remark in remarks:
        run.warn(remark)
    return model


@dataclass(frozen=True, eq=False)
class NumberedTable:
    """A table on the executors, whose rows are counted from 0 in input order."""

    blocks: "RDD[tuple[int, Table]]"  # each with the number of its first row
    n_rows: int
    names: list[str]


class _BlockShape(NamedTuple):
    n_rows: int
    names: tuple[str, ...]


def number_rows(tables: Sequence["RDD[Table]"], paths: Sequence[str]) -> list[NumberedTable]:
    """Count the rows of all the tables in one Spark job. ``paths`` name them in errors."""

    def shapes_in_partition(blocks: Iterable[Table]) -> Iterator[list[_BlockShape]]:
        yield [_BlockShape(len(block), tuple(block.names)) for block in blocks]

    shapes = collect_each([table.mapPartitions(shapes_in_partition) for table in tables])
    return list(map(_number_table, tables, paths, shapes))


def _number_table(table: "RDD[Table]", path: str, partitions: list[list[_BlockShape]]) -> NumberedTable:
    headers = {shape.names for shapes in partitions for shape in shapes if shape.n_rows}
    if not headers:
        raise InputError(f"{path} has no rows.")
    if len(headers) > 1:
        raise InputError(f"The parts of {path} differ in their columns. Give them the same.")

    first_rows = []
    n_rows = 0
    for shapes in partitions:
        first_rows.append(n_rows)
        n_rows += sum(shape.n_rows for shape in shapes)

    def with_first_rows(partition: int, blocks: Iterable[Table]) -> Iterator[tuple[int, Table]]:
        first = first_rows[partition]
        for block in filter(len, blocks):
            yield first, block
            first += len(block)

    return NumberedTable(table.mapPartitionsWithIndex(with_first_rows), n_rows, list(headers.pop()))
