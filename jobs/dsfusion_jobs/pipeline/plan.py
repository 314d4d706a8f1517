"""A pipeline's file, read and checked whole."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from datetime import date
from pathlib import PurePath
from types import ModuleType
from typing import Any

from dsfusion_core.foundation.errors import InputError, listing, suggestion
from dsfusion_jobs.pipeline.settings import Settings
from dsfusion_jobs.runtime.settings import (
    JobSettings,
    checked,
    flag,
    known_keys,
    read_config,
    stored_settings,
)

# The keys that may stand at the top of the file, those that the steps inherit, and those that no step may set.
_TOP_KEYS = ("out", "seed", "partitions", "master", "allow_skips", "values", "steps")
_INHERITED_KEYS = ("seed", "partitions")
_KEYS_BARRED_IN_STEPS = ("out", "master", "overwrite", "allow_skips")
# {NAME}, or {NAME:FORMAT} for a date.
_PLACEHOLDER = re.compile(r"\{(?P<name>\w+)(?::(?P<format>[^{}]*))?\}")
_STEP_NAME = re.compile(r"[^\W_][\w-]*")


def is_reference(path: str) -> bool:
    """Whether an input names an earlier step's folder, as ``@STEP``, or its table, as ``@STEP/TABLE``."""
    return path.startswith("@")


def _split_reference(reference: str) -> tuple[str, str]:
    """The step, and the table or empty text."""
    step, _, table = reference.removeprefix("@").partition("/")
    return step, table


@dataclass(frozen=True)
class Step:
    """A job with its settings as ``written`` in the file. ``needs`` names the steps that its inputs refer to."""

    name: str
    job: str
    module: ModuleType
    written: JobSettings
    needs: list[str]

    def settings(self, out: str) -> JobSettings:
        """The settings to run with, in a pipeline whose folder is ``out``."""

        def resolve(_: str, path: str) -> str:
            if not is_reference(path):
                return path
            step, table = _split_reference(path)
            return f"{out}/{step}/{table}.parquet" if table else f"{out}/{step}"

        resolved = self.written.with_inputs(resolve)
        return resolved.model_copy(update={"out": f"{out}/{self.name}", "overwrite": True})


@dataclass(frozen=True)
class PipelinePlan:
    """A checked pipeline. Its name is the stem of its file."""

    name: str
    settings: Settings
    steps: list[Step]


def _filled(value: Any, known: dict[str, Any], where: str) -> Any:
    """A TOML value with the placeholders in all its text filled in."""

    def fill(placeholder: re.Match[str]) -> str:
        name = placeholder["name"]
        if name not in known:
            raise InputError(f"{where}: {placeholder[0]} has no value. {suggestion(name, list(known))}")
        if isinstance(known[name], date):
            return format(known[name], placeholder["format"] or "")
        return str(known[name])

    if isinstance(value, dict):
        return {name: _filled(item, known, where) for name, item in value.items()}
    if isinstance(value, list):
        return [_filled(item, known, where) for item in value]
    if isinstance(value, str):
        return _PLACEHOLDER.sub(fill, value)
    return value


def _referred_step(setting: str, reference: str, earlier: dict[str, Step], where: str) -> str:
    """The name of the step that a reference means, once it is sure that the step writes what is asked for."""
    name, table = _split_reference(reference)
    if name not in earlier:
        raise InputError(
            f"{where}: {reference} is not an earlier step. Those are {listing(earlier) or 'none'}."
        )
    step = earlier[name]
    means_saved_model = setting == "model" and not table
    if table not in step.module.TABLES and not means_saved_model:
        raise InputError(
            f"{where}: {name} writes no table {table!r}. {suggestion(table, step.module.TABLES)}"
        )
    wanted = table or "model"
    if lacking := step.written.unwritten().get(wanted):
        raise InputError(f"{where}: {name} writes no {wanted} unless {lacking} is set.")
    return name


def _read_step(
    name: str,
    table: Any,
    where: str,
    inherited: dict[str, Any],
    earlier: dict[str, Step],
    jobs: Collection[str],
    load: Callable[[str], ModuleType],
) -> Step:
    """A step's own keys win over those that it inherits, and those over its ``config``."""
    if not _STEP_NAME.fullmatch(name) or not isinstance(table, dict):
        raise InputError(
            f"{where}: write each step as [steps.NAME], with a name of letters, digits, - and _."
        )
    job = str(table.pop("job", name))
    config = table.pop("config", None)
    if job not in jobs:
        raise InputError(
            f"{where}: there is no job {job!r}. {suggestion(job, list(jobs))} "
            "If the step is not named after its job, give it the key 'job'."
        )
    module = load(job)
    own = known_keys(module.Settings, table, where)
    for key in _KEYS_BARRED_IN_STEPS:
        if key in own:
            raise InputError(f"{where}: {key} belongs to the pipeline, not to a step. Remove it.")
    stored = {} if config is None else stored_settings(module.Settings, job, str(config), jobs)
    try:
        written = checked(module.Settings, stored | inherited | own, job)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None

    needs = []
    for setting, path in written.input_paths():
        if is_reference(path):
            needs.append(_referred_step(setting, path, earlier, where))
    return Step(name, job, module, written, needs)


def _check_outline(file: str, content: dict[str, Any], set_names: Collection[str]) -> None:
    """The file has steps, no unknown key at its top, and a value for each name in ``--set``."""
    for key in content:
        if key not in _TOP_KEYS:
            raise InputError(f"{file}: unknown key {key!r}. {suggestion(key, list(_TOP_KEYS))}")
    steps = content.get("steps")
    values = content.get("values", {})
    if not isinstance(steps, dict) or not steps or not isinstance(values, dict):
        raise InputError(f"{file} has no steps. Write each as [steps.NAME], with its job's settings below.")
    for name in set_names:
        if name not in values:
            raise InputError(
                f"--set: {file} has no value {name!r}. Its [values] are {listing(values) or 'empty'}."
            )


def read_plan(
    file: str,
    flags: dict[str, Any],
    config: str | None,
    jobs: Collection[str],
    load: Callable[[str], ModuleType],
) -> PipelinePlan:
    """Read and check a pipeline's file. Flags win over ``config``, and that over the top of the file.

    ``jobs`` names the jobs that a step may run, and ``load`` gives the module of each.
    """
    if config:
        flags = stored_settings(Settings, "pipeline", config, jobs) | flags
    content = read_config(file)
    given = checked(Settings, flags, "pipeline", flag)
    _check_outline(file, content, given.set)
    values = content.pop("values", {})
    step_tables = content.pop("steps")

    # The placeholders' values, which may themselves use the date.
    dated = {"run_date": given.run_date or date.today()}
    known = _filled(values | given.set, dated, file) | dated

    # The pipeline's own settings.
    pipeline_name = PurePath(file).stem
    top = {"out": f"runs/{pipeline_name}"} | content | flags | dated
    top.pop("set", None)  # its values are filled in above
    filled_top = _filled(top, known, file) | {"set": given.set}
    settings = checked(Settings, filled_top, "pipeline", lambda name: f"{file}: {name}")

    # The steps, each of which may refer to those before it.
    inherited = {key: getattr(settings, key) for key in _INHERITED_KEYS if key in top}
    steps: dict[str, Step] = {}
    for name, table in step_tables.items():
        where = f"{file}, step {name}"
        steps[name] = _read_step(name, _filled(table, known, where), where, inherited, steps, jobs, load)
    return PipelinePlan(pipeline_name, settings, list(steps.values()))
