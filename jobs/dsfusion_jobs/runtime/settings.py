"""Settings: one model for each job, filled from a TOML file and then from flags."""

import io
import os
import re
import tomllib
from collections.abc import Callable, Collection
from importlib import resources
from importlib.resources.abc import Traversable
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from dsfusion_core.foundation.errors import InputError, suggestion
from dsfusion_jobs.storage.files import read_local
from dsfusion_jobs.storage.text import detect_encoding


def _split(value: object) -> object:
    if isinstance(value, str):
        return [part.strip() for part in value.split(",") if part.strip()]
    return value if isinstance(value, list | tuple) else [value]


def pairs(value: object) -> object:
    """A mapping, from text such as ``a=1,b=2``."""
    if not isinstance(value, str):
        return value
    parts = [part.partition("=") for part in re.split(r",(?=[^,=]*=)", value) if part.strip()]
    if not all(sign for _, sign, _ in parts):
        raise ValueError("write it as NAME=VALUE,NAME=VALUE")
    return {name.strip(): text.strip() for name, _, text in parts}


T = TypeVar("T")
CommaList = Annotated[list[T], BeforeValidator(_split)]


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

    def inputs(self) -> dict[str, Any]:
        fields = type(self).model_fields
        return {name: value for name, value in self if value is not None and INPUT in fields[name].metadata}

    def unwritten(self) -> dict[str, str]:
        """The job's tables that these settings do not ask for, each with the key that would."""
        return {}


Model = TypeVar("Model", bound=BaseModel)
Settings = TypeVar("Settings", bound=JobSettings)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def read_toml(path: str | Traversable) -> dict[str, Any]:
    content = read_local(path) if isinstance(path, str) else path.read_bytes()
    text = content.decode(detect_encoding(io.BytesIO(content), str(path)))
    try:
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Write key = value, with text in quotes."
        ) from None


def read_config(name: str) -> dict[str, Any]:
    """A local file; or, if there is none of that name, a shipped preset."""
    preset = resources.files("dsfusion_jobs") / "presets" / f"{name}.toml"
    return read_toml(name if os.path.isfile(name) or not preset.is_file() else preset)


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
    model: type[Model], values: dict[str, Any], job: str = "It", place: Callable[[str], str] = str
) -> Model:
    """The model with these values, or an InputError. ``place`` says where a field's value came from."""
    try:
        return model(**values)
    except ValidationError as error:
        fault = error.errors()[0]
        cause = fault["msg"].removeprefix("Value error, ").rstrip(".")
        if not fault["loc"]:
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
    sections = {name: table.pop(name) for name in {job, *jobs} if isinstance(table.get(name), dict)}
    return known_keys(model, table, config) | known_keys(model, sections.get(job, {}), config)


def build(
    model: type[Settings], job: str, config: str | None, flags: dict[str, Any], jobs: Collection[str] = ()
) -> Settings:
    """Flags win over the file, which may also hold sections for the other ``jobs``."""
    stored = {} if config is None else stored_settings(model, job, config, jobs)
    return checked(
        model, stored | flags, job, lambda name: flag(name) if name in flags else f"{config}: {name}"
    )
