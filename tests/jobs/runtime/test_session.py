"""Jobs as users start them, each in a process of its own."""

import json
import os
import signal
import subprocess
import sys

import pytest

from support.processes import BIN, ROOT, call, environment, script


def start(tmp_path, *command, **changes):
    return call(tmp_path, *command or [BIN / "dsfusion", "demo"], "--out", "out", **changes)


def one_line(done, *words):
    assert (done.returncode, done.stderr.count("\n")) == (2, 1), done.stderr
    return all(word in done.stderr for word in words)


def test_no_java(tmp_path):
    assert one_line(start(tmp_path, PATH=tmp_path), "Java 17")


def test_old_java(tmp_path):
    script(tmp_path / "java", """echo 'openjdk version "1.8.0_292"' >&2""")
    assert one_line(start(tmp_path, PATH=tmp_path), "is Java 8", "Java 17")


def test_spark_connect(tmp_path):
    assert one_line(start(tmp_path, SPARK_REMOTE="local"), "Spark Connect has no RDDs")


def test_executors_without_the_package(tmp_path):
    bare = script(tmp_path / "python", f'exec "{sys.executable}" -S "$@"')
    assert one_line(start(tmp_path, PYSPARK_PYTHON=bare), "executors' Python", "PYSPARK_PYTHON")
    assert not (tmp_path / "out").exists()


def test_submit_file_under_a_python_without_the_package(tmp_path):
    assert one_line(start(tmp_path, sys.executable, "-S", ROOT / "jobs/submit.py", "demo"), "PYSPARK_PYTHON")


def test_bare_machine(tmp_path):
    """No activated environment, no host name that resolves, and nowhere for Numba's cache."""
    (tmp_path / "hosts").write_text("127.0.0.1 localhost\n")
    done = start(
        tmp_path,
        PATH=os.pathsep.join(p for p in os.environ["PATH"].split(os.pathsep) if p != str(BIN)),
        JAVA_TOOL_OPTIONS=f"-Djdk.net.hosts.file={tmp_path}/hosts",
        NUMBA_CACHE_LOCATOR_CLASSES="UserProvidedCacheLocator",
        NUMBA_CACHE_DIR=tmp_path / "hosts" / "not a folder",
    )
    assert done.returncode == 0, done.stderr
    assert "accuracy" in done.stdout
    assert len(done.stderr.splitlines()) < 10
    assert "WARN" not in done.stderr


def test_spark_submit_keeps_its_master(tmp_path):
    submit = (
        BIN / "spark-submit",
        "--master",
        "local[1]",
        "--properties-file",
        ROOT / "conf/spark-defaults.conf",
    )
    done = start(
        tmp_path, *submit, ROOT / "jobs/submit.py", "demo", PATH=f"{BIN}{os.pathsep}{os.environ['PATH']}"
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert json.loads((tmp_path / "out/run.json").read_text())["master"] == "local[1]"
    assert " INFO " not in done.stdout + done.stderr


@pytest.mark.parametrize("stop", [pytest.param(signal.SIGINT, marks=pytest.mark.slow), signal.SIGTERM])
def test_interruption_leaves_nothing(tmp_path, stop):
    command = [BIN / "dsfusion", "demo", "robustness", "--out", "out"]
    with subprocess.Popen(
        command,
        cwd=tmp_path,
        env=environment(),
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as job:
        assert "Reading" in job.stderr.readline()
        job.send_signal(stop)
        rest = job.stderr.read()
    assert (job.returncode, rest.strip()) == (1, "Interrupted. Nothing was written.")
    assert list(tmp_path.iterdir()) == []
