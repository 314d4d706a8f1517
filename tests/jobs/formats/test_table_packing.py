import bz2
import datetime
import gzip
import io
import lzma
import pickle
import sqlite3
import tarfile
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat

from dsfusion_core import InputError
from dsfusion_jobs.formats.tables.reader import read_table
from dsfusion_jobs.storage.files import LOCAL

TEXT = b"name,x\na,0.5\nb,2\n"
FRAME = pd.DataFrame({"name": ["a", "b"], "x": [0.5, 2]})


def zipped(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


@pytest.mark.parametrize(
    "content",
    [bz2.compress(TEXT), lzma.compress(TEXT), zipped({"d/t.csv": TEXT, "__MACOSX/d/._t.csv": b"\0"})],
)
def test_packed_text_is_known_by_its_content(tmp_path, content):
    (tmp_path / "export").write_bytes(content)
    assert read_table(LOCAL, str(tmp_path / "export")).numbers("x").tolist() == [0.5, 2]


def test_a_workbook_gives_what_pandas_reads_back(tmp_path):
    frame = pd.DataFrame({"name": ['a;"b"', "NA", "é\nf"], "x": [1.312, None, 1e-9], "n": [1, 2, 3]})
    frame.to_excel(tmp_path / "t.xlsx", startrow=2, startcol=1, index=False)
    table = read_table(LOCAL, str(tmp_path / "t.xlsx"))
    back = pd.read_excel(tmp_path / "t.xlsx", header=2)
    assert table.names == ["name", "x", "n"]
    assert table.text("name").tolist() == frame.name.tolist()
    np.testing.assert_array_equal(table.numbers("x"), back.x)


def test_a_workbook_as_people_type_it(tmp_path):
    rows = [["Visits"], ["subject", "day", "x"], [7, datetime.date(2026, 1, 2), 0.6], [None, None, "high"]]
    book = workbook(tmp_path / "t.xlsx", notes=[["a", "b", "c"]] * 9, visits=rows)
    book["visits"]["A3"].number_format = "000"
    book["visits"].merge_cells("A3:A4")
    book.save(tmp_path / "t.xlsx")
    table = read_table(LOCAL, str(tmp_path / "t.xlsx"), ["subject"])
    assert table.text("subject").tolist() == ["007", "007"]
    assert table.text("day", allow_empty=True).tolist() == ["2026-01-02", ""]
    with pytest.raises(InputError, match=" 4: the x 'high'"):
        table.numbers("x")


def test_a_formula_without_a_value_is_not_taken_for_missing(tmp_path):
    workbook(tmp_path / "t.xlsx", masses=[["name", "x"], ["a", 0.5], ["b", "=1-B2"]])
    with pytest.raises(InputError, match="'masses': the formula in B3"):
        read_table(LOCAL, str(tmp_path / "t.xlsx"))


@pytest.mark.parametrize("member", [None, "t.csv", "xl/workbook.xml"])
def test_a_file_that_unpacks_past_the_limit_is_refused_in_little_memory(tmp_path, member):
    rows = b"1,1\n" * (1 << 18)
    if member:
        with (
            zipfile.ZipFile(tmp_path / "t", "w", zipfile.ZIP_DEFLATED) as archive,
            archive.open(member, "w") as out,
        ):
            for _ in range(270):
                out.write(rows)
    else:
        (tmp_path / "t").write_bytes(gzip.compress(rows) * 5000)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"unpacks to.*limit"):
            read_table(LOCAL, str(tmp_path / "t"))
        assert tracemalloc.get_traced_memory()[1] < 64 << 20
    finally:
        tracemalloc.stop()


def write_tar(path):
    with tarfile.open(path, "w:gz") as archive:
        archive.addfile(tarfile.TarInfo("t.csv"))


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (FRAME.to_feather, "Feather.*read_feather"),
        (FRAME.to_stata, "Stata.*read_stata"),
        (FRAME.to_html, "HTML"),
        (lambda path: FRAME.to_sql("t", sqlite3.connect(path)), "SQLite"),
        (lambda path: savemat(path, {"x": [1]}), "MATLAB"),
        (lambda path: path.write_bytes(pickle.dumps(FRAME)), "pickle"),
        (lambda path: path.write_bytes(gzip.compress(b"X\n\0\0\0\3")), "R data.*write.csv"),
        (lambda path: path.write_bytes(b"\xd0\xcf\x11\xe0\xa1\xb1"), r"\.xls\).*\.xlsx"),
        (lambda path: path.write_text("% Iris\n\n@RELATION iris\n@DATA\n1,2\n3,4\n"), "ARFF"),
        (lambda path: path.write_bytes(zipped({"content.xml": "", "mimetype": ""})), "OpenDocument"),
        (lambda path: path.write_bytes(zipped({"a.csv": TEXT, "b.csv": TEXT})), "'a.csv', 'b.csv'"),
        (lambda path: path.write_bytes(zipped({"xl/workbook.xml": "<"})), "not a readable workbook"),
        (write_tar, "tar archive"),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, write, message):
    write(tmp_path / "t.csv")
    with pytest.raises(InputError, match=f"t.csv.*{message}"):
        read_table(LOCAL, str(tmp_path / "t.csv"))
