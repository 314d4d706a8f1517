"""The figures of ``match``."""

import math

import numpy as np
from matplotlib.axes import Axes

from dsfusion_core.matching.shapes import could_be_series
from dsfusion_jobs.match.nearest import CandidateAndClass
from dsfusion_jobs.match.summary import MatchSummary, ShownCandidate
from dsfusion_jobs.reports.figures import (
    PALETTE,
    RIGHT,
    WRONG,
    belief_against_uncertainty,
    confusion,
    figure,
    shorten,
    trust,
)
from dsfusion_jobs.reports.page import Section

# Each array is drawn in a unit square. These are the steps from one square to the next.
_COLUMN_STEP = 1.25
_ROW_STEP = 1.5
_MOST_POINTS_IN_A_LINE = 2000
_MOST_LINES = 8


def _is_drawn_as_image(array: np.ndarray) -> bool:
    if array.ndim == 2:
        return array.dtype == np.uint8 or not could_be_series(array.shape)
    return array.shape[2:] == (3,)


def _draw(axes: Axes, row: int, column: int, array: np.ndarray, title: str, colour: str = "black") -> None:
    """Draw an image, or any other array as lines. All share one axes, since making axes is slow."""
    left = column * _COLUMN_STEP
    top = row * _ROW_STEP
    lowest = float(np.nanmin(array))
    scaled = (array - lowest) / max(float(np.nanmax(array)) - lowest, 1e-300)
    if _is_drawn_as_image(array):
        height, width = np.array(array.shape[:2]) / max(array.shape[:2])
        extent = (left + (1 - width) / 2, left + (1 + width) / 2, top + height, top)
        axes.imshow(scaled, cmap="gray", interpolation="nearest", extent=extent)
    else:
        channels = scaled if array.ndim == 2 else scaled.reshape(1, -1)
        values = channels[:_MOST_LINES, :: math.ceil(channels.shape[1] / _MOST_POINTS_IN_A_LINE)]
        axes.plot(
            np.linspace(left, left + 1, values.shape[1]), top + 1 - values.T, color=PALETTE[0], linewidth=0.8
        )
    axes.text(left + 0.5, top - 0.05, title, fontsize=8, color=colour, ha="center", va="bottom")


def _verdict_colour(label: str, truth: str | None) -> str:
    if truth is None:
        return "black"
    return RIGHT if label == truth else WRONG


def _least_certain(
    shown: list[ShownCandidate], templates: dict[CandidateAndClass, np.ndarray], frame: np.ndarray
) -> Section:
    drawing = figure(1.2 * len(shown) + 0.4, 4.4, layout=None)
    axes = drawing.add_axes((0, 0, 1, 1))
    for column, candidate in enumerate(shown):
        title = shorten(candidate.name, 16)
        if candidate.truth is not None:
            title += f"\ntruly {shorten(candidate.truth, 12)}"
        _draw(axes, 0, column, candidate.array, title)

        for rank, shown_class in enumerate(candidate.classes):
            label = str(frame[shown_class])
            title = f"{shorten(label, 16)}\nbelief {candidate.beliefs[rank]:.2g}"
            colour = _verdict_colour(label, candidate.truth) if rank == 0 else "black"
            _draw(axes, rank + 1, column, templates[candidate.index, shown_class], title, colour)

    axes.set(xlim=(-0.25, len(shown) * _COLUMN_STEP), ylim=(3 * _ROW_STEP - 0.4, -0.45))
    axes.set_axis_off()
    caption = (
        "Top: the candidates whose label has the least belief. Middle: the closest template of "
        "the class that was chosen. Bottom: the closest template of the class that came second."
    )
    return Section("The least certain candidates", caption, drawing)


def unlike_templates(
    warning: str,
    shown: list[ShownCandidate],
    templates: dict[CandidateAndClass, np.ndarray],
    frame: np.ndarray,
) -> Section:
    """The warning that opens the report, with typical candidates over their nearest templates."""
    drawing = figure(1.2 * len(shown) + 0.4, 2.8, layout=None)
    axes = drawing.add_axes((0, 0, 1, 1))
    for column, candidate in enumerate(shown):
        chosen = candidate.classes[0]
        _draw(axes, 0, column, candidate.array, shorten(candidate.name, 16))
        _draw(axes, 1, column, templates[candidate.index, chosen], shorten(str(frame[chosen]), 16))
    axes.set(xlim=(-0.25, len(shown) * _COLUMN_STEP), ylim=(2 * _ROW_STEP - 0.4, -0.3))
    axes.set_axis_off()
    caption = (
        f"{warning} Top: some of those candidates. Bottom: the closest template of the class chosen for each."
    )
    return Section("Warning", caption, drawing, is_warning=True)


def _scores(summary: MatchSummary) -> list[Section]:
    """The figures that need the candidates' true labels."""
    found = [confusion(summary.totals.confusion)]
    curves = {
        "confidence": summary.totals.confidence_reliability,
        "belief": summary.totals.belief_reliability,
    }
    curves = {name: curve for name, curve in curves.items() if curve.error is not None}
    if curves:
        found.append(trust(curves, summary.totals.n_candidates))
    return found


def sections(
    summary: MatchSummary, templates: dict[CandidateAndClass, np.ndarray], frame: np.ndarray
) -> list[Section]:
    """The report's figures, in order."""
    found = []
    is_right = None
    if summary.is_labelled:
        found += _scores(summary)
        is_right = summary.points.is_right.to_numpy()
    belief = summary.points.belief.to_numpy()
    uncertainty = summary.points.uncertainty.to_numpy()
    found.append(belief_against_uncertainty(belief, uncertainty, is_right, summary.totals.n_candidates))
    if summary.least_certain:
        found.append(_least_certain(summary.least_certain, templates, frame))
    return found
