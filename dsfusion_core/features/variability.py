"""The set ``hrv``: heart rate variability as the Task Force (1996) defines it, the Poincare plot, and DFA.

An *NN interval* lies between two normal beats. A *pair* is two NN intervals that share a beat.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.signal import welch

from dsfusion_core.features.intervals import normal_intervals
from dsfusion_core.features.windows import Windows
from dsfusion_core.foundation.errors import InputError

# From the Task Force. It asks for about 1 min to assess HF, 2 min for LF, and 20 min for the geometric measures.
_BANDS_HZ = {"vlf": (0.003, 0.04), "lf": (0.04, 0.15), "hf": (0.15, 0.4)}
_LEAST_S = {"vlf": 300, "lf": 120, "hf": 60, "triangular_index": 1200}
_HISTOGRAM_BIN_MS = 1000 / 128
_LARGE_CHANGE_MS = 50
_DFA_BOXES = np.arange(4, 17)  # in beats, for alpha 1 (Peng et al. 1995)

# Chosen by hand.
LEAST_FOR_SPREAD = 5
"""The fewest NN intervals of which a deviation is reported."""
_LEAST_PAIRS = 4
_LEAST_FOR_DFA = 100
_LEAST_COVERED = 0.9  # of a window by NN intervals, for a spectrum: what is bridged holds no fast changes
_RESAMPLING_HZ = 4
_LONGEST_SEGMENT_S = 300
_ROUNDING_MS = 1e-6  # lets a value on a limit count as on it, however its unit was converted
_DURATION_TOLERANCE = 0.99  # a window's length is rounded to samples, and a series ends on a beat

_PAIRS = f"{_LEAST_PAIRS} pairs of neighbouring normal intervals"
_COVERED = f"of which normal intervals cover {_LEAST_COVERED:.0%}"
NEEDS = {
    "mean_nn": "one normal interval",
    "sdnn": f"{LEAST_FOR_SPREAD} normal intervals",
    "rmssd": _PAIRS,
    "pnn50": _PAIRS,
    "triangular_index": f"a window of {_LEAST_S['triangular_index']} s, of which normal intervals cover half",
    **{band: f"a window of {_LEAST_S[band]} s, {_COVERED}" for band in _BANDS_HZ},
    "lf_hf": f"a window of {_LEAST_S['lf']} s, {_COVERED}",
    "sd1": _PAIRS,
    "sd2": _PAIRS,
    "dfa_alpha1": f"{_LEAST_FOR_DFA} normal intervals that are not all equal",
}
"""Every measure, in order, with what a window must have to give it."""


def _of_pairs(lengths_ms: np.ndarray) -> dict[str, float]:
    """The measures of change from one interval to the next."""
    is_pair = np.isfinite(lengths_ms[:-1] + lengths_ms[1:])
    earlier = lengths_ms[:-1][is_pair]
    later = lengths_ms[1:][is_pair]
    if len(earlier) < _LEAST_PAIRS:
        return {}
    changes = later - earlier
    n_large = np.sum(np.abs(changes) > _LARGE_CHANGE_MS + _ROUNDING_MS)
    return {
        "rmssd": np.sqrt(np.mean(changes**2)),
        # The Task Force divides by the intervals, which in an unbroken series are one more than the pairs.
        "pnn50": 100 * n_large / (len(changes) + 1),
        # The spread of the Poincare plot across its diagonal, and along it.
        "sd1": changes.std(ddof=1) / math.sqrt(2),
        "sd2": (later + earlier).std(ddof=1) / math.sqrt(2),
    }


def _triangular_index(normal_ms: np.ndarray) -> float:
    """The number of intervals over the height of their histogram."""
    bins = ((normal_ms + _ROUNDING_MS) // _HISTOGRAM_BIN_MS).astype(int)
    return len(normal_ms) / np.bincount(bins).max()


def _evenly_sampled(ends_s: np.ndarray, lengths_ms: np.ndarray) -> np.ndarray:
    """The NN intervals as a signal over time: a cubic spline, with a straight line across each hole."""
    is_normal = np.isfinite(lengths_ms)
    times_s = ends_s[is_normal]
    normal_ms = lengths_ms[is_normal]
    grid_s = np.arange(times_s[0], times_s[-1], 1 / _RESAMPLING_HZ)
    curved = CubicSpline(times_s, normal_ms)(grid_s)

    # A spline would swing widely across a hole, and add power that the heart did not make.
    ends_hole = np.r_[False, np.diff(np.flatnonzero(is_normal)) > 1]
    in_hole = ends_hole[np.searchsorted(times_s, grid_s).clip(max=len(times_s) - 1)]
    return np.where(in_hole, np.interp(grid_s, times_s, normal_ms), curved)


def _band_powers(ends_s: np.ndarray, lengths_ms: np.ndarray) -> dict[str, float]:
    """In ms^2, by Welch's method, with the fewest half-overlapping segments that cover the signal."""
    signal = _evenly_sampled(ends_s, lengths_ms)
    n_halves = max(2, math.ceil(2 * len(signal) / (_LONGEST_SEGMENT_S * _RESAMPLING_HZ)))
    segment = 2 * (len(signal) // n_halves)
    frequencies_hz, density = welch(signal, _RESAMPLING_HZ, "hann", segment, detrend="linear")
    bin_hz = frequencies_hz[1]
    return {
        band: bin_hz * density[(frequencies_hz >= low_hz) & (frequencies_hz < high_hz)].sum()
        for band, (low_hz, high_hz) in _BANDS_HZ.items()
    }


def _dfa_alpha1(normal_ms: np.ndarray) -> float:
    """The slope, on logarithmic axes, of the summed series' deviation from a line against the size of its boxes."""
    profile = np.cumsum(normal_ms - normal_ms.mean())
    variances = []
    for size in _DFA_BOXES:
        boxes = profile[: len(profile) // size * size].reshape(-1, size)
        positions = np.arange(size) - (size - 1) / 2
        slopes = boxes @ positions / (positions @ positions)
        residuals = boxes - boxes.mean(axis=1, keepdims=True) - slopes[:, None] * positions
        variances.append(np.mean(residuals**2))
    if min(variances) < _ROUNDING_MS**2:
        return math.nan
    return np.polyfit(np.log(_DFA_BOXES), np.log(variances) / 2, 1)[0]


def _measures(ends_s: np.ndarray, lengths_ms: np.ndarray, duration_s: float) -> dict[str, float]:
    """Every measure of one window, with NaN for those that it cannot give."""
    normal_ms = lengths_ms[np.isfinite(lengths_ms)]
    covered = normal_ms.sum() / 1000 / duration_s
    long_enough = {name for name, least_s in _LEAST_S.items() if duration_s >= _DURATION_TOLERANCE * least_s}
    varies = len(normal_ms) > 0 and np.ptp(normal_ms) > _ROUNDING_MS

    found = _of_pairs(lengths_ms)
    if len(normal_ms) > 0:
        found["mean_nn"] = normal_ms.mean()
    if len(normal_ms) >= LEAST_FOR_SPREAD:
        found["sdnn"] = normal_ms.std(ddof=1)
    if "triangular_index" in long_enough and covered >= 0.5:
        found["triangular_index"] = _triangular_index(normal_ms)
    if "hf" in long_enough and covered >= _LEAST_COVERED and len(normal_ms) >= LEAST_FOR_SPREAD:
        powers = _band_powers(ends_s, lengths_ms)
        found |= {band: power for band, power in powers.items() if band in long_enough}
        if "lf" in long_enough and varies:
            found["lf_hf"] = powers["lf"] / powers["hf"]
    if len(normal_ms) >= _LEAST_FOR_DFA:
        found["dfa_alpha1"] = _dfa_alpha1(normal_ms)
    return {name: float(found.get(name, math.nan)) for name in NEEDS}


def hrv(windows: Windows) -> dict[str, np.ndarray]:
    """The set ``hrv``, from the normal intervals that end in each window."""
    rate_hz = windows.rate_hz
    rows = [
        _measures(intervals.ends / rate_hz, 1000 * intervals.lengths / rate_hz, windows.length / rate_hz)
        for intervals in normal_intervals(windows).in_each(windows)
    ]
    return {f"hrv_{name}": np.array([row[name] for row in rows]) for name in NEEDS}


def heart_rate_variability(intervals_ms: ArrayLike, is_normal: ArrayLike | None = None) -> dict[str, float]:
    """Compute the measures of the set ``hrv`` for one series of RR intervals.

    Parameters
    ----------
    intervals_ms : array-like of shape (n_intervals,)
        The time from each beat to the next, in milliseconds, with none left out.
    is_normal : array-like of bool, of shape (n_intervals,), optional
        Whether each interval lies between two normal beats. The others only take up time. By default, all do.

    Returns
    -------
    dict of str to float
        ``mean_nn``, ``sdnn``, ``rmssd``, ``sd1`` and ``sd2`` in ms; ``pnn50`` in percent; ``vlf``, ``lf`` and
        ``hf`` in ms^2; ``lf_hf``, ``triangular_index`` and ``dfa_alpha1``. A measure is NaN if the series is too
        short for it: ``hf`` needs 1 min, ``lf`` 2 min, ``vlf`` 5 min, the triangular index 20 min, and
        ``dfa_alpha1`` 100 intervals. A spectrum also needs normal intervals for 90% of the time.

    Raises
    ------
    InputError
        If the intervals are not a series of positive numbers, or ``is_normal`` has another length.

    References
    ----------
    Task Force of the European Society of Cardiology and the North American Society of Pacing and
    Electrophysiology (1996). Heart rate variability: standards of measurement, physiological interpretation,
    and clinical use. Circulation 93(5).

    Peng, C.-K., Havlin, S., Stanley, H. E. and Goldberger, A. L. (1995). Quantification of scaling exponents and
    crossover phenomena in nonstationary heartbeat time series. Chaos 5(1).

    Examples
    --------
    >>> from dsfusion_core.features import heart_rate_variability
    >>> found = heart_rate_variability([780, 820] * 10)
    >>> found["mean_nn"], found["rmssd"], found["lf"]
    (800.0, 40.0, nan)
    """
    lengths_ms = np.asarray(intervals_ms, float)
    if lengths_ms.ndim != 1 or len(lengths_ms) == 0 or not (np.isfinite(lengths_ms) & (lengths_ms > 0)).all():
        raise InputError("intervals_ms must be one series of positive numbers. Mark bad ones with is_normal.")
    kept = np.ones(len(lengths_ms), bool) if is_normal is None else np.asarray(is_normal, bool)
    if kept.shape != lengths_ms.shape:
        raise InputError(f"is_normal must have one value for each interval; got the shape {kept.shape}.")
    ends_s = np.cumsum(lengths_ms) / 1000
    return _measures(ends_s, np.where(kept, lengths_ms, np.nan), ends_s[-1])
