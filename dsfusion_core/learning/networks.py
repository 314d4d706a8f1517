"""Restricted Boltzmann machines and small sigmoid networks, in NumPy (Li 2015, chapters 5 and 6)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_softmax

from dsfusion_core.foundation.errors import InputError

Layer = list[np.ndarray]
"""Weights as (inputs, outputs), and the outputs' biases."""
_BATCH, _MOMENTUM = 64, 0.9
_INPUT_DROPOUT, _HIDDEN_DROPOUT = 0.2, 0.5


def _batches(rows: int, steps: int, random: np.random.Generator) -> Iterator[np.ndarray]:
    order = np.empty(0, int)
    for _ in range(steps):
        order = order if len(order) >= _BATCH else np.concatenate([order, random.permutation(rows)])
        yield order[:_BATCH]
        order = order[_BATCH:]


def _diverged(stage: str, setting: str, value: float) -> InputError:
    return InputError(
        f"The network diverged in {stage}. Lower {setting} (--{setting.replace('_', '-')}) from {value:g}."
    )


@np.errstate(over="ignore", invalid="ignore")
def train_rbm(
    v: np.ndarray, hidden: int, gaussian: bool, steps: int, rate: float, random: np.random.Generator
) -> tuple[Layer, np.ndarray]:
    """One step of contrastive divergence at a time, up the likelihood. Gives the layer, and the visible biases.

    Gaussian visible units have the variance 1, and learn at a tenth of the rate, since they are unbounded.
    """
    weights = random.normal(0, 0.05, (v.shape[1], hidden)).astype(v.dtype)
    parts = [weights, np.zeros(hidden, v.dtype), np.zeros(v.shape[1], v.dtype)]
    speeds, size = [np.zeros_like(part) for part in parts], rate / 10 if gaussian else rate
    for step, rows in enumerate(_batches(len(v), steps, random)):
        seen = v[rows]
        up = expit(seen @ weights + parts[1])
        dreamed = (random.random(up.shape, np.float32) < up).astype(v.dtype) @ weights.T + parts[2]
        dreamed = (
            dreamed
            if gaussian
            else (random.random(dreamed.shape, np.float32) < expit(dreamed)).astype(v.dtype)
        )
        again = expit(dreamed @ weights + parts[1])
        slopes = (
            (seen.T @ up - dreamed.T @ again) / len(rows) - 2e-4 * weights,
            (up - again).mean(axis=0),
            (seen - dreamed).mean(axis=0),
        )
        for part, speed, slope in zip(parts, speeds, slopes, strict=True):
            speed *= 0.5 if step < 20 else 0.9
            speed += size * slope
            part += speed
    if not np.abs(weights).max() < 1e3:
        raise _diverged("pre-training", "pretrain_rate", rate)
    return parts[:2], parts[2]


def encode(layers: list[Layer], x: np.ndarray) -> np.ndarray:
    for weights, biases in layers:
        x = expit(x @ weights + biases)
    return x


@dataclass(frozen=True, eq=False)
class Goal:
    """The first ``classes`` outputs go through a softmax, and the rest are regressed. NaN targets do not count."""

    targets: np.ndarray
    classes: int
    weights: np.ndarray


def loss_and_slopes(
    layers: list[Layer], x: np.ndarray, goal: Goal, masks: list[np.ndarray] | None = None
) -> tuple[float, list[Layer]]:
    """Backpropagation. The last layer is linear, and ``masks`` scale each layer's inputs."""
    inputs, plain = [], []
    for k, (weights, biases) in enumerate(layers):
        plain.append(x if k == 0 else expit(x))
        inputs.append(plain[k] if masks is None else plain[k] * masks[k])
        x = inputs[k] @ weights + biases
    slope, count = (
        np.nan_to_num(x - goal.targets, posinf=np.inf, neginf=-np.inf),
        max(x.shape[1] - goal.classes, 1),
    )
    losses = np.square(slope[:, goal.classes :]).sum(axis=1) / 2 / count
    slope /= count
    if goal.classes:
        logs = log_softmax(x[:, : goal.classes], axis=1)
        losses -= (logs * goal.targets[:, : goal.classes]).sum(axis=1)
        slope[:, : goal.classes] = np.exp(logs) - goal.targets[:, : goal.classes]
    slope, slopes = slope * (goal.weights / len(x))[:, None], []
    for k in reversed(range(len(layers))):
        slopes.append([inputs[k].T @ slope, slope.sum(axis=0)])
        if k:
            slope = slope @ layers[k][0].T * plain[k] * (1 - plain[k]) * (1 if masks is None else masks[k])
    return float(losses @ goal.weights) / len(x), slopes[::-1]


@np.errstate(over="ignore", invalid="ignore")
def fine_tune(
    layers: list[Layer],
    x: np.ndarray,
    goal: Goal,
    steps: int,
    rate: float,
    adaptive: bool,
    dropout: bool,
    random: np.random.Generator,
) -> None:
    """Descend in place, with momentum.

    The adaptive rate (equation 23) aims to cut the loss by 10%, and is held under ten times ``rate``.
    Kept units are scaled up while training, which equals the paper's scaling down afterwards.
    """
    first = loss = None
    speeds = [[np.zeros_like(part) for part in layer] for layer in layers]
    for step, rows in enumerate(_batches(len(x), steps, random)):
        masks = []
        for k, (weights, _) in enumerate(layers if dropout else ()):
            kept = 1 - (_HIDDEN_DROPOUT if k else _INPUT_DROPOUT)
            masks.append((random.random((len(rows), len(weights)), np.float32) < kept) / np.float32(kept))
        loss, slopes = loss_and_slopes(
            layers, x[rows], Goal(goal.targets[rows], goal.classes, goal.weights[rows]), masks or None
        )
        size, first = rate, first or loss
        if adaptive:
            size = min(
                0.1 * loss / (sum(float(np.vdot(part, part)) for pair in slopes for part in pair) + 1e-30),
                10 * rate,
            )
        size *= min(1, 3 * (1 - step / steps))  # the last third settles
        for layer, pair, speed in zip(layers, slopes, speeds, strict=True):
            for k in range(2):
                speed[k] *= _MOMENTUM
                speed[k] -= size * (pair[k] + 1e-4 * layer[k])
                layer[k] += speed[k]
    if (
        not all(np.abs(part).max() < 1e3 for layer in layers for part in layer)
        or not (loss or 0) < 20 * (first or 0) + 1
    ):
        raise _diverged("fine-tuning", "learning_rate", rate)
