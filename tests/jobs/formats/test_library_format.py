import io
import json
import pickle
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dsfusion_core import InputError
from dsfusion_core.matching.descriptions.base import Description
from dsfusion_jobs.formats.library.groups import DamagedPartError, group_as_row, read_groups
from dsfusion_jobs.formats.library.names import CLASSES, FUNCTIONS
from dsfusion_jobs.formats.library.objects import field_names, objects_from_bytes, objects_to_bytes
from dsfusion_jobs.match.contents import Contents, absent_from
from dsfusion_jobs.storage.files import LOCAL
from support.libraries import KINDS, fitted, in_memory, vectors

STORED = Path(__file__).parents[2] / "stored"


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_matcher_comes_back_and_answers_alike(kind):
    library, matcher = fitted(kind)
    loaded = objects_from_bytes(objects_to_bytes(matcher), "matcher.npz")
    candidates = KINDS[kind][0](1)[0].astype(np.float32)
    candidates[::3] += np.random.default_rng(0).normal(0, 2 * candidates.std(), candidates[::3].shape)
    before, after = (one.match(library, one.describe(candidates)) for one in (matcher, loaded))
    np.testing.assert_array_equal(after.belief, before.belief)
    np.testing.assert_array_equal(after.confidence, before.confidence)
    assert loaded.summary() == matcher.summary()
    if loaded.main.sign_check is not None:
        assert loaded.main.sign_check.description is loaded.main.views[0].description


def test_those_kinds_hold_every_stored_class():
    """So a class that any of them gains, and that has no stored name, fails the test above."""
    trees = "".join(
        np.load(io.BytesIO(objects_to_bytes(fitted(kind)[1])))["tree"].tobytes().decode() for kind in KINDS
    )
    unused = {name for name in [*CLASSES, *FUNCTIONS] if f'"{name}"' not in trees}
    assert unused <= {"origin", "array-form"}  # which are stored beside a matcher
    ours = {kind for kind in Description.__subclasses__() if kind.__module__.startswith("dsfusion")}
    assert ours <= set(CLASSES.values())


def test_stored_classes_keep_their_fields():
    """A change needs a new format version, and a migration for the old one."""
    released = json.loads((STORED / "library-1" / "fields.json").read_text())
    assert {name: field_names(CLASSES[name]) for name in released["classes"]} == released["classes"]
    assert set(released["functions"]) <= set(FUNCTIONS)


def test_nothing_but_the_named_classes_is_stored_or_loaded():
    for strange in (print, Path("x"), np.array([None])):
        with pytest.raises(TypeError, match="no stored name"):
            objects_to_bytes([strange])
    for node in (["function", "print"], ["object", 0, "pathlib.Path", {}]):
        content = io.BytesIO()
        np.savez(content, tree=np.frombuffer(json.dumps(node).encode(), np.uint8))
        with pytest.raises(InputError, match="which no dsfusion library does"):
            objects_from_bytes(content.getvalue(), "matcher.npz")


def test_a_changed_byte_never_changes_a_group_unnoticed(tmp_path):
    group = in_memory(*vectors(3, size=4)).sources
    path = tmp_path / "part.parquet"
    pq.write_table(pa.concat_tables([group_as_row(group, "id")] * 2), path, row_group_size=1)
    whole = path.read_bytes()
    with pytest.raises(DamagedPartError):
        list(read_groups(LOCAL, str(path), range(2), "another id"))
    n_refused = 0
    for position in range(0, len(whole), 7):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 4]) + whole[position + 1 :])
        try:
            found = list(read_groups(LOCAL, str(path), range(2), "id"))
        except DamagedPartError:
            n_refused += 1
        else:
            assert [pickle.dumps(one) for one in found] == [pickle.dumps(found[0])] * 2
            np.testing.assert_array_equal(found[0].templates, group.templates)
    assert n_refused > 50


def contents(*templates, dtype=np.uint8):
    """Each is "VALUE LABEL", or "VALUE LABEL SOURCE"."""
    values, labels, sources = np.array([[*template.split(), ""][:3] for template in templates]).T
    arrays = np.column_stack([values.astype(int), np.zeros(len(values))]).astype(dtype)
    return Contents.of(arrays, labels, sources, np.array(["a", "b"]))


@pytest.mark.parametrize(
    ("saved", "new", "added"),
    [
        (["1 a", "2 a"], ["2 a", "3 a", "1 a"], [1]),
        (["1 a"], ["1 a", "1 a", "1 b"], [1, 2]),
        (["1 a", "1 a"], ["1 a", "1 a"], []),
        (["1 a arial"], ["1 a times", "1 a arial"], [0]),
        (["1 a"], ["1 a arial", "1 a times"], [1]),
        (["1 a arial", "1 a times"], ["1 a", "1 a", "1 a"], [2]),
    ],
)
def test_templates_are_known_by_content(saved, new, added):
    assert np.flatnonzero(absent_from(contents(*new, dtype=np.float64), contents(*saved))).tolist() == added


def test_a_series_is_the_same_however_far_it_is_filled_up():
    short, filled = (
        Contents.of(np.array([row]), np.array(["a"]), None, np.array(["a"]))
        for row in ([1, np.nan, 2], [1, -np.nan, 2, np.nan, np.nan])
    )
    assert not absent_from(filled, short).any()
