"""Cutting a large file into pieces that tasks can read apart.

Parquet and ORC are cut between row groups. Text is first surveyed, range by range and in parallel, since a piece
must know what only the rest of the file can tell: its first line's number, the encoding, and whether it would
start inside a quoted cell.
"""

import io
from dataclasses import dataclass
from typing import BinaryIO, NamedTuple

from dsfusion_core import InputError
from dsfusion_jobs.formats.tables.columnar import Share, columnar_format
from dsfusion_jobs.formats.tables.json_lines import is_json_lines
from dsfusion_jobs.formats.tables.listing import Part
from dsfusion_jobs.formats.tables.packing import packing_of
from dsfusion_jobs.storage.files import FileSystem
from dsfusion_jobs.storage.text import detect_encoding

# Both chosen by hand: how much is looked at at once, and how much shows that a file cannot be cut.
_CHUNK_BYTES = 1 << 20
_HEAD_BYTES = 1 << 18
_UTF_8 = "utf-8-sig"  # with or without a byte order mark
_UNREADABLE = "unreadable"


class LineRange(NamedTuple):
    """The bytes ``start:stop`` of a text file, which are whole rows. The first is on the line ``first_line``."""

    start: int
    stop: int
    first_line: int
    encoding: str


@dataclass(frozen=True)
class Piece:
    """What one reader takes of a file: all of it, a ``share`` of its row groups, or some ``lines``."""

    part: Part
    share: Share = Share()  # noqa: RUF009  (a tuple, so it cannot change)
    lines: LineRange | None = None

    @property
    def size(self) -> int:
        """About how many bytes it has."""
        return self.lines.stop - self.lines.start if self.lines else self.part.file.size // self.share.of


@dataclass(frozen=True)
class Survey:
    """What the whole lines in the bytes ``start:stop`` hold. ``encodings`` is empty if they are all ASCII."""

    start: int
    stop: int
    lines: int = 0
    quotes: int = 0
    encodings: frozenset[str] = frozenset()


def shares_of(part: Part, piece_bytes: int) -> list[Piece]:
    """Equal shares of a file, each of at most about that size."""
    count = max(1, -(-part.file.size // piece_bytes))
    return [Piece(part, Share(number, count)) for number in range(count)]


def _line_start(stream: BinaryIO, offset: int) -> int:
    """Where the first line starts that does not start before the offset."""
    if offset == 0:
        return 0
    stream.seek(offset - 1)
    stream.readline()
    return stream.tell()


def _encodings_of(chunk: bytes) -> set[str]:
    if chunk.isascii() and b"\0" not in chunk:
        return set()
    try:
        encoding = detect_encoding(io.BytesIO(chunk), "")
    except InputError:
        return {_UNREADABLE}
    return {_UTF_8 if encoding == "utf-8" else encoding}


def survey(storage: FileSystem, piece: Piece) -> Survey | str:
    """Survey a share of a text file. For other files, say how they are cut: "row groups" or "whole"."""
    file = piece.part.file
    if columnar_format(storage, file.path):
        return "row groups"
    with storage.open(file.path) as stream:
        # A packed file cannot be entered midway. In UTF-16, and where lines end in CR, a byte 10 is no line end.
        head = stream.read(_HEAD_BYTES)
        if packing_of(head) or b"\0" in head or b"\n" not in head:
            return "whole"

        offsets = piece.share.groups(file.size)
        stop = _line_start(stream, offsets.stop)
        start = _line_start(stream, offsets.start)
        stream.seek(start)
        lines = quotes = 0
        encodings: set[str] = set()
        while chunk := stream.read(min(_CHUNK_BYTES, stop - stream.tell())):
            if stream.tell() < stop:
                chunk += stream.readline()
            lines += chunk.count(b"\n")
            if b"\r" in chunk:  # a CR alone also ends a line
                lines += chunk.count(b"\r") - chunk.count(b"\r\n")
            if b'"' in chunk:
                quotes += chunk.count(b'"')
            encodings |= _encodings_of(chunk)
    return Survey(start, stop, lines, quotes, frozenset(encodings))


def cut(shares: list[Piece], findings: list[Survey | str]) -> list[Piece]:
    """A file's pieces, from what ``survey`` found in each of its shares."""
    part = shares[0].part
    if findings[0] == "row groups":
        return shares
    surveys = [found for found in findings if isinstance(found, Survey)]
    encodings = {encoding for found in surveys for encoding in found.encodings} or {_UTF_8}
    # A reader of the whole file settles a doubtful encoding, or names the fault.
    if not surveys or encodings not in ({_UTF_8}, {"cp1252"}):
        return [Piece(part)]

    encoding = encodings.pop()
    ranges: list[LineRange] = []
    line = 1
    in_quotes = False
    for found in surveys:
        if in_quotes:
            ranges[-1] = ranges[-1]._replace(stop=found.stop)
        elif found.stop > found.start:
            ranges.append(LineRange(found.start, found.stop, line, encoding))
        line += found.lines
        if found.quotes % 2 == 1 and not is_json_lines(part.file.path):
            in_quotes = not in_quotes
    return [Piece(part, lines=lines) for lines in ranges]
