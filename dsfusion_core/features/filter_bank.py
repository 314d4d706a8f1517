"""Features from the intensities in a filter bank (Napoli 2018, chapter 6)."""

import math

import numpy as np

from dsfusion_core.eeg.intensities import (
    activation_complexity,
    coarse_intensity,
    rank_order_complexity,
    rank_orders,
)
from dsfusion_core.features.windows import Windows, numbered


def _intensities_and_spans(windows: Windows) -> tuple[np.ndarray, list[slice]]:
    """The whole signal's intensities at about 50 Hz, of shape (n_filters, n_coarse), and each window's part."""
    intensities, step = windows.once(
        "intensity",
        lambda: coarse_intensity(windows.signal, windows.rate_hz, windows.bank, windows.smoothing_s),
    )
    count = max(1, windows.length // step)
    # The intensities start one coarse sample before the signal.
    firsts = [1 + math.ceil(start / step) for start in windows.starts.tolist()]
    return intensities, [slice(first, first + count) for first in firsts]


def mean_intensity(windows: Windows) -> dict[str, np.ndarray]:
    """The set ``intensity``: the mean in each filter."""
    intensities, spans = _intensities_and_spans(windows)
    means = np.array([intensities[:, span].mean(axis=1) for span in spans])
    return numbered("intensity", means.T)


def complexity(windows: Windows) -> dict[str, np.ndarray]:
    """The set ``complexity``: each filter's activation complexity, and the complexity of their rank order."""
    intensities, spans = _intensities_and_spans(windows)
    activation = np.empty((len(intensities), len(spans)))
    for k, one_filter in enumerate(intensities):
        activation[k] = [activation_complexity(one_filter[span]) for span in spans]

    # There is no order if the rate is too low for some filter.
    rank_order = np.full(len(spans), np.nan)
    if np.isfinite(intensities[:, 0]).all():
        orders = windows.once("orders", lambda: rank_orders(intensities))
        rank_order[:] = [rank_order_complexity(orders[span], len(intensities)) for span in spans]
    return numbered("activation", activation) | {"rank_order": rank_order}
