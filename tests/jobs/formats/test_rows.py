"""Arrow columns and Parquet files as blocks of arrays, with no Spark."""

import io
from uuid import UUID

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from PIL import Image

from dsfusion_core import InputError
from dsfusion_jobs.formats.images.columns import ColumnNames
from dsfusion_jobs.formats.images.form import ArrayForm
from dsfusion_jobs.formats.images.parquet import is_parquet_of_items, list_row_groups, read_row_groups
from dsfusion_jobs.formats.images.rows import Rows
from dsfusion_jobs.formats.tables.listing import list_parts
from dsfusion_jobs.storage.files import LOCAL

STACK = np.arange(24).reshape(4, 2, 3)
VECTOR = pa.struct(
    {"type": pa.int8(), "size": pa.int32(), "indices": pa.list_(pa.int32()), "values": pa.list_(pa.float64())}
)


def block(form, **columns):
    data = pa.table(columns)
    return Rows("t", data, 10 + np.arange(len(data))).as_block(form)[0]


def png(image):
    content = io.BytesIO()
    Image.fromarray(image).save(content, "PNG")
    return content.getvalue()


@pytest.mark.parametrize(
    "column",
    [
        pa.array(STACK.tolist()),
        pa.array(STACK.tolist(), pa.large_list(pa.list_(pa.float32(), 3))),
        pa.array(STACK.tolist(), pa.list_(pa.list_(pa.decimal128(5, 1)))),
        pa.array(STACK.reshape(4, 6).tolist(), pa.list_(pa.uint8(), 6)),
        pa.array(STACK[..., None].tolist()),
        pa.FixedShapeTensorArray.from_numpy_ndarray(STACK),
        pa.chunked_array([STACK[:3].tolist(), STACK[3:].tolist()]),
    ],
    ids=lambda column: str(column.type),
)
def test_every_kind_of_list_gives_the_stack(column):
    assert np.array_equal(block(ArrayForm((2, 3)), array=column[1:]).arrays, STACK[1:])


def test_dense_and_sparse_vectors():
    vectors = [(1, None, None, [1, 2, 3]), (0, 3, [2], [5]), (0, 3, [], []), (1, None, None, [7, 8, 9])]
    arrays = block(ArrayForm((3,)), array=pa.array(vectors, VECTOR)[1:]).arrays
    assert arrays.tolist() == [[0, 0, 5], [0, 0, 0], [7, 8, 9]]
    with pytest.raises(InputError, match=r"row 11 .*indices"):
        block(ArrayForm((3,)), array=pa.array([vectors[0], (0, 3, [3], [5])], VECTOR))


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (None, "null array"),
        ([], "empty array"),
        ([[], []], "empty array"),
        ([[1, 2, 3], [4, 5]], "ragged"),
        ([[1, 2], [3, 4, 5, 6]], "ragged"),
        ([None, [1, 2, 3]], "ragged"),
        ([[1, 2, 3], [4, None, 6]], "null or NaN"),
        ([[1, 2, 3], [4, np.nan, 6]], "null or NaN"),
        ([[1, 2, 3], [4, np.inf, 6]], "infinity"),
        ([[1, 2], [3, 4], [5, 6]], r"shape \(3, 2\), but the templates \(2, 3\)"),
    ],
)
@pytest.mark.parametrize("row", [0, 3])
def test_a_faulty_array_is_named(array, cause, row):
    arrays = STACK.tolist()
    arrays[row] = array
    with pytest.raises(InputError, match=rf"t: row {10 + row} \(from 0; id '{'abcd'[row]}'\) .*{cause}"):
        block(ArrayForm((2, 3)), array=arrays, id=list("abcd"))


def test_series_keep_their_gaps_and_only_a_chosen_size_resizes():
    series = block(ArrayForm((3,), allows_gaps=True), array=[[1, None, 3], [4, 5]]).arrays
    assert np.array_equal(series, [[1, np.nan, 3], [4, 5, np.nan]], equal_nan=True)
    images = [np.eye(16).tolist()]
    assert block(ArrayForm((16, 16)).resized((8, 8)), array=images).arrays.shape == (1, 8, 8)
    with pytest.raises(InputError, match=r"row 10 .*--size"):
        block(ArrayForm((8, 8)), array=images)


def test_encoded_images_and_text():
    images = STACK.astype(np.uint8)[:2]
    content = [png(image) for image in images]
    form = ArrayForm((2, 3), of_pictures=True)
    found = block(
        form, content=[{"bytes": file, "path": ""} for file in content], label=[7.0, 2.5], id=[5, 4]
    )
    assert np.array_equal(found.arrays, images)
    assert (found.labels.tolist(), found.names.tolist(), found.sources) == (["7", "2.5"], ["5", "4"], None)
    for faulty, cause in [(None, "null content"), (b"text", "not a readable"), (content[1][:45], "damaged")]:
        with pytest.raises(InputError, match=f"row 11 .*{cause}"):
            block(form, content=[content[0], faulty])
    with pytest.raises(InputError, match=r"row 11 .*null or empty label"):
        block(form, content=content, label=["a", None])


def test_rows_are_numbered_across_files_and_read_in_bounded_batches(tmp_path):
    data = pa.table({"Pixels": STACK.tolist(), "label": list("bbba")})
    pq.write_to_dataset(data, tmp_path, ["label"], basename_template="p{i}.parquet")
    (tmp_path / "_SUCCESS").touch()
    names = ColumnNames(array="pixels")
    assert is_parquet_of_items(LOCAL, str(tmp_path), names)
    groups = list_row_groups(LOCAL, list_parts(LOCAL, str(tmp_path)), names, ())
    assert [group.rows for group in groups] == [range(1), range(1, 4)]
    first, second = read_row_groups(LOCAL, str(tmp_path), groups[1:], ["array", "label"], most_rows=2)
    assert np.array_equal(first.lists().stacked(), STACK[:2])
    assert second.text("label").tolist() == ["b"]
    assert second.name_row(0) == f"{tmp_path}: row 3 (from 0; in label=b/p0.parquet)"


@pytest.mark.parametrize(
    ("columns", "names", "message"),
    [
        ({"vector": [[1.0]]}, ColumnNames(), "no column 'array' or 'content'.*vector.*--array-column"),
        ({"array": ["1, 2"]}, ColumnNames(), "holds string. It should hold lists of numbers"),
        ({"array": [[1.0]]}, ColumnNames(label="kind"), "--label-column: .* no column 'kind'"),
    ],
)
def test_wrong_columns(tmp_path, columns, names, message):
    path = str(tmp_path / "t.parquet")
    pq.write_table(pa.table(columns), path)
    assert is_parquet_of_items(LOCAL, path, names)
    with pytest.raises(InputError, match=message):
        list_row_groups(LOCAL, list_parts(LOCAL, path), names, ("label",))


def test_a_manifest_is_not_a_table_of_items(tmp_path):
    pq.write_table(
        pa.table({"path": ["a.png"], "content": ["a cat"], "box": [[1, 2]]}), tmp_path / "m.parquet"
    )
    assert not is_parquet_of_items(LOCAL, str(tmp_path / "m.parquet"), ColumnNames())


@pytest.mark.parametrize("kind", [pa.binary_view(), pa.dictionary(pa.int32(), pa.binary())], ids=str)
def test_views_dictionaries_and_uuids_are_read_as_their_values(tmp_path, kind):
    ids = [UUID(int=2**127 + number) for number in range(4)]
    columns = {
        "content": pa.array([png(image) for image in STACK.astype(np.uint8)], kind),
        "id": pa.array([value.bytes for value in ids], pa.uuid()),
        "label": pa.array(list("abab"), pa.string_view()),
    }
    path = str(tmp_path / "t.parquet")
    pq.write_table(pa.table(columns), path)
    groups = list_row_groups(LOCAL, list_parts(LOCAL, path), ColumnNames(), ())
    (rows,) = read_row_groups(LOCAL, path, groups, list(columns), 10)
    rows = rows.take(np.array([1, 2]))
    assert np.array_equal(rows.as_block(ArrayForm((2, 3)))[0].arrays, STACK[1:3])
    assert rows.text("id").tolist() == [str(value) for value in ids[1:3]]
    assert rows.text("label").tolist() == ["b", "a"]
