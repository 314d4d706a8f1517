"""Jobs on real YARN in cluster mode, from HDFS to HDFS, as a user who is not HDFS's superuser and has no home."""

import json
import os
import re
import signal
import time

import pytest

from support.everything import assert_same_tables, write_inputs
from support.hadoop import download, fs, upload, yarn_job
from support.images import glyphs, save_npz
from support.processes import begin

ONE_EXECUTOR = ("--num-executors", 1, "--executor-cores", 2)
ONE_ATTEMPT = ("--conf", "spark.yarn.maxAppAttempts=1")


@pytest.fixture
def inputs(lab, tmp_path):
    lab.start("yarn")
    (tmp_path / "inputs").mkdir()
    return tmp_path / "inputs"


def fetched_result(lab, done, out, folder):
    assert done.returncode == 0, f"{done.stderr}\nSee {lab.container_logs}"
    return download(lab, out, folder)


def test_match(lab, dsfusion, inputs, tmp_path):
    templates = save_npz(inputs / "t.npz", *glyphs(12))
    (inputs / "match.toml").write_text("holdout = 0.3")
    local = dsfusion("match", templates=templates, holdout=0.3)
    place = upload(lab, inputs, lab.home)
    flags = "--templates", f"{place}/t.npz", "--config", f"{place}/match.toml", "--out", f"{place}/out"
    done = yarn_job(lab, "match", *flags, options=ONE_EXECUTOR)
    out = fetched_result(lab, done, f"{place}/out", tmp_path / "fetched")
    assert_same_tables(local.out, out)
    record = json.loads((out / "run.json").read_text())
    assert record["application_id"] == re.search(r"Submitted application (\w+)", done.stderr)[1]
    assert record["driver_bytes_read"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("pipeline", ["every job", "study"])
def test_a_pipeline_gives_the_local_tables(lab, dsfusion, inputs, tmp_path, pipeline):
    write_inputs(inputs)
    place = upload(lab, inputs, lab.home)

    def arguments(root):
        if pipeline == "study":
            return "pipeline", "study", "--set", f"manifest={root}/m.csv,new={root}/m.csv"
        return "pipeline", f"{root}/all.toml", "--set", f"inputs={root}"

    local = dsfusion(*arguments(inputs))
    assert local.status == 0, local.stderr
    done = yarn_job(lab, *arguments(place), "--out", f"{place}/out", options=(*ONE_EXECUTOR, *ONE_ATTEMPT))
    assert_same_tables(local.out, fetched_result(lab, done, f"{place}/out", tmp_path / "fetched"))


def kill_when_fusing(lab, process, application, attempt, is_master):
    """Kill a container of that attempt, once its driver is at work."""
    prefix = f"{application.replace('application', 'container')}_{attempt:02d}_"
    master = f"{prefix}000001"
    log = lab.container_logs / application / master / "stdout"
    while not (log.exists() and "Reading and fusing" in log.read_text()):
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.1)
    groups = {name: group for name, group in lab.containers().items() if name.startswith(prefix)}
    victim = master if is_master else max(groups.keys() - {master})
    os.killpg(groups[victim], signal.SIGKILL)


@pytest.mark.slow
def test_a_killed_application_master_and_then_a_killed_executor(lab, dsfusion, inputs, tmp_path):
    rows = "".join(f"{k},s{s},a,0.5\n{k},s{s},b|a,0.5\n" for k in range(5000) for s in range(3))
    (inputs / "e.csv").write_text("item,source,focal,mass\n" + rows)
    place = upload(lab, inputs, lab.home)
    flags = "--evidence", f"{place}/e.csv", "--state", f"{place}/state", "--out", f"{place}/out"
    with begin(tmp_path, *lab.submit_command(["combine", *flags], ONE_EXECUTOR), **lab.environment()) as job:
        application = next(line for line in job.stdout if "Submitted application" in line).split()[-1]
        kill_when_fusing(lab, job, application, attempt=1, is_master=True)
        kill_when_fusing(lab, job, application, attempt=2, is_master=False)
        rest = job.stdout.read()
    assert job.returncode == 0, rest
    out = download(lab, f"{place}/out", tmp_path / "fetched")
    assert_same_tables(dsfusion("combine", evidence=inputs / "e.csv").out, out)
    assert json.loads((out / "run.json").read_text())["application_attempt"] == "2"
    assert ".dsfusion-" not in fs(lab, "-ls", place)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("out", "options", "cause"),
    [
        pytest.param("/out", ONE_EXECUTOR, "permission is denied", id="no permission"),
        pytest.param(
            "out",
            # The node has 12 GB.
            ("--driver-memory=4g", "--executor-memory=6g", "--conf=spark.dsfusion.executorWaitSeconds=5"),
            "the queue has no room",
            id="no room",
        ),
    ],
)
def test_the_cause_of_a_failure_reaches_spark_submit(lab, inputs, out, options, cause):
    done = yarn_job(lab, "demo", "combine", "--out", out, options=(*options, *ONE_ATTEMPT))
    assert done.returncode == 1
    assert re.search(f"diagnostics: Error: .*{cause}", done.stderr), done.stderr


@pytest.mark.slow
def test_the_environment_archive(lab, built, inputs):
    options = [
        f"--archives={built.as_uri()}/dsfusion-environment.tar.gz#environment",
        "--conf=spark.yarn.appMasterEnv.PYSPARK_PYTHON=./environment/bin/python",
    ]
    out = f"{upload(lab, inputs, lab.home)}/out"
    done = yarn_job(lab, "demo", "combine", "--out", out, options=(*options, *ONE_EXECUTOR, *ONE_ATTEMPT))
    assert done.returncode == 0, done.stderr
    assert "_SUCCESS" in fs(lab, "-ls", out)
