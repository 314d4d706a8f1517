"""Opening a text file: its compression, its encoding and its dialect."""

import gzip
import io
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import BinaryIO, TextIO, cast

from dsfusion_core import InputError
from dsfusion_jobs.formats.tables.dialect import Dialect, sniff
from dsfusion_jobs.storage.files import FileSystem
from dsfusion_jobs.storage.text import detect_encoding

GZIP_MAGIC = b"\x1f\x8b"
_OTHER_COMPRESSIONS = (".bz2", ".deflate", ".lz4", ".snappy", ".xz", ".zst")
# How much text shows the dialect. Chosen by hand.
_HEAD_SIZE = 1 << 18
# In UTF-16, a character that starts with one of these bytes is the first half of a pair.
_HIGH_SURROGATES = range(0xD8, 0xDC)
_WIDEST_UNIT_BYTES = 4  # in UTF-32


@contextmanager
def unpacked(storage: FileSystem, path: str) -> Iterator[BinaryIO]:
    """The file's content, gunzipped if it is gzipped."""
    with storage.open(path) as stream:
        zipped = stream.read(len(GZIP_MAGIC)) == GZIP_MAGIC
        stream.seek(0)
        try:
            yield cast(BinaryIO, gzip.GzipFile(fileobj=stream)) if zipped else stream
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"{path} is cut short or damaged ({error}). Copy it again.") from None


def read_whole_lines(text: TextIO, characters: int) -> str:
    """That many characters, and the rest of the line that they end in. Empty at the end of the text."""
    return text.read(characters) + text.readline()


def _whole_characters(content: bytes) -> bytes:
    """The start of a file, without the last character if the cut may have split it."""
    if b"\0" not in content:
        return content.rstrip(bytes(range(0x80, 0x100)))
    while any(byte in _HIGH_SURROGATES for byte in content[-2:]):
        content = content[:-_WIDEST_UNIT_BYTES]
    return content


def read_head(storage: FileSystem, path: str) -> str:
    """The first whole lines, with plain line ends. The rest of the file is not read."""
    if path.lower().endswith(_OTHER_COMPRESSIONS):
        raise InputError(f"{path} is compressed, and not by gzip. Unpack it, or write it as gzip or Parquet.")
    with unpacked(storage, path) as stream:
        content = b""
        while True:
            wanted = max(_HEAD_SIZE, 2 * len(content))
            content += stream.read(wanted - len(content))
            is_all = len(content) < wanted
            start = io.BytesIO(content if is_all else _whole_characters(content))
            head = io.TextIOWrapper(start, detect_encoding(start, path)).read()
            if is_all:
                return head
            if head.count("\n") > 1:  # a header and a row, however long they are
                return head[: head.rindex("\n") + 1]


@contextmanager
def open_whole(storage: FileSystem, path: str) -> Iterator[TextIO]:
    """The text from its start, with plain line ends."""
    with unpacked(storage, path) as stream:
        yield io.TextIOWrapper(stream, detect_encoding(stream, path))


@contextmanager
def open_text(
    storage: FileSystem, path: str, required: Sequence[str] = (), header: bool = True
) -> Iterator[tuple[TextIO, Dialect]]:
    """The text with plain line ends, placed at the first line of data, and its dialect."""
    with open_whole(storage, path) as text:
        dialect = sniff(read_whole_lines(text, _HEAD_SIZE), path, required, header)
        text.seek(0)
        for _ in range(dialect.lines_before_data):
            text.readline()
        yield text, dialect
