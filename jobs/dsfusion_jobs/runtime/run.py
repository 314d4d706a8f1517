"""One run of one job: its folder, its steps and its record."""

import hashlib
import json
import platform
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib import metadata
from typing import Any

import pyarrow as pa
from pyspark import RDD
from pyspark.sql import SparkSession

from dsfusion_core import InputError, __version__
from dsfusion_jobs.runtime.blocks import as_arrow
from dsfusion_jobs.runtime.output import Order, write_blocks, write_spread
from dsfusion_jobs.runtime.progress import progress, say
from dsfusion_jobs.runtime.session import input_errors
from dsfusion_jobs.runtime.settings import JobSettings, Settings, flag
from dsfusion_jobs.runtime.tasks import on_disk
from dsfusion_jobs.storage.files import File, Storage
from dsfusion_jobs.storage.publishing import RUN, refuse_inputs_inside, staged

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
    """What a job's ``run`` works with. It writes into ``folder``, which becomes ``out`` when all is well."""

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
    timings: dict[str, float] = field(default_factory=dict)
    fingerprints: dict[str, dict[str, Any]] = field(default_factory=dict)
    files_read: list[File] = field(default_factory=list)
    _kept: list[RDD] = field(default_factory=list)
    _scratch_files: int = 0

    @property
    def report(self) -> str:
        return f"{self.out}/report.html"

    @contextmanager
    def step(self, name: str, title: str) -> Iterator[Callable[[str], None]]:
        started = time.perf_counter()
        with progress(self.spark.sparkContext, title) as tell:
            yield tell
        self.timings[f"{name}_s"] = round(self.timings.get(f"{name}_s", 0) + time.perf_counter() - started, 3)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def fingerprint(self, path: str, files: Iterable[File]) -> None:
        """Record the files read for an input by their paths, sizes and times."""
        digest, count, size, folders = hashlib.sha256(), 0, 0, set()
        for file in files:
            digest.update(f"{file.path}\0{file.size}\0{file.modified_ms}\n".encode(errors="surrogatepass"))
            count, size = count + 1, size + file.size
            self.files_read.append(file)
            folders.add(file.path.rpartition("/")[0])
        refuse_inputs_inside(self.out, folders)
        self.fingerprints[path] = {"files": count, "bytes": size, "listing_sha256": digest.hexdigest()}

    def keep(self, rdd: RDD) -> RDD:
        """Persist an RDD until the run ends."""
        self._kept.append(rdd)
        return on_disk(rdd)

    def scratch_path(self, ending: str = "") -> str:
        """A new path that executors can read, and that is gone when the run ends."""
        self._scratch_files += 1
        return f"{self.folder}/scratch/{self._scratch_files:07d}{ending}"

    def spool(self, content: bytes | memoryview, name: str = "") -> File:
        path = self.scratch_path(name and f"/{name}")
        self.storage.write(path, content)
        return File(path, len(content))

    def write_blocks(self, name: str, schema: pa.Schema, blocks: Iterable[pa.Table]) -> None:
        self.counts[name] = write_blocks(self.storage, f"{self.folder}/{name}", schema, blocks)

    def write_spread(
        self, name: str, schema: pa.Schema, blocks: "RDD[pa.Table]", rows: int, order: Order = ()
    ) -> None:
        write_spread(self.spark, f"{self.folder}/{name}", schema, blocks, rows, order)
        self.counts[name] = rows

    def write_table(self, name: str, rows: Any) -> None:
        table = as_arrow(rows)
        self.write_blocks(name, table.schema, [table])


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _record(run: Run, started: datetime) -> bytes:
    versions = {"dsfusion": __version__, "python": platform.python_version(), "spark": run.spark.version}
    record = {
        **RUN.header,
        "job": run.job,
        "headline": run.headline,
        "subtitle": run.subtitle,
        "started": started.isoformat(timespec="seconds"),
        "versions": versions | {package: _version(package) for package in _PACKAGES},
        "master": run.spark.sparkContext.master,
        "settings": run.settings.model_dump(mode="json"),
        "seed": run.settings.seed,
        "inputs": run.fingerprints,
        "counts": run.counts,
        "results": run.results,
        "timings": run.timings,
        "skipped": run.skipped,
        "warnings": run.warnings,
    }
    return json.dumps(record, indent=2, allow_nan=False).encode() + b"\n"


def qualified(storage: Storage, settings: Settings) -> tuple[Settings, list[str]]:
    """The settings with their input paths qualified, and those paths."""
    updates, everything = {}, []
    for name, given in settings.inputs().items():
        paths = [storage.qualify(path) for path in (given if isinstance(given, list) else [given])]
        # A WFDB record goes by its name, with no ending.
        paths = [
            f"{path}.hea" if not storage.exists(path) and storage.exists(f"{path}.hea") else path
            for path in paths
        ]
        for path in paths:
            if not storage.exists(path):
                raise InputError(f"{flag(name)}: {path} does not exist. Check the path.")
        updates[name] = paths if isinstance(given, list) else paths[0]
        everything += paths
    return settings.model_copy(update=updates), everything


def execute(
    spark: SparkSession,
    job: str,
    settings: Settings,
    body: Callable[[Run, Settings], None],
    startup_s: float = 0.0,
) -> Run:
    """Run a job's body and publish its folder."""
    started, clock = datetime.now(UTC), time.perf_counter()
    storage = Storage(spark)
    settings, inputs = qualified(storage, settings)
    out = storage.qualify(settings.out or f"runs/{job}-{time.strftime('%Y%m%d-%H%M%S')}")
    refuse_inputs_inside(out, inputs)
    with staged(storage, out, settings.overwrite) as folder:
        run = Run(job, spark, storage, settings, out, folder, timings={"startup_s": round(startup_s, 3)})
        with input_errors():
            body(run, settings)
        for rdd in run._kept:
            rdd.unpersist()
        storage.remove(f"{folder}/scratch")
        run.timings["work_s"] = round(time.perf_counter() - clock, 3)
        storage.write(f"{folder}/run.json", _record(run, started))
    for warning in run.warnings:
        say(f"Warning: {warning}")
    for entry in run.skipped:
        say(f"Skipped {entry['input']}: {entry['reason']}")
    return run
