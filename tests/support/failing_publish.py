"""A program: S3 fails the Nth request of a state's publishing, for every N, and the next run recovers.

It needs a JVM that has S3A, so it runs in a process of its own. Its arguments are the lab's folder, a folder for
its own files, and the kind of fault.
"""

import itertools
import sys
import uuid
from contextlib import suppress
from pathlib import Path

import pandas as pd

from dsfusion_jobs.cli import invoke
from dsfusion_jobs.combine.state import EVIDENCE_STATE
from dsfusion_jobs.runtime.session import spark_session
from dsfusion_jobs.storage import faults
from dsfusion_jobs.storage.hadoop import SparkStorage
from dsfusion_jobs.storage.publishing import staged
from hadoop_lab.lab import Lab

FOR_EVER = 10**9
# After every fault the state is compared byte for byte. After one in this many, the whole job runs again first.
RERUN_EVERY = 20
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

    lab.fail_s3()
    faults._PAUSES_S = (0, 0)

    with spark_session("local[1]", folder / "spark.log", "dsfusion_jobs.combine") as spark:
        for name, value in NO_RETRIES.items():
            spark.sparkContext._jsc.hadoopConfiguration().set(name, value)
        storage = SparkStorage(spark)
        state = f"s3a://lab/{uuid.uuid4().hex}"

        def stored():
            return {name: storage.read(f"{state}/{name}") for name in storage.names(state)}

        assert combine("monday", state) == 0
        old = stored()
        assert combine("tuesday", state) == 0
        new = stored()

        for first in itertools.count(1):
            for name, content in old.items():
                storage.write(f"{state}/{name}", content)
            with suppress(faults.StorageError), staged(storage, state, True, EVIDENCE_STATE) as staging:
                for name in new.keys() - {"_SUCCESS"}:
                    storage.write(f"{staging}/{name}", new[name])
                lab.fail_s3(first=first, **FAULTS[fault])
            was_struck = lab.s3_requests() >= first
            lab.fail_s3()
            if storage.exists(f"{state}/_SUCCESS"):
                assert {name: storage.read(f"{state}/{name}") for name in old} in (old, new), first

            if first % RERUN_EVERY:
                with suppress(KeyError), staged(storage, state, True, EVIDENCE_STATE):
                    raise KeyError
                outcome = {0: "old", 1: "new"}[[old, new].index(stored())]
            else:
                assert combine("tuesday", state) == 0, first
                # Two sources that each give a one half: 1 - 1/4. Monday lost would give 1/2, and a day twice 7/8.
                belief = pd.read_parquet(folder / "out/decisions.parquet").belief.item()
                assert abs(belief - 0.75) < 1e-12, (first, belief)
                outcome = "rerun"
            print(f"request {first}: {outcome}", flush=True)
            if not was_struck:
                return


if __name__ == "__main__":
    main(Lab(Path(sys.argv[1])), Path(sys.argv[2]), sys.argv[3])
