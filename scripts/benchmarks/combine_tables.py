"""combine on large tables of simulated evidence. Parts: sql (beside Spark SQL), hdfs (2 GB of CSV on HDFS)."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from pyspark.sql import SparkSession

from common import choose, measure_job

sys.path.append(str(Path(__file__).resolve().parents[1]))
from hadoop_lab.lab import Lab

LABELS = ("a", "b", "c", "d")
SOURCES = 10
ITEMS_IN_PARQUET = 200_000
ITEMS_IN_CSV = 950_000  # enough for 2 GB


def _evidence(source: int, items: int) -> pa.Table:
    """What one source says of every item: a mass for each singleton, and one for the frame."""
    sets = pa.array([*LABELS, "*"])
    names = pa.array([f"item-{number:07d}" for number in range(items)])
    masses = np.random.default_rng(source).dirichlet(np.ones(len(sets)), items).ravel()
    columns = {
        "item": names.take(np.arange(items).repeat(len(sets))),
        "source": pa.repeat(f"sensor-{source}", len(masses)),
        "focal": sets.take(np.tile(np.arange(len(sets)), items)),
        "mass": masses,
    }
    return pa.table(columns)


def _sum_log_commonalities(evidence: str, out: str) -> list[float]:
    """The seconds of the query in a new session with Spark's defaults, and of the same query again."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    quiet = {"spark.ui.enabled": "false", "spark.ui.showConsoleProgress": "false", "spark.log.level": "ERROR"}
    spark = SparkSession.builder.master("local[2]").config(map=dict(quiet)).getOrCreate()
    spark.range(2).collect()  # start-up is not timed, here or in combine

    # A singleton's commonality is its mass plus the frame's, and commonalities multiply.
    masses = ", ".join(f"sum(if(focal = '{label}', mass, 0)) AS {label}" for label in LABELS)
    sums = ", ".join(f"sum(ln({label} + frame)) AS {label}" for label in LABELS)
    query = f"""
        SELECT item, {sums}, sum(ln(frame)) AS frame
        FROM (
            SELECT item, {masses}, sum(if(focal = '*', mass, 0)) AS frame
            FROM parquet.`{evidence}` GROUP BY item, source
        )
        GROUP BY item
    """
    seconds = []
    for _ in range(2):
        started = time.perf_counter()
        spark.sql(query).write.mode("overwrite").parquet(out)
        seconds.append(time.perf_counter() - started)
    spark.stop()
    return seconds


def _largest_difference(fused: str, log_commonalities: str) -> float:
    """Between our masses and those that follow from the query's sums."""
    commonalities = np.exp(pq.read_table(log_commonalities).to_pandas().set_index("item"))
    masses = commonalities[list(LABELS)].sub(commonalities.frame, axis=0).assign(**{"*": commonalities.frame})
    ours = pq.read_table(fused).to_pandas().pivot(index="item", columns="focal", values="mass")
    return float((ours - masses.div(masses.sum(axis=1), axis=0)).abs().to_numpy().max())


def sql() -> None:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "evidence").mkdir()
        for source in range(SOURCES):
            pq.write_table(_evidence(source, ITEMS_IN_PARQUET), f"{folder}/evidence/part-{source}.parquet")
        ours, first, again = [], [], []
        for _ in range(2):  # in turns, since a virtual machine's speed drifts
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                seconds = fresh.submit(_sum_log_commonalities, f"{folder}/evidence", f"{folder}/sql").result()
            first.append(seconds[0])
            again.append(seconds[1])
            measured = measure_job(
                "combine", "--evidence", f"{folder}/evidence", "--overwrite", out=f"{folder}/out"
            )
            ours.append(measured.seconds)
        difference = _largest_difference(f"{folder}/out/fused.parquet", f"{folder}/sql")
    print(
        f"combine, {measured.record['counts']['evidence_rows']:,} rows, in a new session: {min(ours):.1f} s"
    )
    print(f"SQL in a new session: {min(first):.1f} s; combine takes {min(ours) / min(first):.2f} times that")
    print(f"SQL run again: {min(again):.1f} s; combine takes {min(ours) / min(again):.2f} times that")
    print(f"Largest difference in mass: {difference:.1e}")


def hdfs() -> None:
    with tempfile.TemporaryDirectory() as folder:
        local = Path(folder, "evidence.csv")
        plain = pyarrow.csv.WriteOptions(quoting_style="none")
        with pyarrow.csv.CSVWriter(local, _evidence(0, 1).schema, write_options=plain) as writer:
            for source in range(SOURCES):
                writer.write_table(_evidence(source, ITEMS_IN_CSV))
        size = local.stat().st_size

        lab = Lab(Path(folder, "lab"))
        try:
            lab.start("hdfs")
            # In local mode the tasks share that heap. The result goes to the local disk.
            options = "--driver-memory 512m --conf spark.hadoop.fs.defaultFS=file:/// pyspark-shell"
            environment = lab.environment() | {"PYSPARK_SUBMIT_ARGS": options}
            with patch.dict(os.environ, environment):
                subprocess.run(lab.shell_command(["-put", local.as_uri(), lab.home]), check=True)
                local.unlink()
                measured = measure_job("combine", "--evidence", f"{lab.home}/evidence.csv")
        finally:
            lab.stop()
    read = measured.record["driver_bytes_read"]
    print(f"{size / 1e9:.2f} GB, {measured.record['counts']['evidence_rows']:,} rows: {measured}")
    print(f"The driver read {read:,} bytes, or {read / size:.4%}")


if __name__ == "__main__":
    choose({"sql": sql, "hdfs": hdfs})
