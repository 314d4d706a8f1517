"""Every number in the worked example of docs/ideas.md, against exact arithmetic."""

import math
import re
from fractions import Fraction
from itertools import product
from pathlib import Path

from support.fractions import NOTHING, exact

PAGE = (Path(__file__).parents[1] / "docs" / "ideas.md").read_text()
PROSE = " ".join(PAGE.split())
FRAME = frozenset({"bird", "drone", "plane"})
BIRD = frozenset({"bird"})


def rows(header):
    """The cells of the table whose header starts so."""
    lines = PAGE[PAGE.index(header) :].split("\n\n")[0].splitlines()[2:]
    return [[cell.strip(" `") for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in lines]


def labels(cell):
    return {"*": FRAME, "nothing": NOTHING}.get(cell, frozenset(cell.split(r"\|")))


def source(name):
    return {labels(focal): Fraction(mass) for own, focal, mass, _ in rows("| Source | Set |") if own == name}


CAMERA, RADAR = source("camera"), source("radar")
FUSED = exact("dempster", [CAMERA, RADAR], FRAME)


def test_the_products_and_the_conflict():
    printed = [(*map(labels, sets), Fraction(mass)) for *sets, mass in rows("| Camera | Radar |")]
    assert printed == [(a, b, a & b, CAMERA[a] * RADAR[b]) for a, b in product(CAMERA, RADAR)]
    conflict = exact("conjunctive", [CAMERA, RADAR], FRAME)[NOTHING]
    assert f"K = {float(conflict)}." in PROSE
    assert f"which is {-math.log(1 - conflict):.3f} here" in PROSE


def test_the_fused_masses():
    assert {labels(focal): Fraction(mass) for focal, mass in rows("| Set | Fused mass |")} == FUSED


def test_belief_plausibility_and_pignistic():
    table = rows("| Label | Belief |")
    assert {row[0] for row in table} == FRAME
    for label, belief, plausibility, pignistic in table:
        including = {focal: mass for focal, mass in FUSED.items() if label in focal}
        assert Fraction(belief) == FUSED.get(frozenset({label}), 0)
        assert Fraction(plausibility) == sum(including.values())
        assert Fraction(pignistic) == sum(mass / len(focal) for focal, mass in including.items())


def test_the_discounted_camera():
    bird = CAMERA[BIRD] / 2
    assert f"reliability of 0.5, the camera gives `bird` {float(bird)} and `*` {float(1 - bird)}." in PROSE


def test_the_repeated_camera():
    repeated = exact("dempster", [CAMERA, CAMERA, CAMERA, RADAR], FRAME)[BIRD]
    assert f"from {FUSED[BIRD]} to {repeated}, or {float(repeated):.2f}," in PROSE
