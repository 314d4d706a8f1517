"""What a cluster manager needs, where it can be shown with no cluster."""

import sys
import zipfile

import pyarrow as pa
import pytest

from dsfusion_core import InputError
from dsfusion_jobs.runtime import output, run, scheduler
from support.processes import call

KERNEL = """
from dsfusion_core.foundation.compiled import compiled

@compiled
def twice(x):
    return 2 * x
"""


def publish(spark, out, body=lambda *_: None):
    return run.execute(spark, "test", run.JobSettings(out=str(out)), body)


def test_a_retry_replaces_what_its_first_attempt_published(spark, tmp_path, monkeypatch):
    def attempt(application_id, number):
        named = {"application_id": application_id, "application_attempt": number}
        for module in (run, scheduler):
            monkeypatch.setattr(module, "application", lambda _: named)
        publish(spark, tmp_path / "out")

    attempt("first", "1")
    attempt("first", "2")
    for other in (("first", "2"), ("second", "1")):
        with pytest.raises(InputError, match="--overwrite"):
            attempt(*other)


def test_an_executor_does_not_write_parts_to_a_disk_of_its_own(tmp_path):
    with pytest.raises(InputError, match="cannot see"):
        output._write_part(str(tmp_path / "absent"), pa.schema([]), 0, [])
    assert not list(tmp_path.iterdir())


def test_a_kernel_in_a_zip_needs_no_home(tmp_path):
    with zipfile.ZipFile(tmp_path / "code.zip", "w") as archive:
        archive.writestr("kernel.py", KERNEL)
    program = f"import sys; sys.path.append('{tmp_path}/code.zip'); import kernel; print(kernel.twice(2))"
    done = call(tmp_path, sys.executable, "-c", program, HOME="/dev/null/home", XDG_CACHE_HOME="/dev/null/c")
    assert done.stdout == "4\n", done.stderr


def test_an_input_under_a_mount_is_not_deleted(dsfusion, spark, mounted, tmp_path):
    publish(spark, tmp_path / "out")
    (inside := tmp_path / "out/e.csv").write_text("item,source,focal,mass\nx,s,a,1\n")
    done = dsfusion("combine", evidence=inside, out=mounted(tmp_path / "out"), overwrite=True)
    assert done.refused("holds the input")


def test_skips_can_count_as_success(dsfusion, tmp_path, monkeypatch):
    def skip_one(this_run, _):
        this_run.skipped.append({"input": "a", "reason": "damaged"})

    monkeypatch.setattr("dsfusion_jobs.combine.job.run", skip_one)
    (evidence := tmp_path / "e.csv").touch()
    assert dsfusion("combine", evidence=evidence).status == 3
    allowed = dsfusion("combine", evidence=evidence, allow_skips=True)
    assert (allowed.status, len(allowed.record["skipped"])) == (0, 1)
