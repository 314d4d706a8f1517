"""The bytes of a text table, out of whatever packs them: gzip, bz2, xz, a ZIP archive or a workbook."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, BinaryIO, NamedTuple, cast

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_jobs.formats.tables.foreign import refuse_foreign_archive
from dsfusion_jobs.formats.tables.workbook import WORKBOOK_MEMBER, check_workbook_size, read_sheet
from dsfusion_jobs.storage.files import FileSystem
from dsfusion_jobs.storage.paths import is_junk

PACKED_ENDING = re.compile(r"\.(gz|bz2|xz|zip)$", re.IGNORECASE)
WORKBOOK = "Excel workbook"

_MAGIC = {
    "gzip": re.compile(rb"\x1f\x8b"),
    "bz2": re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)"),
    "xz": re.compile(rb"\xfd7zXZ\0"),
    "ZIP": re.compile(rb"PK(\x03\x04|\x05\x06)"),
}
_MAGIC_BYTES = 10
_OPENERS: dict[str, Any] = {"gzip": gzip.open, "bz2": bz2.open, "xz": lzma.open}
_DAMAGE = (EOFError, zlib.error, gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile)
_ENCRYPTED_FLAG = 1
# Text is streamed, so it may be of any size. But real tables shrink some 3 to 30 times, and a file that unpacks
# past both of these is refused. Chosen by hand.
_ALWAYS_ALLOWED_BYTES = 256 << 20
_MOST_GROWTH = 200


class Content(NamedTuple):
    """A file's text as bytes; what packed it, if anything; and remarks on what was left out."""

    stream: BinaryIO
    packing: str = ""
    remarks: tuple[str, ...] = ()


def packing_of(start: bytes) -> str:
    """What a file that starts so is packed by. Empty if it is not packed."""
    return next((name for name, magic in _MAGIC.items() if magic.match(start)), "")


class _Bounded(io.RawIOBase):
    """An unpacking stream that stops once it has grown past the limit."""

    def __init__(self, unpacking: BinaryIO, packed: BinaryIO, path: str) -> None:
        self._unpacking = unpacking
        self._packed = packed
        self._path = path

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._unpacking.seek(offset, whence)

    def tell(self) -> int:
        return self._unpacking.tell()

    def readinto(self, buffer: Any) -> int:
        content = self._unpacking.read(len(buffer))
        size = self.tell()
        if size > _ALWAYS_ALLOWED_BYTES and size > _MOST_GROWTH * self._packed.tell():
            raise InputError(
                f"{self._path} unpacks to over {_ALWAYS_ALLOWED_BYTES >> 20} MiB and over {_MOST_GROWTH} times its "
                "size, which is the limit. If it is what you meant, unpack it first."
            )
        buffer[: len(content)] = content
        return len(content)


@contextmanager
def _opened(storage: FileSystem, path: str) -> Iterator[tuple[BinaryIO, str]]:
    """The file's own bytes and its packing. Damage that is found while it is open becomes an InputError."""
    with storage.open(path) as stream:
        packing = packing_of(stream.read(_MAGIC_BYTES))
        stream.seek(0)
        try:
            yield stream, packing
        except (*_DAMAGE, OSError) as error:
            is_from_bz2 = (
                packing == "bz2" and str(error) == "Invalid data stream"
            )  # it has no class of its own
            if not (isinstance(error, _DAMAGE) or is_from_bz2):
                raise
            raise InputError(f"{path} is cut short or damaged ({error}). Copy it again.") from None


@contextmanager
def unpacked(storage: FileSystem, path: str) -> Iterator[BinaryIO]:
    """The file's content, unpacked if it is compressed by gzip, bz2 or xz."""
    with _opened(storage, path) as (stream, packing):
        yield _OPENERS[packing](stream) if packing in _OPENERS else stream


def _only_member(archive: zipfile.ZipFile, path: str) -> BinaryIO:
    refuse_foreign_archive(path, archive.namelist())
    files = [member for member in archive.infolist() if not member.is_dir()]
    files = [member for member in files if not any(map(is_junk, member.filename.split("/")))]
    if len(files) != 1:
        names = listing(member.filename for member in files) or "nothing"
        raise InputError(f"{path} is a ZIP archive that holds {names}. Unpack it, and give one table.")
    return cast(BinaryIO, archive.open(files[0]))


def _check_members(path: str, members: list[zipfile.ZipInfo]) -> None:
    for member in members:
        if member.flag_bits & _ENCRYPTED_FLAG:
            raise InputError(f"{path} needs a password. Unpack it first.")
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(
                f"{path} is a ZIP archive packed by another method than Deflate. Unpack it first."
            )


@contextmanager
def open_content(storage: FileSystem, path: str, required: Sequence[str] = ()) -> Iterator[Content]:
    """The bytes of a table's text. The ``required`` columns help to choose among a workbook's sheets."""
    with _opened(storage, path) as (stream, packing):
        if not packing:
            yield Content(stream)
            return
        if packing in _OPENERS:
            unpacking = _OPENERS[packing](stream)
        else:
            archive = zipfile.ZipFile(stream)
            _check_members(path, archive.infolist())
            if WORKBOOK_MEMBER in archive.namelist():
                check_workbook_size(path, archive.infolist())
                stream.seek(0)
                text, remarks = read_sheet(stream.read(), path, required)
                yield Content(io.BytesIO(text.encode()), WORKBOOK, remarks)
                return
            unpacking = _only_member(archive, path)
        yield Content(cast(BinaryIO, io.BufferedReader(_Bounded(unpacking, stream, path))), packing)
