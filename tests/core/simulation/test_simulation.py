import numpy as np
import pytest
from scipy.signal import welch

from dsfusion_core import InputError
from dsfusion_core.ecg import pan_tompkins
from dsfusion_core.foundation.seeds import generator
from dsfusion_core.simulation import add_noise, coloured_noise, jitter, simulated_ecg
from dsfusion_core.simulation.summaries import FixedPoint, StratifiedSums, stratum, trial_sums


@pytest.mark.parametrize(("colour", "slope"), [("white", 0), ("pink", -1), ("brown", -2)])
def test_slope_and_ratio(colour, slope):
    noise, signal = (
        coloured_noise(colour, 100_003, np.random.default_rng(0)),
        np.sin(np.arange(100_003) / 9) + 5,
    )
    frequencies, power = welch(noise, nperseg=4096)
    assert np.polyfit(np.log(frequencies[4:-1]), np.log(power[4:-1]), 1)[0] == pytest.approx(slope, abs=0.03)
    assert 10 * np.log10(signal.var() / (add_noise(signal, noise, 7) - signal).var()) == pytest.approx(
        7, abs=1e-9
    )
    added = add_noise(signal, noise, 7, "fourth") - signal
    assert 10 * np.log10(np.sqrt(((signal - signal.mean()) ** 4).sum() / (added**4).sum())) == pytest.approx(
        7, abs=1e-9
    )


def test_a_flat_signal_has_no_ratio():
    with pytest.raises(InputError, match="flat"):
        add_noise(np.ones(9), np.arange(9), 3)


def test_a_trial_equals_adding_noise_and_detecting_again():
    design = jitter.JitterDesign(("pink",), (-4.0, 9.0))
    window = jitter.clean_window(
        "w", simulated_ecg(120, 128, np.random.default_rng(0))[0], 128, design.detector
    )
    counts = jitter.shift_trials(window, design, range(3, 4))[0, 0]
    noise = coloured_noise("pink", 15_360, generator(0, "noise", "w", "pink", 3))
    for snr_db, found in zip(design.snr_db, counts, strict=True):
        peaks = pan_tompkins(add_noise(window.leads[0], noise, snr_db), 128)
        shifts = (peaks[:, None] - window.peaks).ravel()
        shifts = shifts[np.abs(shifts) <= 5]
        assert found.tolist() == [
            *np.bincount(shifts + 5, minlength=11),
            len(peaks) - len(shifts),
            len(window.peaks) - len(shifts),
        ]


def test_jitter_adds_the_variance_that_theory_gives():
    """Shifts of variance v add 2 v to the variance of the intervals, and 6 v to their mean squared difference."""
    window = jitter.CleanWindow("w", np.empty(0), 1000, np.arange(4000) * 800, np.ones(3999, bool))
    design = jitter.JitterDesign(("white",), (0.0,), ("sdnn", "rmssd"))
    found = jitter.jitter_trials(window, design, np.array([[[0.25, 0.5, 0.25]]]), range(20))
    np.testing.assert_allclose(np.square(found).mean(axis=0).ravel(), [1, 3], rtol=0.02)


def test_only_normal_intervals_are_measured():
    peaks = np.cumsum([0, 800, 820, 500, 1100, 800, 820])
    window = jitter.CleanWindow("w", np.empty(0), 1000, peaks, np.array([1, 1, 0, 0, 1, 1], bool))
    assert jitter.measure_intervals(peaks, window, ("sdnn", "rmssd")) == pytest.approx([np.sqrt(400 / 3), 20])


def test_standard_errors_match_the_spread_over_repeats():
    random = np.random.default_rng(0)
    x = random.gamma(3, size=(4, 60, 3000)) + 4 * np.arange(4)[:, None, None]
    strata = sum((stratum(trial_sums(w**2, w)) for w in x[1:]), stratum(trial_sums(x[0] ** 2, x[0])))
    sums = StratifiedSums.of(strata)
    found = sums.mean_and_deviation()
    share, share_se = sums.ratio()
    np.testing.assert_allclose(found.sd, x.std(axis=(0, 1), ddof=1))
    for estimate, se in ((found.mean, found.mean_se), (found.sd, found.sd_se), (share, share_se)):
        assert se.mean() == pytest.approx(estimate.std(), rel=0.06)


def test_sums_do_not_depend_on_their_order():
    a, b, c = (FixedPoint.of(np.array([value])) for value in (1e16, 1.0, -1e16))
    assert ((a + b) + c).values == ((a + c) + b).values == 1
