"""Speed of the belief engine beside pyds, and of the job combine. Parts: engine, items, sources, tiny."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyds

from common import Measured, best_time, choose, measure_job, show_growth
from dsfusion_core.belief import Mass, combine

_BARE_PROGRAM = """
from pyspark.sql import SparkSession
settings = {"spark.ui.enabled": "false", "spark.driver.host": "127.0.0.1", "spark.driver.bindAddress": "127.0.0.1"}
spark = SparkSession.builder.master("local[*]").config(map=settings).getOrCreate()
spark.sparkContext.parallelize([1], 1).map(abs).collect()
spark.stop()
"""
_TINY_EVIDENCE = "item,source,focal,mass\nx,camera,bird,0.6\nx,camera,*,0.4\nx,radar,bird|drone,1\n"


def _race(name: str, labels: int, tables: list[np.ndarray]) -> None:
    """Dempster's rule on two batches, given as (items, subsets); pyds does the first few items."""
    frame = list("abcdefghij"[:labels])
    ours = [Mass.from_table(table, frame) for table in tables]
    subsets = [frozenset(frame[bit] for bit in range(labels) if k >> bit & 1) for k in range(1 << labels)]
    few = 20 if np.count_nonzero(tables[0][0]) > 50 else 500
    pairs = [
        [pyds.MassFunction({subsets[k]: float(t[i, k]) for k in np.flatnonzero(t[i])}) for t in tables]
        for i in range(few)
    ]
    first = pairs[0][0] & pairs[0][1]
    np.testing.assert_allclose(combine(ours).table()[0], [first[subset] for subset in subsets], atol=1e-12)
    peer, own = (
        best_time(lambda: [a & b for a, b in pairs]) / few,
        best_time(lambda: combine(ours), 5) / len(tables[0]),
    )
    print(f"| {name} | {peer * 1e6:,.0f} | {own * 1e6:.2f} | {peer / own:,.0f} |")


def engine() -> None:
    random, items = np.random.default_rng(0), 10_000

    def table(labels: int, sets: np.ndarray) -> np.ndarray:
        dense = np.zeros((items, 1 << labels))
        dense[np.arange(items)[:, None], sets] = random.dirichlet(np.ones(sets.shape[-1]), items)
        return dense

    def drawn(count: int, rows: int) -> np.ndarray:
        return 1 + np.argsort(random.random((rows, 255)))[:, :count]

    _race(
        "10 singletons and the frame",
        10,
        [table(10, np.array([*(1 << np.arange(10)), 1023])) for _ in range(2)],
    )
    for count in (8, 32, 255):
        _race(
            f"Frame of 8, {count} focal sets shared by the batch",
            8,
            [table(8, drawn(count, 1)) for _ in range(2)],
        )
    for count in (8, 16, 32):
        _race(
            f"Frame of 8, {count} focal sets drawn for each item",
            8,
            [table(8, drawn(count, items)) for _ in range(2)],
        )


def _combine(rows: int, sources: int) -> Measured:
    """Simulated evidence in CSV: each source gives a mass to one of six sets, and the rest to the frame."""
    random, pair = np.random.default_rng(0), np.arange(rows) // 2
    mass = random.uniform(0.05, 0.9, rows // 2).round(3)
    focal = np.where(np.arange(rows) % 2, 6, random.integers(6, size=rows))
    columns = {
        "item": pair // sources,
        "source": pair % sources,
        "focal": pa.array(["a", "b", "c", "d", "a|b", "b|c|d", "*"]).take(focal),
        "mass": np.column_stack([mass, 1 - mass]).ravel().round(3),
    }
    with tempfile.TemporaryDirectory() as folder:
        pyarrow.csv.write_csv(
            pa.table(columns), f"{folder}/evidence.csv", pyarrow.csv.WriteOptions(quoting_style="none")
        )
        measured = measure_job("combine", "--evidence", f"{folder}/evidence.csv")
    print(f"  {rows:,} rows, {sources:,} sources for each item: {measured}", flush=True)
    return measured


def more_items() -> None:
    show_growth(
        "rows, with five sources for each item", partial(_combine, sources=5), 1_000, 5_000_000, 20_000_000
    )


def more_sources() -> None:
    show_growth("rows, all of one item", lambda rows: _combine(rows, rows // 2), 1_000, 4_000_000, 16_000_000)


def tiny() -> None:
    """A whole run on three rows, against a PySpark program that starts, runs one Python task and stops."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "evidence.csv").write_text(_TINY_EVIDENCE)
        commands = {
            "bare": ["-c", _BARE_PROGRAM],
            "combine": [
                "-m",
                "dsfusion_jobs",
                "combine",
                "--evidence",
                "evidence.csv",
                "--out",
                "out",
                "--overwrite",
            ],
        }
        seconds: dict[str, list[float]] = {name: [] for name in commands}
        for _ in range(3):  # in turns, since a virtual machine's speed drifts
            for name, arguments in commands.items():
                run = partial(
                    subprocess.run, [sys.executable, *arguments], cwd=folder, check=True, capture_output=True
                )
                seconds[name].append(best_time(run, 1))
    bare, ours = min(seconds["bare"]), min(seconds["combine"])
    print(f"combine {ours:.1f} s; the bare program {bare:.1f} s; {ours / bare:.2f}x")


if __name__ == "__main__":
    choose({"engine": engine, "items": more_items, "sources": more_sources, "tiny": tiny})
