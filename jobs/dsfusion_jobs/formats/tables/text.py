"""Opening a text file: its compression, its encoding and its dialect."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, TextIO

from dsfusion_core import InputError
from dsfusion_jobs.formats.tables.dialect import Dialect, sniff
from dsfusion_jobs.formats.tables.foreign import SIGNATURE_BYTES, refuse_foreign
from dsfusion_jobs.formats.tables.packing import open_content
from dsfusion_jobs.storage.files import FileSystem
from dsfusion_jobs.storage.text import detect_encoding

# How much text shows the dialect, and how much may pass before a header and a row have ended. Chosen by hand.
_HEAD_SIZE = 1 << 18
_MOST_HEAD_BYTES = 64 << 20
# In UTF-16, a character that starts with one of these bytes is the first half of a pair.
_HIGH_SURROGATES = range(0xD8, 0xDC)
_WIDEST_UNIT_BYTES = 4  # in UTF-32


class Head(NamedTuple):
    """A file's first whole lines, with plain line ends; and the ``packing`` and ``remarks`` of its ``Content``."""

    text: str
    packing: str
    remarks: tuple[str, ...]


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


def open_head(storage: FileSystem, path: str, required: Sequence[str] = ()) -> Head:
    """The start of a text file. The rest is not read."""
    with open_content(storage, path, required) as (stream, packing, remarks):
        content = stream.read(SIGNATURE_BYTES)
        refuse_foreign(path, content)
        while len(content) < _MOST_HEAD_BYTES:
            wanted = max(_HEAD_SIZE, 2 * len(content))
            content += stream.read(wanted - len(content))
            is_all = len(content) < wanted
            start = io.BytesIO(content if is_all else _whole_characters(content))
            head = io.TextIOWrapper(start, detect_encoding(start, path)).read()
            if is_all:
                return Head(head, packing, remarks)
            if head.count("\n") > 1:  # a header and a row, however long they are
                return Head(head[: head.rindex("\n") + 1], packing, remarks)
    raise InputError(
        f"{path} has no two whole lines in its first {_MOST_HEAD_BYTES >> 20} MiB, which is the limit. "
        "Write one row on each line."
    )


def read_head(storage: FileSystem, path: str) -> str:
    """The first whole lines, with plain line ends."""
    return open_head(storage, path).text


@contextmanager
def open_whole(storage: FileSystem, path: str, required: Sequence[str] = ()) -> Iterator[TextIO]:
    """The text from its start, with plain line ends."""
    with open_content(storage, path, required) as content:
        stream = content.stream
        refuse_foreign(path, stream.read(SIGNATURE_BYTES))
        stream.seek(0)
        yield io.TextIOWrapper(stream, detect_encoding(stream, path))


@contextmanager
def open_text(
    storage: FileSystem, path: str, required: Sequence[str] = (), header: bool = True
) -> Iterator[tuple[TextIO, Dialect]]:
    """The text with plain line ends, placed at the first line of data, and its dialect."""
    with open_whole(storage, path, required) as text:
        dialect = sniff(read_whole_lines(text, _HEAD_SIZE), path, required, header)
        text.seek(0)
        for _ in range(dialect.lines_before_data):
            text.readline()
        yield text, dialect
