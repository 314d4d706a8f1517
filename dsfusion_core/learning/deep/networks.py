"""Restricted Boltzmann machines (RBMs) and small sigmoid networks, in NumPy (Li 2015, chapters 5 and 6).

scikit-learn cannot stand in. Its RBM has no Gaussian units. Its MLP has no dropout, no way to start from given
weights, no outputs that mix classes and numbers, and not the paper's adaptive rate.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_softmax

from dsfusion_core.foundation.errors import InputError
from dsfusion_core.learning.shared.layers import Layer

# From the paper.
_INPUT_DROPOUT = 0.2
_HIDDEN_DROPOUT = 0.5
_AIMED_CUT = 0.1  # of the loss, in each step at the adaptive rate (equation 23)

# Ours, chosen by hand.
_BATCH_ROWS = 64
_MOMENTUM = 0.9
_EARLY_MOMENTUM = 0.5  # of an RBM, during its first steps
_EARLY_STEPS = 20
_INITIAL_SPREAD = 0.05  # of an RBM's weights
_GAUSSIAN_SLOWDOWN = 10  # Gaussian units are unbounded, so they learn this much slower
_RBM_WEIGHT_DECAY = 2e-4
_WEIGHT_DECAY = 1e-4
_MOST_RATE_FACTOR = 10  # the adaptive rate stays under this multiple of the set one
_SETTLING_DIVISOR = 3  # the rate falls to 0 over the last third of the steps
_DIVERGED_WEIGHT = 1e3
_DIVERGED_LOSS_FACTOR = 20


def _batches(n_rows: int, steps: int, random: np.random.Generator) -> Iterator[np.ndarray]:
    """The row numbers of each step, from one shuffle after another."""
    waiting = np.empty(0, int)
    for _ in range(steps):
        if len(waiting) < _BATCH_ROWS:
            waiting = np.concatenate([waiting, random.permutation(n_rows)])
        yield waiting[:_BATCH_ROWS]
        waiting = waiting[_BATCH_ROWS:]


def _diverged(stage: str, setting: str, value: float) -> InputError:
    flag = "--" + setting.replace("_", "-")
    return InputError(f"The network diverged in {stage}. Lower {setting} ({flag}) from {value:g}.")


def _is_bounded(values: np.ndarray) -> bool:
    """False for NaN too."""
    return bool(np.abs(values).max() < _DIVERGED_WEIGHT)


def _sample_units(probabilities: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return (random.random(probabilities.shape, np.float32) < probabilities).astype(probabilities.dtype)


@np.errstate(over="ignore", invalid="ignore")
def train_rbm(
    visible: np.ndarray, n_hidden: int, gaussian: bool, steps: int, rate: float, random: np.random.Generator
) -> tuple[Layer, np.ndarray]:
    """Fit an RBM to (rows, units) by one-step contrastive divergence. Give its layer, and the visible biases.

    The visible units are Gaussian with the variance 1, or else Bernoulli. The updates are equations 12 to 16,
    with the signs that ascend the likelihood.
    """
    weights = random.normal(0, _INITIAL_SPREAD, (visible.shape[1], n_hidden)).astype(visible.dtype)
    hidden_biases = np.zeros(n_hidden, visible.dtype)
    visible_biases = np.zeros(visible.shape[1], visible.dtype)
    parameters = [weights, hidden_biases, visible_biases]
    velocities = [np.zeros_like(parameter) for parameter in parameters]
    step_size = rate / _GAUSSIAN_SLOWDOWN if gaussian else rate

    for step, rows in enumerate(_batches(len(visible), steps, random)):
        # Up from the data, down to a reconstruction, and up again.
        batch = visible[rows]
        hidden = expit(batch @ weights + hidden_biases)
        rebuilt = _sample_units(hidden, random) @ weights.T + visible_biases
        if not gaussian:
            rebuilt = _sample_units(expit(rebuilt), random)
        rebuilt_hidden = expit(rebuilt @ weights + hidden_biases)

        gradients = [
            (batch.T @ hidden - rebuilt.T @ rebuilt_hidden) / len(rows) - _RBM_WEIGHT_DECAY * weights,
            (hidden - rebuilt_hidden).mean(axis=0),
            (batch - rebuilt).mean(axis=0),
        ]
        for parameter, velocity, gradient in zip(parameters, velocities, gradients, strict=True):
            velocity *= _EARLY_MOMENTUM if step < _EARLY_STEPS else _MOMENTUM
            velocity += step_size * gradient
            parameter += velocity

    if not _is_bounded(weights):
        raise _diverged("pre-training", "pretrain_rate", rate)
    return Layer(weights, hidden_biases), visible_biases


def encode(layers: list[Layer], x: np.ndarray) -> np.ndarray:
    """Pass rows through sigmoid layers."""
    for layer in layers:
        x = expit(layer(x))
    return x


@dataclass(frozen=True, eq=False)
class Objective:
    """What a network should put out. The first ``n_classes`` outputs go through a softmax; the rest are regressed."""

    targets: np.ndarray  # (rows, outputs); a NaN does not count
    n_classes: int
    weights: np.ndarray  # (rows,), with the mean 1

    def take(self, rows: np.ndarray) -> "Objective":
        """The objective of some rows."""
        return Objective(self.targets[rows], self.n_classes, self.weights[rows])

    def loss_and_gradient(self, outputs: np.ndarray) -> tuple[float, np.ndarray]:
        """Cross-entropy plus half the mean squared error, and its gradient by the (rows, outputs) given."""
        classes = slice(None, self.n_classes)
        numbers = slice(self.n_classes, None)
        n_numbers = max(outputs.shape[1] - self.n_classes, 1)

        gradient = np.nan_to_num(outputs - self.targets, posinf=np.inf, neginf=-np.inf)
        losses = np.square(gradient[:, numbers]).sum(axis=1) / 2 / n_numbers
        gradient /= n_numbers
        if self.n_classes:
            log_probabilities = log_softmax(outputs[:, classes], axis=1)
            losses -= (log_probabilities * self.targets[:, classes]).sum(axis=1)
            gradient[:, classes] = np.exp(log_probabilities) - self.targets[:, classes]
        n_rows = len(outputs)
        return float(losses @ self.weights) / n_rows, gradient * (self.weights / n_rows)[:, None]


def backpropagate(
    layers: list[Layer], x: np.ndarray, objective: Objective, masks: list[np.ndarray] | None = None
) -> tuple[float, list[Layer]]:
    """The loss, and its gradient by each layer. The last layer is linear, and ``masks`` scale each one's inputs."""
    activations, inputs = [], []
    for k, layer in enumerate(layers):
        activations.append(x if k == 0 else expit(x))
        inputs.append(activations[k] if masks is None else activations[k] * masks[k])
        x = layer(inputs[k])

    loss, delta = objective.loss_and_gradient(x)
    gradients = []
    for k in reversed(range(len(layers))):
        gradients.append(Layer(inputs[k].T @ delta, delta.sum(axis=0)))
        if k > 0:
            delta = delta @ layers[k].weights.T * activations[k] * (1 - activations[k])
            if masks is not None:
                delta = delta * masks[k]
    return loss, gradients[::-1]


def _dropout_masks(layers: list[Layer], n_rows: int, random: np.random.Generator) -> list[np.ndarray]:
    """Kept units are scaled up while training, which equals the paper's scaling down afterwards."""
    masks = []
    for k, layer in enumerate(layers):
        kept_share = 1 - (_INPUT_DROPOUT if k == 0 else _HIDDEN_DROPOUT)
        is_kept = random.random((n_rows, len(layer.weights)), np.float32) < kept_share
        masks.append(is_kept / np.float32(kept_share))
    return masks


def _arrays(layers: list[Layer]) -> list[np.ndarray]:
    return [array for layer in layers for array in (layer.weights, layer.biases)]


@np.errstate(over="ignore", invalid="ignore")
def fine_tune(
    layers: list[Layer],
    x: np.ndarray,
    objective: Objective,
    steps: int,
    rate: float,
    adaptive: bool,
    dropout: bool,
    random: np.random.Generator,
) -> None:
    """Change the layers in place, by gradient descent with momentum."""
    parameters = _arrays(layers)
    velocities = [np.zeros_like(parameter) for parameter in parameters]
    first_loss = loss = 0.0
    for step, rows in enumerate(_batches(len(x), steps, random)):
        masks = _dropout_masks(layers, len(rows), random) if dropout else None
        loss, by_layer = backpropagate(layers, x[rows], objective.take(rows), masks)
        gradients = _arrays(by_layer)
        first_loss = first_loss or loss

        step_size = rate
        if adaptive:  # equation 23
            squared_norm = sum(float(np.vdot(gradient, gradient)) for gradient in gradients)
            step_size = min(_AIMED_CUT * loss / (squared_norm + 1e-30), _MOST_RATE_FACTOR * rate)
        step_size *= min(1, _SETTLING_DIVISOR * (1 - step / steps))

        for parameter, velocity, gradient in zip(parameters, velocities, gradients, strict=True):
            velocity *= _MOMENTUM
            velocity -= step_size * (gradient + _WEIGHT_DECAY * parameter)
            parameter += velocity

    loss_is_bounded = loss < _DIVERGED_LOSS_FACTOR * first_loss + 1
    if not (loss_is_bounded and all(map(_is_bounded, parameters))):
        raise _diverged("fine-tuning", "learning_rate", rate)
