"""Text as people's programs save it."""

import codecs
import re
from typing import BinaryIO

from dsfusion_core import InputError

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Almost any bytes decode as Windows-1252. These are UTF-8 letters, or a run that no Western word has.
_NOT_WESTERN = re.compile(rb"[\xc2\xc3][\xa0-\xbf]|[\x80-\xff]{4}")
# Both chosen by hand: how much is decoded at once, and how much is searched for the zeros of UTF-16.
_CHUNK_BYTES = 4 << 20
_HEAD_BYTES = 4096


def _decodes(stream: BinaryIO, encoding: str) -> bool:
    """Whether the whole stream is plausible text in that encoding. The stream is left at its start."""
    stream.seek(0)
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        while chunk := stream.read(_CHUNK_BYTES):
            if "\0" in decoder.decode(chunk):
                return False
            if encoding == "cp1252" and _NOT_WESTERN.search(chunk):
                return False
        decoder.decode(b"", final=True)
    except UnicodeError:
        return False
    finally:
        stream.seek(0)
    return True


def _likely_encodings(head: bytes) -> list[str]:
    """The encodings to try on a file that starts with these bytes."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return [encoding]
    # Latin text in UTF-16 has a zero in every other byte, and the zeros' side tells the byte order.
    if head.count(0) > len(head) // 4:
        zeros_come_first = head[::2].count(0) > head[1::2].count(0)
        return ["utf-16-be" if zeros_come_first else "utf-16-le"]
    return ["utf-8", "cp1252"]


def detect_encoding(stream: BinaryIO, path: str) -> str:
    """The encoding that the file marks, else UTF-8 if all of it is valid, else Windows-1252."""
    for encoding in _likely_encodings(stream.read(_HEAD_BYTES)):
        if _decodes(stream, encoding):
            return encoding
    raise InputError(f"{path} is not text in one of UTF-8, UTF-16 and Windows-1252. Save it as UTF-8.")
