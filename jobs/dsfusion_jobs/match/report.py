"""The figures of ``match``."""

import numpy as np
from matplotlib.axes import Axes

from dsfusion_jobs.match.digest import Digest
from dsfusion_jobs.reports.figures import (
    RIGHT,
    WRONG,
    belief_against_uncertainty,
    confusion,
    figure,
    shorten,
    trust,
)
from dsfusion_jobs.reports.page import Section


def _draw(axes: Axes, array: np.ndarray, title: str, colour: str = "black") -> None:
    if array.ndim == 2:
        axes.imshow(array, cmap="gray", interpolation="nearest")
    elif array.ndim == 3 and array.shape[2] == 3:
        axes.imshow((array - float(array.min())) / max(float(array.max()) - float(array.min()), 1e-12))
    else:
        axes.plot(array.ravel()[:: -(-array.size // 2000)], linewidth=0.8)
    axes.set_axis_off()
    axes.set_title(title, fontsize=8, color=colour)


def _least_certain(digest: Digest, frame: np.ndarray) -> Section:
    drawing = figure(1.2 * len(digest.doubtful) + 0.4, 4.4, layout=None)
    drawing.subplots_adjust(0.02, 0.01, 0.98, 0.91, 0.25, 0.5)
    grid = drawing.subplots(3, len(digest.doubtful), squeeze=False)
    for column, found in zip(grid.T, digest.doubtful, strict=True):
        truth = "" if found.truth is None else f"\ntruly {shorten(found.truth, 12)}"
        _draw(column[0], found.array, shorten(found.name, 16) + truth)
        for side in range(2):
            label = str(frame[found.classes[side]])
            colour = "black" if found.truth is None or side else RIGHT if label == found.truth else WRONG
            _draw(
                column[side + 1],
                found.templates[side],
                f"{shorten(label, 16)}\nbelief {found.beliefs[side]:.2g}",
                colour,
            )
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
