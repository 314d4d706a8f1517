"""Fit the networks of the fused detector on the tuning half of MIT-BIH, and write ``ecg/evidence.json``.

Every example is a stretch of a tuning record, or a simulated one, under a random disturbance. The loss is
that of the fused verdict, so a lead's quality is learned as the discount that serves the fusion best.
Electrode motion is simulated, since the benchmarks score on the recorded motion of ``nstdb/em``.
"""

import json
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from scipy.signal import butter, resample_poly, sosfilt
from scipy.special import expit

from dsfusion_core.ecg import evidence
from dsfusion_core.ecg.leads import decimated, decimation
from dsfusion_core.ecg.measures import measure_candidates
from dsfusion_core.foundation.seeds import generator
from dsfusion_core.simulation.noise import coloured_noise
from dsfusion_core.simulation.recordings import simulated_ecg, simulated_eeg
from ecg_data import RATE_HZ, TUNING, deviation, record, signals

EXAMPLES, HIDDEN, STEPS, BATCH = 3000, 24, 14_000, 1024


def noise(length: int, random: np.random.Generator, kind: str) -> np.ndarray:
    if kind == "muscle":
        start = random.integers(650_000 - length)
        values = signals("nstdb/ma")[random.integers(2), start : start + length] * random.choice([-1, 1])
    elif (
        kind == "motion"
    ):  # jolts at random moments, of heavy-tailed size, that relax over a fraction of a second
        jolts = random.standard_t(4, length) * (
            random.random(length) < np.exp(random.uniform(0, 3)) / RATE_HZ
        )
        values = sosfilt(
            butter(1, random.uniform(0.4, 3), fs=RATE_HZ, output="sos"),
            jolts + 0.01 * random.normal(size=length),
        )
        values = sosfilt(
            butter(random.integers(1, 4), random.uniform(3, 14), fs=RATE_HZ, output="sos"), values
        )
    elif kind == "eeg":
        values = simulated_eeg(
            length / RATE_HZ, RATE_HZ, random, {random.uniform(4, 13): random.uniform(0, 25)}
        )
        values = sosfilt(butter(1, 0.5, "highpass", fs=RATE_HZ, output="sos"), values)
    else:
        values = coloured_noise(kind, length, random)
    return (values - values.mean()) / values.std()


def heart(random: np.random.Generator, length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Two leads, their beats and the spans to ignore. Playing a record faster or slower widens the rates seen."""
    if random.random() < 0.05:
        leads, beats = simulated_ecg(
            length / RATE_HZ, RATE_HZ, random, random.uniform(35, 200), 0.1 * random.random()
        )
        return leads, beats, np.empty((0, 2))
    source, speed = (
        record(f"mitdb/{random.choice(TUNING)}"),
        random.choice([8, 9, 10, 10, 10, 10, 11, 13, 15]),
    )
    start = random.integers(650_000 - 2 * length)
    leads = resample_poly(source.signals[:, start : start + 2 * length], 10, speed, axis=1, padtype="line")[
        :, :length
    ]
    if random.random() < 0.3:  # other axes
        turn = random.uniform(0, np.pi)
        leads = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]) @ leads
    return leads, (source.beats - start) * 10 / speed, (source.ignore - start) * 10 / speed


def disturb(leads: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The disturbed leads, and where each still holds an ECG."""
    leads, scale, length = leads.copy(), deviation(leads)[:, 0], leads.shape[1]
    present = np.ones(leads.shape, bool)
    plan = random.choice(["clean", "white", "all", "bursts", "lost"], p=[0.28, 0.17, 0.2, 0.23, 0.12])
    kinds = ["motion", "motion", "motion", "muscle", "pink", "white"]
    kind, low, high = (
        random.choice(kinds),
        *np.sort(random.uniform(-0.5, 1.5, 2).clip(0, 1) * length).astype(int),
    )
    for lead in range(2):
        if plan == "white":
            leads[lead] += scale[lead] * random.uniform(0.7, 2.6) * noise(length, random, "white")
        elif plan == "all":
            leads[lead, low:high] += (
                scale[lead] * random.uniform(0.5, 3.5) * noise(length, random, kind)[low:high]
            )
        elif plan == "bursts":
            during = (np.arange(length) // int(RATE_HZ * random.uniform(5, 40)) + low + lead) % 2
            leads[lead] += scale[lead] * random.uniform(1.5, 6) * noise(length, random, kind) * during
        elif plan == "lost" and (lead == 0 or random.random() < 0.6):
            span = slice(low, high) if high % 2 else slice(None)
            lost = noise(
                length, random, random.choice(["motion", "muscle", "pink", "white", "brown", "eeg", "eeg"])
            )
            leads[lead, span], present[lead, span] = (
                scale[lead] * np.exp(random.uniform(-3, 1.5)) * lost[span],
                False,
            )
    return leads, present


def example(number: int) -> dict[str, np.ndarray] | None:
    random = generator(0, "detector", number)
    leads, beats, ignore = heart(random, RATE_HZ * int(random.choice([10, 60, 100, 140])))
    leads, present = disturb(leads, random)
    step, used = decimation(RATE_HZ), [random.integers(2)] if random.random() < 0.3 else [0, 1]
    working = decimated(leads[used] - leads[used, :1], step)
    found = measure_candidates(working, np.ones(working.shape, bool), RATE_HZ / step)
    if found is None:
        return None
    at = found.samples * step + 1
    offsets = np.abs(at[:, None] - beats[np.abs(beats - at.mean()) < leads.shape[1]]) / RATE_HZ
    beat = ((offsets == offsets.min(axis=0)) & (offsets < 0.12)).any(axis=1)
    counted = (beat | (offsets.min(axis=1, initial=1) > 0.12)) & ~(
        (at[:, None] > ignore[:, 0]) & (at[:, None] < ignore[:, 1])
    ).any(axis=1)
    both = [0, len(used) - 1]
    columns = {name: values[both] for name, values in evidence.network_inputs(found).items()}
    columns |= {
        "present": present[used][both][:, at],
        "alive": np.outer([1, len(used) - 1], np.ones(len(at))),
    }
    columns["beat"] = np.tile(beat & columns["present"].any(axis=0), (2, 1))
    return {name: values[:, counted].astype(np.float32) for name, values in columns.items()}


def backward(
    net: evidence.Layers, values: np.ndarray, hidden: np.ndarray, slope: np.ndarray
) -> evidence.Layers:
    values, hidden, slope = values.reshape(slope.size, -1), hidden.reshape(slope.size, -1), slope.ravel()
    inner = slope[:, None] * net["outer"] * (hidden > 0)
    return {
        "inner": values.T @ inner,
        "inner_bias": inner.sum(axis=0),
        "outer": slope @ hidden,
        "outer_bias": slope.sum(),
    }


def gradients(
    nets: dict[str, evidence.Layers], batch: dict[str, np.ndarray]
) -> Iterator[tuple[str, evidence.Layers]]:
    passes = {name: evidence.forward(net, batch[name]) for name, net in nets.items()}
    sure = expit(passes["quality"][0])
    quality = evidence.MOST_QUALITY * sure * batch["alive"]
    total = sum(evidence.discounted(passes[name][0], quality).sum(axis=0) for name in ("shape", "energy"))
    miss = (expit(total + evidence.PRIOR_LOG_ODDS) - batch["beat"][0]) / BATCH
    slopes = {"quality": np.zeros_like(quality)}
    for name in ("shape", "energy"):
        weight = passes[name][0]
        left = np.exp(-np.abs(weight))
        slopes[name] = miss * quality * left / (1 - quality * (1 - left))
        slopes["quality"] += (
            miss * np.sign(weight) * (1 - left) / (1 - quality * (1 - left)) * quality * (1 - sure)
        )
    # The verdict alone leaves quality free wherever the networks give weak weights, so it is also drawn
    # towards whether the lead, alone, shows each beat beyond doubt.
    alone = expit(passes["shape"][0] + passes["energy"][0] + evidence.PRIOR_LOG_ODDS)
    telling = np.maximum(batch["beat"], alone) * batch["alive"] / BATCH
    slopes["quality"] += 0.1 * telling * (sure - batch["present"] * batch["beat"] * alone**2)
    slopes["quality"] += 0.05 * (1 - batch["present"]) * sure * batch["alive"] / BATCH
    slopes["presence"] = (expit(passes["presence"][0]) - batch["present"]) * batch["alive"] / BATCH
    for name, slope in slopes.items():
        yield name, backward(nets[name], batch[name], passes[name][1], slope.astype(np.float32))


def fit(data: dict[str, np.ndarray]) -> dict[str, evidence.Layers]:
    """Adam, with weight decay and a rate that falls to zero."""
    random, nets = generator(0, "networks"), {}
    for name in ("presence", "quality", "shape", "energy"):
        width = data[name].shape[2]
        parts = (
            random.normal(0, width**-0.5, (width, HIDDEN)),
            np.full(HIDDEN, 0.1),
            random.normal(0, 0.2, HIDDEN),
            0,
        )
        nets[name] = {
            key: np.array(part, np.float32)
            for key, part in zip(("inner", "inner_bias", "outer", "outer_bias"), parts, strict=True)
        }
    moments: dict[tuple[str, str], tuple] = {}
    for step in range(STEPS):
        rows = random.integers(data["beat"].shape[1], size=BATCH)
        for name, slopes in list(gradients(nets, {name: values[:, rows] for name, values in data.items()})):
            for part, slope in slopes.items():
                first, second = moments.get((name, part), (0, slope**2))
                first, second = moments[name, part] = (
                    0.9 * first + 0.1 * slope,
                    0.995 * second + 0.005 * slope**2,
                )
                nets[name][part] -= (
                    0.01 * (1 - step / STEPS) * (first / (np.sqrt(second) + 1e-8) + 0.01 * nets[name][part])
                )
    return nets


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        examples = [found for found in pool.map(example, range(EXAMPLES), chunksize=50) if found]
    fitted = fit({name: np.concatenate([found[name] for found in examples], axis=1) for name in examples[0]})
    stored = {
        name: {part: values.astype(float).round(4).tolist() for part, values in net.items()}
        for name, net in fitted.items()
    }
    Path(evidence.__file__).with_suffix(".json").write_text(json.dumps(stored) + "\n")
