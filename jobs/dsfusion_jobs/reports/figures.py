"""A common look for figures, and the figures that several jobs draw."""

from collections import Counter
from collections.abc import Mapping
from typing import Literal

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from dsfusion_core.statistics.calibration import Reliability
from dsfusion_jobs.reports.page import Section

# Okabe and Ito's colours, which stay apart for colour-blind readers.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555", "#F0E442")
RIGHT, WRONG = PALETTE[:2]
_MOST_CLASSES = 30


def figure(
    width_in: float, height_in: float, layout: Literal["constrained"] | None = "constrained"
) -> Figure:
    return Figure(figsize=(width_in, height_in), dpi=110, layout=layout)


def shorten(text: str, most: int) -> str:
    """A user's text, fit for a figure: its end if it is long, and with no mathematics."""
    return (text if len(text) <= most else "\u2026" + text[1 - most :]).replace("$", r"\$")


def confusion(counts: Mapping[tuple[str, str | None], int], title: str = "Confusion matrix") -> Section:
    """From counts of (true label, chosen label or None)."""
    errors: Counter[str] = Counter()
    for (truth, chosen), count in counts.items():
        for label in {truth, chosen or truth}:
            errors[label] += count * (truth != chosen)
    labels = sorted(sorted(errors, key=lambda label: (-errors[label], label))[:_MOST_CLASSES])
    columns: list[str | None] = [*labels, None] if any(chosen is None for _, chosen in counts) else [*labels]
    matrix = np.array([[counts.get((truth, chosen), 0) for chosen in columns] for truth in labels])
    side = 3.2 + 0.2 * len(labels)
    drawing = figure(side + 0.4, side)
    axes = drawing.subplots()
    axes.imshow(matrix, cmap="Blues", norm=PowerNorm(0.5, vmin=0))
    for row, column in zip(*np.nonzero(matrix), strict=True):
        colour = "white" if matrix[row, column] > 0.4 * matrix.max() else "black"
        text = axes.text(column, row, matrix[row, column], ha="center", va="center", fontsize=8, color=colour)
        text.set_in_layout(False)
    names = ["none" if label is None else shorten(label, 18) for label in columns]
    axes.set_xticks(range(len(columns)), names, rotation=90 if max(map(len, names)) > 4 else 0)
    axes.set_yticks(range(len(labels)), names[: len(labels)])
    axes.set(xlabel="Chosen class", ylabel="True class")
    shown = (
        f" Shown: the {len(labels)} of {len(errors):,} classes with most errors."
        if len(errors) > len(labels)
        else ""
    )
    return Section(title, f"Counts by true and chosen class.{shown}", drawing)


def belief_against_uncertainty(
    belief: np.ndarray, uncertainty: np.ndarray, right: np.ndarray | None, total: int
) -> Section:
    """From a sample of the ``total`` decisions, with whether each was right if that is known."""
    drawing = figure(8.4, 3.6)
    scatter, histogram = drawing.subplots(1, 2)
    groups = (
        [("all", np.ones(len(belief), bool), RIGHT)]
        if right is None
        else [("right", right, RIGHT), ("wrong", ~right, WRONG)]
    )
    for name, rows, colour in groups:
        scatter.plot(belief[rows], uncertainty[rows], ".", markersize=4, alpha=0.6, color=colour, label=name)
        histogram.stairs(*np.histogram(belief[rows], 25, (0, 1)), color=colour, linewidth=1.6)
    label = "Belief in the decision (0 to 1)"
    scatter.set(xlabel=label, ylabel="Uncertainty (mass on the frame)", xlim=(-0.02, 1.02))
    histogram.set(xlabel=label, ylabel="Count", yscale="symlog", ylim=(0, 2 * max(len(belief), 1)))
    histogram.set_yticks(
        ticks := [0, *10 ** np.arange(len(str(len(belief))))], [f"{tick:,}" for tick in ticks]
    )
    if right is not None:
        scatter.legend(loc="upper right")
    sample = f" An even sample of {len(belief):,} of {total:,} is drawn." if len(belief) < total else ""
    caption = f"Sources are seldom independent, so a belief is not the probability of being right.{sample}"
    return Section("Belief against uncertainty", caption, drawing)


def bars(values: Mapping[str, float], label: str) -> Figure:
    """Horizontal bars, from the top down."""
    drawing = figure(7, 0.9 + 0.28 * len(values))
    axes = drawing.subplots()
    axes.barh(range(len(values)), list(values.values()), color=PALETTE[0])
    axes.set_yticks(range(len(values)), [shorten(name, 30) for name in values])
    axes.invert_yaxis()
    axes.set_xlabel(label)
    return drawing


def histogram(counts: list[int], label: str) -> Figure:
    """Of equal bins from 0 to 1."""
    drawing = figure(7, 2.6)
    axes = drawing.subplots()
    axes.stairs(counts, np.linspace(0, 1, len(counts) + 1), fill=True, color=PALETTE[0])
    axes.set(xlabel=label, ylabel="Rows")
    return drawing


def trust(curves: Mapping[str, Reliability], total: int) -> Section:
    """A reliability diagram, and accuracy against the share of the ``total`` cases answered."""
    drawing = figure(8.4, 3.8)
    diagram, answering = drawing.subplots(1, 2)
    diagram.plot([0, 1], [0, 1], color="grey", linewidth=0.8)
    for (name, curve), colour in zip(curves.items(), PALETTE, strict=False):
        stated, accuracy, count = curve.diagram()
        diagram.plot(stated, accuracy, color=colour, linewidth=0.6, label=f"{name} (error {curve.error:.3f})")
        diagram.scatter(stated, accuracy, 6 + 150 * np.sqrt(count / count.sum()), colour, alpha=0.7)
        answered, accuracy = curve.answering()
        answering.plot(
            100 * answered / total, 100 * accuracy, color=colour, marker="o" if len(answered) < 9 else ""
        )
    diagram.set(xlabel="Stated value (0 to 1)", ylabel="Share right (0 to 1)")
    diagram.legend(loc="upper left", fontsize=8)
    answering.set(
        xlabel="Share answered, surest first (%)", ylabel="Accuracy of the answers (%)", xlim=(0, 101)
    )
    caption = (
        "Left: a calibrated value lies on the diagonal. Larger dots hold more cases, and the error is the "
        "expected calibration error over 15 equal bins. Right: what abstaining on the least sure cases gains."
    )
    return Section("How far to trust it", caption, drawing)
