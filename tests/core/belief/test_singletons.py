from fractions import Fraction
from functools import reduce
from operator import add

import numpy as np
import pytest

from dsfusion_core import InputError
from dsfusion_core.belief import SingletonEvidence


def fuse(*masses):
    return reduce(add, map(SingletonEvidence.from_masses, masses))


def exact(*sources):
    """Unnormalised masses by the pairwise rule, in fractions."""

    def pair(a, b):
        return [x * y + x * b[-1] + a[-1] * y for x, y in zip(a[:-1], b[:-1], strict=True)] + [a[-1] * b[-1]]

    return reduce(pair, sources)


@pytest.mark.parametrize("seed", range(20))
def test_agrees_with_fractions(seed):
    counts = np.random.default_rng(seed).integers(0, 5, (6, 4)) + np.array([1, 0, 0, 0])
    sources = [[Fraction(int(n), int(row.sum())) for n in row] for row in counts]
    surviving = exact(*sources)
    fused = fuse(*np.array(sources, float))
    assert fused.masses() == pytest.approx([float(m / sum(surviving)) for m in surviving], abs=1e-14)
    assert fused.conflict() == pytest.approx(-np.log(float(sum(surviving))))


def test_thousands_of_opposed_sources():
    fused = fuse(*[[0.3, 0, 0.7]] * 3000, *[[0, 0.3, 0.7]] * 3001)
    assert fused.masses() == pytest.approx([7 / 17, 10 / 17, 0], abs=1e-9)
    assert fused.conflict() == pytest.approx(-3000 * np.log(0.7) - np.log(1.7))


def test_weak_evidence_keeps_its_digits():
    assert fuse([1e-30, 0, 1], [2e-30, 1e-40, 1]).masses()[:2] == pytest.approx(
        [3e-30, 1e-40], rel=1e-12, abs=0
    )


def test_total_conflict_has_no_masses():
    fused = fuse([1, 0, 0], [0, 1, 0])
    assert np.isnan(fused.masses()).all()
    assert fused.conflict() == np.inf


@pytest.mark.parametrize("masses", [[0.5, 0.2], [-0.1, 1.1], [np.nan, 1], [np.inf, 0]])
def test_refuses_what_is_not_a_mass(masses):
    with pytest.raises(InputError, match="Masses must"):
        SingletonEvidence.from_masses(masses)
