"""The command line. Each job is a module with a ``Settings`` model, whose fields are its flags, and ``run``."""

import importlib
import io
import os
import re
import signal
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, NamedTuple, Protocol, get_args, get_origin

import click
from pydantic.fields import FieldInfo
from pyspark.sql import SparkSession

from dsfusion_core import InputError, __version__
from dsfusion_jobs.runtime.run import execute
from dsfusion_jobs.runtime.scheduler import NoExecutorsError, tell_yarn, under_spark_submit
from dsfusion_jobs.runtime.session import spark_session
from dsfusion_jobs.runtime.settings import JobSettings, SessionNeededError, build, flag
from dsfusion_jobs.storage.faults import StorageError, StorageOutageError

__all__ = ["main"]

# Each command's module, in the order of --help. Only the one that is asked for is imported.
JOBS = {
    "match": "dsfusion_jobs.match.job",
    "robustness": "dsfusion_jobs.match.robustness.job",
    "combine": "dsfusion_jobs.combine.job",
    "qrs": "dsfusion_jobs.qrs.job",
    "simulate": "dsfusion_jobs.simulate.job",
    "features": "dsfusion_jobs.features.job",
    "compare": "dsfusion_jobs.compare.job",
    "classify": "dsfusion_jobs.classify.job",
    "predict": "dsfusion_jobs.predict.job",
    # These two run the others.
    "pipeline": "dsfusion_jobs.pipeline.job",
    "demo": "dsfusion_jobs.demo.job",
}
_STEP_JOBS = [job for job in JOBS if job not in ("pipeline", "demo")]

_EXIT_DONE = 0
_EXIT_FAILED = 1
_EXIT_BAD_INPUT = 2
_EXIT_SOME_SKIPPED = 3


def load_job(job: str) -> ModuleType:
    """The module of a job in ``JOBS``."""
    return importlib.import_module(JOBS[job])


class _Finished(Protocol):
    """What the console says of a run or of a pipeline."""

    headline: str
    subtitle: str
    skipped: list[dict[str, str]]

    @property
    def report(self) -> str | None: ...


def _cause(error: Exception) -> str:
    """An error in one line. A worker's error is a whole trace, whose cause is the last line that names one."""
    named = re.findall(r"^\w+Error: .*", str(error), re.MULTILINE)
    if named:
        return named[-1]
    lines = str(error).splitlines()
    return lines[0] if lines else ""


class _Task(NamedTuple):
    """A command whose settings have been read. ``work`` gets the session and the seconds that it took to start."""

    settings: JobSettings
    work: Callable[[SparkSession, float], _Finished]


class _UnexpectedError(Exception):
    """An error of no known kind, as its message for the user."""


def _prepare_late(prepare: Callable[[], _Task], spark: SparkSession) -> _Task:
    """Read settings that only a running Spark can reach, by when it is too late for them to choose its master."""
    task = prepare()
    master = task.settings.master
    if master not in (None, spark.sparkContext.master) and not under_spark_submit():
        raise InputError(
            f"Spark must start before it can read these settings. Pass --master {master} as a flag."
        )
    return task


def _work(job: str, prepare: Callable[[], _Task], master: str | None) -> tuple[_Finished, JobSettings]:
    """Read the settings, start Spark and do the work. The log is kept only after an unexpected error."""
    task = None
    with suppress(SessionNeededError):
        task = prepare()
        master = task.settings.master

    started = time.perf_counter()
    descriptor, log = tempfile.mkstemp(prefix="dsfusion-", suffix=".log")
    os.close(descriptor)
    keep_log = False
    try:
        with spark_session(master, Path(log), preload=JOBS[job].removesuffix(".job")) as spark:
            task = task or _prepare_late(prepare, spark)
            return task.work(spark, time.perf_counter() - started), task.settings
    except (InputError, StorageError, NoExecutorsError):
        raise
    except Exception as error:
        message = f"{job} failed with {type(error).__name__}: {_cause(error)}"
        if under_spark_submit():  # on a cluster, a temporary file would go with the container
            traceback.print_exc()
            raise _UnexpectedError(message) from None
        keep_log = True
        with open(log, "a", encoding="utf-8") as file:
            traceback.print_exc(file=file)
        raise _UnexpectedError(f"{message}\nThe log is {log}") from None
    finally:
        if not keep_log:
            os.remove(log)


def _perform(job: str, prepare: Callable[[], _Task], flags: dict[str, Any]) -> int:
    """Do the work, say how it went, and give the exit status."""
    finished, settings = _work(job, prepare, flags["master"])
    if finished.subtitle and job != "pipeline":
        click.echo(f"This is {finished.subtitle}.")
    click.echo(finished.headline)
    if finished.report:
        click.echo(f"Report: {finished.report}")
    if not finished.skipped or settings.allow_skips:
        return _EXIT_DONE
    note = f"Done, with {len(finished.skipped)} skipped: see {finished.report}. --allow-skips makes this a success."
    tell_yarn(_EXIT_SOME_SKIPPED, note)
    return _EXIT_SOME_SKIPPED


def _given(flags: dict[str, object]) -> dict[str, object]:
    """The flags that the user wrote. click gives None for the others."""
    return {name: value for name, value in flags.items() if value is not None}


def _run_job(job: str, config: str | None, **flags: object) -> int:
    def prepare() -> _Task:
        module = load_job(job)
        settings = build(module.Settings, job, config, _given(flags), JOBS)
        return _Task(settings, lambda spark, startup_s: execute(spark, job, settings, module.run, startup_s))

    return _perform(job, prepare, flags)


def _run_demo(job: str, config: str | None, **flags: object) -> int:
    demo = load_job("demo")
    shown = demo.job_of(job)

    def prepare() -> _Task:
        settings = build(demo.Settings, "demo", config, _given(flags), JOBS)
        body = partial(demo.run, demo=job, job=load_job(shown))
        return _Task(settings, lambda spark, startup_s: execute(spark, shown, settings, body, startup_s))

    return _perform(shown, prepare, flags)


def _run_pipeline(file: str, config: str | None, **flags: object) -> int:
    def prepare() -> _Task:
        pipeline = load_job("pipeline")
        plan = pipeline.read_plan(file, _given(flags), config, _STEP_JOBS, load_job)
        return _Task(plan.settings, lambda spark, _: pipeline.run(spark, plan))

    return _perform("pipeline", prepare, flags)


def _default_note(field: FieldInfo) -> str:
    """The end of a flag's help. Where the default is None, the field's own description says what happens."""
    if field.is_required():
        return " [required]"
    default = field.default
    if isinstance(default, list):
        default = ",".join(str(item) for item in default)
    if default in (None, "") or isinstance(default, dict):
        return ""
    return f" [default: {default}]"


def _option(name: str, field: FieldInfo) -> click.Option:
    """A setting's flag. Every value arrives as text, so that flags and files pass through the same checks."""
    if field.annotation in (bool, bool | None):
        on_and_off = f"{flag(name)}/{flag('no_' + name)}"
        return click.Option([on_and_off], default=None, help=field.description)
    metavar = "VALUE"
    if get_origin(field.annotation) is Literal:
        metavar = "|".join(get_args(field.annotation))
    return click.Option([flag(name)], metavar=metavar, help=f"{field.description}{_default_note(field)}")


def _options(model: type[JobSettings]) -> list[click.Parameter]:
    """The required flags, then the job's other flags, then those that every job takes."""
    fields = model.model_fields
    required = [name for name in fields if fields[name].is_required()]
    common = [name for name in fields if name in JobSettings.model_fields and name not in required]
    own = [name for name in fields if name not in required + common]
    options: list[click.Parameter] = [_option(name, fields[name]) for name in required + own + common]
    config_help = "Settings in TOML, or a preset's name. Flags win."
    options.append(click.Option(["--config"], metavar="FILE", help=config_help))
    return options


def command_for(job: str) -> click.Command:
    """The click command of a job in ``JOBS``, with its help and all its flags. Building it starts no Spark."""
    module = load_job(job)
    parameters = _options(module.Settings)
    callback: Callable[..., int]
    if job == "demo":
        parameters.append(click.Argument(["job"], type=click.Choice(list(module.DEMOS)), default="match"))
        callback = _run_demo
    elif job == "pipeline":
        parameters.append(click.Argument(["file"]))
        callback = _run_pipeline
    else:
        callback = partial(_run_job, job)
    return click.Command(job, callback=callback, params=parameters, help=module.__doc__)


def _show_submit_file(context: click.Context, _: click.Parameter, asked: bool) -> None:
    if asked:
        click.echo(Path(__file__).with_name("__main__.py"))
        context.exit()


class _JobGroup(click.Group):
    """Imports only the job that is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [*JOBS, "inspect"]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name == "inspect":  # which is no job: it writes nothing, and may need no Spark
            return importlib.import_module("dsfusion_jobs.inspect.command").inspect
        return command_for(cmd_name) if cmd_name in JOBS else None


def _top_command() -> click.Command:
    """``dsfusion`` itself."""
    submit_file = click.Option(
        ["--submit-file"],
        is_flag=True,
        is_eager=True,
        expose_value=False,
        callback=_show_submit_file,
        help="Print the path of a file to give to spark-submit.",
    )
    group = _JobGroup(
        "dsfusion",
        help="Fuse many imperfect sources into one decision, and say how far to trust it.",
        params=[submit_file],
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    return click.version_option(__version__, prog_name="dsfusion")(group)


def _fail(status: int, message: str) -> int:
    click.echo(message, err=True)
    tell_yarn(status, message)
    return status


def invoke(arguments: Sequence[str]) -> int:
    """Run a command line and return its exit status."""
    try:
        return _top_command().main(list(arguments), "dsfusion", standalone_mode=False) or _EXIT_DONE
    except (StorageOutageError, NoExecutorsError, _UnexpectedError) as error:
        return _fail(_EXIT_FAILED, f"Error: {error}")
    except (InputError, StorageError) as error:
        return _fail(_EXIT_BAD_INPUT, f"Error: {error}")
    except click.ClickException as error:
        error.show()
        tell_yarn(error.exit_code, f"Error: {error.format_message()}")
        return error.exit_code
    except click.Abort:
        click.echo("Interrupted. Nothing was written.", err=True)
        return _EXIT_FAILED


def main() -> None:
    """Run the ``dsfusion`` command with the arguments in ``sys.argv``, and exit.

    ``dsfusion``, ``python -m dsfusion_jobs`` and ``spark-submit jobs/submit.py`` all call this. Call it from
    the main thread: it makes SIGTERM tidy up as Ctrl-C does.

    Raises
    ------
    SystemExit
        Always. The status is 0 when done, 2 for a fault in the input or the settings, 3 when done with some
        records skipped, and 1 for anything else.

    Examples
    --------
    >>> import subprocess, sys
    >>> program = "from dsfusion_jobs.cli import main; main()"
    >>> done = subprocess.run([sys.executable, "-c", program, "--version"], capture_output=True, text=True)
    >>> done.returncode, done.stdout
    (0, 'dsfusion, version ...')
    """
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label must not fail a finished run
    sys.exit(invoke(sys.argv[1:]))
