"""Fit the networks of the fused detector, and write ``ecg/evidence.json``. Parts: evidence, mistakes.

It needs ``pip install jax optax``. The examples are those of ``detector_examples.py``. The first network learns
from the loss of the fused verdict, so that two leads do not count their evidence twice. The second then learns,
on new examples, where the whole detector errs. The constants were chosen by hand.
"""

import json
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from optax import sigmoid_binary_cross_entropy as cross_entropy

from common import choose
from detector_targets import Columns, evidence_targets, mistake_targets
from dsfusion_core.ecg import network
from dsfusion_core.ecg.evidence import MOST_RELIABILITY, PRIOR_LOG_ODDS

Layers = dict[str, dict[str, jax.Array]]

STORE = Path(network.__file__).with_name("evidence.json")
N_EXAMPLES = {1: 40_000, 2: 10_000}  # by the number of leads
N_MISTAKE_EXAMPLES = {1: 6000, 2: 3000}
N_STEPS = 72_000
N_MISTAKE_STEPS = 8000
LEARNING_RATE = 0.004
WEIGHT_DECAY = 0.03

WIDE_LAYER = 64
HIDDEN_LAYER = 32
MISTAKE_LAYER = 16

# A batch holds runs of successive candidates, cut anywhere from the examples laid end to end.
RUN_LENGTH = 160
RUNS_IN_BATCH = {1: 10, 2: 5}
MISTAKE_BATCH = 4096
PRESENCE_WEIGHT = 0.15  # of that term of the loss
QUALITY_WEIGHT = 0.05


def gathered(make: Callable[[int, int], Columns | None], n_leads: int, count: int) -> Columns:
    """Many examples, end to end along the first axis."""
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        made = [found for found in pool.map(partial(make, n_leads), range(count), chunksize=100) if found]
    return {name: np.concatenate([found[name] for found in made]) for name in made[0]}


def random_layers(sizes: dict[str, tuple[int, int]]) -> Layers:
    random = np.random.default_rng(0)
    return {
        name: {
            "coefficients": jnp.array(random.normal(0, size[0] ** -0.5, size)),
            "biases": jnp.zeros(size[1]),
        }
        for name, size in sizes.items()
    }


def linear(layer: dict[str, jax.Array], inputs: jax.Array) -> jax.Array:
    return inputs @ layer["coefficients"] + layer["biases"]


def surroundings(hidden: jax.Array, is_real: jax.Array) -> jax.Array:
    """As ``network.surroundings``, for (n_runs, n_leads, run_length, width). Padding is left out of the means."""
    reach = network.NEIGHBOURS
    padded = jnp.pad(hidden, ((0, 0), (0, 0), (reach, reach), (0, 0)))
    parts = [padded[:, :, shift : shift + RUN_LENGTH] for shift in range(2 * reach + 1)]
    apart = np.abs(np.arange(RUN_LENGTH)[:, None] - np.arange(RUN_LENGTH))
    for reach in network.MEAN_REACHES:
        near = (apart <= reach).astype(np.float32)
        parts.append(near @ hidden / jnp.maximum(near @ is_real, 1))
    return jnp.concatenate(parts, axis=-1)


def read_leads(layers: Layers, measures: jax.Array, is_real: jax.Array) -> jax.Array:
    """As ``network.read_lead``, for a batch."""
    hidden = jax.nn.relu(linear(layers["summary"], jax.nn.relu(linear(layers["measures"], measures))))
    for name in network.REVISIONS:
        hidden += jax.nn.relu(linear(layers[name], surroundings(hidden * is_real, is_real)))
    return linear(layers["evidence"], hidden)


def fused_loss(layers: Layers, batch: Columns) -> jax.Array:
    """The summed loss of runs with one number of leads."""
    is_real = batch["is_real"][:, None]
    outputs = read_leads(layers, batch["measures"].swapaxes(1, 2), is_real[..., None])
    weights, presence, quality = jnp.moveaxis(outputs, -1, 0)
    present = batch["present"].swapaxes(1, 2)

    # The verdict of Dempster's rule, after each lead is discounted by its presence.
    reliability = MOST_RELIABILITY * jax.nn.sigmoid(presence)
    discounted = -jnp.sign(weights) * jnp.log1p(reliability * jnp.expm1(-jnp.abs(weights)))
    verdict_loss = cross_entropy(discounted.sum(axis=1) + PRIOR_LOG_ODDS, batch["beat"]) * batch["counts"]

    # A lead's quality is how surely it alone is right, on the beats and on what it would take for beats.
    beat = batch["beat"][:, None]
    alone = jax.lax.stop_gradient(jax.nn.sigmoid(discounted))
    relevance = jnp.maximum(jnp.maximum(beat, alone * present), 0.1) * is_real
    misses = batch["counts"][:, None] * jnp.abs(beat - alone) * relevance
    near = (np.abs(np.arange(RUN_LENGTH)[:, None] - np.arange(RUN_LENGTH)) <= 4).astype(np.float32)
    clarity = present * (1 - misses @ near / (relevance @ near + 1e-6)) ** 2
    lead_loss = PRESENCE_WEIGHT * cross_entropy(presence, present) + QUALITY_WEIGHT * cross_entropy(
        quality, clarity
    )
    return verdict_loss.sum() + (lead_loss * is_real).sum()


def trained(layers: Layers, loss: Callable, next_batch: Callable, n_steps: int) -> Layers:
    """AdamW, with a rate that rises briefly and then falls to zero."""
    rate = optax.warmup_cosine_decay_schedule(0, LEARNING_RATE, n_steps // 50, n_steps)
    optimiser = optax.chain(optax.clip_by_global_norm(1), optax.adamw(rate, weight_decay=WEIGHT_DECAY))

    @jax.jit
    def step(
        layers: Layers, state: optax.OptState, batch: object
    ) -> tuple[Layers, optax.OptState, jax.Array]:
        value, gradient = jax.value_and_grad(loss)(layers, batch)
        updates, state = optimiser.update(gradient, state, layers)
        return optax.apply_updates(layers, updates), state, value

    state = optimiser.init(layers)
    values = []
    for number in range(1, n_steps + 1):
        layers, state, value = step(layers, state, next_batch())
        values.append(float(value))
        if number % (n_steps // 10) == 0:
            print(f"step {number}: loss {np.mean(values[-n_steps // 10 :]):.4f}", flush=True)
    return layers


def store(layers: Layers) -> None:
    """Replace those layers in the file."""
    rounded = jax.tree.map(lambda values: np.array(values, float).round(4).tolist(), layers)
    STORE.write_text(json.dumps(json.loads(STORE.read_text()) | rounded, separators=(",", ":")) + "\n")


def fit_evidence(data: dict[int, Columns]) -> Layers:
    """``data`` has the examples by their number of leads."""
    random = np.random.default_rng(0)

    def runs(columns: Columns, count: int) -> Columns:
        rows = random.integers(len(columns["beat"]) - RUN_LENGTH, size=(count, 1)) + np.arange(RUN_LENGTH)
        return {name: values[rows] for name, values in columns.items()}

    def loss(layers: Layers, batches: list[Columns]) -> jax.Array:
        total = sum(fused_loss(layers, jax.tree.map(jnp.float32, batch)) for batch in batches)
        return total / (RUN_LENGTH * sum(RUNS_IN_BATCH.values()))

    n_surroundings = network.surroundings(np.zeros((1, HIDDEN_LAYER), np.float32)).size
    sizes = {"measures": (data[1]["measures"].shape[-1], WIDE_LAYER), "summary": (WIDE_LAYER, HIDDEN_LAYER)}
    sizes |= dict.fromkeys(network.REVISIONS, (n_surroundings, HIDDEN_LAYER)) | {
        "evidence": (HIDDEN_LAYER, 3)
    }
    return trained(
        random_layers(sizes), loss, lambda: [runs(data[n], RUNS_IN_BATCH[n]) for n in data], N_STEPS
    )


def evidence() -> None:
    """The network that reads a lead."""
    store(fit_evidence({n: gathered(evidence_targets, n, count) for n, count in N_EXAMPLES.items()}))


def mistakes() -> None:
    """The network that gives the chance of a wrong verdict. Run it after any change to the detector."""
    parts = [gathered(mistake_targets, n_leads, count) for n_leads, count in N_MISTAKE_EXAMPLES.items()]
    inputs = np.concatenate([part["circumstances"] for part in parts])
    is_wrong = np.concatenate([part["is_wrong"] for part in parts])
    random = np.random.default_rng(0)

    def loss(layers: Layers, batch: tuple[jax.Array, jax.Array]) -> jax.Array:
        hidden = jax.nn.relu(linear(layers["circumstances"], batch[0]))
        return cross_entropy(linear(layers["mistake"], hidden)[:, 0], batch[1]).mean()

    def next_batch() -> tuple[np.ndarray, np.ndarray]:
        rows = random.integers(len(inputs), size=MISTAKE_BATCH)
        return inputs[rows], is_wrong[rows]

    sizes = {"circumstances": (inputs.shape[1], MISTAKE_LAYER), "mistake": (MISTAKE_LAYER, 1)}
    store(trained(random_layers(sizes), loss, next_batch, N_MISTAKE_STEPS))


if __name__ == "__main__":
    choose({"evidence": evidence, "mistakes": mistakes})
