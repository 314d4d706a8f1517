from functools import reduce

import numpy as np
import pyds
import pytest

from dsfusion_core import InputError
from dsfusion_core.belief import RULES, Mass, combine
from support.fractions import exact, named, random_mass

FRAME = list("abcd")
seeds = pytest.mark.parametrize("seed", range(8))


def draw(seed, count=3, frame=FRAME, sets=3):
    random = np.random.default_rng(seed)
    sources = [random_mass(random, frame, sets) for _ in range(count)]
    return sources, [Mass(named(source, frame), frame) for source in sources]


def same(mass, expected):
    return mass.to_dict() == pytest.approx(
        expected.to_dict() if isinstance(expected, Mass) else expected, abs=1e-12
    )


@seeds
@pytest.mark.parametrize("count", [1, 2, 4])
@pytest.mark.parametrize("rule", RULES)
def test_agrees_with_fractions(rule, count, seed):
    sources, masses = draw(seed, count)
    assert same(combine(masses, rule), named(exact(rule, sources, FRAME), FRAME))


@pytest.mark.parametrize("rule", sorted(set(RULES) - {"cautious"}))
@pytest.mark.parametrize(("labels", "sets"), [(5, 60), (64, 3), (200, 3)])
def test_full_and_wide_frames(rule, labels, sets):
    frame = [f"x{k}" for k in range(labels)]
    sources, masses = draw(0, 2, frame, sets)
    assert same(combine(masses, rule), named(exact(rule, sources, frame), frame))


@seeds
def test_agrees_with_pyds(seed):
    sources, masses = draw(seed, 2)
    a, b = (pyds.MassFunction({focal: float(m) for focal, m in source.items()}) for source in sources)
    peers = {
        "dempster": a & b,
        "conjunctive": a.combine_conjunctive(b, normalization=False),
        "disjunctive": a | b,
    }
    if all(max(peer.weight_function().values()) <= 1 + 1e-12 for peer in (a, b)):  # pyds fails on the others
        peers["cautious"] = a.combine_cautious(b).normalize()
    for rule, peer in peers.items():
        assert same(combine(masses, rule), named({s: m for s, m in peer.items() if abs(m) > 1e-13}, FRAME))
    assert combine(masses).conflict == pytest.approx(a.conflict(b))


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("dempster", {"tumour": 1}),
        ("conjunctive", {"{}": 0.9999, "tumour": 0.0001}),
        ("yager", {"*": 0.9999, "tumour": 0.0001}),
        ("pcr5", {"meningitis": 0.499851, "concussion": 0.499851, "tumour": 0.000298}),
        (
            "dubois-prade",
            {
                "concussion|meningitis": 0.9801,
                "meningitis|tumour": 0.0099,
                "concussion|tumour": 0.0099,
                "tumour": 0.0001,
            },
        ),
    ],
)
def test_zadehs_doctors(rule, expected):
    frame = ["meningitis", "concussion", "tumour"]
    doctors = [Mass({disease: 0.99, "tumour": 0.01}, frame) for disease in frame[:2]]
    assert same(combine(doctors, rule), expected)


def test_the_pcr5_example_of_smarandache_and_dezert():
    sources = [Mass({"a": 0.6, "b": 0.3, "*": 0.1}), Mass({"a": 0.2, "b": 0.3, "*": 0.5})]
    assert same(combine(sources, "pcr5"), {"a": 0.584, "b": 0.366, "*": 0.05})


def test_the_cautious_example_of_denoeux():
    sources = [Mass({"a|b": 0.3, "b|c": 0.5, "*": 0.2}), Mass({"b": 0.3, "b|c": 0.4, "*": 0.3}, "a|b|c")]
    assert same(combine(sources, "cautious"), {"b": 0.6, "a|b": 0.12, "b|c": 0.2, "*": 0.08})


@seeds
@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
def test_algebra(rule, seed):
    _, (a, b, c) = draw(seed)
    assert same(combine([a, b], rule.name), combine([b, a], rule.name))
    if rule.tree_reducible or rule.name == "pcr6":
        assert same(combine([a, b, c], rule.name), combine([c, a, b], rule.name))
    if rule.associative:
        assert same(combine([a, combine([b, c], rule.name)], rule.name), combine([a, b, c], rule.name))
    if rule.name in ("dempster", "conjunctive", "yager", "dubois-prade", "pcr5", "pcr6"):
        assert same(combine([a, Mass.vacuous(FRAME)], rule.name), a)
    if rule.name in ("cautious", "mean"):
        assert same(combine([a, a], rule.name), a)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("sets", [2, 40])
def test_a_batch_equals_its_items(rule, sets):
    sources, masses = draw(1, 70, sets=sets)
    batch = Mass.from_table(np.reshape([mass.table() for mass in masses[1:]], (3, 23, 16)), FRAME)
    fused = combine([batch, masses[0]], rule)
    for k in (1, 30, 69):
        expected = Mass(named(exact(rule, [sources[k], sources[0]], FRAME), FRAME), FRAME)
        assert fused.table().reshape(69, 16)[k - 1] == pytest.approx(expected.table(), abs=1e-12)


@pytest.mark.parametrize("rule", RULES)
def test_items_with_focal_sets_of_their_own(rule):
    frame = list("abcdefg")
    sources, masses = draw(2, 121, frame)
    batches = [
        Mass.from_table(np.reshape([m.table() for m in masses[k:120:2]], (3, 20, 128)), frame) for k in (0, 1)
    ]
    fused = combine([*batches, masses[120]], rule)
    for k in (0, 23, 59):
        expected, item = exact(rule, [sources[2 * k], sources[2 * k + 1], sources[120]], frame), divmod(k, 20)
        assert {s: m[item] for s, m in fused.to_dict().items() if m[item] > 1e-13} == pytest.approx(
            named(expected, frame), abs=1e-12
        )
        assert fused.plausibility("a|c")[item] == pytest.approx(
            float(sum(m for s, m in expected.items() if s & {"a", "c"}))
        )
        share = sum(m / len(s) for s, m in expected.items() if "b" in s) / sum(
            m for s, m in expected.items() if s
        )
        assert fused.pignistic()[item][1] == pytest.approx(float(share))


def test_conflict_and_underflow_among_items_with_sets_of_their_own():
    frame, rows = list("abcdefgh"), np.eye(256)
    certain = Mass.from_table(rows[1:41], frame)
    fused = combine([certain, Mass({"a": 0.25, "b": 0.75}, frame)])
    assert fused.conflict[:4] == pytest.approx([np.log(4), np.log(4 / 3), 0, np.inf])
    assert combine([fused, fused]).decide()[:4].tolist() == ["a", "b", "b", None]
    assert np.isnan(fused["a"][3])
    assert not certain.conflict.any()
    assert np.isnan(combine([certain, Mass.from_table(rows[254:214:-1], frame)]).pignistic()).all()
    worn = Mass.from_table(rows[1:41] + 1e-200 * rows[128], frame)
    assert combine([worn, worn, Mass({"h": 1}, frame)]).conflict == pytest.approx(400 * np.log(10))


@pytest.mark.parametrize("pairwise", [False, True])
def test_thousands_of_opposed_sources(pairwise):
    sources = [Mass({"a|b": 0.3, "*": 0.7}, FRAME)] * 3000 + [Mass({"c|d": 0.3, "*": 0.7}, FRAME)] * 3001
    fused = reduce(lambda a, b: combine([a, b]), sources) if pairwise else combine(sources)
    assert same(fused, {"a|b": 7 / 17, "c|d": 10 / 17})
    assert fused.conflict == pytest.approx(-3000 * np.log(0.7) - np.log(1.7))


def test_a_mass_too_small_for_float64_survives_other_operations():
    worn = (
        combine([Mass({"a": 0.3, "*": 0.7}, FRAME)] * 3000)
        .discount(1)
        .coarsen({"x": "a", "y": "b|c", "z": "d"})
    )
    assert same(worn.condition("y|z"), {"y|z": 1})
    assert worn.condition("y|z").conflict == pytest.approx(-3000 * np.log(0.7))


def test_total_conflict_spoils_only_its_own_item():
    fused = combine([Mass({"a": [1, 0.5], "b": [0, 0.5]}), Mass({"b": 1}, "a|b")])
    assert fused.conflict.tolist() == [np.inf, pytest.approx(np.log(2))]
    assert fused.decide().tolist() == [None, "b"]
    assert np.isnan(fused["b"][0])
    alone = combine([Mass({"a": 1}, "a|b"), Mass({"b": 1}, "a|b")])
    assert (alone.conflict, alone.decide(), combine([alone, Mass.vacuous("a|b")]).conflict) == (
        np.inf,
        None,
        np.inf,
    )


def test_refusals():
    with pytest.raises(InputError, match="different frames"):
        combine([Mass({"a": 1}), Mass({"b": 1})])
    with pytest.raises(InputError, match="source 1"):
        combine([Mass.vacuous(FRAME), Mass({"a": 1}, FRAME)], "cautious")
    with pytest.raises(InputError, match="PCR6"):
        combine([Mass({"a": 0.5, "b": 0.5})] * 40, "pcr6")
    frame = [f"x{k}" for k in range(40)]
    with pytest.raises(InputError, match="65,536 focal sets"):
        combine(Mass({frozenset(frame) - {label}: 0.5, "*": 0.5}, frame) for label in frame)
