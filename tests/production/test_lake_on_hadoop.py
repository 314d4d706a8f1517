"""Tables on real HDFS and S3."""

import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import orc

from dsfusion_jobs.inputs import tables
from dsfusion_jobs.runtime import output
from dsfusion_jobs.storage.files import METER
from support.hadoop import fs, local_job

ITEMS = 3000


def write_lake(folder):
    """Each of four days, in a format of its own, gives every item a mass of 0.5 for a. The fifth is damaged."""
    rows = pd.DataFrame(
        [(f"item {k}", "radar", focal, 0.5) for k in range(ITEMS) for focal in "a*"],
        columns=["item", "source", "focal", "mass"],
    )
    days = [folder / f"day={day}" for day in range(1, 6)]
    for day in days:
        day.mkdir(parents=True)
    rows.to_csv(days[0] / "a.csv", index=False)
    rows.to_json(days[1] / "a.jsonl.gz", orient="records", lines=True)
    rows.to_parquet(days[2] / "a.parquet", row_group_size=1000)
    orc.write_table(pa.table(rows), days[3] / "000000_0")
    (days[4] / "a.csv").write_text("not a table\0")


def test_executors_read_and_write_hdfs(lab, dsfusion, storage, spark, tmp_path, monkeypatch):
    lab.start("hdfs")
    write_lake(tmp_path / "lake")
    root = f"{lab.home}/{tmp_path.name}"
    for path in tmp_path.glob("lake/*/*"):
        storage.write(f"{root}/{path.relative_to(tmp_path)}", path.read_bytes())
    monkeypatch.setattr(tables, "_LEAST_PIECE_BYTES", 1)
    monkeypatch.setattr(tables, "_MOST_PIECE_BYTES", 30_000)
    monkeypatch.setattr(output, "MOST_CSV_ROWS", 100)

    flags = {"where": "day < 5", "batch_column": "day", "frame": "a,b"}
    read_before = METER.bytes_read
    result = dsfusion("combine", evidence=f"{root}/lake/day=*", out=f"{root}/out", **flags)
    assert result.status == 0, result.stderr
    assert METER.bytes_read - read_before < 0.02 * sum(
        path.stat().st_size for path in tmp_path.glob("lake/*/*")
    )
    assert storage.is_folder(f"{root}/out/decisions.parquet")
    beliefs = spark.read.parquet(f"{root}/out/decisions.parquet").groupBy("belief").count().collect()
    assert [tuple(row) for row in beliefs] == [(1 - 0.5**4, ITEMS)]


@pytest.mark.slow
def test_a_glob_of_partitions_on_s3(lab, tmp_path):
    lab.start("s3")
    write_lake(tmp_path / "lake")
    fs(lab, "-put", (tmp_path / "lake").as_uri(), "s3a://lab/tracks")
    flags = [
        "--where",
        "day < 5",
        "--batch-column",
        "day",
        "--frame",
        "a,b",
        "--out",
        (tmp_path / "out").as_uri(),
    ]
    done = local_job(lab, "combine", "--evidence", "s3a://lab/track?/day=*", *flags)
    assert done.returncode == 0, done.stderr
    assert pd.read_parquet(tmp_path / "out/decisions.parquet").belief.tolist() == [1 - 0.5**4] * ITEMS
