"""A common look for figures, and the figures that several jobs draw."""

from collections import Counter
from collections.abc import Mapping
from typing import Literal

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from dsfusion_core.statistics.calibration import Reliability, ReliabilityDiagram
from dsfusion_jobs.reports.page import Section

# Okabe and Ito's colours, which stay apart for colour-blind readers.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555", "#F0E442")
RIGHT, WRONG = PALETTE[:2]

# Limits that keep a figure legible. All chosen by hand.
_MOST_CLASSES = 30
_LONGEST_CLASS_NAME = 18
_LONGEST_UPRIGHT_NAME = 4
_LONGEST_BAR_NAME = 30
_DARK_CELL_SHARE = 0.4  # of the largest count: above it, a cell's text is white
_BELIEF_BINS = 25
_MOST_MARKED_POINTS = 8
_LEAST_CASES_IN_A_DOT = 10

_Z_95 = 1.959964  # a standard normal value lies within this of 0 with probability 0.95


def figure(
    width_in: float, height_in: float, layout: Literal["constrained"] | None = "constrained"
) -> Figure:
    """An empty figure of that size in inches, which needs no pyplot and no display."""
    return Figure(figsize=(width_in, height_in), dpi=110, layout=layout)


def shorten(text: str, most: int) -> str:
    """A user's text, fit for a figure: its end if it is long, and with no mathematics."""
    if len(text) > most:
        text = "\u2026" + text[-(most - 1) :]
    return text.replace("$", r"\$")


def _errors_by_class(counts: Mapping[tuple[str, str | None], int]) -> Counter[str]:
    """For every class, the errors in which it was the true or the chosen one."""
    errors: Counter[str] = Counter()
    for (truth, chosen), count in counts.items():
        wrong = 0 if truth == chosen else count
        errors[truth] += wrong
        if chosen:
            errors[chosen] += wrong
    return errors


def confusion(counts: Mapping[tuple[str, str | None], int], title: str = "Confusion matrix") -> Section:
    """A confusion matrix, from counts of (true label, chosen label or None)."""
    errors = _errors_by_class(counts)
    worst_first = sorted(errors, key=lambda label: (-errors[label], label))
    labels = sorted(worst_first[:_MOST_CLASSES])
    columns: list[str | None] = list(labels)
    if any(chosen is None for _, chosen in counts):
        columns.append(None)
    matrix = np.array([[counts.get((truth, chosen), 0) for chosen in columns] for truth in labels])

    side_in = 3.2 + 0.2 * len(labels)
    drawing = figure(side_in + 0.4, side_in)
    axes = drawing.subplots()
    axes.imshow(matrix, cmap="Blues", norm=PowerNorm(0.5, vmin=0))
    for row, column in np.argwhere(matrix):
        colour = "white" if matrix[row, column] > _DARK_CELL_SHARE * matrix.max() else "black"
        text = axes.text(column, row, matrix[row, column], ha="center", va="center", fontsize=8, color=colour)
        text.set_in_layout(False)
    names = ["none" if label is None else shorten(label, _LONGEST_CLASS_NAME) for label in columns]
    has_long_names = any(len(name) > _LONGEST_UPRIGHT_NAME for name in names)
    axes.set_xticks(range(len(columns)), names, rotation=90 if has_long_names else 0)
    axes.set_yticks(range(len(labels)), names[: len(labels)])
    axes.set(xlabel="Chosen class", ylabel="True class")

    caption = "How often each true class was given each label. Right answers lie on the diagonal."
    if len(errors) > len(labels):
        caption += f" Shown: the {len(labels)} of {len(errors):,} classes with most errors."
    return Section(title, caption, drawing)


def belief_against_uncertainty(
    belief: np.ndarray, uncertainty: np.ndarray, right: np.ndarray | None, total: int
) -> Section:
    """A scatter plot and a histogram, from a sample of the ``total`` decisions.

    The arrays have the shape (n_sampled,). ``right`` says whether each decision was right, if that is known.
    """
    drawing = figure(8.4, 3.6)
    scatter, histogram = drawing.subplots(1, 2)
    if right is None:
        groups = [("all", np.ones(len(belief), bool), RIGHT)]
    else:
        groups = [("right", right, RIGHT), ("wrong", ~right, WRONG)]
    for name, rows, colour in groups:
        scatter.plot(belief[rows], uncertainty[rows], ".", markersize=4, alpha=0.6, color=colour, label=name)
        counts, edges = np.histogram(belief[rows], _BELIEF_BINS, (0, 1))
        histogram.stairs(counts, edges, color=colour, linewidth=1.6)
    label = "Belief in the decision (0 to 1)"
    scatter.set(xlabel=label, ylabel="Uncertainty (mass on the frame)", xlim=(-0.02, 1.02))
    histogram.set(xlabel=label, ylabel="Count", yscale="symlog", ylim=(0, 2 * max(len(belief), 1)))
    digits = len(str(len(belief)))
    ticks = [0] + [10**power for power in range(digits)]
    histogram.set_yticks(ticks, [f"{tick:,}" for tick in ticks])
    if right is not None:
        scatter.legend(loc="upper right")

    caption = (
        "Belief is the mass that supports the chosen label, and uncertainty is the mass that "
        "supports no label in particular. Sources are seldom independent, so a belief is not the "
        "probability of being right."
    )
    if len(belief) < total:
        caption += f" An even sample of {len(belief):,} of {total:,} is drawn."
    return Section("Belief against uncertainty", caption, drawing)


def bars(values: Mapping[str, float], label: str) -> Figure:
    """Horizontal bars, from the top down."""
    drawing = figure(7, 0.9 + 0.28 * len(values))
    axes = drawing.subplots()
    axes.barh(range(len(values)), list(values.values()), color=PALETTE[0])
    axes.set_yticks(range(len(values)), [shorten(name, _LONGEST_BAR_NAME) for name in values])
    axes.invert_yaxis()
    axes.set_xlabel(label)
    return drawing


def histogram(counts: list[int], label: str) -> Figure:
    """A histogram of rows, from their counts in equal bins from 0 to 1."""
    drawing = figure(7, 2.6)
    axes = drawing.subplots()
    axes.stairs(counts, np.linspace(0, 1, len(counts) + 1), fill=True, color=PALETTE[0])
    axes.set(xlabel=label, ylabel="Rows")
    return drawing


def pool_thin_bins(points: ReliabilityDiagram) -> ReliabilityDiagram:
    """Join neighbouring bins, from the least sure upward, until each holds enough cases to show an accuracy."""
    counts = points.n_answers
    starts = [0]
    for position in range(1, len(counts)):
        pool_is_full = counts[starts[-1] : position].sum() >= _LEAST_CASES_IN_A_DOT
        rest_fills_another = counts[position:].sum() >= _LEAST_CASES_IN_A_DOT
        if pool_is_full and rest_fills_another:
            starts.append(position)

    pooled_counts = np.add.reduceat(counts, starts)
    return ReliabilityDiagram(
        mean_confidence=np.add.reduceat(points.mean_confidence * counts, starts) / pooled_counts,
        accuracy=np.add.reduceat(points.accuracy * counts, starts) / pooled_counts,
        n_answers=pooled_counts,
    )


def wilson_interval(share: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ends of Wilson's (1927) 95% interval. SciPy's takes only whole counts, and a tie is partly right."""
    z_squared = _Z_95**2
    centre = (count * share + z_squared / 2) / (count + z_squared)
    half_width = _Z_95 * np.sqrt(count * share * (1 - share) + z_squared / 4) / (count + z_squared)
    return centre - half_width, centre + half_width


def trust(curves: Mapping[str, Reliability], total: int) -> Section:
    """A reliability diagram, and accuracy against the share of the ``total`` cases answered."""
    drawing = figure(8.4, 3.8)
    diagram, answering = drawing.subplots(1, 2)
    diagram.plot([0, 1], [0, 1], color="grey", linewidth=0.8)
    for (name, curve), colour in zip(curves.items(), PALETTE, strict=False):
        stated, accuracy, count = pool_thin_bins(curve.diagram())
        diagram.vlines(stated, *wilson_interval(accuracy, count), colour, linewidth=1.2, alpha=0.7)
        label = f"{name} (calibration error {curve.error:.3f})"
        diagram.plot(stated, accuracy, "o", color=colour, markersize=5, label=label)

        answered, accuracy = curve.answering()
        marker = "o" if len(answered) <= _MOST_MARKED_POINTS else ""
        answering.plot(100 * answered / total, 100 * accuracy, color=colour, marker=marker)
    diagram.set(xlabel="Stated value (0 to 1)", ylabel="Share right (0 to 1)")
    drawing.legend(loc="outside upper center", ncols=2, fontsize=9, frameon=False)
    answering.set(
        xlabel="Share answered, surest first (%)", ylabel="Accuracy of the answers (%)", xlim=(0, 101)
    )
    caption = (
        "Left: each dot is a group of answers that were about equally sure. A dot on the diagonal was right as "
        "often as stated, and one below it was too sure. Bars are 95% intervals, which assume independent cases. "
        "The calibration error is the mean gap between the stated value and the share right, over 15 equal bins; "
        f"in the drawing, bins of under {_LEAST_CASES_IN_A_DOT} cases are pooled. "
        "Right: the accuracy that you get by keeping only the surest answers."
    )
    return Section("How far to trust it", caption, drawing)
