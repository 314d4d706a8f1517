"""A result folder that appears whole or not at all."""

import json
import os
import posixpath
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from dsfusion_core import InputError
from dsfusion_jobs.runtime.storage import Storage, is_local


@dataclass(frozen=True)
class Kind:
    """A kind of stored folder: it holds NAME.json, which opens with ``header``, and ``flag`` names it."""

    name: str
    version: int
    flag: str

    @property
    def header(self) -> dict[str, Any]:
        return {"format": f"dsfusion-{self.name}", "format_version": self.version}


RUN = Kind("run", 1, "--out")


def _real(path: str) -> str:
    return os.path.realpath(path) if is_local(path) else path


def refuse_inputs_inside(out: str, inputs: Iterable[str], flag: str = "--out") -> None:
    inside = _real(out).rstrip("/") + "/"
    for path in inputs:
        if (_real(path) + "/").startswith(inside):
            raise InputError(
                f"{flag} {out} holds the input {path}, which replacing it would delete. Choose another."
            )


def read_record(storage: Storage, folder: str, kind: Kind) -> dict[str, Any] | None:
    """The folder's record, or None if the folder is absent or empty. Anything else there is refused."""
    if not storage.exists(folder):
        return None
    if not storage.is_folder(folder):
        raise InputError(f"{kind.flag} {folder} is a file. Choose a folder.")
    if all(name == ".DS_Store" for name, _ in storage.children(folder)):
        return None
    try:
        record = json.loads(storage.read(f"{folder}/{kind.name}.json"))
    except ValueError:
        record = None
    if not isinstance(record, dict) or record.get("format") != kind.header["format"]:
        raise InputError(
            f"{kind.flag} {folder} exists and is not a dsfusion {kind.name}, so it is never replaced. "
            "Choose a new or empty folder."
        )
    if record["format_version"] > kind.version:
        raise InputError(
            f"{kind.flag} {folder} has format version {record['format_version']}, and this dsfusion knows "
            f"up to {kind.version}. Upgrade dsfusion."
        )
    return record


def _check_replaceable(storage: Storage, out: str, kind: Kind, overwrite: bool) -> None:
    if read_record(storage, out, kind) and not overwrite:
        raise InputError(
            f"--out {out} holds an earlier run. Pass --overwrite to replace it, or choose another."
        )


@contextmanager
def staged(storage: Storage, out: str, overwrite: bool, kind: Kind = RUN) -> Iterator[str]:
    """A hidden folder beside ``out`` that takes its place if the block succeeds, and is removed if not."""
    out = _real(out)
    parent, name = posixpath.split(out)
    previous = posixpath.join(parent, f".{name}.dsfusion-previous")
    staging = posixpath.join(parent, f".{name}.dsfusion-{uuid.uuid4().hex[:8]}")
    if storage.exists(previous) and not storage.exists(out):  # a run died between its two renames
        storage.rename(previous, out)
    _check_replaceable(storage, out, kind, overwrite)
    storage.make_folder(staging)
    try:
        yield staging
        storage.write(f"{staging}/_SUCCESS", b"")
        _check_replaceable(storage, out, kind, overwrite)
        storage.remove(previous)
        try:
            if storage.exists(out):
                storage.rename(out, previous)
            storage.rename(staging, out)
        finally:
            if storage.exists(previous) and not storage.exists(out):
                storage.rename(previous, out)
        storage.remove(previous)
    finally:
        with suppress(Exception):  # the error that brought us here matters more
            storage.remove(staging)
