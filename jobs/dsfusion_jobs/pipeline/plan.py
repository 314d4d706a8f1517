"""A pipeline's file, read and checked whole."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from datetime import date
from pathlib import PurePath
from types import ModuleType
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from dsfusion_core.foundation.errors import InputError, listing, suggestion
from dsfusion_jobs.runtime.settings import (
    INPUT,
    JobSettings,
    checked,
    known_keys,
    pairs,
    read_config,
    stored_settings,
)

_OF_THE_FILE = ("out", "seed", "partitions", "master")


class Settings(JobSettings):
    out: str | None = Field(
        None, min_length=1, description="Folder for the steps' folders. [default: the file's, or runs/NAME]"
    )
    overwrite: bool = Field(False, description="Run every step, changed or not.")
    run_date: date | None = Field(
        None, description="Fills {run_date} in the file, as YYYY-MM-DD. [default: today]"
    )
    set: Annotated[dict[str, str], BeforeValidator(pairs)] = Field(
        {}, description="Other values for the file's [values], as NAME=VALUE,NAME=VALUE."
    )
    dry_run: bool = Field(False, description="Check the file and say which steps would run.")


@dataclass(frozen=True)
class Step:
    """``values`` are the settings as written, in which an input may be ``@STEP`` or ``@STEP/TABLE``."""

    name: str
    job: str
    module: ModuleType
    values: dict[str, Any]
    needs: list[str]

    def settings(self, out: str) -> JobSettings:
        def resolved(path: str) -> str:
            step, _, table = path[1:].partition("/")
            return path if not path.startswith("@") else f"{out}/{step}" + f"/{table}.parquet" * bool(table)

        given = self.module.Settings(**self.values)
        inputs = {
            name: list(map(resolved, paths)) if isinstance(paths, list) else resolved(paths)
            for name, paths in given.inputs().items()
        }
        return given.model_copy(update=inputs | {"out": f"{out}/{self.name}", "overwrite": True})


@dataclass(frozen=True)
class Plan:
    name: str
    settings: Settings
    steps: list[Step]


def _filled(value: Any, known: dict[str, Any], where: str) -> Any:
    def fill(found: re.Match) -> str:
        if found[1] not in known:
            raise InputError(f"{where}: {found[0]} has no value. {suggestion(found[1], list(known))}")
        return (
            format(known[found[1]], found[2] or "")
            if isinstance(known[found[1]], date)
            else str(known[found[1]])
        )

    if isinstance(value, dict):
        return {name: _filled(item, known, where) for name, item in value.items()}
    if isinstance(value, list):
        return [_filled(item, known, where) for item in value]
    return re.sub(r"\{(\w+)(?::([^{}]*))?\}", fill, value) if isinstance(value, str) else value


def _step(
    name: str,
    table: Any,
    earlier: list[Step],
    shared: dict[str, Any],
    file: str,
    jobs: Collection[str],
    load: Callable[[str], ModuleType],
) -> Step:
    where = f"{file}, step {name}"
    if not re.fullmatch(r"[^\W_][\w-]*", name) or not isinstance(table, dict):
        raise InputError(
            f"{where}: write each step as [steps.NAME], with a name of letters, digits, - and _."
        )
    job, config = str(table.pop("job", name)), table.pop("config", None)
    if job not in jobs:
        raise InputError(
            f"{where}: there is no job {job!r}. {suggestion(job, list(jobs))} The key job names it."
        )
    model = (module := load(job)).Settings
    own = known_keys(model, table, where)
    if barred := [key for key in ("out", "master", "overwrite") if key in own]:
        raise InputError(f"{where}: {barred[0]} belongs to the pipeline, not to a step. Remove it.")
    values = ({} if config is None else stored_settings(model, job, str(config), jobs)) | shared | own
    try:
        given = checked(model, values, job)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    needs, tables = [], {step.name: step.module.TABLES for step in earlier}
    unwritten = {step.name: step.module.Settings(**step.values).unwritten() for step in earlier}
    for key, paths in given:
        for path in paths if isinstance(paths, list) else [paths]:
            if INPUT in model.model_fields[key].metadata and str(path).startswith("@"):
                step, _, wanted = path[1:].partition("/")
                if step not in tables:
                    raise InputError(
                        f"{where}: {path} is not an earlier step. Those are {listing(tables) or 'none'}."
                    )
                if wanted not in tables[step] and (wanted or key != "model"):
                    raise InputError(
                        f"{where}: {step} writes no table {wanted!r}. {suggestion(wanted, tables[step])}"
                    )
                if setting := unwritten[step].get(wanted or "model"):
                    raise InputError(
                        f"{where}: {step} writes no {wanted or 'model'} unless {setting} is set."
                    )
                needs.append(step)
    return Step(name, job, module, values, needs)


def read_plan(
    file: str,
    flags: dict[str, Any],
    config: str | None,
    jobs: Collection[str],
    load: Callable[[str], ModuleType],
) -> Plan:
    """Flags win over ``config``, and that over the top of the pipeline's file."""
    flags = (stored_settings(Settings, "pipeline", config, jobs) if config else {}) | flags
    table, given = (
        read_config(file),
        checked(Settings, flags, "pipeline", lambda name: "--" + name.replace("_", "-")),
    )
    if strange := [key for key in table if key not in (*_OF_THE_FILE, "values", "steps")]:
        raise InputError(
            f"{file}: unknown key {strange[0]!r}. {suggestion(strange[0], [*_OF_THE_FILE, 'values', 'steps'])}"
        )
    values, steps = table.pop("values", {}), table.pop("steps", None)
    if not isinstance(steps, dict) or not steps or not isinstance(values, dict):
        raise InputError(f"{file} has no steps. Write each as [steps.NAME], with its job's settings below.")
    if strange := [name for name in given.set if name not in values]:
        raise InputError(
            f"--set: {file} has no value {strange[0]!r}. Its [values] are {listing(values) or 'empty'}."
        )
    dated = {"run_date": given.run_date or date.today()}
    known = _filled(values | given.set, dated, file) | dated
    top = (
        {"out": f"runs/{PurePath(file).stem}"}
        | table
        | {name: value for name, value in flags.items() if name != "set"}
        | dated
    )
    settings = checked(
        Settings, _filled(top, known, file) | {"set": given.set}, "pipeline", lambda name: f"{file}: {name}"
    )
    shared: dict[str, Any] = {name: getattr(settings, name) for name in ("seed", "partitions") if name in top}
    found: list[Step] = []
    for name, step in steps.items():
        found.append(
            _step(name, _filled(step, known, f"{file}, step {name}"), found, shared, file, jobs, load)
        )
    return Plan(PurePath(file).stem, settings, found)
