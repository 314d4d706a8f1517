"""Run the steps of a TOML file, and skip those whose settings and inputs have not changed."""

import json
from contextlib import suppress
from dataclasses import asdict

from pyspark.sql import SparkSession

from dsfusion_core import InputError
from dsfusion_jobs.pipeline.plan import PipelinePlan, Step, is_reference, read_plan
from dsfusion_jobs.pipeline.report import PipelineSummary, StepStatus, index_page
from dsfusion_jobs.pipeline.settings import Settings
from dsfusion_jobs.pipeline.stamps import is_current, step_signature, write_stamp
from dsfusion_jobs.runtime.progress import say
from dsfusion_jobs.runtime.run import Run, execute, qualified_input
from dsfusion_jobs.runtime.settings import JobSettings
from dsfusion_jobs.storage.faults import StorageError
from dsfusion_jobs.storage.files import Storage
from dsfusion_jobs.storage.hadoop import SparkStorage
from dsfusion_jobs.storage.lease import lease
from dsfusion_jobs.storage.publishing import RUN, Kind, read_record, real_path, refuse_inputs_inside

__all__ = ["Settings", "read_plan", "run"]  # for the command line

PIPELINE = Kind("pipeline", 1, "--out")


def _check_folders(storage: Storage, steps: list[Step], out: str) -> None:
    """Before any step runs: every folder may be written, and every input from outside exists."""
    read_record(storage, out, PIPELINE)
    for step in steps:
        folder = f"{out}/{step.name}"
        try:
            read_record(storage, folder, RUN)
            for name, path in step.written.input_paths():
                if not is_reference(path):
                    refuse_inputs_inside(storage, folder, [qualified_input(storage, name, path)])
        except (InputError, StorageError) as error:
            raise type(error)(f"Step {step.name}: {error}") from None


def _step_settings(storage: Storage, step: Step, out: str) -> JobSettings:
    """A job qualifies its paths again, so a local folder needs its scheme where Hadoop's default is another."""
    return step.settings(out if storage.qualify(out) == out else f"file://{out}")


def _dry_run(storage: Storage, steps: list[Step], out: str, overwrite: bool) -> PipelineSummary:
    due: set[str] = set()
    lines = []
    for step in steps:
        follows_a_due_step = any(name in due for name in step.needs)
        if (
            overwrite
            or follows_a_due_step
            or not is_current(storage, step.job, _step_settings(storage, step, out))
        ):
            due.add(step.name)
            lines.append(f"{step.name} ({step.job}): would run")
        else:
            lines.append(f"{step.name} ({step.job}): unchanged")
    lines.append(f"The pipeline file is valid. Nothing was written to {out}.")
    return PipelineSummary(out, headline="\n".join(lines))


def _claim_folder(storage: Storage, out: str) -> None:
    """Mark the folder as a pipeline's, and as unfinished."""
    if not storage.exists(f"{out}/pipeline.json"):
        # By a rename, so that the mark is never seen half written.
        storage.write(f"{out}/.dsfusion-new", json.dumps(PIPELINE.header).encode() + b"\n")
        storage.rename(f"{out}/.dsfusion-new", f"{out}/pipeline.json")
    storage.remove(f"{out}/_SUCCESS")


def _run_if_due(spark: SparkSession, storage: Storage, step: Step, out: str, overwrite: bool) -> bool:
    """Run the step unless its folder is current. Returns whether it ran."""
    settings = _step_settings(storage, step, out)
    if not overwrite and is_current(storage, step.job, settings):
        say(f"Step {step.name}: unchanged")
        return False
    say(f"Step {step.name}: running {step.job}")
    # Taken first, so that an input which changes during the run is seen as changed next time.
    signature = step_signature(storage, step.job, settings)

    def run_and_stamp(run: Run, qualified_settings: JobSettings) -> None:
        step.module.run(run, qualified_settings)
        write_stamp(run, qualified_settings, signature)

    execute(spark, step.job, settings, run_and_stamp)
    return True


def _write_summary(storage: Storage, plan: PipelinePlan, summary: PipelineSummary) -> None:
    record = PIPELINE.header | {
        "settings": plan.settings.model_dump(mode="json"),
        "steps": [asdict(status) for status in summary.steps],
    }
    storage.write(f"{summary.out}/index.html", index_page(summary))
    storage.write(f"{summary.out}/run.json", json.dumps(record, indent=2).encode() + b"\n")


def _headline(name: str, steps: list[StepStatus]) -> str:
    ran = [step.status for step in steps].count("ran")
    if ran == len(steps):
        return f"{name}: {ran} of {len(steps)} steps ran."
    return f"{name}: {ran} of {len(steps)} steps ran, and {len(steps) - ran} had no change."


def run(spark: SparkSession, plan: PipelinePlan) -> PipelineSummary:
    """Run the steps in order. The first that fails stops the pipeline, and those before it stay done."""
    storage = SparkStorage(spark)
    out = real_path(storage.qualify(str(plan.settings.out)))
    overwrite = plan.settings.overwrite
    _check_folders(storage, plan.steps, out)
    if plan.settings.dry_run:
        return _dry_run(storage, plan.steps, out, overwrite)

    statuses = [StepStatus(step.name, step.job) for step in plan.steps]
    summary = PipelineSummary(out, report=f"{out}/index.html", steps=statuses)
    with lease(storage, out):
        _claim_folder(storage, out)
        for step, status in zip(plan.steps, statuses, strict=True):
            try:
                ran = _run_if_due(spark, storage, step, out, overwrite)
            except Exception as error:
                status.status = "failed"
                status.error = str(error).partition("\n")[0]
                summary.headline = f"{plan.name} stopped at the step {step.name}. A rerun goes on from there."
                with suppress(StorageError):  # the step's own error matters more
                    _write_summary(storage, plan, summary)
                if isinstance(error, InputError | StorageError):
                    raise type(error)(f"Step {step.name}: {error}") from None
                raise
            record = read_record(storage, f"{out}/{step.name}", RUN) or {}
            status.status = "ran" if ran else "unchanged"
            status.result = record["headline"]
            summary.skipped += record["skipped"]
            say(f"Step {step.name}: {record['headline']}")

        summary.headline = _headline(plan.name, statuses)
        summary.subtitle = f"for {plan.settings.run_date}"
        _write_summary(storage, plan, summary)
        storage.write(f"{out}/_SUCCESS", b"")
    return summary
