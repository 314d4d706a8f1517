"""Running quantiles of many short rows, for which a call to SciPy on each row costs more than the work."""

import numpy as np

from dsfusion_core.foundation.compiled import vectorised


@vectorised
def _running_ranks(rows: np.ndarray, width: int, rank: int) -> np.ndarray:
    out = np.empty(rows.shape, rows.dtype)
    for row in range(len(rows)):
        # Beyond its ends, the row is mirrored.
        values = rows[row]
        padded = np.concatenate((values[: width // 2][::-1], values, values[::-1][: width - width // 2]))
        window = np.sort(padded[:width])
        for k in range(len(values)):
            out[row, k] = window[rank]
            # The newcomer takes the place of the value that leaves, and slides to its own.
            leaving, entering = padded[k], padded[k + width]
            place = 0
            for j in range(width):
                place += window[j] < leaving
            while place > 0 and window[place - 1] > entering:
                window[place] = window[place - 1]
                place -= 1
            while place < width - 1 and window[place + 1] < entering:
                window[place] = window[place + 1]
                place += 1
            window[place] = entering
    return out


def running_quantile(values: np.ndarray, width: int, quantile: float) -> np.ndarray:
    """A centred running quantile along the last axis, of finite values."""
    width = min(width, values.shape[-1])
    rows = np.ascontiguousarray(values.reshape(-1, values.shape[-1]))
    return _running_ranks(rows, width, int(quantile * width)).reshape(values.shape)
