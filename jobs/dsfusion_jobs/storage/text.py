"""Text as people's programs save it."""

import codecs
import re
from typing import BinaryIO

from dsfusion_core import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Almost any bytes decode as Windows-1252. These are UTF-8 letters, or a run that no Western word has.
_NOT_WESTERN = re.compile(rb"[\xc2\xc3][\xa0-\xbf]|[\x80-\xff]{4}")


def _decodes(stream: BinaryIO, encoding: str) -> bool:
    stream.seek(0)
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        while chunk := stream.read(1 << 22):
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


def detect_encoding(stream: BinaryIO, path: str) -> str:
    """The encoding that the file marks, else UTF-8 if all of it is valid, else Windows-1252."""
    head = stream.read(4096)
    options = [encoding for mark, encoding in _MARKS if head.startswith(mark)][:1]
    if not options and head.count(0) > len(head) // 4:
        options = ["utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"]
    for encoding in options or ["utf-8", "cp1252"]:
        if _decodes(stream, encoding):
            return encoding
    raise InputError(f"{path} is not text in one of UTF-8, UTF-16 and Windows-1252. Save it as UTF-8.")
