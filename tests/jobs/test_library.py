import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dsfusion_jobs.formats.library.record import LIBRARY
from dsfusion_jobs.match import saved
from dsfusion_jobs.storage.publishing import staged
from support.images import glyphs, letters, save_images, save_npz, waves
from support.libraries import KINDS

STORED = Path(__file__).parents[1] / "stored" / "library-1"
SLOW = pytest.mark.slow


def files_of(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def held(folder):
    record = json.loads((folder / "library.json").read_text())
    return record["n_templates"], record["n_sources"], "".join(record["frame"])


@pytest.fixture
def library(tmp_path):
    """A copy of a stored library, of ``glyphs(8)``."""
    return shutil.copytree(STORED / "paper", tmp_path / "library")


@pytest.fixture
def candidates(tmp_path):
    return save_npz(tmp_path / "candidates.npz", *glyphs(4, seed=1))


@pytest.mark.parametrize(
    "kind", [kind if kind == "traits" else pytest.param(kind, marks=SLOW) for kind in KINDS]
)
def test_a_saved_library_answers_as_a_fresh_run_does(dsfusion, tmp_path, kind):
    make, method, asked = KINDS[kind]
    flags = {"method": method, "matters": ",".join(asked.matters), "ignore": ",".join(asked.ignored)}
    templates = save_npz(tmp_path / "t.npz", *make(0))
    arrays = make(1)[0].astype(np.float32)
    arrays[::3] += np.random.default_rng(0).normal(0, 2 * arrays.std(), arrays[::3].shape)
    candidates = save_npz(tmp_path / "c.npz", arrays)
    fresh = dsfusion("match", templates=templates, candidates=candidates, **flags)

    saving = dsfusion("match", templates=templates, save_library=tmp_path / "library", **flags)
    assert saving.record["headline"].startswith("Saved a library of")
    assert saving.record["headline"] in saving.report
    assert not (saving.out / "matches.parquet").exists()
    templates.unlink()
    again = dsfusion("match", library=tmp_path / "library", candidates=candidates, partitions=3, **flags)
    pd.testing.assert_frame_equal(again.table("matches"), fresh.table("matches"), atol=1e-9)
    assert "fit_s" not in again.record["timings"]


@pytest.mark.parametrize("name", ["paper", "images", "series", "indexed"])
def test_stored_libraries_open(dsfusion, name):
    found = dsfusion("match", library=STORED / name, candidates=STORED / f"{name}-candidates.npz")
    expected = np.load(STORED / f"{name}-candidates.npz")
    assert found.table("matches").label.tolist() == expected["labels"].tolist()
    answers = json.loads((STORED / "answers.json").read_text())[name]
    for column in ("belief", "confidence"):
        np.testing.assert_allclose(found.table("matches")[column], answers[column], atol=1e-3)


def test_a_grown_folder_adds_only_its_new_files(dsfusion, tmp_path, mounted, candidates):
    """The published method learns nothing, so two steps must give the very masses of one."""
    images, labels = glyphs(9, classes=4)
    images[-1] = images[3]  # a true duplicate, which a single run would keep too
    names = np.array([f"{label}/{number:02d}.png" for number, label in enumerate(labels)])
    is_first = (np.arange(36) < 20) & (labels != "a")
    folder = save_images(tmp_path / "templates", images[is_first], names[is_first])
    path = tmp_path / "library"
    nightly = {
        "templates": folder,
        "library": mounted(path),
        "save_library": mounted(path),
        "method": "paper",
    }
    assert dsfusion("match", **nightly).status == 0
    assert held(path) == (15, 5, "bcd")

    save_images(folder, images, names)
    counts = dsfusion("match", **nightly).record["counts"]
    assert (counts["templates_added"], counts["templates_already_saved"]) == (21, 15)
    assert held(path) == (36, 9, "abcd")
    before = files_of(path)
    two_steps = dsfusion("match", **nightly, candidates=candidates)
    assert two_steps.record["counts"]["templates_added"] == 0
    assert files_of(path) == before

    one_step = dsfusion("match", templates=folder, candidates=candidates, method="paper")
    columns = ["label", "belief", "conflict", "confidence"]
    pd.testing.assert_frame_equal(two_steps.table("matches")[columns], one_step.table("matches")[columns])


def test_named_sources_gain_members_and_are_never_overwritten(dsfusion, tmp_path):
    images, labels = letters("ABEX", copies=1, side=20)
    sources = np.array([f"font {number // 4}" for number in range(len(labels))])
    is_first = (np.arange(len(labels)) < 40) & (labels != "A")
    first = save_npz(tmp_path / "1.npz", images[is_first], labels[is_first], sources=sources[is_first])
    rest = save_npz(tmp_path / "2.npz", images[~is_first], labels[~is_first], sources=sources[~is_first])
    path = tmp_path / "library"
    assert dsfusion("match", templates=first, save_library=path).status == 0
    assert dsfusion("match", library=path, templates=rest, save_library=path).status == 0
    assert held(path) == (len(labels), len(labels) // 4, "ABEX")

    # One more font, as a folder of its own, for this run only.
    others, truth = letters("ABEX", copies=1, seed=1, side=20)
    font = save_images(tmp_path / "font", others[:4], [f"{label}.png" for label in truth[:4]])
    before = files_of(path)
    found = dsfusion("match", library=path, templates=font, candidates=save_npz(tmp_path / "c.npz", others))
    assert found.table("matches").label.tolist() == truth.tolist()
    assert found.record["counts"]["sources"] == len(labels) // 4 + 1
    assert "for this run only" in found.stderr

    changed = save_npz(tmp_path / "3.npz", others[:1], truth[:1], sources=["font 3"])
    assert dsfusion("match", library=path, templates=changed, save_library=path).refused("'A'", "'font 3'")
    assert files_of(path) == before


@SLOW
def test_longer_series_are_added(dsfusion, tmp_path):
    path = shutil.copytree(STORED / "series", tmp_path / "library")
    longer = save_npz(tmp_path / "t.npz", *waves(4, seed=3, length=70))
    flags = {"library": path, "templates": longer, "save_library": path}
    assert dsfusion("match", **flags).record["counts"]["templates_added"] == 12
    found = dsfusion("match", **flags, candidates=save_npz(tmp_path / "c.npz", *waves(5, seed=4, length=60)))
    assert found.record["counts"]["templates_added"] == 0
    assert found.record["results"]["accuracy"] == 1


def test_a_calibration_is_saved_with_the_library(dsfusion, tmp_path, library, candidates):
    examples = save_npz(tmp_path / "examples.npz", *glyphs(15, seed=2))
    assert dsfusion("match", library=library, calibration=examples, save_library=library).status == 0
    found = dsfusion("match", library=library, candidates=candidates)
    assert found.record["results"]["calibration_examples"] == 45


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"method": "auto"}, "made by the method paper"),
        ({"size": "8x9"}, "the size 12x12"),
        ({"matters": "size"}, "--matters size contradicts"),
        ({"ignore": "turn"}, "--ignore turn contradicts"),
    ],
)
def test_flags_that_contradict_the_library(dsfusion, library, candidates, flags, words):
    assert dsfusion("match", library=library, candidates=candidates, **flags).refused(words)


def cut(path):
    path.write_bytes(path.read_bytes()[:-20])


def flip(path):
    content = bytearray(path.read_bytes())
    for position in range(100, len(content) // 2, 500):  # some bytes are statistics that nothing reads
        content[position] ^= 1
    path.write_bytes(content)


def rewrite(old, new):
    return lambda path: path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize(
    ("pattern", "harm", "words"),
    [
        ("library.json", cut, "library.json is cut or damaged"),
        ("library.json", rewrite('"n_sources": 8', '"n_sources": 9'), "library.json is cut or damaged"),
        ("library.json", rewrite('"format_version": 1', '"format_version": 2'), "Upgrade dsfusion"),
        ("library.json", os.remove, "is not a dsfusion library"),
        ("matcher.npz", cut, "matcher.npz is cut or damaged"),
        ("matcher.npz", os.remove, "matcher.npz is missing"),
        ("names.parquet/*", os.remove, "is missing"),
        ("templates.parquet/*", cut, "is cut or damaged"),
        ("templates.parquet/*", flip, "is cut or damaged"),
    ],
)
def test_a_library_that_is_not_whole(dsfusion, library, candidates, pattern, harm, words):
    harm(max(library.glob(pattern), key=os.path.getsize))
    result = dsfusion("match", library=library, candidates=candidates)
    assert result.refused(library, words)
    assert not result.out.exists()


def test_saving_loses_nothing_unasked(dsfusion, tmp_path, library):
    templates = save_npz(tmp_path / "t.npz", *glyphs(5))
    flags = {"templates": templates, "method": "paper"}
    (tmp_path / "papers").mkdir()
    (tmp_path / "papers" / "thesis.txt").write_text("mine")
    before = files_of(tmp_path)
    assert dsfusion("match", **flags, save_library=tmp_path / "papers", overwrite=True).refused(
        "never replaced"
    )
    assert dsfusion("match", **flags, save_library=library).refused("9 templates of it would be lost")
    assert dsfusion("match", **flags, save_library=library, out=library / "run").refused("holds the input")
    assert dsfusion("match", **flags, library=library).refused("--save-library")
    assert files_of(tmp_path) == before
    assert dsfusion("match", **flags, save_library=library, overwrite=True).status == 0
    assert dsfusion("match", **flags, save_library=library).status == 0
    assert held(library) == (15, 5, "abc")


def test_a_failed_run_and_a_second_writer_leave_the_library_whole(
    dsfusion, storage, tmp_path, library, monkeypatch
):
    before = files_of(library)
    flags = {"library": library, "save_library": library}
    flags["templates"] = save_npz(tmp_path / "t.npz", *glyphs(2, seed=5))
    write_library = saved.write_library

    def write_and_fail(*arguments):
        write_library(*arguments)
        raise OSError("the disk is full")

    monkeypatch.setattr(saved, "write_library", write_and_fail)
    assert dsfusion("match", **flags).status == 1
    with pytest.raises(InterruptedError), staged(storage, str(library), True, LIBRARY):
        assert dsfusion("match", **flags).refused("Another run is writing")
        raise InterruptedError
    assert files_of(library) == before
    assert not list(tmp_path.glob(".library*"))


def test_a_swap_that_was_killed_halfway_is_undone(dsfusion, library, candidates):
    library.rename(library.with_name(".library.dsfusion-previous"))
    assert dsfusion("match", library=library, candidates=candidates).record["results"]["accuracy"] == 1


def test_a_library_that_is_replaced_while_it_is_read(dsfusion, tmp_path, library, candidates, monkeypatch):
    read_library = saved.read_library

    def read_and_replace(*arguments):
        opened = read_library(*arguments)
        shutil.rmtree(library)
        shutil.copytree(STORED / "images", library)
        return opened

    monkeypatch.setattr(saved, "read_library", read_and_replace)
    assert dsfusion("match", library=library, candidates=candidates).refused("replaced by another run")
