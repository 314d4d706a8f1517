"""The one reader of tables that fit in memory, and the questions that a table's first lines answer."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, Literal

from dsfusion_core import InputError
from dsfusion_jobs.formats.tables.columnar import columnar_format
from dsfusion_jobs.formats.tables.conditions import Condition
from dsfusion_jobs.formats.tables.dialect import check_required, key, sniff
from dsfusion_jobs.formats.tables.json_lines import is_json_lines
from dsfusion_jobs.formats.tables.listing import Part, list_parts
from dsfusion_jobs.formats.tables.numerals import MISSING, NUMBER_PATTERN
from dsfusion_jobs.formats.tables.packing import unpacked
from dsfusion_jobs.formats.tables.pieces import Request, header_of, holds_json, json_keys, read_piece
from dsfusion_jobs.formats.tables.splitting import Piece
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.formats.tables.text import open_text, read_head, read_whole_lines
from dsfusion_jobs.storage.files import File, FileSystem
from dsfusion_jobs.storage.paths import CATALOG_PREFIX

__all__ = [
    "first_row_kind",
    "has_column",
    "has_header",
    "is_table_folder",
    "open_text",
    "read_start",
    "read_table",
    "read_whole_lines",
    "table_files",
    "unpacked",
    "with_names",
]

Look = Callable[[Callable[[FileSystem], Any]], Any]
"""Calls a function with a file system, and gives its answer."""

# How many cells show that a row counts the columns. Chosen by hand.
_COUNTING_CELLS = 5


def _parts(storage: FileSystem, path: str, where: str | None) -> list[Part]:
    return list_parts(storage, path, Condition(where) if where else None)


def table_files(storage: FileSystem, path: str, where: str | None = None) -> list[File]:
    """The files of a table, without those of the partitions that ``where`` rules out."""
    return [part.file for part in _parts(storage, path, where)]


def _first_header(storage: FileSystem, parts: list[Part], request: Request) -> tuple[Part, list[str]]:
    """The first part that is not empty, and its own columns."""
    for part in parts:
        if names := header_of(storage, part, replace(request, has_parts=len(parts) > 1)):
            return part, names
    return parts[0], []


def has_column(storage: FileSystem, path: str, name: str) -> bool:
    """Whether the path is a table with that column."""
    try:
        part, names = _first_header(storage, list_parts(storage, path), Request((name,)))
    except InputError:
        return False
    return key(name) in map(key, [*names, *part.partition])


def is_table_folder(storage: FileSystem, folder: str, name: str) -> bool:
    """Whether the folder, or the glob, holds nothing but the parts of a table with that column."""
    found = False
    try:
        for part in list_parts(storage, folder):
            if names := header_of(storage, part, Request((name,), has_parts=True)):
                check_required(part.file.path, [*names, *part.partition], [name])
                found = True
    except InputError:
        return False
    return found


def _counts_the_columns(cells: list[str]) -> bool:
    """Whether the cells start 0, 1, 2 or 1, 2, 3."""
    start = cells[:_COUNTING_CELLS]
    counting = [str(number) for number in range(len(start) + 1)]
    return len(cells) > 1 and start in (counting[:-1], counting[1:])


def first_row_kind(storage: FileSystem, path: str) -> Literal["names", "numbers", "positions"]:
    """What a text table's first row holds. Positions, such as 0,1,2, could be a header or data."""
    dialect = sniff(read_head(storage, path), path)
    cells = [name.lower().replace(",", ".") for name in dialect.names]
    if _counts_the_columns(cells):
        return "positions"
    missing_words = MISSING.to_pylist()
    numbers = len([cell for cell in cells if re.match(NUMBER_PATTERN, cell)])
    missing = len([cell for cell in cells if cell in missing_words])
    words = len(cells) - numbers - missing
    return "numbers" if numbers >= words else "names"


def has_header(storage: FileSystem, path: str, given: bool | None, where: str | None = None) -> bool:
    """Whether a table has a header. A first row of numbers could be either, so then the user must say."""
    if given is not None:
        return given
    if path.startswith(CATALOG_PREFIX):
        return True
    part, names = _first_header(storage, _parts(storage, path, where), Request())
    first = part.file.path
    is_delimited = names and not columnar_format(storage, first) and not holds_json(storage, first)
    if is_delimited and first_row_kind(storage, first) != "names":
        raise InputError(
            f"{path} starts with a row of numbers, which may be a header or data. Pass --header or --no-header."
        )
    return True


def _is_json_text(storage: FileSystem, path: str) -> bool:
    return not columnar_format(storage, path) and holds_json(storage, path)


def with_names(
    look: Look,
    path: str,
    pieces: list[Piece],
    request: Request,
    keys_of: Callable[[list[Piece]], Iterable[list[str]]],
) -> Request:
    """The request, with the columns that the table's blocks are brought into line with.

    They are those of the first file, and every key of JSON Lines. ``keys_of`` gives ``json_keys`` of each piece.
    ``look`` runs a question about the files wherever the caller wants them opened.
    """
    parts = list({piece.part.file.path: piece.part for piece in pieces}.values())
    request = replace(request, has_parts=len(parts) > 1)
    # Opening every part would take long, so the first one speaks for those with no telling ending.
    first = next((part.file.path for part in parts if part.file.size > 0), None)
    if first and not is_json_lines(first):
        request = replace(request, all_are_json=look(partial(_is_json_text, path=first)))
    json_pieces = [piece for piece in pieces if request.is_json(piece.part)]
    if request.used and not (json_pieces and request.condition):  # the caller finds its columns by name
        return replace(request, names=request.used if json_pieces else ())
    if not json_pieces and not request.has_parts:
        return request

    others = [part for part in parts if not request.is_json(part)]
    names = look(lambda storage: _first_header(storage, others, request)[1]) if others else []
    if json_pieces:
        spellings: dict[str, str] = {}
        for keys in [names, *keys_of(json_pieces)]:
            for name in keys:
                spellings.setdefault(key(name), name)
        names = list(spellings.values())
        if names:
            check_required(path, names, request.required_in(json_pieces[0].part))
    return replace(request, names=tuple(names))


def read_table(
    storage: FileSystem,
    path: str,
    required: Sequence[str] = (),
    header: bool = True,
    where: str | None = None,
) -> Table:
    """A whole table, in memory. With no header, its columns are called 1, 2, 3 and so on."""
    request = Request(tuple(required), header, Condition(where) if where else None)
    blocks = list(_blocks(storage, path, list_parts(storage, path, request.condition), request))
    return _joined(blocks, path)


def read_start(storage: FileSystem, path: str, header: bool = True) -> Table:
    """The first block of a table's rows, which is all of a small file."""
    request = Request(header=header)
    first, _ = _first_header(storage, list_parts(storage, path), request)
    return _joined(list(islice(_blocks(storage, path, [first], request), 1)), path)


def _blocks(storage: FileSystem, path: str, parts: list[Part], request: Request) -> Iterator[Table]:
    pieces = [Piece(part) for part in parts]
    request = with_names(
        lambda question: question(storage),
        path,
        pieces,
        request,
        lambda own: (json_keys(storage, one) for one in own),
    )
    for piece in pieces:
        yield from read_piece(storage, piece, request)


def _joined(blocks: list[Table], path: str) -> Table:
    if not blocks:
        raise InputError(f"{path} is empty. It should hold a table.")
    return Table.join([block for block in blocks if len(block)] or blocks[:1], path)
