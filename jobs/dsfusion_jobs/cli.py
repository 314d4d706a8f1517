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
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, get_args, get_origin

import click
from pydantic.fields import FieldInfo
from pyspark.sql import SparkSession

from dsfusion_core import InputError, __version__
from dsfusion_jobs.runtime.run import execute
from dsfusion_jobs.runtime.session import spark_session
from dsfusion_jobs.runtime.settings import JobSettings, build, flag

__all__ = ["main"]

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
    "pipeline": "dsfusion_jobs.pipeline.job",
    "demo": "dsfusion_jobs.demo.job",
}


def _option(name: str, field: FieldInfo) -> click.Option:
    """Every value arrives as text, so that flags and files pass through the same checks."""
    if field.annotation in (bool, bool | None):
        return click.Option([f"{flag(name)}/--no-{flag(name)[2:]}"], default=None, help=field.description)
    default = ",".join(map(str, field.default)) if isinstance(field.default, list) else field.default
    note = (
        " [required]"
        if field.is_required()
        else ""
        if default in (None, "") or isinstance(default, dict)
        else f" [default: {default}]"
    )
    choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
    return click.Option([flag(name)], metavar="|".join(choices) or "VALUE", help=f"{field.description}{note}")


def _perform(work: Callable[[SparkSession, float], Any], job: str, master: str | None) -> int:
    """``work`` gets the session and the seconds that it took to start, and gives what a ``Run`` would."""
    started = time.perf_counter()
    descriptor, log = tempfile.mkstemp(prefix="dsfusion-", suffix=".log")
    os.close(descriptor)
    failed = False
    try:
        with spark_session(master, Path(log), JOBS[job].rpartition(".")[0]) as spark:
            run = work(spark, time.perf_counter() - started)
    except InputError:
        raise
    except Exception as error:
        failed = True
        with open(log, "a", encoding="utf-8") as file:
            traceback.print_exc(file=file)
        # A worker's error is a whole trace, whose cause is the last line that names an error.
        causes = re.findall(r"^\w+Error: .*", str(error), re.MULTILINE)[-1:] or str(error).splitlines()
        cause = causes[0] if causes else ""
        click.echo(f"Error: {job} failed with {type(error).__name__}: {cause}\nThe log is {log}", err=True)
        return 1
    finally:
        if not failed:
            os.remove(log)
    if run.subtitle and job != "pipeline":
        click.echo(f"This is {run.subtitle}.")
    click.echo(run.headline + (f"\nReport: {run.report}" if run.report else ""))
    return 3 if run.skipped else 0


def _load(job: str) -> ModuleType:
    return importlib.import_module(JOBS[job])


def _command(name: str) -> click.Command:
    module = _load(name)
    fields = module.Settings.model_fields
    ordered = sorted(
        fields, key=lambda field: (not fields[field].is_required(), field in JobSettings.model_fields)
    )
    parameters: list[click.Parameter] = [_option(field, fields[field]) for field in ordered]
    parameters.append(
        click.Option(["--config"], metavar="FILE", help="Settings in TOML, or a preset's name. Flags win.")
    )
    if name == "demo":
        parameters.append(click.Argument(["job"], type=click.Choice(list(module.DEMOS)), default="match"))
    if name == "pipeline":
        parameters.append(click.Argument(["file"]))

    def callback(config: str | None, job: str = name, file: str = "", **given: Any) -> int:
        flags = {key: value for key, value in given.items() if value is not None}
        if name == "pipeline":
            plan = module.read_plan(
                file, flags, config, [job for job in JOBS if job not in ("pipeline", "demo")], _load
            )
            return _perform(lambda spark, _: module.run(spark, plan), job, plan.settings.master)
        settings = build(module.Settings, name, config, flags, JOBS)
        body = partial(module.run, job=_load(job)) if name == "demo" else module.run
        return _perform(
            lambda spark, startup_s: execute(spark, job, settings, body, startup_s), job, settings.master
        )

    return click.Command(name, callback=callback, params=parameters, help=module.__doc__)


def _show_submit_file(context: click.Context, _: click.Parameter, asked: bool) -> None:
    if asked:
        click.echo(Path(__file__).with_name("__main__.py"))
        context.exit()


class _Jobs(click.Group):
    """Imports only the job that is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(JOBS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return _command(cmd_name) if cmd_name in JOBS else None


def invoke(arguments: Sequence[str]) -> int:
    """Run a command line and return its exit status."""
    group = _Jobs(
        "dsfusion",
        help="Fuse many imperfect sources into one decision, and say how far to trust it.",
        params=[
            click.Option(
                ["--submit-file"],
                is_flag=True,
                is_eager=True,
                expose_value=False,
                callback=_show_submit_file,
                help="Print the path of a file to give to spark-submit.",
            )
        ],
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    try:
        command = click.version_option(__version__, prog_name="dsfusion")(group)
        return command.main(list(arguments), "dsfusion", standalone_mode=False) or 0
    except InputError as error:
        click.echo(f"Error: {error}", err=True)
        return 2
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except click.Abort:
        click.echo("Interrupted. Nothing was written.", err=True)
        return 1


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # a scheduler's stop tidies up as Ctrl-C does
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label must not fail a finished run
    sys.exit(invoke(sys.argv[1:]))
