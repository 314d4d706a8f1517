"""A result folder that appears whole or not at all."""

import json
import os
import posixpath
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from dsfusion_core import InputError
from dsfusion_jobs.runtime.storage import Storage, is_local

RUN_FORMAT = "dsfusion-run"
RUN_FORMAT_VERSION = 1


def _real(path: str) -> str:
    return os.path.realpath(path) if is_local(path) else path


def refuse_inputs_inside(out: str, inputs: Iterable[str]) -> None:
    inside = _real(out).rstrip("/") + "/"
    for path in inputs:
        if (_real(path) + "/").startswith(inside):
            raise InputError(
                f"--out {out} holds the input {path}, which replacing it would delete. Choose another."
            )


def _is_a_run(storage: Storage, out: str) -> bool:
    try:
        return json.loads(storage.read(f"{out}/run.json")).get("format") == RUN_FORMAT
    except (ValueError, AttributeError):
        return False


def _check_replaceable(storage: Storage, out: str, overwrite: bool) -> None:
    if not storage.exists(out):
        return
    if not storage.is_folder(out):
        raise InputError(f"--out {out} is a file. Choose a new folder.")
    if all(name == ".DS_Store" for name, _ in storage.children(out)):
        return
    if not _is_a_run(storage, out):
        raise InputError(
            f"--out {out} exists and is not a dsfusion run, so not even --overwrite replaces it. "
            "Choose a new or empty folder."
        )
    if not overwrite:
        raise InputError(
            f"--out {out} holds an earlier run. Pass --overwrite to replace it, or choose another."
        )


@contextmanager
def staged(storage: Storage, out: str, overwrite: bool) -> Iterator[str]:
    """A hidden folder beside ``out`` that takes its place if the block succeeds, and is removed if not."""
    out = _real(out)
    parent, name = posixpath.split(out)
    previous = posixpath.join(parent, f".{name}.dsfusion-previous")
    staging = posixpath.join(parent, f".{name}.dsfusion-{uuid.uuid4().hex[:8]}")
    if storage.exists(previous) and not storage.exists(out):  # a run died between its two renames
        storage.rename(previous, out)
    _check_replaceable(storage, out, overwrite)
    storage.make_folder(staging)
    try:
        yield staging
        storage.write(f"{staging}/_SUCCESS", b"")
        _check_replaceable(storage, out, overwrite)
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
