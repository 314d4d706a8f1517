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
        rest = np.full(width + 1, np.inf, rows.dtype)
        rest[0] = -np.inf
        for k in range(len(values)):
            out[row, k] = window[rank]
            # One value leaves the sorted window and one enters. With no branch to guess, this is fast.
            leaving, entering = padded[k], padded[k + width]
            for j in range(width - 1):
                here, above = window[j], window[j + 1]
                rest[j + 1] = here if here < leaving else above
            for j in range(width):
                lower, upper = rest[j], rest[j + 1]
                capped = entering if entering < upper else upper
                window[j] = capped if capped > lower else lower
    return out


def running_quantile(values: np.ndarray, width: int, quantile: float) -> np.ndarray:
    """A centred running quantile along the last axis, of finite values."""
    width = min(width, values.shape[-1])
    rows = np.ascontiguousarray(values.reshape(-1, values.shape[-1]))
    return _running_ranks(rows, width, int(quantile * width)).reshape(values.shape)
