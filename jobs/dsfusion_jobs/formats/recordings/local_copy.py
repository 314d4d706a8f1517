"""A local file that stands for one on any file system, for libraries that take only local paths."""

import os

from dsfusion_jobs.storage.faults import os_faults
from dsfusion_jobs.storage.files import FileSystem
from dsfusion_jobs.storage.paths import is_local

_COPY_BYTES = 16 << 20  # at once; chosen by hand


class LocalCopy:
    """At ``local_path``, a link to a local file, or a sparse file with only the ranges that were fetched."""

    def __init__(self, storage: FileSystem, path: str, local_path: str) -> None:
        self._storage = storage
        self._path = path
        self.local_path = local_path
        with storage.open(path) as source:
            self._size = source.seek(0, os.SEEK_END)
        with os_faults("write", local_path):
            if is_local(path):
                os.symlink(path, local_path)
            else:
                with open(local_path, "wb") as copy:
                    copy.truncate(self._size)

    def fetch(self, start: int = 0, end: int | None = None) -> None:
        """Make those bytes readable, or else all. The range may reach past either end of the file."""
        if is_local(self._path):
            return
        start = max(start, 0)
        end = self._size if end is None else min(end, self._size)
        with (
            self._storage.open(self._path) as source,
            os_faults("write", self.local_path),
            open(self.local_path, "r+b") as copy,
        ):
            source.seek(start)
            copy.seek(start)
            for position in range(start, end, _COPY_BYTES):
                copy.write(source.read(min(_COPY_BYTES, end - position)))
