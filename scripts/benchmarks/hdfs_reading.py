"""Reading from HDFS in the lab, with a heap of 512 MB. Parts: templates, day, images.

It starts a lab of its own in a temporary folder, which needs about 10 GB.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

from common import choose, mnist
from qrs_speed import write_record

sys.path.append(str(Path(__file__).resolve().parents[1]))
from hadoop_lab.lab import Lab

TEMPLATES_BYTES = 2 * 10**9
HALF_HOURS_IN_DAY = 48
ROUNDS = 2
# With its defaults, Hadoop's shell copies one file at a time, and may wait 0.4 s to close each.
QUICK_PUT = (
    "-Ddfs.client.block.write.locateFollowingBlock.initial.delay.ms=100",
    "-put",
    "-d",
    "-t",
    "32",
    "-q",
    "20000",
)


@dataclass(frozen=True)
class Trial:
    """A lab, and a local folder for inputs and results."""

    lab: Lab
    folder: Path

    def put(self, *names: str) -> None:
        """Copy those files or folders to the lab's home."""
        paths = [self.folder / name for name in names]
        command = self.lab.shell_command([*QUICK_PUT, *paths, self.lab.home])
        subprocess.run(command, env=os.environ | self.lab.environment(), check=True, capture_output=True)

    def local(self, name: str) -> str:
        return (self.folder / name).as_uri()

    def remote(self, name: str) -> str:
        return f"{self.lab.home}/{name}"

    def run(self, *arguments: str) -> dict:
        """Run a job on two cores, and give its record. In local mode the tasks share the driver's heap."""
        command = [sys.executable, "-m", "dsfusion_jobs", *arguments, "--master", "local[2]"]
        variables = self.lab.environment() | {"PYSPARK_SUBMIT_ARGS": "--driver-memory 512m pyspark-shell"}
        done = subprocess.run(
            [*command, "--out", self.local("out"), "--overwrite"],
            env=os.environ | variables,
            capture_output=True,
            text=True,
        )
        if done.returncode:
            sys.exit(done.stdout + done.stderr)
        return json.loads((self.folder / "out/run.json").read_text())


@contextmanager
def new_trial() -> Iterator[Trial]:
    with tempfile.TemporaryDirectory() as folder:
        lab = Lab(Path(folder, "lab"))
        try:
            lab.start("hdfs")
            yield Trial(lab, Path(folder))
        finally:
            lab.stop()


def show_driver_share(record: dict) -> None:
    size = sum(fingerprint["bytes"] for fingerprint in record["inputs"].values())
    read = record["driver_bytes_read"]
    print(record["headline"])
    print(
        f"The driver read {read:,} of {size:,} bytes, {read / size:.3%}; {record['timings']['work_s']:.0f} s"
    )


def templates(trial: Trial) -> None:
    """One NPY of 2 GB: MNIST's test images over and over, as 64-bit floats."""
    pixels, labels = mnist()
    pixels = pixels.astype(float)
    repeats = round(TEMPLATES_BYTES / pixels.nbytes)
    stack = np.lib.format.open_memmap(
        trial.folder / "templates.npy", "w+", float, (repeats * len(pixels), 28, 28)
    )
    stack.reshape(repeats, *pixels.shape)[:] = pixels
    del stack
    np.save(trial.folder / "labels.npy", np.tile(labels, repeats))
    np.savez(trial.folder / "candidates.npz", images=pixels[:20], labels=labels[:20])
    trial.put("templates.npy", "labels.npy", "candidates.npz")
    (trial.folder / "templates.npy").unlink()
    record = trial.run(
        *("match", "--method", "paper", "--templates", trial.remote("templates.npy")),
        *("--template-labels", trial.remote("labels.npy"), "--candidates", trial.remote("candidates.npz")),
    )
    show_driver_share(record)


def day(trial: Trial) -> None:
    """24 hours of two leads in one WFDB file."""
    write_record(str(trial.folder), "day", HALF_HOURS_IN_DAY)
    trial.put("day.hea", "day.dat")
    show_driver_share(trial.run("qrs", "--records", trial.remote("day.hea")))


def images(trial: Trial) -> None:
    """MNIST's 10,000 test images as PNG files, matched against the first 1,000: HDFS against local disk."""
    pixels, labels = mnist()
    np.savez(trial.folder / "known.npz", images=pixels[:1000], labels=labels[:1000])
    for number, (image, label) in enumerate(zip(pixels, labels, strict=True)):
        (trial.folder / f"digits/{label}").mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(trial.folder / f"digits/{label}/{number}.png")
    trial.put("digits")

    timings: dict[str, list[dict]] = {"local": [], "HDFS": []}
    for _ in range(ROUNDS):
        for name, path in (("local", trial.local("digits")), ("HDFS", trial.remote("digits"))):
            record = trial.run("match", "--templates", trial.local("known.npz"), "--candidates", path)
            timings[name].append(record["timings"])
    for step, title in (("work_s", "The job, less start-up"), ("read_s", "Its reading alone")):
        local_s, remote_s = (min(run[step] for run in runs) for runs in timings.values())
        print(f"{title}: {local_s:.1f} s on local disk, {remote_s:.1f} s on HDFS, {remote_s / local_s:.2f}x")


if __name__ == "__main__":
    with new_trial() as running:
        choose({part.__name__: partial(part, running) for part in (templates, day, images)})
