"""From a lead's measures to masses on {beat, no beat}.

Four small networks, each with one hidden layer, give whether the lead holds an ECG at all, its quality, and
the weights of its evidence by shape and by energy. ``scripts/benchmarks/fit_detector.py`` fits them.

A weight of evidence w stands for the mass 1 - exp(-|w|): on "beat" if w is positive, else on "no beat".
"""

import json
from functools import cache
from importlib import resources

import numpy as np
from scipy.special import expit

from dsfusion_core.belief import SingletonEvidence
from dsfusion_core.ecg.measures import CandidateMeasures

Layers = dict[str, np.ndarray]
"""One network: ``inner`` (n_inputs, n_hidden), ``inner_bias`` and ``outer`` (n_hidden,), and ``outer_bias``."""

# All four were chosen by hand. The networks are fitted with the first two, so a change needs a new fit.
MOST_QUALITY = 0.995  # under 1, so that no lead is ever certain
PRIOR_LOG_ODDS = -1.0  # that a candidate is a beat, before any evidence
_INDEPENDENT_LEADS = 2  # many leads view one heart, so together they count for no more than this
_MOST_PRESENCE_LOG_ODDS = 4


@cache
def _networks() -> dict[str, Layers]:
    text = resources.files(__package__).joinpath("evidence.json").read_text()
    networks = {}
    for name, layers in json.loads(text).items():
        networks[name] = {part: np.array(values, np.float32) for part, values in layers.items()}
    return networks


def network_inputs(measures: CandidateMeasures) -> dict[str, np.ndarray]:
    """What each network reads, of shape (n_leads, n_candidates, n_inputs)."""
    return {
        "presence": measures.context,
        "quality": measures.context,
        "shape": np.concatenate([measures.shape, measures.context], axis=2),
        "energy": np.concatenate([measures.energy, measures.context], axis=2),
    }


def forward(network: Layers, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A network's output, and its hidden layer of rectified units."""
    hidden = np.maximum(inputs @ network["inner"] + network["inner_bias"], 0)
    return hidden @ network["outer"] + network["outer_bias"], hidden


def discounted(weights: np.ndarray, quality: np.ndarray) -> np.ndarray:
    """Signed weights of evidence, after the mass 1 - exp(-|weight|) is multiplied by the quality."""
    return -np.sign(weights) * np.log1p(quality * np.expm1(-np.abs(weights)))


def fused_masses(weights: np.ndarray) -> np.ndarray:
    """Dempster's rule over weights of shape (n_sources, n_beats).

    The result has the shape (n_beats, 2): the mass on "beat", and that on the whole frame.
    """
    for_beat = weights.clip(0).sum(axis=0)
    against_beat = -weights.clip(max=0).sum(axis=0)
    masses = SingletonEvidence.from_support(np.stack([for_beat, against_beat], axis=-1)).masses()
    return masses[:, [0, -1]]


def presence_log_odds(measures: CandidateMeasures) -> np.ndarray:
    """The log-odds that each lead holds an ECG around each candidate, of shape (n_leads, n_candidates)."""
    log_odds, _ = forward(_networks()["presence"], measures.context)
    return log_odds.clip(-_MOST_PRESENCE_LOG_ODDS, _MOST_PRESENCE_LOG_ODDS)


def lead_weights(measures: CandidateMeasures, alive: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The leads' discounted weights of evidence, and their qualities.

    ``alive`` and the qualities have the shape (n_leads, n_candidates). The weights have twice the rows: every
    lead's by shape, then every lead's by energy.
    """
    inputs = network_inputs(measures)

    def output(name: str) -> np.ndarray:
        values, _ = forward(_networks()[name], inputs[name])
        return values.astype(float)

    quality = MOST_QUALITY * expit(output("quality")) * alive
    weights = np.concatenate([discounted(output("shape"), quality), discounted(output("energy"), quality)])
    share = _INDEPENDENT_LEADS / np.maximum(alive.sum(axis=0), _INDEPENDENT_LEADS)
    return share * weights, quality
