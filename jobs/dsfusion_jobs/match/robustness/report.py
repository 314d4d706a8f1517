"""The figures of ``robustness``."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from dsfusion_core.foundation.errors import many
from dsfusion_jobs.reports.figures import PALETTE, figure
from dsfusion_jobs.reports.page import Section, table

_COLOURS = {"auto": PALETTE[0], "paper": PALETTE[1], "nearest": PALETTE[2]}
_ROW_LABELS = ("Accuracy (%)", "Belief (0 to 1)", "Uncertainty (0 to 1)")
_MOST_COLUMNS = 4
_CAPTION = "Bars are standard errors over trials. Solid lines are right matches, and dashed lines wrong ones."


def _a_few(values: pd.Series) -> np.ndarray:
    """The lowest and highest of the distinct values, and some evenly between them."""
    levels = np.unique(values)
    positions = np.linspace(0, len(levels) - 1, _MOST_COLUMNS).round().astype(int)
    return levels[np.unique(positions)]


def _draw_column(column: list[Axes], points: pd.DataFrame, along: str) -> None:
    accuracy_axes, belief_axes, uncertainty_axes = column
    for method, curve in points.groupby("method"):
        style: dict[str, Any] = {"color": _COLOURS[str(method)], "marker": "o", "markersize": 3}
        accuracy_axes.errorbar(
            curve[along], 100 * curve.accuracy, 100 * curve.accuracy_se, label=method, **style
        )
        for axes, measure in ((belief_axes, "belief"), (uncertainty_axes, "uncertainty")):
            axes.plot(curve[along], curve[f"{measure}_right"], **style)
            axes.plot(curve[along], curve[f"{measure}_wrong"], linestyle="--", **style)
    if along == "sources":
        ticks = _a_few(points.sources)
        uncertainty_axes.set_xscale("log")
        uncertainty_axes.minorticks_off()
        uncertainty_axes.set_xticks(ticks, [f"{tick:,}" for tick in ticks])


def _panels(title: str, columns: dict[str, pd.DataFrame], along: str, label: str) -> Section:
    """A column of three panels for each titled part of the table, against the variable ``along``."""
    drawing = figure(1.2 + 2.2 * max(len(columns), 2), 7.2)
    grid = drawing.subplots(3, len(columns), sharex=True, sharey="row", squeeze=False)
    for column, (heading, points) in zip(grid.T, columns.items(), strict=True):
        _draw_column(list(column), points, along)
        column[0].set_title(heading, fontsize=10)
    for axes, row_label in zip(grid[:, 0], _ROW_LABELS, strict=True):
        axes.set_ylabel(row_label)
    grid[0, 0].legend(fontsize=8)
    drawing.supxlabel(label, fontsize=10)
    return Section(title, _CAPTION, drawing)


def sections(summary: pd.DataFrame, noise_on: str) -> list[Section]:
    """The report's figures and its table, in order."""
    by_noise = {f"{noise:.0%} noise": summary[summary.noise == noise] for noise in _a_few(summary.noise)}
    by_sources = {
        many(count, "source"): summary[summary.sources == count] for count in _a_few(summary.sources)
    }
    return [
        _panels("Against the number of sources", by_noise, "sources", "Number of sources"),
        _panels("Against noise", by_sources, "noise", f"Noise on the {noise_on} (share of pixels)"),
        table("Every point", "nearest is the nearest neighbour by correlation.", summary),
    ]
