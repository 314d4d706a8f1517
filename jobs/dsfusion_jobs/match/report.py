"""The figures of ``match``."""

import numpy as np
from matplotlib.axes import Axes

from dsfusion_jobs.match.digest import Digest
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

_ACROSS, _DOWN = 1.25, 1.5  # from one unit square to the next


def _draw(axes: Axes, row: int, column: int, array: np.ndarray, title: str, colour: str = "black") -> None:
    """All the cells share one axes, since making one for each takes longer than drawing it."""
    left, top = column * _ACROSS, row * _DOWN
    unit = (array - float(array.min())) / max(float(array.max()) - float(array.min()), 1e-300)
    if array.ndim == 2 or array.shape[2:] == (3,):
        height, width = np.array(array.shape[:2]) / max(array.shape[:2])
        extent = (left + (1 - width) / 2, left + (1 + width) / 2, top + height, top)
        axes.imshow(unit, cmap="gray", interpolation="nearest", extent=extent)
    else:
        values = unit.ravel()[:: -(-array.size // 2000)]
        axes.plot(np.linspace(left, left + 1, len(values)), top + 1 - values, color=PALETTE[0], linewidth=0.8)
    axes.text(left + 0.5, top - 0.05, title, fontsize=8, color=colour, ha="center", va="bottom")


def _least_certain(digest: Digest, frame: np.ndarray) -> Section:
    drawing = figure(1.2 * len(digest.doubtful) + 0.4, 4.4, layout=None)
    axes = drawing.add_axes((0, 0, 1, 1))
    for column, found in enumerate(digest.doubtful):
        truth = "" if found.truth is None else f"\ntruly {shorten(found.truth, 12)}"
        _draw(axes, 0, column, found.array, shorten(found.name, 16) + truth)
        for side in range(2):
            label = str(frame[found.classes[side]])
            colour = "black" if found.truth is None or side else RIGHT if label == found.truth else WRONG
            _draw(
                axes,
                side + 1,
                column,
                found.templates[side],
                f"{shorten(label, 16)}\nbelief {found.beliefs[side]:.2g}",
                colour,
            )
    axes.set(xlim=(-0.25, len(digest.doubtful) * _ACROSS), ylim=(3 * _DOWN - 0.4, -0.45))
    axes.set_axis_off()
    caption = (
        "Top: the decided candidates with the least belief. Middle: the best template of the chosen class. "
        "Bottom: that of the runner-up."
    )
    return Section("The least certain candidates", caption, drawing)


def sections(digest: Digest, frame: np.ndarray, labelled: bool) -> list[Section]:
    found = []
    if labelled:
        found.append(confusion({(str(truth), label): n for (truth, label), n in digest.confusion.items()}))
        if curves := {name: curve for name, curve in digest.reliability.items() if curve.error is not None}:
            found.append(trust(curves, digest.count))
    _, belief, uncertainty, right = digest.points.T
    found.append(
        belief_against_uncertainty(belief, uncertainty, right > 0 if labelled else None, digest.count)
    )
    if digest.doubtful:
        found.append(_least_certain(digest, frame))
    return found
