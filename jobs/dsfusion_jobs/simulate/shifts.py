"""Simulation A: how far noise moves the R peaks, and how many beats it adds or hides."""

from collections.abc import Iterator
from operator import add
from typing import NamedTuple

import numpy as np
import pandas as pd

from dsfusion_core.simulation.jitter import (
    FALSE_BEATS,
    MISSED_BEATS,
    SHIFTS,
    JitterDesign,
    largest_shift,
    shift_trials,
)
from dsfusion_core.simulation.summaries import FixedPoint, StratifiedSums, stratum, trial_sums
from dsfusion_jobs.simulate.study import NoiseStudy
from dsfusion_jobs.simulate.tables import grid_rows
from dsfusion_jobs.simulate.windows import StudyWindow


class LengthAndRate(NamedTuple):
    """Windows that agree in these have one distribution of shifts."""

    minutes: float
    rate_hz: float


ShiftSums = dict[LengthAndRate, StratifiedSums]
"""a is a count from ``shift_trials``, and b the beats that it is a share of: (n_noises, n_ratios, n_shifts + 2)."""

ShiftShares = dict[LengthAndRate, np.ndarray]
"""The distribution of the shifts: (n_noises, n_ratios, n_shifts)."""


def simulate_shifts(study: NoiseStudy) -> ShiftSums:
    """Run the trials, and add them up by window, and then over the windows."""
    by_window = study.map_batches(_sum_batches).reduceByKey(add, study.windows.context.defaultParallelism)

    def as_stratum(pair: tuple[tuple[LengthAndRate, str], FixedPoint]) -> tuple[LengthAndRate, FixedPoint]:
        (group, _), sums = pair
        return group, stratum(sums)

    totals = by_window.map(as_stratum).reduceByKeyLocally(add)
    return {group: StratifiedSums.of(totals[group]) for group in sorted(totals)}


def _sum_batches(
    window: StudyWindow, design: JitterDesign, batches: list[range]
) -> Iterator[tuple[tuple[LengthAndRate, str], FixedPoint]]:
    clean = window.clean
    group = LengthAndRate(window.minutes, clean.rate_hz)
    for trials in batches:
        counts = shift_trials(clean, design, trials)
        # A shift is a share of the matched beats. False and missed beats are shares of the clean ones.
        beats = np.full(counts.shape, float(len(clean.peaks)))
        beats[..., SHIFTS] = counts[..., SHIFTS].sum(axis=-1, keepdims=True)
        yield (group, clean.name), trial_sums(counts, beats)


def shift_shares(shift_sums: ShiftSums) -> ShiftShares:
    """The distributions that Simulations B and C draw from."""
    distributions = {}
    for group, sums in shift_sums.items():
        shares, _ = sums.ratio()
        distributions[group] = shares[..., SHIFTS]
    return distributions


def shifts_table(design: JitterDesign, shift_sums: ShiftSums) -> pd.DataFrame:
    """The table ``shifts``."""
    parts = []
    for (minutes, rate_hz), sums in shift_sums.items():
        shares, standard_errors = sums.ratio()
        shifts = np.arange(-largest_shift(rate_hz), largest_shift(rate_hz) + 1)
        columns = {
            "share": shares[..., SHIFTS],
            "share_se": standard_errors[..., SHIFTS],
            "shift_ms": 1000 * shifts / rate_hz,
            "rate_hz": np.asarray(rate_hz),
        }
        parts.append(grid_rows(design, minutes, {"shift_samples": shifts.tolist()}, columns))
    return pd.concat(parts, ignore_index=True)


def detection_table(design: JitterDesign, shift_sums: ShiftSums) -> pd.DataFrame:
    """The table ``detection``."""
    parts = []
    for (minutes, rate_hz), sums in shift_sums.items():
        shares, standard_errors = sums.ratio()
        columns = {
            "rate_hz": np.asarray(rate_hz),
            "trials": sums.trials[..., MISSED_BEATS].astype(int),
            "beats": sums.sum_b[..., MISSED_BEATS].astype(int),
        }
        for name, position in (("false", FALSE_BEATS), ("missed", MISSED_BEATS)):
            columns[name] = sums.sum_a[..., position].astype(int)
            columns[f"{name}_share"] = shares[..., position]
            columns[f"{name}_share_se"] = standard_errors[..., position]
        parts.append(grid_rows(design, minutes, {}, columns))
    return pd.concat(parts, ignore_index=True)
