"""A result folder that appears whole or not at all."""

import ctypes
import json
import os
import posixpath
import re
import sys
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from dsfusion_core import InputError
from dsfusion_jobs.storage.files import Storage
from dsfusion_jobs.storage.lease import lease
from dsfusion_jobs.storage.paths import is_local

# From Linux's headers, for renameat2.
_AT_FDCWD = -100
_RENAME_EXCHANGE = 2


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


def real_path(path: str) -> str:
    """The path with its links followed, if it is local."""
    return os.path.realpath(path) if is_local(path) else path


def refuse_inputs_inside(out: str, inputs: Iterable[str], flag: str = "--out") -> None:
    """Raise if replacing the folder ``out`` would delete one of the inputs."""
    inside = real_path(out).rstrip("/") + "/"
    for path in inputs:
        if (real_path(path) + "/").startswith(inside):
            raise InputError(
                f"{flag} {out} holds the input {path}, which replacing it would delete. Choose another."
            )


def read_record(storage: Storage, folder: str, kind: Kind) -> dict[str, Any] | None:
    """The folder's record, or None if the folder is absent or empty. Anything else there is refused."""
    if not storage.exists(folder):
        return None
    if not storage.is_folder(folder):
        raise InputError(f"{kind.flag} {folder} is a file. Choose a folder.")
    if all(name == ".DS_Store" or name.startswith(".dsfusion-") for name in storage.names(folder)):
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
    if is_local(out) and os.path.exists(out) and not os.access(out, os.W_OK):
        raise InputError(f"{kind.flag} {out} is read-only. Allow writing to it, or choose another.")


def _exchanged(first: str, second: str) -> bool:
    """Swap two local folders in one step, where the system can: Linux's renameat2 with RENAME_EXCHANGE."""
    if sys.platform != "linux" or not is_local(first):
        return False
    renameat2 = getattr(ctypes.CDLL(None), "renameat2", None)
    if renameat2 is None:
        return False
    return renameat2(_AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second), _RENAME_EXCHANGE) == 0


def _publish(storage: Storage, staging: str, out: str, previous: str) -> None:
    """Put ``staging`` in the place of ``out``. Any earlier result ends up at ``staging``, to be removed."""
    if _exchanged(staging, out):
        return
    try:
        if storage.exists(out):
            storage.rename(out, previous)
        storage.rename(staging, out)
    finally:
        if storage.exists(previous) and not storage.exists(out):
            storage.rename(previous, out)
    if storage.exists(previous):  # under this name it is never taken for a result, however much of it is left
        storage.rename(previous, staging)


@contextmanager
def staged(storage: Storage, out: str, overwrite: bool, kind: Kind = RUN) -> Iterator[str]:
    """A hidden folder beside ``out`` that takes its place if the block succeeds, and is removed if not."""
    out = real_path(out)
    parent, name = posixpath.split(out)
    previous = posixpath.join(parent, f".{name}.dsfusion-previous")
    staging = posixpath.join(parent, f".{name}.dsfusion-{uuid.uuid4().hex[:8]}")
    with lease(storage, out) as check_lease:
        if storage.exists(previous) and not storage.exists(out):  # a run died between its two renames
            storage.rename(previous, out)
        # Clear away what dead runs left.
        for left in storage.names(parent):
            if re.fullmatch(re.escape(f".{name}.dsfusion-") + "([0-9a-f]{8}|previous)", left):
                storage.remove(posixpath.join(parent, left))
        _check_replaceable(storage, out, kind, overwrite)
        storage.make_folder(staging)
        try:
            yield staging
            storage.write(f"{staging}/_SUCCESS", b"")
            check_lease()
            _check_replaceable(storage, out, kind, overwrite)
            _publish(storage, staging, out, previous)
        finally:
            # The error that brought us here matters more, and the next run tidies up.
            with suppress(Exception):
                storage.remove(staging)
