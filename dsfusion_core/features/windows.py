"""What a set of features is given, and what it is."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, TypeVar

import numpy as np

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Windows:
    """Windows of ``length`` samples from each of ``starts``. ECG comes as (leads, samples), the rest as (samples,)."""

    signal: np.ndarray
    rate_hz: float
    starts: np.ndarray
    length: int
    smoothing_s: float = 0.5
    _memo: dict[Any, Any] = field(default_factory=dict)

    @cached_property
    def rows(self) -> np.ndarray:
        """(windows, samples), or (leads, windows, samples)."""
        return np.lib.stride_tricks.sliding_window_view(self.signal, self.length, axis=-1)[
            ..., self.starts, :
        ]

    def once(self, name: str, compute: Callable[[], T]) -> T:
        """Something of the whole signal, which all its windows and sets share."""
        if name not in self._memo:
            self._memo[name] = compute()
        return self._memo[name]


@dataclass(frozen=True)
class FeatureSet:
    """``compute`` gives each feature's value for every window, NaN where it is undefined.

    units: by feature, or by the part of its name before the first underscore. ``{}`` is the channel's unit.
    needs: what an undefined value lacks, for the warning
    """

    compute: Callable[[Windows], Mapping[str, np.ndarray]]
    modality: Literal["eeg", "ecg", "other"] = "eeg"
    units: Mapping[str, str] = field(default_factory=dict)
    needs: str = "a longer window"
