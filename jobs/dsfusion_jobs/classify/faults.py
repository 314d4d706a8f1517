"""Simulated faults of one view at a time, to show how each model holds up when a sensor breaks."""

from collections.abc import Iterator

import numpy as np

from dsfusion_core.foundation.seeds import generator
from dsfusion_core.learning.shared.contract import FUSED
from dsfusion_core.learning.shared.folds import evenly_spaced
from dsfusion_core.learning.shared.scaling import moments
from dsfusion_core.learning.shared.splits import Fold
from dsfusion_jobs.classify.dataset import Dataset

TRIED_MODELS = (FUSED, "forest", "boosting")
NO_FAULT = "none"
NOISE_DEVIATIONS = 4

# These bound the time, and are chosen by hand.
_MOST_ROWS = 400  # of each fold
_MOST_VIEWS = 12


def tried_rows(fold: Fold) -> np.ndarray:
    """The test rows on which faults are tried. Only the first repeat has any."""
    return fold.test[evenly_spaced(len(fold.test), _MOST_ROWS if fold.repeat == 0 else 0)]


def with_each_fault(data: Dataset, fold: Fold, rows: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """The rows' features, first whole and then with each fault of each view, named ``FAULT/VIEW``."""
    yield f"{NO_FAULT}/", data.x[rows]
    _, spread = moments(data.x[fold.train])
    for view, columns in list(data.views.items())[:_MOST_VIEWS]:
        values = data.x[rows][:, columns]
        # Every model of a fold meets the same noise.
        noise = generator(fold.number, "fault", view, int(rows[0])).normal(size=values.shape)
        faults = {
            "absent": np.nan,
            "noisy": values + NOISE_DEVIATIONS * spread[columns] * noise,
            "zeroed": 0.0,
        }
        for fault, broken in faults.items():
            x = data.x[rows]
            x[:, columns] = broken
            yield f"{fault}/{view}", x
