"""The examples that ``fit_detector.py`` learns from: two leads under a random disturbance, and their candidates.

Electrode motion is simulated, since the benchmarks score on the recorded motion of ``nstdb/em``. The shares and
ranges were chosen by hand. The order of the random draws decides the examples, and so the fitted networks.
"""

import numpy as np
from scipy.signal import butter, resample_poly, sosfilt

from dsfusion_core.ecg.evidence import network_inputs
from dsfusion_core.ecg.leads import decimated, decimation, undecimated
from dsfusion_core.ecg.measures import measure_candidates
from dsfusion_core.foundation.seeds import generator
from dsfusion_core.simulation.noise import coloured_noise
from dsfusion_core.simulation.recordings import simulated_ecg, simulated_eeg
from ecg_data import RATE_HZ, TUNING, LabelledEcg, deviation, record, signals

Columns = dict[str, np.ndarray]
"""Named arrays whose first two axes are (2 leads, n_candidates)."""

RECORD_SAMPLES = 650_000  # of every MIT-BIH record
SIMULATED_SHARE = 0.05
ROTATED_SHARE = 0.3
ONE_LEAD_SHARE = 0.3
BEAT_REACH_S = 0.12  # the nearest candidate within this of a beat is that beat
DISTURBANCE_SHARES = {"clean": 0.28, "white": 0.17, "all": 0.2, "bursts": 0.23, "lost": 0.12}
# Each is drawn from evenly, so a repeated value is more likely.
DURATIONS_S = [10, 60, 100, 140]
SPEEDS_IN_TENTHS = [8, 9, 10, 10, 10, 10, 11, 13, 15]
ADDED_NOISES = ["motion", "motion", "motion", "muscle", "pink", "white"]
REPLACING_NOISES = ["motion", "muscle", "pink", "white", "brown", "eeg", "eeg"]


def simulated_motion(length: int, random: np.random.Generator) -> np.ndarray:
    """Jolts at random moments, of heavy-tailed size, that relax over a fraction of a second."""
    sizes = random.standard_t(4, length)
    happens = random.random(length) < np.exp(random.uniform(0, 3)) / RATE_HZ
    relaxation = butter(1, random.uniform(0.4, 3), fs=RATE_HZ, output="sos")
    values = sosfilt(relaxation, sizes * happens + 0.01 * random.normal(size=length))
    smoothing = butter(random.integers(1, 4), random.uniform(3, 14), fs=RATE_HZ, output="sos")
    return sosfilt(smoothing, values)


def noise(length: int, random: np.random.Generator, kind: str) -> np.ndarray:
    """Noise of mean 0 and deviation 1."""
    if kind == "muscle":
        start = random.integers(RECORD_SAMPLES - length)
        values = signals("nstdb/ma")[random.integers(2), start : start + length] * random.choice([-1, 1])
    elif kind == "motion":
        values = simulated_motion(length, random)
    elif kind == "eeg":
        rhythms = {random.uniform(4, 13): random.uniform(0, 25)}
        values = simulated_eeg(length / RATE_HZ, RATE_HZ, random, rhythms)
        values = sosfilt(butter(1, 0.5, "highpass", fs=RATE_HZ, output="sos"), values)
    else:
        values = coloured_noise(kind, length, random)
    return (values - values.mean()) / values.std()


def clean_stretch(random: np.random.Generator, length: int) -> LabelledEcg:
    """Two leads and their beats. Playing a record faster or slower widens the heart rates seen."""
    if random.random() < SIMULATED_SHARE:
        heart_rate_bpm = random.uniform(35, 200)
        ectopic_share = 0.1 * random.random()
        leads, beats = simulated_ecg(length / RATE_HZ, RATE_HZ, random, heart_rate_bpm, ectopic_share)
        return LabelledEcg(leads, beats, ignore=np.empty((0, 2)))

    source = record(f"mitdb/{random.choice(TUNING)}")
    speed = random.choice(SPEEDS_IN_TENTHS)
    start = random.integers(RECORD_SAMPLES - 2 * length)
    played = resample_poly(source.signals[:, start : start + 2 * length], 10, speed, axis=1, padtype="line")
    leads = played[:, :length]
    if random.random() < ROTATED_SHARE:  # leads along other axes
        angle = random.uniform(0, np.pi)
        leads = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]) @ leads
    return LabelledEcg(leads, (source.beats - start) * 10 / speed, (source.ignore - start) * 10 / speed)


def disturb(leads: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The disturbed leads, and where each still holds an ECG."""
    leads = leads.copy()
    scales = deviation(leads)[:, 0]
    length = leads.shape[1]
    present = np.ones(leads.shape, bool)
    disturbance = random.choice(list(DISTURBANCE_SHARES), p=list(DISTURBANCE_SHARES.values()))
    kind = random.choice(ADDED_NOISES)
    start, stop = np.sort(random.uniform(-0.5, 1.5, 2).clip(0, 1) * length).astype(int)
    for lead, scale in enumerate(scales):
        if disturbance == "white":
            leads[lead] += scale * random.uniform(0.7, 2.6) * noise(length, random, "white")
        elif disturbance == "all":  # both leads over the same span
            size = scale * random.uniform(0.5, 3.5)
            leads[lead, start:stop] += size * noise(length, random, kind)[start:stop]
        elif disturbance == "bursts":  # on and off; the parity of start decides which comes first
            turns = np.arange(length) // int(RATE_HZ * random.uniform(5, 40))
            is_on = (turns + start + lead) % 2 == 1
            leads[lead, is_on] += scale * random.uniform(1.5, 6) * noise(length, random, kind)[is_on]
        elif disturbance == "lost" and (lead == 0 or random.random() < 0.6):
            span = slice(start, stop) if stop % 2 else slice(None)  # the parity of stop serves as a coin
            replacement = noise(length, random, random.choice(REPLACING_NOISES))
            leads[lead, span] = scale * np.exp(random.uniform(-3, 1.5)) * replacement[span]
            present[lead, span] = False
    return leads, present


def label_candidates(samples: np.ndarray, truth: LabelledEcg) -> tuple[np.ndarray, np.ndarray]:
    """Whether each candidate is a beat, and whether it counts: not if it is beside a beat, or in flutter."""
    nearby_beats = truth.beats[np.abs(truth.beats - samples.mean()) < truth.signals.shape[1]]
    distances_s = np.abs(samples[:, None] - nearby_beats) / RATE_HZ
    is_nearest = distances_s == distances_s.min(axis=0)
    is_beat = (is_nearest & (distances_s < BEAT_REACH_S)).any(axis=1)
    is_far = distances_s.min(axis=1, initial=1) > BEAT_REACH_S
    in_flutter = ((samples[:, None] > truth.ignore[:, 0]) & (samples[:, None] < truth.ignore[:, 1])).any(
        axis=1
    )
    return is_beat, (is_beat | is_far) & ~in_flutter


def example(number: int) -> Columns | None:
    """The networks' inputs, and the targets ``present``, ``alive`` and ``beat``. None if there is no candidate."""
    random = generator(0, "detector", number)
    truth = clean_stretch(random, RATE_HZ * int(random.choice(DURATIONS_S)))
    leads, present = disturb(truth.signals, random)
    used = [random.integers(2)] if random.random() < ONE_LEAD_SHARE else [0, 1]

    step = decimation(RATE_HZ)
    working = decimated(leads[used] - leads[used, :1], step)
    measures = measure_candidates(working, np.ones(working.shape, bool), RATE_HZ / step)
    if measures is None:
        return None
    samples = undecimated(measures.samples, step)
    is_beat, counts = label_candidates(samples, truth)

    # A single lead fills both rows, and the second is marked as dead.
    rows = [0, len(used) - 1]
    columns = {name: values[rows] for name, values in network_inputs(measures).items()}
    columns["present"] = present[used][rows][:, samples]
    columns["alive"] = np.ones((2, len(samples)))
    columns["alive"][len(used) :] = 0
    columns["beat"] = np.tile(is_beat & columns["present"].any(axis=0), (2, 1))
    return {name: values[:, counts].astype(np.float32) for name, values in columns.items()}
