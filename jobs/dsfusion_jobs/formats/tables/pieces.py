"""Reading a piece of a table's file, in any format, as blocks of rows."""

import io
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, BinaryIO, TextIO

import pyarrow as pa

from dsfusion_core import InputError
from dsfusion_jobs.formats.tables.columnar import columnar_format, read_columnar, read_schema
from dsfusion_jobs.formats.tables.conditions import Condition
from dsfusion_jobs.formats.tables.dialect import DELIMITERS, Dialect, check_required, key, sniff
from dsfusion_jobs.formats.tables.json_lines import is_json_lines, parse_json_lines
from dsfusion_jobs.formats.tables.listing import Part
from dsfusion_jobs.formats.tables.packing import WORKBOOK
from dsfusion_jobs.formats.tables.parsing import parse
from dsfusion_jobs.formats.tables.splitting import Piece
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.formats.tables.text import Head, open_head, open_whole, read_head, read_whole_lines
from dsfusion_jobs.storage.files import FileSystem

# Bounds on the memory of a block. Both chosen by hand.
_BLOCK_CHARACTERS = 4 << 20
_LONGEST_QUOTE_LINES = 1_000

_JSON_START = re.compile(r'\s*(\[\s*)?\{\s*"')


@dataclass(frozen=True)
class Request:
    """How to read a table's files.

    Attributes
    ----------
    required : tuple of str
        The columns that each file must have, or get from its folders.
    header : bool
        Whether delimited text has a header. If not, its columns are called 1, 2, 3 and so on.
    condition : Condition or None
        What a row must meet to be kept.
    used : tuple of str
        If given, the only columns that the caller will look at. Others may be left out.
    names : tuple of str
        The table's columns. A file that has them in another order or spelling is brought into line, and a
        block of JSON Lines gets those that it lacks.
    has_parts : bool
        Whether the table has several files, so that an empty one is no fault.
    all_are_json : bool
        Whether the files are JSON Lines, whatever their endings.
    """

    required: tuple[str, ...] = ()
    header: bool = True
    condition: Condition | None = None
    used: tuple[str, ...] = ()
    names: tuple[str, ...] = ()
    has_parts: bool = False
    all_are_json: bool = False

    def is_json(self, part: Part) -> bool:
        """Whether the part is read as JSON Lines."""
        return self.all_are_json or is_json_lines(part.file.path)

    def required_in(self, part: Part) -> list[str]:
        """The required columns that the part's folders do not give."""
        from_folders = set(map(key, part.partition))
        return [name for name in self.required if key(name) not in from_folders]

    def choose(self, names: list[str], part: Part) -> list[str] | None:
        """Which of a columnar file's columns to read, or None for all. It must have the required ones."""
        check_required(part.file.path, names, self.required_in(part))
        tested = set(map(key, self.condition.columns if self.condition else ()))
        # With all the columns at hand, a message can suggest one for a misspelt condition.
        if not self.used or not tested <= set(map(key, [*names, *part.partition])):
            return None
        wanted = tested | set(map(key, self.used))
        return [name for name in names if key(name) in wanted] or None


class _Window(io.RawIOBase):
    """The next ``size`` bytes of a stream."""

    def __init__(self, stream: BinaryIO, size: int) -> None:
        self._stream = stream
        self._left = size

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        content = self._stream.read(min(len(buffer), self._left))
        buffer[: len(content)] = content
        self._left -= len(content)
        return len(content)


@contextmanager
def _open_piece(storage: FileSystem, piece: Piece, required: Sequence[str] = ()) -> Iterator[TextIO]:
    path = piece.part.file.path
    if piece.lines is None:
        with open_whole(storage, path, required) as text:
            yield text
    else:
        with storage.open(path) as stream:
            stream.seek(piece.lines.start)
            yield io.TextIOWrapper(io.BufferedReader(_Window(stream, piece.size)), piece.lines.encoding)


def _read_rows(text: TextIO) -> str:
    """About a block of whole lines, and more if those end inside a quoted cell."""
    lines = [read_whole_lines(text, _BLOCK_CHARACTERS)]
    quotes = lines[0].count('"')
    while quotes % 2 == 1 and len(lines) <= _LONGEST_QUOTE_LINES:
        lines.append(text.readline())
        quotes += lines[-1].count('"')
    return "".join(lines)


def holds_json(storage: FileSystem, path: str) -> bool:
    """Whether a text file is JSON, by its ending or its start."""
    return is_json_lines(path) or _JSON_START.match(read_head(storage, path)) is not None


def _dialect(head: Head, part: Part, request: Request) -> Dialect | None:
    """That of a delimited file. None if it is an empty part."""
    path = part.file.path
    if request.has_parts and not head.text.strip():
        return None
    if _JSON_START.match(head.text):
        raise InputError(f"{path} looks like JSON, unlike the table's first part. End its name in .jsonl.")
    dialect = sniff(head.text, path, request.required_in(part), request.header)
    return replace(dialect, remarks=head.remarks + dialect.remarks)


def _format_of(head: Head, dialect: Dialect) -> str:
    if head.packing == WORKBOOK:
        return WORKBOOK
    text = f"text with {DELIMITERS[dialect.delimiter]} between cells" if dialect.names[1:] else "text"
    return f"{text}, packed by {head.packing}" if head.packing else text


def _delimited_blocks(storage: FileSystem, piece: Piece, request: Request) -> Iterator[Table]:
    path = piece.part.file.path
    required = request.required_in(piece.part)
    head = open_head(storage, path, required)
    dialect = _dialect(head, piece.part, request)
    if dialect is None:
        return
    with _open_piece(storage, piece, required) as text:
        line = piece.lines.first_line if piece.lines else 1
        while line <= dialect.lines_before_data and text.readline():
            line += 1
        marks: frozenset[str] = frozenset()
        rows = _read_rows(text)
        while True:  # the first block comes even if it has no rows, so that the columns are known
            block = parse(rows, dialect, path, line)
            marks |= block.decimal_marks
            yield replace(
                block, decimal_marks=marks, format=_format_of(head, dialect), remarks=dialect.remarks
            )
            line += rows.count("\n")
            if not (rows := _read_rows(text)):
                return


def remarks_on(storage: FileSystem, part: Part, request: Request) -> tuple[str, ...]:
    """What is passed over in reading a file, as its first lines show."""
    path = part.file.path
    if request.is_json(part) or columnar_format(storage, path):
        return ()
    dialect = _dialect(open_head(storage, path, request.required_in(part)), part, request)
    return dialect.remarks if dialect else ()


def _json_blocks(storage: FileSystem, piece: Piece) -> Iterator[Table]:
    with _open_piece(storage, piece) as text:
        line = piece.lines.first_line if piece.lines else 1
        while rows := read_whole_lines(text, _BLOCK_CHARACTERS):
            yield parse_json_lines(rows, piece.part.file.path, line)
            line += rows.count("\n")


def json_keys(storage: FileSystem, piece: Piece) -> list[str]:
    """The keys in a piece of JSON Lines, in the order that they first appear. Writers leave out a null's key."""
    return list(dict.fromkeys(name for block in _json_blocks(storage, piece) for name in block.names))


def header_of(storage: FileSystem, part: Part, request: Request) -> list[str]:
    """A file's own columns, from its first lines or its footer. An empty part has none."""
    path = part.file.path
    if kind := columnar_format(storage, path):
        return read_schema(storage, path, kind).names
    head = open_head(storage, path, request.required_in(part))
    if is_json_lines(path) or _JSON_START.match(head.text):
        return parse_json_lines(head.text, path, 1).names
    dialect = _dialect(head, part, request)
    return [name for name in dialect.names if name] if dialect else []


def _with_columns(table: Table, values: Mapping[str, str | None]) -> Table:
    """With those of these columns that it lacks at its end, each of one value."""
    added = {name: value for name, value in values.items() if not table.has(name)}
    if not added:
        return table
    columns = [pa.repeat(pa.scalar(value, pa.string()), len(table)) for value in added.values()]
    return replace(table, data=pa.table([*table.data.columns, *columns], names=[*table.names, *added]))


def _in_line_with(table: Table, names: tuple[str, ...]) -> Table:
    """With its columns in the order and spelling of ``names``, if they are the same columns."""
    positions = {key(name): position for position, name in enumerate(table.names)}
    keys = [key(name) for name in names]
    if len(positions) < len(table.names) or sorted(positions) != sorted(keys):
        return table
    data = table.data.select([positions[name] for name in keys]).rename_columns(list(names))
    return replace(table, data=data)


def read_piece(storage: FileSystem, piece: Piece, request: Request) -> Iterator[Table]:
    """The piece's rows that meet the condition, with the columns of its folders. A block may be empty."""
    path = piece.part.file.path
    is_json = request.is_json(piece.part)
    if is_json:
        blocks = _json_blocks(storage, piece)
    elif kind := columnar_format(storage, path):
        blocks = read_columnar(storage, path, kind, piece.share, partial(request.choose, part=piece.part))
    else:
        blocks = _delimited_blocks(storage, piece, request)

    partition = piece.part.partition
    names = tuple({key(name): name for name in (*request.names, *partition)}.values())
    for block in blocks:
        table = _with_columns(block, partition)
        if is_json:
            table = _with_columns(table, dict.fromkeys(request.names))
        if request.names:
            table = _in_line_with(table, names)
        yield request.condition.filter(table) if request.condition else table
