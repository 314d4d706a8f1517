import json

import pytest

from dsfusion_core import InputError
from dsfusion_jobs.runtime.run import execute
from dsfusion_jobs.runtime.settings import JobSettings
from support.images import glyphs, save_npz


@pytest.fixture(params=["local", "viewfs"])
def publish(request, spark, tmp_path, mounted):
    def run_job(headline, fault=None, **settings):
        def body(run, _):
            run.headline = headline
            run.storage.write(f"{run.folder}/{headline}.txt", b"")
            if fault:
                raise fault

        out = tmp_path / "out"
        execute(
            spark,
            "test",
            JobSettings(out=mounted(out) if request.param == "viewfs" else str(out), **settings),
            body,
        )

    return run_job


def names(folder):
    return sorted(path.name for path in folder.iterdir() if path.suffix != ".crc")


def test_overwriting_is_opt_in_and_whole(publish, tmp_path):
    publish("first")
    with pytest.raises(InputError, match="--overwrite"):
        publish("second")
    publish("third", overwrite=True)
    assert names(tmp_path / "out") == ["_SUCCESS", "run.json", "third.txt"]
    assert json.loads((tmp_path / "out/run.json").read_text())["format_version"] == 1
    assert names(tmp_path) == ["out"]


@pytest.mark.parametrize("fault", [RuntimeError, KeyboardInterrupt])
def test_a_failed_run_leaves_nothing_and_harms_nothing(publish, tmp_path, fault):
    with pytest.raises(fault):
        publish("first", fault)
    assert names(tmp_path) == []
    publish("second")
    with pytest.raises(fault):
        publish("third", fault, overwrite=True)
    assert names(tmp_path) == ["out"]
    assert names(tmp_path / "out") == ["_SUCCESS", "run.json", "second.txt"]


def test_a_result_set_aside_by_a_dead_run_comes_back(publish, tmp_path):
    publish("first")
    (tmp_path / "out").rename(tmp_path / ".out.dsfusion-previous")
    with pytest.raises(RuntimeError):
        publish("second", RuntimeError, overwrite=True)
    assert "first.txt" in names(tmp_path / "out")


def test_a_folder_that_is_not_a_run_is_never_replaced(publish, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/run.json").write_text('{"mine": 1}')
    (tmp_path / "out/_SUCCESS").touch()
    with pytest.raises(InputError, match="not a dsfusion run"):
        publish("first", overwrite=True)
    assert names(tmp_path / "out") == ["_SUCCESS", "run.json"]


def test_a_run_that_holds_an_input_is_never_replaced(dsfusion, tmp_path):
    first = dsfusion("match", templates=save_npz(tmp_path / "t.npz", *glyphs(4)), holdout=0.5)
    inside = save_npz(first.out / "t.npz", *glyphs(4))
    (tmp_path / "link.npz").symlink_to(inside)
    for path in (inside, tmp_path / "link.npz"):
        assert dsfusion("match", templates=path, holdout=0.5, out=first.out, overwrite=True).refused(
            "holds the input"
        )
    assert inside.exists()
