import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dsfusion_core.matching.correlation import standardise
from dsfusion_core.matching.prototypes import Prototypes


@pytest.mark.parametrize("poor_from", [0.0, 0.25, 2.0])
def test_poor_fits_are_those_far_from_every_prototype(poor_from):
    rows, candidates = np.split(np.random.default_rng(0).normal(size=(1100, 16)), [1000])
    distances = cdist(candidates, rows, "correlation").min(axis=1)
    poor, to_beat = Prototypes(standardise(rows), poor_from).poor_fits(candidates)
    assert poor.tolist() == np.flatnonzero(distances > poor_from).tolist()
    assert to_beat == pytest.approx(0.8 * distances[poor], abs=1e-6)
