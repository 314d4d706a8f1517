"""Tell a file's format by its first bytes, whatever it is called."""

import posixpath
import re

from dsfusion_core import InputError
from dsfusion_jobs.formats.recordings.endings import ANNOTATION_ENDINGS

HEAD_BYTES = 512
"""How much of a file tells its format."""

# The formats that are read, by how their files start.
_MARKS = {
    # Text in padded columns may start as EDF does, but it soon ends a line.
    "EDF": rb"0 {7}[^\n]{160}\d\d.\d\d.\d\d|0 {7}[^\n]{248}|\xffBIOSEMI",
    "gzip": rb"\x1f\x8b",
    "NumPy": rb"\x93NUMPY",
    "ZIP": rb"PK\x03\x04",
    "Parquet": rb"PAR1",
    "MATLAB": rb"MATLAB \d\.\d MAT-file",
    "BrainVision": rb"(\xef\xbb\xbf)?Brain ?Vision[^\n]* Header File",
    "FIF": rb"\0\0\0\x64\0\0\0\x1f",
    "GDF": rb"GDF \d\.\d",
    "Neuroscan": rb"Version 3\.0\0",
    "Nihon Kohden": rb"(EEG-[12]\d00[A-C]|QI-403A|DAE-2100D) +V0",
    "Persyst": rb"\s*\[FileInfo\]",
}
# Where the first bytes tell nothing. Reading such a file as what it is called gives the best message.
_BY_ENDING = {
    ".hea": "WFDB",
    **dict.fromkeys(ANNOTATION_ENDINGS, "WFDB annotations"),
    **dict.fromkeys([".edf", ".bdf", ".rec"], "EDF"),
    **dict.fromkeys([".npy", ".npz"], "NumPy"),
    **dict.fromkeys([".parquet", ".pq"], "Parquet"),
    ".mat": "MATLAB",
    ".set": "EEGLAB",
    ".vhdr": "BrainVision",
    ".fif": "FIF",
    ".gdf": "GDF",
    ".nedf": "NEDF",
    ".lay": "Persyst",
}

_EXPORT = "Export it as EDF or CSV from the program that recorded it."
# The formats that are not read: the name, how its files start, its endings, and the way to convert it.
_UNREAD = (
    ("XDF", rb"XDF:", ".xdf .xdfz", "Load it with pyxdf or MNELAB, and save it as FIF or EDF."),
    ("DICOM", rb".{128}DICM", ".dcm", "Read its waveform with pydicom, and save it as NPZ or CSV."),
    ("SCP-ECG", rb".{16}SCPECG", ".scp", "Convert it to EDF with BioSig's save2gdf."),
    ("ISHNE", rb"ISHNE1\.0", "", "Convert it to EDF with BioSig's save2gdf."),
    ("AcqKnowledge", None, ".acq", "Save it as MATLAB or text from AcqKnowledge, or with bioread."),
    ("NWB", None, ".nwb", "Read its series with pynwb, and save it as NPZ."),
    ("HDF5", rb"\x89HDF\r\n", "", "Read its signals with h5py, and save them as NPZ."),
    ("ANT Neuro CNT", rb"(RIFF|RF64).{4,8}CNT ", "", "Export it as BrainVision or EDF from eego."),
    ("WAV", rb"RIFF.{4}WAVE", "", "Read it with scipy.io.wavfile, and save it as NPZ with its rate."),
    ("Micromed", rb"\* MICROMED", ".trc", _EXPORT),
    ("Curry", None, ".cdt", "Load it with MNE-Python, and save it as FIF."),
    ("MEF", None, ".mefd", "Load it with MNE-Python, and save it as FIF."),
    ("Spike2", None, ".smr .smrx", _EXPORT),
    ("LabChart", None, ".adicht", "Export it as text from LabChart."),
    ("TDMS", rb"TDSm", ".tdms", "Read it with npTDMS, and save it as Parquet or CSV."),
    ("Poly5", rb"POLY SAMPLE FILE", ".poly5", _EXPORT),
    ("PDF", rb"%PDF-", "", "It is a picture of the signal. Export the samples as CSV or EDF."),
    ("PNG or JPEG", rb"\x89PNG|\xff\xd8\xff", "", "It is a picture. Export the samples as CSV or EDF."),
    ("Excel", rb"\xd0\xcf\x11\xe0", ".xlsx .xlsm .ods", "Save the sheet of samples as CSV."),
    ("SQLite", rb"SQLite format 3", "", "Export the table of samples as CSV or Parquet."),
    ("Arrow", rb"ARROW1", "", "Save it as Parquet."),
    ("pickle", rb"\x80[\x02-\x05]", "", "Save it with np.savez, since no pickle is loaded."),
    ("bzip2, xz, Zstandard, 7z or RAR", rb"BZh\d1AY|\xfd7zXZ|\(\xb5/\xfd|7z\xbc\xaf|Rar!", "", "Unpack it."),
    ("XML", rb"(\xef\xbb\xbf)?\s*<[?!A-Za-z][^\n]*[=?]", ".xml", _EXPORT),
    ("JSON", rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"', ".json .jsonl", "Save its samples as CSV or Parquet."),
)
# Samples with no header of their own, by ending, and the ending of the file that describes them.
_HEADER_ENDINGS = {".dat": ".hea", ".eeg": ".vhdr", ".fdt": ".set"}


def _refuse_unread(head: bytes, ending: str) -> None:
    for name, mark, endings, cure in _UNREAD:
        if ending in endings.split() or (mark and re.match(mark, head, re.DOTALL)):
            raise InputError(f"its format is {name}, which is not read as a recording. {cure}")


def _is_binary(head: bytes) -> bool:
    """Whether the bytes hold control codes that no text does. Zeros may be those of UTF-16."""
    has_byte_order_mark = head.startswith((b"\xff\xfe", b"\xfe\xff"))
    return not has_byte_order_mark and re.search(rb"[\x01-\x08\x0e-\x19]|\0{4}", head) is not None


def format_of(head: bytes, path: str) -> str:
    """The name of the format, from the file's first bytes or else its ending. One that is not read is an error."""
    stem, ending = posixpath.splitext(path)
    ending = ending.lower()
    if not head:
        raise InputError("it is empty. Copy it again.")
    if head.startswith(b"version https://git-lfs") or re.match(rb"[./]*(git/)?annex/objects/", head):
        raise InputError("it is only a pointer to its content. Fetch that with git lfs pull or datalad get.")
    marked = next((name for name, mark in _MARKS.items() if re.match(mark, head, re.DOTALL)), None)

    # Two formats are containers, which their ending tells apart.
    if marked == "MATLAB" and ending == ".set":
        return "EEGLAB"
    if marked == "ZIP":
        if b".npy" in head:  # the name of its first member
            return "NumPy"
        _refuse_unread(head, ending)
        raise InputError("it is a ZIP archive. Unpack it, and name the folder.")
    if marked:
        return marked

    if ending in _HEADER_ENDINGS and (b"\0" in head or _is_binary(head)):
        raise InputError(f"its header {stem}{_HEADER_ENDINGS[ending]} is missing. Put it there.")
    if ending != ".nedf":  # which starts with XML
        _refuse_unread(head, ending)
    if ending in _BY_ENDING:
        return _BY_ENDING[ending]
    if _is_binary(head):
        raise InputError(f"it is not text, nor in any format that is read. {_EXPORT}")
    return "text"
