import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dsfusion_core import InputError
from dsfusion_core.belief import RULES
from dsfusion_jobs.combine import combine_evidence
from dsfusion_jobs.inputs import tables as spread
from dsfusion_jobs.runtime import output
from support.fractions import exact, named, random_mass

FRAME = list("abcd")
COLUMNS = ["item", "source", "focal", "mass"]
HEADER = "item,source,focal,mass\n"


def rows_of(evidence, frame=FRAME):
    """From {item: [mass function of source s0, of s1, ...]}, shuffled."""
    rows = [
        (item, f"s{k}", focal, mass)
        for item, sources in evidence.items()
        for k, source in enumerate(sources)
        for focal, mass in named(source, frame).items()
    ]
    return pd.DataFrame(rows, columns=COLUMNS).sample(frac=1, random_state=0)


def random_evidence(items, sources):
    random = np.random.default_rng(0)
    return {f"{k:03d}": [random_mass(random, FRAME) for _ in range(sources)] for k in range(items)}


def masses(result):
    return {(row.item, row.focal): row.mass for row in result.table("fused").itertuples()}


def opposed(count):
    sets = ["a|b"] * count + ["c|d"] * (count + 1)
    rows = [("x", f"s{k}", focal, mass) for k, s in enumerate(sets) for focal, mass in ((s, 0.3), ("*", 0.7))]
    return pd.DataFrame(rows, columns=COLUMNS)


@pytest.fixture
def combine(dsfusion, tmp_path):
    def run(evidence, **flags):
        path = tmp_path / "evidence.csv"
        path.write_text(evidence if isinstance(evidence, str) else evidence.to_csv(index=False))
        return dsfusion("combine", evidence=path, **flags)

    return run


@pytest.mark.parametrize("rule", RULES)
def test_each_rule_agrees_with_fractions(combine, rule):
    evidence = random_evidence(6, 3)
    expected = {
        (item, focal): mass
        for item, sources in evidence.items()
        for focal, mass in named(exact(rule, sources, FRAME), FRAME).items()
    }
    assert masses(combine(rows_of(evidence), rule=rule, partitions=3)) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("partitions", [1, 16])
def test_thirty_thousand_opposed_sources(combine, partitions):
    result = combine(opposed(15_000), partitions=partitions)
    assert masses(result) == pytest.approx({("x", "a|b"): 7 / 17, ("x", "c|d"): 10 / 17}, abs=1e-11)
    assert result.table("decisions").conflict[0] == pytest.approx(-15_000 * np.log(0.7) - np.log(1.7))
    assert result.table("sources").disagreement[0] == pytest.approx(0.09 * 15_001 / 30_000)


@pytest.mark.parametrize("rule", ["pcr5", "murphy", "cautious"])
def test_partitions_change_nothing(combine, rule):
    evidence = pd.concat([rows_of(random_evidence(20, 3)), opposed(600)])
    one, many = (combine(evidence, rule=rule, partitions=count) for count in (1, 9))
    assert masses(many) == pytest.approx(masses(one), abs=1e-12)


def test_decisions_and_sources(combine):
    text = """item,source,focal,mass,reliability
        007,camera,a,1,0.6
        007,radar,b | a,0.5,
        007,radar,*,0.5,
        007,faulty,c,0.4999,1
        007,faulty,*,0.4999,
        clash,camera,a,1,
        clash,faulty,b,1,
        blank,camera,a,1,0
        even,radar,a|b,1,
        weak,radar,a,0.1,
        weak,radar,*,0.9,
    """
    result = combine(text, abstain_below=0.5)
    found = result.table("decisions").set_index("item")
    assert found.status.to_dict() == {
        "007": "decided", "blank": "no evidence", "clash": "total conflict", "even": "tie", "weak": "abstained",
    }  # fmt: skip
    assert found.label.dropna().to_dict() == {"007": "a"}
    # Surviving masses: a 0.3, a|b 0.1, c 0.1 and * 0.1.
    columns = ["belief", "plausibility", "uncertainty", "conflict", "pignistic"]
    assert found.loc["007", columns].tolist() == pytest.approx([1 / 2, 5 / 6, 1 / 6, -np.log(0.6), 23 / 36])
    assert (found.conflict["clash"], found.uncertainty["blank"], result.status) == (np.inf, 1, 0)
    sources = result.table("sources").set_index("source").disagreement
    assert sources.to_dict() == pytest.approx(
        {"faulty": (0.275 + 1) / 2, "camera": (0.15 + 1) / 2, "radar": 0.125}
    )
    assert "'faulty' disagrees most" in result.stdout


@pytest.mark.parametrize(("decision", "label"), [("belief", "a"), ("plausibility", "b"), ("pignistic", "a")])
def test_the_criterion(combine, decision, label):
    text = HEADER + "x,s,a,0.4\nx,s,b|c,0.3\nx,s,b|d,0.3\n"
    assert combine(text, decision=decision).table("decisions").label[0] == label


@pytest.mark.parametrize("batches", [3, pytest.param(10, marks=pytest.mark.slow)])
def test_batches_equal_one_run(combine, tmp_path, batches):
    evidence = pd.concat([rows_of(random_evidence(4, 10)), opposed(1500)])
    late = pd.DataFrame(
        [("000", "s9x", "e", 0.9), ("000", "s9x", "*", 0.1), ("001", "s0x", "a|b|c|d", 1)], columns=COLUMNS
    )
    evidence = pd.concat([evidence, late])
    for _, batch in evidence.groupby(evidence.source.str[1].map(ord) % batches):
        last = combine(batch, state=tmp_path / "state")
    whole = combine(evidence)
    assert masses(last) == pytest.approx(masses(whole), abs=1e-11)
    pd.testing.assert_frame_equal(last.table("decisions"), whole.table("decisions"))
    again = combine(evidence, state=tmp_path / "state", partitions=5)
    assert masses(again) == pytest.approx(masses(whole), abs=1e-11)
    assert again.record["counts"]["new_statements"] == 0


@pytest.mark.parametrize("rule", ["murphy", "cautious", "disjunctive"])
def test_other_rules_keep_a_state(combine, tmp_path, mounted, rule):
    evidence = rows_of(random_evidence(5, 4))
    combine(evidence[evidence.source < "s3"], rule=rule, frame="a,b,c,d", state=mounted(tmp_path / "state"))
    added = combine(evidence[evidence.source > "s1"], rule=rule, state=mounted(tmp_path / "state"))
    assert masses(added) == pytest.approx(masses(combine(evidence, rule=rule)), abs=1e-12)


def test_a_stored_state_of_format_1_opens(combine, tmp_path):
    state = shutil.copytree(Path(__file__).parents[1] / "stored/state-1", tmp_path / "state")
    today = HEADER + "x,s,a,0.5\nx,s,*,0.5\nx,t,b,0.5\nx,t,*,0.5\n"  # the state holds the first two rows
    assert masses(combine(today, state=state)) == pytest.approx({("x", focal): 1 / 3 for focal in "ab*"})
    (state / "state.json").write_text(json.dumps({"format": "dsfusion-state", "format_version": 3}))
    assert combine(today, state=state).refused("format version 3", "Upgrade")


def test_a_state_refuses_what_would_spoil_it(combine, tmp_path):
    state, text = tmp_path / "state", HEADER + "x,s,a,0.5\nx,s,*,0.5\n"
    combine(text, state=state, frame="a,b")
    before = (state / "state.json").read_text()
    assert combine(HEADER + "x,s,b,1\n", state=state).refused("'x'", "'s'", "--batch")
    assert combine(HEADER + "x,t,c,1\n", state=state).refused("'c'", "--frame")
    assert combine(text, state=state, rule="mean").refused("--rule dempster")
    assert combine(text, state=state, rule="pcr5").refused("order")
    assert combine(text, state=tmp_path).refused("--state")
    assert (state / "state.json").read_text() == before
    assert masses(combine(text, state=state, batch="tuesday"))["x", "a"] == 0.75


@pytest.mark.parametrize(
    ("rows", "flags", "words"),
    [
        ("x,s,a,-0.1\nx,s,*,1.1", {}, ["line 3", "-0.1"]),
        ("x,s,a,NaN\nx,s,*,1", {}, ["line 3", "NaN"]),
        ("x,s,a,0.7", {}, ["sum to 0.7"]),
        ("x,s,z,1", {"frame": "a,b"}, ["line 3", "'z'"]),
        ("x,s,a|b,0.5\nx,s,b|a,0.5", {}, ["'a|b'", "twice"]),
        ("x,s,a||b,1", {}, ["malformed"]),
        ("x,s,a,0.5\nx,s,b,0.5", {"rule": "cautious"}, ["reliability"]),
    ],
)
def test_bad_evidence_names_the_item_and_source(combine, rows, flags, words):
    assert combine(f"{HEADER}ok,t,*,1\n{rows}\n", **flags).refused(
        "evidence.csv", "item 'x', source 's'", *words
    )


def test_limits_and_emptiness(combine):
    assert combine(HEADER).refused("no rows")
    assert combine(HEADER + "".join(f"x,s{k},l{k},1\n" for k in range(1025))).refused("1,024 labels")
    labels = [f"l{k}" for k in range(40)]
    rows = "".join(f"x,{a},{'|'.join(b for b in labels if b != a)},0.5\nx,{a},*,0.5\n" for a in labels)
    assert combine(HEADER + rows).refused("'x'", "65,536 focal sets")


def test_large_tables_are_read_and_written_in_parts(dsfusion, tmp_path, mounted, monkeypatch):
    evidence = rows_of(random_evidence(40, 3)).assign(note='two\nlines, "quoted"')
    (tmp_path / "in").mkdir()
    evidence[:200].to_parquet(tmp_path / "in/a.parquet")
    evidence[200:].to_csv(tmp_path / "in/b.csv.gz", sep=";", decimal=",", index=False, encoding="utf-16")
    whole = dsfusion("combine", evidence=tmp_path / "in")
    for module, name in (
        (spread, "_LEAST_PIECE_BYTES"),
        (spread, "_MOST_PIECE_BYTES"),
        (output, "MOST_CSV_ROWS"),
    ):
        monkeypatch.setattr(module, name, 1000 if module is spread else 100)
    parts = dsfusion(
        "combine", evidence=mounted(tmp_path / "in"), out=mounted(tmp_path / "o"), state=tmp_path / "s"
    )
    parts.out = tmp_path / "o"
    assert (parts.out / "fused.parquet").is_dir()
    assert (
        masses(parts)
        == masses(whole)
        == masses(dsfusion("combine", evidence=tmp_path / "in", state=tmp_path / "s"))
    )
    assert whole.record["counts"]["evidence_rows"] == len(evidence)


def test_demo_finds_the_miswired_sensor(dsfusion):
    assert dsfusion("demo", "combine").table("sources").source[0] == "miswired"


def test_from_a_users_session(spark):
    rows = [(7, "s", "a", 0.5), (7, "s", "*", 0.5), (7, "t", "b", 0.75), (7, "t", "*", 0.25)]
    combined = combine_evidence(spark.createDataFrame(rows, COLUMNS))
    assert {row.focal: row.mass for row in combined.fused.collect()} == pytest.approx(
        {"a": 0.2, "b": 0.6, "*": 0.2}
    )
    assert [(row.item, row.label) for row in combined.decisions.collect()] == [("7", "b")]
    with pytest.raises(InputError, match="item '7', source 't'"):
        combine_evidence(spark.createDataFrame(rows[:3], COLUMNS))
