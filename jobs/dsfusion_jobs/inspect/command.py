"""Show how an input will be read: its format, its channels or columns, its labels, and what is left out and why."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from dsfusion_core import InputError
from dsfusion_jobs.features.settings import Settings as FeatureSettings
from dsfusion_jobs.formats.account import Account, alike_together
from dsfusion_jobs.formats.recordings.labels.stages import Staging
from dsfusion_jobs.inspect.accounts import UNREADABLE, of_images, of_recordings, of_table
from dsfusion_jobs.inspect.kinds import KINDS, kind_of
from dsfusion_jobs.runtime.run import qualified_input
from dsfusion_jobs.runtime.session import spark_session
from dsfusion_jobs.runtime.settings import build
from dsfusion_jobs.storage.files import LOCAL, Storage
from dsfusion_jobs.storage.hadoop import SparkStorage
from dsfusion_jobs.storage.paths import CATALOG_PREFIX, is_local

_RECORDINGS_SHOWN = 3
_WIDEST_NAME = 40
_EXIT_SOME_UNREADABLE = 3


@contextmanager
def _storage_for(path: str) -> Iterator[Storage]:
    """Only Hadoop's file systems need Spark."""
    if path.startswith(CATALOG_PREFIX):
        raise InputError(
            f"inspect reads files. For {path}, use Spark's DESCRIBE, or see the end of a job's report."
        )
    if is_local(path):
        yield LOCAL
        return
    with tempfile.TemporaryDirectory() as folder, spark_session(None, Path(folder, "spark.log")) as spark:
        yield SparkStorage(spark)


def _lines(account: Account) -> Iterator[str]:
    parts = alike_together(account.parts)
    width = min(max(map(len, [*account.facts, *(part.name for part in parts)])), _WIDEST_NAME)
    yield account.path
    for name, value in account.facts.items():
        yield f"  {name:{width}}  {value}"
    if parts:
        yield ""
    for part in parts:
        yield f"  {part.name:{width}}  {part.role}{': ' if part.detail else ''}{part.detail}"
    for remark in account.remarks:
        yield f"  Note: {remark}"
    yield ""


def _accounts(storage: Storage, path: str, flags: dict[str, Any]) -> Iterator[Account]:
    is_of_beats = flags["beats"] in ("intervals", "times")
    kind = flags["kind"] or ("recordings" if is_of_beats else kind_of(storage, path))
    if kind == "images":
        yield of_images(storage, path)
    elif kind == "table":
        yield of_table(storage, path, flags["header"], flags["label"], flags["group"])
    else:
        # Recordings are read by the settings of features.
        names = ("rate", "channel_names", "header", "beats", "stage_codes", "stage_seconds")
        given = {name: flags[name] for name in names if flags[name] is not None}
        settings = build(FeatureSettings, "inspect", None, given | {"manifest": path})
        staging = Staging(settings.stage_codes, settings.stage_seconds)
        hints = replace(settings.hints(), beats=settings.beats)
        yield from of_recordings(storage, path, hints, staging, flags["most"])


@click.command("inspect", help=__doc__)
@click.argument("path")
@click.option("--kind", type=click.Choice(KINDS), help="What the input is. [default: judged by its content]")
@click.option(
    "--most",
    type=click.IntRange(min=1),
    default=_RECORDINGS_SHOWN,
    show_default=True,
    help="How many recordings to open and describe.",
)
@click.option("--header/--no-header", default=None, help="Whether text has a header row.")
@click.option("--label", metavar="VALUE", help="A table's column of labels, as for classify.")
@click.option("--group", metavar="VALUE", help="A table's column of groups, as for classify.")
@click.option("--rate", metavar="VALUE", help="The sampling rate in Hz, for files that do not state it.")
@click.option(
    "--channel-names", metavar="VALUE", help="The channels' names, for files that do not state them."
)
@click.option(
    "--beats", metavar="VALUE", help="Whether a table holds RR intervals or beat times, as for features."
)
@click.option(
    "--stage-codes", metavar="VALUE", help="What the numbers of sleep stages mean, as for features."
)
@click.option("--stage-seconds", metavar="VALUE", help="How long one entry of a file of sleep stages lasts.")
def inspect(path: str, **flags: Any) -> int:
    """Print each account, and give the exit status that a job would."""
    has_faults = False
    n_shown = 0
    n_read = 0
    with _storage_for(path) as storage:
        for account in _accounts(storage, qualified_input(storage, "path", path), flags):
            if UNREADABLE in account.facts:
                fault = account.facts[UNREADABLE]
                if n_shown == 0:  # it is the only input
                    raise InputError(fault if fault.startswith(account.path) else f"{account.path}: {fault}")
                has_faults = True
            click.echo("\n".join(_lines(account)))
            n_shown += 1
            n_read += "format" in account.facts
    if has_faults and not n_read:
        raise InputError(f"None of the recordings that were opened in {path} can be read.")
    return _EXIT_SOME_UNREADABLE if has_faults else 0
