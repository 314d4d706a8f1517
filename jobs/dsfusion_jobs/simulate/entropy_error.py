"""Simulation B: the error that moved peaks cause in each measure, and the advice that follows from it."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from operator import add

import numpy as np
import pandas as pd

from dsfusion_core.simulation.jitter import JitterDesign, jitter_trials, measure_intervals
from dsfusion_core.simulation.summaries import FixedPoint, StratifiedSums, stratum, trial_sums
from dsfusion_jobs.simulate.densities import EVERY_WINDOW, NO_NOISE_DB, ValueBin, count_values
from dsfusion_jobs.simulate.shifts import LengthAndRate, ShiftShares
from dsfusion_jobs.simulate.study import NoiseStudy
from dsfusion_jobs.simulate.tables import grid_rows
from dsfusion_jobs.simulate.windows import StudyWindow

TRUSTED_SHARE = 0.95  # of the trials that must stay within the tolerance; chosen by hand

# Smaller values are taken as 0, which has no percent error and no logarithm. Chosen by hand.
_SMALLEST_CLEAN_VALUE = 1e-9
_SMALLEST_VARIANCE = 1e-10

# A batch sums two things at once, along its second axis.
_ERROR = 0
_WITHIN_TOLERANCE = 1


@dataclass(frozen=True, eq=False)
class _WindowSums:
    """What some trials of one window gave: the ``trial_sums`` of their errors, and their values in bins."""

    errors: FixedPoint
    values: Counter[ValueBin]

    def __add__(self, other: "_WindowSums") -> "_WindowSums":
        return _WindowSums(self.errors + other.errors, self.values + other.values)


@dataclass(frozen=True, eq=False)
class ErrorSums:
    """Sums over windows, each of shape (6, n_noises, n_ratios, n_measures).

    Attributes
    ----------
    error : FixedPoint
        Strata in which b is the percent error, and a its square.
    within_tolerance : FixedPoint
        Strata in which a is 1 for an error within the tolerance, and b is always 1.
    log_deviation : FixedPoint
        ``trial_sums`` with one trial for each window, in which a is the log of its error's deviation.
    values : Counter
        The measures themselves, in bins, for their densities.
    """

    error: FixedPoint
    within_tolerance: FixedPoint
    log_deviation: FixedPoint
    values: Counter[ValueBin]

    @classmethod
    def of_window(cls, sums: _WindowSums) -> "ErrorSums":
        """From the total of one window's batches."""
        both = stratum(sums.errors).units
        error = FixedPoint(both[:, _ERROR])
        totals = StratifiedSums.of(error)
        variance = totals.variance_b / np.maximum(totals.trials, 1)
        log_deviation = np.log(np.where(variance > _SMALLEST_VARIANCE, variance, np.nan)) / 2
        return cls(
            error=error,
            within_tolerance=FixedPoint(both[:, _WITHIN_TOLERANCE]),
            log_deviation=trial_sums(log_deviation[None], np.ones(1)),
            values=sums.values,
        )

    def __add__(self, other: "ErrorSums") -> "ErrorSums":
        return ErrorSums(
            error=self.error + other.error,
            within_tolerance=self.within_tolerance + other.within_tolerance,
            log_deviation=self.log_deviation + other.log_deviation,
            values=self.values + other.values,
        )


def simulate_errors(
    study: NoiseStudy, shares: ShiftShares, tolerance_pct: float, cohorts: tuple[str, str] | None
) -> dict[float, ErrorSums]:
    """Run the trials, and add them up by window, and then by the windows' length in minutes."""
    batches = study.without_leads().map_batches(partial(_sum_batches, shares, tolerance_pct, cohorts))
    by_window = batches.reduceByKey(add, study.windows.context.defaultParallelism)

    def by_length(pair: tuple[tuple[float, str], _WindowSums]) -> tuple[float, ErrorSums]:
        (minutes, _), sums = pair
        return minutes, ErrorSums.of_window(sums)

    totals = by_window.map(by_length).reduceByKeyLocally(add)
    return {minutes: totals[minutes] for minutes in sorted(totals)}


def _sum_batches(
    shares: ShiftShares,
    tolerance_pct: float,
    cohorts: tuple[str, str] | None,
    window: StudyWindow,
    design: JitterDesign,
    batches: list[range],
) -> Iterator[tuple[tuple[float, str], _WindowSums]]:
    clean = window.clean
    distribution = shares[LengthAndRate(window.minutes, clean.rate_hz)]
    clean_values = measure_intervals(clean.peaks, clean, design.measures)
    scale = np.where(np.abs(clean_values) > _SMALLEST_CLEAN_VALUE, np.abs(clean_values), np.nan)
    cohort = window.entry.label if cohorts else EVERY_WINDOW
    for trials in batches:
        moved = jitter_trials(clean, design, distribution, trials)
        error_pct = 100 * (moved - clean_values) / scale
        is_within = np.where(np.isnan(error_pct), np.nan, np.abs(error_pct) <= tolerance_pct)
        a = np.stack([error_pct**2, is_within], axis=1)
        b = np.stack([error_pct, np.ones_like(error_pct)], axis=1)

        values: Counter[ValueBin] = Counter()
        if cohort is not None and cohort in (cohorts or [EVERY_WINDOW]):
            # The noisy curves must be of the same windows as the clean one.
            values = count_values(
                np.where(np.isfinite(clean_values), moved, np.nan), design.snr_db, design, cohort
            )
            if trials.start == 0:
                for_each_noise = np.tile(clean_values, (1, len(design.noises), 1, 1))
                values += count_values(for_each_noise, (NO_NOISE_DB,), design, cohort)
        yield (window.minutes, clean.name), _WindowSums(trial_sums(a, b), values)


def error_table(study: NoiseStudy, error_sums: dict[float, ErrorSums]) -> pd.DataFrame:
    """The table ``entropy_error``."""
    parts = []
    for minutes, sums in error_sums.items():
        error = StratifiedSums.of(sums.error)
        estimates = error.mean_and_deviation()
        within, within_se = StratifiedSums.of(sums.within_tolerance).ratio()
        defined = error.trials.astype(int)
        columns = {
            "mean_pct": estimates.mean,
            "mean_se_pct": estimates.mean_se,
            "sd_pct": estimates.sd,
            "sd_se_pct": estimates.sd_se,
            "sd_within_pct": estimates.sd_within,
            "within_tolerance": within,
            "within_tolerance_se": within_se,
            "trials": defined,
            "undefined": study.planned_trials(minutes) - defined,
        }
        parts.append(grid_rows(study.design, minutes, {"measure": study.design.measures}, columns))
    return pd.concat(parts, ignore_index=True)


def advice_table(errors: pd.DataFrame) -> pd.DataFrame:
    """The table ``advice``: the lowest ratio at and above which a measure can be trusted, or NaN."""
    keys = ["noise", "window_min", "measure"]
    rows = []
    for (noise, minutes, measure), points in errors.sort_values("snr_db", ascending=False).groupby(keys):
        # Go down from the highest ratio, and stop trusting at the first that fails.
        is_trusted = (points.within_tolerance >= TRUSTED_SHARE).cummin()
        rows.append((noise, minutes, measure, points.snr_db[is_trusted].min()))
    return pd.DataFrame(rows, columns=[*keys, "lowest_snr_db"])
