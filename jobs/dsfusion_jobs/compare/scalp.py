"""Maps of the scalp, seen from above with the nose up."""

import re

import numpy as np
import pandas as pd
from matplotlib.patches import Circle
from scipy.interpolate import RBFInterpolator

from dsfusion_jobs.reports.figures import figure, shorten
from dsfusion_jobs.reports.page import Section

# Each row's steps of 10% from the vertex to the front. The circle through Fpz, T7 and Oz has the radius 0.8.
_ROWS = {
    "Fp": 4,
    "AF": 3,
    "F": 2,
    "FC": 1,
    "FT": 1,
    "C": 0,
    "T": 0,
    "CP": -1,
    "TP": -1,
    "P": -2,
    "PO": -3,
    "O": -4,
}


def _site(name: str) -> np.ndarray | None:
    found = re.fullmatch(r"([A-Za-z]+?)(z|\d+)", name)
    if not found or found[1] not in _ROWS:
        return None
    row, number = _ROWS[found[1]], 0 if found[2] == "z" else int(found[2])
    middle, angle = np.array([0, row / 5]), np.radians(18 * row)
    rim = 0.8 * np.array([(-1) ** number * np.cos(angle), np.sin(angle)])
    return middle + (rim - middle) * ((number + 1) // 2) / (1 if abs(row) == 4 else 4)


def position(channel: str) -> np.ndarray | None:
    """A bipolar channel lies midway between its sites, unless one is an ear."""
    sites = [site for name in channel.split("-") if (site := _site(name)) is not None]
    return np.mean(sites, axis=0) if sites else None


def scalp_maps(effects: pd.DataFrame, alpha: float) -> list[Section]:
    """Of the eight EEG features with the largest mean effect."""
    rows = effects.join(effects.feature.str.extract(r"^eeg__(?P<channel>.+?)__(?P<name>.+)$")).dropna(
        subset=["channel", "effect_size"]
    )
    rows = rows[np.array([position(channel) is not None for channel in rows.channel], bool)]
    if rows.channel.nunique() < 3:
        return []
    names = rows.effect_size.abs().groupby(rows.name).mean().nlargest(8).index
    across = min(4, len(names))
    drawing, limit = (
        figure(1 + 2 * across, 2.2 * -(-len(names) // 4)),
        rows.effect_size[rows.name.isin(names)].abs().max() or 1,
    )
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 90)] * 2), axis=-1).reshape(-1, 2)
    for k, name in enumerate(names):
        axes, own = drawing.add_subplot(-(-len(names) // 4), across, k + 1), rows[rows.name == name]
        places = np.array([position(channel) for channel in own.channel])
        surface = RBFInterpolator(places, own.effect_size, kernel="linear", smoothing=1e-3)(grid).reshape(
            90, 90
        )
        image = axes.imshow(
            surface, cmap="RdBu_r", vmin=-limit, vmax=limit, origin="lower", extent=(-1, 1, -1, 1)
        )
        image.set_clip_path(axes.add_patch(Circle((0, 0), 0.97, fill=False)))
        axes.plot([-0.12, 0, 0.12], [0.96, 1.1, 0.96], color="black", linewidth=1)
        axes.scatter(
            places[:, 0],
            places[:, 1],
            s=14,
            edgecolors="black",
            linewidths=0.6,
            c=np.where(own.corrected_p < alpha, "black", "white"),
        )
        axes.set_title(shorten(name, 22), fontsize=9)
        axes.set_axis_off()
    drawing.colorbar(image, ax=drawing.axes, label=rows.effect.iloc[0], shrink=0.8)
    return [
        Section(
            "Where the effects are",
            "Seen from above, nose up. Black electrodes differ after correction; between them the colour is interpolated.",
            drawing,
        )
    ]
