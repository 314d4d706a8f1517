"""Whatever dies, a folder holds one whole result."""

import json
import os
import random
import resource
import shutil
import sys
import time
from contextlib import suppress

import psutil
import pytest

from dsfusion_core import InputError
from dsfusion_jobs.storage.files import LOCAL
from dsfusion_jobs.storage.publishing import RUN, read_record, staged
from support.processes import BIN, ROOT, begin, call

WRITER = """
import json, os, signal, sys
from dsfusion_jobs.storage import publishing as folder, replacing
from dsfusion_jobs.storage.files import LOCAL

if sys.argv[2] == "two renames":
    replacing._exchanged = lambda *_: False
for moment in range(1, 45):
    out = f"{sys.argv[1]}/{moment}/out"
    for name in ("old", "new"):
        if os.fork() == 0:
            left = [moment if name == "new" else 0]
            def die(event, _):
                left[0] -= event in ("open", "os.rename", "os.remove", "os.rmdir", "os.mkdir")
                if left[0] == 0 and name == "new":
                    os.kill(os.getpid(), signal.SIGKILL)
            sys.addaudithook(die)
            with folder.staged(LOCAL, out, True) as staging:
                LOCAL.write(f"{staging}/{name}", b"")
                LOCAL.write(f"{staging}/run.json", json.dumps(folder.RUN.header).encode())
            os._exit(0)
        os.wait()
"""


@pytest.fixture
def evidence(tmp_path):
    for name in ("old", "new"):
        rows = "".join(f"{k},s,{name},0.75\n{k},s,other,0.25\n" for k in range(3000))
        (tmp_path / f"{name}.csv").write_text("item,source,focal,mass\n" + rows)
    (tmp_path / "runs").mkdir()
    return tmp_path


@pytest.mark.parametrize("way", ["one swap", "two renames"])
def test_a_death_before_any_file_operation(tmp_path, way):
    assert call(tmp_path, sys.executable, "-c", WRITER, tmp_path, way).returncode == 0
    survivors = set()
    for parent in tmp_path.iterdir():
        assert (parent / "out").exists() or way == "two renames"
        with suppress(KeyError), staged(LOCAL, str(parent / "out"), True):
            raise KeyError
        assert os.listdir(parent) == ["out"]
        survivors.add(tuple(sorted(os.listdir(parent / "out"))))
    assert survivors == {("_SUCCESS", name, "run.json") for name in ("old", "new")}


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 20))])
def test_a_killed_driver(dsfusion, evidence, seed):
    out, draw = evidence / "runs/out", random.Random(seed)
    assert dsfusion("combine", evidence=evidence / "old.csv", out=out).status == 0
    with begin(
        evidence,
        BIN / "dsfusion",
        "combine",
        "--evidence",
        "new.csv",
        "--out",
        out,
        "--overwrite",
        "--master",
        "local[1]",
    ) as process:
        assert any(("Writing" if seed % 2 else "Reading") in line for line in process.stdout)
        children = psutil.Process(process.pid).children(recursive=True)
        time.sleep(draw.uniform(0, 2.5))
        process.kill()
    assert all(child.status() == "zombie" for child in psutil.wait_procs(children, 8)[1])
    assert (out / "_SUCCESS").exists()
    which = json.loads((out / "run.json").read_text())["results"]["frame"][0]
    assert [(out / name).read_text().count(f",{which},") for name in ("decisions.csv", "fused.csv")] == [
        3000
    ] * 2
    assert dsfusion("combine", evidence=evidence / "new.csv", out=out, overwrite=True).status == 0
    assert os.listdir(out.parent) == ["out"]


@pytest.mark.parametrize("remote", [False, True])
def test_one_writer_at_a_time(storage, tmp_path, mounted, remote):
    out = mounted(tmp_path / "out") if remote else str(tmp_path / "out")
    with suppress(KeyError), staged(storage, out, False):
        with (
            pytest.raises(InputError, match=f"Another run is writing.*process {os.getpid()}"),
            staged(storage, out, False),
        ):
            pass
        raise KeyError
    (elsewhere := tmp_path / f".out.dsfusion-lock-{'0' * 16}-1-1-abc").touch()
    os.utime(elsewhere, (0, time.time() - 600))
    with pytest.raises(InputError, match="took over"), staged(storage, out, False):
        next(tmp_path.glob(".out.dsfusion-lock-*")).unlink()
    assert [name for name in os.listdir(tmp_path) if not name.endswith(".crc")] == []


def test_a_write_that_fails_for_room(dsfusion, evidence):
    first = dsfusion("combine", evidence=evidence / "old.csv", out=evidence / "runs/out")
    before, limits = first.record, resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        second = dsfusion("combine", evidence=evidence / "new.csv", out=first.out, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert second.refused("Cannot write", "space")
    assert (first.record, os.listdir(first.out.parent)) == (before, ["out"])


def test_a_full_and_a_read_only_file_system(dsfusion, evidence):
    folder = evidence / "runs"
    if (
        not shutil.which("mount")
        or call(evidence, "mount", "-t", "tmpfs", "-o", "size=640k", "tmpfs", folder).returncode
    ):
        pytest.skip("mounting a small file system needs root")
    try:
        before = (first := dsfusion("combine", evidence=evidence / "old.csv", out=folder / "out")).record
        (filler := folder / "filler").write_bytes(bytes(shutil.disk_usage(folder).free - 20_000))
        assert dsfusion("combine", evidence=evidence / "new.csv", out=first.out, overwrite=True).refused(
            "No space left"
        )
        filler.unlink()
        call(evidence, "mount", "-o", "remount,ro", folder)
        assert dsfusion("combine", evidence=evidence / "new.csv", out=first.out, overwrite=True).refused(
            "Read-only", first.out
        )
        assert (first.record, os.listdir(folder)) == (before, ["out"])
    finally:
        call(evidence, "umount", "-l", folder)


def test_a_stored_run_opens_and_a_newer_one_is_refused(dsfusion, tmp_path):
    out = shutil.copytree(ROOT / "tests/stored/run-1", tmp_path / "out")
    record = read_record(LOCAL, str(out), RUN)
    assert (
        dsfusion("combine", evidence=out / "evidence.parquet").record["counts"]["decisions"]
        == record["counts"]["matches"]
    )
    (out / "run.json").write_text(json.dumps(record | {"format_version": 2}))
    assert dsfusion("demo", out=out, overwrite=True).refused("format version 2", "Upgrade")
