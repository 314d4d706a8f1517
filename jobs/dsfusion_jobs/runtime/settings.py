"""Settings: one model for each job, filled from a TOML file and then from flags."""

import io
import os
import re
import tomllib
from collections.abc import Callable, Collection
from importlib import resources
from importlib.resources.abc import Traversable
from typing import Annotated, Any, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pyspark.sql import SparkSession

from dsfusion_core.foundation.errors import InputError, suggestion
from dsfusion_jobs.storage.files import read_local
from dsfusion_jobs.storage.hadoop import SparkStorage
from dsfusion_jobs.storage.paths import is_local
from dsfusion_jobs.storage.text import detect_encoding


def _as_list(value: object) -> object:
    """A list, from text such as ``a,b`` or from a single value."""
    if isinstance(value, str):
        return [part.strip() for part in value.split(",") if part.strip()]
    return value if isinstance(value, list | tuple) else [value]


def pairs(value: object) -> object:
    """A mapping, from text such as ``a=1,b=2``."""
    if not isinstance(value, str):
        return value
    mapping = {}
    # A comma starts a new pair only where a name and = follow, so a value may hold commas.
    for part in re.split(r",(?=[^,=]*=)", value):
        if not part.strip():
            continue
        if "=" not in part:
            raise ValueError("write it as NAME=VALUE,NAME=VALUE")
        name, text = part.split("=", 1)
        mapping[name.strip()] = text.strip()
    return mapping


T = TypeVar("T")
CommaList = Annotated[list[T], BeforeValidator(_as_list)]
"""The type of a setting that is a list in a file, and comma-separated as a flag."""


class _InputMark:
    """Marks a setting that names an input: it is qualified, must exist, and is fingerprinted."""


INPUT = _InputMark()


class JobSettings(BaseModel):
    """What every job takes."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    out: str | None = Field(None, min_length=1, description="Folder for the result. [default: runs/JOB-TIME]")
    seed: int = Field(0, description="Seed of every random draw.")
    partitions: int | None = Field(
        None, ge=1, le=100_000, description="Split the work at least this many ways. [default: the cores]"
    )
    master: str | None = Field(None, description="Spark master. [default: spark-submit's, else local[*]]")
    overwrite: bool = Field(False, description="Replace an earlier run in --out.")
    allow_skips: bool = Field(False, description="Exit with status 0, not 3, when some records are skipped.")

    def inputs(self) -> dict[str, str | list[str]]:
        """The settings that name inputs and are given: a path or a list of paths for each."""
        fields = type(self).model_fields
        return {name: value for name, value in self if value is not None and INPUT in fields[name].metadata}

    def with_inputs(self, change: Callable[[str, str], str]) -> Self:
        """A copy in which each input's path is replaced by ``change(setting's name, path)``."""
        updates: dict[str, str | list[str]] = {}
        for name, given in self.inputs().items():
            if isinstance(given, list):
                updates[name] = [change(name, path) for path in given]
            else:
                updates[name] = change(name, given)
        return self.model_copy(update=updates)

    def input_paths(self) -> list[tuple[str, str]]:
        """Every input's path, as (setting's name, path)."""
        found = []
        for name, given in self.inputs().items():
            paths = given if isinstance(given, list) else [given]
            found += [(name, path) for path in paths]
        return found

    def unwritten(self) -> dict[str, str]:
        """The job's tables that these settings do not ask for, each with the key that would."""
        return {}


ModelT = TypeVar("ModelT", bound=BaseModel)
SettingsT = TypeVar("SettingsT", bound=JobSettings)


def flag(name: str) -> str:
    """A setting's flag: ``--run-date`` for ``run_date``."""
    return "--" + name.replace("_", "-")


class SessionNeededError(Exception):
    """The settings are in a file that only Spark can reach, and Spark has not been started."""


def _read_file(path: str) -> bytes:
    """A path with no scheme is local, whatever Hadoop's default file system is."""
    if is_local(path):
        return read_local(path)
    spark = SparkSession.getActiveSession()
    if spark is None:
        raise SessionNeededError(path)
    storage = SparkStorage(spark)
    return storage.read(storage.qualify(path))


def read_toml(path: str | Traversable) -> dict[str, Any]:
    """A TOML file on any file system or in the package, in any usual encoding and with any line ends."""
    content = _read_file(path) if isinstance(path, str) else path.read_bytes()
    text = content.decode(detect_encoding(io.BytesIO(content), str(path)))
    try:
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Write key = value, with text in quotes."
        ) from None


def read_config(name: str) -> dict[str, Any]:
    """A file; or, if there is no local one of that name, a shipped preset."""
    preset = resources.files("dsfusion_jobs") / "presets" / f"{name}.toml"
    if is_local(name) and preset.is_file() and not os.path.isfile(name):
        return read_toml(preset)
    return read_toml(name)


def known_keys(model: type[JobSettings], values: dict[str, Any], where: str) -> dict[str, Any]:
    """The values under their field names. Keys may use dashes and any letter case."""
    found: dict[str, Any] = {}
    for key, value in values.items():
        name = key.strip().lower().replace("-", "_")
        if name not in model.model_fields:
            raise InputError(f"{where}: unknown key {key!r}. {suggestion(name, list(model.model_fields))}")
        if name in found:
            raise InputError(f"{where}: {name!r} is set twice. Keep one.")
        found[name] = value
    return found


def checked(
    model: type[ModelT], values: dict[str, Any], job: str = "It", place: Callable[[str], str] = str
) -> ModelT:
    """The model with these values, or an InputError. ``place`` says where a field's value came from."""
    try:
        return model(**values)
    except ValidationError as error:
        fault = error.errors()[0]
        cause = fault["msg"].removeprefix("Value error, ").rstrip(".")
        if not fault["loc"]:  # a rule about several settings together
            raise InputError(f"{cause}.") from None
        name = str(fault["loc"][0])
        if fault["type"] == "missing":
            raise InputError(f"{job} needs {flag(name)}. {model.model_fields[name].description}") from None
        if fault["type"] == "extra_forbidden":
            raise InputError(
                f"Unknown setting {name!r}. {suggestion(name, list(model.model_fields))}"
            ) from None
        raise InputError(f"{place(name)}: {cause[0].lower()}{cause[1:]}; got {fault['input']!r}.") from None


def stored_settings(model: type[JobSettings], job: str, config: str, jobs: Collection[str]) -> dict[str, Any]:
    """The keys at the top of the file and under ``[job]``."""
    table = read_config(config)
    # Take out every job's section, so that only the keys at the top are left.
    sections = {}
    for name in {job, *jobs}:
        if isinstance(table.get(name), dict):
            sections[name] = table.pop(name)
    return known_keys(model, table, config) | known_keys(model, sections.get(job, {}), config)


def build(
    model: type[SettingsT], job: str, config: str | None, flags: dict[str, Any], jobs: Collection[str] = ()
) -> SettingsT:
    """Flags win over the file, which may also hold sections for the other ``jobs``."""

    def place(name: str) -> str:
        return flag(name) if name in flags else f"{config}: {name}"

    stored = {} if config is None else stored_settings(model, job, config, jobs)
    return checked(model, stored | flags, job, place)
