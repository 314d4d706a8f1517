"""From a study's sums to its tables."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from dsfusion_core.simulation.jitter import Design, reach
from dsfusion_core.simulation.summaries import mean_and_deviation, ratio

STAYS_WITHIN = 0.95
_COHORT_COLUMNS = (
    "noise snr_db window_min measure cohort_a cohort_b clean_mean_a clean_mean_b clean_p mean_a mean_a_se mean_b "
    "mean_b_se share_significant share_significant_se bias_a bias_a_se bias_b bias_b_se trials"
)


def _grid(design: Design, minutes: float, last: dict[str, Any], **columns: Any) -> pd.DataFrame:
    """A row for each noise, ratio and value of the last axis, from arrays over those."""
    axes = {"noise": design.noises, "snr_db": design.snr_db, "window_min": [minutes], **last}
    rows = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
    shape = [len(values) for name, values in axes.items() if name != "window_min"]
    return rows.assign(**{name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()})


def shift_tables(design: Design, shifts: dict[tuple[float, float], np.ndarray]) -> dict[str, pd.DataFrame]:
    moved, detection = [], []
    for (minutes, rate_hz), strata in shifts.items():
        (share, se), steps = ratio(strata), np.arange(-reach(rate_hz), reach(rate_hz) + 1)
        columns = {
            "share": share[..., :-2],
            "share_se": se[..., :-2],
            "shift_ms": 1000 * steps / rate_hz,
            "rate_hz": rate_hz,
        }
        moved.append(_grid(design, minutes, {"shift_samples": steps}, **columns))
        columns = {
            "rate_hz": rate_hz,
            "trials": strata[0, ..., 0].astype(int),
            "beats": strata[2, ..., -1].astype(int),
        }
        for name, k in (("false", -2), ("missed", -1)):
            columns |= {
                name: strata[1, ..., k].astype(int),
                f"{name}_share": share[..., k],
                f"{name}_share_se": se[..., k],
            }
        detection.append(_grid(design, minutes, {}, **columns))
    return {
        "shifts": pd.concat(moved, ignore_index=True),
        "detection": pd.concat(detection, ignore_index=True),
    }


def error_table(design: Design, errors: dict[float, np.ndarray], planned: dict[float, int]) -> pd.DataFrame:
    parts = []
    for minutes, (error, inside, _) in errors.items():
        columns = {f"{name}_pct": values for name, values in mean_and_deviation(error).items()}
        columns["within_tolerance"], columns["within_tolerance_se"] = ratio(inside)
        defined = error[0].astype(int)
        parts.append(
            _grid(
                design,
                minutes,
                {"measure": design.measures},
                **columns,
                trials=defined,
                undefined=planned[minutes] - defined,
            )
        )
    return pd.concat(parts, ignore_index=True)


def advice_table(errors: pd.DataFrame) -> pd.DataFrame:
    """The lowest ratio from which on 95% of the trials stay within the tolerance."""
    rows = []
    for key, points in errors.sort_values("snr_db", ascending=False).groupby(
        ["noise", "window_min", "measure"]
    ):
        safe = points.snr_db[(points.within_tolerance >= STAYS_WITHIN).cummin()]
        rows.append((*key, safe.min()))
    return pd.DataFrame(rows, columns=["noise", "window_min", "measure", "lowest_snr_db"])


def _one_way(levels: list[str], sums: np.ndarray) -> list[dict[str, Any]]:
    """ANOVA, then Tukey and Kramer's test of each pair, from each level's count, sum and sum of squares."""
    levels, (n, total, squares) = (
        [level for level, count in zip(levels, sums[0], strict=True) if count],
        sums[:, sums[0] > 0],
    )
    freedom = int(n.sum()) - len(levels)
    if len(levels) < 2 or freedom < 1 or (error := (squares - total**2 / n).sum() / freedom) <= 0:
        return []
    means = total / n
    f = (n * (means - total.sum() / n.sum()) ** 2).sum() / (len(levels) - 1) / error
    rows = [
        {
            "contrast": "all",
            "f": f,
            "df_between": len(levels) - 1,
            "df_within": freedom,
            "p": stats.f.sf(f, len(levels) - 1, freedom),
        }
    ]
    for a, b in combinations(range(len(levels)), 2):
        difference, se = means[a] - means[b], np.sqrt(error * (1 / n[a] + 1 / n[b]))
        p = stats.studentized_range.sf(np.sqrt(2) * abs(difference) / se, len(levels), freedom)
        rows.append(
            {
                "contrast": f"{levels[a]} - {levels[b]}",
                "difference": difference,
                "difference_se": se,
                "df_within": freedom,
                "p": p,
            }
        )
    return rows


def anova_table(design: Design, errors: dict[float, np.ndarray]) -> pd.DataFrame:
    """One observation for each window and ratio: the log of the deviation of its percent error."""
    sums = np.array(
        [found[2][[0, 1, 3]].sum(axis=2) for found in errors.values()]
    )  # lengths, sums, noises, measures
    rows, lengths = [], [f"{minutes:g} min" for minutes in errors]
    for n, noise in enumerate(design.noises):
        tests = [("measure", "all", list(design.measures), sums[:, :, n].sum(axis=0))]
        tests += [
            ("window", measure, lengths, sums[:, :, n, m].T) for m, measure in enumerate(design.measures)
        ]
        for factor, measure, levels, values in tests:
            rows += [
                {"noise": noise, "factor": factor, "measure": measure, **row}
                for row in _one_way(levels, values)
            ]
    names = [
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
    ]
    return pd.DataFrame(rows, columns=names)


def cohort_table(design: Design, cohorts: dict[float, tuple], names: tuple[str, ...]) -> pd.DataFrame:
    parts = []
    for minutes, (strata, clean) in cohorts.items():
        columns = dict(
            zip(
                ("cohort_a", "cohort_b", "clean_mean_a", "clean_mean_b", "clean_p"),
                (*names, *clean),
                strict=True,
            )
        )
        mean, se = ratio(strata)
        for k, name in enumerate(("mean_a", "mean_b", "share_significant", "bias_a", "bias_b")):
            columns |= {name: mean[..., k], f"{name}_se": se[..., k]}
        parts.append(
            _grid(
                design, minutes, {"measure": design.measures}, **columns, trials=strata[0, ..., 2].astype(int)
            )
        )
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=_COHORT_COLUMNS.split())
