import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dsfusion_core import InputError
from dsfusion_core.belief import fuse_votes
from dsfusion_jobs.combine import combine_votes
from dsfusion_jobs.combine.votes.layouts import Columns, read_probabilities, read_votes
from dsfusion_jobs.formats.tables.reader import read_table
from dsfusion_jobs.storage.files import LOCAL
from support.votes import crowd

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture
def write(tmp_path):
    def as_file(name, rows):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(rows if isinstance(rows, str) else rows.to_csv(index=False))
        return path

    return as_file


def by_item(decisions):
    return decisions.astype({"item": str}).set_index("item").sort_index()


def test_spark_gives_what_memory_does_on_any_partitions(dsfusion, write):
    made = crowd(300, [0.9, 0.8, 0.7, 0.7, 0.33], per_item=4)
    votes = pd.concat([made.votes, made.votes[made.votes.source == 3].assign(source=5)])
    truth = made.truth[:40].rename_axis("item").reset_index(name="label")
    expected = fuse_votes(votes, truth=truth, coverage=0.9)
    result = dsfusion(
        "combine", votes=write("v.csv", votes), truth=write("t.csv", truth), coverage=0.9, partitions=8
    )

    found = by_item(result.table("decisions"))
    wanted = by_item(expected.decisions)
    for column in ("confidence", "belief", "uncertainty", "conflict"):
        np.testing.assert_allclose(found[column], wanted[column], rtol=1e-7)
    assert found.prediction_set.tolist() == wanted.prediction_set.tolist()
    sources = result.table("sources").sort_values("source")
    np.testing.assert_array_equal(sources.accuracy, expected.sources.accuracy)
    assert sources.copying.tolist() == [False, False, False, True, False, True]
    assert result.table("review").item.tolist() == expected.review.item.astype(str).tolist()
    assert result.record["results"]["held_out"] == pytest.approx(expected.held_out)
    for words in ("How good each source is", "What checking some items would gain", "copy each other"):
        assert words in result.report


def test_votes_probabilities_and_evidence_mix(dsfusion, write):
    """The votes are as pandas writes a table with gaps, and the probabilities as predict does."""
    flags = {
        "votes": write("v.csv", "id;first;second\n0;1.0;1.0\n1;;2.0\n2;;\n"),
        "probabilities": write(
            "night/predictions.csv", "row,predicted,score_1,score_2,confidence\n0,2,0.4,0.6,0.6\n1,,,,\n"
        ),
    }
    alone = dsfusion("combine", **flags)
    evidence = write("e.csv", "item,source,focal,mass\n1,radar,1,0.9\n1,radar,*,0.1\n3,radar,2,1\n")
    mixed = dsfusion("combine", **flags, evidence=evidence, rule="yager")
    decisions = by_item(mixed.table("decisions"))
    assert by_item(alone.table("decisions")).label.tolist()[:2] == ["1", "2"]
    assert decisions.status.tolist() == ["decided", "decided", "no evidence", "decided"]
    assert decisions.sources.tolist() == [3, 2, 0, 1]
    assert decisions.label["1"] == "1"
    assert decisions.confidence["3"] > 0.99
    sources = mixed.table("sources").set_index("source")
    assert set(sources.index) == {"first", "second", "predictions", "radar"}
    assert np.isnan(sources.accuracy["radar"])
    assert "cannot be seen" in mixed.report


def test_two_days_in_a_state_are_one_run(dsfusion, write, tmp_path):
    """The state begins as a stored one of format 1, which holds only evidence on the item x."""
    votes = crowd(200, [0.9, 0.7, 0.6, 0.1], n_labels=2).votes.replace({"label": {0: "a", 1: "b"}})
    state = shutil.copytree(STORED / "state-1", tmp_path / "state")
    assert dsfusion("combine", votes=write("1.csv", votes[:700]), state=state).status == 0
    assert json.loads((state / "state.json").read_text())["format_version"] == 2
    second = dsfusion("combine", votes=write("2.csv", votes[600:]), state=state)
    assert "Left out 100 votes" in second.stderr

    # The evidence on x moves the labels' shares a little.
    found = by_item(second.table("decisions"))
    assert found.belief["x"] == pytest.approx(0.5)
    np.testing.assert_allclose(
        found.confidence.drop("x"), by_item(fuse_votes(votes).decisions).confidence, atol=5e-3
    )


def test_a_stored_state_of_format_2_opens(dsfusion, write, tmp_path):
    """It holds simulated votes, in which the source 3 is reliably wrong, and 20 truths."""
    state = shutil.copytree(STORED / "state-2", tmp_path / "state")
    today = write("v.csv", "item,source,label\nnew,3,0\n")
    result = dsfusion("combine", votes=today, state=state)
    assert by_item(result.table("decisions")).label["new"] == "1"
    assert (result.record["counts"]["votes"], result.record["counts"]["items_with_truth"]) == (401, 20)

    saved = pd.read_parquet(state / "votes.parquet")
    saved[1:].to_parquet(state / "votes.parquet")
    assert dsfusion("combine", votes=today, state=state).refused("votes.parquet has lost or gained rows")


def test_dataframes_under_a_rule_that_takes_sources_in_order(spark):
    rows = [("x", "b", "cat"), ("x", "d", "dog|fox"), ("y", "b", "dog"), ("y", "d", None)]
    votes = spark.createDataFrame(rows, ["task", "worker", "label"])
    combined = combine_votes(votes, rule="pcr5")
    expected = fuse_votes(votes.toPandas(), rule="pcr5")
    np.testing.assert_allclose(by_item(combined.decisions.toPandas()).belief, expected.decisions.belief)
    assert combined.review.count() == 2
    assert combined.sources.count() == 2


@pytest.mark.parametrize(
    ("text", "columns", "words"),
    [
        ("item,annotator,answer\nx,s,a\nx,t,b\n", Columns(), "--source-column and --label-column"),
        ("item,annotator,label\nx,s,a\n", Columns(), "no column 'source'"),
        ("photo,first\nx,a\n", Columns(), "--item-column"),
        ("item,first,Gold\nx,a,b\n", Columns(), "'Gold' would be taken for a source"),
        (
            "item,first,text\n" + "".join(f"{k},a,t{k}\n" for k in range(99)),
            Columns(),
            "'text' differs in most rows",
        ),
        (
            "item,source,label,p\nx,s,a,0.5\nx,t,a,80\n",
            Columns(confidence="p"),
            "line 3: the confidence is 80",
        ),
        ("item,source,label\nx,,a\n", Columns(), "line 2: the source is empty"),
    ],
)
def test_tables_that_could_be_misread(write, text, columns, words):
    with pytest.raises(InputError, match=words):
        read_votes(read_table(LOCAL, str(write("v.csv", text))), columns)


def test_named_columns_are_read(write):
    table = read_table(LOCAL, str(write("v.csv", "Photo,Who,Said,truth\nx,s,a,b\n")))
    rows = read_votes(table, Columns("photo", "who", "said"))
    assert (rows.item.at(0), rows.source.at(0), rows.answer.at(0)) == ("x", "s", "a")
    assert read_votes(table, Columns("photo", sources=("Who", "Said"))).answer.decoded().to_pylist() == [
        "s",
        "a",
    ]


def test_scores_that_are_no_probabilities(write):
    table = read_table(LOCAL, str(write("p.csv", "item,source,a,b\nx,s,0.5,0.5\ny,s,2.5,-1.5\n")))
    with pytest.raises(InputError, match=r"line 3.*the least is -1\.5"):
        read_probabilities(table, Columns(), "p")


def test_the_demo_finds_what_it_planted(dsfusion):
    sources = dsfusion("demo", "votes").table("sources").set_index("source")
    assert set(sources.index[sources.copying]) == {"hasty", "bot-1", "bot-2", "bot-3", "bot-4"}
    assert (sources.random.idxmax(), sources.contrary.idxmax(), sources.accuracy.idxmax()) == (
        "guesser",
        "prankster",
        "expert",
    )
