"""One writer for a folder, on any file system.

A writer puts an empty file among the folder's working files, named for its machine and process, and then looks
for others. A process on this machine is known to be alive or dead. One elsewhere is watched: it is alive if it
touches its file, and dead once it has not done so for two minutes. So a scheduler's retry, which starts seconds
after a kill, waits and then takes over. Ages are measured by the file system's clock alone.
"""

import os
import random
import re
import socket
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from dsfusion_core import InputError
from dsfusion_core.foundation.seeds import stable_hash
from dsfusion_jobs.storage.faults import StorageError
from dsfusion_jobs.storage.files import Storage
from dsfusion_jobs.storage.replacing import Replacer, replacer

# All chosen by hand. A lease outlasts eight missed renewals.
_RENEW_S = 15
_EXPIRE_S = 120
_WATCH_S = 2
_BACKOFF_S = 0.2
_SIGHTINGS = 4  # of a process here, which tell a holder from one that is about to give way
# What follows the prefix in the name of a lease's file.
_HOLDER = r"lock-(?P<machine>\w{16})-(?P<pid>\d+)-(?P<birth>\d+)-\w+"
_UNKNOWN_BIRTH = 0
# In /proc/PID/stat, the place of starttime among the fields after the state. See proc(5).
_START_TIME_FIELD = 18

# The files of this process's leases. Any other under its number is one that a fault kept it from removing.
_in_use: set[str] = set()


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


@dataclass(frozen=True)
class _Rival:
    """Another process whose lease has not run out."""

    pid: int
    is_here: bool
    touched_ms: int


def _rivals(way: Replacer, own: str) -> dict[str, _Rival]:
    """By the paths of their files. ``own`` has just been written. The files of dead holders are removed."""
    storage = way.storage
    rivals = {}
    for name in storage.names(way.place):
        holder = re.fullmatch(re.escape(way.prefix) + _HOLDER, name)
        path = way.place + name
        if holder is None or path == own:
            continue
        file = storage.stat(path)
        if file is None:  # it has just finished
            continue
        rival = _Rival(int(holder["pid"]), holder["machine"] == _machine(), file.modified_ms)
        if rival.is_here and rival.pid == os.getpid():
            is_dead = path not in _in_use
        elif rival.is_here:
            is_dead = _birth(rival.pid) not in (_UNKNOWN_BIRTH, int(holder["birth"]))
        else:
            is_dead = storage.file(own).modified_ms - rival.touched_ms >= _EXPIRE_S * 1000
        if is_dead:
            storage.remove(path)
        else:
            rivals[path] = rival
    return rivals


def _try_to_take(way: Replacer) -> tuple[str, dict[str, _Rival]]:
    """The path of a new lease, and the rivals. If there are any, the lease has been given up again."""
    path = (
        f"{way.place}{way.prefix}lock-{_machine()}-{os.getpid()}-{_birth(os.getpid())}-{uuid.uuid4().hex[:6]}"
    )
    _in_use.add(path)
    try:
        way.storage.write(path, b"")
    except (InputError, StorageError) as error:
        _in_use.discard(path)
        raise type(error)(str(error).replace(path, way.out)) from None
    is_taken = False
    try:
        rivals = _rivals(way, path)
        is_taken = not rivals
    finally:
        if not is_taken:
            _give_up(way.storage, path)
    return path, rivals


def _give_up(storage: Storage, path: str) -> None:
    _in_use.discard(path)
    with suppress(Exception):  # it will be found dead
        storage.remove(path)


def _take(way: Replacer) -> str:
    """The path of this process's lease, once no other holds one. Raises as soon as a holder shows life."""
    sightings: dict[str, list[_Rival]] = {}
    # By then a holder has either touched its file or expired, unless the file's time lies in the future.
    deadline = time.monotonic() + _EXPIRE_S + _RENEW_S
    while True:
        path, rivals = _try_to_take(way)
        if not rivals:
            return path
        for rival_path, rival in rivals.items():
            seen = sightings.setdefault(rival_path, [])
            seen.append(rival)
            is_alive = len(seen) >= _SIGHTINGS if rival.is_here else rival.touched_ms != seen[0].touched_ms
            if is_alive or time.monotonic() > deadline:
                where = "here" if rival.is_here else "on another machine"
                raise InputError(
                    f"Another run is writing {way.out} (process {rival.pid} {where}). "
                    "Let it finish, or choose another folder."
                )
            if len(seen) == 1 and not rival.is_here:
                waiting = f"Waiting up to {_EXPIRE_S} s to see if the run that holds {way.out} is dead."
                print(waiting, file=sys.stderr, flush=True)
        # Two that start together both give way, and try again at different times.
        are_all_here = all(rival.is_here for rival in rivals.values())
        time.sleep(random.uniform(0.5, 1.5) * (_BACKOFF_S if are_all_here else _WATCH_S))


@contextmanager
def lease(storage: Storage, folder: str) -> Iterator[Callable[[], None]]:
    """Hold the folder, or raise. Call the result before a last step, to be sure that it is still held."""
    path = _take(replacer(storage, folder))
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
        keeper.start()
        yield check
    finally:
        finished.set()
        if keeper.is_alive():
            keeper.join()
        _give_up(storage, path)
