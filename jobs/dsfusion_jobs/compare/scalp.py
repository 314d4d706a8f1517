"""Maps of the scalp, seen from above with the nose up. The vertex is at (0, 0), and the head's radius is 1."""

import math
import re

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from matplotlib.patches import Circle
from scipy.interpolate import RBFInterpolator

from dsfusion_jobs.reports.figures import figure, shorten
from dsfusion_jobs.reports.page import Section

# The rows of the 10-10 system, by their steps of 10% from the vertex toward the nose.
_ROWS = {
    "Fp": 4, "AF": 3, "F": 2, "FC": 1, "FT": 1, "C": 0, "T": 0,
    "CP": -1, "TP": -1, "P": -2, "PO": -3, "O": -4,
}  # fmt: skip
_STEPS_TO_EDGE = 5
_STEPS_TO_RING = 4  # the ring is the circle through Fpz, T7 and Oz
_RING_RADIUS = _STEPS_TO_RING / _STEPS_TO_EDGE
_DEGREES_IN_STEP = 18

# Chosen by hand.
_LEAST_CHANNELS = 3
_MOST_MAPS = 8
_MAPS_IN_ROW = 4
_PIXELS = 90
_SMOOTHING = 1e-3


def _site_position(name: str) -> np.ndarray | None:
    """The (x, y) of a site such as F3 or Cz, or None for another name."""
    match = re.fullmatch(r"([A-Za-z]+?)(z|\d+)", name)
    if not match or match[1] not in _ROWS:
        return None
    row = _ROWS[match[1]]
    number = 0 if match[2] == "z" else int(match[2])

    # A row runs from the midline to the ring. Odd numbers go left, and even ones right.
    side = -1 if number % 2 else 1
    angle = np.radians(_DEGREES_IN_STEP * row)
    on_midline = np.array([0, row / _STEPS_TO_EDGE])
    on_ring = _RING_RADIUS * np.array([side * np.cos(angle), np.sin(angle)])
    steps_out = math.ceil(number / 2)
    steps_in_row = 1 if abs(row) == _STEPS_TO_RING else _STEPS_TO_RING  # Fp1 and O1 are on the ring
    return on_midline + (on_ring - on_midline) * steps_out / steps_in_row


def _channel_position(channel: str) -> np.ndarray | None:
    """A bipolar channel lies midway between its sites, unless one is an ear."""
    positions = [_site_position(name) for name in channel.split("-")]
    on_scalp = [position for position in positions if position is not None]
    return np.mean(on_scalp, axis=0) if on_scalp else None


def _rows_on_scalp(effects: pd.DataFrame) -> pd.DataFrame:
    """The effects of EEG channels whose place is known, with the columns ``channel`` and ``name`` added."""
    parts = effects.feature.str.extract(r"^eeg__(?P<channel>.+?)__(?P<name>.+)$")
    rows = effects.join(parts).dropna(subset=["channel", "effect_size"])
    is_placed = np.array([_channel_position(channel) is not None for channel in rows.channel], bool)
    return rows[is_placed]


def _draw_head(axes: Axes, rows: pd.DataFrame, limit: float, alpha: float) -> AxesImage:
    """One feature's effects over the scalp, in colours from ``-limit`` to ``limit``."""
    positions = np.array([_channel_position(channel) for channel in rows.channel])
    ticks = np.linspace(-1, 1, _PIXELS)
    pixels = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    interpolate = RBFInterpolator(positions, rows.effect_size, kernel="linear", smoothing=_SMOOTHING)
    surface = interpolate(pixels).reshape(_PIXELS, _PIXELS)
    image = axes.imshow(
        surface, cmap="RdBu_r", vmin=-limit, vmax=limit, origin="lower", extent=(-1, 1, -1, 1)
    )

    # The outline, the nose and the electrodes.
    image.set_clip_path(axes.add_patch(Circle((0, 0), 0.97, fill=False)))
    axes.plot([-0.12, 0, 0.12], [0.96, 1.1, 0.96], color="black", linewidth=1)
    fills = np.where(rows.corrected_p < alpha, "black", "white")
    axes.scatter(positions[:, 0], positions[:, 1], s=14, edgecolors="black", linewidths=0.6, c=fills)
    axes.set_axis_off()
    return image


def scalp_maps(effects: pd.DataFrame, alpha: float) -> list[Section]:
    """One section with the EEG features of the largest mean effect, or none if too few channels have a place."""
    rows = _rows_on_scalp(effects)
    if rows.channel.nunique() < _LEAST_CHANNELS:
        return []
    names = rows.effect_size.abs().groupby(rows.name).mean().nlargest(_MOST_MAPS).index
    limit = rows.effect_size[rows.name.isin(names)].abs().max() or 1

    n_across = min(_MAPS_IN_ROW, len(names))
    n_down = math.ceil(len(names) / _MAPS_IN_ROW)
    drawing = figure(1 + 2 * n_across, 2.2 * n_down)
    for number, name in enumerate(names, start=1):
        axes = drawing.add_subplot(n_down, n_across, number)
        image = _draw_head(axes, rows[rows.name == name], limit, alpha)
        axes.set_title(shorten(name, 22), fontsize=9)
    drawing.colorbar(image, ax=drawing.axes, label=rows.effect.iloc[0], shrink=0.8)
    caption = (
        "The head is seen from above, with the nose up. The colour is the effect size, interpolated between the "
        "electrodes. At a black electrode, the conditions still differ after the correction."
    )
    return [Section("Where the effects are", caption, drawing)]
