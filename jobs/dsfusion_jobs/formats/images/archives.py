"""ZIP archives. The driver reads the directory once, and tasks then go straight to their own members."""

import os
import struct
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any, cast

from dsfusion_core import InputError
from dsfusion_jobs.storage.files import FileSystem

ZIP_MAGIC = b"PK"
_ENCRYPTED_FLAG = 1
# A member's own header: its mark, fields that the directory repeats, and the lengths of its name and extras.
_MEMBER_HEADER = struct.Struct("<4s22xHH")
_MEMBER_MARK = b"PK\x03\x04"


@contextmanager
def open_archive(storage: FileSystem, path: str) -> Iterator[IO[bytes]]:
    """The archive's own bytes. Damage that is found while it is open becomes an InputError."""
    with storage.open(path) as stream:
        try:
            yield stream
        except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError) as error:
            raise InputError(
                f"{path} is not a readable ZIP archive ({error}). Copy or pack it again."
            ) from None


def read_directory(storage: FileSystem, path: str) -> list[zipfile.ZipInfo]:
    """The archive's members."""
    with open_archive(storage, path) as stream, zipfile.ZipFile(stream) as archive:
        members = archive.infolist()
    if any(member.flag_bits & _ENCRYPTED_FLAG for member in members):
        raise InputError(f"{path} needs a password. Unpack it, and give the folder.")
    return members


def seek_member(archive: IO[bytes], member: zipfile.ZipInfo) -> int:
    """Go to the member's first packed byte, and give that offset."""
    archive.seek(max(member.header_offset, 0))
    header = archive.read(_MEMBER_HEADER.size)
    if len(header) < _MEMBER_HEADER.size or not header.startswith(_MEMBER_MARK):
        raise zipfile.BadZipFile(f"{member.filename} is not where the directory says")
    _, name_bytes, extra_bytes = _MEMBER_HEADER.unpack(header)
    return archive.seek(name_bytes + extra_bytes, os.SEEK_CUR)


def open_member(archive: IO[bytes], member: zipfile.ZipInfo) -> IO[bytes]:
    """The member's content, whose checksum is checked at its end. ``ZipFile`` would read the directory again."""
    seek_member(archive, member)
    return cast(IO[bytes], zipfile.ZipExtFile(cast(Any, archive), "r", member))


def read_members(storage: FileSystem, path: str, members: Sequence[zipfile.ZipInfo]) -> list[bytes]:
    """Their contents, in the order given. They are read in the archive's order, which takes fewer requests."""
    contents = {}
    with open_archive(storage, path) as archive:
        for member in sorted(members, key=lambda member: member.header_offset):
            contents[member] = open_member(archive, member).read()
    return [contents[member] for member in members]
