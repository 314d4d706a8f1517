"""Settings: one model for each job, filled from a TOML file and then from flags."""

import io
import tomllib
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from dsfusion_core.errors import InputError, suggestion
from dsfusion_jobs.runtime.storage import read_local
from dsfusion_jobs.runtime.text import detect_encoding


def _split(value: object) -> object:
    if isinstance(value, str):
        return [part.strip() for part in value.split(",") if part.strip()]
    return value if isinstance(value, list | tuple) else [value]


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


Settings = TypeVar("Settings", bound=JobSettings)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def read_toml(path: str) -> dict[str, Any]:
    content = read_local(path)
    text = content.decode(detect_encoding(io.BytesIO(content), path))
    try:
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Write key = value, with text in quotes."
        ) from None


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


def build(model: type[Settings], job: str, config: str | None, flags: dict[str, Any]) -> Settings:
    """Flags win over the file, whose keys may stand at the top or under ``[job]``."""
    stored: dict[str, Any] = {}
    if config is not None:
        table = read_toml(config)
        section = table.pop(job) if isinstance(table.get(job), dict) else {}
        stored = known_keys(model, table, config) | known_keys(model, section, config)
    try:
        return model(**(stored | flags))
    except ValidationError as error:
        fault = error.errors()[0]
        cause = fault["msg"].removeprefix("Value error, ").rstrip(".")
        if not fault["loc"]:
            raise InputError(f"{cause}.") from None
        name = str(fault["loc"][0])
        if fault["type"] == "missing":
            raise InputError(f"{job} needs {flag(name)}. {model.model_fields[name].description}") from None
        place = flag(name) if name in flags else f"{config}: {name}"
        raise InputError(f"{place}: {cause[0].lower()}{cause[1:]}; got {fault['input']!r}.") from None
