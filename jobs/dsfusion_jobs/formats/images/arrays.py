"""IDX, NPY and NPZ files, read a block at a time and never through pickle."""

import math
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO

import numpy as np
from numpy.lib import format as npy

from dsfusion_core import InputError
from dsfusion_jobs.formats.tables.reader import unpacked
from dsfusion_jobs.storage.files import Storage

MOST_UNPACKED_BYTES = 256 << 30
_MOST_WHOLE_BYTES = 4 << 30
_IDX_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}
NPY_MAGIC = b"\x93NUMPY"


def is_array(head: bytes) -> bool:
    """Whether these first bytes open an NPY or an IDX file."""
    return head.startswith(NPY_MAGIC) or (
        len(head) >= 4 and head[:2] == b"\0\0" and head[2] in _IDX_TYPES and head[3] > 0
    )


def check_unpacked(where: str, size: int, limit: int = MOST_UNPACKED_BYTES) -> None:
    if size > limit:
        raise InputError(
            f"{where} unpacks to {size / 2**30:,.1f} GiB; the limit is {limit / 2**30:g} GiB. Split it."
        )


@dataclass(frozen=True)
class ArrayStream:
    where: str
    stream: IO[bytes]
    shape: tuple[int, ...]
    dtype: np.dtype
    by_column: bool = False

    def _read(self, count: int) -> np.ndarray:
        content = self.stream.read(count * self.dtype.itemsize)
        if len(content) < count * self.dtype.itemsize:
            raise InputError(
                f"{self.where} is cut short: its header promises the shape {self.shape}. Copy it again."
            )
        return np.frombuffer(content, self.dtype).astype(self.dtype.newbyteorder("="), copy=False)

    def whole(self) -> np.ndarray:
        check_unpacked(self.where, math.prod(self.shape) * self.dtype.itemsize, _MOST_WHOLE_BYTES)
        return self._read(math.prod(self.shape)).reshape(self.shape, order="F" if self.by_column else "C")

    def blocks(self, rows: int) -> Iterator[tuple[int, np.ndarray]]:
        """Runs along the first axis, each with the number of its first row."""
        whole = self.whole() if self.by_column else None
        for start in range(0, self.shape[0], rows):
            shape = (min(rows, self.shape[0] - start), *self.shape[1:])
            yield (
                start,
                self._read(math.prod(shape)).reshape(shape) if whole is None else whole[start : start + rows],
            )


def array_stream(stream: IO[bytes], where: str) -> ArrayStream:
    head = stream.read(4)
    try:
        if head == NPY_MAGIC[:4]:
            read_header = npy.read_array_header_1_0 if stream.read(4)[2] == 1 else npy.read_array_header_2_0
            shape, by_column, dtype = read_header(stream)
        elif is_array(head):
            shape = struct.unpack(f">{head[3]}I", stream.read(4 * head[3]))
            by_column, dtype = False, np.dtype(_IDX_TYPES[head[2]])
        else:
            raise ValueError("unknown format")
    except (ValueError, IndexError, struct.error) as error:
        raise InputError(f"{where} is not a readable NPY or IDX array ({error}). Write it again.") from None
    if dtype.hasobject:
        raise InputError(
            f"{where} holds pickled Python objects, which are never loaded. "
            "Save numbers of one shape, and labels as np.array(labels, dtype=str)."
        )
    check_unpacked(where, math.prod(shape) * dtype.itemsize)
    return ArrayStream(where, stream, shape, dtype, by_column)


@contextmanager
def open_zip(storage: Storage, path: str) -> Iterator[zipfile.ZipFile]:
    with storage.open(path) as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                check_unpacked(path, sum(entry.file_size for entry in archive.infolist()))
                if any(entry.flag_bits & 1 for entry in archive.infolist()):
                    raise InputError(f"{path} needs a password. Unpack it, and give the folder.")
                yield archive
        except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError) as error:
            raise InputError(
                f"{path} is not a readable ZIP archive ({error}). Copy or pack it again."
            ) from None


@contextmanager
def open_array(storage: Storage, path: str, member: str | None = None) -> Iterator[ArrayStream]:
    """An IDX or NPY file, gzipped or not, or the named array of an NPZ file."""
    if member is None:
        with unpacked(storage, path) as stream:
            yield array_stream(stream, path)
    else:
        with open_zip(storage, path) as archive, archive.open(f"{member}.npy") as packed:
            yield array_stream(packed, f"{path}, array {member!r},")


def first_bytes(storage: Storage, path: str) -> bytes:
    with unpacked(storage, path) as stream:
        return stream.read(16)


def npz_members(storage: Storage, path: str) -> list[str]:
    """The names of the arrays if the file is an NPZ, and none otherwise."""
    if not first_bytes(storage, path).startswith(b"PK"):
        return []
    with open_zip(storage, path) as archive:
        names = archive.namelist()
    flat = all(name.endswith(".npy") and "/" not in name for name in names)
    return [name.removesuffix(".npy") for name in names] if flat else []
