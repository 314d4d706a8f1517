"""Simulated hearts of many kinds, for ``fit_detector.py``: two leads, with random shapes of beat and rhythms.

A wave is a bell whose two flanks may differ in width. All shares and ranges were chosen by hand.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from ecg_data import LabelledEcg

RHYTHM_SHARES = {"sinus": 0.5, "fibrillation": 0.17, "flutter": 0.06, "block": 0.1, "paced": 0.17}
ECTOPY_SHARES = {"none": 0.35, "scattered": 0.27, "patterned": 0.18, "runs": 0.2}
SHORTEST_INTERVAL_S = 0.215
LONGEST_INTERVAL_S = 3.3
WAVE_REACH_WIDTHS = 4  # a wave is drawn this far from its centre


@dataclass(frozen=True, eq=False)
class Wave:
    """One deflection, timed from its beat."""

    centre_s: float
    rise_s: float
    fall_s: float
    heights: np.ndarray  # in each of the two leads


@dataclass(frozen=True, eq=False)
class Shape:
    """A kind of beat. Its P and T waves close in on the QRS complex as the heart speeds up."""

    complex: list[Wave]
    slow_waves: list[Wave]


def log_uniform(random: Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def p_wave(random: Generator, centre_s: float) -> Wave:
    width_s = random.uniform(0.014, 0.03)
    return Wave(centre_s, width_s, width_s, random.normal(0.05, 0.11, 2))


def pacing_spike(random: Generator, centre_s: float, rate_hz: float, widest_s: float = 0.0025) -> list[Wave]:
    """The pulse, and the slow recharge that may follow it."""
    width_s = max(log_uniform(random, 0.0005, widest_s), 0.35 / rate_hz)
    heights = random.normal(size=2) * log_uniform(random, 0.2, 8 if width_s < 0.003 else 3)
    recharge = -heights * log_uniform(random, 0.003, 0.2)
    tail = Wave(centre_s + 3 * width_s, width_s, log_uniform(random, 0.003, 0.05), recharge)
    return [Wave(centre_s, width_s, width_s, heights), tail]


def random_shape(random: Generator, is_wide: bool, has_p_wave: bool, size: float = 1.0) -> Shape:
    """A QRS complex of a main deflection and a few lesser ones, with its P and T waves."""
    width_s = log_uniform(random, 0.015, 0.048) if is_wide else log_uniform(random, 0.006, 0.016)
    main = size * random.choice([-1, 1], 2) * np.exp(random.normal(0, 0.4, 2))
    waves = [Wave(0, *width_s * np.exp(random.normal(0, 0.25, 2)), main)]
    for side in random.choice([-1, 1], random.integers(1, 5)):
        lesser_s = min(width_s * log_uniform(random, 0.4, 1.4), 0.04)
        centre_s = side * min(random.uniform(0.7, 1.4) * (width_s + lesser_s), 0.075)
        waves.append(Wave(centre_s, lesser_s, lesser_s, main * random.normal(-0.2, 0.3, 2)))

    # The T wave of a wide beat points the other way. That of a small QRS complex may be the taller of the two.
    t_share = -random.uniform(0.1, 0.8, 2) if is_wide else random.normal(0.15, 0.3, 2)
    t_heights = main * t_share * random.choice([0.1, 1, 1, 1, 1, 2])
    rise_s = random.uniform(0.04, 0.09)
    centre_s = random.uniform(0.2, 0.36) + 2 * width_s
    slow_waves = [Wave(centre_s, rise_s, rise_s * random.uniform(0.5, 1), t_heights)]
    if random.random() < 0.4:  # a raised or sunken ST segment
        slow_waves.append(Wave(0.05 + 2 * width_s, 0.025, 0.12, main * random.normal(0, 0.2, 2)))
    if has_p_wave:
        slow_waves.append(p_wave(random, -random.uniform(0.12, 0.27) - width_s))
    return Shape(waves, slow_waves)


def paced_shape(random: Generator, rate_hz: float) -> Shape:
    """A wide beat after a spike, and perhaps an earlier spike that paces the atria."""
    shape = random_shape(random, True, random.random() < 0.5, log_uniform(random, 0.4, 2))
    delay_s = random.uniform(0.035, 0.14)
    widest_s = random.choice([0.0025, 0.008])  # a tape recorder smears a spike
    spikes = pacing_spike(random, -delay_s, rate_hz, widest_s)
    if random.random() < 0.35:
        spikes += pacing_spike(random, -delay_s - random.uniform(0.14, 0.24), rate_hz)
    if random.random() < 0.5:  # the complex starts at the spike, and may first point the other way
        heights = shape.complex[0].heights * random.normal(-0.2, 0.3, 2)
        spikes.append(Wave(0.01 - delay_s, 0.005, delay_s / 3, heights))

    # The beat's time is half way between the spike and the main deflection.
    def later(waves: list[Wave]) -> list[Wave]:
        return [replace(wave, centre_s=wave.centre_s + delay_s / 2) for wave in waves]

    return Shape(later(shape.complex + spikes), later(shape.slow_waves))


def draw_waves(
    leads: np.ndarray, rate_hz: float, wave: Wave, centres_s: np.ndarray, sizes: np.ndarray
) -> None:
    """Add a wave at each of the centres, in place. ``sizes`` has the shape (2, n_centres)."""
    reach = int(WAVE_REACH_WIDTHS * max(wave.rise_s, wave.fall_s) * rate_hz) + 2
    samples = np.round(centres_s * rate_hz).astype(int)[:, None] + np.arange(-reach, reach + 1)
    from_centre_s = samples / rate_hz - centres_s[:, None]
    bells = np.exp(-0.5 * (from_centre_s / np.where(from_centre_s < 0, wave.rise_s, wave.fall_s)) ** 2)
    inside = (samples >= 0) & (samples < leads.shape[1])
    for lead, height, size in zip(leads, wave.heights, sizes, strict=True):
        lead += np.bincount(samples[inside], (height * size[:, None] * bells)[inside], len(lead))


def beat_times(random: Generator, duration_s: float, rhythm: str, n_ectopic_shapes: int) -> np.ndarray:
    """Rows of a beat's time, the interval before it, and its shape's number, where 0 is the usual shape."""
    if rhythm == "block":
        interval_s = 60 / random.uniform(19, 50)
    else:
        interval_s = 60 / (
            log_uniform(random, 42, 130) if random.random() < 0.72 else random.uniform(120, 265)
        )
    irregularity = random.uniform(0.1, 0.3) if rhythm == "fibrillation" else log_uniform(random, 0.004, 0.06)
    ectopy = random.choice(list(ECTOPY_SHARES), p=list(ECTOPY_SHARES.values()))
    chance = {"none": 0, "scattered": random.uniform(0.02, 0.3), "patterned": 0.9, "runs": 0.08}[ectopy]
    period = random.integers(1, 4) if ectopy == "patterned" else 1
    coupling_s = min(random.uniform(0.3, 0.7), interval_s * random.uniform(0.55, 1))

    rows = []
    time_s = -random.uniform(1, 3)
    pause_s = 0.0

    def add(after_s: float, shape: int) -> float:
        after_s = min(max(after_s, SHORTEST_INTERVAL_S), LONGEST_INTERVAL_S)
        rows.append((time_s + after_s, after_s, shape))
        return time_s + after_s

    while time_s < duration_s + 1:
        for _ in range(period):
            interval_s *= np.exp(random.normal(0, 0.012))
            is_dropped = random.random() < 0.01
            time_s = add(interval_s * (1 + is_dropped) * np.exp(random.normal(0, irregularity)) + pause_s, 0)
            pause_s = 0.0
        if random.random() < chance:
            shape = random.integers(n_ectopic_shapes + 1)  # 0 is an early beat of the usual shape
            time_s = add(coupling_s * np.exp(random.normal(0, 0.08)), shape)
            n_more = int(log_uniform(random, 1, 60)) if ectopy == "runs" else int(random.random() < 0.12)
            run_interval_s = random.uniform(0.26, 0.55)
            for _ in range(n_more):
                time_s = add(run_interval_s * np.exp(random.normal(0, 0.04)), shape)
            pause_s = max(interval_s - coupling_s, 0) * random.choice([0.2, 1])
    return np.array(rows)


def atrial_activity(leads: np.ndarray, rate_hz: float, rhythm: str, random: Generator) -> None:
    """Add the waves of atria that do not keep time with the ventricles, in place."""
    interval_s, irregularity, size = {
        "fibrillation": (random.uniform(0.13, 0.2), 0.2, 0.5),
        "flutter": (random.uniform(0.18, 0.26), 0.01, 1.5),
        "block": (random.uniform(0.5, 1.0), 0.03, 1.2),
    }[rhythm]
    count = int(leads.shape[1] / rate_hz / interval_s) + 3
    centres_s = np.cumsum(interval_s * np.exp(random.normal(0, irregularity, count))) - interval_s
    wave = p_wave(random, 0)
    if rhythm == "flutter":
        wave = replace(wave, rise_s=random.uniform(0.03, 0.07))
    draw_waves(leads, rate_hz, wave, centres_s, size * random.normal(1, 2 * irregularity, (2, count)))


def simulated_heart(random: Generator, duration_s: float, rate_hz: float) -> LabelledEcg:
    """Two clean leads of a random heart, and its beats."""
    rhythm = random.choice(list(RHYTHM_SHARES), p=list(RHYTHM_SHARES.values()))
    if rhythm == "paced":
        shapes = [
            paced_shape(random, rate_hz),
            random_shape(random, False, True, log_uniform(random, 0.3, 2)),
        ]
    else:
        shapes = [random_shape(random, random.random() < 0.3, rhythm == "sinus")]
    for _ in range(random.integers(1, 4)):
        size = log_uniform(random, 0.25, 3) if random.random() < 0.7 else log_uniform(random, 3, 16)
        shapes.append(random_shape(random, size > 3 or random.random() < 0.8, False, size))
    times_s, intervals_s, shape_numbers = beat_times(random, duration_s, rhythm, len(shapes) - 1).T

    # Every wave varies a little from beat to beat, and all of them with breathing.
    leads = np.zeros((2, round(duration_s * rate_hz)))
    breathing = np.sin(random.uniform(1, 3) * times_s + random.uniform(0, 6, (2, 1))) * random.uniform(0, 0.3)
    variation = log_uniform(random, 0.01, 0.15)
    shrinking = np.sqrt(np.minimum(intervals_s / 0.9, 1.3))
    for number, shape in enumerate(shapes):
        own = shape_numbers == number
        if not own.any():
            continue
        for wave in shape.complex + shape.slow_waves:
            sizes = (1 + breathing[:, own]) * random.normal(1, variation, (2, own.sum()))
            offsets_s = np.full(own.sum(), wave.centre_s)
            if wave in shape.slow_waves:
                offsets_s *= shrinking[own]
                factor = np.median(shrinking[own])
                wave = replace(wave, rise_s=wave.rise_s * factor, fall_s=wave.fall_s * factor)
            draw_waves(leads, rate_hz, wave, times_s[own] + offsets_s, sizes)
    if rhythm in ("fibrillation", "flutter", "block"):
        atrial_activity(leads, rate_hz, rhythm, random)
    return LabelledEcg(leads, times_s * rate_hz, np.empty((0, 2)), rate_hz)
