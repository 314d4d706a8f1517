import csv
from operator import add

import numpy as np
import pytest

from dsfusion_core import InputError
from dsfusion_core.belief import SingletonEvidence
from dsfusion_core.matching import match_arrays
from dsfusion_jobs.match import match_templates
from support.images import glyphs, letters, save_images, save_npz, waves


@pytest.mark.parametrize("partitions", [1, 8, 64])
def test_opposed_sources_through_tree_reduce(spark, partitions):
    masses = spark.sparkContext.parallelize([[0.3, 0, 0.7]] * 3000 + [[0, 0.3, 0.7]] * 3001, partitions)
    fused = masses.map(SingletonEvidence.from_masses).treeReduce(add)
    assert fused.masses() == pytest.approx([7 / 17, 10 / 17, 0], abs=1e-9)


def test_opposed_sources_through_the_job(dsfusion, tmp_path):
    candidate, other = np.array([1, -1, 0, 0]), np.array([0, 0, 1, -1])
    near, far = 0.3**0.5 * candidate + 0.7**0.5 * other, -candidate  # correlations of sqrt(0.3) and -1
    templates = save_npz(tmp_path / "t.npz", [near, far] * 3000 + [far, near] * 3001, ["a", "b"] * 6001)
    candidates = save_npz(tmp_path / "c.npz", [candidate])
    found = dsfusion("match", templates=templates, candidates=candidates, method="paper", partitions=8).table(
        "matches"
    )
    assert (found.label[0], found.belief[0]) == ("b", pytest.approx(10 / 17, abs=1e-6))
    assert found.conflict[0] == pytest.approx(-3000 * np.log(0.7) - np.log(1.7))


@pytest.mark.parametrize("method", ["paper", "auto"])
def test_partitions_change_nothing(dsfusion, tmp_path, method, pytestconfig):
    (templates, labels), (candidates, _) = glyphs(3000, 4, noise=5), glyphs(50, 4, seed=1, noise=5)
    inputs = {"templates": save_npz(tmp_path / "t.npz", templates[3:], labels[3:]), "method": method}
    inputs["candidates"] = save_npz(tmp_path / "c.npz", candidates)
    one, *others = (
        dsfusion("match", **inputs, partitions=n).table("matches")
        for n in (1, 8, 64)[: 3 if method == "paper" or pytestconfig.getoption("--slow") else 2]
    )
    for other in others:
        assert other.label.tolist() == one.label.tolist()
        np.testing.assert_allclose(other.belief, one.belief, atol=1e-9)
    in_memory = match_arrays(templates[3:], labels[3:], candidates, method=method)
    np.testing.assert_allclose(one.belief, in_memory.belief, atol=1e-3)


def test_batches_keep_the_input_order(dsfusion, tmp_path):
    candidates, truth = glyphs(1500, seed=1)
    candidates[4000] = 9
    result = dsfusion(
        "match",
        templates=save_npz(tmp_path / "t.npz", *glyphs(5)),
        candidates=save_npz(tmp_path / "c.npz", candidates, truth),
    )
    found = result.table("matches")
    assert found["index"].tolist() == list(range(4500))
    assert found.index[found.label != truth].tolist() == [4000]
    assert (found.label.isna()[4000], found.uncertainty[4000], found.belief[4000]) == (True, 1, 0)
    assert result.record["results"]["accuracy"] == 4499 / 4500


def test_labels_stay_text(dsfusion, tmp_path):
    names = ["<b>", "=1+1", "$\\x{$", "007", "NA"]
    templates = save_npz(tmp_path / "t.npz", glyphs(2, 5)[0], names * 2)
    result = dsfusion(
        "match",
        templates=templates,
        candidates=save_npz(tmp_path / "c.npz", glyphs(1, 5)[0], ["<i>", *names[1:]]),
    )
    assert result.table("matches").label.tolist() == names
    with (result.out / "matches.csv").open() as file:
        assert [row["label"] for row in csv.DictReader(file)] == ["<b>", "'=1+1", *names[2:]]
    assert "&lt;i&gt;" in result.report
    assert "<i>" not in result.report


@pytest.mark.parametrize("shape", [(144,), (12, 4, 3), (2, 72)])
def test_any_array_is_a_template(dsfusion, tmp_path, shape):
    images, labels = glyphs(8)
    result = dsfusion(
        "match", templates=save_npz(tmp_path / "t.npz", images.reshape(-1, *shape), labels), holdout=0.25
    )
    assert result.table("matches").label.tolist() == list("abcabc")
    assert result.table("matches")["index"].tolist() == list(range(18, 24))


@pytest.mark.parametrize(("name", "least"), [("mnist", 0.985), ("chars74k_digits.zip", 0.97)])
def test_real_data_as_it_lies(dsfusion, data, name, least):
    assert dsfusion("match", templates=data / name, holdout=0.2).record["results"]["accuracy"] > least


def test_demo(dsfusion):
    result = dsfusion("demo")
    assert result.record["results"]["accuracy"] > 0.95
    assert str(result.out / "report.html") in result.stdout
    assert result.report.count("data:image/png") >= 3


def test_from_a_users_session(spark):
    (templates, labels), (candidates, _) = glyphs(6, noise=2), glyphs(3, seed=1, noise=2)
    rows = [
        (image.tolist(), str(label), k // 3)
        for k, (image, label) in enumerate(zip(templates, labels, strict=True))
    ]
    known = spark.createDataFrame(rows, "array array<array<int>>, label string, source int").repartition(5)
    unknown = spark.createDataFrame([(image.tolist(),) for image in candidates], "array array<array<int>>")
    found = match_templates(known, unknown, method="paper").collect()
    expected = match_arrays(templates, labels, candidates, method="paper")
    assert [row.label for row in found] == expected.labels.tolist()
    assert [row.belief for row in found] == pytest.approx(expected.belief, abs=1e-6)
    with pytest.raises(InputError, match="more than one template"):
        match_templates(known.union(known), unknown)
    with pytest.raises(InputError, match="no column 'label'"):
        match_templates(unknown, unknown)


def test_confidence_and_prediction_sets(dsfusion, tmp_path):
    templates, candidates, known = glyphs(30), glyphs(100, seed=1, noise=8), glyphs(100, seed=2, noise=8)
    paths = {"templates": templates, "candidates": candidates, "calibration": known}
    paths = {name: save_npz(tmp_path / f"{name}.npz", *arrays) for name, arrays in paths.items()}
    result = dsfusion("match", **paths, coverage=0.95)
    found, expected = result.table("matches"), match_arrays(*templates, candidates[0], calibration=known)
    np.testing.assert_allclose(found.confidence, expected.confidence, atol=1e-3)
    sets = [set("abc" if text == "*" else text.split("|")) for text in found.prediction_set]
    assert (
        [len(labels) for labels in sets]
        == found.set_size.tolist()
        == expected.prediction_sets().sum(axis=1).tolist()
    )
    assert result.record["results"]["coverage"] == np.mean(
        [t in s for t, s in zip(found.truth, sets, strict=True)]
    )
    assert "How far to trust it" in result.report
    alone = save_npz(tmp_path / "one.npz", *glyphs(1))
    assert dsfusion("match", templates=alone, candidates=alone, coverage=0.9).refused("--calibration")


def test_new_classes_get_a_status_and_a_warning(dsfusion, tmp_path):
    candidates, truth = letters("AEKSOW", seed=1)
    candidates[0] = 255
    result = dsfusion(
        "match",
        templates=save_npz(tmp_path / "t.npz", *letters("AEKS", 3)),
        candidates=save_npz(tmp_path / "c.npz", candidates, truth),
        false_alarms=0.1,
    )
    found = result.table("matches")
    new = found[found.truth.isin(["O", "W"])]
    assert found.status[0] == "blank"
    assert (set(new.status), new.label.notna().all(), new.novelty.min()) == ({"unknown"}, True, 1)
    assert (found.status == "unknown").tolist()[1:] == (found.novelty > 0.905).tolist()[1:]
    assert "unlike the templates" in result.stderr
    assert result.report.index("unlike the templates") < result.report.index("Confusion matrix")


def test_candidates_of_any_size_in_files(dsfusion, tmp_path):
    """Small inverted letters, far off centre in a wide frame, are ordinary ones."""
    candidates, truth = letters("AEKS", 1, seed=1)
    wide = np.pad(255 - candidates, [(0, 0), (5, 60), (150, 10)])
    names = [f"{label}/{k}.png" for k, label in enumerate(truth)]
    templates = save_npz(tmp_path / "t.npz", *letters("AEKS"))
    result = dsfusion("match", templates=templates, candidates=save_images(tmp_path / "c", wide, names))
    assert result.record["results"]["accuracy"] == 1
    assert "size" in result.record["results"]["ignored"]
    assert "The match ignores position" in result.stderr
    assert not result.record["results"]["candidates_unlike_templates"]


def test_colour_in_files_and_its_flag(dsfusion, tmp_path):
    """The red and the green are equally bright."""
    images, _ = letters("AA", 1)
    inks = np.tile([[200, 0, 0], [0, 102, 0]], (len(images) // 2, 1))[:, None, None]
    coloured = (255 - (1 - images[..., None] / 255) * (255 - inks)).astype(np.uint8)
    folder = save_images(
        tmp_path / "t", coloured, [f"{('red', 'green')[k % 2]}/{k}.png" for k in range(len(images))]
    )
    results = dsfusion("match", templates=folder, holdout=0.3).record["results"]
    assert (results["accuracy"], results["matters"]) == (1, ["colour"])
    assert (
        dsfusion("match", templates=folder, holdout=0.3, ignore="colour").record["results"]["accuracy"] < 0.9
    )
    assert dsfusion("match", templates=folder, holdout=0.3, ignore="size", matters="size").refused("both")


def test_series_of_unequal_lengths(dsfusion, spark, tmp_path):
    (templates, labels), (candidates, truth) = (
        waves(4, lengths=(70, 110)),
        waves(4, seed=1, lengths=(80, 150)),
    )
    candidates[0][10:14] = np.nan
    for folder, arrays, names in (("t", templates, labels), ("c", candidates, truth)):
        for k, (array, name) in enumerate(zip(arrays, names, strict=True)):
            (tmp_path / folder / name).mkdir(parents=True, exist_ok=True)
            np.save(tmp_path / folder / name / f"{k}.npy", array)
    result = dsfusion("match", templates=tmp_path / "t", candidates=tmp_path / "c")
    assert result.record["results"]["accuracy"] == 1
    assert dsfusion("match", templates=tmp_path / "t", candidates=tmp_path / "c", method="paper").refused(
        "shape"
    )

    def table(arrays, names):
        rows = [
            ([None if np.isnan(x) else x for x in a.tolist()], str(n))
            for a, n in zip(arrays, names, strict=True)
        ]
        return spark.createDataFrame(rows, "array array<double>, label string")

    found = match_templates(table(templates, labels), table(candidates, truth)).collect()
    assert [row.label for row in found] == truth.tolist()


def test_fonts_against_handwriting(dsfusion, data):
    result = dsfusion("match", templates=data / "chars74k_digits.zip", candidates=data / "mnist")
    found = result.table("matches")
    is_right = found.label.str[-3:].astype(int) - 1 == found.truth.astype(int)
    assert is_right.mean() >= 0.8
    assert (~is_right & (found.confidence > 0.9)).mean() <= 0.03
    assert "light on dark" in result.stderr
    assert "accuracy" not in result.stdout  # the two name their classes differently
