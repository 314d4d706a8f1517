"""The headline, warnings and figures of a Monte Carlo study."""

from typing import NamedTuple

import pandas as pd
from matplotlib.axes import Axes

from dsfusion_core.foundation.errors import listing, many
from dsfusion_core.simulation.jitter import MATCH_WINDOW_S
from dsfusion_jobs.reports.figures import PALETTE, figure, shorten
from dsfusion_jobs.reports.page import Section, table
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.simulate.cohorts import SIGNIFICANCE
from dsfusion_jobs.simulate.entropy_error import TRUSTED_SHARE
from dsfusion_jobs.simulate.study import NoiseStudy

_WRONG_BEATS_TO_WARN = 0.01  # a share of the clean beats; chosen by hand
_LINE_STYLES = ("-", "--", ":", "-.")


def summarise(run: Run, study: NoiseStudy, tables: dict[str, pd.DataFrame]) -> None:
    """Give the run its counts, warnings and headline."""
    errors = tables["entropy_error"]
    detection = tables["detection"]
    undefined = int(errors.undefined.sum())
    run.counts |= {
        "windows": study.windows_by_length.total(),
        "windows_left_out": study.left_out.total(),
        "trials": study.total_trials,
        "undefined_entropies": undefined,
    }

    for (minutes, reason), count in study.left_out.items():
        run.warn(f"Left out {many(count, 'window')} of {minutes:g} min, for {reason}.")
    if undefined:
        measures = listing(errors.measure[errors.undefined > 0].unique())
        run.warn(f"{undefined:,} values of {measures} were undefined, and left out. Longer windows help.")
    failing_db = detection.snr_db[detection.false_share + detection.missed_share > _WRONG_BEATS_TO_WARN]
    if len(failing_db) > 0:
        run.warn(
            f"Up to {failing_db.max():g} dB over {_WRONG_BEATS_TO_WARN:.0%} of the beats can be false or missed. "
            "The errors count shifts only, so there they are too low."
        )
    run.headline = _headline(study, errors)


def _headline(study: NoiseStudy, errors: pd.DataFrame) -> str:
    work = f"Ran {study.total_trials:,} trials on {many(study.windows_by_length.total(), 'window')}"
    lowest_db = errors.snr_db.min()
    noisiest = errors[errors.snr_db == lowest_db]
    deviations = noisiest.groupby("measure").sd_pct.mean().dropna().sort_values()
    if deviations.empty:
        return f"{work}."
    findings = ", ".join(f"{sd_pct:.1f}% for {measure}" for measure, sd_pct in deviations.items())
    return f"{work}: at {lowest_db:g} dB the error's deviation is {findings}."


def sections(tables: dict[str, pd.DataFrame], highest_snr_db: float, tolerance_pct: float) -> list[Section]:
    """The body of the report."""
    parts = [
        _advice_section(tables["advice"], highest_snr_db, tolerance_pct),
        _shifts_section(tables["shifts"], tables["detection"]),
        _error_section(tables["entropy_error"]),
    ]
    if not tables["cohorts"].empty:
        parts += _cohort_sections(tables["cohorts"])
    if not tables["anova"].empty:
        caption = (
            "One-way ANOVA on the log deviation of each window's error. A negative difference means that the "
            "first varies less."
        )
        parts.append(table("Which measure and window vary least", caption, tables["anova"]))
    return parts


def _advice_section(advice: pd.DataFrame, highest_snr_db: float, tolerance_pct: float) -> Section:
    rows = []
    for (measure, noise), lengths in advice.groupby(["measure", "noise"]):
        verdicts = []
        for minutes, lowest_db in zip(lengths.window_min, lengths.lowest_snr_db, strict=True):
            if pd.isna(lowest_db):
                verdicts.append(f"not even at {highest_snr_db:g} dB in {minutes:g} min")
            else:
                verdicts.append(f"from {lowest_db:g} dB up in {minutes:g} min")
        rows.append((measure, noise, f"Can be trusted {'; '.join(verdicts)}."))
    caption = (
        f"Trusted means that {TRUSTED_SHARE:.0%} of the trials stay within {tolerance_pct:g}% of the clean value. "
        "That counts shifted peaks, not false or missed beats."
    )
    return Section("Advice", caption, header=["measure", "noise", "advice"], rows=rows)


def _shifts_section(shifts: pd.DataFrame, detection: pd.DataFrame) -> Section:
    """A row of two plots for each noise, in the shortest windows at the lowest rate."""
    minutes = shifts.window_min.iloc[0]
    rate_hz = shifts.rate_hz.iloc[0]
    shifts = shifts[(shifts.window_min == minutes) & (shifts.rate_hz == rate_hz)]
    detection = detection[(detection.window_min == minutes) & (detection.rate_hz == rate_hz)]

    noises = shifts.noise.unique()
    drawing = figure(8.8, 0.6 + 2.3 * len(noises))
    grid = drawing.subplots(len(noises), 2, squeeze=False)
    for (left, right), noise in zip(grid, noises, strict=True):
        _plot_shifts(left, shifts[shifts.noise == noise], title=f"{shorten(noise, 20)} noise")
        _plot_wrong_beats(right, detection[detection.noise == noise])
    caption = (
        f"Simulation A, in windows of {minutes:g} min at {rate_hz:g} Hz. A peak that moves over "
        f"{1000 * MATCH_WINDOW_S:g} ms is one false and one missed beat."
    )
    return Section("How the peaks move", caption, drawing)


def _plot_shifts(axes: Axes, shifts: pd.DataFrame, title: str) -> None:
    """The distribution at the lowest, the middle and the highest ratio."""
    ratios = shifts.snr_db.unique()
    shown = sorted({ratios[0], ratios[len(ratios) // 2], ratios[-1]})
    for snr_db, colour in zip(shown, PALETTE, strict=False):
        points = shifts[shifts.snr_db == snr_db]
        axes.plot(
            points.shift_ms, 100 * points.share, "o-", markersize=3, color=colour, label=f"{snr_db:g} dB"
        )
    axes.set_yscale("symlog", linthresh=0.01)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="Shift of the R peak (ms)", ylabel="Share of peaks (%)", title=title, ylim=(0, 150))
    axes.legend(fontsize=8)


def _plot_wrong_beats(axes: Axes, detection: pd.DataFrame) -> None:
    unused_colours = PALETTE[3:]  # the shifts beside it have the first three
    for name, colour in zip(("false", "missed"), unused_colours, strict=False):
        axes.errorbar(
            detection.snr_db,
            100 * detection[f"{name}_share"],
            100 * detection[f"{name}_share_se"],
            color=colour,
            marker="o",
            markersize=3,
            label=name,
        )
    axes.set(xlabel="SNR (dB)", ylabel="Share of clean beats (%)")
    axes.legend(fontsize=8)


class _PlottedColumn(NamedTuple):
    """A row of plots: the label of its axis, the columns of its values and their errors, and a factor for both."""

    label: str
    values: str
    errors: str
    factor: float = 1.0


def _error_section(errors: pd.DataFrame) -> Section:
    columns = [
        _PlottedColumn("Mean error (%)", "mean_pct", "mean_se_pct"),
        _PlottedColumn("Deviation of the error (%)", "sd_pct", "sd_se_pct"),
    ]
    return _curves(errors, "Error against SNR and window", "Simulation B: signed percent error.", columns)


def _cohort_sections(cohorts: pd.DataFrame) -> list[Section]:
    columns = [
        _PlottedColumn(f"Bias in {shorten(cohorts.cohort_a[0], 16)}", "bias_a", "bias_a_se"),
        _PlottedColumn(f"Bias in {shorten(cohorts.cohort_b[0], 16)}", "bias_b", "bias_b_se"),
        _PlottedColumn("Told apart (% of trials)", "share_significant", "share_significant_se", factor=100),
    ]
    caption = (
        "Simulation C: the bias is in the measure's own units, and the test is the rank-sum test over "
        f"subjects, at {SIGNIFICANCE:g}."
    )
    clean_columns = [
        "window_min",
        "measure",
        "cohort_a",
        "clean_mean_a",
        "cohort_b",
        "clean_mean_b",
        "clean_p",
    ]
    return [
        _curves(cohorts, "The two cohorts", caption, columns),
        table("The cohorts without noise", "", cohorts[clean_columns].drop_duplicates()),
    ]


def _curves(rows: pd.DataFrame, title: str, caption: str, columns: list[_PlottedColumn]) -> Section:
    """A plot against SNR for each column and measure."""
    measures = rows.measure.unique()
    drawing = figure(9, 1.0 + 2.1 * len(columns))
    grid = drawing.subplots(len(columns), len(measures), sharex=True, squeeze=False)
    for row_of_axes, column in zip(grid, columns, strict=True):
        for axes, measure in zip(row_of_axes, measures, strict=True):
            _plot_curves(axes, rows[rows.measure == measure], column)
        row_of_axes[0].set_ylabel(column.label)
    for axes, measure in zip(grid[0], measures, strict=True):
        axes.set_title(measure, fontsize=10)
    drawing.supxlabel("SNR (dB)", fontsize=10)
    handles, labels = grid[0, 0].get_legend_handles_labels()
    drawing.legend(handles, labels, loc="outside right upper", fontsize=8)
    return Section(title, f"{caption} Bars are Monte Carlo standard errors.", drawing)


def _plot_curves(axes: Axes, rows: pd.DataFrame, column: _PlottedColumn) -> None:
    """One measure's curves, with a colour for each length of window and a line style for each noise."""
    lengths = list(rows.window_min.unique())
    noises = list(rows.noise.unique())
    for (noise, minutes), points in rows.groupby(["noise", "window_min"]):
        axes.errorbar(
            points.snr_db,
            column.factor * points[column.values],
            column.factor * points[column.errors],
            marker=".",
            label=f"{shorten(str(noise), 14)}, {minutes:g} min",
            color=PALETTE[lengths.index(minutes) % len(PALETTE)],
            linestyle=_LINE_STYLES[noises.index(noise) % len(_LINE_STYLES)],
        )
