import gzip

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dsfusion_core import InputError
from dsfusion_jobs.formats.tables.reader import read_table
from dsfusion_jobs.storage.files import LOCAL

CLEAN = "subject,label,score\n007,NA,0.5\n010,café,-1.25\n011,a b,3\n"
VARIANTS = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "no last newline": CLEAN.strip().encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "semicolons": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "sep line": ("sep=;\n" + CLEAN.replace(",", ";")).encode(),
    "title": ("Study 4, first visit\n\n" + CLEAN).encode(),
    "padded title": ("Study 4,,\n,,\n" + CLEAN).encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n").encode(),
    "header spelling": CLEAN.replace("subject,label", " Subject , LABEL ").encode(),
    "spaces": CLEAN.replace(",", ", ").encode(),
    "quotes": CLEAN.replace("NA", ' "NA"').replace("0.5", '"0.5"').encode(),
    "trailing commas": CLEAN.replace("\n", ",\n").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.fixture
def read(tmp_path):
    def reader(content, *arguments, **options):
        (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(LOCAL, str(tmp_path / "t.csv"), *arguments, **options)

    return reader


@pytest.mark.parametrize("required", [[], ["label"]])
@pytest.mark.parametrize("variant", VARIANTS)
def test_every_spelling_reads_as_the_clean_one(read, variant, required):
    table = read(VARIANTS[variant], required)
    assert table.text("subject").tolist() == ["007", "010", "011"]
    assert table.text("label").tolist() == ["NA", "café", "a b"]
    assert table.numbers("score").tolist() == [0.5, -1.25, 3]


def test_missing_numbers(read):
    assert np.isnan(read("k,x\na,?\nb,NA\nc,\nd,1e-3\n").numbers("x")).tolist() == [True, True, True, False]


def test_a_flag_settles_whether_numbers_are_a_header(read):
    assert read("0,1\n5,6\n").numbers("1").tolist() == [6]
    assert read("0,1\n5,6\n", header=False).numbers("1").tolist() == [0, 5]


def test_real_tables_without_names(data):
    arrhythmia = read_table(LOCAL, str(data / "tables/arrhythmia.data"), header=False)
    assert (len(arrhythmia), len(arrhythmia.names)) == (452, 280)
    assert np.isnan(arrhythmia.numbers("14")).sum() == 376
    assert len(read_table(LOCAL, str(data / "tables/mfeat/mfeat-mor.csv"))) == 2000


def test_parquet(tmp_path):
    pq.write_table(pa.table({"Label": [7, 8], "x": [0.5, None]}), tmp_path / "t.parquet")
    table = read_table(LOCAL, str(tmp_path / "t.parquet"), ["label"])
    assert table.text("label").tolist() == ["7", "8"]
    np.testing.assert_equal(table.numbers("x"), [0.5, np.nan])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("k,y\na,1\n", "no column 'x'.*'k', 'y'"),
        ("Title\nk,x\na,1\n\nb,high\n", "line 5: the x 'high' is not a number"),
        ('k,x\na,"1,234"\n', "line 2.*thousands"),
        ("k;x\na;0,5\nb;1.234\nc;0.5\n", "line 3.*thousands"),
        ("k,x\na,1\nb,0,5\n", "line 3: 3 cells"),
        ("k,x\na,1\nb\n", "line 3: 1 cells"),
        ('x,k\n1,"a\n2,b\n', "line 2.*quote"),
        ("x,k\n1,Москва\n".encode("cp1251"), "UTF-8"),
        ("x,k\n1,é\n".encode() + b"2,\xe9\n", "UTF-8"),
        ("x,X\n1,2\n", "2 columns called 'x'"),
        (b"PK\x03\x04\x00\x81\x00\xff" + bytes(range(256)), "damaged"),
        (gzip.compress(b"k,x\na,1\n" * 99)[:-9], "cut short"),
    ],
)
def test_refusals_name_the_file_and_the_place(read, content, message):
    with pytest.raises(InputError, match=f"t.csv.*{message}"):
        read(content, ["x"]).numbers("x")
