"""Result folders on real HDFS."""

import subprocess
import uuid

import pytest

from support.hadoop import local_job

EVIDENCE = b"item,source,focal,mass\nx,s,a,0.5\nx,s,b,0.5\n"


@pytest.fixture
def out(lab, dsfusion, tmp_path):
    """An earlier run, in a folder at the top of HDFS."""
    lab.start("hdfs")
    (tmp_path / "e.csv").write_bytes(EVIDENCE)
    out = f"{lab.address('hdfs')}/{uuid.uuid4().hex}"
    done = dsfusion("combine", evidence=tmp_path / "e.csv", out=out)
    assert done.status == 0, done.stderr
    return out


def test_an_input_that_is_spelled_another_way_is_not_deleted(dsfusion, storage, out):
    storage.write(f"{out}/e.csv", EVIDENCE)
    respelled = f"{out}/e.csv".replace("127.0.0.1", "localhost")
    assert dsfusion("combine", evidence=respelled, out=out, overwrite=True).refused("holds the input")
    assert storage.exists(f"{out}/e.csv")


def test_a_full_quota_leaves_the_earlier_result(lab, dsfusion, storage, tmp_path, out):
    inner = f"{out}/limited/out"
    assert dsfusion("combine", evidence=tmp_path / "e.csv", out=inner).status == 0
    before = storage.read(f"{inner}/run.json")
    admin = lab.java_command("org.apache.hadoop.hdfs.tools.DFSAdmin", "-setSpaceQuota", "1", f"{out}/limited")
    subprocess.run(admin, check=True, capture_output=True)
    assert dsfusion("combine", evidence=tmp_path / "e.csv", out=inner, overwrite=True).refused(
        "quota is full"
    )
    assert (storage.read(f"{inner}/run.json"), storage.names(f"{out}/limited")) == (before, ["out"])


@pytest.mark.slow
def test_a_local_pipeline_where_hdfs_is_the_default(lab, tmp_path):
    lab.start("hdfs")
    (tmp_path / "e.csv").write_bytes(EVIDENCE)
    (tmp_path / "p.toml").write_text(f'[steps.combine]\nevidence = "{tmp_path.as_uri()}/e.csv"')
    arguments = "pipeline", tmp_path / "p.toml", "--out", f"{tmp_path.as_uri()}/out"
    done = local_job(lab, *arguments)
    assert (tmp_path / "out/combine/_SUCCESS").exists(), done.stderr
    assert "1 had no change" in local_job(lab, *arguments).stdout
