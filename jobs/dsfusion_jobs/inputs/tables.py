"""A table of any size, read in blocks on the executors. The driver lists its files and plans the tasks."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any

from pyspark import RDD

from dsfusion_jobs.formats.account import Account
from dsfusion_jobs.formats.tables.conditions import Condition
from dsfusion_jobs.formats.tables.listing import Part, list_parts
from dsfusion_jobs.formats.tables.pieces import Request, json_keys, read_piece, remarks_on
from dsfusion_jobs.formats.tables.reader import with_names
from dsfusion_jobs.formats.tables.splitting import Piece, Survey, cut, shares_of, survey
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.inputs.accounts import account_recorder
from dsfusion_jobs.inputs.catalog import read_catalog_table
from dsfusion_jobs.runtime.fetch import read_on_executors
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.storage.files import FileSystem
from dsfusion_jobs.storage.paths import CATALOG_PREFIX, is_local

WHERE_HELP = "Use only the rows that meet this SQL condition, such as \"day >= '2026-01-01'\"."

# All chosen by hand. A file is cut into pieces of a size between the first two, so that every core has one.
_LEAST_PIECE_BYTES = 8 << 20
_MOST_PIECE_BYTES = 64 << 20
_OPENING_BYTES = 256 << 10  # opening a file counts as reading this much


def partition_values(storage: FileSystem, paths: Sequence[str], where: str | None) -> dict[str, set[str]]:
    """For each column that folders give these tables, its values in the partitions that ``where`` leaves."""
    values: dict[str, set[str]] = {}
    for path in paths:
        if not path.startswith(CATALOG_PREFIX):
            for part in list_parts(storage, path, Condition(where) if where else None):
                for column, value in part.partition.items():
                    values.setdefault(column, set()).add(value)
    return values


def described(path: str, where: str | None) -> str:
    """A table's name in a message about the rows that are left of it."""
    return f"{path} (under --where {where!r})" if where else path


def _paths(pieces: list[Piece]) -> list[str]:
    return [piece.part.file.path for piece in pieces]


def _survey_share(storage: FileSystem, share: Piece) -> list[Survey | str]:
    return [survey(storage, share)]


def _cut_into_pieces(run: Run, parts: list[Part], piece_bytes: int) -> list[Piece]:
    """The pieces of all the files, in order. Only large files cost a Spark job, in which they are surveyed."""
    shares_by_file = [shares_of(part, piece_bytes) for part in parts]
    to_survey = [share for shares in shares_by_file if len(shares) > 1 for share in shares]
    if not to_survey:
        return [Piece(part) for part in parts]
    findings = read_on_executors(run.spark, to_survey, len(to_survey), _survey_share, _paths(to_survey))
    unused = iter(findings.collect())
    pieces = []
    for shares in shares_by_file:
        pieces += cut(shares, list(islice(unused, len(shares)))) if len(shares) > 1 else shares
    return pieces


def _into_tasks(pieces: list[Piece], task_bytes: int) -> list[list[Piece]]:
    """Runs of pieces, each of about that size."""
    tasks: list[list[Piece]] = []
    room = 0
    for piece in pieces:
        cost = piece.size + _OPENING_BYTES
        if room < cost / 2:
            tasks.append([])
            room = task_bytes
        tasks[-1].append(piece)
        room -= cost
    return tasks


def _keys_in_task(storage: FileSystem, pieces: list[Piece]) -> Iterator[list[str]]:
    return (json_keys(storage, piece) for piece in pieces)


def _read_task(request: Request, storage: FileSystem, pieces: list[Piece]) -> Iterator[Table]:
    for piece in pieces:
        yield from filter(len, read_piece(storage, piece, request))


def _look(run: Run, paths: list[str], question: Callable[[FileSystem], Any]) -> Any:
    """Answer a question about these files. The driver opens only local ones, which spares a Spark job."""
    if all(map(is_local, paths)):
        return question(run.storage)
    answers = read_on_executors(run.spark, [None], 1, lambda storage, _: [question(storage)], paths)
    return answers.collect()[0]


def _read_files(run: Run, paths: list[str], request: Request) -> "RDD[Table]":
    by_path: dict[str, Part] = {}  # a file that two of the paths name is read once
    first_parts = []  # the only ones that are remarked on
    for path in paths:
        listed = list_parts(run.storage, path, request.condition)
        run.fingerprint(path, [part.file for part in listed])
        first_parts.append(listed[0])
        for part in listed:
            known = by_path.setdefault(part.file.path, part)
            by_path[part.file.path] = Part(part.file, known.partition | part.partition)
    parts = list(by_path.values())

    cores = run.partitions or run.spark.sparkContext.defaultParallelism
    task_bytes = min(sum(part.file.size + _OPENING_BYTES for part in parts) // cores, _MOST_PIECE_BYTES)
    pieces = _cut_into_pieces(run, parts, max(task_bytes, _LEAST_PIECE_BYTES))

    def keys_of(json_pieces: list[Piece]) -> list[list[str]]:
        tasks = _into_tasks(json_pieces, task_bytes)
        return read_on_executors(run.spark, tasks, len(tasks), _keys_in_task, _paths(json_pieces)).collect()

    look = partial(_look, run, list(by_path))
    request = with_names(look, ", ".join(paths), pieces, request, keys_of)
    for part in first_parts:
        for remark in look(partial(remarks_on, part=by_path[part.file.path], request=request)):
            run.warn(f"{part.file.path}: {remark}")
    tasks = _into_tasks(pieces, task_bytes)
    return read_on_executors(run.spark, tasks, len(tasks), partial(_read_task, request), _paths(pieces))


def accounted(run: Run, tables: "RDD[Table]", describe: Callable[[Table], Account]) -> "RDD[Table]":
    """The same blocks. The task that reads the first one puts its account into the run's record."""
    record = account_recorder(run)

    def passing(partition: int, blocks: Iterable[Table]) -> Iterator[Table]:
        for number, block in enumerate(blocks):
            if partition == number == 0:
                record(describe(block))
            yield block

    return tables.mapPartitionsWithIndex(passing)


def read_spread(
    run: Run,
    paths: Sequence[str],
    required: Sequence[str],
    header: bool = True,
    *,
    where: str | None = None,
    used: Sequence[str] = (),
) -> "RDD[Table]":
    """The rows that meet ``where``, of files in their order and then of catalog tables. No block is empty.

    Each table must have the ``required`` columns. If ``used`` is given, other columns may be left out.
    """
    file_paths = [path for path in paths if not path.startswith(CATALOG_PREFIX)]
    tables = []
    if file_paths:
        request = Request(tuple(required), header, Condition(where) if where else None, tuple(used))
        tables.append(_read_files(run, file_paths, request))
    for path in dict.fromkeys(paths):
        if path.startswith(CATALOG_PREFIX):
            tables.append(read_catalog_table(run, path, required, where, used))
    return tables[0] if len(tables) == 1 else run.spark.sparkContext.union(tables)
