import edfio
import numpy as np
import pytest
import wfdb
from scipy.optimize import linear_sum_assignment
from scipy.signal import resample_poly

from dsfusion_core import InputError
from dsfusion_core.ecg import fusion_beats, pan_tompkins, paper_beats, score_beats
from dsfusion_core.ecg.pan import _band_pass
from dsfusion_core.ecg.rhythm import _margins
from dsfusion_core.ecg.scoring import reference_beats
from dsfusion_core.simulation import coloured_noise, simulated_ecg

DETECTORS = {
    "fusion": lambda leads, rate: fusion_beats(leads, rate).samples,
    "paper": lambda leads, rate: paper_beats(leads, rate).samples,
    "pan": lambda leads, rate: pan_tompkins(leads[0], rate),
}


def heart(seconds=120, rate=250, **options):
    return simulated_ecg(seconds, rate, np.random.default_rng(1), **options)


def error(data, name, change=lambda leads: leads, rate=360):
    labels = wfdb.rdann(str(data / name), "atr")
    found = fusion_beats(change(wfdb.rdrecord(data / name).p_signal.T), rate).samples * 360 / rate
    beats, ignore = reference_beats(labels.sample, labels.symbol)
    return score_beats(found, beats, 360, ignore).error


@pytest.mark.parametrize("rate", [100, 128, 360, 997.5, 2000])
@pytest.mark.parametrize("name", DETECTORS)
def test_every_beat_on_its_peak_at_any_rate_unit_and_polarity(name, rate):
    leads, peaks = heart(60, rate)
    found = DETECTORS[name](leads, rate)
    assert len(found) == len(peaks)
    assert np.abs(found - peaks).max() <= max(1, 0.004 * rate)
    for changed in (-leads, 1000 * leads, (400 * leads + 1024).round().astype(np.int16)):
        assert np.abs(DETECTORS[name](changed, rate) - found).max() <= 1 + rate // 1000


@pytest.mark.parametrize("bpm", [32, 70, 190])
def test_slow_fast_and_ectopic_beats(bpm):
    leads, peaks = heart(heart_rate_bpm=bpm, ectopic_share=0.1 * (bpm < 100))
    assert score_beats(fusion_beats(leads, 250).samples, peaks, 250).error == 0


def test_no_beat_is_lost_or_doubled_on_a_seam():
    leads, peaks = heart(700)
    for offset in (-1, 0, 1):
        shift = peaks[np.searchsorted(peaks, 75_200)] - 75_000 + offset
        found = fusion_beats(leads[:, shift:], 250)
        assert np.abs(found.samples[2:] + shift - peaks[-len(found) + 2 :]).max() <= 1
        assert found.after_gap.sum() == 1
        assert found.quality.shape == (2, np.ceil(700 - shift / 250))


@pytest.mark.parametrize("span", [slice(0, 6000), slice(10_000, 20_000), slice(None)])
@pytest.mark.parametrize("fault", ["flat", "missing", "noise"])
def test_a_bad_lead_abstains(fault, span):
    leads, peaks = heart()
    noise = np.random.default_rng(0).normal(size=leads.shape[1])
    leads[0, span] = {"flat": 3.0, "missing": np.nan, "noise": noise[span]}[fault]
    found = fusion_beats(leads, 250)
    assert score_beats(found.samples, peaks, 250).error == 0
    seconds = np.unique(np.arange(30_000)[span] // 250)[4:-4]
    assert found.quality[0, seconds].max() < 0.05 < 0.8 < found.quality[1, seconds].min()
    assert (found.belief <= found.plausibility).all()
    if fault != "noise":
        alone, both = (paper_beats(chosen, 250).samples for chosen in (leads[1], leads))
        inner = np.arange(30_000)[span][250:-250]
        assert len(both[np.isin(both, inner)]) == pytest.approx(len(alone[np.isin(alone, inner)]), abs=4)
        assert score_beats(both, peaks, 250).false == 0


@pytest.mark.parametrize("fault", ["flat", "missing", "noise"])
def test_no_interval_spans_a_gap_in_every_lead(fault):
    leads, peaks = heart()
    leads[:, 10_000:17_500] = {
        "flat": 0,
        "missing": np.nan,
        "noise": np.random.default_rng(0).normal(0, 0.3, (2, 7500)),
    }[fault]
    found = fusion_beats(leads, 250)
    assert not ((found.samples > 10_250) & (found.samples < 17_250)).any()
    assert np.nanmax(found.intervals_s) < 1.1
    assert np.isnan(found.intervals_s).sum() == 2
    assert len(found) >= ((peaks < 10_000) | (peaks > 17_500)).sum() - 2


@pytest.mark.parametrize("colour", ["white", "pink", "brown"])
@pytest.mark.parametrize("count", [1, 3])
def test_noise_alone_has_no_beats(colour, count):
    leads = [coloured_noise(colour, 150_000, np.random.default_rng(k)) for k in range(count)]
    assert len(fusion_beats(leads, 250)) == 0


@pytest.mark.parametrize("length", [0, 3, 100, 260, 5000])
@pytest.mark.parametrize("value", [0.0, np.nan])
@pytest.mark.parametrize("name", DETECTORS)
def test_nothing_in_gives_nothing_out(name, value, length):
    assert len(DETECTORS[name](np.full((2, length), value), 250)) == 0


def test_bad_arguments():
    with pytest.raises(InputError, match="rate must be"):
        fusion_beats(np.zeros(1000), 0.004)
    with pytest.raises(InputError, match="one lead"):
        pan_tompkins(np.zeros((2, 1000)), 250)


def test_the_band_pass_is_the_published_one_at_200_hz():
    """Low-pass (1 - z^-6)^2 / (1 - z^-1)^2, then all-pass less a running mean, here of odd length."""
    signal = np.pad(np.random.default_rng(0).normal(size=300), 100)
    high = np.full(33, -1 / 33)
    high[16] += 1
    expected = np.convolve(signal, np.convolve(np.convolve(np.ones(6), np.ones(6)), high), "same")
    np.testing.assert_allclose(_band_pass(signal, 6, 33), expected, atol=1e-9)


def test_rhythm_margins_equal_a_search_of_every_sequence():
    random = np.random.default_rng(0)
    times, odds, table = (
        np.sort(random.uniform(0, 3.5, 9)),
        random.normal(2, 3, 9),
        random.uniform(-3, 1, 201),
    )
    best = np.full((2, 9), -np.inf)
    for code in range(1, 512):
        chosen = code >> np.arange(9) & 1
        gaps = np.diff(times[chosen == 1])
        if (gaps >= 0.2).all():
            score = odds @ chosen + table[((np.log(gaps) + 2) * 50 + 0.5).astype(int).clip(0, 200)].sum()
            best[chosen, range(9)] = np.maximum(best[chosen, range(9)], score)
    margins = _margins(times, odds, np.ones(9), table)
    assert ((margins > 0) == (best[1] > best[0])).all()
    np.testing.assert_allclose(margins[margins < 0], (best[1] - best[0])[margins < 0])


@pytest.mark.parametrize("seed", range(20))
def test_scoring_finds_the_most_pairs(seed):
    found, reference = np.sort(np.random.default_rng(seed).integers(0, 700, (2, 30)))
    near = np.abs(found[:, None] - reference) <= 15
    pairs = near[linear_sum_assignment(near, maximize=True)].sum()
    score = score_beats(found, reference, 100)
    assert (score.false, score.missed) == (30 - pairs, 30 - pairs)


def test_flutter_counts_for_nothing():
    beats, ignore = reference_beats(np.array([100, 150, 200, 300, 400, 500]), ["N", "+", "[", "!", "]", "V"])
    score = score_beats([100, 105, 310, 900], beats, 100, ignore)
    assert (score.reference, score.false, score.missed) == (2, 2, 1)
    assert score_beats([5], [], 100).error is None


@pytest.mark.parametrize(
    ("name", "most"),
    [("mitdb/108", 0.02), ("mitdb/208", 0.015), ("mitdb/223", 0.007), ("nstdb/118e00", 0.05)],
)
def test_held_out_records(data, name, most):
    assert error(data, name) < most


@pytest.mark.parametrize("rate", [128, 1000])
def test_a_real_record_at_other_rates(data, rate):
    assert error(data, "mitdb/215", lambda leads: -resample_poly(leads, rate, 360, axis=1), rate) < 0.003


@pytest.mark.parametrize("name", "12345")
def test_twelve_leads_of_ten_seconds(data, name):
    labels = wfdb.rdann(str(data / "ludb" / name), "ii")
    truth = labels.sample[np.array(labels.symbol) == "N"]
    found = fusion_beats(wfdb.rdrecord(data / "ludb" / name).p_signal, 500).samples
    assert score_beats(found[(found > truth[0] - 75) & (found < truth[-1] + 75)], truth, 500).error == 0


def test_a_channel_without_a_heartbeat(data):
    assert (
        len(fusion_beats(edfio.read_edf(data / "eegmat/Subject02_1.edf").get_signal("ECG ECG").data, 500))
        == 0
    )
