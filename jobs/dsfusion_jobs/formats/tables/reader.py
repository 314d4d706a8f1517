"""The one reader of tables: delimited text in any common spelling, gzipped or not, and Parquet."""

import gzip
import io
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import BinaryIO, Literal, TextIO, cast

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dsfusion_core import InputError
from dsfusion_jobs.formats.tables.dialect import Dialect, check_required, sniff
from dsfusion_jobs.formats.tables.parsing import parse
from dsfusion_jobs.formats.tables.table import MISSING, NUMBER_PATTERN, Table
from dsfusion_jobs.storage.files import File, FileSystem
from dsfusion_jobs.storage.text import detect_encoding

_GZIP_MAGIC = b"\x1f\x8b"
_PARQUET_MAGIC = b"PAR1"
# Both chosen by hand: how much text shows the dialect, and how many cells show that a row counts the columns.
_SNIFFED_CHARACTERS = 1 << 18
_COUNTING_CELLS = 5


@contextmanager
def unpacked(storage: FileSystem, path: str) -> Iterator[BinaryIO]:
    """The file's content, gunzipped if it is gzipped."""
    with storage.open(path) as stream:
        zipped = stream.read(len(_GZIP_MAGIC)) == _GZIP_MAGIC
        stream.seek(0)
        try:
            yield cast(BinaryIO, gzip.GzipFile(fileobj=stream)) if zipped else stream
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"{path} is cut short or damaged ({error}). Copy it again.") from None


def read_whole_lines(text: TextIO, characters: int) -> str:
    """That many characters, and the rest of the line that they end in. Empty at the end of the text."""
    return text.read(characters) + text.readline()


@contextmanager
def open_text(
    storage: FileSystem, path: str, required: Sequence[str] = (), header: bool = True
) -> Iterator[tuple[TextIO, Dialect]]:
    """The text with plain line ends, placed at the first line of data, and its dialect."""
    with unpacked(storage, path) as stream:
        text = io.TextIOWrapper(stream, detect_encoding(stream, path))
        head = read_whole_lines(text, _SNIFFED_CHARACTERS)
        dialect = sniff(head, path, required, header)
        text.seek(0)
        for _ in range(dialect.lines_before_data):
            text.readline()
        yield text, dialect


def table_files(storage: FileSystem, path: str) -> list[File]:
    """The file, or the parts of a table that is a folder."""
    if not storage.is_folder(path):
        return [storage.file(path)]
    # Spark and Hive keep their own notes under names that start with an underscore.
    parts = [file for file in storage.files_below(path) if "/_" not in file.path[len(path) :]]
    if not parts:
        raise InputError(f"{path} holds no table. Give a CSV or Parquet file, or a folder of them.")
    return parts


def is_parquet(storage: FileSystem, path: str) -> bool:
    with storage.open(path) as stream:
        return stream.read(len(_PARQUET_MAGIC)) == _PARQUET_MAGIC


@contextmanager
def parquet_faults(path: str) -> Iterator[None]:
    """Raise Arrow's errors as an InputError that names the file."""
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{path} is not readable Parquet ({cause}). Write it again.") from None


def has_column(storage: FileSystem, path: str, name: str) -> bool:
    """Whether the file is a table with that column."""
    try:
        if is_parquet(storage, path):
            with parquet_faults(path), storage.open(path) as stream:
                check_required(path, pq.read_schema(stream).names, [name])
        else:
            with open_text(storage, path, [name]):
                pass
    except InputError:
        return False
    return True


def _counts_the_columns(cells: list[str]) -> bool:
    """Whether the cells start 0, 1, 2 or 1, 2, 3."""
    start = cells[:_COUNTING_CELLS]
    counting = [str(number) for number in range(len(start) + 1)]
    return len(cells) > 1 and start in (counting[:-1], counting[1:])


def first_row_kind(storage: FileSystem, path: str) -> Literal["names", "numbers", "positions"]:
    """What a text table's first row holds. Positions, such as 0,1,2, could be a header or data."""
    with open_text(storage, path) as (_, dialect):
        cells = [name.lower().replace(",", ".") for name in dialect.names]
    if _counts_the_columns(cells):
        return "positions"
    missing_words = MISSING.to_pylist()
    numbers = len([cell for cell in cells if re.match(NUMBER_PATTERN, cell)])
    missing = len([cell for cell in cells if cell in missing_words])
    words = len(cells) - numbers - missing
    return "numbers" if numbers >= words else "names"


def read_table(storage: FileSystem, path: str, required: Sequence[str] = (), header: bool = True) -> Table:
    """A whole table, in memory. With no header, its columns are called 1, 2, 3 and so on."""
    files = table_files(storage, path)
    if is_parquet(storage, files[0].path):
        with parquet_faults(path):
            data = pa.concat_tables(pq.read_table(pa.py_buffer(storage.read(file.path))) for file in files)
        check_required(path, data.column_names, required)
        return Table(path, data, np.arange(1, len(data) + 1), "row")
    if len(files) > 1:
        raise InputError(f"{path} is a folder of {len(files)} text files. Give one table.")
    with open_text(storage, files[0].path, required, header) as (text, dialect):
        return parse(text.read(), dialect, files[0].path, dialect.lines_before_data + 1)
