"""From arrays over a study's grid to the rows of a table."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dsfusion_core.simulation.jitter import JitterDesign


def grid_rows(
    design: JitterDesign,
    minutes: float,
    last_axis: Mapping[str, Sequence[object]],
    columns: Mapping[str, ArrayLike],
) -> pd.DataFrame:
    """A row for each noise, ratio and value of the last axis, for windows of one length.

    ``last_axis`` gives that axis's name and values, or is empty. Each of the ``columns`` broadcasts to the
    shape (n_noises, n_ratios, n_values), or (n_noises, n_ratios).
    """
    axes = {"noise": design.noises, "snr_db": design.snr_db, "window_min": [minutes], **last_axis}
    rows = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
    shape = [len(values) for name, values in axes.items() if name != "window_min"]
    for name, values in columns.items():
        rows[name] = np.broadcast_to(values, shape).ravel()
    return rows
