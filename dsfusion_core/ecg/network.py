"""The fitted networks of the fused detector, which ``scripts/benchmarks/fit_detector.py`` writes.

The first reads one lead's candidates in order. It sums up each candidate's measures in a few hidden values,
and then, three times over, revises those by the values of the candidates around it.
"""

import json
from functools import cache
from importlib import resources

import numpy as np

from dsfusion_core.foundation.compiled import vectorised

# A revision reads this many candidates on each side, and the means over two wider reaches. Chosen by hand.
NEIGHBOURS = 2
MEAN_REACHES = (5, 20)
REVISIONS = ("first_revision", "second_revision", "third_revision")

_N_PARTS = 2 * NEIGHBOURS + 1 + len(MEAN_REACHES)


@cache
def _layers() -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each layer's coefficients, of shape (n_inputs, n_outputs), and its biases."""
    stored = json.loads(resources.files(__package__).joinpath("evidence.json").read_text())
    return {
        name: (np.array(layer["coefficients"], np.float32), np.array(layer["biases"], np.float32))
        for name, layer in stored.items()
    }


def _linear(name: str, inputs: np.ndarray) -> np.ndarray:
    coefficients, biases = _layers()[name]
    outputs = inputs @ coefficients
    outputs += biases
    return outputs


def _rectified(name: str, inputs: np.ndarray) -> np.ndarray:
    outputs = _linear(name, inputs)
    return np.maximum(outputs, 0, out=outputs)


@vectorised
def surroundings(hidden: np.ndarray) -> np.ndarray:
    """For each row, the rows around it and then their running means, side by side. Beyond the ends is 0."""
    count, width = hidden.shape
    out = np.empty((count, _N_PARTS, width), np.float32)
    sums = np.zeros((count + 1, width))
    for k in range(count):
        for j in range(width):
            sums[k + 1, j] = sums[k, j] + hidden[k, j]
    for k in range(count):
        for part in range(2 * NEIGHBOURS + 1):
            other = k + part - NEIGHBOURS
            target = out[k, part]
            if 0 <= other < count:
                source = hidden[other]
                for j in range(width):
                    target[j] = source[j]
            else:
                target[:] = 0
        for part, reach in enumerate(MEAN_REACHES):
            first = max(k - reach, 0)
            stop = min(k + reach + 1, count)
            share = 1 / (stop - first)
            target = out[k, 2 * NEIGHBOURS + 1 + part]
            for j in range(width):
                target[j] = (sums[stop, j] - sums[first, j]) * share
    return out.reshape(count, _N_PARTS * width)


def read_lead(measures: np.ndarray) -> np.ndarray:
    """From (n_candidates, n_measures) to (n_candidates, 3): weight of evidence, presence and quality, as logs."""
    hidden = _rectified("summary", _rectified("measures", measures))
    for name in REVISIONS:
        hidden += _rectified(name, surroundings(hidden))
    return _linear("evidence", hidden)


def read_verdicts(circumstances: np.ndarray) -> np.ndarray:
    """From (n_candidates, n_circumstances) to the log-odds that the verdict on each candidate is wrong."""
    return _linear("mistake", _rectified("circumstances", circumstances))[:, 0]
