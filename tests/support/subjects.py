"""Simulated tables whose rows are correlated within subjects and in time."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter


def wandering(random, shape, memory=0.9):
    """Noise of deviation 1 that is correlated along the rows."""
    settling = 50
    white = random.normal(size=(shape[0] + settling, shape[1]))
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], white, axis=0)[settling:]


def signatures(n_subjects, seed, rows=30, effect=0.0, strength=3.0):
    """A recording of each class for each subject. Each has its own offsets in 12 features; ``effect`` is the signal."""
    random = np.random.default_rng(seed)
    recordings = [
        strength * random.normal(size=12) + wandering(random, (rows, 12)) + effect * label
        for _ in range(n_subjects)
        for label in (0, 1)
    ]
    y = np.tile(np.repeat([0, 1], rows), n_subjects)
    return np.vstack(recordings), y, np.repeat(range(n_subjects), 2 * rows)


def sensors(n_subjects, seed, rows=90):
    """Three classes in turn for each subject. Every view shows them; ``eeg`` has three channels."""
    columns = [f"eeg__{channel}__{k}" for channel in ("C3", "C4", "Pz") for k in range(5)]
    columns += [f"{view}__{k}" for view in ("ecg", "skin") for k in range(8)]
    # The same in every table: each column has its own level and scale, and its own mean in each class.
    fixed = np.random.default_rng(0)
    levels = fixed.uniform(-20, 20, len(columns))
    scales = fixed.uniform(0.5, 3, len(columns))
    means = 0.7 * fixed.normal(size=(3, len(columns)))

    random = np.random.default_rng([1, seed])
    y = np.arange(rows) * 3 // rows
    blocks = [
        means[y] + 0.2 * random.normal(size=len(columns)) + wandering(random, (rows, len(columns)), 0.5)
        for _ in range(n_subjects)
    ]
    table = pd.DataFrame(levels + scales * np.vstack(blocks), columns=columns)
    return table.assign(
        subject=np.repeat([f"s{seed}-{number}" for number in range(n_subjects)], rows),
        label=np.tile(np.array(["a", "b", "c"])[y], n_subjects),
    )
