import os
import shutil
import sys
from pathlib import Path

import pytest

from hadoop_lab.lab import Lab
from support.processes import BIN, ROOT, call


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    """The folder of a running cluster, and spark-submit's arguments for it."""
    folder = tmp_path_factory.mktemp("cluster")

    def control(*arguments):
        return call(folder, sys.executable, ROOT / "scripts/cluster.py", *arguments, DSFUSION_CLUSTER=folder)

    started = control("start", "--port", 0, "--cores", 1)
    try:
        assert started.returncode == 0, started.stderr
        assert control("status").stdout == started.stdout
        options = (
            "--properties-file",
            ROOT / "conf/spark-defaults.conf",
            "--conf",
            "spark.ui.enabled=false",
            "--conf",
            f"spark.pyspark.driver.python={sys.executable}",
        )
        quick = [
            f"--conf=spark.{role}.extraJavaOptions=-XX:TieredStopAtLevel=1" for role in ("driver", "executor")
        ]
        yield folder, [BIN / "spark-submit", "--master", started.stdout.strip(), *options, *quick]
    finally:
        control("stop")
    assert control("status").returncode == 1


@pytest.fixture(scope="session")
def built(tmp_path_factory, pytestconfig):
    folder = tmp_path_factory.mktemp("dist")
    done = call(
        folder,
        sys.executable,
        ROOT / "scripts/package.py",
        folder,
        *["--no-environment"] * (not pytestconfig.getoption("--slow")),
    )
    assert done.returncode == 0, done.stderr
    return folder


@pytest.fixture(scope="session")
def lab(tmp_path_factory):
    """A Hadoop lab. Call ``lab.start("hdfs")``, "yarn" or "s3" for what a test needs; a second call is free.

    Set DSFUSION_HADOOP to use a lab of your own, which is left running.
    """
    if own := os.environ.get("DSFUSION_HADOOP"):
        yield Lab(Path(own))
        return
    if not shutil.which("mvn"):
        pytest.skip("the Hadoop lab needs Maven")
    made = Lab(tmp_path_factory.mktemp("hadoop"))
    yield made
    made.stop()
