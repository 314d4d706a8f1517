"""Text as R, Spark, NumPy and people of several countries write it."""

import bz2
import csv
import gzip
import io
import random

import numpy as np
import pandas as pd
import pytest

from dsfusion_core import InputError
from dsfusion_jobs.formats.tables.columns import labels_of
from dsfusion_jobs.formats.tables.reader import read_start, read_table
from dsfusion_jobs.storage.files import LOCAL


@pytest.fixture
def read(tmp_path):
    def reader(content, *arguments, **options):
        (tmp_path / "t").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(LOCAL, str(tmp_path / "t"), *arguments, **options)

    return reader


@pytest.mark.parametrize("required", [[], ["x"]])
@pytest.mark.parametrize(
    "text",
    [
        "name|x\na|0.5\nb|2\n",
        "| name | x |\n| a | 0,5 |\n| b | 2 |\n",
        "name x\na 0.5\nb 2\n",
        "  name     x \n     a   0.5 \n     b   2.0 \n",
        "# name x\na 0.5\nb 2\n",
        '"name" "x"\n"1" "a" 0.5\n"2" "b" 2\n',
        '"name","x"\n"r7","a",0.5\n"r9","b",2\n',
        "name\tx\n1\ta\t0.5\n2\tb\t2\n",
        '"name";"x"\n"1";"a";0,5\n"2";"b";2\n',
        '{"name": "a", "x": 0.5}\n{"x": 2, "name": "b"}\n',
    ],
)
def test_dialects(read, text, required):
    table = read(text, required)
    assert table.names == ["name", "x"]
    assert table.text("name").tolist() == ["a", "b"]
    assert table.numbers("x").tolist() == [0.5, 2]


@pytest.mark.parametrize(
    "cells",
    [["Sleep stage W", "Sleep stage 2"], ["class 1", "class 2"], ["a|b", "b|c", "a"], ["big cat", "red fox"]],
)
def test_one_column_is_not_cut_at_its_spaces_or_bars(read, cells):
    assert read("\n".join(cells), header=False).text(0).tolist() == cells
    assert read("\n".join(["label", *cells])).text("label").tolist() == cells


def test_a_decimal_comma_is_not_taken_for_a_short_header(read):
    with pytest.raises(InputError, match="line 2: 3 cells"):
        read("k,x\n1,0,5\n2,1,5\n")


def test_only_a_bare_na_among_quoted_text_is_missing(read):
    table = read('"region";"x"\n"NA";1\nNA;NA\n"a;NA;b";2,5\n')
    assert labels_of(table, 0).tolist() == ["NA", "", "a;NA;b"]
    assert labels_of(read('"region","x"\nNA,1\nEU,2\n'), 0).tolist() == ["NA", "EU"]
    assert labels_of(read("region,x\nNA,1\n\\N,2\n"), 0).tolist() == ["NA", ""]


def test_a_backslash_before_a_closing_quote_is_kept(read):
    assert read('k,x\n"C:\\d\\",1\n"say ""a""",2\n').text("k").tolist() == ["C:\\d\\", 'say "a"']


def test_sparks_own_csv(spark, tmp_path):
    cells = ['5"', 'say "a", then b', '"', "a\\b", 'a\\"b', "plain"]
    frame = spark.createDataFrame(list(enumerate(cells)), ["k", "text"]).repartition(2)
    frame.write.csv(str(tmp_path / "t"), header=True, compression="bzip2")
    table = read_table(LOCAL, str(tmp_path / "t"))
    assert dict(zip(table.numbers("k"), table.text("text"), strict=True)) == dict(enumerate(cells))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("k,x\na,60%\nb,7.5 %\nc,0.25\nd,\\N\n", [0.6, 0.075, 0.25, np.nan]),
        ('k,x\na,"5,126.00"\nb,"1,234"\nc,"12,34,567"\n', [5126, 1234, 1234567]),
        ('k,x\n0.5,"1,234"\n', [1234]),
        ("k;x\na;1 250,5\nb;1\u202f000\nc;1'000'000\n", [1250.5, 1000, 1e6]),
        ("k\tx\n0,5\t1.312\n1,25\t987\n", [1312, 987]),
        ("k;x\n0,5;1.312\n1,25;0.987\n", [1.312, 0.987]),
        ("k,x\na,(1.5)\nb,2-\nc,\uff13\uff0e\uff15\n", [-1.5, -2, 3.5]),
        ("Who,,What,\nk,site,x,y\na,b,1,2\n", [1]),
        ('"Results"\n"k","x"\n"a",1\n"b",2\n', [1, 2]),
        ("k;x\na;1.312\nb;2.000\n", [1.312, 2]),
        ("k;x\na;1.234.567\nb;1.234\nc;1,234\n", [1234567, 1234, 1.234]),
        ('k,x\n"1,2",1.312\n0.5,2\n', [1.312, 2]),
    ],
)
def test_the_number_meant(read, text, expected):
    np.testing.assert_array_equal(read(text).numbers("x"), expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("k,x\na,60%\nb,40\n", "line 3.*percent"),
        ('k,x\n"0,5",1.312\n', "line 2.*thousands"),
        ("k;x\n0,5;1.312\n0,5;1312\n", "line 2.*thousands"),
        ("k;x\na;12 34\n", "not a number"),
    ],
)
def test_doubtful_numbers(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text).numbers("x")


def test_what_is_passed_over_is_a_remark(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame({"about": ["me"]}).to_excel(book, sheet_name="notes")
        pd.DataFrame({"x": [5, 6], "y": [7, 8]}).to_excel(book, sheet_name="data")
    table = read_start(LOCAL, str(tmp_path / "t.xlsx"))
    assert table.format == "Excel workbook"
    assert "'data' was read, and not 'notes'" in table.remarks[0]
    assert "no name" in table.remarks[1]


WORDS = ["bird", "héron", "a b", "a|b", "x,y", "p;q", '2" pipe', "007", "NA", "l1\nl2", "-", "*"]


def written_number(number, decimal, thousands):
    text = f"{number:,}" if thousands else str(number)
    return text.translate({ord(","): thousands, ord("."): decimal})


def random_file(rng, names, rows):
    """The content, and whether its numbers have a separator of thousands or a decimal comma."""
    delimiter = rng.choice(",;\t| ")
    decimal, thousands = rng.choice([(".", ""), (".", ""), (",", ""), (".", ","), (",", "."), (",", "\xa0")])
    cells = [
        [own if isinstance(own, str) else written_number(own, decimal, thousands) for own in row]
        for row in rows
    ]
    style = rng.choice(["minimal", "all", "backslash", "row names"])
    if style == "row names":
        cells = [[str(number), *row] for number, row in enumerate(cells, 1)]
    text = io.StringIO()
    quoting = csv.QUOTE_MINIMAL if style == "minimal" else csv.QUOTE_ALL
    options = {"doublequote": False, "escapechar": "\\"} if style == "backslash" else {}
    writer = csv.writer(
        text, delimiter=delimiter, quoting=quoting, lineterminator=rng.choice(["\n", "\r\n"]), **options
    )
    writer.writerows([names, *cells])
    title = rng.choice(["", "", "Results\n\n"])
    content = (title + text.getvalue()).encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return rng.choice([bytes, gzip.compress, bz2.compress])(content), (decimal, thousands) != (".", "")


def test_a_random_table_in_a_random_dialect_is_read_back_or_refused_with_the_cause(read):
    makers = [
        lambda rng: rng.choice(WORDS),
        lambda rng: rng.randrange(-5000, 5000),
        lambda rng: round(rng.gauss(0, 10 ** rng.randrange(5)), 2),
    ]
    n_tables = 600
    n_refused = 0
    for seed in range(n_tables):
        rng = random.Random(seed)
        columns = [*rng.choices(makers, k=rng.randrange(1, 5)), makers[2]]
        names = [f"c{number}" for number in range(len(columns))]
        rows = [[make(rng) for make in columns] for _ in range(rng.randrange(3, 20))]
        content, may_be_doubtful = random_file(rng, names, rows)
        try:
            table = read(content, rng.choice([[], names[:1]]))
            assert table.names == names, seed
            for name, cells in zip(names, zip(*rows, strict=True), strict=True):
                found = table.text(name) if isinstance(cells[0], str) else table.numbers(name)
                assert found.tolist() == list(cells), seed
        except InputError as error:
            assert may_be_doubtful and "thousands" in str(error), (seed, error)
            n_refused += 1
    assert n_refused < n_tables / 20
