"""From a lead's measures to masses on {beat, no beat}.

Four small networks, each with one hidden layer, give whether the lead holds an ECG at all, its quality, and
the weights of its evidence by shape and by energy. ``scripts/benchmarks/fit_detector.py`` fits them.
"""

import json
from functools import cache
from importlib import resources

import numpy as np
from scipy.special import expit

from dsfusion_core.belief import SingletonEvidence
from dsfusion_core.ecg.measures import Measures

Network = dict[str, np.ndarray]
MOST_QUALITY = 0.995
INDEPENDENT_LEADS = 2
PRIOR = -1.0
"""The log-odds that a candidate is a beat, before any evidence."""


@cache
def fitted() -> dict[str, Network]:
    stored = json.loads(resources.files(__package__).joinpath("evidence.json").read_text())
    return {
        name: {part: np.array(values, np.float32) for part, values in net.items()}
        for name, net in stored.items()
    }


def inputs(measures: Measures) -> dict[str, np.ndarray]:
    return {
        "presence": measures.context,
        "quality": measures.context,
        "shape": np.concatenate([measures.shape, measures.context], axis=2),
        "energy": np.concatenate([measures.energy, measures.context], axis=2),
    }


def forward(network: Network, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The output, and the hidden layer."""
    hidden = np.maximum(values @ network["inner"] + network["inner_bias"], 0)
    return hidden @ network["outer"] + network["outer_bias"], hidden


def discounted(weights: np.ndarray, quality: np.ndarray) -> np.ndarray:
    """Signed weights of evidence, after the mass 1 - exp(-|weight|) is discounted by the quality."""
    return -np.sign(weights) * np.log1p(quality * np.expm1(-np.abs(weights)))


def as_evidence(weights: np.ndarray) -> SingletonEvidence:
    """Dempster's rule over the first axis. Positive weights support a beat, and negative ones its absence."""
    return SingletonEvidence.from_support(
        np.stack([weights.clip(0).sum(axis=0), -weights.clip(max=0).sum(axis=0)], axis=-1)
    )


def presence(measures: Measures) -> np.ndarray:
    """(leads, candidates): the log-odds that the lead holds an ECG there."""
    return forward(fitted()["presence"], measures.context)[0].clip(-4, 4)


def lead_weights(measures: Measures, alive: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(2 x leads, candidates) discounted weights by shape and by energy, and (leads, candidates) qualities."""
    values = inputs(measures)
    out = {
        name: forward(fitted()[name], values[name])[0].astype(float)
        for name in ("quality", "shape", "energy")
    }
    quality = MOST_QUALITY * expit(out["quality"]) * alive
    # Many leads view one heart, so together they count for no more than two.
    share = INDEPENDENT_LEADS / np.maximum(
        alive.sum(axis=0) if len(alive) > INDEPENDENT_LEADS else 0, INDEPENDENT_LEADS
    )
    return share * np.concatenate([discounted(out[name], quality) for name in ("shape", "energy")]), quality
