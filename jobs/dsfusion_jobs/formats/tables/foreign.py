"""Formats that are given as tables but are not read, known by their first bytes."""

import re

from dsfusion_core import InputError

_VIA_PANDAS = "Convert it with pandas: pd.{}(PATH).to_parquet('table.parquet')."
_UNPACK = "Unpack it, or compress it with gzip."
_EXPORT = "Export the table as CSV or Parquet."
_SAVE_AS = "Save it as .xlsx or CSV."
# Each is a pattern for the start of the content, what the file then is, and what to do about it.
_FORMATS = (
    (rb"\xd0\xcf\x11\xe0", "an old Excel workbook (.xls), or one with a password", _SAVE_AS),
    (rb"ARROW1\0|FEA1\0", "an Arrow or Feather file", _VIA_PANDAS.format("read_feather")),
    (rb"Obj\x01", "an Avro file", "Write it as Parquet, or give it as a catalog table."),
    (rb"SQLite format 3\0", "an SQLite database", _EXPORT),
    (rb".{8}DUCK.\0", "a DuckDB database", _EXPORT),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file", "Write it as CSV with writetable or writematrix."),
    (rb"\x89HDF\r\n", "an HDF5 file", _VIA_PANDAS.format("read_hdf")),
    (rb"\x93NUMPY", "a NumPy array", "Write it as CSV with numpy.savetxt."),
    (rb"\x80[\x02-\x05]", "a Python pickle, which could run code", _VIA_PANDAS.format("read_pickle")),
    (rb"RD[XAB][23]\n|X\n\0\0\0", "an R data file", "Write it with write.csv."),
    (rb"\$FL[23]@", "an SPSS file", _VIA_PANDAS.format("read_spss")),
    (rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0", "a Stata file", _VIA_PANDAS.format("read_stata")),
    (rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}", "a SAS file", _VIA_PANDAS.format("read_sas")),
    (rb"(?i:(%[^\n]*\n|\s)*+@relation\s)", "an ARFF file", "Save it as CSV in Weka."),
    (rb"(?i:(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table[\s>]))", "an XML or HTML document", _EXPORT),
    (rb"%PDF-", "a PDF document", _EXPORT),
    (rb"\x89PNG|\xff\xd8\xff|II\*\0|MM\0\*", "an image", "Give it to dsfusion match."),
    (rb"(0 {7}|\xffBIOSEMI).{160}\d\d\.\d\d\.", "an EDF or BDF recording", "Give it to dsfusion features."),
    (rb"version https://git-lfs", "a Git LFS pointer", "Fetch its content with git lfs pull."),
    (rb"PAR1\x15", "a Parquet file that was compressed again", "Unpack it."),
    (rb"\x28\xb5\x2f\xfd", "compressed by Zstandard", _UNPACK),
    (rb"\x04\x22\x4d\x18", "compressed by LZ4", _UNPACK),
    (rb"7z\xbc\xaf|Rar!\x1a", "a 7-Zip or RAR archive", _UNPACK),
    (rb".{257}ustar[\0 ]", "a tar archive", "Unpack it, and give the folder."),
)
_SIGNATURES = [(re.compile(start, re.DOTALL), kind, advice) for start, kind, advice in _FORMATS]
# Hadoop's own codecs leave no mark in the content.
_UNMARKED_COMPRESSIONS = (".deflate", ".lz4", ".snappy")
# The members that tell one kind of ZIP archive from another.
_ARCHIVES = {
    "xl/workbook.bin": ("a binary Excel workbook (.xlsb)", _SAVE_AS),
    "content.xml": ("an OpenDocument file (.ods)", _SAVE_AS),
    "Index/Document.iwa": ("an Apple Numbers file", _SAVE_AS),
    "word/document.xml": ("a Word document", _EXPORT),
}

SIGNATURE_BYTES = 8192  # enough for the comments that open an ARFF file; chosen by hand


def _refusal(path: str, kind: str, advice: str) -> InputError:
    return InputError(f"{path} is {kind}, and is not read as a table. {advice}")


def refuse_foreign(path: str, start: bytes) -> None:
    """Raise if the file's first bytes are those of a known format that is not text."""
    for signature, kind, advice in _SIGNATURES:
        if signature.match(start):
            raise _refusal(path, kind, advice)
    if path.lower().endswith(_UNMARKED_COMPRESSIONS):
        raise _refusal(path, "compressed by one of Hadoop's codecs", _UNPACK)


def refuse_foreign_archive(path: str, members: list[str]) -> None:
    """Raise if a ZIP archive with these members is another program's document."""
    for member, (kind, advice) in _ARCHIVES.items():
        if member in members:
            raise _refusal(path, kind, advice)
