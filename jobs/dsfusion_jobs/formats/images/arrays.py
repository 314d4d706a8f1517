"""IDX, NPY and NPZ files, read a block at a time and never through pickle."""

import math
import struct
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import IO

import numpy as np
from numpy.lib import format as npy

from dsfusion_core import InputError
from dsfusion_jobs.formats.images.archives import (
    ZIP_MAGIC,
    open_archive,
    open_member,
    read_directory,
    seek_member,
)
from dsfusion_jobs.formats.tables.reader import unpacked
from dsfusion_jobs.storage.files import FileSystem

# Bounds on what a small packed file may unpack to: in all, and in memory at once. Both chosen by hand.
MOST_UNPACKED_BYTES = 256 << 30
_MOST_WHOLE_BYTES = 4 << 30
NPY_MAGIC = b"\x93NUMPY"
# An IDX file, as of MNIST, opens with two zeros, one of these codes, and its number of axes.
_IDX_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}
_IDX_HEAD_BYTES = 4
_HEAD_BYTES = 16  # enough to tell every format here
_SKIP_BYTES = 4 << 20  # at once; chosen by hand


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


def _cut_short(where: str, shape: tuple[int, ...]) -> InputError:
    return InputError(f"{where} is cut short: its header promises the shape {shape}. Copy it again.")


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
            raise _cut_short(self.where, self.shape)
        return np.frombuffer(content, self.dtype).astype(self.dtype.newbyteorder("="), copy=False)

    def whole(self) -> np.ndarray:
        count = math.prod(self.shape)
        check_unpacked(self.where, count * self.dtype.itemsize, _MOST_WHOLE_BYTES)
        return self._read(count).reshape(self.shape, order="F" if self.fortran_order else "C")

    def rows(self, count: int) -> np.ndarray:
        """The next rows along the first axis, of an array in C's order."""
        shape = (count, *self.shape[1:])
        return self._read(math.prod(shape)).reshape(shape)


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


def zip_members(storage: FileSystem, path: str) -> list[zipfile.ZipInfo]:
    """The members of a ZIP archive, if they unpack to no more than the limit."""
    members = read_directory(storage, path)
    check_unpacked(path, sum(member.file_size for member in members))
    return members


def _npz_member(storage: FileSystem, path: str, name: str) -> zipfile.ZipInfo:
    return {member.filename: member for member in zip_members(storage, path)}[f"{name}.npy"]


@contextmanager
def open_array(storage: FileSystem, path: str, member: str | None = None) -> Iterator[ArrayStream]:
    """An IDX or NPY file, gzipped or not, or the named array of an NPZ file."""
    if member is None:
        with unpacked(storage, path) as stream:
            yield array_stream(stream, path)
    else:
        with open_archive(storage, path) as archive:
            content = open_member(archive, _npz_member(storage, path, member))
            yield array_stream(content, f"{path}, array {member!r},")


@dataclass(frozen=True)
class StoredArray:
    """Where an array's rows lie, so that any task can read some of them.

    ``offset`` is that of the first value in the file. It is None if the rows can only be read from the start:
    the array is compressed, or is in Fortran's order, which spreads each row over the whole file.
    """

    path: str
    member: str | None
    where: str
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int | None = None

    @property
    def row_bytes(self) -> int:
        return math.prod(self.shape[1:]) * self.dtype.itemsize

    def read_range(self, storage: FileSystem, rows: range) -> np.ndarray:
        """Those rows alone. The array must have an ``offset``."""
        assert self.offset is not None
        with storage.open(self.path) as stream:
            stream.seek(self.offset + rows.start * self.row_bytes)
            return ArrayStream(self.where, stream, self.shape, self.dtype).rows(len(rows))

    def read_through(self, storage: FileSystem, ranges: Sequence[range]) -> Iterator[np.ndarray]:
        """Each of these rising ranges of rows, in one pass. It goes on to the end, where any checksum is."""
        with open_array(storage, self.path, self.member) as array:
            if array.fortran_order:
                whole = array.whole()
                yield from (whole[rows.start : rows.stop] for rows in ranges)
                return
            position = 0
            for rows in ranges:
                self._skip(array, rows.start - position)
                yield array.rows(len(rows))
                position = rows.stop
            self._skip(array, self.shape[0] - position)
            array.stream.read(1)

    def _skip(self, array: ArrayStream, count: int) -> None:
        at_once = max(1, _SKIP_BYTES // max(1, self.row_bytes))
        for start in range(0, count, at_once):
            array.rows(min(at_once, count - start))


def _plain_extent(storage: FileSystem, path: str, member: str | None) -> range | None:
    """The bytes of the file that hold the array with its header, or None if it is compressed."""
    if member is None:
        with storage.open(path) as stream:
            is_plain = is_array(stream.read(_HEAD_BYTES))
        return range(storage.file(path).size) if is_plain else None
    entry = _npz_member(storage, path, member)
    if entry.compress_type != zipfile.ZIP_STORED:
        return None
    with open_archive(storage, path) as archive:
        start = seek_member(archive, entry)
    return range(start, start + entry.file_size)


def locate_array(storage: FileSystem, path: str, member: str | None = None) -> StoredArray:
    """Read only the header of what ``open_array`` opens."""
    with open_array(storage, path, member) as array:
        stored = StoredArray(path, member, array.where, array.shape, array.dtype)
    extent = _plain_extent(storage, path, member)
    if extent is None or array.fortran_order:
        return stored
    with storage.open(path) as stream:
        stream.seek(extent.start)
        array_stream(stream, stored.where)
        offset = stream.tell()
    if offset + math.prod(stored.shape) * stored.dtype.itemsize > extent.stop:
        raise _cut_short(stored.where, stored.shape)
    return replace(stored, offset=offset)


def first_bytes(storage: FileSystem, path: str) -> bytes:
    """The start of the file, gunzipped, which tells its format."""
    with unpacked(storage, path) as stream:
        return stream.read(_HEAD_BYTES)


def npz_members(storage: FileSystem, path: str) -> list[str]:
    """The names of the arrays if the file is an NPZ, and none otherwise."""
    if not first_bytes(storage, path).startswith(ZIP_MAGIC):
        return []
    names = [member.filename for member in zip_members(storage, path)]
    only_arrays = all(name.endswith(".npy") and "/" not in name for name in names)
    return [name.removesuffix(".npy") for name in names] if only_arrays else []
