"""Fit the networks of the fused detector on the tuning half of MIT-BIH, and write ``ecg/evidence.json``.

Every example is a stretch of a tuning record, or a simulated one, under a random disturbance (see
``detector_examples.py``). The loss is that of the fused verdict, so a lead's quality is learned as the discount
that serves the fusion best. The constants were chosen by hand.
"""

import json
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from scipy.special import expit

from detector_examples import Columns, example
from dsfusion_core.ecg import evidence
from dsfusion_core.ecg.evidence import Layers
from dsfusion_core.foundation.seeds import generator

NETWORKS = ("presence", "quality", "shape", "energy")
N_EXAMPLES = 3000
N_HIDDEN = 24
N_STEPS = 14_000
BATCH_SIZE = 1024
LEARNING_RATE = 0.01
WEIGHT_DECAY = 0.01
# The weights of the two extra terms in the loss of the quality.
CLARITY_WEIGHT = 0.1
ABSENCE_WEIGHT = 0.05


def backward(network: Layers, inputs: np.ndarray, hidden: np.ndarray, output_gradient: np.ndarray) -> Layers:
    """The loss's gradient in a network's parameters, from that in its output."""
    output_gradient = output_gradient.ravel()
    inputs = inputs.reshape(len(output_gradient), -1)
    hidden = hidden.reshape(len(output_gradient), -1)
    hidden_gradient = output_gradient[:, None] * network["outer"] * (hidden > 0)
    return {
        "inner": inputs.T @ hidden_gradient,
        "inner_bias": hidden_gradient.sum(axis=0),
        "outer": output_gradient @ hidden,
        "outer_bias": output_gradient.sum(),
    }


def output_gradients(outputs: Columns, batch: Columns) -> Columns:
    """The loss's gradient in each network's output, of shape (2 leads, n_candidates)."""
    alive = batch["alive"]
    present = batch["present"]
    beat = batch["beat"]
    raw_quality = expit(outputs["quality"])
    quality = evidence.MOST_QUALITY * raw_quality * alive

    # The cross-entropy of the fused verdict, back through the discounting.
    total = sum(evidence.discounted(outputs[name], quality).sum(axis=0) for name in ("shape", "energy"))
    error = (expit(total + evidence.PRIOR_LOG_ODDS) - beat[0]) / BATCH_SIZE
    gradients = {"quality": np.zeros_like(quality)}
    for name in ("shape", "energy"):
        frame_mass = np.exp(-np.abs(outputs[name]))
        discounted_frame_mass = 1 - quality * (1 - frame_mass)
        gradients[name] = error * quality * frame_mass / discounted_frame_mass
        in_quality = error * np.sign(outputs[name]) * (1 - frame_mass) / discounted_frame_mass
        gradients["quality"] += in_quality * quality * (1 - raw_quality)

    # The verdict alone leaves quality free wherever the networks give weak weights, so it is also drawn
    # towards whether the lead, alone, shows each beat beyond doubt, and towards 0 where it holds no ECG.
    alone = expit(outputs["shape"] + outputs["energy"] + evidence.PRIOR_LOG_ODDS)
    relevance = np.maximum(beat, alone) * alive / BATCH_SIZE
    gradients["quality"] += CLARITY_WEIGHT * relevance * (raw_quality - present * beat * alone**2)
    gradients["quality"] += ABSENCE_WEIGHT * (1 - present) * raw_quality * alive / BATCH_SIZE

    gradients["presence"] = (expit(outputs["presence"]) - present) * alive / BATCH_SIZE
    return gradients


def parameter_gradients(networks: dict[str, Layers], batch: Columns) -> dict[str, Layers]:
    """The loss's gradient in every network's parameters."""
    outputs = {}
    hidden = {}
    for name, network in networks.items():
        outputs[name], hidden[name] = evidence.forward(network, batch[name])
    return {
        name: backward(networks[name], batch[name], hidden[name], gradient.astype(np.float32))
        for name, gradient in output_gradients(outputs, batch).items()
    }


def random_network(n_inputs: int, random: np.random.Generator) -> Layers:
    """A network before any fitting."""
    return {
        "inner": random.normal(0, n_inputs**-0.5, (n_inputs, N_HIDDEN)).astype(np.float32),
        "inner_bias": np.full(N_HIDDEN, 0.1, np.float32),
        "outer": random.normal(0, 0.2, N_HIDDEN).astype(np.float32),
        "outer_bias": np.zeros((), np.float32),
    }


def fit(data: Columns) -> dict[str, Layers]:
    """Adam, with weight decay and a rate that falls to zero."""
    random = generator(0, "networks")
    networks = {name: random_network(data[name].shape[2], random) for name in NETWORKS}
    means: dict[tuple[str, str], np.ndarray] = {}
    mean_squares: dict[tuple[str, str], np.ndarray] = {}
    for step in range(N_STEPS):
        rows = random.integers(data["beat"].shape[1], size=BATCH_SIZE)
        batch = {name: values[:, rows] for name, values in data.items()}
        rate = LEARNING_RATE * (1 - step / N_STEPS)
        for name, gradients in parameter_gradients(networks, batch).items():
            for part, gradient in gradients.items():
                key = (name, part)
                means[key] = 0.9 * means.get(key, 0) + 0.1 * gradient
                mean_squares[key] = 0.995 * mean_squares.get(key, gradient**2) + 0.005 * gradient**2
                direction = means[key] / (np.sqrt(mean_squares[key]) + 1e-8)
                networks[name][part] -= rate * (direction + WEIGHT_DECAY * networks[name][part])
    return networks


def main() -> None:
    with ProcessPoolExecutor() as pool:
        examples = [found for found in pool.map(example, range(N_EXAMPLES), chunksize=50) if found]
    data = {name: np.concatenate([found[name] for found in examples], axis=1) for name in examples[0]}
    stored = {}
    for name, network in fit(data).items():
        stored[name] = {part: values.astype(float).round(4).tolist() for part, values in network.items()}
    Path(evidence.__file__).with_suffix(".json").write_text(json.dumps(stored) + "\n")


if __name__ == "__main__":
    main()
