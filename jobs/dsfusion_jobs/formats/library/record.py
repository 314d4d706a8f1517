"""``library.json``, which says what a library holds, and by which every other file is checked."""

import hashlib
import json
from dataclasses import asdict, dataclass, replace
from typing import Any

from dsfusion_core import InputError, __version__
from dsfusion_jobs.formats.library.groups import Part
from dsfusion_jobs.storage.files import FileSystem
from dsfusion_jobs.storage.publishing import Kind, check_version

LIBRARY = Kind("library", 1, "--save-library")
RECORD_FILE = "library.json"
MATCHER_FILE = "matcher.npz"


@dataclass(frozen=True)
class LibraryRecord:
    """``library.json`` stores these fields by name."""

    id: str  # new with every save
    frame: list[str]
    shape: list[int]
    n_templates: int
    n_sources: int
    has_gaps: bool
    were_resized: bool  # most of the templates were
    has_own_calibration: bool  # it was learned from --calibration
    summary: dict[str, Any]  # what tuning chose, for people to read
    matcher_sha256: str
    tables: dict[str, list[Part]]

    def to_bytes(self) -> bytes:
        """The content of the file."""
        content = LIBRARY.header | {"versions": {"dsfusion": __version__}} | asdict(self)
        return json.dumps(content | {"sha256": _digest(content)}, indent=2).encode() + b"\n"


def _digest(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def damaged(folder: str, path: str, fault: str = "is cut or damaged") -> InputError:
    """The error for a file of a library that is not as it was saved."""
    return InputError(
        f"The library {folder} is not whole: {path.removeprefix(f'{folder}/')} {fault}. "
        "Restore it from a copy, or build it again in a new folder."
    )


def read_library_record(storage: FileSystem, folder: str, flag: str = "--library") -> LibraryRecord:
    """Refuse a folder that is no library, and a record that is newer or damaged."""
    no_library = InputError(
        f"{flag} {folder} is not a dsfusion library, which has its {RECORD_FILE}. "
        "Give a folder that --save-library wrote."
    )
    if not storage.exists(folder):
        raise InputError(f"{flag}: {folder} does not exist. Check the path.")
    if not storage.is_folder(folder) or not storage.exists(f"{folder}/{RECORD_FILE}"):
        raise no_library
    text = storage.read(f"{folder}/{RECORD_FILE}")
    try:
        content = json.loads(text)
    except ValueError:
        raise damaged(folder, RECORD_FILE) from None
    if not isinstance(content, dict) or content.get("format") != LIBRARY.header["format"]:
        raise no_library
    check_version(content, folder, replace(LIBRARY, flag=flag))
    if content.pop("sha256", None) != _digest(content):
        raise damaged(folder, RECORD_FILE)

    stored = {name: content[name] for name in LibraryRecord.__annotations__}
    stored["tables"] = {name: [Part(**part) for part in parts] for name, parts in content["tables"].items()}
    return LibraryRecord(**stored)
