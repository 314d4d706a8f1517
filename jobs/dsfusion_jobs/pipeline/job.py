"""Run the steps of a TOML file, and skip those whose settings and inputs have not changed."""

import hashlib
import json
from dataclasses import astuple, dataclass, field
from typing import Any

from pyspark.sql import SparkSession

from dsfusion_core import InputError, __version__
from dsfusion_jobs.pipeline.plan import Plan, Settings, Step, read_plan
from dsfusion_jobs.reports.page import Link, Section, render
from dsfusion_jobs.runtime.progress import say
from dsfusion_jobs.runtime.run import Run, execute, qualified
from dsfusion_jobs.runtime.settings import JobSettings
from dsfusion_jobs.storage.files import Storage
from dsfusion_jobs.storage.lease import lease
from dsfusion_jobs.storage.publishing import RUN, Kind, read_record, real_path, refuse_inputs_inside

__all__ = ["Settings", "read_plan", "run"]  # for the command line

PIPELINE = Kind("pipeline", 1, "--out")
_STAMP = "inputs.json"


@dataclass
class Progress:
    """What the console and the index page say of a pipeline, in the terms of a run."""

    out: str
    subtitle: str = ""
    headline: str = ""
    job: str = "pipeline"
    report: str | None = None
    steps: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    skipped: list[dict[str, str]] = field(default_factory=list)


def _signature(storage: Storage, step: Step, settings: JobSettings) -> str:
    """Of the job, its settings, and the names, sizes and times of the files at its inputs."""
    settings, paths = qualified(storage, settings)
    listed = [
        astuple(file)
        for path in paths
        for file in (storage.files_below(path) if storage.is_folder(path) else [storage.file(path)])
    ]
    described = [
        __version__,
        step.job,
        settings.model_dump(mode="json", exclude={"partitions", "master"}),
        listed,
    ]
    return hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()


def _is_current(storage: Storage, step: Step, settings: JobSettings) -> bool:
    """The stamp also lists every file that the job read or missed, such as those that a manifest names."""
    if not all(storage.exists(f"{settings.out}/{name}") for name in (_STAMP, "_SUCCESS")):
        return False
    stamp, state = json.loads(storage.read(f"{settings.out}/{_STAMP}")), getattr(settings, "state", None)
    return (
        stamp["signature"] == _signature(storage, step, settings)
        and all(storage.exists(f"{settings.out}/{name}") for name in stamp["outputs"])
        and (state is None or storage.exists(storage.qualify(state)))
        and all(
            list(astuple(storage.file(path)))[1:] == known if storage.exists(path) else known[0] < 0
            for path, *known in stamp["files"]
        )
    )


def _run_step(spark: SparkSession, storage: Storage, step: Step, settings: JobSettings) -> None:
    signature, state = _signature(storage, step, settings), getattr(settings, "state", None)

    def body(run: Run, settings: JobSettings) -> None:
        step.module.run(run, settings)
        # A saved state changes with every run, this one included, so it is no reason to run again.
        files = [
            astuple(file)
            for file in run.files_read
            if not (state and file.path.startswith(storage.qualify(state) + "/"))
        ]
        outputs = [
            name for name in storage.names(run.folder) if name != "scratch" and not name.startswith(".")
        ]
        storage.write(
            f"{run.folder}/{_STAMP}",
            json.dumps({"signature": signature, "outputs": outputs, "files": files}).encode(),
        )

    execute(spark, step.job, settings, body)


def _check(storage: Storage, plan: Plan, out: str) -> None:
    read_record(storage, out, PIPELINE)
    for step in plan.steps:
        settings = step.settings(out)
        try:
            read_record(storage, f"{out}/{step.name}", RUN)
            for name, given in step.module.Settings(**step.values).inputs().items():
                outer = [
                    path
                    for path in (given if isinstance(given, list) else [given])
                    if not path.startswith("@")
                ]
                only = dict.fromkeys(settings.inputs()) | {name: outer}
                refuse_inputs_inside(
                    f"{out}/{step.name}", qualified(storage, settings.model_copy(update=only))[1]
                )
        except InputError as error:
            raise InputError(f"Step {step.name}: {error}") from None


def _write_index(storage: Storage, plan: Plan, progress: Progress) -> None:
    rows = [
        (
            Link(row["step"], f"{row['step']}/report.html") if row["result"] else row["step"],
            row["job"],
            row["status"],
            row["result"] or row["error"],
        )
        for row in progress.steps
    ]
    page = render(progress, [Section("Steps", header=["step", "job", "status", "result"], rows=rows)], [])
    record = PIPELINE.header | {"settings": plan.settings.model_dump(mode="json"), "steps": progress.steps}
    storage.write(f"{progress.out}/index.html", page)
    storage.write(f"{progress.out}/run.json", json.dumps(record, indent=2).encode() + b"\n")


def _dry_run(storage: Storage, plan: Plan, out: str) -> Progress:
    due: list[str] = []
    for step in plan.steps:
        if (
            plan.settings.overwrite
            or set(step.needs) & set(due)
            or not _is_current(storage, step, step.settings(out))
        ):
            due.append(step.name)
    lines = [
        f"{step.name} ({step.job}): {'would run' if step.name in due else 'unchanged'}" for step in plan.steps
    ]
    return Progress(out, headline="\n".join([*lines, f"The file is sound. Nothing was written to {out}."]))


def run(spark: SparkSession, plan: Plan) -> Progress:
    storage = Storage(spark)
    out = real_path(storage.qualify(str(plan.settings.out)))
    _check(storage, plan, out)
    if plan.settings.dry_run:
        return _dry_run(storage, plan, out)
    progress = Progress(out, report=f"{out}/index.html")
    progress.steps = [
        {"step": step.name, "job": step.job, "status": "not reached", "result": None, "error": None}
        for step in plan.steps
    ]
    with lease(storage, out):
        if not storage.exists(f"{out}/pipeline.json"):
            storage.write(f"{out}/.dsfusion-new", json.dumps(PIPELINE.header).encode() + b"\n")
            storage.rename(f"{out}/.dsfusion-new", f"{out}/pipeline.json")
        storage.remove(f"{out}/_SUCCESS")
        for step, row in zip(plan.steps, progress.steps, strict=True):
            settings = step.settings(out)
            try:
                current = not plan.settings.overwrite and _is_current(storage, step, settings)
                say(f"Step {step.name}: {'unchanged' if current else 'running ' + step.job}")
                if not current:
                    _run_step(spark, storage, step, settings)
            except Exception as error:
                row |= {"status": "failed", "error": str(error).partition("\n")[0]}
                progress.headline = (
                    f"{plan.name} stopped at the step {step.name}. A rerun goes on from there."
                )
                _write_index(storage, plan, progress)
                if isinstance(error, InputError):
                    raise InputError(f"Step {step.name}: {error}") from None
                raise
            record = read_record(storage, f"{out}/{step.name}", RUN) or {}
            row |= {"status": "unchanged" if current else "ran", "result": record["headline"]}
            progress.skipped += record["skipped"]
            say(f"Step {step.name}: {record['headline']}")
        ran = sum(row["status"] == "ran" for row in progress.steps)
        rest = f", and {len(plan.steps) - ran} had no change" * (ran < len(plan.steps))
        progress.headline = f"{plan.name}: {ran} of {len(plan.steps)} steps ran{rest}."
        progress.subtitle = f"for {plan.settings.run_date}"
        _write_index(storage, plan, progress)
        storage.write(f"{out}/_SUCCESS", b"")
    return progress
