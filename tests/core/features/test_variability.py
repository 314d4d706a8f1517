import warnings

import numpy as np
import pytest

from dsfusion_core import InputError
from dsfusion_core.features import extract, heart_rate_variability
from dsfusion_core.features.intervals import unusual_by_timing
from support.recordings import heart


def modulated(seconds, amplitudes_ms):
    """RR intervals that follow a sum of sines over time. A sine of amplitude A has the power A^2 / 2."""
    lengths_ms, time_s = [], 0.0
    while time_s < seconds:
        lengths_ms.append(800 + sum(a * np.sin(2 * np.pi * hz * time_s) for hz, a in amplitudes_ms.items()))
        time_s += lengths_ms[-1] / 1000
    return np.array(lengths_ms)


def test_measures_by_exact_arithmetic():
    found = heart_rate_variability([800, 850, 790, 850, 800, 830])  # the changes are 50, -60, 60, -50 and 30
    assert found["mean_nn"] == 820
    assert found["sdnn"] == pytest.approx(np.sqrt(3600 / 5))
    assert found["rmssd"] == pytest.approx(np.sqrt(13_100 / 5))
    assert found["pnn50"] == pytest.approx(100 * 2 / 6)  # a change of exactly 50 ms does not count
    assert found["sd1"] == pytest.approx(np.sqrt((13_100 - 5 * 6**2) / 4 / 2))
    assert found["sd2"] == pytest.approx(np.sqrt(280 / 4 / 2))  # the sums are 1650, 1640, 1640, 1650 and 1630


def test_no_change_is_taken_across_an_interval_that_is_not_normal():
    found = heart_rate_variability([800] * 4 + [500] + [900] * 4, np.arange(9) != 4)
    assert (found["mean_nn"], found["rmssd"], found["pnn50"], found["sd1"]) == (850, 0, 0, 0)


def test_the_triangular_index_of_a_triangle():
    counts = 100 * np.array([1, 2, 3, 4, 3, 2, 1])
    found = heart_rate_variability(np.repeat((100.5 + np.arange(7)) * 1000 / 128, counts))
    assert found["triangular_index"] == 4


@pytest.mark.parametrize("seconds", [300, 1000])
def test_each_band_holds_the_power_of_its_sine(seconds):
    found = heart_rate_variability(modulated(seconds, {0.02: 40, 0.1: 30, 0.25: 20}))
    assert [found[name] for name in ("vlf", "lf", "hf", "lf_hf")] == pytest.approx(
        [800, 450, 200, 2.25], rel=0.05
    )


def test_a_hole_adds_no_power():
    lengths_ms = modulated(300, {0.25: 30})
    is_normal = np.ones(len(lengths_ms), bool)
    is_normal[200:230] = False
    found = heart_rate_variability(lengths_ms, is_normal)
    assert found["vlf"] + found["lf"] + found["hf"] < 450
    is_normal[100:130] = False
    assert np.isnan(heart_rate_variability(lengths_ms, is_normal)["hf"])


def test_dfa_of_white_noise():
    # A random walk's variance about a line through n points is (n^2 - 4) / (15 n) steps squared.
    sizes = np.arange(4, 17)
    expected = np.polyfit(np.log(sizes), np.log((sizes**2 - 4) / (15 * sizes)) / 2, 1)[0]
    found = heart_rate_variability(np.random.default_rng(0).normal(800, 30, 50_000))
    assert found["dfa_alpha1"] == pytest.approx(expected, abs=0.01)


def test_agreement_with_neurokit():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        neurokit = pytest.importorskip("neurokit2")
        lengths_ms = modulated(400, {0.1: 40, 0.25: 20}).round()
        lengths_ms += np.random.default_rng(1).integers(-30, 30, len(lengths_ms))
        theirs = neurokit.hrv_time(np.r_[0, np.cumsum(lengths_ms)].astype(int), sampling_rate=1000).iloc[0]
        alpha, _ = neurokit.fractal_dfa(lengths_ms, scale=np.arange(4, 17), overlap=False)
    found = heart_rate_variability(lengths_ms)
    for name in ("MeanNN", "SDNN", "RMSSD", "pNN50"):
        assert found[name.lower().replace("meannn", "mean_nn")] == pytest.approx(theirs[f"HRV_{name}"])
    assert found["sd1"] == pytest.approx(theirs["HRV_SDSD"] / np.sqrt(2))
    assert found["dfa_alpha1"] == pytest.approx(alpha, rel=1e-3)


@pytest.mark.parametrize(
    ("seconds", "nulls"),
    [
        (30, "triangular_index vlf lf hf lf_hf dfa_alpha1"),
        (60, "triangular_index vlf lf lf_hf dfa_alpha1"),
        (120, "triangular_index vlf"),
        (300, "triangular_index"),
        (1200, ""),
    ],
)
def test_a_short_series_gives_nulls(seconds, nulls):
    found = heart_rate_variability(modulated(seconds, {0.1: 30, 0.25: 20}))
    assert [name for name, value in found.items() if np.isnan(value)] == nulls.split()


def test_the_set_measures_the_beats_of_a_waveform():
    leads, peaks = heart(130, 500)
    found = extract(leads, 500, ["hrv", "heart"], 130)
    expected = heart_rate_variability(2.0 * np.diff(peaks))
    for name in ("mean_nn", "sdnn", "rmssd", "sd1", "sd2", "hf", "dfa_alpha1"):
        assert found[f"hrv_{name}"][0] == pytest.approx(expected[name], rel=0.05)
    assert found["hrv_sdnn"] == pytest.approx(found["sdnn"])


@pytest.mark.parametrize(
    "arguments", [([],), ([800, -1],), ([800, np.nan],), ([[800]],), ([800, 800], [True])]
)
def test_refusals(arguments):
    with pytest.raises(InputError):
        heart_rate_variability(*arguments)


def test_timing_finds_ectopic_and_missed_beats_and_spares_fibrillation():
    lengths = modulated(200, {0.25: 20})
    lengths[[50, 51, 120]] = 620, 980, 1600
    assert np.flatnonzero(unusual_by_timing(lengths, beats_are_labelled=False)).tolist() == [50, 51, 120]
    assert np.flatnonzero(unusual_by_timing(lengths, beats_are_labelled=True)).tolist() == [120]
    irregular = np.random.default_rng(0).uniform(450, 950, 1000)
    assert unusual_by_timing(irregular, beats_are_labelled=False).mean() < 0.05
