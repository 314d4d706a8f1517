"""On the local standalone cluster: a million templates in 1 GB, and a projection. Parts: million, projection."""

import heapq
import json
import os
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from common import choose
from match_speed import digits

ROOT, FOLDER = Path(__file__).resolve().parents[2], Path(tempfile.mkdtemp())
ENVIRONMENT = os.environ | {"DSFUSION_CLUSTER": str(FOLDER), "PYSPARK_PYTHON": sys.executable}


@contextmanager
def cluster() -> Iterator[str]:
    control = [sys.executable, ROOT / "scripts/cluster.py"]
    try:
        yield subprocess.check_output(
            [*control, "start", "--port", "0", "--cores", "1"], env=ENVIRONMENT, text=True
        ).strip()
    finally:
        subprocess.run([*control, "stop"], env=ENVIRONMENT, check=True)


def million() -> None:
    with cluster() as master:
        np.savez(FOLDER / "candidates.npz", **dict(zip(("images", "labels"), digits(2_000, 2), strict=True)))
        for count in (100_000, 1_000_000):
            np.savez(
                FOLDER / "templates.npz", **dict(zip(("images", "labels"), digits(count, 1), strict=True))
            )
            submit = [
                Path(sys.executable).with_name("spark-submit"),
                "--master",
                master,
                "--driver-memory",
                "1g",
                "--executor-memory",
                "1g",
            ]
            inputs = [
                "--templates",
                FOLDER / "templates.npz",
                "--candidates",
                FOLDER / "candidates.npz",
                "--out",
                FOLDER / str(count),
            ]
            subprocess.run(
                [*submit, ROOT / "jobs/submit.py", "match", *inputs],
                env=ENVIRONMENT,
                check=True,
                capture_output=True,
            )
            record = json.loads((FOLDER / str(count) / "run.json").read_text())
            print(f"{count:,} templates: {record['timings']}; {record['headline']}", flush=True)
            (FOLDER / "templates.npz").unlink()


def _task_spans(folder: Path) -> dict[int, list[tuple[float, float]]]:
    """When each stage's tasks began and ended, in seconds. The first stage only checks the executors."""
    stages = defaultdict(list)
    for event in map(json.loads, next(folder.glob("local-*")).read_text().splitlines()):
        if event["Event"] == "SparkListenerTaskEnd" and event["Stage ID"] > 0:
            task = event["Task Info"]
            stages[event["Stage ID"]].append((task["Launch Time"] / 1000, task["Finish Time"] / 1000))
    return stages


def driver_alone_s(folder: Path) -> float:
    """The time of a run in which no task ran, from its folder in DSFUSION_EVENTS."""
    busy = reached = 0.0
    for start, stop in sorted(span for spans in _task_spans(folder).values() for span in spans):
        busy += max(stop - max(start, reached), 0)
        reached = max(reached, stop)
    return json.loads((folder / "run.json").read_text())["timings"]["work_s"] - busy


def projection() -> None:
    """From the event logs in DSFUSION_EVENTS, which ``measure_job`` writes there when that is set.

    The time in which no task ran stays as it is. Each stage's tasks are dealt to 100 single-core executors, as
    they are and, as a bound, cut evenly.
    """
    for folder in sorted(Path(os.environ["DSFUSION_EVENTS"]).iterdir()):
        record = json.loads((folder / "run.json").read_text())
        stages = {
            stage: [stop - start for start, stop in spans] for stage, spans in _task_spans(folder).items()
        }
        alone = driver_alone_s(folder)
        dealt = 0.0
        for tasks in stages.values():
            slots = [0.0] * 100
            for seconds in sorted(tasks, reverse=True):
                heapq.heapreplace(slots, slots[0] + seconds)
            dealt += max(slots)
        whole, total = record["timings"]["work_s"], sum(map(sum, stages.values()))
        print(
            f"{folder.name}: {whole:.0f} s; driver alone {alone:.1f} s; tasks of {total:.0f} s; "
            f"on 100 executors {alone + dealt:.0f} s as cut, {alone + total / 100:.0f} s at "
            f"best; {record['headline'][:70]}"
        )


if __name__ == "__main__":
    choose({"million": million, "projection": projection})
