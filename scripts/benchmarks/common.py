"""Timing, memory and data for the benchmarks. Run them one at a time, with nothing else running."""

import gzip
import io
import json
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
from PIL import Image

DATA = Path(os.environ.get("DSFUSION_DATA", Path(__file__).resolve().parents[3] / "shared" / "data"))

_MOST_FIXED_SHARE = 1 / 3  # of a run whose growth is measured; chosen by hand


def best_time(
    work: Callable[[], object], repeats: int = 3, clock: Callable[[], float] = time.perf_counter
) -> float:
    times = []
    for _ in range(repeats):
        started = clock()
        work()
        times.append(clock() - started)
    return min(times)


def best_cpu_time(work: Callable[[], object], repeats: int = 3) -> float:
    """For work on one thread of this process. Other programs on the machine disturb it less than the wall clock."""
    return best_time(work, repeats, time.process_time)


@dataclass(frozen=True)
class Measured:
    """A job's time less start-up, and the peak resident memory of each kind of process.

    ``cpu_seconds`` is the processor time that the driver, the JVM and the workers together spent in those seconds.
    """

    seconds: float
    peak_mb: dict[str, float]
    record: dict
    cpu_seconds: float

    def __str__(self) -> str:
        peaks = ", ".join(f"{kind} {size:.0f} MB" for kind, size in self.peak_mb.items())
        return f"{self.seconds:.1f} s; {self.cpu_seconds:.1f} CPU s; {peaks}; {self.record['timings']}"

    def against(self, other: "Measured") -> str:
        peaks = ", ".join(f"{kind} {size / other.peak_mb[kind]:.2f}x" for kind, size in self.peak_mb.items())
        return f"time {self.seconds / other.seconds:.2f}x; peak memory: {peaks}"


def measure_job(*arguments: object, cores: int = 2, out: str | None = None) -> Measured:
    """Run a job in a new process that is pinned, with its JVM and workers, to that many cores."""
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    with tempfile.TemporaryDirectory() as folder:
        out = out or f"{folder}/out"
        command = [sys.executable, "-m", "dsfusion_jobs", *map(str, arguments), "--out", out]
        environment, events = dict(os.environ), None
        if "DSFUSION_EVENTS" in environment:
            events = Path(environment["DSFUSION_EVENTS"], f"{time.strftime('%H%M%S')}-{arguments[0]}")
            events.mkdir(parents=True)
            options = {
                "enabled": "true",
                "dir": events.as_uri(),
                "compress": "false",
                "rolling.enabled": "false",
            }
            environment["PYSPARK_SUBMIT_ARGS"] = (
                "".join(f"--conf spark.eventLog.{k}={v} " for k, v in options.items()) + "pyspark-shell"
            )
        with open(f"{folder}/console", "w") as console:
            job = subprocess.Popen(
                [*command, "--master", f"local[{cores}]"],
                env=environment,
                stdout=console,
                stderr=console,
                preexec_fn=lambda: os.sched_setaffinity(0, allowed),
            )
        driver, peaks = psutil.Process(job.pid), {"driver": 0.0, "jvm": 0.0, "worker": 0.0}
        cpu_by_pid: dict[int, float] = {}
        moments, cpu_so_far = [], []
        while job.poll() is None:
            for process in [driver, *driver.children(recursive=True)]:
                with suppress(psutil.Error, OSError, IndexError):
                    used = process.cpu_times()
                    cpu_by_pid[process.pid] = used.user + used.system
                    kind = "driver" if process is driver else "jvm" if process.name() == "java" else "worker"
                    if kind != "worker" or process.cmdline()[2].endswith(".daemon"):
                        peak = Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0]
                        peaks[kind] = max(peaks[kind], int(peak) / 1024)
            moments.append(time.time())
            cpu_so_far.append(sum(cpu_by_pid.values()))
            time.sleep(0.3)
        if job.returncode:
            sys.exit(Path(f"{folder}/console").read_text())
        record = json.loads(Path(out, "run.json").read_text())
        work_ended = Path(out, "run.json").stat().st_mtime
    if events:
        (events / "run.json").write_text(json.dumps(record))
    work_s = record["timings"]["work_s"]
    cpu_before, cpu_after = np.interp([work_ended - work_s, work_ended], moments, cpu_so_far)
    return Measured(work_s, peaks, record, cpu_after - cpu_before)


def show_growth(what: str, run: Callable[[int], Measured], tiny: int, small: int, large: int) -> None:
    """Print how a job's cost grows from ``small`` to ``large``. The run on ``tiny`` shows its fixed cost.

    A ratio of two runs that are mostly fixed cost is near 1 whatever the job does, so it is flagged.
    """
    fixed, first, second = run(tiny), run(small), run(large)
    fixed_share = fixed.cpu_seconds / first.cpu_seconds
    net_ratio = (second.cpu_seconds - fixed.cpu_seconds) / (first.cpu_seconds - fixed.cpu_seconds)
    print(
        f"{what}, from {small:,} to {large:,} ({large / small:g}x): "
        f"CPU {second.cpu_seconds / first.cpu_seconds:.2f}x, or {net_ratio:.2f}x without the fixed cost, "
        f"which is {fixed_share:.0%} of the smaller run; {second.against(first)}",
        flush=True,
    )
    if fixed_share > _MOST_FIXED_SHARE:
        print("  The fixed cost is too large a share for this ratio to mean much. Raise the sizes.")


def best_runs(*runs: Callable[[], Measured], rounds: int = 3) -> list[Measured]:
    """The fastest of each, taken in turns, since a virtual machine's speed drifts by the minute."""
    found = [[run() for run in runs] for _ in range(rounds)]
    return [min(own, key=lambda measured: measured.seconds) for own in zip(*found, strict=True)]


def mnist() -> tuple[np.ndarray, np.ndarray]:
    images, labels = (
        np.frombuffer(gzip.decompress((DATA / "mnist" / name).read_bytes()), np.uint8, offset=offset)
        for name, offset in (("t10k-images-idx3-ubyte.gz", 16), ("t10k-labels-idx1-ubyte.gz", 8))
    )
    return images.reshape(-1, 28, 28), labels


def chars74k() -> np.ndarray:
    """(fonts, digits, 28, 28)"""
    with zipfile.ZipFile(DATA / "chars74k_digits.zip") as archive:
        names = sorted(name for name in archive.namelist() if name.endswith(".png"))
        images = [np.asarray(Image.open(io.BytesIO(archive.read(name))).convert("L")) for name in names]
    return np.stack(images).reshape(10, -1, 28, 28).swapaxes(0, 1)


def eegmat_manifest(folder: str) -> str:
    rows = [
        f"{path},{path.stem[:-2]},{'rest' if path.stem[-1] == '1' else 'arithmetic'}"
        for path in sorted(DATA.glob("eegmat/*.edf"))
    ]
    Path(folder, "eegmat.csv").write_text("\n".join(["path,subject,label", *rows]))
    return f"{folder}/eegmat.csv"


def choose(parts: dict[str, Callable[[], None]]) -> None:
    """Run the parts named on the command line, or all of them."""
    for name in sys.argv[1:] or parts:
        print(f"## {name}", flush=True)
        parts[name]()
