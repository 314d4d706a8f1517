"""Plain statistics of a channel that is neither EEG nor ECG, such as oxygen saturation."""

import numpy as np

from dsfusion_core.features.windows import Windows


def summary(windows: Windows) -> dict[str, np.ndarray]:
    """The set ``summary``, over the samples that are not missing, if at least half of them are there."""
    known = np.isfinite(windows.rows)
    n_known = known.sum(axis=1)
    counts = np.where(2 * n_known >= windows.length, n_known, np.nan)

    def mean(rows: np.ndarray) -> np.ndarray:
        return np.where(known, rows, 0).sum(axis=1) / counts

    def centred(rows: np.ndarray) -> np.ndarray:
        return np.where(known, rows - mean(rows)[:, None], 0)

    values = centred(windows.rows)
    times_s = centred(np.arange(windows.length) / windows.rate_hz)
    return {
        "mean": mean(windows.rows),
        "deviation": np.sqrt(np.square(values).sum(axis=1) / counts),
        "slope": (times_s * values).sum(axis=1) / np.square(times_s).sum(axis=1),  # by least squares
    }
