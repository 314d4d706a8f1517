"""The examples that ``fit_detector.py`` learns from: one or two leads of a heart, under a random disturbance.

The shares and ranges were chosen by hand. The order of the random draws decides the examples, and so the fit.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy.signal import resample_poly

from dsfusion_core.ecg.leads import bridged
from dsfusion_core.foundation.seeds import generator
from dsfusion_core.simulation.recordings import simulated_ecg
from ecg_data import COLLECTIONS, LabelledEcg, deviation, record
from simulated_hearts import log_uniform, simulated_heart
from simulated_noise import ADDED_NOISES, filtered, heartless_lead, jolts, noise

# Where the heart comes from, for examples of one lead and of two.
SOURCE_SHARES = {
    1: {
        "simulated": 0.43,
        "plain": 0.02,
        "MIT-BIH": 0.25,
        "tachyarrhythmia": 0.12,
        "wearable": 0.09,
        "hard LUDB": 0.07,
        "plain LUDB": 0.02,
    },
    2: {"simulated": 0.27, "plain": 0.02, "MIT-BIH": 0.68, "hard LUDB": 0.02, "plain LUDB": 0.01},
}
DISTURBANCE_SHARES = {
    1: {
        "none": 0.37,
        "white": 0.05,
        "spells": 0.22,
        "jolts": 0.08,
        "throughout": 0.1,
        "lost": 0.16,
        "wrong scale": 0.02,
    },
    2: {
        "none": 0.16,
        "white": 0.12,
        "spells": 0.08,
        "jolts": 0.02,
        "throughout": 0.37,
        "turns": 0.15,
        "lost": 0.09,
        "wrong scale": 0.01,
    },
}
# Each is drawn from evenly, so a repeated value is more likely.
DURATIONS_S = {1: [10, 10, 20, 40, 60], 2: [10, 40, 80, 120]}
RATES_HZ = [64, 100, 128, 200, 250, 250, 360, 360, 360, 500]
FASTEST_BPM = 380  # beyond what one time scale can follow, so that the network learns what that looks like
ROTATED_SHARE = 0.3
RESAMPLING_STEPS = 24  # a record is resampled by this over a whole number


@dataclass(frozen=True, eq=False)
class Example:
    """A disturbed recording, and where each lead still holds an ECG, in the shape of its signals."""

    ecg: LabelledEcg
    present: np.ndarray


def draw(random: Generator, shares: dict[str, float]) -> str:
    return str(random.choice(list(shares), p=list(shares.values())))


def recorded_heart(
    random: Generator, source: str, duration_s: float, rate_hz: float, speed: float
) -> LabelledEcg:
    """Two leads of a tuning record, played at about that speed."""
    whole = record(random.choice(COLLECTIONS[source].tuning))
    speed = (
        min(speed, FASTEST_BPM / 60 * np.median(np.diff(whole.beats)) / whole.rate_hz) if speed < 3 else speed
    )
    down = max(1, round(RESAMPLING_STEPS * speed * whole.rate_hz / rate_hz))
    ratio = RESAMPLING_STEPS / down
    length = min(round(duration_s * rate_hz / ratio), whole.signals.shape[1])
    start = random.integers(whole.signals.shape[1] - length + 1)
    chosen = np.resize(random.permutation(len(whole.signals)), 2)
    excerpt, _ = bridged(whole.signals[chosen, start : start + length], whole.rate_hz)
    leads = resample_poly(excerpt, RESAMPLING_STEPS, down, axis=1, padtype="line")
    if chosen[0] != chosen[1] and random.random() < ROTATED_SHARE:  # leads along other axes
        angle = random.uniform(0, np.pi)
        leads = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]) @ leads
    return LabelledEcg(leads, (whole.beats - start) * ratio, (whole.ignore - start) * ratio, rate_hz)


def heart(random: Generator, source: str, duration_s: float, rate_hz: float, speed: float) -> LabelledEcg:
    """Two leads and their beats."""
    if source == "simulated":
        speed = speed if not 0.3 < speed < 3 else speed**0.4  # these hearts have every rate already
        return replace(simulated_heart(random, duration_s * speed, rate_hz / speed), rate_hz=rate_hz)
    if source == "plain":
        slowing = random.choice([1, 1, 2, 4])
        heart_rate_bpm = random.uniform(35, 200) * slowing
        ectopic_share = 0.1 * random.random() * (slowing == 1)
        leads, beats = simulated_ecg(
            duration_s / slowing, rate_hz * slowing, random, heart_rate_bpm, ectopic_share
        )
        return LabelledEcg(leads, beats, np.empty((0, 2)), rate_hz)
    return recorded_heart(random, source, duration_s, rate_hz, speed)


def through_a_device(lead: np.ndarray, rate_hz: float, scale: float, random: Generator) -> np.ndarray:
    """A lead with a little noise and wander, and perhaps a changing gain, filters and clipping."""
    if random.random() < 0.25:
        knots = random.normal(0, 0.5, 2 + int(len(lead) / rate_hz / log_uniform(random, 1, 20)))
        gain = np.exp(np.interp(np.linspace(0, len(knots) - 1, len(lead)), np.arange(len(knots)), knots))
        lead = (lead - np.median(lead)) * gain
    floor = noise(len(lead), rate_hz, random, random.choice(["white", "muscle", "pink", "motion"]))
    lead = lead + scale * log_uniform(random, 0.005, 0.3) * floor
    if random.random() < 0.25:
        lead = filtered(lead - lead[0], 1, log_uniform(random, 0.3, 4), "highpass", rate_hz)
    if random.random() < 0.25:
        lead = filtered(lead - lead[0], 2, random.uniform(18, 70), "lowpass", rate_hz)
    if random.random() < 0.08:  # a coarse converter
        step = scale * log_uniform(random, 0.03, 0.4)
        lead = np.round(lead / step) * step
    if random.random() < 0.05:
        lead = lead.clip(*np.quantile(lead, [random.uniform(0, 0.03), random.uniform(0.97, 1)]))
    return lead


def in_spells(length: int, rate_hz: float, random: Generator) -> np.ndarray:
    """A gain that is mostly 0, and rises to about 1 for a moment or for many seconds."""
    knots = random.random(3 + int(length / rate_hz / log_uniform(random, 0.3, 8))) < random.uniform(0.1, 0.5)
    sizes = knots * np.exp(random.normal(0, 0.4, len(knots)))
    return np.interp(np.linspace(0, len(knots) - 1, length), np.arange(len(knots)), sizes)


def disturb(ecg: LabelledEcg, disturbance: str, random: Generator) -> Example:
    leads, rate_hz = ecg.signals.copy(), ecg.rate_hz
    length = leads.shape[1]
    present = np.full(leads.shape, disturbance != "wrong scale")
    kind = random.choice(ADDED_NOISES)
    start, stop = np.sort(random.uniform(-0.7, 1.7, 2).clip(0, 1) * length).astype(int)
    span = slice(start, stop) if stop > start and random.random() < 0.5 else slice(None)
    turns = (np.arange(length) + start) // int(rate_hz * random.uniform(5, 40))
    for lead, scale in enumerate(deviation(leads, rate_hz)[:, 0]):
        leads[lead] = through_a_device(leads[lead], rate_hz, scale, random)
        if disturbance == "white":
            size = random.uniform(0.7, 2.6) * np.sqrt(rate_hz / 360)  # the same density at every rate
            leads[lead, span] += scale * size * noise(length, rate_hz, random, "white")[span]
        elif disturbance == "jolts":
            leads[lead] += scale * log_uniform(random, 3, 40) * jolts(length, rate_hz, random)
        elif disturbance == "lost" and (lead == 0 or random.random() < 0.6):
            leads[lead, span] = (
                scale * np.exp(random.uniform(-3, 1.5)) * heartless_lead(length, rate_hz, random)[span]
            )
            present[lead, span] = False
        elif disturbance in ("spells", "throughout", "turns"):
            added = scale * noise(length, rate_hz, random, kind) * (0.5 if kind == "white" else 1)
            if disturbance == "spells":
                leads[lead] += log_uniform(random, 0.4, 5) * in_spells(length, rate_hz, random) * added
            elif disturbance == "throughout":
                # Motion leaves the highest band nearly clear, so more of it can be borne.
                most = (
                    2.5 * len(leads)
                    if kind in ("motion", "recorded motion", "tugs")
                    else 1.2 + 0.8 * len(leads)
                )
                leads[lead, span] += random.uniform(0.3, most) * added[span]
            else:
                leads[lead] += random.uniform(1.5, 6) * ((turns + lead) % 2) * added
    return Example(replace(ecg, signals=leads), present)


def example(purpose: str, n_leads: int, number: int) -> Example:
    """The same example for the same arguments."""
    random = generator(0, purpose, n_leads, number)
    source = draw(random, SOURCE_SHARES[n_leads])
    disturbance = draw(random, DISTURBANCE_SHARES[n_leads])
    speed = np.exp(random.normal(0, 0.3)).clip(0.4, 2.6)
    if disturbance == "wrong scale":
        source = "MIT-BIH"
        speed = log_uniform(random, 7, 12) if random.random() < 0.4 else 1 / log_uniform(random, 6, 10)
    ecg = heart(random, source, random.choice(DURATIONS_S[n_leads]), random.choice(RATES_HZ), speed)
    made = disturb(replace(ecg, signals=ecg.signals[:n_leads]), disturbance, random)

    # Ventricular fibrillation has no beats to find. Its labelled edges are rough, so a second is spared.
    if source == "tachyarrhythmia":
        for first, last in (ecg.ignore + ecg.rate_hz * np.array([1, -1])).clip(0, made.present.shape[1]):
            made.present[:, int(first) : int(last)] = False
    return made
