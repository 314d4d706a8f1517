"""Local files under a scheme that Python cannot open, counted as they are read, and failing when told to."""

import io
from dataclasses import replace

from dsfusion_jobs.storage.faults import outage
from dsfusion_jobs.storage.files import LOCAL, FileSystem

SCHEME = "far://host"


def far(path):
    return f"{SCHEME}{path}"


class _Stream(io.FileIO):
    def __init__(self, files, path):
        super().__init__(path)
        self.files = files

    def readinto(self, buffer):
        self.files.reads += 1
        if self.files.reads == self.files.failing_read:
            raise outage("read", self.name, "the connection was reset")
        count = super().readinto(buffer)
        self.files.bytes_read += count
        return count

    readall = io.RawIOBase.readall
    read = io.RawIOBase.read


class FarFiles(FileSystem):
    def __init__(self, failing_read=None):
        self.failing_read = failing_read
        self.reads = self.bytes_read = 0

    def stat(self, path):
        found = LOCAL.stat(path.removeprefix(SCHEME))
        return found and replace(found, path=path)

    def list_folder(self, folder):
        return [replace(file, path=far(file.path)) for file in LOCAL.list_folder(folder.removeprefix(SCHEME))]

    def open(self, path):
        return io.BufferedReader(_Stream(self, self.file(path).path.removeprefix(SCHEME)))
