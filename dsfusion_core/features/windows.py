"""What a set of features is given, and what it is."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, TypeVar, cast

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dsfusion_core.eeg.bank import NAPOLI_BANK, FilterBank

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Windows:
    """Windows of one length over a signal: what a ``FeatureSet`` computes its features from.

    Parameters
    ----------
    signal : ndarray of shape (n_samples,), or (n_leads, n_samples) for ECG
        The whole signal, of which the windows may cover only a part.
    rate_hz : float
        The sampling rate.
    starts : ndarray of int, of shape (n_windows,)
        The first sample of each window.
    length : int
        The samples in each window.
    smoothing_s : float
        The standard deviation of the Gaussian that smooths the filter bank's intensities.
    _memo : dict, optional
        Where ``once`` keeps its results. Windows over the same signal may share one.
    bank : FilterBank
        The filters of the sets ``intensity`` and ``complexity``.

    Examples
    --------
    >>> import numpy as np
    >>> from dsfusion_core.features import Windows
    >>> Windows(np.arange(6.0), rate_hz=1, starts=np.array([0, 2]), length=3).rows.tolist()
    [[0.0, 1.0, 2.0], [2.0, 3.0, 4.0]]
    """

    signal: np.ndarray
    rate_hz: float
    starts: np.ndarray
    length: int
    smoothing_s: float = 0.5
    _memo: dict[str, object] = field(default_factory=dict)
    bank: FilterBank = NAPOLI_BANK

    @cached_property
    def rows(self) -> np.ndarray:
        """The windows' samples, of shape (n_windows, length), or (n_leads, n_windows, length) for ECG."""
        every_window = sliding_window_view(self.signal, self.length, axis=-1)
        return every_window[..., self.starts, :]

    def once(self, name: str, compute: Callable[[], T]) -> T:
        """Compute something of the whole signal only once, for all its windows and sets.

        Parameters
        ----------
        name : str
            The key under which the result is kept.
        compute : callable
            It takes no arguments, and is called only if nothing is kept under that name.

        Returns
        -------
        object
            What the first call with that name computed.
        """
        if name not in self._memo:
            self._memo[name] = compute()
        return cast(T, self._memo[name])


@dataclass(frozen=True)
class FeatureSet:
    """Features that are computed together. ``SETS`` holds the built-in ones by name.

    Parameters
    ----------
    compute : callable
        From ``Windows`` to each feature's name and values, of shape (n_windows,), with NaN where undefined.
    modality : {"eeg", "ecg", "other", "resp", "spo2"}
        The channels that it reads: each EEG channel, all the ECG leads together, each other channel, or only
        those of the others that measure breathing or oxygen saturation.
    units : mapping of str to str
        The unit by feature, or by the part of its name before the first underscore. ``{}`` stands for the
        channel's unit.
    needs : str, or mapping of str to str
        What a window must have to give a value, for all the features or by feature. It ends the warning
        "a value needs ...".

    Examples
    --------
    >>> from dsfusion_core.features import FeatureSet, extract
    >>> peak = FeatureSet(lambda windows: {"peak": windows.rows.max(axis=1)}, units={"peak": "{}"})
    >>> extract([1, 5, 2, 3], rate_hz=1, sets=[peak], window_s=2)["peak"].tolist()
    [5.0, 3.0]
    """

    compute: Callable[[Windows], Mapping[str, np.ndarray]]
    modality: Literal["eeg", "ecg", "other", "resp", "spo2"] = "eeg"
    units: Mapping[str, str] = field(default_factory=dict)
    needs: str | Mapping[str, str] = "a longer window"


def numbered(prefix: str, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Name the rows of (n_features, n_windows) as ``prefix_1``, ``prefix_2`` and so on."""
    return {f"{prefix}_{number}": row for number, row in enumerate(rows, start=1)}
