"""The report on a Monte Carlo study."""

import pandas as pd

from dsfusion_jobs.reports.figures import PALETTE, figure, shorten
from dsfusion_jobs.reports.page import Section, table


def advice_in_words(advice: pd.DataFrame, snr_db: tuple[float, ...], tolerance_pct: float) -> Section:
    def verdict(row: pd.Series) -> str:
        if pd.isna(row.lowest_snr_db):
            return f"not even at {max(snr_db):g} dB in {row.window_min:g} min"
        return f"from {row.lowest_snr_db:g} dB up in {row.window_min:g} min"

    rows = [
        (measure, noise, "Can be trusted " + "; ".join(verdict(row) for _, row in points.iterrows()) + ".")
        for (measure, noise), points in advice.groupby(["measure", "noise"])
    ]
    caption = (
        f"Trusted means that 95% of the trials stay within {tolerance_pct:g}% of the clean value. That "
        "counts shifted peaks, not false or missed beats."
    )
    return Section("Advice", caption, header=["measure", "noise", "advice"], rows=rows)


def _shifts(shifts: pd.DataFrame, detection: pd.DataFrame) -> Section:
    first = shifts.iloc[0]
    shifts, detection = (
        t[(t.window_min == first.window_min) & (t.rate_hz == first.rate_hz)] for t in (shifts, detection)
    )
    noises, ratios = shifts.noise.unique(), shifts.snr_db.unique()
    drawing = figure(8.8, 0.6 + 2.3 * len(noises))
    for (left, right), noise in zip(drawing.subplots(len(noises), 2, squeeze=False), noises, strict=True):
        for snr_db, colour in zip(
            sorted({ratios[0], ratios[len(ratios) // 2], ratios[-1]}), PALETTE, strict=False
        ):
            points = shifts[(shifts.noise == noise) & (shifts.snr_db == snr_db)]
            left.plot(
                points.shift_ms, 100 * points.share, "o-", markersize=3, color=colour, label=f"{snr_db:g} dB"
            )
        left.set_yscale("symlog", linthresh=0.01)
        left.yaxis.set_major_formatter("{x:g}")
        left.set(
            xlabel="Shift of the R peak (ms)",
            ylabel="Share of peaks (%)",
            title=f"{shorten(noise, 20)} noise",
            ylim=(0, 150),
        )
        points = detection[detection.noise == noise]
        for name, colour in zip(("false", "missed"), PALETTE[3:], strict=False):
            right.errorbar(
                points.snr_db,
                100 * points[f"{name}_share"],
                100 * points[f"{name}_share_se"],
                color=colour,
                marker="o",
                markersize=3,
                label=name,
            )
        right.set(xlabel="SNR (dB)", ylabel="Share of clean beats (%)")
        left.legend(fontsize=8)
        right.legend(fontsize=8)
    caption = (
        f"Simulation A, in windows of {first.window_min:g} min at {first.rate_hz:g} Hz. A peak that moves over "
        "39.1 ms is one false and one missed beat."
    )
    return Section("How the peaks move", caption, drawing)


def _curves(
    rows: pd.DataFrame, title: str, caption: str, panels: dict[str, tuple[str, str, float]]
) -> Section:
    """panels: for each row of axes its label, and its column, the column of its errors, and a factor."""
    measures, lengths, noises = (
        rows.measure.unique(),
        list(rows.window_min.unique()),
        list(rows.noise.unique()),
    )
    drawing = figure(9, 1.0 + 2.1 * len(panels))
    grid = drawing.subplots(len(panels), len(measures), sharex=True, squeeze=False)
    for line, (label, (value, error, factor)) in zip(grid, panels.items(), strict=True):
        for axes, measure in zip(line, measures, strict=True):
            for (noise, minutes), points in rows[rows.measure == measure].groupby(["noise", "window_min"]):
                style = {
                    "color": PALETTE[lengths.index(minutes) % 8],
                    "linestyle": ("-", "--", ":", "-.")[noises.index(noise) % 4],
                }
                axes.errorbar(
                    points.snr_db,
                    factor * points[value],
                    factor * points[error],
                    marker=".",
                    label=f"{shorten(str(noise), 14)}, {minutes:g} min",
                    **style,
                )
        line[0].set_ylabel(label)
    for axes, measure in zip(grid[0], measures, strict=True):
        axes.set_title(measure, fontsize=10)
    drawing.supxlabel("SNR (dB)", fontsize=10)
    drawing.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside right upper", fontsize=8)
    return Section(title, f"{caption} Bars are Monte Carlo standard errors.", drawing)


def sections(tables: dict[str, pd.DataFrame]) -> list[Section]:
    errors = {
        "Mean error (%)": ("mean_pct", "mean_se_pct", 1.0),
        "Deviation of the error (%)": ("sd_pct", "sd_se_pct", 1.0),
    }
    parts = [
        _shifts(tables["shifts"], tables["detection"]),
        _curves(
            tables["entropy_error"],
            "Error against SNR and window",
            "Simulation B: signed percent error.",
            errors,
        ),
    ]
    if len(cohorts := tables["cohorts"]):
        a, b = shorten(cohorts.cohort_a[0], 16), shorten(cohorts.cohort_b[0], 16)
        panels = {f"Bias in {a}": ("bias_a", "bias_a_se", 1.0), f"Bias in {b}": ("bias_b", "bias_b_se", 1.0)}
        panels["Told apart (% of trials)"] = ("share_significant", "share_significant_se", 100)
        caption = (
            "Simulation C: the bias is in the measure's own units, and the test is the rank-sum test over "
            "subjects, at 0.05."
        )
        clean = cohorts[
            ["window_min", "measure", "cohort_a", "clean_mean_a", "cohort_b", "clean_mean_b", "clean_p"]
        ].drop_duplicates()
        parts += [
            _curves(cohorts, "The two cohorts", caption, panels),
            table("The cohorts without noise", "", clean),
        ]
    if len(tables["anova"]):
        caption = (
            "One-way ANOVA on the log deviation of each window's error. A negative difference means that the "
            "first varies less."
        )
        parts.append(table("Which measure and window vary least", caption, tables["anova"]))
    return parts
