"""How a finished hidden folder, the *staging* folder, takes the place of an earlier result.

Where a rename is one step, the staging folder lies beside the result, and the two are swapped.

An object store renames by copying each file, and can stop anywhere. There the staging folder lies inside the
result's folder, and its files are moved up, in steps that are each safe to repeat:

1. Write ``.ready`` in the staging folder. Until now the old result is untouched. From now on the new one counts,
   and if this run dies, the next one on the folder takes the remaining steps.
2. Remove ``_SUCCESS``, then the rest of the old result. Write ``.cleared`` in the staging folder.
3. Move the new files up. A store deletes a file only once it is copied, so each is always in one place or both.
4. Write ``_SUCCESS``, and remove ``.ready``.
"""

import ctypes
import os
import posixpath
import re
import sys
import uuid
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass

from dsfusion_core import InputError
from dsfusion_jobs.storage.faults import StorageError, StorageOutageError, retried
from dsfusion_jobs.storage.files import Storage
from dsfusion_jobs.storage.paths import is_local

SUCCESS = "_SUCCESS"
# How the names of dsfusion's working files start, inside a result's folder.
HIDDEN = ".dsfusion-"
_STAGING_ENDING = re.compile("[0-9a-f]{8}")
_READY = ".ready"
_CLEARED = ".cleared"
# From Linux's headers, for renameat2.
_AT_FDCWD = -100
_RENAME_EXCHANGE = 2


@dataclass(frozen=True)
class Replacer(ABC):
    """Replaces the folder ``out``. Its working files lie in ``place``, which ends in a slash, under ``prefix``."""

    storage: Storage
    out: str
    place: str
    prefix: str

    def new_staging(self) -> str:
        """The path for a staging folder."""
        return f"{self.place}{self.prefix}{uuid.uuid4().hex[:8]}"

    def stagings(self) -> list[str]:
        """The staging folders that exist."""
        return [
            self.place + name
            for name in self.storage.names(self.place)
            if name.startswith(self.prefix) and _STAGING_ENDING.fullmatch(name.removeprefix(self.prefix))
        ]

    @property
    def _previous(self) -> str:
        """Where a swap sets the old result aside."""
        parent, name = posixpath.split(self.out)
        return posixpath.join(parent, f".{name}{HIDDEN}previous")

    @abstractmethod
    def recover(self) -> bool:
        """Make ``out`` whole after dead runs, and clear what they left. Returns whether that published a result."""

    @abstractmethod
    def replace(self, staging: str) -> None:
        """Put the staging folder's files in ``out``, with ``_SUCCESS``."""

    @abstractmethod
    def is_pending(self, staging: str) -> bool:
        """Whether the staging folder holds files that ``out`` is still to get, so that it must be kept."""

    @abstractmethod
    def is_half_done(self) -> bool:
        """Whether ``out`` is between an old result and a new one, so that it needs ``recover``."""


class _Swap(Replacer):
    def recover(self) -> bool:
        self._put_back()
        for left in [*self.stagings(), self._previous]:
            self.storage.remove(left)
        return False

    def replace(self, staging: str) -> None:
        """Any earlier result ends up at ``staging``, to be removed."""
        storage = self.storage
        storage.write(f"{staging}/{SUCCESS}", b"")
        if _exchanged(staging, self.out):
            return
        try:
            if storage.exists(self.out):
                storage.rename(self.out, self._previous)
            storage.rename(staging, self.out)
        finally:
            self._put_back()
        # Under this name it is never taken for a result, however much of it is left.
        if storage.exists(self._previous):
            storage.rename(self._previous, staging)

    def is_pending(self, staging: str) -> bool:
        return False

    def is_half_done(self) -> bool:
        return not self.storage.exists(self.out) and self.storage.exists(self._previous)

    def _put_back(self) -> None:
        """Undo a swap that stopped between its two renames."""
        if self.is_half_done():
            self.storage.rename(self._previous, self.out)


def _exchanged(first: str, second: str) -> bool:
    """Swap two local folders in one step, where the system can: Linux's renameat2 with RENAME_EXCHANGE."""
    if sys.platform != "linux" or not is_local(first):
        return False
    renameat2 = getattr(ctypes.CDLL(None), "renameat2", None)
    if renameat2 is None:
        return False
    return renameat2(_AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second), _RENAME_EXCHANGE) == 0


class _MoveUp(Replacer):
    def recover(self) -> bool:
        published = False
        for staging in self.stagings():
            if self.is_pending(staging):
                published |= self._finish(staging)
            self.storage.remove(staging)
        self._refuse_broken_swap()
        return published

    def replace(self, staging: str) -> None:
        self.storage.write(f"{staging}/{_READY}", self._inventory(staging))
        try:
            is_published = retried(lambda: not self.is_pending(staging) or self._finish(staging))
        except StorageError as error:
            note = f"The new result is kept, and the next run on {self.out} puts it in place."
            raise type(error)(f"{error} {note}") from None
        if not is_published:
            raise StorageOutageError(f"Files vanished from {staging}, so {self.out} is unchanged. Run again.")

    def is_pending(self, staging: str) -> bool:
        return self.storage.exists(f"{staging}/{_READY}")

    def is_half_done(self) -> bool:
        return self.storage.is_folder(self.out) and any(map(self.is_pending, self.stagings()))

    def _inventory(self, staging: str) -> bytes:
        """What ``.ready`` holds: how many files there are, and how many bytes."""
        sizes = [file.size for file in self.storage.files_below(staging)]
        return f"{len(sizes)} {sum(sizes)}".encode()

    def _finish(self, staging: str) -> bool:
        """Steps 2 to 4. Returns False, with the old result untouched, if the new one has lost files."""
        storage = self.storage
        if not storage.exists(f"{staging}/{_CLEARED}"):
            if storage.read(f"{staging}/{_READY}") != self._inventory(staging):
                storage.remove(f"{staging}/{_READY}")
                return False
            storage.remove(self.place + SUCCESS)
            for name in self._result_names():
                storage.remove(self.place + name)
            storage.write(f"{staging}/{_CLEARED}", b"")
        for name in storage.names(staging):
            if name not in (_READY, _CLEARED):
                self._move(f"{staging}/{name}", self.place + name)
        storage.write(self.place + SUCCESS, b"")
        storage.remove(f"{staging}/{_READY}")
        return True

    def _move(self, source: str, target: str) -> None:
        """Rename a file or a tree, of which an earlier try may have moved a part."""
        storage = self.storage
        if not storage.exists(target):
            storage.rename(source, target)
        elif storage.is_folder(source):
            for name in storage.names(source):
                self._move(f"{source}/{name}", f"{target}/{name}")
        else:
            storage.remove(target)  # on some stores it may be cut short
            storage.rename(source, target)

    def _result_names(self) -> list[str]:
        return [name for name in self.storage.names(self.place) if not name.startswith(HIDDEN)]

    def _refuse_broken_swap(self) -> None:
        """dsfusion once swapped folders on object stores too. What such a swap set aside may be the only copy."""
        is_set_aside = False
        with suppress(StorageError):  # the user's rights may end at the folder
            is_set_aside = self.storage.exists(self._previous)
        if is_set_aside:
            raise InputError(
                f"An interrupted run left an earlier result in {self._previous}. "
                f"Move it back to {self.out}, or delete it if {self.out} is whole."
            )


def replacer(storage: Storage, out: str) -> Replacer:
    """The way that suits the folder's file system."""
    if storage.renames_in_one_step(out):
        parent, _, name = out.rpartition("/")
        return _Swap(storage, out, f"{parent}/", f".{name}{HIDDEN}")
    return _MoveUp(storage, out, f"{out.rstrip('/')}/", HIDDEN)
