"""What disturbs an ECG, and what is no ECG at all, for ``fit_detector.py``.

Muscle noise, and some of the EEG and of the electrode motion, are recorded. The benchmarks score on none of those
stretches. All shares and ranges were chosen by hand.
"""

import numpy as np
from numpy.random import Generator
from scipy.signal import butter, lfilter, resample_poly

from dsfusion_core.simulation.noise import coloured_noise
from dsfusion_core.simulation.recordings import simulated_eeg
from ecg_data import RATE_HZ, eeg_channels, signals, unscored_motion
from simulated_hearts import Wave, draw_waves, log_uniform, pacing_spike

# Each is drawn from evenly, so a repeated value is more likely.
ADDED_NOISES = (
    ["motion"] * 3
    + ["tugs"] * 2
    + ["recorded motion"] * 6
    + ["muscle"] * 3
    + ["pink", "white", "white", "hum", "pops"]
)
HEARTLESS = [
    "motion",
    "muscle",
    "pink",
    "white",
    "brown",
    "hum",
    "pops",
    "breathing",
    "spikes",
    "spikes",
    "pulses",
]
HEARTLESS += ["tugs", "spikes", "eeg", "recorded eeg", "recorded eeg", "recorded eeg"]
TIME_SCALES = [0.5, 1, 1, 1, 2, 4, 8]  # at which the detector may look at a heartless lead


def filtered(values: np.ndarray, order: int, edge_hz: float, kind: str, rate_hz: float) -> np.ndarray:
    return lfilter(*butter(order, min(edge_hz, 0.45 * rate_hz), kind, fs=rate_hz), values)


def motion(length: int, rate_hz: float, random: Generator) -> np.ndarray:
    """Jolts at random moments, of heavy-tailed size, that relax over a fraction of a second."""
    happens = random.random(length) < np.exp(random.uniform(0, 3)) / rate_hz
    jolts = 0.01 * random.normal(size=length)
    jolts[happens] += random.standard_t(4, happens.sum())
    values = filtered(jolts, 1, random.uniform(0.4, 3), "lowpass", rate_hz)
    return filtered(values, random.integers(1, 4), random.uniform(3, 14), "lowpass", rate_hz)


def train_of(
    waves: list[Wave], centres_s: np.ndarray, length: int, rate_hz: float, sizes: np.ndarray
) -> np.ndarray:
    leads = np.zeros((2, length))
    for wave in waves:
        draw_waves(leads, rate_hz, wave, centres_s + wave.centre_s, np.tile(sizes, (2, 1)))
    return leads[0]


def tugs(length: int, rate_hz: float, random: Generator) -> np.ndarray:
    """Pulls on an electrode, as in walking: a few shapes of bump that recur loosely, over plain motion."""
    values = motion(length, rate_hz, random)
    values *= log_uniform(random, 0.05, 0.7) / values.std()
    for _ in range(random.integers(1, 4)):
        interval_s = log_uniform(random, 0.4, 2.5)
        count = int(2 * length / rate_hz / interval_s) + 3
        centres_s = np.cumsum(interval_s * np.exp(random.normal(0, random.uniform(0.1, 0.6), count))) - 1
        centres_s = centres_s[centres_s < length / rate_hz + 1]
        height = log_uniform(random, 0.5, 4) * random.choice([-1, 1])
        for part in range(random.integers(1, 4)):
            flanks_s = log_uniform(random, 0.018, 0.1), log_uniform(random, 0.025, 0.2)
            wave = Wave(
                random.uniform(-0.2, 0.2),
                *flanks_s,
                np.full(2, height if part == 0 else height * random.normal(0, 0.5)),
            )
            jitters_s = random.normal(0, 0.03, len(centres_s))
            values += train_of(
                [wave], centres_s + jitters_s, length, rate_hz, random.normal(1, 0.45, len(centres_s))
            )
    return values


def recorded_motion(length: int, rate_hz: float, random: Generator) -> np.ndarray:
    """Random turns end to end, played a little faster or slower, and perhaps backward."""
    step = RATE_HZ / rate_hz * np.exp(random.normal(0, 0.2))
    turns = unscored_motion()
    count = int(length * step / len(turns[0])) + 2
    slopes = [np.diff(turns[k]) / turns[k].std() for k in random.integers(len(turns), size=count)]
    values = np.cumsum(np.concatenate(slopes))[:: random.choice([1, 1, 1, -1])]
    places = random.uniform(0, len(values) - length * step) + step * np.arange(length)
    played = np.interp(places, np.arange(len(values)), values)
    return filtered(played - played[0], 1, 0.1, "highpass", rate_hz)


def jolts(length: int, rate_hz: float, random: Generator) -> np.ndarray:
    """A few jumps of about 1, each of which an amplifier takes a while to recover from."""
    impulses = np.zeros(length)
    count = 1 + int(length / rate_hz * log_uniform(random, 0.03, 0.4))
    impulses[random.integers(length, size=count)] = random.normal(size=count)
    jumps = filtered(
        np.cumsum(impulses), random.integers(1, 3), log_uniform(random, 0.1, 1.5), "highpass", rate_hz
    )
    return filtered(jumps, 2, log_uniform(random, 4, 60), "lowpass", rate_hz)


def pops(length: int, rate_hz: float, random: Generator) -> np.ndarray:
    """A few sudden jumps that die away, as from static or a loose electrode."""
    duration_s = length / rate_hz
    centres_s = random.uniform(0, duration_s, 1 + int(duration_s * log_uniform(random, 0.05, 1.5)))
    wave = Wave(0, max(0.001, 0.35 / rate_hz), log_uniform(random, 0.002, 0.3), np.ones(2))
    if wave.fall_s < 0.03:
        wave = Wave(0, wave.rise_s, wave.rise_s, np.ones(2))
    return train_of([wave], centres_s, length, rate_hz, random.normal(size=len(centres_s)))


def spikes(length: int, rate_hz: float, random: Generator) -> np.ndarray:
    """A pacemaker that no heart answers."""
    centres_s = np.arange(random.random(), length / rate_hz + 1, 60 / log_uniform(random, 35, 180))
    waves = pacing_spike(random, 0, rate_hz)
    if random.random() < 0.3:
        waves += pacing_spike(random, random.uniform(0.12, 0.25), rate_hz)
    if random.random() < 0.5:  # on the samples, as a generator of test signals makes them
        values = np.zeros(length)
        for lag in range(random.integers(1, 2 + int(0.006 * rate_hz))):
            values[(centres_s * rate_hz + lag).astype(int).clip(max=length - 1)] = 1
        return values
    return train_of(waves, centres_s, length, rate_hz, np.ones(len(centres_s)))


def periodic(length: int, rate_hz: float, random: Generator, kind: str) -> np.ndarray:
    """Mains hum, breathing or calibration pulses, as the detector sees them at one of its time scales."""
    scale = random.choice(TIME_SCALES)
    frequency_hz = random.choice([50, 60, 50, 60, 16.7]) if kind == "hum" else log_uniform(random, 0.15, 3)
    frequency_hz *= np.exp(random.normal(0, 0.002)) / (scale if kind == "hum" else 1)
    wavering = (
        log_uniform(random, 0.01, 0.3) * (kind == "breathing") * coloured_noise("brown", length, random)
    )
    phases = 2 * np.pi * frequency_hz * np.cumsum(1 + wavering / (wavering.std() or 1) * 0.1) / rate_hz
    if kind == "pulses":
        return (np.sin(phases) > random.uniform(-0.3, 0.3)).astype(float)
    overtones = random.normal(0, log_uniform(random, 0.01, 0.3), 2)
    return np.sin(phases) + overtones[0] * np.sin(2 * phases + 1) + overtones[1] * np.sin(3 * phases + 2)


def recorded_eeg(length: int, rate_hz: float, random: Generator) -> np.ndarray:
    channels = eeg_channels(tuning=True)
    values, own_rate_hz = channels[random.integers(len(channels))]
    down = max(1, round(16 * own_rate_hz / random.choice(TIME_SCALES) / rate_hz))
    needed = length * down // 16 + 2
    excerpt = np.pad(values, (0, max(needed - len(values), 0)), "reflect")
    start = random.integers(len(excerpt) - needed + 1)
    return resample_poly(excerpt[start : start + needed], 16, down, padtype="line")[:length]


def noise(length: int, rate_hz: float, random: Generator, kind: str) -> np.ndarray:
    """Noise of mean 0 and deviation 1."""
    if kind == "muscle":
        recorded = signals("nstdb/ma")[random.integers(2)]
        start = random.integers(len(recorded) - length)
        values = recorded[start : start + length]
    elif kind == "eeg":
        own_rate_hz = rate_hz * random.choice(TIME_SCALES)
        rhythms = {random.uniform(2, 13): random.uniform(0, 40)}
        values = simulated_eeg(length / own_rate_hz, own_rate_hz, random, rhythms)
        values = filtered(values, 1, 0.5, "highpass", own_rate_hz)
    elif kind in ("hum", "breathing", "pulses"):
        values = periodic(length, rate_hz, random, kind)
    elif kind in ("white", "pink", "brown"):
        values = coloured_noise(kind, length, random)
    else:
        make = {
            "motion": motion,
            "tugs": tugs,
            "recorded motion": recorded_motion,
            "pops": pops,
            "spikes": spikes,
            "recorded eeg": recorded_eeg,
        }[kind]
        values = make(length, rate_hz, random)
    return (values - values.mean()) / (values.std() or 1) * random.choice([-1, 1])


def heartless_lead(length: int, rate_hz: float, random: Generator) -> np.ndarray:
    """A lead with no heartbeat, of deviation about 1, over a floor of noise."""
    kind = random.choice(HEARTLESS)
    values = noise(length, rate_hz, random, kind)
    floor = noise(length, rate_hz, random, random.choice(["white", "white", "pink", "muscle", "hum"]))
    values = values + (np.abs(values).max() / 7 if kind == "spikes" else 0.7) * random.random() ** 3 * floor
    if random.random() < 0.15:  # a coarse converter
        step = log_uniform(random, 0.02, 1)
        values = np.round(values / step) * step
    return values
