"""A fitted library, written to a folder and read back. The executors move the templates; the driver never does."""

import hashlib
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from pyspark import RDD

from dsfusion_core import InputError
from dsfusion_core.matching.descriptions.base import Description
from dsfusion_core.matching.matcher import Matcher
from dsfusion_core.matching.search.cells import Cells
from dsfusion_core.matching.search.indexed import IndexedSources
from dsfusion_core.matching.sources import Sources
from dsfusion_core.matching.tuning.origin import Origin
from dsfusion_jobs.formats.images.form import ArrayForm
from dsfusion_jobs.formats.library.groups import (
    DamagedPartError,
    Group,
    Part,
    describe_part,
    group_as_row,
    ranges_in_parts,
    read_groups,
    schema_of,
)
from dsfusion_jobs.formats.library.objects import objects_from_bytes, objects_to_bytes
from dsfusion_jobs.formats.library.record import (
    MATCHER_FILE,
    RECORD_FILE,
    LibraryRecord,
    damaged,
    read_library_record,
)
from dsfusion_jobs.match.library import SavedParts, SparkLibrary
from dsfusion_jobs.runtime.fetch import read_on_executors
from dsfusion_jobs.runtime.output import write_parts
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.runtime.tasks import partition_count
from dsfusion_jobs.storage.faults import StorageError
from dsfusion_jobs.storage.files import FileSystem

# Of the largest table. A task reads a group at a time, so this only bounds a retry.
_PARTITION_BYTES = 64 << 20


@dataclass(frozen=True, eq=False)
class FittedLibrary:
    """Templates on the executors, with all that matching needs.

    Attributes
    ----------
    form, were_resized
        How the templates were read, and whether most were resized. These decide how candidates are read.
    origin : Origin or None
        What the descriptions were learned from. A library that is not to be saved does without.
    has_own_calibration : bool
        Whether the calibration is from the user's examples, and not from held-out templates.
    """

    library: SparkLibrary
    matcher: Matcher
    form: ArrayForm
    were_resized: bool
    origin: Origin | None
    has_own_calibration: bool = False

    def calibrated(self, matcher: Matcher) -> Self:
        """With its matcher calibrated on the user's examples."""
        return replace(self, matcher=matcher, has_own_calibration=True)


def named_groups(library: SparkLibrary) -> "RDD[Sources]":
    """The groups, with each template's name in its place."""
    without_arrays = library.groups.map(lambda group: group.with_templates(np.empty(0)))
    return without_arrays.zip(library.template_names).map(lambda pair: pair[0].with_templates(pair[1]))


def _view_tables(matcher: Matcher) -> dict[str, Description]:
    """The descriptions that change the templates, by the names of their tables."""
    descriptions = dict.fromkeys(view.description for route in matcher.routes for view in route.views)
    changing = [description for description in descriptions if not description.is_plain]
    return {f"view-{number}": description for number, description in enumerate(changing, start=1)}


def _index_tables(matcher: Matcher) -> dict[str, tuple[Description, Cells]]:
    """The descriptions that are searched by an index, with their cells, by the names of their tables."""
    views = [view for route in matcher.routes for view in route.views]
    cells = {view.description: view.cells for view in views if view.cells is not None}
    return {f"index-{number}": pair for number, pair in enumerate(cells.items(), start=1)}


def _kind_of(table: str) -> type[Group]:
    return IndexedSources if table.startswith("index") else Sources


def _write_table(run: Run, folder: str, table: str, groups: "RDD[Any]", library_id: str) -> list[Part]:
    rows = groups.map(partial(group_as_row, table_id=f"{library_id}/{table}"))
    write_parts(run.spark, f"{folder}/{table}", schema_of(_kind_of(table)), rows)
    parts = []
    for file in run.storage.files_below(f"{folder}/{table}.parquet"):
        name = file.path.rpartition("/")[2]
        if name.endswith(".parquet"):
            parts.append(describe_part(run.storage, folder, f"{table}.parquet/{name}", file.size))
    return parts


def write_library(run: Run, folder: str, fitted: FittedLibrary) -> None:
    """Write every file of a library into an empty folder."""
    library = fitted.library
    library_id = uuid.uuid4().hex
    tables: dict[str, RDD[Any]] = {"templates": library.groups, "names": named_groups(library)}
    tables |= {table: library.described(view) for table, view in _view_tables(fitted.matcher).items()}
    tables |= {table: library.indexed(*pair) for table, pair in _index_tables(fitted.matcher).items()}
    parts = {table: _write_table(run, folder, table, groups, library_id) for table, groups in tables.items()}

    content = objects_to_bytes({"matcher": fitted.matcher, "form": fitted.form, "origin": fitted.origin})
    run.storage.write(f"{folder}/{MATCHER_FILE}", content)
    record = LibraryRecord(
        id=library_id,
        frame=library.frame.tolist(),
        shape=list(library.shape),
        n_templates=library.n_templates,
        n_sources=library.n_sources,
        has_gaps=library.has_gaps,
        were_resized=fitted.were_resized,
        has_own_calibration=fitted.has_own_calibration,
        summary=fitted.matcher.summary(),
        matcher_sha256=hashlib.sha256(content).hexdigest(),
        tables=parts,
    )
    run.storage.write(f"{folder}/{RECORD_FILE}", record.to_bytes())


def _refuse_if_replaced(storage: FileSystem, folder: str, library_id: str) -> None:
    """A file that is missing or strange may only mean that another run has saved a new library."""
    if read_library_record(storage, folder).id != library_id:
        raise InputError(f"--library {folder} was replaced by another run meanwhile. Run this one again.")


def _check_sizes(run: Run, folder: str, record: LibraryRecord) -> None:
    """Refuse a cut library before any work is done. Checksums find other damage, as each group is read."""
    files = list(run.storage.files_below(folder))
    sizes = {file.path.removeprefix(f"{folder}/"): file.size for file in files}
    expected: dict[str, int | None] = {MATCHER_FILE: None}
    expected |= {part.path: part.size for parts in record.tables.values() for part in parts}
    for path, size in expected.items():
        if path not in sizes or size not in (None, sizes[path]):
            _refuse_if_replaced(run.storage, folder, record.id)
            raise damaged(folder, path) if path in sizes else damaged(folder, path, "is missing")
    run.fingerprint(folder, files)


def _read_rows(
    folder: str, library_id: str, table: str, storage: FileSystem, plan: list[tuple[Part, range]]
) -> Iterator[Group]:
    for part, rows in plan:
        try:
            yield from read_groups(
                storage, f"{folder}/{part.path}", rows, f"{library_id}/{table}", _kind_of(table)
            )
        except (DamagedPartError, StorageError) as error:
            _refuse_if_replaced(storage, folder, library_id)
            raise error if isinstance(error, StorageError) else damaged(folder, part.path) from None


def _spread_table(run: Run, folder: str, record: LibraryRecord, table: str) -> "RDD[Any]":
    """Tables that have the same groups are split into the same partitions."""
    parts = record.tables[table]
    n_groups = sum(part.n_groups for part in parts)
    n_bytes = max(sum(part.size for part in of_table) for of_table in record.tables.values())
    wanted = partition_count(run.spark.sparkContext, run.partitions, n_bytes, _PARTITION_BYTES)
    shares = np.array_split(np.arange(n_groups), min(wanted, n_groups))
    plans = [list(ranges_in_parts(parts, range(share[0], share[-1] + 1))) for share in shares]
    return read_on_executors(
        run.spark, plans, len(plans), partial(_read_rows, folder, record.id, table), [folder]
    )


def _whole_table(folder: str, record: LibraryRecord, table: str) -> SavedParts:
    parts = record.tables[table]
    plan = [(part, range(part.n_groups)) for part in parts]
    read = partial(_read_rows, folder, record.id, table, plan=plan)
    return SavedParts(folder, sum(part.unpacked_size for part in parts), read)


def read_library(run: Run, folder: str) -> FittedLibrary:
    """Open a library. Its tables are read only when they are used."""
    record = read_library_record(run.storage, folder)
    _check_sizes(run, folder, record)
    content = run.storage.read(f"{folder}/{MATCHER_FILE}")
    if hashlib.sha256(content).hexdigest() != record.matcher_sha256:
        _refuse_if_replaced(run.storage, folder, record.id)
        raise damaged(folder, MATCHER_FILE)
    stored = objects_from_bytes(content, f"{folder}/{MATCHER_FILE}")

    matcher = stored["matcher"]
    table = partial(_spread_table, run, folder, record)
    whole = partial(_whole_table, folder, record)
    library = SparkLibrary.from_groups(
        table("templates"),
        table("names"),
        frame=np.array(record.frame),
        shape=tuple(record.shape),
        n_templates=record.n_templates,
        n_sources=record.n_sources,
        has_gaps=record.has_gaps,
    )
    for route in matcher.routes:
        for view in route.views:
            if view.description.is_plain:
                library.saved_parts[view.description, False] = whole("templates")
    for name, description in _view_tables(matcher).items():
        library.remember(description, table(name))
        library.saved_parts[description, False] = whole(name)
    for name, (description, cells) in _index_tables(matcher).items():
        library.remember_index(description, cells, table(name))
        library.saved_parts[description, True] = whole(name)
    return FittedLibrary(
        library,
        matcher,
        stored["form"],
        record.were_resized,
        stored["origin"],
        record.has_own_calibration,
    )
