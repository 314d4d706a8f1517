"""The fused detector on one lead of paced, fast, slow and ectopic hearts, and on leads with no heart."""

import edfio
import numpy as np
import pytest
import wfdb
from scipy.io import loadmat

from dsfusion_core import InputError
from dsfusion_core.ecg import fusion_beats, score_beats
from dsfusion_core.ecg.scoring import reference_beats
from dsfusion_core.simulation import simulated_ecg

RATE = 500


def bells(times_s, centres_s, width_s):
    return np.exp(-0.5 * ((times_s[:, None] - centres_s) / width_s) ** 2).sum(axis=1)


def narrow(times_s, beats_s):
    waves = [(-0.16, 0.02, 0.12), (0, 0.01, 1), (0.03, 0.01, -0.3), (0.26, 0.05, 0.25)]
    return sum(height * bells(times_s, beats_s + at_s, width_s) for at_s, width_s, height in waves)


def wide(times_s, beats_s):
    return 0.4 * bells(times_s, beats_s + 0.25, 0.06) - bells(times_s, beats_s, 0.03)


def found_without_error(lead, beats_s):
    noisy = lead + np.random.default_rng(0).normal(0, 0.01, len(lead))
    found = fusion_beats(noisy, RATE)
    assert score_beats(found.samples, beats_s * RATE, RATE).error == 0
    return found


@pytest.mark.parametrize("spike_height", [0.5, 3, 30])
@pytest.mark.parametrize("paces_atria", [False, True])
def test_a_pacemaker_takes_over_from_the_heart(spike_height, paces_atria):
    times_s, beats_s = np.arange(60 * RATE) / RATE, np.arange(0.6, 59.5, 0.86)
    own_s, paced_s = beats_s[:25], beats_s[25:]
    spikes = bells(times_s, paced_s - 0.07, 0.001) + paces_atria * bells(times_s, paced_s - 0.25, 0.001)
    lead = narrow(times_s, own_s) + 0.6 * wide(times_s, paced_s) + spike_height * spikes
    assert found_without_error(lead, beats_s).assess().status == "ok"


@pytest.mark.parametrize("ectopic_size", [1, 2, 6])
def test_every_other_beat_is_ectopic_and_of_another_size(ectopic_size):
    times_s, usual_s = np.arange(30 * RATE) / RATE, np.arange(0.6, 29, 1.6)
    lead = narrow(times_s, usual_s) + ectopic_size * wide(times_s, usual_s + 0.52)
    found_without_error(lead, np.r_[usual_s, usual_s + 0.52])


def test_a_run_of_ventricular_tachycardia():
    times_s = np.arange(60 * RATE) / RATE
    usual_s, run_s = np.r_[np.arange(0.6, 25, 0.8), np.arange(33, 59.5, 0.8)], np.arange(25.1, 32, 0.34)
    found_without_error(narrow(times_s, usual_s) + 1.5 * wide(times_s, run_s), np.r_[usual_s, run_s])


def compressed(bpm):
    """A noisy lead of a heart at 75 a minute, played faster or slower: its samples, beats and rate."""
    random = np.random.default_rng(bpm)
    leads, peaks = simulated_ecg(200, 200, random, heart_rate_bpm=75, ectopic_share=0.02 * (bpm > 75))
    return leads[0] + random.normal(0, 0.05, leads.shape[1]), peaks, 200 * bpm / 75


@pytest.mark.parametrize("bpm", [35, 150, 220, 300, 400, 500, 600, 700, 790])
def test_a_heart_at_any_time_scale(bpm):
    lead, peaks, rate = compressed(bpm)
    found = fusion_beats(lead, rate)
    assert score_beats(found.samples, peaks, rate, window_s=0.1 * 75 / bpm).error <= 0.01
    assert found.quality.shape == (1, np.ceil(len(lead) / rate))


@pytest.mark.parametrize("bpm", [20, 25, 240])
def test_a_human_heart_at_an_extreme_rate(bpm):
    leads, peaks = simulated_ecg(120, 250, np.random.default_rng(0), heart_rate_bpm=bpm)
    assert score_beats(fusion_beats(leads[0], 250).samples, peaks, 250, window_s=0.05).error == 0


def test_no_fast_beat_is_lost_or_doubled_on_a_seam():
    leads, peaks = simulated_ecg(3200, 125, np.random.default_rng(0))
    found = fusion_beats(leads[0], 875)  # 457 s at 490 a minute
    assert score_beats(found.samples, peaks, 875, window_s=0.02).error == 0


def test_a_given_heart_rate_overrules_the_recording():
    lead, peaks, rate = compressed(600)
    assert len(fusion_beats(lead, rate, (400, 800))) == len(peaks)
    assert fusion_beats(lead, rate, (40, 120)).assess().status != "ok"


@pytest.mark.parametrize("heart_rate", [(700, 300), (0, 100), (100, 5000), 300, ("a", "b"), (1, 2, 3)])
def test_a_bad_heart_rate(heart_rate):
    with pytest.raises(InputError, match="heart rate must be"):
        fusion_beats(np.zeros(1000), 250, heart_rate)


@pytest.mark.parametrize("rate", [250, 360, 1000])
@pytest.mark.parametrize("floor", [0, 0.002, 0.05])
@pytest.mark.parametrize("kind", ["hum", "breathing", "spikes"])
def test_what_repeats_is_not_always_a_heart(kind, floor, rate):
    samples = np.arange(60 * rate)
    lead = {
        "hum": np.sin(2 * np.pi * 50 * samples / rate),
        "breathing": np.sin(2 * np.pi * 0.3 * samples / rate),
        "spikes": samples % round(0.85 * rate) < max(1, 0.002 * rate),
    }[kind]
    assert len(fusion_beats(lead + floor * np.random.default_rng(0).normal(size=len(samples)), rate)) == 0


def test_recorded_eeg_is_not_a_heart(data):
    """The channel between the ears is left out, since it does pick up the heart."""
    subject = edfio.read_edf(sorted((data / "eegmat").glob("*_2.edf"))[-1])
    scalp = [
        channel for channel in subject.signals if "EEG" in channel.label and "A2-A1" not in channel.label
    ]
    assert [len(fusion_beats(channel.data, 500)) for channel in scalp] == [0] * 19


def total_error(scores):
    return sum(score.false + score.missed for score in scores) / sum(score.reference for score in scores)


def lead_scores(path, ending, window_s=0.15):
    """The score of each lead alone. LUDB labels no beats at the ends."""
    record, labels = wfdb.rdrecord(path), wfdb.rdann(str(path), ending)
    beats, ignore = reference_beats(labels.sample, labels.symbol)
    if ending == "ii":
        ignore = [(0, beats[0] - 75), (beats[-1] + 75, np.inf)]
    found = (fusion_beats(lead, record.fs).samples for lead in record.p_signal.T)
    return [score_beats(samples, beats, record.fs, ignore, window_s) for samples in found]


# The detector was fitted on none of the records of the next three tests.
@pytest.mark.parametrize(
    ("name", "ending", "window_s", "most"),
    [
        ("paced/104", "atr", 0.15, 0.004),
        ("rabbit/Rabbit_example", "qrs", 0.05, 0.004),
        ("mouse/Mouse_24", "qrs", 0.03, 0.01),
    ],
)
def test_a_paced_heart_a_rabbit_and_a_mouse(data, name, ending, window_s, most):
    assert lead_scores(data / "hard_ecg" / name, ending, window_s)[0].error <= most


def test_each_lead_of_hard_twelve_lead_records(data):
    paths = [data / f"hard_ecg/ludb/{number}" for number in (23, 74, 90, 125)]
    assert total_error([score for path in paths for score in lead_scores(path, "ii")]) <= 0.01


def test_tachyarrhythmia(data):
    paths = [data / f"hard_ecg/cudb/cu{number:02}" for number in range(1, 36, 4)]
    assert total_error([lead_scores(path, "atr")[0] for path in paths]) <= 0.08


def test_wearable_strips(data):
    """Half of these were fitted on. The other half alone has too few beats for a steady figure."""
    scores = []
    for path in sorted((data / "hard_ecg/cpsc2019").glob("data_*.mat")):
        truth = loadmat(path.with_name(path.name.replace("data_", "R_")))["R_peak"].ravel() - 1.0
        found = fusion_beats(loadmat(path)["ecg"], 500).samples
        scores.append(score_beats(found, truth, 500, [(0, 250), (4750, 5000)], window_s=0.075))
    assert total_error(scores) <= 0.06
