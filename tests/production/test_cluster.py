"""Jobs on a standalone cluster, and from the packages, always outside the checkout."""

import os
import shutil
import sys
import sysconfig
import tarfile
import time
import zipfile

import psutil
import pytest
import yaml

from daemons import Daemons
from dsfusion_jobs.demo.job import DEMOS
from support.everything import assert_same_tables, write_inputs
from support.images import glyphs, save_npz
from support.processes import BIN, ROOT, begin, call, script
from support.recordings import heart, write_wfdb

SUBMIT = ROOT / "jobs/submit.py"
ACTIVATED = {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "PYSPARK_PYTHON": sys.executable}
LIBRARIES = sysconfig.get_path("purelib")


def executors(folder):
    """Those of the cluster that these tests started."""
    workers = [psutil.Process(pid) for name, pid in Daemons(folder).running().items() if name != "master"]
    return [child for worker in workers for child in worker.children() if child.name() == "java"]


@pytest.mark.slow
def test_every_job_gives_the_local_tables(cluster, dsfusion, tmp_path):
    local = dsfusion("pipeline", write_inputs(tmp_path), set=f"inputs={tmp_path}")
    mount = f"--conf=spark.hadoop.fs.viewfs.mounttable.lab.link./data={tmp_path.as_uri()}"
    for name, root in (("plain", tmp_path), ("mounted", "viewfs://lab/data")):
        done = call(
            tmp_path,
            *cluster[1],
            mount,
            SUBMIT,
            "pipeline",
            "all.toml",
            "--set",
            f"inputs={root}",
            "--out",
            f"{root}/{name}",
            **ACTIVATED,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        assert_same_tables(local.out, tmp_path / name)


@pytest.mark.parametrize("job", ["match", pytest.param("simulate", marks=pytest.mark.slow)])
def test_a_killed_executor_changes_nothing(cluster, dsfusion, tmp_path, job):
    if job == "match":
        flags, phase = (
            [
                "--templates",
                save_npz(tmp_path / "t.npz", *glyphs(400)),
                "--holdout",
                0.3,
                "--method",
                "paper",
            ],
            "Tuning",
        )
    else:
        flags, phase = (
            [
                "--records",
                write_wfdb(tmp_path / "r", heart(600, 128)[0], 128),
                "--windows",
                2,
                "--snr",
                "0,4",
                "--trials",
                500,
            ],
            "Adding noise",
        )
    with begin(tmp_path, *cluster[1], SUBMIT, job, *flags, "--out", "killed", **ACTIVATED) as process:
        assert any(phase in line for line in process.stdout)
        time.sleep(0.3 if job == "match" else 2)
        executors(cluster[0])[0].kill()
        rest = process.stdout.read()
    assert process.returncode == 0, rest
    assert_same_tables(dsfusion(job, *flags).out, tmp_path / "killed")


@pytest.mark.slow
@pytest.mark.parametrize("shipped", ["--py-files", "--archives", None])
def test_executors_that_lack_the_package(cluster, built, tmp_path, shipped):
    """With -S, Python sees neither the installed libraries nor the link to the checkout."""
    libraries = f'PYTHONPATH="$PYTHONPATH:{LIBRARIES}" ' * (shipped != "--archives")
    python = script(tmp_path / "python", f'{libraries}exec "{sys.executable}" -S "$@"')
    options = {
        "--py-files": [shipped, built / "dsfusion.zip"],
        "--archives": [
            shipped,
            f"{built}/dsfusion-environment.tar.gz#environment",
            f"--conf=spark.executorEnv.DSFUSION_PYTHON={python}",
        ],
        None: [],
    }[shipped]
    changes = ACTIVATED | {
        "PYSPARK_PYTHON": "./environment/bin/python" if shipped == "--archives" else python,
        "PYSPARK_DRIVER_PYTHON": sys.executable,
        "PYTHONPATH": "",
    }
    done = call(tmp_path, *cluster[1], *options, SUBMIT, "demo", "compare", "--out", "out", **changes)
    assert done.returncode == (0 if shipped else 2), done.stdout + done.stderr
    assert ("features differ" if shipped else "--archives") in done.stdout + done.stderr


def test_the_packages_hold_all_that_runs(built):
    needed = [
        "dsfusion_jobs/reports/page.html.j2",
        "dsfusion_jobs/presets/nightly.toml",
        "dsfusion_core/ecg/evidence.json",
    ]
    with (
        zipfile.ZipFile(next(built.glob("*.whl"))) as wheel,
        tarfile.open(next(built.glob("dsfusion-[0-9]*.tar.gz"))) as sdist,
    ):
        assert set(needed) <= set(wheel.namelist())
        assert {
            str(path.relative_to(ROOT / "jobs")) for path in (ROOT / "jobs/dsfusion_jobs").rglob("*.py")
        } <= set(wheel.namelist())
        assert any(name.endswith("jobs/submit.py") for name in sdist.getnames())


@pytest.mark.slow
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_every_demo_once_installed(built, tmp_path, origin):
    """The new environment borrows the libraries, and so has only dsfusion to install."""
    assert call(tmp_path, sys.executable, "-m", "venv", "env").returncode == 0
    own = tmp_path / "env/bin"
    next(tmp_path.glob("env/lib/*/site-packages")).joinpath("libraries.pth").write_text(LIBRARIES)
    source = next(built.glob("*.whl")) if origin == "wheel" else f"git+{ROOT.as_uri()}"
    assert call(tmp_path, own / "pip", "install", "--no-deps", "--ignore-installed", source).returncode == 0
    changes = {
        "PATH": f"{own}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": "",
        "SPARK_HOME": f"{LIBRARIES}/pyspark",
    }
    file = call(tmp_path, own / "dsfusion", "--submit-file", **changes).stdout.strip()
    assert file.startswith(str(tmp_path))
    starters = [
        [own / "dsfusion"],
        [f"{LIBRARIES}/pyspark/bin/spark-submit", "--conf", "spark.ui.enabled=false", file],
    ]
    for number, demo in enumerate(DEMOS):  # over the two origins, each demo is started both ways
        done = call(
            tmp_path, *starters[(number + (origin == "git")) % 2], "demo", demo, "--out", demo, **changes
        )
        assert (tmp_path / demo / "_SUCCESS").exists(), done.stdout + done.stderr
    shutil.rmtree(tmp_path / "env")


def test_the_compose_file():
    done = call(
        ROOT,
        sys.executable,
        "-m",
        "check_jsonschema",
        "--builtin-schema",
        "vendor.compose-spec",
        "docker-compose.yml",
    )
    assert done.returncode == 0, done.stdout
    for name, service in yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"].items():
        assert service["user"] == "spark"
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        assert ("healthcheck" in service) == (name != "submit")
    pinned = dict(line.split("==") for line in (ROOT / "constraints.txt").read_text().splitlines()[1:])[
        "pyspark"
    ]
    assert f"FROM spark:{pinned}-" in (ROOT / "Dockerfile").read_text()
