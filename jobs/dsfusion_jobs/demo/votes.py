"""A demo of ``combine`` on votes. The function makes the job's input, and gives its settings."""

from typing import Any

import numpy as np
import pandas as pd

from dsfusion_core.foundation.seeds import generator
from dsfusion_jobs.runtime.run import Run

# The simulated votes. Their figures are chosen by hand.
_PHOTOS = 1_500
_WITH_TRUTH = 150
_ANIMALS = np.array(["badger", "fox", "marten"])
_ACCURACIES = {
    "expert": 0.92,
    "student": 0.75,
    "visitor": 0.6,
    "model": 0.7,
    "guesser": 1 / 3,
    "prankster": 0.1,
    "hasty": 0.5,
}
_COPIES_OF_HASTY = 4
_SHARE_SEEN = 0.7


def votes(run: Run) -> dict[str, Any]:
    """Simulated: sources of unknown skill name the animals in photographs, and one of the poorest has four copies."""
    random = generator(run.seed, "demo")
    truth = random.integers(len(_ANIMALS), size=_PHOTOS)
    table = pd.DataFrame({"item": [f"photo-{number:04d}" for number in range(_PHOTOS)]})
    known = table.assign(label=_ANIMALS[truth]).head(_WITH_TRUTH)
    for source, accuracy in _ACCURACIES.items():
        errors = random.integers(1, len(_ANIMALS), _PHOTOS) * (random.random(_PHOTOS) > accuracy)
        answers = _ANIMALS[(truth + errors) % len(_ANIMALS)]
        table[source] = np.where(random.random(_PHOTOS) < _SHARE_SEEN, answers, "")
    for number in range(1, _COPIES_OF_HASTY + 1):
        table[f"bot-{number}"] = table["hasty"]

    run.subtitle = "a demo on simulated votes"
    return {
        "votes": run.spool(table.to_csv(index=False).encode()).path,
        "truth": run.spool(known.to_csv(index=False).encode()).path,
        "coverage": 0.9,
    }
