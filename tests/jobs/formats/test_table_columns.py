"""What columns hold: identifiers, vectors, sets, and labels in two spellings."""

import numpy as np
import pyarrow as pa
import pytest

from dsfusion_core import InputError
from dsfusion_jobs.classify.giveaways import giveaway_warnings
from dsfusion_jobs.combine.labels import check_separators
from dsfusion_jobs.formats.tables.account import account_of_table
from dsfusion_jobs.formats.tables.roles import column_roles, role_warnings
from dsfusion_jobs.formats.tables.sets import coded_sets
from dsfusion_jobs.formats.tables.spellings import one_spelling
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.formats.tables.vectors import with_vectors_spread

NOISE = np.random.default_rng(0).normal(size=40)


def table_of(columns):
    data = pa.table(columns)
    return Table("t", data, np.arange(1, len(data) + 1), "row")


@pytest.mark.parametrize(
    ("name", "values", "role"),
    [
        ("Nummer", np.arange(101, 141), "identifier"),
        ("_c0", np.tile(np.arange(20), 2), "identifier"),
        ("...1", np.argsort(NOISE), "identifier"),
        ("X", np.arange(40) ** 2, "identifier"),
        ("patientID", np.repeat([71, 13], 20), "identifier"),
        ("X", NOISE, "feature"),
        ("index", np.round(NOISE * 9), "feature"),
        ("lipid", np.arange(40) ** 2, "feature"),
    ],
)
def test_identifiers_are_no_features_unless_asked_for(name, values, role):
    table = table_of({"a": NOISE, name: values, "y": ["p", "q"] * 20})
    roles = column_roles(table, label=2)
    assert [column.role for column in roles] == ["feature", role, "label"]
    assert (repr(name) in "".join(role_warnings("t", roles))) == (role == "identifier")
    assert [column.role for column in column_roles(table, 2, columns=[name])] == [
        "left out",
        "feature",
        "label",
    ]


def test_the_account_of_a_table():
    account = account_of_table(table_of({"id": [4, 2, 9], "v": [[1], [2], [4]], "label": ["1", "1.0", ""]}))
    assert [part[:2] for part in account.parts] == [
        ("id", "identifier"),
        ("v[0]", "feature"),
        ("label", "label"),
    ]
    assert (account.facts["labels"], account.facts["rows with no label"]) == ("1 label: 1 (2)", "1")
    votes = account_of_table(table_of({"Task": [1], "worker": [2], "label": [3], "at": [4]}))
    assert [part.role for part in votes.parts] == ["item", "source", "vote", "left out"]


def test_a_feature_that_gives_the_label_away_is_named():
    classes = np.arange(40) % 2
    x = np.column_stack(
        [NOISE, NOISE + 20 * classes, np.arange(40) % 4, classes, 1 - classes, NOISE + classes]
    )
    (warning,) = giveaway_warnings(x, ["a", "dose", "ward", "site=p", "site=q", "b"], classes.astype(str))
    assert ": 'dose', 'ward', 'site'." in warning


@pytest.mark.parametrize(
    "column",
    [
        [[0, 2.5], None, [3, 0]],
        pa.array([[0, 2.5], None, [3, 0]], pa.list_(pa.float32(), 2)),
        ["[0, 2.5]", "", "[3.  0. ]"],
        [
            {"type": 0, "size": 2, "indices": [1], "values": [2.5]},
            None,
            {"type": 1, "size": None, "indices": None, "values": [3, 0]},
        ],
    ],
)
def test_a_vector_is_a_column_for_each_entry(column):
    table = with_vectors_spread(table_of({"v": column, "bin": ["[0, 1)", "[1, 2]", ""]}))
    assert table.names == ["v[0]", "v[1]", "bin"]
    np.testing.assert_array_equal([table.numbers(0), table.numbers(1)], [[0, np.nan, 3], [2.5, np.nan, 0]])


def test_vectors_of_two_lengths_are_refused():
    with pytest.raises(InputError, match="row 2: the v has 1 entries"):
        with_vectors_spread(table_of({"v": [[1, 2], [3]]}))


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        (["a", "b"], "a|b"),
        ([1, 2], "1|2"),
        (str(("a", "it's")), "a|it's"),
        (str(("a",)), "a"),
        (str(frozenset({"a, b"})), "a, b"),
        (str({1, 2}), "1|2"),
        (str(frozenset()), "{}"),
        (str(np.array(["a", "b"])), "a|b"),
        (str(list(np.array(["a", "b"]))), "a|b"),
        ('["h\\u00e9ron"]', "héron"),
        ('c("a", "b")', "a|b"),
        ("[a, b]", "a|b"),
        ("(none)", "(none)"),
        ("(1-2)", "(1-2)"),
        ("(0, 10]", "(0, 10]"),
        ("[stored]", "[stored]"),
    ],
)
def test_sets_as_programs_write_them(cell, expected):
    assert coded_sets(table_of({"focal": [cell]}), "focal", {"[stored]"}).at(0) == expected


def test_a_comma_between_labels_is_not_taken_for_one_label():
    with pytest.raises(InputError, match=r"'a, b' could be a set.*a\|b"):
        check_separators({"a, b"}, {"a", "b"}, "t")
    assert "one label" in check_separators({"a,c"}, {"a", "b"}, "t")[0]
    assert check_separators({"Smith, J"}, {"a"}, "t") == []


def test_only_a_label_with_two_spellings_changes():
    standard, remarks = one_spelling(["1", "1.0", "2.0", "01", "e\u0301", "\xe9", "Bird", "bird"])
    assert standard == {"1.0": "1", "e\u0301": "\xe9"}
    assert "'Bird', 'bird'" in remarks[1]
    assert one_spelling(["1", "2"], fixed=["1.0", "2", "2.0"]).standard == {"1": "1.0"}
