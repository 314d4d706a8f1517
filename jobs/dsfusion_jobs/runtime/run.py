"""One run of one job: its folder, its steps and its record."""

import hashlib
import json
import platform
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import partial
from importlib import metadata
from typing import Any

import pyarrow as pa
from pyspark import RDD
from pyspark.sql import SparkSession

from dsfusion_core import InputError, __version__
from dsfusion_jobs.runtime.blocks import TableLike, as_arrow
from dsfusion_jobs.runtime.output import Order, write_blocks, write_spread
from dsfusion_jobs.runtime.progress import progress, say
from dsfusion_jobs.runtime.scheduler import application, is_earlier_attempt
from dsfusion_jobs.runtime.session import check_shared_folder, input_errors
from dsfusion_jobs.runtime.settings import JobSettings, SettingsT, flag
from dsfusion_jobs.runtime.tasks import on_disk
from dsfusion_jobs.storage.files import File, Storage
from dsfusion_jobs.storage.hadoop import SparkStorage, driver_bytes_read
from dsfusion_jobs.storage.paths import CATALOG_PREFIX, GLOB_CHARACTER
from dsfusion_jobs.storage.publishing import RUN, refuse_inputs_inside, staged

SCRATCH_FOLDER = "scratch"
# The size that ``Run.files_read`` gives to a file that was looked for and not found.
MISSING_SIZE = -1
# Those whose versions go into run.json.
_PACKAGES = (
    "numpy",
    "scipy",
    "numba",
    "pyarrow",
    "pandas",
    "pillow",
    "scikit-learn",
    "wfdb",
    "edfio",
    "pywavelets",
    "imbalanced-learn",
    "skops",
)


@dataclass
class Run:
    """What a job's ``run`` works with. It writes into ``folder``, which becomes ``out`` when all is well.

    The job fills in the attributes below, which go into run.json and the report.

    Attributes
    ----------
    headline, subtitle : str
        The result in a sentence, and what kind of run this is, such as "a demo on simulated evidence".
    counts, results : dict
        How many there were of each thing, and the job's own figures, which must suit JSON.
    warnings : list of str
        Sentences for the user. Add to it with ``warn``.
    skipped : list of dict
        The ``input`` and the ``reason`` of each input that was left out.
    accounts : dict
        By path, how an input was read. ``inputs/accounts.py`` adds to it.
    timings : dict
        Seconds for each ``step``.
    fingerprints, files_read : dict, list of File
        A summary of each input's files, and all those files. ``fingerprint`` adds to both.
    """

    job: str
    spark: SparkSession
    storage: Storage
    settings: JobSettings
    out: str
    folder: str
    headline: str = ""
    subtitle: str = ""
    counts: dict[str, int] = field(default_factory=dict)
    results: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    skipped: list[dict[str, str]] = field(default_factory=list)
    accounts: dict[str, dict[str, Any]] = field(default_factory=dict)
    timings: dict[str, float] = field(default_factory=dict)
    fingerprints: dict[str, dict[str, Any]] = field(default_factory=dict)
    files_read: list[File] = field(default_factory=list)
    _kept: list[RDD] = field(default_factory=list)
    _scratch_files: int = 0

    @property
    def report(self) -> str:
        return f"{self.out}/report.html"

    @property
    def seed(self) -> int:
        """The seed of every random draw."""
        return self.settings.seed

    @property
    def partitions(self) -> int | None:
        """The least number of partitions, if the user asked for one."""
        return self.settings.partitions

    @contextmanager
    def step(self, name: str, title: str) -> Iterator[Callable[[str], None]]:
        """Show ``title`` as progress, and time the block as NAME_s. Call the result to say how far it is."""
        started = time.perf_counter()
        with progress(self.spark.sparkContext, title) as tell:
            yield tell
        elapsed_s = time.perf_counter() - started
        key = f"{name}_s"
        self.timings[key] = round(self.timings.get(key, 0) + elapsed_s, 3)

    def warn(self, message: str) -> None:
        """Tell the user something, once, on the console and in the report."""
        if message not in self.warnings:
            self.warnings.append(message)

    def fingerprint(self, path: str, files: Iterable[File]) -> None:
        """Record the files read for an input by their paths, sizes and times."""
        files = list(files)
        digest = hashlib.sha256()
        for file in files:
            digest.update(f"{file.path}\0{file.size}\0{file.modified_ms}\n".encode(errors="surrogatepass"))
        self.files_read += files
        folders = {file.path.rpartition("/")[0] for file in files}
        refuse_inputs_inside(self.storage, self.out, folders)
        self.fingerprints[path] = {
            "files": len(files),
            "bytes": sum(file.size for file in files),
            "listing_sha256": digest.hexdigest(),
        }

    def note_missing(self, path: str) -> None:
        """Record that a file was absent, so that a pipeline runs this step again once it is there."""
        self.files_read.append(File(path, MISSING_SIZE))

    def keep(self, rdd: RDD) -> RDD:
        """Persist an RDD until the run ends."""
        self._kept.append(rdd)
        return on_disk(rdd)

    def scratch_path(self, ending: str = "") -> str:
        """A new path that executors can read, and that is gone when the run ends."""
        self._scratch_files += 1
        return f"{self.folder}/{SCRATCH_FOLDER}/{self._scratch_files:07d}{ending}"

    def spool(self, content: bytes | memoryview, name: str = "") -> File:
        """Write a scratch file, with that name if one is given."""
        path = self.scratch_path(f"/{name}" if name else "")
        self.storage.write(path, content)
        return File(path, len(content))

    def write_blocks(self, name: str, schema: pa.Schema, blocks: Iterable[pa.Table]) -> None:
        """Write the table NAME from blocks that pass through the driver one at a time."""
        self.counts[name] = write_blocks(self.storage, f"{self.folder}/{name}", schema, blocks)

    def write_spread(
        self, name: str, schema: pa.Schema, blocks: "RDD[pa.Table]", rows: int, order: Order = ()
    ) -> None:
        """Write the table NAME from blocks on the executors. It is sorted by ``order`` only if it is small."""
        write_spread(self.spark, f"{self.folder}/{name}", schema, blocks, rows, order)
        self.counts[name] = rows

    def write_table(self, name: str, rows: TableLike) -> None:
        """Write the table NAME, which is in the driver's memory."""
        table = as_arrow(rows)
        self.write_blocks(name, table.schema, [table])


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _record(run: Run, started: datetime, bytes_read: int) -> bytes:
    """The content of run.json."""
    versions = {"dsfusion": __version__, "python": platform.python_version(), "spark": run.spark.version}
    record = {
        **RUN.header,
        "job": run.job,
        "headline": run.headline,
        "subtitle": run.subtitle,
        "started": started.isoformat(timespec="seconds"),
        "versions": versions | {package: _version(package) for package in _PACKAGES},
        "master": run.spark.sparkContext.master,
        **application(run.spark.sparkContext),
        "settings": run.settings.model_dump(mode="json"),
        "seed": run.settings.seed,
        "inputs": run.fingerprints,
        "read_as": dict(sorted(run.accounts.items())),
        "driver_bytes_read": bytes_read,
        "counts": run.counts,
        "results": run.results,
        "timings": run.timings,
        "skipped": run.skipped,
        "warnings": run.warnings,
    }
    return json.dumps(record, indent=2, allow_nan=False).encode() + b"\n"


def qualified_input(storage: Storage, name: str, given: str) -> str:
    """The qualified path of an input, which must exist. ``name`` is that of its setting.

    A catalog table and a glob are left for the reader of tables to find.
    """
    if given.startswith(CATALOG_PREFIX):
        return given
    path = storage.qualify(given)
    if storage.exists(path):
        return path
    if storage.exists(f"{path}.hea"):  # a WFDB record goes by its name, with no ending
        return f"{path}.hea"
    if GLOB_CHARACTER.search(given):
        return path
    raise InputError(f"{flag(name)}: {path} does not exist. Check the path.")


def execute(
    spark: SparkSession,
    job: str,
    settings: SettingsT,
    body: Callable[[Run, SettingsT], None],
    startup_s: float = 0.0,
) -> Run:
    """Run a job's body and publish its folder. ``startup_s`` is how long Spark took to start, for the record."""
    started = datetime.now(UTC)
    clock = time.perf_counter()
    context = spark.sparkContext
    read_before = driver_bytes_read(context)
    storage = SparkStorage(spark)
    settings = settings.with_inputs(partial(qualified_input, storage))
    out = storage.qualify(settings.out or f"runs/{job}-{time.strftime('%Y%m%d-%H%M%S')}")
    refuse_inputs_inside(storage, out, [path for _, path in settings.input_paths()])

    with staged(storage, out, settings.overwrite, is_own=partial(is_earlier_attempt, context)) as folder:
        check_shared_folder(context, folder, out)
        run = Run(job, spark, storage, settings, out, folder, timings={"startup_s": round(startup_s, 3)})
        with input_errors():
            body(run, settings)
        for rdd in run._kept:
            rdd.unpersist()
        storage.remove(f"{folder}/{SCRATCH_FOLDER}")
        run.timings["work_s"] = round(time.perf_counter() - clock, 3)
        storage.write(f"{folder}/run.json", _record(run, started, driver_bytes_read(context) - read_before))

    for warning in run.warnings:
        say(f"Warning: {warning}")
    for entry in run.skipped:
        say(f"Skipped {entry['input']}: {entry['reason']}")
    return run
