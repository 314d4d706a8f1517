"""Stacks, rows of pixels, deep folders and other tools' NPZ files."""

import zipfile

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from dsfusion_core import InputError
from dsfusion_jobs.formats.images.columns import ColumnNames
from dsfusion_jobs.formats.images.decoding import decode
from dsfusion_jobs.formats.images.listing import list_candidates, list_templates
from dsfusion_jobs.storage.files import LOCAL
from support.images import glyphs, save_images

IMAGES, LABELS = glyphs(8)
FRAME = np.unique(LABELS)


def templates(path, layout="auto", **columns):
    return list_templates(LOCAL, str(path), None, layout, ColumnNames(**columns))


def candidates(path):
    return list_candidates(LOCAL, str(path), None, "auto", FRAME)


def pixels(collection):
    return np.stack(list(collection.arrays(list(range(collection.count)))))


def save_stack(path, images, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    first, *rest = map(Image.fromarray, images)
    first.save(path, save_all=True, append_images=rest, **options)
    return path


@pytest.mark.parametrize(
    ("name", "options"),
    [("s.TIFF", {"compression": "tiff_lzw"}), ("s.gif", {}), ("s.webp", {"lossless": True})],
)
def test_each_page_is_an_item(tmp_path, name, options):
    path = save_stack(tmp_path / name, IMAGES[:4], **options)
    stack = candidates(path)
    assert stack.names.tolist() == [f"{name}[{page}]" for page in (1, 2, 3, 4)]
    np.testing.assert_array_equal(pixels(stack), IMAGES[:4])
    with pytest.raises(InputError, match="holds 4 pages"):
        decode(path.read_bytes(), name)


def test_an_archive_of_16_bit_stacks_named_for_their_classes(tmp_path):
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        for label in FRAME:
            stack = save_stack(tmp_path / f"{label}.tif", IMAGES[label == LABELS][:2].astype(np.uint16) * 257)
            archive.write(stack, stack.name)
    listed = templates(tmp_path / "t.zip")
    assert listed.labels.tolist() == list("aabbcc")
    assert listed.sources.tolist() == ["", "[2]"] * 3
    np.testing.assert_array_equal(pixels(listed), IMAGES[[0, 3, 1, 4, 2, 5]])


def test_a_thumbnail_is_no_page(tmp_path):
    thumbnail = Image.fromarray(IMAGES[0, ::2, ::2])
    thumbnail.encoderinfo = {"tiffinfo": {254: 1}}
    Image.fromarray(IMAGES[0]).save(tmp_path / "a.tif", save_all=True, append_images=[thumbnail])
    np.testing.assert_array_equal(pixels(candidates(tmp_path / "a.tif")), IMAGES[:1])


@pytest.mark.parametrize(
    "pattern",
    [
        "{label}/day{batch}/{number}.png",
        "scanner{batch}/{label}/{number}.jfif",
        "all/{label}/{label}-{batch}/{number}.png",
    ],
)
def test_the_level_that_holds_the_classes(tmp_path, pattern):
    names = [
        pattern.format(label=label, batch=number // 12, number=number) for number, label in enumerate(LABELS)
    ]
    folder = save_images(tmp_path / "t", IMAGES, names)
    expected = dict(zip(names, LABELS, strict=True))
    for listed in (templates(folder), candidates(folder)):
        assert dict(zip(listed.names, listed.labels, strict=True)) == expected


def test_levels_that_look_alike_are_refused(tmp_path):
    noise = np.random.default_rng(0).integers(256, size=(40, 32, 32), dtype=np.uint8)
    folder = save_images(tmp_path / "t", noise, [f"{'xy'[k % 2]}/{'pq'[k // 20]}/{k}.png" for k in range(40)])
    with pytest.raises(InputError, match=r"could be \('x', 'y'\) or \('p', 'q'\)"):
        templates(folder)


def test_train_is_for_templates_and_test_for_candidates(tmp_path):
    names = [
        f"{'Train' if number < 18 else 'val'}/{label}/{number}.png" for number, label in enumerate(LABELS)
    ]
    folder = save_images(tmp_path / "t", IMAGES, names)
    assert (templates(folder).count, candidates(folder).count) == (18, 6)

    one_hot = np.eye(3)[np.searchsorted(FRAME, LABELS)]
    np.savez(
        tmp_path / "k.npz",
        x_train=IMAGES[:18],
        y_train=one_hot[:18],
        x_test=IMAGES[18:],
        y_test=np.arange(6)[:, None],
    )
    assert templates(tmp_path / "k.npz").labels.tolist() == list("012") * 6
    assert candidates(tmp_path / "k.npz").labels.tolist() == list("012345")


def test_rows_of_pixels(tmp_path):
    table = pd.DataFrame(
        IMAGES.reshape(24, -1) / 255, columns=[f"{r}x{c}" for r in range(12) for c in range(12)]
    )
    table.assign(Class=LABELS, ImageId=range(24)).to_csv(
        tmp_path / "t.csv", sep=";", decimal=",", index=False
    )
    listed = templates(tmp_path / "t.csv")
    np.testing.assert_allclose(listed.values, IMAGES / 255, atol=1e-6)
    assert (listed.labels.tolist(), listed.names[5]) == (LABELS.tolist(), "5")


@pytest.mark.parametrize("label_is_first", [True, False])
def test_rows_with_no_header(tmp_path, label_is_first):
    series = np.random.default_rng(0).normal(size=(9, 20))
    labels = np.arange(9)[:, None] % 3 - 1
    np.savetxt(
        tmp_path / "t.tsv",
        np.hstack([labels, series] if label_is_first else [series, labels]),
        delimiter="\t",
    )
    listed = templates(tmp_path / "t.tsv")
    np.testing.assert_allclose(listed.values, series, atol=1e-6)
    assert listed.labels.tolist() == ["-1", "0", "1"] * 3
    assert "was taken as the labels" in listed.remarks[0]


def test_rows_whose_labels_could_be_at_either_end(tmp_path):
    rows = np.arange(9 * 20).reshape(9, 20) % 3
    np.savetxt(tmp_path / "t.csv", rows, "%d", ",")
    with pytest.raises(InputError, match="--label-column"):
        templates(tmp_path / "t.csv")
    assert templates(tmp_path / "t.csv", label="20").labels.tolist() == rows[:, -1].astype(str).tolist()


def test_a_format_that_is_not_read_is_named(tmp_path):
    (tmp_path / "IMG_1.HEIC").write_bytes(b"\0\0\0\x18ftypheic")
    for path in (tmp_path, tmp_path / "IMG_1.HEIC"):
        with pytest.raises(InputError, match="HEIC is not read: convert it to PNG"):
            candidates(path)


def test_a_stack_against_rows_that_hold_some_of_its_pages(dsfusion, tmp_path):
    pd.DataFrame(IMAGES.reshape(24, -1)).add_prefix("pixel").assign(label=LABELS).to_csv(
        tmp_path / "t.csv", index=False
    )
    stack = save_stack(tmp_path / "c.tif", np.concatenate([IMAGES[:2], glyphs(1, seed=1)[0]]))
    result = dsfusion("match", templates=tmp_path / "t.csv", candidates=stack, method="paper")
    assert result.table("matches").label.tolist() == list("ababc")
    assert "2 of the 5 candidates are also among the templates" in result.stderr
