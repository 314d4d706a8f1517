"""A result folder that appears whole or not at all."""

import json
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from dsfusion_core import InputError
from dsfusion_jobs.storage.files import Storage
from dsfusion_jobs.storage.lease import lease
from dsfusion_jobs.storage.paths import is_local
from dsfusion_jobs.storage.replacing import HIDDEN, replacer

Record = dict[str, Any]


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


def refuse_inputs_inside(storage: Storage, out: str, inputs: Iterable[str], flag: str = "--out") -> None:
    """Raise if replacing the folder ``out`` would delete one of the inputs."""
    inside = storage.canonical(out).rstrip("/") + "/"
    for path in inputs:
        if (storage.canonical(path) + "/").startswith(inside):
            raise InputError(
                f"{flag} {out} holds the input {path}, which replacing it would delete. Choose another."
            )


def _is_being_replaced(storage: Storage, folder: str) -> bool:
    way = replacer(storage, folder)
    return any(way.is_pending(staging) for staging in way.stagings())


def check_version(record: Record, folder: str, kind: Kind) -> None:
    """Refuse a record that a later release wrote."""
    version = record.get("format_version")
    if not isinstance(version, int) or version > kind.version:
        raise InputError(
            f"{kind.flag} {folder} has format version {version}, and this dsfusion knows "
            f"up to {kind.version}. Upgrade dsfusion."
        )


def read_record(storage: Storage, folder: str, kind: Kind) -> Record | None:
    """The folder's record, or None if it is absent, empty or being replaced. Anything else there is refused."""
    if not storage.exists(folder):
        return None
    if not storage.is_folder(folder):
        raise InputError(f"{kind.flag} {folder} is a file. Choose a folder.")
    if all(name == ".DS_Store" or name.startswith(HIDDEN) for name in storage.names(folder)):
        return None
    try:
        record = json.loads(storage.read(f"{folder}/{kind.name}.json"))
    except ValueError:  # InputError is one: the file is missing
        record = None
    if record is None and _is_being_replaced(storage, folder):
        return None
    if not isinstance(record, dict) or record.get("format") != kind.header["format"]:
        raise InputError(
            f"{kind.flag} {folder} exists and is not a dsfusion {kind.name}, so it is never replaced. "
            "Choose a new or empty folder."
        )
    check_version(record, folder, kind)
    return record


def finish_replacing(storage: Storage, folder: str) -> None:
    """Before a folder is read: make it whole, if a run was killed in the middle of replacing it."""
    way = replacer(storage, folder)
    if way.is_half_done():
        with lease(storage, folder):
            way.recover()


def _check_replaceable(storage: Storage, out: str, kind: Kind, may_replace: Callable[[Record], bool]) -> None:
    record = read_record(storage, out, kind)
    if record and not may_replace(record):
        raise InputError(
            f"--out {out} holds an earlier run. Pass --overwrite to replace it, or choose another."
        )
    if is_local(out) and os.path.exists(out) and not os.access(out, os.W_OK):
        raise InputError(f"{kind.flag} {out} is read-only. Allow writing to it, or choose another.")


@contextmanager
def staged(
    storage: Storage,
    out: str,
    overwrite: bool,
    kind: Kind = RUN,
    is_own: Callable[[Record], bool] = lambda _: False,
) -> Iterator[str]:
    """A hidden folder whose files replace those of ``out`` if the block succeeds, and which is removed if not.

    Without ``overwrite``, a result is replaced only if its run failed while publishing it, or if ``is_own`` says
    that its record is that of an earlier try at this same run.
    """
    out = real_path(out)
    way = replacer(storage, out)
    if not storage.renames_in_one_step(out):
        read_record(storage, out, kind)  # the lease goes inside the folder, so first be sure that it is ours
    with lease(storage, out) as check_lease:
        follows_failure = way.recover()

        def may_replace(record: Record) -> bool:
            return overwrite or follows_failure or is_own(record)

        _check_replaceable(storage, out, kind, may_replace)
        staging = way.new_staging()
        try:
            storage.make_folder(staging)
            yield staging
            check_lease()
            _check_replaceable(storage, out, kind, may_replace)
            way.replace(staging)
        finally:
            # The error that brought us here matters more, and the next run tidies up.
            with suppress(Exception):
                if not way.is_pending(staging):
                    storage.remove(staging)
