"""Publishing where a rename is a copy, on a mock. tests/production/test_s3.py has the real connector."""

import itertools
import json
import os
import shutil
from contextlib import suppress
from pathlib import Path

import pytest

from dsfusion_core import InputError
from dsfusion_jobs.storage.faults import StorageError
from dsfusion_jobs.storage.files import LOCAL, LocalStorage
from dsfusion_jobs.storage.publishing import RUN, read_record, staged

RESULTS = {
    "old": ["a.parquet", "big.parquet/part-0", "big.parquet/part-9", "old.csv"],
    "new": ["a.parquet", "big.parquet/part-0", "big.parquet/part-1", "new.csv"],
}


class ObjectStore(LocalStorage):
    """Renames and removes a file at a time, and refuses every change after the first ``changes``."""

    def __init__(self, changes=10**9):
        self.changes_left = changes

    def renames_in_one_step(self, path):
        return False

    def change(self):
        self.changes_left -= 1
        if self.changes_left < 0:
            raise StorageError("The store is gone.")

    def write(self, path, content):
        self.change()
        super().write(path, content)

    def rename(self, old, new):
        for file in files(old):
            self.write(new + str(file).removeprefix(old), file.read_bytes())
        self.remove(old)

    def remove(self, path):
        for file in files(path):
            self.change()
            file.unlink()
        super().remove(path)


def files(path):
    return sorted(file for file in [Path(path), *Path(path).rglob("*")] if file.is_file())


def content(version):
    record = json.dumps(RUN.header | {"version": version})
    return dict.fromkeys(RESULTS[version], version) | {"run.json": record}


def publish(storage, out, version, overwrite=True):
    with staged(storage, str(out), overwrite) as staging:
        for name, text in content(version).items():
            LOCAL.write(f"{staging}/{name}", text.encode())


def whole_version(out):
    visible = {
        str(file.relative_to(out)): file.read_text() for file in files(out) if "/.dsf" not in str(file)
    }
    (version,) = [version for version in RESULTS if visible == content(version) | {"_SUCCESS": ""}]
    return version


def recover(storage, out):
    with suppress(KeyError), staged(storage, str(out), True):
        raise KeyError


def test_a_fault_at_any_change_and_then_at_any_change_of_the_recovery(tmp_path):
    outcomes = []
    for changes in itertools.count():
        broken = tmp_path / str(changes)
        publish(ObjectStore(), broken, "old")
        with suppress(StorageError):
            publish(store := ObjectStore(changes), broken, "new")
        versions = set()
        for later_changes in itertools.count():
            out = shutil.copytree(broken, tmp_path / "out")
            with suppress(StorageError):
                recover(later_store := ObjectStore(later_changes), out)
            if (out / "_SUCCESS").exists():
                whole_version(out)
            read_record(ObjectStore(), str(out), RUN)  # it is never taken for a stranger's folder
            recover(ObjectStore(), out)
            versions.add(whole_version(out))
            assert not list(out.glob(".*"))
            shutil.rmtree(out)
            if later_store.changes_left >= 0:
                break
        outcomes += versions
        assert len(versions) == 1
        if store.changes_left >= 0:
            break
    # The lease, and then the mark that commits.
    assert outcomes == ["old"] * 2 + ["new"] * (len(outcomes) - 2)


def test_a_run_that_failed_while_publishing_can_be_repeated_as_it_was(tmp_path):
    with pytest.raises(StorageError, match="the next run"):
        publish(ObjectStore(5), tmp_path, "new", overwrite=False)
    publish(ObjectStore(), tmp_path, "new", overwrite=False)
    with pytest.raises(InputError, match="--overwrite"):
        publish(ObjectStore(), tmp_path, "old", overwrite=False)
    assert whole_version(tmp_path) == "new"


def test_a_pending_result_that_has_lost_a_file_replaces_nothing(tmp_path):
    publish(ObjectStore(), tmp_path, "old")
    with pytest.raises(StorageError):
        publish(ObjectStore(2), tmp_path, "new")
    next(tmp_path.glob(".dsfusion-*/new.csv")).unlink()
    recover(ObjectStore(), tmp_path)
    assert whole_version(tmp_path) == "old"


def test_what_a_swap_set_aside_is_never_deleted_or_ignored(tmp_path):
    previous = tmp_path / ".out.dsfusion-previous"
    publish(LOCAL, previous, "old")
    with pytest.raises(InputError, match="Move it back"):
        publish(ObjectStore(), tmp_path / "out", "new")
    assert whole_version(previous.rename(tmp_path / "kept")) == "old"


def test_nothing_is_written_in_a_strangers_folder(tmp_path):
    (tmp_path / "mine.txt").touch()
    with pytest.raises(InputError, match="not a dsfusion run"):
        publish(ObjectStore(0), tmp_path, "new")
    assert os.listdir(tmp_path) == ["mine.txt"]
