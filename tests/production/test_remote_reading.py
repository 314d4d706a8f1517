"""Reading from real HDFS and S3: the driver's share of the bytes, and what a fault of the server does."""

import json
import sys
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow.parquet as pq
import pytest

from dsfusion_core import InputError
from dsfusion_core.ecg import fusion_beats
from dsfusion_jobs.runtime.fetch import read_on_executors
from dsfusion_jobs.storage.faults import StorageError
from dsfusion_jobs.storage.files import METER
from support.hadoop import fs, local_job
from support.processes import begin
from support.recordings import heart, write_edf, write_wfdb

RATE_HZ = 250
# Hadoop's client then gives up on a missing block in a second, where it would take half a minute.
IMPATIENT = "--conf spark.hadoop.dfs.client.retry.window.base=100 pyspark-shell"


@pytest.fixture
def home(lab):
    """A new folder in HDFS."""
    lab.start("hdfs")
    return f"{lab.home}/{uuid.uuid4().hex}"


@pytest.fixture(scope="module")
def records(tmp_path_factory):
    """A folder with one recording in three formats, and its beats."""
    folder = tmp_path_factory.mktemp("records")
    leads, _ = heart(3600)
    write_wfdb(folder / "a", leads)
    write_edf(folder / "b.edf", [("ECG", lead, RATE_HZ, "mV") for lead in leads])
    np.save(folder / "c.npy", leads.T)
    return folder, fusion_beats(leads, RATE_HZ).samples.tolist()


def assert_all_beats(out, expected):
    beats = pq.read_table(out / "beats.parquet").to_pandas()
    assert beats.query("record != 'b'")["sample"].tolist() == expected * 2
    assert beats.query("record == 'b'")["sample"].tolist() == pytest.approx(expected, abs=1)  # EDF rounds
    assert json.loads((out / "run.json").read_text())["skipped"] == []


def test_the_driver_reads_only_headers(dsfusion, storage, home, records):
    folder, expected = records
    for path in folder.iterdir():
        storage.write(f"{home}/{path.name}", path.read_bytes())
    storage.write(f"{home}/d.edf._COPYING_", (folder / "b.edf").read_bytes()[:9000])
    storage.write(f"{home}/_temporary/0/e.edf", b"0   ")
    before = METER.bytes_read
    result = dsfusion("qrs", records=home, rate=RATE_HZ)
    assert METER.bytes_read - before < 0.02 * result.record["inputs"][home]["bytes"]
    assert_all_beats(result.out, expected)


def test_odd_paths(storage, lab, home):
    root = storage.qualify(lab.address("hdfs"))
    assert f"{lab.address('hdfs')}/user" in [child.path for child in storage.list_folder(root)]
    storage.write(f"{home}/file", b"x")
    assert not storage.exists(f"{home}/file/below")
    with pytest.raises(InputError, match="Is a directory"):
        storage.read(home)
    with pytest.raises(StorageError, match="refuses this path"):
        storage.exists(f"{home}/a:b")


@pytest.mark.slow
def test_a_datanode_that_restarts_in_the_middle_of_a_task(spark, storage, lab, home, tmp_path):
    content = np.random.default_rng(0).bytes(40 << 20)
    storage.write(path := f"{home}/large", content)
    started, stopped = tmp_path / "started", tmp_path / "stopped"

    def read(files, _):
        with files.open(path) as stream:
            yield stream.read(1 << 20)
            started.touch()
            while not stopped.exists():
                time.sleep(0.1)
            yield stream.read()

    with ThreadPoolExecutor(1) as pool:
        parts = pool.submit(read_on_executors(spark, [0], 1, read, [path]).collect)
        while not (started.exists() or parts.done()):
            time.sleep(0.1)
        lab.daemons.stop("datanode")
        stopped.touch()
        lab.start("hdfs")
        assert b"".join(parts.result()) == content


@pytest.mark.slow
def test_a_datanode_that_restarts_during_a_job(lab, home, records, tmp_path):
    folder, expected = records
    fs(lab, "-put", folder, home)
    command = [sys.executable, "-m", "dsfusion_jobs", "qrs", "--records", home, "--rate", RATE_HZ]
    with begin(tmp_path, *command, "--out", (tmp_path / "out").as_uri(), **lab.environment()) as job:
        assert any("Finding beats" in line for line in job.stdout)
        lab.daemons.stop("datanode")
        lab.start("hdfs")
        console = job.stdout.read()
    assert job.returncode == 0, console
    assert_all_beats(tmp_path / "out", expected)


@pytest.mark.slow
def test_a_datanode_that_stays_down_skips_nothing(lab, home, records, tmp_path):
    folder, _ = records
    fs(lab, "-put", folder, home)
    (tmp_path / "m.csv").write_text(f"path\n{folder}/a.hea\n{home}/b.edf\n")
    lab.daemons.stop("datanode")
    command = [sys.executable, "-m", "dsfusion_jobs", "qrs", "--records", (tmp_path / "m.csv").as_uri()]
    variables = lab.environment() | {"PYSPARK_SUBMIT_ARGS": IMPATIENT}
    try:
        with begin(tmp_path, *command, "--out", (tmp_path / "out").as_uri(), **variables) as job:
            console = job.stdout.read()
    finally:
        lab.start("hdfs")
    assert job.returncode == 1, console
    assert f"Error: Cannot read {home}/b.edf: the server is down" in console
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_record_that_may_not_be_read_skips_nothing(lab, home, records, tmp_path):
    fs(lab, "-put", records[0], home)
    fs(lab, "-chmod", "000", f"{home}/a.dat")
    done = local_job(lab, "qrs", "--records", home, "--rate", RATE_HZ, "--out", (tmp_path / "out").as_uri())
    assert done.returncode == 2, done.stderr
    assert f"Error: Cannot read {home}/a.dat: permission is denied" in done.stderr


@pytest.mark.slow
def test_s3_that_fails_now_and_then_and_a_missing_bucket(lab, records, tmp_path):
    lab.start("s3")
    folder, expected = records
    fs(lab, "-put", "-d", folder.as_uri(), remote := f"s3a://lab/{uuid.uuid4().hex}")
    out = tmp_path / "out"
    lab.fail_s3(first=4, count=3, only="a.dat")
    try:
        done = local_job(lab, "qrs", "--records", remote, "--rate", RATE_HZ, "--out", out.as_uri())
        assert lab.s3_requests() > 6
    finally:
        lab.fail_s3()
    assert done.returncode == 0, done.stderr
    assert_all_beats(out, expected)

    done = local_job(lab, "qrs", "--records", "s3a://absent/a", "--out", (tmp_path / "other").as_uri())
    assert (done.returncode, "the bucket does not exist" in done.stderr) == (2, True), done.stderr
