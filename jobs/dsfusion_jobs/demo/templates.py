"""Demos on digits and on evidence. Each function makes a job's input, and gives the job's settings."""

import io
from typing import Any

import numpy as np

from dsfusion_core.foundation.seeds import generator
from dsfusion_jobs.runtime.run import Run

# The simulated evidence. Its figures are chosen by hand.
_OBJECTS = 300
_KINDS = ("bird", "drone", "plane")
_SENSORS = ("camera", "infrared", "microphone", "radar", "miswired")
_ERROR_RATE = 0.15
_LEAST_MASS = 0.2
_MOST_MASS = 0.8


def match(run: Run) -> dict[str, Any]:
    """scikit-learn ships these digits, so nothing is downloaded."""
    from sklearn.datasets import load_digits

    run.subtitle = "a demo on the handwritten digits of Alpaydin and Kaynak (1998)"
    digits = load_digits()
    content = io.BytesIO()
    np.savez(content, images=digits.images.astype(np.uint8), labels=digits.target)
    return {"templates": run.spool(content.getbuffer()).path, "holdout": 0.25}


def robustness(run: Run) -> dict[str, Any]:
    """The same digits, with fewer sources and more noise."""
    return match(run) | {
        "sources": [1, 5, 15, 50, 130],
        "noise": [0, 0.2, 0.4],
        "trials": 2,
        "strengths": [0.3, 0.6],
    }


def _sighting(sensor: str, truth: int, random: np.random.Generator) -> str:
    """The focal set that a sensor reports of an object whose kind has the number ``truth``."""
    errs = random.random() < _ERROR_RATE
    error_offset = random.integers(1, len(_KINDS))
    seen = truth
    if sensor == "miswired":
        seen += 1
    if errs:
        seen += int(error_offset)
    kind = _KINDS[seen % len(_KINDS)]
    if sensor == "radar" and kind != "plane":
        return "bird|drone"
    return kind


def combine(run: Run) -> dict[str, Any]:
    """Simulated: five sensors classify 300 objects. Radar cannot tell birds from drones; one is miswired."""
    random = generator(run.seed, "demo")
    truths = random.integers(len(_KINDS), size=_OBJECTS)
    lines = ["item,source,focal,mass"]
    for item, truth in enumerate(truths):
        for sensor in _SENSORS:
            focal = _sighting(sensor, truth, random)
            mass = round(random.uniform(_LEAST_MASS, _MOST_MASS), 2)
            lines.append(f"object-{item:03d},{sensor},{focal},{mass:.2f}")
            lines.append(f"object-{item:03d},{sensor},*,{1 - mass:.2f}")
    run.subtitle = "a demo on simulated evidence"
    return {"evidence": run.spool("\n".join(lines).encode()).path}
