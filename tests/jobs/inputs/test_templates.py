"""Every form of input gives the result that the same arrays give in memory."""

import gzip
import shutil
import struct
import zipfile

import numpy as np
import pytest
from PIL import Image

from dsfusion_core.matching import match_arrays
from dsfusion_jobs.formats.images import arrays
from dsfusion_jobs.inputs import collection
from support.images import glyphs, save_images, save_npz

TEMPLATES, LABELS = glyphs(4, noise=1)
CANDIDATES, TRUTH = glyphs(2, seed=1, noise=1)
EXPECTED = match_arrays(TEMPLATES, LABELS, CANDIDATES, method="paper")


@pytest.fixture
def match(dsfusion, tmp_path):
    candidates = save_npz(tmp_path / "candidates.npz", CANDIDATES, TRUTH)
    return lambda templates, **flags: dsfusion(
        "match", **({"templates": templates, "candidates": candidates, "method": "paper"} | flags)
    )


def as_expected(result):
    return result.table("matches").belief.to_numpy() == pytest.approx(EXPECTED.belief, abs=1e-6)


def class_folders(root):
    endings = ["_x {}.PNG", "a,b {}.png", "b[1]{{2}} {}.bmp", "c 100%20é+ {}.TIF"]
    names = [f"{label}/{endings[k // 3].format(label)}" for k, label in enumerate(LABELS)]
    save_images(root, TEMPLATES, names)
    (root / "__MACOSX").mkdir()
    for junk in (".DS_Store", "a/Thumbs.db", "a/._one.png", "__MACOSX/b.png"):
        (root / junk).write_text("junk")
    return root


def idx(array):
    return bytes([0, 0, 8, array.ndim]) + struct.pack(f">{array.ndim}I", *array.shape) + array.tobytes()


def test_class_folders_with_junk_and_odd_names(match, tmp_path):
    result = match(class_folders(tmp_path / "t"))
    assert as_expected(result)
    assert result.table("matches").label.tolist() == TRUTH.tolist()
    assert result.record["warnings"] == []


def test_hadoop_paths_in_and_out(match, tmp_path, mounted):
    folder = class_folders(tmp_path / "t [1]")
    result = match(
        mounted(folder), candidates=mounted(tmp_path / "candidates.npz"), out=mounted(tmp_path / "o")
    )
    result.out = tmp_path / "o"
    assert as_expected(result)
    expected = ["_SUCCESS", "matches.csv", "matches.parquet", "report.html", "run.json"]
    assert sorted(path.name for path in result.out.glob("[!.]*")) == expected


def test_zip_on_a_hadoop_path(match, tmp_path, mounted):
    class_folders(tmp_path / "wrap" / "t")
    assert as_expected(match(mounted(shutil.make_archive(tmp_path / "t", "zip", tmp_path / "wrap"))))


@pytest.mark.parametrize(("pattern", "layout"), [("font{0}/{1}.png", "source"), ("{1}/{0}.png", "class")])
def test_recurring_file_names_are_judged_by_the_images(match, tmp_path, pattern, layout):
    result = match(
        save_images(tmp_path / "t", TEMPLATES, [pattern.format(k // 3, x) for k, x in enumerate(LABELS)])
    )
    assert as_expected(result)
    assert f"read as one {layout}" in result.stderr


def test_a_layout_that_the_images_do_not_settle(match, tmp_path):
    folder = save_images(tmp_path / "t", [TEMPLATES[0]] * 4, ["a/a.png", "a/b.png", "b/a.png", "b/b.png"])
    assert match(folder).refused("--layout")
    assert match(folder, layout="source").record["counts"]["sources"] == 2


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_idx(match, tmp_path, pack):
    (tmp_path / "images").write_bytes(pack(idx(TEMPLATES)))
    (tmp_path / "labels").write_bytes(pack(idx(np.arange(12, dtype=np.uint8) % 3)))
    result = match(tmp_path / "images", template_labels=tmp_path / "labels")
    assert as_expected(result)
    assert result.table("matches").label.tolist() == list("012012")


def test_manifest_with_sources_in_any_order(match, tmp_path):
    save_images(tmp_path / "img", TEMPLATES, [f"{k}.png" for k in range(12)])
    rows = [f"img\\{k}.png;{LABELS[k]};00{k // 3}" for k in np.random.default_rng(0).permutation(12)]
    (tmp_path / "m.csv").write_text("\r\n".join(["Fonts", "Path; Label ;SOURCE", *rows]), encoding="utf-16")
    assert as_expected(match(tmp_path / "m.csv"))


def test_npz_of_flat_big_endian_columns_with_sources(match, tmp_path):
    order = np.random.default_rng(0).permutation(12)
    flat = np.asfortranarray(TEMPLATES.reshape(12, -1)[order].astype(">f4"))
    assert as_expected(
        match(save_npz(tmp_path / "t.npz", flat, LABELS[order].astype("S"), sources=order // 3 * 1.0))
    )


@pytest.mark.parametrize("form", ["by name", "lines", "column"])
def test_candidate_labels_in_a_table(match, tmp_path, form):
    folder = save_images(tmp_path / "c", CANDIDATES, [f"{k}.png" for k in range(6)])
    lines = {
        "by name": ["label,path", *(f"{TRUTH[k]},c/{k}.png" for k in range(5, -1, -1))],
        "lines": TRUTH,
        "column": ["Label", *TRUTH],
    }
    (tmp_path / "l.csv").write_text("\n".join(lines[form]))
    result = match(
        save_npz(tmp_path / "t.npz", TEMPLATES, LABELS),
        candidates=folder,
        candidate_labels=tmp_path / "l.csv",
    )
    assert result.table("matches").truth.tolist() == TRUTH.tolist()
    assert result.table("matches").candidate.tolist() == [f"{k}.png" for k in range(6)]


def test_mixed_sizes_are_resized_and_reported(match, tmp_path):
    folder = class_folders(tmp_path / "t")
    Image.fromarray(TEMPLATES[3]).resize((36, 30)).save(folder / "a/a,b a.png")
    result = match(folder, candidates=folder)
    assert "Resized 1 of the 12 templates to 12 x 12" in result.report
    assert result.record["results"]["accuracy"] == 1


def test_many_small_files_are_packed_into_few_tasks(match, tmp_path, spark):
    first = save_images(tmp_path / "c", CANDIDATES[:1], ["first.png"]) / "first.png"
    for k in range(20_000):
        (tmp_path / "c" / f"{k:05d}.png").hardlink_to(first)
    spark.sparkContext.setJobGroup("small files", "")
    result = match(save_npz(tmp_path / "t.npz", TEMPLATES, LABELS), candidates=tmp_path / "c")
    spark.sparkContext.setJobGroup("others", "")
    assert result.table("matches")["index"].tolist() == list(range(20_001))
    tracker = spark.sparkContext.statusTracker()
    stages = [
        stage
        for job in tracker.getJobIdsForGroup("small files")
        for stage in tracker.getJobInfo(job).stageIds
    ]
    assert 0 < max(info.numTasks for stage in stages if (info := tracker.getStageInfo(stage))) <= 8


def test_refusals(match, tmp_path, monkeypatch):
    good = save_npz(tmp_path / "good.npz", TEMPLATES, LABELS)
    (tmp_path / "empty").mkdir()
    assert match(tmp_path / "empty").refused("empty", "no images")
    assert match(tmp_path / "absent").refused("--templates", "absent", "does not exist")
    assert match(save_npz(tmp_path / "a.npz", TEMPLATES)).refused("--template-labels")
    assert match(save_npz(tmp_path / "b.npz", TEMPLATES, LABELS.astype(object))).refused("b.npz", "pickle")
    assert match(save_npz(tmp_path / "c.npz", TEMPLATES, LABELS[:5])).refused("5 values for 12")
    assert match(save_npz(tmp_path / "d.npz", TEMPLATES, LABELS, sources=[0] * 12)).refused("Source '0'")
    assert match(good, candidates=save_npz(tmp_path / "e.npz", np.ones((2, 5)))).refused("e.npz", "(5,)")
    broken = np.where(np.arange(6)[:, None, None] == 4, np.nan, CANDIDATES)
    assert match(good, candidates=save_npz(tmp_path / "f.npz", broken)).refused("f.npz", "array 4", "NaN")
    assert match(good, candidates=save_npz(tmp_path / "g.npz", CANDIDATES[:0])).refused("g.npz", "no images")
    (tmp_path / "cut").write_bytes(idx(CANDIDATES)[:-3])
    assert match(good, candidates=tmp_path / "cut").refused("cut short")
    (tmp_path / "huge").write_bytes(b"\0\0\x08\x03" + struct.pack(">3I", 2**31, 999, 999))
    assert match(good, candidates=tmp_path / "huge").refused("limit is 256 GiB")
    (tmp_path / "cut.npz").write_bytes(good.read_bytes()[:500])
    assert match(tmp_path / "cut.npz").refused("cut.npz", "ZIP")
    (tmp_path / "m.csv").write_text("path,label\ngood.npz,a\nnowhere.png,b\n")
    assert match(tmp_path / "m.csv").refused("m.csv, line 3", "nowhere.png")
    folder = class_folders(tmp_path / "t")
    (folder / "b" / "bad.png").write_text("not an image")
    assert match(good, candidates=folder).refused("b/bad.png", "not a readable image")
    with zipfile.ZipFile(tmp_path / "big.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a/1.png", bytes(1 << 21))
    monkeypatch.setattr(arrays.check_unpacked, "__defaults__", (1 << 20,))
    assert match(tmp_path / "big.zip").refused("big.zip", "limit")
    assert not list(tmp_path.glob("*out*"))


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_an_array_file_in_many_blocks_on_a_hadoop_path(match, tmp_path, mounted, monkeypatch, save):
    monkeypatch.setattr(collection, "_BLOCK_ITEMS", 2)
    save(tmp_path / "t.npz", images=TEMPLATES, labels=LABELS)
    assert as_expected(match(mounted(tmp_path / "t.npz"), partitions=3))


def test_a_changed_byte_in_an_npz_that_is_read_by_range(match, tmp_path):
    many = np.tile(CANDIDATES, (100, 1, 1))
    np.savez(tmp_path / "c.npz", images=many)
    content = bytearray((tmp_path / "c.npz").read_bytes())
    content[len(content) // 2] ^= 1
    (tmp_path / "c.npz").write_bytes(content)
    templates = save_npz(tmp_path / "t.npz", TEMPLATES, LABELS)
    assert match(templates, candidates=tmp_path / "c.npz").refused("c.npz", "CRC")
