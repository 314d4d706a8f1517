import math

import antropy
import edfio
import numpy as np
import pytest
import pywt
from scipy import signal, stats
from statsmodels.regression.linear_model import burg

from dsfusion_core.eeg import NAPOLI_BANK, clean, design_bank, engagement_profile, intensity
from dsfusion_core.eeg.bank import EDGES_HZ
from dsfusion_core.eeg.intensities import activation_complexity, rank_order_complexity, rank_orders
from dsfusion_core.features import extract
from dsfusion_core.simulation import simulated_ecg
from dsfusion_core.simulation.recordings import simulated_eeg


def eeg(seconds, rate):
    return 50 + simulated_eeg(seconds, rate, np.random.default_rng(0), {10: 15})


def family(found, prefix, window):
    return [values[window] for name, values in found.items() if name.startswith(prefix)]


@pytest.mark.parametrize("rate", [100, 125, 500])
def test_features_agree_with_other_libraries(rate):
    whole = eeg(20, rate)
    found, x = (
        extract(whole, rate, ["psd", "bands", "hjorth", "ar", "wavelet", "summary"], 3, 1),
        whole[4 * rate : 7 * rate],
    )
    density = signal.welch(x, rate, nperseg=rate)[1]
    assert len(found["psd_1"]) == 18
    np.testing.assert_allclose(family(found, "psd_", 4), density[1:40])
    assert found["alpha_relative"][4] == pytest.approx(density[8:13].sum() / density[1:45].sum())
    assert found["engagement"][4] == pytest.approx(density[13:30].sum() / density[4:13].sum())
    mobility, complexity = antropy.hjorth_params(x)
    np.testing.assert_allclose(
        [found[name][4] for name in ("activity", "mobility", "complexity")],
        [x.var(), mobility * rate / 2 / np.pi, complexity],
    )
    np.testing.assert_allclose(family(found, "ar_", 4), burg(x, 10)[0], atol=1e-8)
    leaves = pywt.WaveletPacket(x - x.mean(), "db4", "periodization", 5).get_level(5, "freq")
    np.testing.assert_allclose(family(found, "wavelet_", 4), [stats.entropy(leaf.data**2) for leaf in leaves])
    slope = np.polyfit(np.arange(len(x)) / rate, x, 1)[0]
    np.testing.assert_allclose(
        [found[name][4] for name in ("mean", "deviation", "slope")], [x.mean(), x.std(), slope]
    )


def test_what_a_window_or_a_rate_cannot_hold_is_nan():
    assert np.isnan(list(extract(eeg(5, 100), 100, ["psd", "ar", "wavelet"], 0.25).values())).all()
    slow = extract(eeg(20, 64), 64, ["psd", "bands", "intensity"], 10)
    assert [
        np.isnan(slow[name][0])
        for name in ("psd_31", "psd_32", "beta", "gamma", "intensity_10", "intensity_11")
    ] == [0, 1] * 3


def test_heart_features_leave_out_ectopic_beats():
    leads, peaks = simulated_ecg(100, 500, np.random.default_rng(0))
    found, rr = extract(leads, 500, ["heart"], 100), 2.0 * np.diff(peaks)
    assert [found[name][0] for name in ("heart_rate", "sdnn", "rmssd")] == pytest.approx(
        [60_000 / rr.mean(), rr.std(ddof=1), np.sqrt(np.mean(np.diff(rr) ** 2))], rel=0.02
    )
    leads[:, peaks[50] - 60 : peaks[50] + 200] = np.random.default_rng(0).normal(0, 0.01, (2, 260))
    assert extract(leads, 500, ["heart"], 100)["rmssd"][0] == pytest.approx(found["rmssd"][0], rel=0.05)


def test_the_published_bank_and_a_designed_one():
    assert round(NAPOLI_BANK.plateau, 4) == 0.0091
    bank, edges = design_bank(), np.array(EDGES_HZ)
    assert bank.plateau <= 0.0091
    assert (bank.gains(bank.centres_hz) - np.eye(12)).max() <= 0.0005
    for cutoffs, allowed in (
        (bank.centres_hz - bank.reach_hz(), edges[:-1]),
        (bank.centres_hz + bank.reach_hz(), edges[1:]),
    ):
        np.testing.assert_allclose(np.diag(bank.gains(cutoffs)), 1 / np.e)
        np.testing.assert_allclose(cutoffs.clip(*allowed.T), cutoffs)


def test_the_test_signal_returns_its_amplitudes():
    t = np.arange(2560) / 256
    parts = [{2.3: 7.5}, {5.6: 4}, {8.75: 5.5}, {11.4: 8}, {2.3: 2.3, 16.6: 6.5}]
    found = intensity(
        np.concatenate([sum(a * np.sin(2 * np.pi * f * t) for f, a in part.items()) for part in parts]), 256
    )
    expected = np.zeros((12, 5))
    expected[[0, 1, 2, 3, 0, 5], [0, 1, 2, 3, 4, 4]] = 7.5, 4, 5.5, 8, 2.3, 6.5
    np.testing.assert_allclose(found[:, 1280::2560], expected, atol=0.03)


@pytest.mark.parametrize(("rate", "smoothing"), [(100, 0.5), (256, 0.25), (500, 0.5)])
def test_intensity_equals_the_plain_method(rate, smoothing):
    x = eeg(40, rate)
    frequencies = np.fft.fftfreq(len(x), 1 / rate)
    rough = 2 * np.abs(
        np.fft.ifft(np.fft.fft(x - x.mean()) * NAPOLI_BANK.gains(frequencies) * (frequencies >= 0))
    )
    kernel = signal.windows.gaussian(round(6 * smoothing * rate) + 1, smoothing * rate)
    plain = signal.fftconvolve(rough, kernel[None] / kernel.sum(), "same")
    np.testing.assert_allclose(
        intensity(x, rate, smoothing_s=smoothing)[:, 10 * rate : -10 * rate],
        plain[:, 10 * rate : -10 * rate],
        rtol=5e-3,
    )


def test_complexities():
    example = np.array([[1.2, 1.3, 2.2, 2.2], [2.1, 1.1, 1.1, 1.2], [1.1, 2.3, 2.1, 1.1]])
    assert rank_order_complexity(rank_orders(example), 3) == pytest.approx(math.log(4) / math.log(6))
    gaps = np.random.default_rng(0).integers(20, 60, 200)
    bumps = np.zeros(gaps.sum() + 9)
    bumps[np.cumsum(gaps)] = 1
    assert activation_complexity(bumps) == pytest.approx(
        antropy.sample_entropy(1.0 * gaps[1:], 2, 0.25 * gaps[1:].std())
    )
    assert np.isnan(activation_complexity(bumps[:500]))


@pytest.mark.parametrize("rate", [128, 500])
def test_each_cleaning_step(rate):
    t = np.arange(60 * rate) / rate
    alpha = 20 * np.sin(2 * np.pi * 10 * t)
    filtered, _ = clean(
        alpha + 30 * np.sin(2 * np.pi * 50 * t) + 100 + 3 * t, rate, highpass_hz=0.5, notch_hz=50
    )
    np.testing.assert_allclose(filtered[8 * rate : -8 * rate], alpha[8 * rate : -8 * rate], atol=0.1)
    spiky = alpha.copy()
    spiky[[1000, 3000]], spiky[5000] = 300, np.nan
    cleaned, rejected = clean(spiky, rate, reject=True)
    assert rejected[[1000, 3000]].all()
    assert rejected.mean() < 0.005
    assert np.abs(cleaned).max() <= 20
    blink = 200 * np.exp(-(((t - 30) / 0.1) ** 2))
    assert np.abs(clean(alpha + blink, rate, wavelet=True)[0] - alpha).max() < 40


def test_cleaning_brings_a_real_spectrum_back(data):
    original = edfio.read_edf(data / "eegmat/Subject00_1.edf").get_signal("EEG Fp1").data[:85_000]
    t = np.arange(len(original)) / 500
    spoiled = original + 150 * np.exp(-((((t % 4) - 2) / 0.08) ** 2)) + 400 * (np.arange(len(t)) % 1700 < 3)
    spectra = [
        np.log10(signal.welch(x, 500, nperseg=500)[1][1:40])
        for x in (original, spoiled, clean(spoiled, 500, True, 0.5, 50, True)[0])
    ]
    assert np.abs(spectra[2] - spectra[0]).mean() < np.abs(spectra[1] - spectra[0]).mean() / 2


def test_engagement_follows_its_stated_constants():
    assert engagement_profile(1300)[[0, 600, 1200]] == pytest.approx(np.exp([0, -1, -2]))
    assert engagement_profile(700, boredom=2)[600] == pytest.approx(np.exp(-2))
    roused = engagement_profile(2000, [], [1200])
    assert roused[1205] == pytest.approx(1 - 0.1 * (1 - np.exp(-2)), abs=0.003)
    assert roused[1800] / roused[1500] == pytest.approx(np.exp(-0.25))
    times = np.arange(2000)
    racing = engagement_profile(2000, rr=(times, np.where((times > 1200) & (times < 1500), 0.6, 0.9)))
    assert racing[1480] > 0.85 > 0.2 > racing[1180]
