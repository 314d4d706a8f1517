"""Reading Hadoop's file systems from Python, on the driver and in tasks."""

import os
import pickle

import numpy as np
import pytest
from pyspark import TaskContext

from dsfusion_core import InputError
from dsfusion_jobs.runtime.fetch import read_on_executors
from dsfusion_jobs.storage import hadoop, served
from dsfusion_jobs.storage.faults import StorageError, StorageOutageError, raised_on_executor
from dsfusion_jobs.storage.files import METER

CONTENT = np.random.default_rng(0).bytes(3_000_000)


@pytest.fixture
def remote(tmp_path, mounted):
    (tmp_path / "a [1] é%20.bin").write_bytes(CONTENT)
    return mounted(tmp_path / "a [1] é%20.bin")


def test_a_stream_seeks_and_reads_as_a_local_file_does(storage, remote):
    with storage.open(remote) as stream:
        for offset, length in np.random.default_rng(1).integers(0, 3_100_000, (30, 2)) // [1, 4]:
            stream.seek(offset)
            assert stream.read(length) == CONTENT[offset : offset + length]
        stream.seek(-5, os.SEEK_END)
        assert stream.read() == CONTENT[-5:]
    assert storage.read(remote) == CONTENT


def test_a_header_costs_few_bytes(storage, remote):
    before = METER.bytes_read
    with storage.open(remote) as stream:
        stream.read(100)
    assert 100 <= METER.bytes_read - before <= 32 << 10


def test_a_file_that_shrinks_is_not_taken_for_a_damaged_one(storage, remote, tmp_path):
    with storage.open(remote) as stream, pytest.raises(StorageOutageError, match="shorter"):
        os.truncate(next(tmp_path.iterdir()), 100)
        stream.read(1000)


@pytest.mark.parametrize("is_remote", [False, True])
def test_listings_pass_over_what_is_still_being_written(storage, tmp_path, mounted, is_remote):
    (tmp_path / "_temporary/0").mkdir(parents=True)
    for name in ("a.csv", "b.csv._COPYING_", "_temporary/0/c.csv", "_d.csv"):
        (tmp_path / name).write_text("x")
    root = mounted(tmp_path) if is_remote else str(tmp_path)
    assert [file.path for file in storage.files_below(root)] == [f"{root}/_d.csv", f"{root}/a.csv"]


def test_the_root_of_a_file_system_is_listed_with_one_slash(storage):
    assert [file.path for file in storage.list_folder("viewfs://lab/")] == ["viewfs://lab/data"]


def test_an_absent_file_and_an_unknown_scheme(storage, remote):
    assert storage.stat(f"{remote}x") is None
    with pytest.raises(InputError, match="No such file"):
        storage.read(f"{remote}x")
    with pytest.raises(StorageError, match="no connector"):
        storage.exists("nothing://here/x")


def test_the_server_answers_only_with_its_secret(spark, remote):
    files = hadoop._driver_files(spark.sparkContext)
    assert pickle.loads(pickle.dumps(files)).file(remote).size == len(CONTENT)
    port = files._address.split(":")[0]
    with pytest.raises(ConnectionError):
        served._Connection(f"{port}:{'00' * 32}").ask(served._STAT, remote, 0, 0)


def test_tasks_read_their_own_ranges_in_order(spark, remote):
    def read(files, offset):
        with files.open(remote) as stream:
            stream.seek(offset)
            yield TaskContext.get().partitionId(), stream.read(500_000)

    before = METER.bytes_read
    parts = read_on_executors(spark, range(0, len(CONTENT), 500_000), 3, read, [remote]).collect()
    assert [partition for partition, _ in parts] == [0, 0, 1, 1, 2, 2]
    assert b"".join(content for _, content in parts) == CONTENT
    assert METER.bytes_read == before


def test_a_file_that_an_executor_does_not_find_is_a_fault_of_storage(spark, tmp_path):
    paths = [str(tmp_path / "gone")]
    with pytest.raises(Exception, match="StorageError") as caught:
        read_on_executors(spark, paths, 1, lambda files, path: [files.read(path)], paths).collect()
    assert "mounted on every node" in str(raised_on_executor(caught.value))
