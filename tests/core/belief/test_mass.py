import pickle
from math import log2

import numpy as np
import pyds
import pytest

from dsfusion_core import InputError
from dsfusion_core.belief import Mass, combine
from support.fractions import named, random_mass, subsets

FRAME = list("abcd")
M = Mass({"a": 0.5, "b|c": 0.3, "*": 0.2}, "a|b|c")


@pytest.fixture(params=range(8))
def drawn(request):
    source = random_mass(np.random.default_rng(request.param), FRAME, 5)
    return Mass(named(source, FRAME), FRAME), pyds.MassFunction({s: float(m) for s, m in source.items()})


def test_measures_agree_with_pyds(drawn):
    mass, peer = drawn
    for subset in subsets(FRAME)[1:]:
        index = sum(1 << FRAME.index(label) for label in subset)
        for of, expected in (("belief", peer.bel), ("plausibility", peer.pl), ("commonality", peer.q)):
            assert getattr(mass, of)(subset) == pytest.approx(expected(subset))
            assert mass.table(of)[index] == pytest.approx(expected(subset))
        assert mass.belief(subset) <= mass.plausibility(subset)
        assert mass.condition(subset).to_dict() == pytest.approx(named(peer.condition(subset), FRAME))
    assert mass.pignistic() == pytest.approx([peer.pignistic()[{label}] for label in FRAME])
    assert mass.nonspecificity() == pytest.approx(peer.hartley_measure())


@pytest.mark.parametrize("of", ["mass", "belief", "plausibility", "commonality"])
def test_transforms_invert(drawn, of):
    for mass in (drawn[0], combine([drawn[0], Mass({"a": 0.5, "d": 0.5}, FRAME)], "conjunctive")):
        assert Mass.from_table(mass.table(of), FRAME, of).to_dict() == pytest.approx(mass.to_dict())


def test_worked_values():
    assert M.plausibility_transform() == pytest.approx(np.array([7, 5, 5]) / 17)
    assert M.discount(0.8).to_dict() == pytest.approx({"a": 0.4, "b|c": 0.24, "*": 0.36})
    assert M.discount([1, 0])["*"] == pytest.approx([0.2, 1])
    assert M.discord() == pytest.approx(-0.5 * log2(0.5 + 0.2 / 3) - 0.3 * log2(0.3 + 0.4 / 3))
    assert Mass({"a": 0.25, "b": 0.75}).discord() == pytest.approx(2 - 0.75 * log2(3))
    assert pickle.loads(pickle.dumps(M)).to_dict() == M.to_dict()


def test_contextual_discounting():
    """Reliable unless the truth is a, and then with probability 0.6."""
    expected = {"a": 0.5, "b|c": 0.3 * 0.6, "*": 0.2 + 0.3 * 0.4}
    assert M.discount({"a": 0.6, "b": 1, "c": 1}).to_dict() == pytest.approx(expected)
    both = Mass({"c": 1}, "a|b|c").discount({"a": 0.6, "b": 0.9})
    assert both.to_dict() == pytest.approx({"c": 0.54, "a|c": 0.36, "b|c": 0.06, "*": 0.04})


def test_jousselmes_distance():
    a, b, ab = (Mass({subset: 1}, FRAME) for subset in ("a", "b", "a|b"))
    assert (a.distance(a), a.distance(b)) == (0, 1)
    assert a.distance(ab) == pytest.approx(0.5**0.5)
    # Half of 0.5^2 + 0.3^2 + 0.8^2 - 2 (0.5)(0.8)(1/3) - 2 (0.3)(0.8)(2/3)
    assert M.distance(Mass.vacuous("c|b|a")) == pytest.approx(((0.98 - 0.8 / 3 - 0.32) / 2) ** 0.5)


def test_coarsening_and_refinement():
    coarse = M.coarsen({"x": "a|b", "y": "c"})
    assert coarse.to_dict() == {"x": 0.5, "*": 0.5}
    assert coarse.refine({"x": ["p", "q"]}).to_dict() == {"p|q": 0.5, "*": 0.5}
    assert M.refine({"a": "p|q"}).coarsen({"a": "p|q", "b": "b", "c": "c"}).to_dict() == M.to_dict()


def test_decisions():
    mass = Mass({"a": 0.3, "b|c": 0.25, "b|d": 0.25, "c|d": 0.05, "b|c|d": 0.15})
    assert [mass.decide(by) for by in ("belief", "plausibility")] == ["a", "b"]
    assert mass.decide("pignistic") is None  # a and b both have 0.3
    assert (M.decide(at_least=0.56), M.decide(at_least=0.57)) == ("a", None)
    assert Mass.vacuous(FRAME).decide("belief") is None


def test_rounded_masses_are_rescaled():
    assert Mass({"a": 0.3333, "b": 0.3333, "c": 0.3333})["a"] == pytest.approx(1 / 3, abs=1e-15)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Mass({"a": 0.7}), "sum to 1"),
        (lambda: Mass({"a": 1.5, "b": -0.5}), "negative"),
        (lambda: Mass({"a|b": 0.5, "b|a": 0.5}, FRAME), "twice"),
        (lambda: Mass({"z": 1}, FRAME), "'z' is not in the frame"),
        (lambda: Mass({"*": 1}), "no labels"),
        (lambda: Mass.vacuous(range(1025)), "1,024"),
        (lambda: Mass.vacuous(range(40)).table(), "16 labels"),
        (lambda: Mass.from_singletons([0.5, 0.5], FRAME), "needs 5 values"),
        (lambda: M.discount(1.2), "reliability"),
        (lambda: M.coarsen({"x": "a|b", "y": "b|c"}), "exactly once"),
        (lambda: M.refine({"a": "b"}), "twice"),
        (lambda: M.decide("luck"), "'pignistic'"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(InputError, match=message):
        build()
