"""The figures of ``robustness``."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from dsfusion_core.foundation.errors import many
from dsfusion_jobs.reports.figures import PALETTE, figure
from dsfusion_jobs.reports.page import Section, table

_COLOURS = {"auto": PALETTE[0], "paper": PALETTE[1], "nearest": PALETTE[2], "nearest-described": PALETTE[3]}
_ROW_LABELS = (
    "Accuracy (%)",
    "Belief (0 to 1)",
    "Uncertainty (0 to 1)",
    "Calibration error",
    "95% sets cover (%)",
)
_DAMAGE_COLUMNS = 5
_MOST_COLUMNS = 4
_RIVALS = (
    "'nearest' is the nearest neighbour on the raw values. 'nearest-described' is the nearest "
    "neighbour after auto's preprocessing, so the gap between it and auto is what fusion "
    "adds."
)
_CAPTION = (
    "Bars are standard errors over trials. For belief and uncertainty, solid lines are right matches, and dashed "
    f"lines wrong ones. {_RIVALS}"
)


def _a_few(values: pd.Series) -> np.ndarray:
    """The lowest and highest of the distinct values, and some evenly between them."""
    levels = np.unique(values)
    positions = np.linspace(0, len(levels) - 1, _MOST_COLUMNS).round().astype(int)
    return levels[np.unique(positions)]


def _draw_column(column: list[Axes], points: pd.DataFrame, along: str) -> None:
    accuracy_axes, belief_axes, uncertainty_axes, error_axes, coverage_axes = column
    for method, curve in points.groupby("method"):
        style: dict[str, Any] = {"color": _COLOURS[str(method)], "marker": "o", "markersize": 3}
        accuracy_axes.errorbar(
            curve[along], 100 * curve.accuracy, 100 * curve.accuracy_se, label=method, **style
        )
        for axes, measure in ((belief_axes, "belief"), (uncertainty_axes, "uncertainty")):
            axes.plot(curve[along], curve[f"{measure}_right"], **style)
            axes.plot(curve[along], curve[f"{measure}_wrong"], linestyle="--", **style)
        error_axes.plot(curve[along], curve.calibration_error, **style)
        coverage_axes.plot(curve[along], 100 * curve.coverage, **style)
    if along == "sources":
        ticks = _a_few(points.sources)
        coverage_axes.set_xscale("log")
        coverage_axes.minorticks_off()
        coverage_axes.set_xticks(ticks, [f"{tick:,}" for tick in ticks])


def _panels(title: str, columns: dict[str, pd.DataFrame], along: str, label: str) -> Section:
    """A column of panels for each titled part of the table, against the variable ``along``."""
    drawing = figure(1.2 + 2.2 * max(len(columns), 2), 10)
    grid = drawing.subplots(len(_ROW_LABELS), len(columns), sharex=True, sharey="row", squeeze=False)
    for column, (heading, points) in zip(grid.T, columns.items(), strict=True):
        _draw_column(list(column), points, along)
        column[0].set_title(heading, fontsize=10)
    for axes, row_label in zip(grid[:, 0], _ROW_LABELS, strict=True):
        axes.set_ylabel(row_label)
    grid[0, 0].legend(fontsize=8)
    drawing.supxlabel(label, fontsize=10)
    return Section(title, _CAPTION, drawing)


def _damage_panels(
    title: str, caption: str, by_damage: pd.DataFrame, measures: dict[str, str], label: str
) -> Section:
    """A panel for each kind of damage. ``measures`` gives the style of the line for each column that is drawn."""
    kinds = by_damage.damage.unique()
    n_columns = min(len(kinds), _DAMAGE_COLUMNS)
    n_rows = math.ceil(len(kinds) / n_columns)
    drawing = figure(1.2 + 1.7 * max(n_columns, 3), 0.8 + 1.7 * n_rows)
    grid = drawing.subplots(n_rows, n_columns, sharex=True, sharey=True, squeeze=False).ravel()
    for axes, kind in zip(grid, kinds, strict=False):
        axes.set_title(kind, fontsize=10)
        for method, curve in by_damage[by_damage.damage == kind].groupby("method"):
            for position, (measure, line) in enumerate(measures.items()):
                name = method if position == 0 and curve[measure].notna().any() else None
                axes.plot(curve.strength, curve[measure], line, color=_COLOURS[str(method)], label=name)
    for axes in grid[len(kinds) :]:
        axes.set_axis_off()
    if grid[0].get_legend_handles_labels()[0]:
        drawing.legend(*grid[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, fontsize=8)
    drawing.supxlabel("Strength of the damage (0 to 1)", fontsize=10)
    drawing.supylabel(label, fontsize=10)
    return Section(title, caption, drawing)


def _damage_sections(by_damage: pd.DataFrame) -> list[Section]:
    trust_caption = (
        "Solid lines are the share of 95% sets that hold the true class. Dashed lines are the calibration error of "
        "confidence, which should stay near 0. Confidence was learned on these same kinds of damage, so other kinds "
        "may fare worse."
    )
    return [
        _damage_panels(
            "Accuracy on damaged candidates",
            f"The templates are undamaged, and the largest number of sources is used. {_RIVALS}",
            by_damage,
            {"accuracy": "-"},
            "Accuracy (0 to 1)",
        ),
        _damage_panels(
            "Trust on damaged candidates",
            trust_caption,
            by_damage,
            {"coverage": "-", "calibration_error": "--"},
            "Coverage and calibration error (0 to 1)",
        ),
    ]


def sections(summary: pd.DataFrame, by_damage: pd.DataFrame | None, noise_on: str) -> list[Section]:
    """The report's figures and its table, in order."""
    by_noise = {f"{noise:.0%} noise": summary[summary.noise == noise] for noise in _a_few(summary.noise)}
    by_sources = {
        many(count, "source"): summary[summary.sources == count] for count in _a_few(summary.sources)
    }
    return [
        _panels("Results by the number of sources", by_noise, "sources", "Number of sources"),
        _panels(
            "Results by the level of noise", by_sources, "noise", f"Noise on the {noise_on} (share of pixels)"
        ),
        *([] if by_damage is None else _damage_sections(by_damage)),
        table("The numbers behind the first two figures", "", summary),
    ]
