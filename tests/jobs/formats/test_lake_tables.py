import gzip
import sqlite3
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from PIL import Image
from pyarrow import orc

from dsfusion_core import InputError
from dsfusion_jobs.formats.images.listing import list_templates
from dsfusion_jobs.formats.recordings.entries import find_recordings
from dsfusion_jobs.formats.recordings.plain import Hints
from dsfusion_jobs.formats.tables.listing import list_parts
from dsfusion_jobs.formats.tables.pieces import Request, read_piece
from dsfusion_jobs.formats.tables.reader import has_column, has_header, is_table_folder, read_table
from dsfusion_jobs.formats.tables.splitting import cut, shares_of, survey
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.storage.files import LOCAL, LocalStorage


@pytest.fixture
def lake(tmp_path):
    def write(files):
        for name, content in files.items():
            path = tmp_path / "t" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return str(tmp_path / "t")

    return write


def cells(table):
    return {name: table.text(name, allow_empty=True).tolist() for name in table.names}


def test_parts_may_be_empty_or_differ_in_order_and_form(lake):
    folder = lake(
        {
            "_SUCCESS": "",
            "part-0.csv": "",
            "part-1.csv": "k,x\na,1\n",
            "part-2.csv": "k,x\n",
            "part-3.csv.gz": gzip.compress(b"X;K\n2;b\n"),
            "part-4.csv.gz": gzip.compress(b""),
            "part-5.json": '{"x": "high", "k": "c"}\n',
            "part-6.csv._COPYING_": "k,x\nhalf,",
            "_temporary/0/part-7.csv": "k,x\nd,4\n",
        }
    )
    table = read_table(LOCAL, folder, ["k"])
    assert cells(table) == {"k": ["a", "b", "c"], "x": ["1", "2", "high"]}
    assert has_header(LOCAL, folder, None)
    assert is_table_folder(LOCAL, folder, "k")
    assert not has_column(LOCAL, folder, "y")
    with pytest.raises(InputError, match=r"part-5\.json, line 1: the x 'high'"):
        table.numbers("x")


def test_parts_with_other_columns_are_refused(lake):
    with pytest.raises(InputError, match=r"b\.csv has other columns than .*a\.csv"):
        read_table(LOCAL, lake({"a.csv": "k,x\na,1\n", "b.csv": "k,y\nb,2\n"}))


DAYS = {
    "day=2026-01-01/site=a%2Fb/p.csv": "x\n1\n2\n",
    "day=2026-01-02/site=__HIVE_DEFAULT_PARTITION__/p.csv": "x\n3\n",
    "day=2026-01-02/site=007/p.csv": "x\n4\n5\n",
}


def test_folders_give_columns(lake):
    assert cells(read_table(LOCAL, lake(DAYS), ["x", "day"])) == {
        "x": ["1", "2", "4", "5", "3"],
        "day": 2 * ["2026-01-01"] + 3 * ["2026-01-02"],
        "site": ["a/b", "a/b", "007", "007", ""],
    }


def test_a_files_own_column_wins_over_its_folder(lake):
    folder = lake({"source=raw/a.csv": "source,x\nradar,1\n", "source=sonar/b.csv": "x\n2\n"})
    assert cells(read_table(LOCAL, folder)) == {"source": ["radar", "sonar"], "x": ["1", "2"]}


@pytest.mark.parametrize(
    ("pattern", "found"),
    [("day=*-02", "453"), ("*/site=0?7/*.csv", "45"), ("day=2026-01-0[1]", "12"), ("**/**/p.csv", "12453")],
)
def test_globs(lake, pattern, found):
    table = read_table(LOCAL, f"{lake(DAYS)}/{pattern}", ["day"])
    assert "".join(table.text("x")) == found


def test_a_glob_must_match_and_a_name_is_not_a_glob(lake):
    folder = lake({"a[1].csv": "x\n1\n", "a1.csv": "x\n2\n"})
    assert cells(read_table(LOCAL, f"{folder}/a[1].csv")) == {"x": ["1"]}
    with pytest.raises(InputError, match="matches no file"):
        read_table(LOCAL, f"{folder}/*.orc")


def test_pruned_partitions_are_neither_listed_nor_opened(lake):
    touched = []

    class Watched(LocalStorage):
        def open(self, path):
            touched.append(path)
            return super().open(path)

        def list_folder(self, folder):
            touched.append(folder)
            return super().list_folder(folder)

    folder = lake(DAYS)
    table = read_table(Watched(), folder, where="NOT (day < '2026-01-02' OR x = 4) AND site IS NOT NULL")
    assert cells(table)["x"] == ["5"]
    assert table.place(0).endswith("site=007/p.csv, line 3")
    assert not [path for path in touched if "01-01" in path or "HIVE" in path]
    assert cells(read_table(LOCAL, folder, where="day = '2026-01-01' OR x = 3"))["x"] == ["1", "2", "3"]
    with pytest.raises(InputError, match="No partition"):
        read_table(LOCAL, folder, where="day = '2027-01-01'")


ROWS = pd.DataFrame(
    {
        "n": range(6),
        "x": [0.5, None, 10, 9, -1, 2],
        "k": ["a", "it's", None, "ab", "b", "a"],
        "p": list("uuvvww"),
    }
)


@pytest.mark.parametrize(
    "where",
    [
        "x > 2",
        "NOT x > 2",
        "x <> 10 and K != 'a'",
        "k = 'it''s' or x<-0.5",
        "k NOT IN ('a', 'b')",
        "x not between 0.5 and 9 or p = 'w' and not k like 'a%'",
        "(x IS NULL or k is null) AND p >= 'v'",
        "not (p = 'u' and x = .5e0)",
        "`x` in (9, 2)",
    ],
)
def test_conditions_agree_with_sqlite(lake, where):
    database = sqlite3.connect(":memory:")
    ROWS.to_sql("t", database)
    expected = [n for (n,) in database.execute(f"SELECT n FROM t WHERE {where} ORDER BY n")]
    database.close()
    for write in (lambda rows: rows.to_csv(index=False), lambda rows: rows.to_parquet(index=False)):
        folder = lake({f"p={p}/part": write(rows.drop(columns="p")) for p, rows in ROWS.groupby("p")})
        assert read_table(LOCAL, folder, where=where).numbers("n").tolist() == expected


def test_conditions_on_times_and_flags(lake):
    times = pd.to_datetime(["2026-01-01 10:00", "2026-01-02 00:00"], utc=True)
    rows = pd.DataFrame({"n": [0, 1], "at": times, "day": times.date, "ok": [True, False]})
    folder = lake({"p.parquet": rows.to_parquet()})
    for where in ("at <= '2026-01-01 10:00:00'", "at < '2026-01-02'", "day = DATE '2026-01-01'", "ok = TRUE"):
        assert read_table(LOCAL, folder, where=where).numbers("n").tolist() == [0]


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("day = 2026-01-01", "expected a constant.*quoted text"),
        ("day = current_date()", "expected a constant"),
        ("day = '2026", "expected a constant"),
        ("x = 1 site = 2", "AND, OR or the end"),
        ("(x = 1", r"expected \)"),
        ("x = 9007199254740993", "quotes around"),
        ("dya = '2026-01-01'", "no column 'dya'.*'day'"),
    ],
)
def test_a_wrong_condition_is_refused(lake, where, message):
    with pytest.raises(InputError, match=f"--where.*{message}"):
        read_table(LOCAL, lake(DAYS), where=where)


@pytest.mark.parametrize(
    ("note", "name"),
    [
        ("_delta_log/00000000000000000000.json", "Delta"),
        ("metadata/v1.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("_spark_metadata/0", "Spark stream"),
    ],
)
@pytest.mark.parametrize("below", ["", "/data", "/data/day=1", "/data/*/*.csv", "/**/*.csv", "*"])
def test_a_versioned_table_is_never_read_as_its_files(lake, note, name, below):
    with pytest.raises(InputError, match=f"{name}.*table:DB.NAME"):
        read_table(LOCAL, lake({note: "{}", "data/day=1/old.csv": "x\n1\n"}) + below)


def test_json_lines_keep_their_spelling_and_may_lack_keys(lake):
    folder = lake(
        {
            "a.jsonl": '{"k": "2026-01-01", "x": 1.50}\n\n{"k": 7, "x": null}\r\n',
            "b.ndjson.gz": gzip.compress(b'{"ok": true, "k": "007"}'),
        }
    )
    expected = {"k": ["2026-01-01", "7", "007"], "x": ["1.50", "", ""], "ok": ["", "", "true"]}
    assert cells(read_table(LOCAL, folder, ["x"])) == expected


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.jsonl", '{"x": 1}\n{"x": \n', "line 2: this is not a whole JSON object"),
        ("a.json", '[{"x": 1}]', "line 1.*no list"),
        ("a.jsonl", '{"y": 1}', "no column 'x'"),
        ("a.jsonl", "", "is empty"),
        ("a.txt", '[\n  {\n "x": 1}]', "line 1.*no list"),
        ("a.csv.bz2", b"BZh91AY&SY" + bytes(99), "damaged"),
        ("a.orc", b"ORC\x00\x01 cut short", "not readable ORC"),
        ("a.parquet", b"PAR1\x00\x01 cut short", "not readable Parquet"),
    ],
)
def test_damaged_files_are_named(lake, name, content, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read_table(LOCAL, f"{lake({name: content})}/{name}", ["x"])


def test_a_header_may_start_like_orc(lake):
    assert cells(read_table(LOCAL, lake({"a": "ORCID,x\n1,2\n"}))) == {"ORCID": ["1"], "x": ["2"]}


@pytest.mark.parametrize(("given", "where"), [("m", None), ("m*/site=*/*", None), ("m", "site = 2")])
def test_a_manifest_of_recordings_may_be_partitioned(lake, given, where):
    parts = {
        "m/site=1/a.csv": "path\none.npy\n",
        "m/site=1/b.csv": "",
        "m/site=2/a.jsonl": '{"path": "two.npy"}',
    }
    folder = lake(parts | {"one.npy": "", "two.npy": ""})
    found = find_recordings(LOCAL, f"{folder}/{given}", Hints(), where=where)
    expected = [(f"{folder}/one.npy", {"site": "1"}), (f"{folder}/two.npy", {"site": "2"})]
    assert [(entry.path, entry.columns) for entry in found.entries] == (expected[1:] if where else expected)
    assert len(found.files) == (2 if where else 5)


def test_a_glob_may_name_recordings_but_has_no_rows_to_choose(lake):
    folder = lake({"a1.npy": "1", "a2.npy": "2", "b.npy": "3"})
    assert [entry.name for entry in find_recordings(LOCAL, f"{folder}/a*", Hints()).entries] == ["a1", "a2"]
    with pytest.raises(InputError, match="--where chooses rows of a manifest"):
        find_recordings(LOCAL, folder, Hints(), where="site = 1")
    with pytest.raises(InputError, match="must be files"):
        find_recordings(LOCAL, "table:db.recordings", Hints())


def test_a_manifest_of_images_and_its_labels_may_be_partitioned(lake):
    parts = {"m/label=cat/a.csv": "path\none.png\n", "m/label=dog/a.csv": "path\ntwo.png\n"}
    folder = lake(parts | {"l/1.csv": "path,label\ntwo.png,2\n", "l/2.csv": "label,path\n1,one.png\n"})
    for name in ("one", "two"):
        Image.new("L", (4, 4)).save(f"{folder}/{name}.png")
    assert list_templates(LOCAL, f"{folder}/m", None, "auto").labels.tolist() == ["cat", "dog"]
    assert list_templates(LOCAL, f"{folder}/[m]", f"{folder}/l/*.csv", "auto").labels.tolist() == ["1", "2"]


def in_pieces(path, piece_bytes):
    shares = shares_of(list_parts(LOCAL, path)[0], piece_bytes)
    pieces = cut(shares, [survey(LOCAL, share) for share in shares])
    return len(pieces), Table.join(
        [block for piece in pieces for block in read_piece(LOCAL, piece, Request())]
    )


TEXT = "A title\n\nk,x\n" + "".join(f"name {k},{k}\n" for k in range(40))
LARGE = {
    "plain": (TEXT.encode(), True),
    "no last newline": (TEXT.strip().encode(), True),
    "bom and crlf": (TEXT.replace("\n", "\r\n").encode("utf-8-sig"), True),
    "some cr": (TEXT.replace("5\n", "5\r").encode(), True),
    "late windows-1252": (f"{TEXT}café,1\n".encode("cp1252"), True),
    "late utf-8": (f"{TEXT}café,1\n".encode(), True),
    "quoted line breaks": (b"k,x\n" + b'"a,1\nb,""2""\nc",3\n' * 40, True),
    "a stray quote": (TEXT.replace("name 20", 'disk 5"').encode(), True),
    "cr": (TEXT.replace("\n", "\r").encode(), False),
    "utf-16": (TEXT.encode("utf-16"), False),
    "gzip": (gzip.compress(TEXT.encode()), False),
}


@pytest.mark.parametrize("piece_bytes", [3, 16, 61])
@pytest.mark.parametrize("form", LARGE)
def test_pieces_of_text_give_the_rows_and_lines_of_the_whole(lake, form, piece_bytes):
    content, can_be_cut = LARGE[form]
    path = lake({"a": content}) + "/a"
    count, table = in_pieces(path, piece_bytes)
    whole = read_table(LOCAL, path)
    assert len(whole) >= 40
    assert (cells(table), table.places.tolist()) == (cells(whole), whole.places.tolist())
    assert (count > 1) == can_be_cut


def test_pieces_do_not_hide_a_mixture_of_encodings(lake):
    with pytest.raises(InputError, match="UTF-8"):
        in_pieces(lake({"a": f"{TEXT}é,1\n{TEXT}".encode() + b"\xe9,2\n"}) + "/a", 50)


@pytest.mark.parametrize(
    "write",
    [
        lambda rows, path: pq.write_table(rows, path, row_group_size=700),
        lambda rows, path: orc.write_table(rows, path, stripe_size=1024, batch_size=700),
    ],
)
def test_shares_of_row_groups_number_their_rows(tmp_path, write):
    path = str(tmp_path / "000000_0")
    write(pa.table({"row": range(1, 5001), "k": [f"name {k}" for k in range(5000)]}), path)
    count, table = in_pieces(path, Path(path).stat().st_size // 3)
    assert count > 1
    assert table.numbers("row").tolist() == table.places.tolist() == list(range(1, 5001))
