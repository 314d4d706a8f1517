import numpy as np
import pytest

from dsfusion_core.complexity import entropies
from dsfusion_core.features import extract

RATE_HZ = 25


def breaths(lengths_s):
    """A simulated belt, with a crest at the start of each breath."""
    crests_s = np.r_[0, np.cumsum(lengths_s)]
    times_s = np.arange(0, crests_s[-1], 1 / RATE_HZ)
    return np.cos(2 * np.pi * np.interp(times_s, crests_s, np.arange(len(crests_s)))), times_s


@pytest.mark.parametrize("per_minute", [6, 15, 40])
def test_the_rate_through_drift_noise_and_a_pulse(per_minute):
    belt, times_s = breaths([60 / per_minute] * 3 * per_minute)
    belt += 50 + times_s / 20 + 0.1 * np.sin(2 * np.pi * 1.2 * times_s)
    belt += np.random.default_rng(0).normal(0, 0.2, len(belt))
    assert extract(belt, RATE_HZ, ["breathing"], 60)["breathing_rate"] == pytest.approx(
        [per_minute] * 3, rel=0.03
    )


def test_the_complexity_is_that_of_the_intervals():
    lengths_s = np.random.default_rng(0).uniform(3, 6, 300)
    belt, times_s = breaths(lengths_s)
    found = extract(belt, RATE_HZ, ["breathing"], times_s[-1])
    expected = entropies(lengths_s)
    assert found["breathing_sample_entropy"][0] == pytest.approx(expected.sample, rel=0.15)
    assert found["breathing_permutation_entropy"][0] == pytest.approx(expected.permutation, rel=0.03)


def test_noise_and_a_flat_line_are_not_breathing():
    for signal in (np.random.default_rng(0).normal(size=3000), np.full(3000, 0.3)):
        assert np.isnan(extract(signal, RATE_HZ, ["breathing"], 60)["breathing_rate"]).all()


@pytest.mark.parametrize("scale", [1, 0.01])
def test_oxygen_passes_over_what_is_no_reading(scale):
    found = extract(scale * np.array([96, 88, 0, 95, 0, 0, np.nan, 97]), 1, ["oxygen"], 4)
    assert [values[0] for values in found.values()] == pytest.approx([93, 88, 100 / 3])
    assert np.isnan([values[1] for values in found.values()]).all()
