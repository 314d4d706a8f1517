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
from dsfusion_jobs.storage.files import FileSystem

# Bounds on what a small packed file may unpack to: in all, and in memory at once. Both chosen by hand.
MOST_UNPACKED_BYTES = 256 << 30
_MOST_WHOLE_BYTES = 4 << 30
NPY_MAGIC = b"\x93NUMPY"
ZIP_MAGIC = b"PK"
_ZIP_ENCRYPTED_FLAG = 1
# An IDX file, as of MNIST, opens with two zeros, one of these codes, and its number of axes.
_IDX_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}
_IDX_HEAD_BYTES = 4
_HEAD_BYTES = 16  # enough to tell every format here


def _is_idx(head: bytes) -> bool:
    if len(head) < _IDX_HEAD_BYTES or not head.startswith(b"\0\0"):
        return False
    return head[2] in _IDX_TYPES and head[3] > 0


def is_array(head: bytes) -> bool:
    """Whether these first bytes open an NPY or an IDX file."""
    return head.startswith(NPY_MAGIC) or _is_idx(head)


def check_unpacked(where: str, size: int, limit: int = MOST_UNPACKED_BYTES) -> None:
    """Raise if the size, in bytes, is over the limit."""
    if size > limit:
        raise InputError(
            f"{where} unpacks to {size / 2**30:,.1f} GiB; the limit is {limit / 2**30:g} GiB. Split it."
        )


@dataclass(frozen=True)
class ArrayStream:
    """An array whose values are still to be read, once. ``where`` names it in messages."""

    where: str
    stream: IO[bytes]
    shape: tuple[int, ...]
    dtype: np.dtype
    fortran_order: bool = False

    def _read(self, count: int) -> np.ndarray:
        """The next ``count`` values, in this machine's byte order."""
        content = self.stream.read(count * self.dtype.itemsize)
        if len(content) < count * self.dtype.itemsize:
            raise InputError(
                f"{self.where} is cut short: its header promises the shape {self.shape}. Copy it again."
            )
        return np.frombuffer(content, self.dtype).astype(self.dtype.newbyteorder("="), copy=False)

    def whole(self) -> np.ndarray:
        count = math.prod(self.shape)
        check_unpacked(self.where, count * self.dtype.itemsize, _MOST_WHOLE_BYTES)
        return self._read(count).reshape(self.shape, order="F" if self.fortran_order else "C")

    def blocks(self, rows: int) -> Iterator[tuple[int, np.ndarray]]:
        """Blocks of that many rows along the first axis, each with the number of its first row."""
        # In Fortran's order, each row is spread over the whole file.
        whole = self.whole() if self.fortran_order else None
        for start in range(0, self.shape[0], rows):
            if whole is not None:
                yield start, whole[start : start + rows]
            else:
                shape = (min(rows, self.shape[0] - start), *self.shape[1:])
                yield start, self._read(math.prod(shape)).reshape(shape)


def array_stream(stream: IO[bytes], where: str) -> ArrayStream:
    """Read the header of an NPY or IDX array, and leave the stream at its first value."""
    head = stream.read(_IDX_HEAD_BYTES)
    try:
        if head == NPY_MAGIC[:_IDX_HEAD_BYTES]:
            major_version = stream.read(4)[2]  # after the last two letters of the magic
            read_header = npy.read_array_header_1_0 if major_version == 1 else npy.read_array_header_2_0
            shape, fortran_order, dtype = read_header(stream)
        elif _is_idx(head):
            dtype = np.dtype(_IDX_TYPES[head[2]])
            shape_format = f">{head[3]}I"  # a big-endian length for each axis
            shape = struct.unpack(shape_format, stream.read(struct.calcsize(shape_format)))
            fortran_order = False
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
    return ArrayStream(where, stream, shape, dtype, fortran_order)


@contextmanager
def open_zip(storage: FileSystem, path: str) -> Iterator[zipfile.ZipFile]:
    """A ZIP archive. Damage that is found while it is open becomes an InputError."""
    with storage.open(path) as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                check_unpacked(path, sum(entry.file_size for entry in archive.infolist()))
                if any(entry.flag_bits & _ZIP_ENCRYPTED_FLAG for entry in archive.infolist()):
                    raise InputError(f"{path} needs a password. Unpack it, and give the folder.")
                yield archive
        except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError) as error:
            raise InputError(
                f"{path} is not a readable ZIP archive ({error}). Copy or pack it again."
            ) from None


@contextmanager
def open_array(storage: FileSystem, path: str, member: str | None = None) -> Iterator[ArrayStream]:
    """An IDX or NPY file, gzipped or not, or the named array of an NPZ file."""
    if member is None:
        with unpacked(storage, path) as stream:
            yield array_stream(stream, path)
    else:
        with open_zip(storage, path) as archive, archive.open(f"{member}.npy") as packed:
            yield array_stream(packed, f"{path}, array {member!r},")


def first_bytes(storage: FileSystem, path: str) -> bytes:
    """The start of the file, gunzipped, which tells its format."""
    with unpacked(storage, path) as stream:
        return stream.read(_HEAD_BYTES)


def npz_members(storage: FileSystem, path: str) -> list[str]:
    """The names of the arrays if the file is an NPZ, and none otherwise."""
    if not first_bytes(storage, path).startswith(ZIP_MAGIC):
        return []
    with open_zip(storage, path) as archive:
        names = archive.namelist()
    only_arrays = all(name.endswith(".npy") and "/" not in name for name in names)
    return [name.removesuffix(".npy") for name in names] if only_arrays else []
