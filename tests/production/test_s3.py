"""Jobs through Hadoop's S3A connector, against the lab's S3 server."""

import shutil
import sys

import pytest

from support.everything import assert_same_tables, write_inputs
from support.failing_publish import FAULTS
from support.hadoop import download, local_job, upload
from support.processes import ROOT, call

BUCKET = "s3a://lab"
STEPS = """
[values]
inputs = ""
[steps]
match = { templates = "{inputs}/t.npz", holdout = 0.3, as_source = "camera" }
qrs = { records = "{inputs}/m.csv" }
combine = { evidence = "@match/evidence", state = "{inputs}/state" }
"""


@pytest.fixture
def inputs(lab, tmp_path):
    lab.start("s3")
    (tmp_path / "inputs").mkdir()
    return tmp_path / "inputs"


def test_evidence_is_added_to_a_state_of_the_release(lab, dsfusion, inputs, tmp_path):
    shutil.copytree(ROOT / "tests/stored/state-1", inputs / "state")
    (inputs / "e.csv").write_text("item,source,focal,mass\nx,new,b,0.5\nx,new,*,0.5\n")
    place = upload(lab, inputs, BUCKET)
    flags = "--evidence", f"{place}/e.csv", "--state", f"{place}/state", "--out", f"{place}/out"
    done = local_job(lab, "combine", *flags)
    assert done.returncode == 0, done.stderr
    local = dsfusion("combine", evidence=inputs / "e.csv", state=inputs / "state")
    fetched = download(lab, place, tmp_path / "fetched")
    assert_same_tables(local.out, fetched / "out")
    assert_same_tables(inputs / "state", fetched / "state")
    assert not list(fetched.rglob(".dsfusion-*"))


@pytest.mark.slow
def test_match_qrs_and_combine_give_the_local_tables(lab, dsfusion, inputs, tmp_path):
    write_inputs(inputs)
    (inputs / "steps.toml").write_text(STEPS)
    place = upload(lab, inputs, BUCKET)
    arguments = "pipeline", f"{place}/steps.toml", "--set", f"inputs={place}", "--out", f"{place}/out"
    done = local_job(lab, *arguments)
    assert done.returncode == 0, done.stderr
    local = dsfusion("pipeline", inputs / "steps.toml", set=f"inputs={inputs}")
    assert_same_tables(local.out, download(lab, f"{place}/out", tmp_path / "fetched"))
    assert "3 had no change" in local_job(lab, *arguments).stdout


@pytest.mark.slow
def test_a_missing_bucket(lab, inputs):
    done = local_job(lab, "demo", "combine", "--out", "s3a://absent/out")
    assert (done.returncode, done.stderr.count("\n")) == (2, 1), done.stderr
    assert "the bucket does not exist" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_at_every_request_of_a_publish(lab, inputs, fault):
    program = ROOT / "tests/support/failing_publish.py"
    paths = f"{ROOT}/scripts:{ROOT}:{ROOT}/jobs"
    done = call(
        inputs,
        sys.executable,
        "-P",
        program,
        lab.folder,
        inputs,
        fault,
        **lab.environment(),
        PYTHONPATH=paths,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert ": new" in done.stdout
