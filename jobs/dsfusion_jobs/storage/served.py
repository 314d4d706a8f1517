"""Hadoop's file systems, read from Python through a server in the JVM beside it: see ``RangeServer.java``.

A client connects on loopback and sends the server's secret. A request is then its kind, an offset, a length
and a path. An answer is a series of chunks, each after its length, and then a length of 0. After a length of -1,
the chunks are instead a Java exception and its causes. The server keeps no file open between requests, so any
request can be repeated.
"""

import errno
import io
import os
import posixpath
import socket
import struct
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, BinaryIO

from dsfusion_core import InputError
from dsfusion_jobs.storage.faults import java_fault, outage, retried, wrong_path
from dsfusion_jobs.storage.files import METER, File, FileSystem

_STAT, _LIST, _READ = range(3)
_REQUEST = struct.Struct(">BqqI")  # the kind, the offset, the length, and the length of the path
_CHUNK_LENGTH = struct.Struct(">i")
_END = 0
_FAULT = -1
_TO_THE_END = 2**63 - 1
# All chosen by hand. A stream that is read in order fetches ever more at once, from the first bound to the second.
_LEAST_FETCH_BYTES = 32 << 10
_MOST_AHEAD_BYTES = 8 << 20
_FILES_AT_ONCE = 8


class _Connection:
    """A socket to the server, for one thread at a time."""

    def __init__(self, address: str) -> None:
        port, secret = address.split(":")
        self._socket = socket.create_connection(("127.0.0.1", int(port)))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        self._socket.sendall(bytes.fromhex(secret))
        self._answers = self._socket.makefile("rb")

    def _receive(self, count: int) -> bytes:
        content = self._answers.read(count)
        if len(content) < count:
            raise ConnectionError("Spark's JVM hung up")
        return content

    def ask(self, kind: int, path: str, offset: int, length: int) -> tuple[list[bytes], bool]:
        """The answer's chunks, and whether they tell of a fault."""
        name = path.encode()
        self._socket.sendall(_REQUEST.pack(kind, offset, length, len(name)) + name)
        chunks: list[bytes] = []
        failed = False
        while (size := _CHUNK_LENGTH.unpack(self._receive(_CHUNK_LENGTH.size))[0]) != _END:
            if size == _FAULT:
                chunks.clear()
                failed = True
            else:
                chunks.append(self._receive(size))
        return chunks, failed

    def close(self) -> None:
        self._answers.close()
        self._socket.close()


class _RangeStream(io.RawIOBase):
    """A seekable stream over ``fetch(offset, length)``, which reads ahead while it is read in order."""

    def __init__(self, fetch: Callable[[int, int], bytes], size: int) -> None:
        self._fetch = fetch
        self._size = size
        self._position = 0
        self._window = memoryview(b"")
        self._window_start = 0
        self._ahead_bytes = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}
        position = origins[whence] + offset
        if position < 0:
            raise OSError("seek before the start of the file")
        self._position = position
        return position

    def _move_window(self, least_bytes: int) -> None:
        skipped = self._position - (self._window_start + len(self._window))
        is_in_order = 0 <= skipped < _LEAST_FETCH_BYTES
        doubled = min(2 * self._ahead_bytes, _MOST_AHEAD_BYTES) if is_in_order else 0
        self._ahead_bytes = max(doubled, _LEAST_FETCH_BYTES)
        length = min(max(least_bytes, self._ahead_bytes), self._size - self._position)
        self._window = memoryview(self._fetch(self._position, length))
        self._window_start = self._position

    def readinto(self, buffer: Any) -> int:
        if self._position >= self._size:
            return 0
        if not 0 <= self._position - self._window_start < len(self._window):
            self._move_window(len(buffer))
        content = self._window[self._position - self._window_start :][: len(buffer)]
        buffer[: len(content)] = content
        self._position += len(content)
        return len(content)


def _parse_status(chunk: bytes, path_of: Callable[[str], str]) -> File:
    kind, size, modified_ms, name = chunk.decode().split("/")
    return File(path_of(name), int(size), int(modified_ms), kind == "folder")


class ServedFiles(FileSystem):
    """The files that the server at ``address`` reaches. Threads may share it, and it may be pickled."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._idle: list[_Connection] = []

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return type(self), (self._address,)

    def __del__(self) -> None:
        for connection in self._idle:
            connection.close()

    def _ask_once(self, kind: int, path: str, offset: int, length: int) -> list[bytes]:
        action = "list" if kind == _LIST else "read"
        try:
            try:
                connection = self._idle.pop()
            except IndexError:
                connection = _Connection(self._address)
            # After an interruption it is half way through an answer, and is dropped.
            chunks, failed = connection.ask(kind, path, offset, length)
        except OSError as error:
            raise outage(action, path, error) from None
        self._idle.append(connection)
        if failed:
            raise java_fault(action, path, [chunk.decode() for chunk in chunks])
        return chunks

    def _ask(self, kind: int, path: str, offset: int = 0, length: int = 0) -> list[bytes]:
        return retried(partial(self._ask_once, kind, path, offset, length))

    def _read_range(self, path: str, offset: int, length: int) -> bytes:
        content = b"".join(self._ask(_READ, path, offset, length))
        METER.bytes_read += len(content)
        METER.bytes_served += len(content)
        if len(content) < length < _TO_THE_END:
            raise outage("read", path, "it became shorter while it was read")
        return content

    def stat(self, path: str) -> File | None:
        try:
            return _parse_status(self._ask(_STAT, path)[0], lambda _: path)
        except InputError:  # there is no such file
            return None

    def list_folder(self, folder: str) -> list[File]:
        children = [
            _parse_status(chunk, partial(posixpath.join, folder)) for chunk in self._ask(_LIST, folder)
        ]
        return sorted(children, key=lambda child: child.path)

    def open(self, path: str) -> BinaryIO:
        file = self.file(path)
        if file.is_folder:
            raise wrong_path("read", path, errno.EISDIR)
        return io.BufferedReader(_RangeStream(partial(self._read_range, path), file.size))

    def read(self, path: str) -> bytes:
        return self._read_range(path, 0, _TO_THE_END)

    def read_each(self, paths: Sequence[str]) -> Iterator[bytes]:
        """Several at once, since a small file costs mostly the wait for its server."""
        with ThreadPoolExecutor(_FILES_AT_ONCE) as pool:
            yield from pool.map(self.read, paths)
