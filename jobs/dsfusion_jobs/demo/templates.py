"""Demos on digits and on evidence."""

import io
from typing import Any

import numpy as np

from dsfusion_core.foundation.seeds import generator
from dsfusion_jobs.runtime.run import Run


def match(run: Run) -> dict[str, Any]:
    """scikit-learn ships these digits, so nothing is downloaded."""
    from sklearn.datasets import load_digits

    run.subtitle = "a demo on the handwritten digits of Alpaydin and Kaynak (1998)"
    digits, content = load_digits(), io.BytesIO()
    np.savez(content, images=digits.images.astype(np.uint8), labels=digits.target)
    return {"templates": run.spool(content.getbuffer()).path, "holdout": 0.25}


def robustness(run: Run) -> dict[str, Any]:
    return match(run) | {"sources": [1, 5, 15, 50, 130], "noise": [0, 0.2, 0.4]}


def combine(run: Run) -> dict[str, Any]:
    """Simulated: five sensors classify 300 objects. Radar cannot tell birds from drones; one is miswired."""
    labels, random = ["bird", "drone", "plane"], generator(run.settings.seed, "demo")
    lines = ["item,source,focal,mass"]
    for item, truth in enumerate(random.integers(3, size=300)):
        for sensor in ("camera", "infrared", "microphone", "radar", "miswired"):
            seen = (truth + (sensor == "miswired") + (random.random() < 0.15) * random.integers(1, 3)) % 3
            focal = "bird|drone" if sensor == "radar" and seen < 2 else labels[seen]
            mass = round(random.uniform(0.2, 0.8), 2)
            lines += [f"object-{item:03d},{sensor},{f},{m:.2f}" for f, m in ((focal, mass), ("*", 1 - mass))]
    run.subtitle = "a demo on simulated evidence"
    return {"evidence": run.spool("\n".join(lines).encode()).path}
