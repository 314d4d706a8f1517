"""One writer for a folder, on any file system.

A writer puts an empty file beside the folder, named for its machine and process, and then looks for others.
A process on this machine is known to be alive or dead. One elsewhere counts as dead once it has not touched its
file for two minutes.
"""

import os
import posixpath
import random
import re
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dsfusion_core import InputError
from dsfusion_core.foundation.seeds import stable_hash
from dsfusion_jobs.storage.files import Storage

# All chosen by hand. A lease outlasts eight missed renewals.
_RENEW_S = 15
_EXPIRE_S = 120
_ATTEMPTS = 4
_BACKOFF_S = 0.1
# What follows the prefix in the name of a lease's file.
_HOLDER = r"(?P<machine>\w{16})-(?P<pid>\d+)-(?P<birth>\d+)-\w+"
_UNKNOWN_BIRTH = 0
# In /proc/PID/stat, the place of starttime among the fields after the state. See proc(5).
_START_TIME_FIELD = 18


def _machine() -> str:
    """A name for this machine. Process numbers mean the same only within one boot and one container."""
    try:
        scope = Path("/proc/sys/kernel/random/boot_id").read_text(), os.readlink("/proc/self/ns/pid")
    except OSError:
        scope = "", ""
    return f"{stable_hash(socket.gethostname(), *scope):016x}"


def _birth(pid: int) -> int | None:
    """When the process started, which tells it from a later one of that number; 0 if unknown; None if it is dead."""
    try:
        if not os.path.isdir("/proc/self"):
            os.kill(pid, 0)
            return _UNKNOWN_BIRTH
        state, *fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except PermissionError:
        return _UNKNOWN_BIRTH
    except OSError:
        return None
    if state in "ZX":  # a zombie, or dead
        return None
    return int(fields[_START_TIME_FIELD])


def _live_holder(storage: Storage, path: str, holder: re.Match[str]) -> str | None:
    """Who holds the lease whose file is at the path, in words; or None if that process is dead."""
    pid = int(holder["pid"])
    if holder["machine"] == _machine():
        is_alive = _birth(pid) in (_UNKNOWN_BIRTH, int(holder["birth"]))
        return f"process {pid} here" if is_alive else None
    age_s = time.time() - storage.file(path).modified_ms / 1000
    if age_s < _EXPIRE_S:
        return f"process {pid} on another machine; if that died, wait {_EXPIRE_S} s"
    return None


def _rivals(storage: Storage, parent: str, prefix: str, own: str) -> list[str]:
    """The other live holders, in words. The files of dead ones are removed."""
    rivals = []
    for name in storage.names(parent):
        holder = re.fullmatch(re.escape(prefix) + _HOLDER, name)
        if holder is None or name == own:
            continue
        path = posixpath.join(parent, name)
        with suppress(InputError):  # it has just finished
            if rival := _live_holder(storage, path, holder):
                rivals.append(rival)
            else:
                storage.remove(path)
    return rivals


@contextmanager
def lease(storage: Storage, folder: str) -> Iterator[Callable[[], None]]:
    """Hold the folder, or raise. Call the result before a last step, to be sure that it is still held."""
    parent, name = posixpath.split(folder)
    prefix = f".{name}.dsfusion-lock-"
    own = f"{prefix}{_machine()}-{os.getpid()}-{_birth(os.getpid())}-{uuid.uuid4().hex[:6]}"
    path = posixpath.join(parent, own)
    finished = threading.Event()

    def renew() -> None:
        while not finished.wait(_RENEW_S):
            with suppress(Exception):  # a lost lease shows at the check
                if storage.exists(path):
                    storage.write(path, b"")

    def check() -> None:
        if not storage.exists(path):
            raise InputError(
                f"Another run took over {folder} while this one was stalled. Run this one again."
            )

    keeper = threading.Thread(target=renew, daemon=True)
    try:
        # Two that start together both give way, and try again at different times.
        for attempt in range(_ATTEMPTS):
            time.sleep(random.random() * _BACKOFF_S * attempt)
            try:
                storage.write(path, b"")
            except InputError as error:
                raise InputError(str(error).replace(path, folder)) from None
            rivals = _rivals(storage, parent, prefix, own)
            if not rivals:
                break
            storage.remove(path)
        else:
            raise InputError(
                f"Another run is writing {folder} ({rivals[0]}). Let it finish, or choose another folder."
            )
        keeper.start()
        yield check
    finally:
        finished.set()
        if keeper.is_alive():
            keeper.join()
        with suppress(Exception):
            storage.remove(path)
