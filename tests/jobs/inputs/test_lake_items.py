"""Templates and candidates in Parquet and catalog tables give what the same arrays give in memory."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.ml.linalg import Vectors

from dsfusion_core import InputError
from dsfusion_core.matching import match_arrays
from dsfusion_jobs.formats.images.block import Block
from dsfusion_jobs.formats.images.columns import ColumnNames
from dsfusion_jobs.inputs.images import open_templates
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.runtime.session import input_errors
from dsfusion_jobs.runtime.settings import JobSettings
from support.images import glyphs, save_images

TEMPLATES, LABELS = glyphs(4, noise=1)
CANDIDATES, TRUTH = glyphs(2, seed=1, noise=1)
EXPECTED = match_arrays(TEMPLATES, LABELS, CANDIDATES, method="paper")


def save(path, row_group_size=None, **columns):
    pq.write_table(pa.table(columns), path, row_group_size=row_group_size)
    return str(path)


@pytest.fixture
def load(spark, storage, tmp_path):
    """The partitions of blocks that templates are read as."""

    def partitions(path, labels=None, keep=None, **columns):
        run = Run("match", spark, storage, JobSettings(partitions=3), str(tmp_path / "out"), "")
        templates = open_templates(run, str(path), labels, "auto", ColumnNames(**columns))
        return templates.load(run, templates.usual_form(), "templates", keep).glom().collect()

    return partitions


def joined(partitions):
    return Block.join([block for partition in partitions for block in partition])


def test_partition_folders_on_hadoop_against_binary_files(dsfusion, spark, mounted, tmp_path):
    data = pa.table({"pixels": TEMPLATES.tolist(), "kind": LABELS, "font": np.arange(12) // 3})
    pq.write_to_dataset(data, tmp_path / "t", ["kind"])
    save_images(tmp_path / "png", CANDIDATES, [f"{k}.png" for k in range(6)])
    files = spark.read.format("binaryFile").load(str(tmp_path / "png"))
    files.coalesce(1).sortWithinPartitions("path").write.parquet(str(tmp_path / "c"))
    columns = {"array_column": "pixels", "label_column": "kind", "source_column": "font"}
    result = dsfusion(
        "match", templates=mounted(tmp_path / "t"), candidates=tmp_path / "c", method="paper", **columns
    )
    matches = result.table("matches")
    assert matches.belief.to_numpy() == pytest.approx(EXPECTED.belief, abs=1e-6)
    assert matches.candidate.tolist() == [f"file:{tmp_path}/png/{k}.png" for k in range(6)]


def test_a_null_label_ends_the_job(dsfusion, tmp_path):
    path = save(tmp_path / "t.parquet", 5, array=TEMPLATES.tolist(), label=[*LABELS[:7], None, *LABELS[8:]])
    assert dsfusion("match", templates=path, holdout=0.25).refused("t.parquet: row 7", "null or empty label")


def test_a_catalog_table_of_vectors_comes_in_the_order_of_its_files(load, spark, tmp_path):
    # Spark itself would start with the largest file, which is the last.
    vectors = np.random.default_rng(0).normal(size=(60, 5))
    vectors[::2, :4] = 0
    labels = ["a"] * 5 + ["b"] * 15 + ["c"] * 40
    rows = [
        (k, Vectors.dense(vector) if k % 2 else Vectors.sparse(5, [4], vector[4:]), labels[k])
        for k, vector in enumerate(vectors)
    ]
    frame = spark.createDataFrame(rows, ["id", "features", "label"]).coalesce(1)
    frame.write.partitionBy("label").saveAsTable("default.vectors", path=str(tmp_path / "v"))
    frame.createTempView("view_of_vectors")
    try:
        for path in ("table:default.vectors", "table:view_of_vectors", tmp_path / "v"):
            block = joined(load(path, array="features"))
            assert np.array_equal(block.arrays, vectors)
            assert block.labels.tolist() == labels
            assert block.names.astype(int).tolist() == block.index.tolist() == list(range(60))
    finally:
        spark.sql("DROP TABLE default.vectors")
        spark.catalog.dropTempView("view_of_vectors")


def test_one_large_row_group_is_dealt_out_in_order(load, tmp_path):
    vectors = np.random.default_rng(0).normal(size=(30_000, 20)).astype(np.float32)
    path = save(tmp_path / "t.parquet", array=pa.FixedSizeListArray.from_arrays(vectors.ravel(), 20))
    np.save(tmp_path / "labels.npy", np.arange(30_000) % 7)
    keep = np.arange(30_000) % 5 > 0
    partitions = load(path, str(tmp_path / "labels.npy"), keep)
    assert len(partitions) >= 3 and all(partitions)
    block = joined(partitions)
    assert np.array_equal(block.arrays, vectors[keep])
    assert np.array_equal(block.labels.astype(int), np.flatnonzero(keep) % 7)


def test_one_short_template_is_a_fault_and_many_are_series(load, tmp_path):
    labels = ["a", "b"] * 15
    series = [list(range(20 + k)) for k in range(30)]
    block = joined(load(save(tmp_path / "s.parquet", array=series, label=labels)))
    assert np.isfinite(block.arrays).sum(axis=1).tolist() == list(range(20, 50))

    vectors = [list(range(19 if k == 4 else 20)) for k in range(30)]
    with pytest.raises(InputError, match=r"row 4 .* shape \(19,\)"), input_errors():
        load(save(tmp_path / "v.parquet", array=vectors, label=labels))
