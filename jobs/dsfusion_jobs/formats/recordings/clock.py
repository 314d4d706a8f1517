"""What a column of times or a counter says: the rate, and where rows are missing.

Clocks in files are coarse, or jitter, or give a whole packet of samples the time of its arrival. So the rows
count as evenly spaced, except where the clock gets ahead of them and stays ahead. That is a gap.
"""

from dataclasses import dataclass

import numpy as np

from dsfusion_core import InputError

SECONDS_IN = {
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1.0),
    **dict.fromkeys(["ms", "msec", "millis", "millisecond", "milliseconds"], 1e-3),
    **dict.fromkeys(["us", "\u00b5s", "\u03bcs", "usec", "micros", "microsecond", "microseconds"], 1e-6),
    **dict.fromkeys(["ns", "nanos", "nanosecond", "nanoseconds"], 1e-9),
    **dict.fromkeys(["min", "minute", "minutes"], 60.0),
    **dict.fromkeys(["h", "hour", "hours"], 3600.0),
    "days": 86_400.0,
}
"""By a unit of time, its length in seconds."""
_LIKELY_UNITS = ("s", "ms", "us", "ns")
_OTHER_UNITS = ("min", "h", "days")
_SPREADSHEET_DAYS = (36_000, 73_000)  # the same years as below, as a spreadsheet counts them
_UNIX_TIMES_S = (9e8, 4e9)  # from 1998 to 2096

# All chosen by hand.
_RATE_TOLERANCE = 1e-3
_STATED_RATE_TOLERANCE = 0.02  # a device's own clock may differ this much from that of the phone
_LEAST_GUESSED_RATE_HZ = 20
_MOST_RATE_HZ = 200_000
_MOST_ROWS_IN_ROUGH_STEP = 2048
_TICK_QUANTILE = 0.9
_SUSPECT_IN_TICKS = 1.5
_CATCH_UP_S = 2.0  # rows that were only late have caught up by then
_CATCH_UP_TICKS = 3
_MOST_JITTER_BACK_S = 0.1
_STRAY_TO_NOTE_S = 0.25
_STRAY_TO_REFUSE = 0.02  # of the whole length, and at least the time to catch up
_LONGEST_MISSING_S = 48 * 3600
_COUNTER_SHARE = 0.9  # of its steps, which are alike
_LEAST_COUNTER_ROWS = 32
_COUNTER_ROWS_TESTED = 2048
_LEAST_WRAP = 16


@dataclass(frozen=True, eq=False)
class Timing:
    """The rate, and each row's number among the samples. ``places`` is None where no row is missing."""

    rate_hz: float
    places: np.ndarray | None
    notes: list[str]


def is_counter(values: np.ndarray) -> bool:
    """Whether the column counts its rows, perhaps wrapping round. No signal climbs by one at nearly every step."""
    steps = np.diff(values[:_COUNTER_ROWS_TESTED])
    return len(steps) >= _LEAST_COUNTER_ROWS and np.mean(steps == 1) >= _COUNTER_SHARE


def is_even_ramp(values: np.ndarray) -> bool:
    """Whether a column with no name rises as steadily as only time does."""
    start = values[:_COUNTER_ROWS_TESTED]
    if len(start) < _LEAST_COUNTER_ROWS or not (np.diff(start) >= 0).all():
        return False
    rises = np.diff(start[:: len(start) // (_LEAST_COUNTER_ROWS // 2)])
    usual = np.median(rises)
    return bool(usual > 0 and np.mean(np.abs(rises - usual) <= usual / 2) >= 0.75 and values[-1] > values[0])


def counted_places(counts: np.ndarray) -> np.ndarray | None:
    """Each row's number among the samples by a counter, or None if it skips nothing or cannot be followed."""
    steps = np.diff(counts)
    if not np.isfinite(counts).all() or (steps % 1).any():
        return None
    if (steps < 0).any():
        # A counter that wraps mostly does so from its top to its bottom. Any other was restarted.
        length = np.ptp(counts) + 1
        if length < _LEAST_WRAP or np.median(steps[steps < 0]) != 1 - length:
            return None
        steps = steps % length
    if steps.min() < 1 or steps.max() == 1:
        return None
    return np.r_[0, np.cumsum(steps)].astype(np.int64)


def filled(times: np.ndarray) -> np.ndarray:
    """The times with each empty one as the last before it: some loggers stamp only a packet's first row."""
    known = np.isfinite(times)
    if known.all() or not known.any():
        return times
    return times[np.maximum.accumulate(np.where(known, np.arange(len(times)), known.argmax()))]


def rough_step(times: np.ndarray) -> float:
    """The usual time from row to row, over stretches long enough to hide packets. 0 if time does not pass."""
    rows = int(np.clip(len(times) // 8, 1, _MOST_ROWS_IN_ROUGH_STEP))
    steps = np.diff(times[::rows]) / rows
    steps = steps[steps > 0]
    return float(np.quantile(steps, 0.5, method="lower")) if len(steps) else 0.0


def is_unix_time(time_s: float) -> bool:
    """Whether these seconds are likely to count from 1970."""
    return _UNIX_TIMES_S[0] < time_s < _UNIX_TIMES_S[1]


def is_near(rate_hz: float, other_hz: float) -> bool:
    """Whether two rates differ by no more than two clocks may."""
    return abs(rate_hz / other_hz - 1) <= _STATED_RATE_TOLERANCE


def guess_unit(times: np.ndarray, expected_hz: float | None) -> str:
    """The unit of times that state none: by their date, by the rate expected, or by a rate that is plausible."""
    step = rough_step(times)
    for unit in _LIKELY_UNITS:
        if is_unix_time(times[0] * SECONDS_IN[unit]):
            return unit
    for unit in _OTHER_UNITS:
        if expected_hz and is_near(1 / (step * SECONDS_IN[unit]), expected_hz):
            return unit
    if _SPREADSHEET_DAYS[0] < times[0] < _SPREADSHEET_DAYS[1] and step < 1 / _MOST_RATE_HZ:
        return "days"
    rates_hz = {unit: 1 / (step * SECONDS_IN[unit]) for unit in _LIKELY_UNITS}
    if expected_hz:
        return min(rates_hz, key=lambda unit: abs(np.log(rates_hz[unit] / expected_hz)))
    if step < 1:
        return "s"
    return next((unit for unit in rates_hz if rates_hz[unit] >= _LEAST_GUESSED_RATE_HZ), "ns")


@dataclass(frozen=True, eq=False)
class _Ticks:
    """The rows at which a clock moves on, its ordinary step, and those of the rows that follow a longer one."""

    rows: np.ndarray
    step_s: float
    suspects: np.ndarray


def _ticks(times_s: np.ndarray, expected_hz: float | None) -> _Ticks:
    steps_s = np.diff(times_s)
    moves = np.flatnonzero(steps_s > rough_step(times_s) / 2)  # not the tiny steps within a packet
    step_s = float(np.quantile(steps_s[moves], _TICK_QUANTILE, method="lower"))
    # Where rows are lost very often, a long step is ordinary too. An exact clock at the known rate still shows them.
    shortest_s = float(steps_s.min())
    if expected_hz and shortest_s > 0 and abs(shortest_s * expected_hz - 1) < _RATE_TOLERANCE:
        step_s = shortest_s
    suspects = moves[steps_s[moves] > _SUSPECT_IN_TICKS * step_s]
    return _Ticks(moves + 1, step_s, suspects + 1)


def _fit_period(times_s: np.ndarray, ticks: _Ticks, breaks: np.ndarray) -> tuple[float, float]:
    """The seconds from row to row, by least squares with an offset for each stretch, and its relative error."""
    rows = np.setdiff1d(ticks.rows, ticks.suspects, assume_unique=True)
    stretch = np.searchsorted(breaks, rows, side="right")
    counts = np.maximum(np.bincount(stretch), 1)
    x = rows - (np.bincount(stretch, rows) / counts)[stretch]
    y = times_s[rows] - (np.bincount(stretch, times_s[rows]) / counts)[stretch]
    if not x.any():
        return rough_step(times_s), 1.0 if len(ticks.rows) < len(times_s) - 1 else 0.0
    period_s = float(x @ y / (x @ x))
    # The errors of a rounded clock are not independent, so this bound does not shrink with their number.
    error = 2 * np.std(y - period_s * x) / (period_s * np.std(x))
    return period_s, float(error)


def _missing_before(times_s: np.ndarray, ticks: _Ticks, period_s: float) -> dict[int, int]:
    """By row, the number of samples that are missing before it."""
    lag_s = times_s - period_s * np.arange(len(times_s))
    window = int(max(_CATCH_UP_S, _CATCH_UP_TICKS * ticks.step_s) / period_s) + 1
    missing = {}
    stretch_start = 0
    for row in ticks.suspects.tolist():
        # Rows can be stamped late but not early, so the least lag is the true one.
        before_s = lag_s[max(row - window, stretch_start) : row].min()
        after_s = lag_s[row : row + window].min()
        if after_s - before_s > max(period_s, ticks.step_s) / 2:
            missing[row] = round((after_s - before_s) / period_s)
            stretch_start = row
    return missing


def _check_forward(name: str, times_s: np.ndarray) -> None:
    back = np.flatnonzero(np.diff(times_s) < -_MOST_JITTER_BACK_S)
    if len(back):
        raise InputError(
            f"its column {name!r} runs back at row {back[0] + 2:,}. Sort the rows by time, or split the file there."
        )


def _choose_rate(
    name: str, measured_hz: float, error: float, stated_hz: float | None, given_hz: float | None
) -> tuple[float, list[str]]:
    """A rate that the clock bears out: the file's, the user's, or its own. With any remark."""

    def fits(rate_hz: float, tolerance: float) -> bool:
        return abs(rate_hz / measured_hz - 1) <= tolerance + error

    if stated_hz and fits(stated_hz, _STATED_RATE_TOLERANCE):
        return stated_hz, []
    if given_hz and fits(given_hz, _RATE_TOLERANCE):
        return given_hz, [
            f"its column {name!r} does not bear out the {stated_hz:g} Hz stated"
        ] if stated_hz else []
    whole_hz = float(round(measured_hz))
    rate_hz = whole_hz if fits(whole_hz, 1e-6) else float(f"{measured_hz:.7g}")
    if stated_hz:
        raise InputError(
            f"it states {stated_hz:g} Hz, but its column {name!r} shows {rate_hz:g} Hz. "
            f"Pass --rate {rate_hz:g} if the column is right, or else remove the column."
        )
    if given_hz:
        return rate_hz, [
            f"its column {name!r} shows {rate_hz:g} Hz, which was used, not the {given_hz:g} Hz given"
        ]
    return rate_hz, []


def _stray_notes(name: str, lag_s: np.ndarray, ticks: _Ticks, period_s: float) -> list[str]:
    """Remark if the clock and the evenly spaced samples drift apart, and raise if they go far apart."""
    window = int(max(_CATCH_UP_S, _CATCH_UP_TICKS * ticks.step_s) / period_s) + 1
    stray_s = float(np.ptp(np.minimum.reduceat(lag_s, np.arange(0, max(len(lag_s) - window, 1), window))))
    if stray_s > max(_STRAY_TO_REFUSE * len(lag_s) * period_s, window * period_s / 2):
        raise InputError(
            f"its rows are not evenly spaced in its column {name!r}: they stray by {stray_s:.3g} s. "
            "Resample it, or split it where the rate changes."
        )
    if stray_s > _STRAY_TO_NOTE_S:
        return [f"its rows were taken as evenly spaced, though its column {name!r} strays from that"]
    return []


def check_missing_time(name: str, places: np.ndarray, rate_hz: float) -> None:
    """Raise if the gaps are so long that the clock was more likely set than stopped."""
    if (places[-1] - len(places)) / rate_hz > _LONGEST_MISSING_S:
        row = np.diff(places).argmax() + 2
        raise InputError(
            f"its column {name!r} jumps at row {row:,}, and the limit for gaps is {_LONGEST_MISSING_S // 3600} "
            "hours in all. Split the file there."
        )


def gaps_of(places: np.ndarray, rate_hz: float) -> list[tuple[float, float]]:
    """The start and end in seconds of each run of samples that no row has."""
    rows = np.flatnonzero(np.diff(places) > 1).tolist()
    return [(int(places[row] + 1) / rate_hz, int(places[row + 1]) / rate_hz) for row in rows]


def timing_of(name: str, times_s: np.ndarray, stated_hz: float | None, given_hz: float | None) -> Timing:
    """From the column of that name, which has no empty time and in which time passes."""
    _check_forward(name, times_s)
    times_s = times_s - times_s[0]
    ticks = _ticks(times_s, stated_hz or given_hz)

    # Fit between all the long steps, tell which of them are gaps, and fit again across the others.
    period_s, error = _fit_period(times_s, ticks, ticks.suspects)
    missing = _missing_before(times_s, ticks, period_s)
    if len(missing) < len(ticks.suspects):
        period_s, error = _fit_period(times_s, ticks, np.array(list(missing), np.int64))
    if period_s < 1 / _MOST_RATE_HZ:
        raise InputError(
            f"its column {name!r} shows no plausible rate. Give its unit in the heading: time (ms)."
        )
    rate_hz, notes = _choose_rate(name, 1 / period_s, error, stated_hz, given_hz)
    if abs(rate_hz * period_s - 1) <= error + 1e-6:
        period_s = 1 / rate_hz
    missing = _missing_before(times_s, ticks, period_s)

    steps = np.ones(len(times_s), np.int64)
    steps[list(missing)] += np.array(list(missing.values()), np.int64)
    places = np.cumsum(steps) - 1
    check_missing_time(name, places, rate_hz)
    notes += _stray_notes(name, times_s - period_s * places, ticks, period_s)
    return Timing(rate_hz, places if missing else None, notes)
