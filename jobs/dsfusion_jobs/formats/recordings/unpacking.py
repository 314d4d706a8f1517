"""Unpack a gzipped recording into a temporary file, within a limit."""

import gzip
import os
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

from dsfusion_core import InputError
from dsfusion_jobs.formats.recordings.edf import promised_bytes
from dsfusion_jobs.storage.faults import os_faults
from dsfusion_jobs.storage.files import FileSystem

MOST_UNPACKED_BYTES = 2 << 30
"""A night of 32 channels at 512 Hz takes under half of this as EDF."""
_CHUNK_BYTES = 4 << 20
# A gzip file ends with its size modulo 4 GiB, so a larger one shows only in how far its start expands.
_LAST_SIZE = struct.Struct("<I")
_SAMPLE_BYTES = 64 << 20  # unpacked before the whole is judged by them; chosen by hand


def check_unpacked_size(size: float) -> None:
    """Raise if a packed file holds more than the limit."""
    if size > MOST_UNPACKED_BYTES:
        raise InputError(
            f"it unpacks to more than the limit of {MOST_UNPACKED_BYTES / (1 << 30):g} GiB. "
            "Save it as plain EDF or NPY, which are read in parts."
        )


def _chunks(packed: BinaryIO) -> Iterator[bytes]:
    try:
        with gzip.GzipFile(fileobj=packed) as content:
            while chunk := content.read(_CHUNK_BYTES):
                yield chunk
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError("it is cut short or damaged, and cannot be unpacked. Copy it again.") from None


def gunzip(storage: FileSystem, path: str, local_path: str) -> None:
    """Write the file's content to the local path."""
    with storage.open(path) as packed:
        packed_size = packed.seek(0, os.SEEK_END)
        packed.seek(max(packed_size - _LAST_SIZE.size, 0))
        (last_size,) = _LAST_SIZE.unpack(packed.read())
        if last_size > MOST_UNPACKED_BYTES:  # a file that is cut short ends in any number
            raise InputError(
                f"it is cut short, or unpacks to more than the limit of {MOST_UNPACKED_BYTES / (1 << 30):g} GiB. "
                "Unpack it first."
            )
        packed.seek(0)

        with os_faults("write", local_path), open(local_path, "wb") as copy:
            for chunk in _chunks(packed):
                if copy.tell() == 0:
                    check_unpacked_size(promised_bytes(chunk))
                size = copy.tell() + len(chunk)
                check_unpacked_size(size)
                if size > _SAMPLE_BYTES:
                    check_unpacked_size(size * packed_size / packed.tell())
                copy.write(chunk)
