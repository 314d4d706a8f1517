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

_RENEW_S, _EXPIRE_S = 15, 120


def _machine() -> str:
    """Process numbers mean the same only within one boot and one container."""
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
            return 0
        state, *fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except PermissionError:
        return 0
    except OSError:
        return None
    return None if state in "ZX" else int(fields[18])


def _rivals(storage: Storage, parent: str, prefix: str, own: str) -> list[str]:
    """The live ones, in words. The files of dead ones are removed."""
    found = []
    for name in storage.names(parent):
        if name != own and (parts := re.fullmatch(re.escape(prefix) + r"(\w{16})-(\d+)-(\d+)-\w+", name)):
            path, here = posixpath.join(parent, name), parts[1] == _machine()
            with suppress(InputError):  # it has just finished
                if (
                    _birth(int(parts[2])) in (0, int(parts[3]))
                    if here
                    else time.time() - storage.file(path).modified_ms / 1000 < _EXPIRE_S
                ):
                    found.append(
                        f"process {parts[2]} "
                        + ("here" if here else f"on another machine; if that died, wait {_EXPIRE_S} s")
                    )
                else:
                    storage.remove(path)
    return found


@contextmanager
def lease(storage: Storage, folder: str) -> Iterator[Callable[[], None]]:
    """Hold the folder, or raise. Call the result before a last step, to be sure that it is still held."""
    parent, name = posixpath.split(folder)
    prefix = f".{name}.dsfusion-lock-"
    own = f"{prefix}{_machine()}-{os.getpid()}-{_birth(os.getpid())}-{uuid.uuid4().hex[:6]}"
    path, finished = posixpath.join(parent, own), threading.Event()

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
        for attempt in range(4):  # two that start together both give way, and try again at different times
            time.sleep(random.random() * 0.1 * attempt)
            try:
                storage.write(path, b"")
            except InputError as error:
                raise InputError(str(error).replace(path, folder)) from None
            if not (rivals := _rivals(storage, parent, prefix, own)):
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
