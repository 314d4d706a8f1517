"""Which measure, and which length of window, has the error that varies least in Simulation B."""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy import stats

from dsfusion_core.simulation.jitter import JitterDesign
from dsfusion_jobs.simulate.entropy_error import ErrorSums

_COLUMNS = (
    "noise",
    "factor",
    "measure",
    "contrast",
    "f",
    "df_between",
    "df_within",
    "difference",
    "difference_se",
    "p",
)


def anova_table(design: JitterDesign, error_sums: dict[float, ErrorSums]) -> pd.DataFrame:
    """The table ``anova``. An observation is the log deviation of one window's percent error at one ratio."""
    by_length = []
    for window_sums in error_sums.values():
        count, total, _, squares, _, _ = window_sums.log_deviation.values
        by_length.append(np.array([count, total, squares]).sum(axis=2))  # pool the ratios
    sums = np.array(by_length)  # (n_lengths, 3, n_noises, n_measures)
    lengths = [f"{minutes:g} min" for minutes in error_sums]

    rows = []
    for noise_at, noise in enumerate(design.noises):
        of_noise = sums[:, :, noise_at]
        for test in one_way_anova(list(design.measures), of_noise.sum(axis=0)):
            rows.append({"noise": noise, "factor": "measure", "measure": "all", **test})
        for measure_at, measure in enumerate(design.measures):
            for test in one_way_anova(lengths, of_noise[:, :, measure_at].T):
                rows.append({"noise": noise, "factor": "window", "measure": measure, **test})
    return pd.DataFrame(rows, columns=list(_COLUMNS))


def one_way_anova(levels: list[str], sums: np.ndarray) -> list[dict[str, object]]:
    """A row for the F test, then one for Tukey and Kramer's test of each pair; none if nothing can be tested.

    ``sums``, of shape (3, n_levels), holds each level's count, sum and sum of squares. SciPy's tests need the
    observations themselves, which stay on the executors.
    """
    is_observed = sums[0] > 0
    levels = [level for level, observed in zip(levels, is_observed, strict=True) if observed]
    counts, totals, squares = sums[:, is_observed]
    df_between = len(levels) - 1
    df_within = int(counts.sum()) - len(levels)
    if df_between < 1 or df_within < 1:
        return []
    mean_square_within = (squares - totals**2 / counts).sum() / df_within
    if mean_square_within <= 0:
        return []

    means = totals / counts
    grand_mean = totals.sum() / counts.sum()
    mean_square_between = (counts * (means - grand_mean) ** 2).sum() / df_between
    f = mean_square_between / mean_square_within
    p = stats.f.sf(f, df_between, df_within)
    rows = [{"contrast": "all", "f": f, "df_between": df_between, "df_within": df_within, "p": p}]

    for i, j in combinations(range(len(levels)), 2):
        difference = means[i] - means[j]
        standard_error = np.sqrt(mean_square_within * (1 / counts[i] + 1 / counts[j]))
        studentised_range = np.sqrt(2) * abs(difference) / standard_error
        rows.append(
            {
                "contrast": f"{levels[i]} - {levels[j]}",
                "difference": difference,
                "difference_se": standard_error,
                "df_within": df_within,
                "p": stats.studentized_range.sf(studentised_range, len(levels), df_within),
            }
        )
    return rows
