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
from dsfusion_jobs.simulate.densities import NO_NOISE_DB
from dsfusion_jobs.simulate.entropy_error import TRUSTED_SHARE
from dsfusion_jobs.simulate.study import NoiseStudy

_WRONG_BEATS_TO_WARN = 0.01  # a share of the clean beats; chosen by hand
_MOST_NAMED_RECORDS = 5
_LINE_STYLES = ("-", "--", ":", "-.")
_MEASURE_NAMES = {
    "approximate": "approximate entropy",
    "sample": "sample entropy",
    "permutation": "permutation entropy",
    "sdnn": "SDNN",
    "rmssd": "RMSSD",
}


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
        records = listing(study.records_left_out[minutes, reason], _MOST_NAMED_RECORDS)
        run.warn(f"Left out {many(count, 'window')} of {minutes:g} min because of {reason}, in {records}.")
    if undefined:
        measures = listing(errors.measure[errors.undefined > 0].unique())
        run.warn(
            f"{undefined:,} errors of {measures} were left out, since the measure was undefined or its clean value "
            "was 0. Longer windows make that rarer."
        )
    failing_db = detection.snr_db[detection.false_share + detection.missed_share > _WRONG_BEATS_TO_WARN]
    if len(failing_db) > 0:
        run.warn(
            f"At an SNR of {failing_db.max():g} dB or less, the detector can add or miss over {_WRONG_BEATS_TO_WARN:.0%} "
            "of the beats. The errors reported here count only peaks that moved, so with that much noise the real "
            "errors are larger. See the table detection."
        )
    run.headline = _headline(study, errors)


def _headline(study: NoiseStudy, errors: pd.DataFrame) -> str:
    work = f"Ran {study.total_trials:,} trials on {many(study.windows_by_length.total(), 'window')}"
    lowest_db = errors.snr_db.min()
    noisiest = errors[errors.snr_db == lowest_db]
    deviations = noisiest.groupby("measure").sd_pct.mean().dropna().sort_values()
    if deviations.empty:
        return f"{work}."
    findings = ", ".join(
        f"{sd_pct:.1f}% for {_MEASURE_NAMES[str(measure)]}" for measure, sd_pct in deviations.items()
    )
    return f"{work}. With the most noise (SNR {lowest_db:g} dB), the error has a standard deviation of {findings}."


def sections(tables: dict[str, pd.DataFrame], highest_snr_db: float, tolerance_pct: float) -> list[Section]:
    """The body of the report."""
    parts = [
        _advice_section(tables["advice"], highest_snr_db, tolerance_pct),
        _shifts_section(tables["shifts"], tables["detection"]),
        _error_section(tables["entropy_error"]),
    ]
    if not tables["densities"].empty:
        parts += _density_sections(tables["densities"])
    if not tables["cohorts"].empty:
        parts += _cohort_sections(tables["cohorts"])
    if not tables["anova"].empty:
        caption = (
            "Each window's error has a standard deviation over its trials. A one-way ANOVA compares the logarithms of "
            "those, between measures and between lengths of window. A negative difference means that the first of "
            "the two is the steadier."
        )
        parts.append(table("Which measure and window vary least", caption, tables["anova"]))
    return parts


def _advice_section(advice: pd.DataFrame, highest_snr_db: float, tolerance_pct: float) -> Section:
    """A row for each measure and noise, and a column for each length of window."""
    lengths_min = sorted(advice.window_min.unique())
    rows = []
    for (measure, noise), own in advice.groupby(["measure", "noise"]):
        needed = [
            f"not reliable, even at {highest_snr_db:g} dB"
            if pd.isna(lowest_db)
            else f"{lowest_db:g} dB or more"
            for lowest_db in own.sort_values("window_min").lowest_snr_db
        ]
        rows.append((_MEASURE_NAMES[str(measure)], noise, *needed))
    caption = (
        f"The signal-to-noise ratio (SNR) that each measure needs to be reliable. Reliable means that {TRUSTED_SHARE:.0%} "
        f"of the trials stay within {tolerance_pct:g}% of the value without noise. A higher SNR is a cleaner signal, and "
        f"{highest_snr_db:g} dB is the cleanest that was tried. This counts peaks that moved, not false or missed beats."
    )
    header = ["measure", "noise", *(f"in windows of {minutes:g} min" for minutes in lengths_min)]
    return Section("How clean the ECG must be", caption, header=header, rows=rows)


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
        f"Noise was added to windows of {minutes:g} min at {rate_hz:g} Hz, and the beats were detected again "
        "(Simulation A). Left: how far the R peaks moved. Right: the beats that the detector added or missed. A peak "
        f"that moved over {1000 * MATCH_WINDOW_S:g} ms counts as one of each."
    )
    return Section("How the peaks move", caption, drawing)


def _three_of(snr_db: pd.Series) -> list[float]:
    """The lowest, the middle and the highest ratio."""
    ratios = sorted(snr_db.unique())
    return sorted({ratios[0], ratios[len(ratios) // 2], ratios[-1]}) if ratios else []


def _plot_shifts(axes: Axes, shifts: pd.DataFrame, title: str) -> None:
    """The distribution at the lowest, the middle and the highest ratio."""
    for snr_db, colour in zip(_three_of(shifts.snr_db), PALETTE, strict=False):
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
        _PlottedColumn("SD of the error (%)", "sd_pct", "sd_se_pct"),
    ]
    caption = (
        "The clean peaks were moved as noise moves them, and each measure was taken again (Simulation B). The error "
        "is a percentage of the clean value, and is positive where noise raises the measure."
    )
    return _curves(errors, "The error of each measure", caption, columns)


def _density_sections(densities: pd.DataFrame) -> list[Section]:
    """For each noise, in the shortest windows: a row of plots for each cohort, and a column for each measure."""
    minutes = densities.window_min.min()
    sections = []
    for noise, curves in densities[densities.window_min == minutes].groupby("noise"):
        cohorts = curves.cohort.unique()
        measures = [measure for measure in _MEASURE_NAMES if measure in set(curves.measure)]
        drawing = figure(9, 0.8 + 2.0 * len(cohorts))
        grid = drawing.subplots(len(cohorts), len(measures), sharex="col", squeeze=False)
        for row_of_axes, cohort in zip(grid, cohorts, strict=True):
            for axes, measure in zip(row_of_axes, measures, strict=True):
                _plot_densities(axes, curves[(curves.cohort == cohort) & (curves.measure == measure)])
            row_of_axes[0].set_ylabel(f"Density in {shorten(cohort, 16)}")
        for axes, measure in zip(grid[-1], measures, strict=True):
            axes.set_xlabel(_MEASURE_NAMES[measure])
        drawing.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside right upper", fontsize=8)
        caption = (
            f"The values of all the windows of {minutes:g} min and their trials, as smoothed densities. The upright "
            "lines are the means, and each title gives their shift with the most noise. If a curve lies to the right "
            "of the black one, noise raises that measure; if it is only wider, noise adds spread and no bias."
        )
        sections.append(Section(f"Which way {noise} noise moves each measure", caption, drawing))
    return sections


def _plot_densities(axes: Axes, curves: pd.DataFrame) -> None:
    """With no noise, and at the lowest, the middle and the highest ratio."""
    noisy_db = _three_of(curves.snr_db[curves.snr_db != NO_NOISE_DB])
    for snr_db, colour in zip([NO_NOISE_DB, *noisy_db], ("black", *PALETTE), strict=False):
        curve = curves[curves.snr_db == snr_db]
        if not curve.empty:
            label = "no noise" if snr_db == NO_NOISE_DB else f"{snr_db:g} dB"
            axes.plot(curve.value, curve.density, color=colour, linewidth=1, label=label)
            axes.axvline(curve["mean"].iloc[0], color=colour, linewidth=0.7, linestyle=":")
    axes.set_ylim(bottom=0)

    # The shift is often too small to see beside the spread between windows.
    means = curves.groupby("snr_db")["mean"].first()
    if noisy_db:
        axes.set_title(
            f"mean {means[noisy_db[0]] - means[NO_NOISE_DB]:+.2g} at {noisy_db[0]:g} dB", fontsize=9
        )


def _cohort_sections(cohorts: pd.DataFrame) -> list[Section]:
    columns = [
        _PlottedColumn(f"Bias in {shorten(cohorts.cohort_a[0], 16)}", "bias_a", "bias_a_se"),
        _PlottedColumn(f"Bias in {shorten(cohorts.cohort_b[0], 16)}", "bias_b", "bias_b_se"),
        _PlottedColumn("Told apart (% of trials)", "share_significant", "share_significant_se", factor=100),
    ]
    caption = (
        "The peaks of both cohorts were moved, and the cohorts compared again (Simulation C). The bias is the mean "
        "change of the measure, in its own units. The last row shows how often a rank-sum test over the subjects "
        f"still tells the cohorts apart, at p under {SIGNIFICANCE:g}."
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
        table(
            "The cohorts without noise",
            "Each cohort's mean, and the p of the same test.",
            cohorts[clean_columns].drop_duplicates(),
        ),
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
        axes.set_title(_MEASURE_NAMES[measure], fontsize=10)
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
