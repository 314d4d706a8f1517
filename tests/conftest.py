import json
import os
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from dsfusion_jobs.cli import invoke
from dsfusion_jobs.runtime.session import spark_session
from dsfusion_jobs.storage.hadoop import SparkStorage

os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"


def pytest_make_parametrize_id(val, argname):
    """Packed bytes hold the time, and the test processes must agree on every name."""
    return argname if isinstance(val, bytes) else None


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the long fault and installation trials")


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not item.config.getoption("--slow"):
        pytest.skip("a long trial; run scripts/test --slow")


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("DSFUSION_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the real data is absent; set DSFUSION_DATA to its folder")
    return folder


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    with spark_session("local[2]", tmp_path_factory.mktemp("spark") / "spark.log") as session:
        hadoop = session.sparkContext._jsc.hadoopConfiguration()
        hadoop.set("fs.viewfs.mounttable.lab.link./data", tmp_path_factory.getbasetemp().as_uri())
        yield session


@pytest.fixture(scope="session")
def storage(spark):
    return SparkStorage(spark)


@pytest.fixture(scope="session")
def mounted(tmp_path_factory):
    """The viewfs:// spelling of a temporary path, which Python's open cannot read."""
    return lambda path: f"viewfs://lab/data/{Path(path).relative_to(tmp_path_factory.getbasetemp())}"


@dataclass
class Result:
    status: int
    out: Path
    stdout: str
    stderr: str

    def table(self, name):
        assert self.status in (0, 3), self.stderr
        return pq.read_table(self.out / f"{name}.parquet").to_pandas()

    @property
    def record(self):
        assert self.status in (0, 3), self.stderr
        return json.loads((self.out / "run.json").read_text())

    @property
    def report(self):
        return (self.out / "report.html").read_text()

    def refused(self, *words):
        """Whether this is exit status 2, with one plain message that has these words."""
        assert self.status == 2, self.stderr
        message = self.stderr[self.stderr.index("Error: ") :]
        assert message.count("\n") == 1, message
        for word in words:
            assert str(word) in message
        return True


@pytest.fixture
def dsfusion(spark, tmp_path, capsys):
    """Run a command line in the shared session. Keywords become flags."""
    numbers = count()

    def run(*arguments, out=None, **flags):
        out = out or tmp_path / f"out{next(numbers)}"
        for name, value in flags.items():
            arguments += ("--" + name.replace("_", "-"), *([] if value is True else [value]))
        capsys.readouterr()
        status = invoke([*map(str, arguments), "--out", str(out)])
        return Result(status, Path(out), *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def real_features(spark, data, tmp_path_factory):
    """The features of eegmat and of ucddb, each extracted when it is first asked for."""
    folder = tmp_path_factory.mktemp("real")
    files = {
        "eegmat": [
            (path, path.stem[:-2], "rest" if path.stem[-1] == "1" else "task", "")
            for path in sorted(data.glob("eegmat/*.edf"))
        ],
        "ucddb": [(path, path.stem[:6], path.stem[12:], 128) for path in sorted(data.glob("ucddb/*.mat"))],
    }

    def table(name):
        if not (folder / name).exists():
            (folder / f"{name}.csv").write_text(
                "\n".join(["path,subject,label,rate", *(",".join(map(str, row)) for row in files[name])])
            )
            assert (
                invoke(["features", "--manifest", str(folder / f"{name}.csv"), "--out", str(folder / name)])
                == 0
            )
        return folder / name / "features.parquet"

    return table
