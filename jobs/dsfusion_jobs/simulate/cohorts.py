"""Simulation C: whether a test still tells two cohorts apart once their peaks have moved."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from operator import add

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.stats import mannwhitneyu

from dsfusion_core.simulation.jitter import JitterDesign, jitter_trials, measure_intervals
from dsfusion_core.simulation.summaries import FixedPoint, StratifiedSums, stratum, trial_sums
from dsfusion_jobs.simulate.shifts import LengthAndRate, ShiftShares
from dsfusion_jobs.simulate.study import NoiseStudy
from dsfusion_jobs.simulate.tables import grid_rows
from dsfusion_jobs.simulate.windows import StudyWindow

SIGNIFICANCE = 0.05  # the customary level
_FEWEST_SUBJECTS = 2  # in each cohort

_OUTCOMES = ("mean_a", "mean_b", "share_significant", "bias_a", "bias_b")
_COLUMNS = (
    "noise snr_db window_min measure cohort_a cohort_b clean_mean_a clean_mean_b clean_p mean_a mean_a_se mean_b "
    "mean_b_se share_significant share_significant_se bias_a bias_a_se bias_b bias_b_se trials"
)


@dataclass(frozen=True, eq=False)
class _WindowMeasures:
    """A window's measures in one batch, of shape (1 + n_trials, n_noises, n_ratios, n_measures).

    Row 0 holds the clean values, so that they go through the same averages and test as the trials.
    """

    label: str | None
    subject: str
    window_name: str
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class CohortSums:
    """The comparison of the cohorts in windows of one length.

    Attributes
    ----------
    outcomes : FixedPoint
        ``trial_sums`` of shape (6, n_noises, n_ratios, n_measures, 5), in which a is each of ``_OUTCOMES``.
    clean_mean_a, clean_mean_b, clean_p : ndarray of shape (n_measures,)
        The cohorts' means and the test's p-value with no noise. They are the same in every batch.
    """

    outcomes: FixedPoint
    clean_mean_a: np.ndarray
    clean_mean_b: np.ndarray
    clean_p: np.ndarray

    def __add__(self, other: "CohortSums") -> "CohortSums":
        return replace(self, outcomes=self.outcomes + other.outcomes)


def simulate_cohorts(
    study: NoiseStudy, shares: ShiftShares, cohorts: tuple[str, str]
) -> dict[float, CohortSums]:
    """Run the trials, by the windows' length in minutes. A length with too few subjects is left out."""
    members = replace(study, windows=study.windows.filter(lambda window: window.entry.label in cohorts))
    # A trial's test needs every subject, so all the windows of one batch are brought together.
    by_batch = (
        members.without_leads().map_batches(partial(_measure_batches, shares)).groupByKey(study.partitions)
    )

    def compare(
        pair: tuple[tuple[float, int], Iterable[_WindowMeasures]],
    ) -> Iterator[tuple[float, CohortSums]]:
        (minutes, _), windows = pair
        first = _subject_means(windows, cohorts[0])
        second = _subject_means(windows, cohorts[1])
        if min(len(first), len(second)) >= _FEWEST_SUBJECTS:
            yield minutes, _compare(first, second)

    totals = by_batch.flatMap(compare).reduceByKeyLocally(add)
    return {minutes: totals[minutes] for minutes in sorted(totals)}


def _measure_batches(
    shares: ShiftShares, window: StudyWindow, design: JitterDesign, batches: list[range]
) -> Iterator[tuple[tuple[float, int], _WindowMeasures]]:
    clean = window.clean
    distribution = shares[LengthAndRate(window.minutes, clean.rate_hz)]
    clean_values = measure_intervals(clean.peaks, clean, design.measures)
    for trials in batches:
        moved = jitter_trials(clean, design, distribution, trials)
        moved = np.where(np.isfinite(clean_values), moved, np.nan)  # a bias needs both values
        values = np.concatenate([np.broadcast_to(clean_values, moved[:1].shape), moved])
        measures = _WindowMeasures(window.entry.label, window.entry.subject, clean.name, values)
        yield (window.minutes, trials.start), measures


def _mean_of_defined(rows: np.ndarray) -> np.ndarray:
    """``np.nanmean`` over the first axis, with no warning where nothing is defined."""
    with np.errstate(invalid="ignore"):
        return np.nansum(rows, axis=0) / np.isfinite(rows).sum(axis=0)


def _subject_means(windows: Iterable[_WindowMeasures], cohort: str) -> np.ndarray:
    """A row for each subject of the cohort: the mean of its windows, which are not independent."""
    members = [window for window in windows if window.label == cohort]
    members.sort(key=lambda window: (window.subject, window.window_name))  # a fixed order for the sums
    by_subject: dict[str, list[np.ndarray]] = {}
    for window in members:
        by_subject.setdefault(window.subject, []).append(window.values)
    return np.array([_mean_of_defined(np.array(values)) for values in by_subject.values()])


def _compare(first: np.ndarray, second: np.ndarray) -> CohortSums:
    """One batch, from each cohort's array of shape (n_subjects, 1 + n_trials, n_noises, n_ratios, n_measures)."""
    mean_a = _mean_of_defined(first)
    mean_b = _mean_of_defined(second)
    p = rank_sum_p(first, second)
    is_significant = np.where(np.isnan(p), np.nan, p < SIGNIFICANCE)
    bias_a = _mean_of_defined(first[:, 1:] - first[:, :1])
    bias_b = _mean_of_defined(second[:, 1:] - second[:, :1])
    outcomes = np.stack([mean_a[1:], mean_b[1:], is_significant[1:], bias_a, bias_b], axis=-1)
    clean = (0, 0, 0)  # the clean row, at any noise and ratio
    return CohortSums(trial_sums(outcomes, np.ones(1)), mean_a[clean], mean_b[clean], p[clean])


def rank_sum_p(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The two-sided rank-sum test along the first axis, by the normal approximation, leaving out NaN."""
    shape = first.shape[1:]
    first = first.reshape(len(first), -1)
    second = second.reshape(len(second), -1)
    p = np.full(first.shape[1], np.nan)

    # Columns in which the same subjects are defined are tested in one call.
    is_defined = np.isfinite(np.vstack([first, second]))
    patterns, pattern_of_column = np.unique(is_defined, axis=1, return_inverse=True)
    for number, pattern in enumerate(patterns.T):
        columns = pattern_of_column.ravel() == number
        first_defined = first[pattern[: len(first)]][:, columns]
        second_defined = second[pattern[len(first) :]][:, columns]
        if min(len(first_defined), len(second_defined)) >= _FEWEST_SUBJECTS:
            test = mannwhitneyu(first_defined, second_defined, method="asymptotic")
            p[columns] = np.nan_to_num(test.pvalue, nan=1.0)  # where all values tie, nothing differs
    return p.reshape(shape)


def cohort_table(
    design: JitterDesign, cohort_sums: dict[float, CohortSums], cohorts: tuple[str, str] | None
) -> pd.DataFrame:
    """The table ``cohorts``, which has no rows if none were compared."""
    if cohorts is None or not cohort_sums:
        return pd.DataFrame(columns=_COLUMNS.split())
    parts = []
    for minutes, sums in cohort_sums.items():
        columns: dict[str, ArrayLike] = {
            "cohort_a": cohorts[0],
            "cohort_b": cohorts[1],
            "clean_mean_a": sums.clean_mean_a,
            "clean_mean_b": sums.clean_mean_b,
            "clean_p": sums.clean_p,
        }
        outcomes = StratifiedSums.of(stratum(sums.outcomes))
        means, standard_errors = outcomes.ratio()
        for position, name in enumerate(_OUTCOMES):
            columns[name] = means[..., position]
            columns[f"{name}_se"] = standard_errors[..., position]
        columns["trials"] = outcomes.trials[..., _OUTCOMES.index("share_significant")].astype(int)
        parts.append(grid_rows(design, minutes, {"measure": design.measures}, columns))
    return pd.concat(parts, ignore_index=True)
