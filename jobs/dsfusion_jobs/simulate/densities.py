"""How each measure's values are distributed, by cohort and noise (Napoli 2018, chapter 5, question 5).

The executors count the values in narrow bins, which add up exactly. The driver smooths those counts.
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import norm

from dsfusion_core.simulation.jitter import JitterDesign

NO_NOISE_DB = math.inf
"""The ratio under which the clean values stand."""
EVERY_WINDOW = "all"
"""The one cohort of a study that compares none."""

# All chosen by hand. A bin is far narrower than the spread of its measure between windows.
_BIN_WIDTHS = {"approximate": 0.002, "sample": 0.002, "permutation": 0.0005, "sdnn": 0.1, "rmssd": 0.1}
_LEAST_BANDWIDTH_BINS = 5
_MARGIN_BANDWIDTHS = 4
_POINTS = 200
_COLUMNS = ("noise", "snr_db", "window_min", "measure", "cohort", "value", "density", "mean")


class ValueBin(NamedTuple):
    """The values of one measure, under one condition, that round to ``number`` times its bins' width."""

    measure: str
    cohort: str
    noise: str
    snr_db: float
    number: int


def count_values(
    values: np.ndarray, ratios_db: tuple[float, ...], design: JitterDesign, cohort: str
) -> Counter[ValueBin]:
    """Count the defined values of an array of shape (n_trials, n_noises, n_ratios, n_measures)."""
    numbers = np.rint(values / [_BIN_WIDTHS[measure] for measure in design.measures])
    counts: Counter[ValueBin] = Counter()
    for noise_at, ratio_at, measure_at in np.ndindex(numbers.shape[1:]):
        trials = numbers[:, noise_at, ratio_at, measure_at]
        condition = (design.measures[measure_at], cohort, design.noises[noise_at], ratios_db[ratio_at])
        for number, count in Counter(trials[np.isfinite(trials)].astype(int).tolist()).items():
            counts[ValueBin(*condition, number)] = count
    return counts


def _bandwidth(clean: pd.DataFrame, bin_width: float) -> float:
    """Silverman's rule on the clean windows. A window's trials are near copies, so they add no information."""
    mean = np.average(clean.value, weights=clean.n)
    deviation = np.sqrt(np.average((clean.value - mean) ** 2, weights=clean.n))
    n_windows = clean.n.sum() / clean.noise.nunique()
    return max(1.06 * deviation * n_windows ** (-1 / 5), _LEAST_BANDWIDTH_BINS * bin_width)


def _curves(bins: pd.DataFrame, bin_width: float) -> list[pd.DataFrame]:
    """One measure's Gaussian kernel densities in one cohort. They share a bandwidth, so only noise parts them."""
    bins = bins.assign(value=bins.number * bin_width)
    bandwidth = _bandwidth(bins[bins.snr_db == NO_NOISE_DB], bin_width)
    margin = _MARGIN_BANDWIDTHS * bandwidth
    grid = np.linspace(bins.value.min() - margin, bins.value.max() + margin, _POINTS)
    curves = []
    for (noise, snr_db), own in bins.groupby(["noise", "snr_db"]):
        shares = own.n.to_numpy() / own.n.sum()
        density = norm.pdf(grid[:, None], own.value, bandwidth) @ shares
        mean = own.value.to_numpy() @ shares
        curves.append(
            pd.DataFrame({"noise": noise, "snr_db": snr_db, "value": grid, "density": density, "mean": mean})
        )
    return curves


def density_table(counts_by_length: dict[float, Counter[ValueBin]]) -> pd.DataFrame:
    """The table ``densities``, from the counts for each length of window in minutes."""
    parts = []
    for minutes, counts in counts_by_length.items():
        bins = pd.DataFrame(
            [(*key, n) for key, n in sorted(counts.items())], columns=[*ValueBin._fields, "n"]
        )
        for (measure, cohort), own in bins.groupby(["measure", "cohort"]):
            curves = _curves(own, _BIN_WIDTHS[str(measure)])
            parts += [curve.assign(window_min=minutes, measure=measure, cohort=cohort) for curve in curves]
    return pd.concat(parts, ignore_index=True)[list(_COLUMNS)] if parts else pd.DataFrame(columns=_COLUMNS)
