"""Finding, row by row, the cells, channels and views that look unlike training.

Each cell gets an alarm from 0 to ``HIGHEST_ALARM``. Small units are judged first and set aside, so that one bad
channel does not condemn its view. A row's alarms depend on that row alone.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dsfusion_core.learning.checks.gauge import HIGHEST_ALARM, Gauge
from dsfusion_core.learning.checks.reference import ReferenceRows
from dsfusion_core.learning.shared.folds import evenly_spaced
from dsfusion_core.learning.shared.scaling import Scaler, log_floors, with_logs
from dsfusion_core.learning.shared.views import channels_of

# These are chosen by hand.
_RANGES_BEYOND = 3  # a cell is wild if it lies this many training ranges outside the training range
_MOST_GAUGED_COLUMNS = 200  # a fault of a whole view shows in any of its columns, so a sample is enough
_FEWEST_FLAT_COLUMNS = 3  # fewer can be equal by chance
_MOST_FLAT_SHARE = 0.002  # of the training rows; with more, a flat row is nothing odd
_LOST_SHARE = 0.5  # with more of its known cells under alarm, a part is lost as a whole


def _is_flat(values: np.ndarray) -> np.ndarray:
    """Whether each row holds one number throughout, as from a dead or saturated sensor."""
    return (values == values[:, :1]).all(axis=1) & (values.shape[1] >= _FEWEST_FLAT_COLUMNS)


def _known_share(values: np.ndarray) -> np.ndarray:
    return 1 - np.count_nonzero(np.isnan(values), axis=1) / values.shape[1]


@dataclass(frozen=True, eq=False)
class WatchedPart:
    """A view, or one channel of a view."""

    name: str
    columns: np.ndarray
    gauged: np.ndarray  # the columns that ``scaler`` and ``gauge`` take
    scaler: Scaler
    gauge: Gauge | None  # None if too few training rows have the part
    is_never_flat: bool

    @classmethod
    def fit(cls, name: str, columns: np.ndarray, x: np.ndarray, rows: ReferenceRows) -> Self:
        """Learn from the reference rows of ``x``."""
        gauged = columns[evenly_spaced(len(columns), _MOST_GAUGED_COLUMNS)]
        values = x[np.ix_(rows.numbers, gauged)]
        scaler = Scaler.fit(values)
        gauge = Gauge.fit(scaler(values), _known_share(values), scaler.origin, rows)
        return cls(name, columns, gauged, scaler, gauge, bool(_is_flat(values).mean() <= _MOST_FLAT_SHARE))

    def alarms(self, x: np.ndarray, cell_alarms: np.ndarray) -> np.ndarray:
        """(rows,): the alarm of the whole part, judged without the cells that are already under alarm."""
        values = x.take(self.gauged, axis=1)
        is_dead = _is_flat(values) & self.is_never_flat
        known_before = _known_share(values)
        values[cell_alarms.take(self.gauged, axis=1) > 0] = np.nan
        known = _known_share(values)

        alarms = self.gauge.alarms(self.scaler(values), known) if self.gauge else np.zeros(len(x), np.int8)
        # A part that has lost most of its cells goes with them, at the alarm that most of them have.
        is_lost = known < (1 - _LOST_SHARE) * known_before
        if is_lost.any():
            of_cells = np.where(
                np.isnan(x[is_lost][:, self.gauged]), np.nan, cell_alarms[is_lost][:, self.gauged]
            )
            alarms[is_lost] = np.maximum(alarms[is_lost], np.nanmedian(of_cells, axis=1))
        alarms[is_dead] = HIGHEST_ALARM
        return alarms


@dataclass(frozen=True, eq=False)
class Watch:
    """What a model's inputs looked like in training."""

    lowest: np.ndarray  # (features,): a cell under this is wild
    highest: np.ndarray  # (features,): and so is one over this
    parts: list[WatchedPart]  # the channels, then the views

    @classmethod
    def fit(
        cls, x: np.ndarray, rows: ReferenceRows, views: Mapping[str, np.ndarray], names: list[str]
    ) -> Self:
        """Learn from training rows, whose columns have these names."""
        channels: dict[str, np.ndarray] = {}
        for columns in views.values():
            channels |= channels_of(columns, names)
        parts = [
            WatchedPart.fit(name, columns, x, rows) for name, columns in [*channels.items(), *views.items()]
        ]
        return cls(*_wild_limits(x), parts)

    def without_limits(self) -> Self:
        """A watch that sees only flat and stuck parts."""
        unlimited = np.full(len(self.lowest), np.inf)
        return type(self)(-unlimited, unlimited, [replace(part, gauge=None) for part in self.parts])

    def alarms(self, x: np.ndarray, is_stuck: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The (rows, features) alarms of the cells, and the (rows, parts) alarms that reach whole parts."""
        is_wild = (x < self.lowest) | (x > self.highest)
        if is_stuck is not None:
            is_wild |= is_stuck
        cell_alarms = is_wild * np.int8(HIGHEST_ALARM)
        part_alarms = np.zeros((len(x), len(self.parts)), np.int8)
        for number, part in enumerate(self.parts):
            part_alarms[:, number] = part.alarms(x, cell_alarms)
            cells = np.ix_(np.flatnonzero(part_alarms[:, number]), part.columns)
            cell_alarms[cells] = np.maximum(cell_alarms[cells], part_alarms[cells[0], number])
        return cell_alarms, part_alarms


def _wild_limits(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's limits, in its own unit. A column that never varied has none."""
    floors = log_floors(x)
    logged = with_logs(x, floors)
    least = np.fmin.reduce(logged, axis=0)
    most = np.fmax.reduce(logged, axis=0)
    room = np.where(most > least, _RANGES_BEYOND * (most - least), np.inf)
    limits = np.array([np.nan_to_num(least) - room, np.nan_to_num(most) + room])
    with np.errstate(over="ignore"):
        limits[:, floors > 0] = np.exp(limits[:, floors > 0])
    limits[0, np.isinf(room)] = -np.inf
    return limits[0], limits[1]
