"""A run's votes, probabilities and truth, read on the executors."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import PurePosixPath

from pyspark import RDD

from dsfusion_jobs.combine.votes.layouts import Columns, read_probabilities, read_truth, read_votes, vote_uses
from dsfusion_jobs.combine.votes.rows import VoteRows
from dsfusion_jobs.formats.tables.account import account_of_uses
from dsfusion_jobs.formats.tables.packing import PACKED_ENDING
from dsfusion_jobs.inputs.tables import accounted, partition_values, read_spread
from dsfusion_jobs.runtime.run import Run


def _source_names(paths: Sequence[str]) -> list[str]:
    """Each file's stem, with its folder where stems collide, as those of several runs of ``predict`` do."""
    files = [PurePosixPath(path) for path in paths]
    stems = [PACKED_ENDING.sub("", file.name).rpartition(".")[0] or file.name for file in files]
    with_folders = [f"{file.parent.name}/{stem}" for file, stem in zip(files, stems, strict=True)]
    return next((names for names in (stems, with_folders) if len(set(names)) == len(paths)), list(paths))


def read_vote_rows(
    run: Run,
    votes: Sequence[str],
    probabilities: Sequence[str],
    truth: Sequence[str],
    columns: Columns,
    where: str | None,
) -> "list[RDD[VoteRows]]":
    """The blocks of each input. ``where`` does not apply to the truth."""
    from_folders = partition_values(run.storage, [*votes, *probabilities], where)
    columns = replace(columns, passed_over=(*columns.passed_over, *from_folders))
    named = [name for name in (columns.source, columns.label, columns.confidence, *columns.sources) if name]

    # Each path is read by itself, since their layouts may differ.
    blocks = []
    for path in dict.fromkeys(votes):
        tables = read_spread(run, [path], named, where=where)
        tables = accounted(run, tables, lambda table: account_of_uses(table, vote_uses(table, columns)))
        blocks.append(tables.map(partial(read_votes, columns=columns)))
    paths = list(dict.fromkeys(probabilities))
    for path, name in zip(paths, _source_names(paths), strict=True):
        read = partial(read_probabilities, columns=columns, own_name=name)
        blocks.append(read_spread(run, [path], (), where=where).map(read))
    for path in dict.fromkeys(truth):
        blocks.append(read_spread(run, [path], ()).map(partial(read_truth, columns=columns)))
    return blocks
