"""Views: named groups of columns, such as all the features of one sensor."""

from collections.abc import Iterable, Mapping

import numpy as np

from dsfusion_core.foundation.errors import InputError, suggestion

ViewColumns = Mapping[str, slice | Iterable[str | int]]
"""Views as a user gives them: each one's columns by name, by position or as a slice."""


def views_by_prefix(names: list[str]) -> dict[str, list[int]]:
    """``eeg__Fp1__alpha`` is in the view ``eeg``. Columns with no prefix form the view ``all``, or ``rest``."""
    unprefixed = "rest" if any("__" in name for name in names) else "all"
    views: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        view = name.partition("__")[0] if "__" in name else unprefixed
        views.setdefault(view, []).append(position)
    return views


def channels_of(columns: np.ndarray, names: list[str]) -> dict[str, np.ndarray]:
    """A view's columns by channel, if it has several. ``eeg__Fp1__alpha`` is of the channel ``eeg__Fp1``."""
    channels: dict[str, list[int]] = {}
    for column in columns.tolist():
        if "__" in names[column]:
            channels.setdefault(names[column].rpartition("__")[0], []).append(column)
    if len(channels) < 2:
        return {}
    return {name: np.array(own) for name, own in channels.items()}


def resolve_views(given: ViewColumns | None, names: list[str]) -> dict[str, np.ndarray]:
    """The positions of each view's columns among ``names``. By default, the views are the names' prefixes."""
    positions: dict[str | int, int] = {}
    for position, name in enumerate(names):
        positions[name] = position
        positions[position] = position

    views = {}
    for view, wanted in (given or views_by_prefix(names)).items():
        columns = list(range(len(names))[wanted] if isinstance(wanted, slice) else wanted)
        for column in columns or [""]:  # an empty view is refused too
            if column not in positions:
                raise InputError(
                    f"The view {view!r} has no column {column!r}. {suggestion(str(column), names)}"
                )
        views[str(view)] = np.array([positions[column] for column in columns])
    return views
