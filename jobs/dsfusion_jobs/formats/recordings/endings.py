"""The endings of recordings, and the files that lie beside one as its parts."""

import posixpath
import re

from dsfusion_jobs.storage.files import FileSystem

BINARY_ENDINGS = (
    *(".hea", ".edf", ".bdf", ".rec", ".edf.gz", ".bdf.gz", ".rec.gz"),
    *(".mat", ".npy", ".npz"),
    *(".vhdr", ".set", ".fif", ".fif.gz", ".gdf", ".cnt", ".nedf", ".lay", ".eeg"),
)
"""Files that are recordings and nothing else, unless ``companions`` names them as parts of another."""
TEXT_ENDINGS = (".csv", ".tsv", ".txt", ".csv.gz", ".tsv.gz", ".txt.gz")
INTERVAL_ENDINGS = (".rr", ".ibi")
"""Text that holds RR intervals."""
ANNOTATION_ENDINGS = (".atr", ".qrs")
"""WFDB annotations, which are read as a recording of beats when they are named as one."""
PARQUET_ENDINGS = (".parquet", ".pq")
UNREAD_ENDINGS = (
    *(".xdf", ".xdfz", ".acq", ".dcm", ".scp", ".ecg", ".nwb", ".mefd", ".trc"),
    *(".smr", ".smrx", ".adicht", ".tdms", ".cdt", ".poly5"),
)
"""Recordings that are not read. Opening one names its format, and the way to convert it."""

# By the ending of a part, those of the files that may describe it.
_HEADERS = {
    ".eeg": (".vhdr",),
    ".vmrk": (".vhdr",),
    ".fdt": (".set",),
    ".dat": (".hea", ".vhdr", ".lay"),
    ".mat": (".hea",),
}
# By the ending of a recording, those of the parts that it may have under its own stem.
_OPTIONAL_PARTS = {
    ".mat": (".info",),
    ".set": (".fdt",),
    ".lay": (".dat",),
    ".eeg": (".21e", ".pnt", ".log"),  # Nihon Kohden
}
_HEADER_BYTES = 64 << 10  # a BrainVision header names its parts within these; chosen by hand


def beside_with_ending(storage: FileSystem, path: str, ending: str) -> str | None:
    """The file that has the same stem and this ending, in lower or upper case."""
    stem = posixpath.splitext(path)[0]
    return next(filter(storage.exists, (stem + ending, stem + ending.upper())), None)


def header_of(storage: FileSystem, path: str) -> str:
    """The file to open: the header, where the path is that of samples or markers. Otherwise the path."""
    endings = _HEADERS.get(posixpath.splitext(path)[1].lower(), ())
    headers = (beside_with_ending(storage, path, ending) for ending in endings)
    return next(filter(None, headers), path)


def brainvision_part(storage: FileSystem, path: str, field: str) -> str | None:
    """The path of a header's DataFile or MarkerFile, which may be missing. None if the header names none."""
    with storage.open(path) as file:
        found = re.search(rb"^%b=(.*\S)" % field.encode(), file.read(_HEADER_BYTES), re.MULTILINE | re.I)
    if found is None:
        return None
    try:
        written = found[1].decode()
    except UnicodeError:
        written = found[1].decode("cp1252", "replace")
    named = posixpath.join(posixpath.dirname(path), re.split(r"[/\\]", written)[-1])
    if storage.exists(named):
        return named
    # Files are often renamed while their header keeps the old names. The header's own stem is then the name.
    ending = posixpath.splitext(named)[1].lower()
    return beside_with_ending(storage, path, ending) or named


def _fif_continuations(storage: FileSystem, path: str) -> list[str]:
    """The later files of a recording that was split: a-1.fif after a.fif, or split-02 after split-01."""
    parts: list[str] = []
    while True:
        if "_split-01_" in posixpath.basename(path):
            before, _, after = path.rpartition("_split-01_")
            part = f"{before}_split-{len(parts) + 2:02}_{after}"
        else:
            part = f"{path[: -len('.fif')]}-{len(parts) + 1}.fif"
        if not storage.exists(part):
            return parts
        parts.append(part)


def companions(storage: FileSystem, path: str) -> list[str]:
    """The other files that a recording is read from, for every format but WFDB. A needed one may be missing."""
    ending = posixpath.splitext(path)[1].lower()
    if ending == ".fif":
        return _fif_continuations(storage, path)
    if ending == ".vhdr" and storage.exists(path):
        samples = brainvision_part(storage, path, "DataFile")
        markers = brainvision_part(storage, path, "MarkerFile")
        parts = [samples] if samples else []
        return [*parts, markers] if markers and storage.exists(markers) else parts
    optional = (beside_with_ending(storage, path, part) for part in _OPTIONAL_PARTS.get(ending, ()))
    return list(filter(None, optional))
