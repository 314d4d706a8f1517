"""A program: S3 fails the Nth request of a state's publishing, for every N, and the job is then run again.

It needs a JVM that has S3A, so it runs in a process of its own. Its arguments are the lab's folder, a folder for
its own files, and the kind of fault.
"""

import itertools
import sys
import uuid
from pathlib import Path

import pandas as pd

from dsfusion_jobs.cli import invoke
from dsfusion_jobs.runtime.session import spark_session
from dsfusion_jobs.storage import faults, replacing
from dsfusion_jobs.storage.hadoop import SparkStorage
from hadoop_lab.lab import Lab

FOR_EVER = 10**9
FAULTS = {
    "one request": {"count": 1},
    "one answer": {"count": 1, "applied": True},
    "all from then on": {"count": FOR_EVER},  # to the store, the same as a killed driver
}
# So that each fault reaches dsfusion, and at once.
NO_RETRIES = {
    "fs.s3a.attempts.maximum": "0",
    "fs.s3a.retry.limit": "0",
    "fs.s3a.retry.interval": "1ms",
    "fs.s3a.retry.http.5xx.errors": "false",
}


def main(lab, folder, fault):
    for day in ("monday", "tuesday"):
        (folder / f"{day}.csv").write_text(f"item,source,focal,mass\nx,{day},a,0.5\nx,{day},*,0.5\n")

    def combine(day, state):
        flags = ["--evidence", f"file://{folder}/{day}.csv", "--frame", "a,b", "--partitions", "1"]
        return invoke(["combine", *flags, "--state", state, "--out", f"file://{folder}/out", "--overwrite"])

    faults._PAUSES_S = (0, 0)
    replace = replacing._MoveUp.replace

    with spark_session("local[1]", folder / "spark.log", "dsfusion_jobs.combine") as spark:
        for name, value in NO_RETRIES.items():
            spark.sparkContext._jsc.hadoopConfiguration().set(name, value)
        storage = SparkStorage(spark)
        root = f"s3a://lab/{uuid.uuid4().hex}"
        assert combine("monday", f"{root}/monday") == 0
        monday = {name: storage.read(f"{root}/monday/{name}") for name in storage.names(f"{root}/monday")}

        for first in itertools.count(1):
            state = f"{root}/{first}"
            for name, content in monday.items():
                storage.write(f"{state}/{name}", content)

            def replace_with_fault(self, staging, first=first):
                lab.fail_s3(first=first, **FAULTS[fault])
                replace(self, staging)

            replacing._MoveUp.replace = replace_with_fault
            try:
                status = combine("tuesday", state)
                was_struck = lab.s3_requests() >= first
            finally:
                replacing._MoveUp.replace = replace
                lab.fail_s3()
            names = storage.names(state)
            assert "_SUCCESS" not in names or set(monday) <= set(names), (first, names)

            assert combine("tuesday", state) == 0, first
            assert storage.names(state) == list(monday), (first, storage.names(state))
            # Two sources that each give a one half: 1 - 1/4. Monday lost would give 1/2, and a day twice 7/8.
            belief = pd.read_parquet(folder / "out/decisions.parquet").belief.item()
            assert abs(belief - 0.75) < 1e-12, (first, belief)
            print(f"request {first}: status {status}", flush=True)
            if not was_struck:
                return


if __name__ == "__main__":
    main(Lab(Path(sys.argv[1])), Path(sys.argv[2]), sys.argv[3])
