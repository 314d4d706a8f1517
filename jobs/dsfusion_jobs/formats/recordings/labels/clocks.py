"""Times of day and dates among labels, as seconds from the recording's first sample."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from typing import Literal

import numpy as np

from dsfusion_core import InputError
from dsfusion_jobs.formats.recordings.labels.stages import USUAL_EPOCH_S
from dsfusion_jobs.formats.recordings.recording import Recording

DAY_S = 86_400
_HOUR_S = 3600
# Labels may overhang their recording by this much at either end, and still fit it. Two epochs; chosen by hand.
_OVERHANG_S = 60

_DATE = r"(?P<date>\d{1,4}(?P<mark>[-./])\d{1,2}(?P=mark)\d{1,4})"
_TIME = (
    r"(?P<hour>\d{1,2})(?::|\.(?=\d\d\.\d\d))(?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?"
    r"(?:\s*(?P<half>[ap])\.?m\b\.?)?(?P<zone>\s*(?:Z|UTC|[+-]\d\d:?\d\d))?"
)
CLOCK = re.compile(rf"(?:{_DATE}[T ,]+)?{_TIME}", re.IGNORECASE)
"""A time such as 22:45:30, 22.45.30 or 10:45 PM, perhaps after a date."""

Origin = Literal["clock", "elapsed", "either"]
"""What a column's name says of times such as 00:05:00."""


def seconds_of(clock: re.Match[str]) -> float:
    """Since midnight, or as a length of time."""
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"].lower() == "p" else 0)
    return _HOUR_S * hour + 60 * int(clock["minute"]) + float((clock["second"] or "0").replace(",", "."))


def _since_midnight(moment: datetime) -> float:
    return (moment - moment.replace(hour=0, minute=0, second=0, microsecond=0)).total_seconds()


def _has_real_date(moment: datetime) -> bool:
    """Programs that hide a date, or have none, write 1 January of one of these years."""
    return (moment.month, moment.day) != (1, 1) or moment.year not in (1900, 1970, 1985, 2000)


def _is_blank(moment: datetime) -> bool:
    return not _has_real_date(moment) and _since_midnight(moment) < 1


def _fits(first_s: float, length_s: float, recording: Recording) -> bool:
    return first_s >= -_OVERHANG_S and first_s + length_s <= recording.duration_s + _OVERHANG_S


def _overlaps(first_s: float, length_s: float, recording: Recording) -> bool:
    return first_s < recording.duration_s and first_s + length_s >= 0


def _nearest_day(time_of_day_s: float, start: datetime, recording: Recording) -> float:
    """Seconds from the start to that time of day: within the recording if it can be, or else the nearest."""
    after_s = (time_of_day_s - _since_midnight(start)) % DAY_S
    is_just_before = DAY_S - after_s <= _OVERHANG_S
    is_outside = after_s >= max(recording.duration_s, DAY_S / 2)
    return after_s - DAY_S if is_just_before or is_outside else after_s


def _clock_or_elapsed(time_s: float, by_clock_s: float, length_s: float, recording: Recording) -> float:
    """The one of two readings of the first time by which the labels lie in the recording."""
    if abs(time_s - by_clock_s) < 1:
        return by_clock_s
    for test in (_fits, _overlaps):
        possible = [first_s for first_s in (by_clock_s, time_s) if test(first_s, length_s, recording)]
        if len(possible) == 1:
            return possible[0]
        if possible and by_clock_s % USUAL_EPOCH_S == 0 and time_s % USUAL_EPOCH_S != 0:
            return by_clock_s  # only so do they start with an epoch of the recording
        if possible:
            raise InputError(
                f"its labels could start {by_clock_s:g} s into it, by the clock, or {time_s:g} s into it. "
                "Give them in a table with start_s, or call their column clock_time or elapsed_time."
            )
    return by_clock_s


def offset_of_file(own_start: datetime | None, length_s: float, recording: Recording) -> float | None:
    """How long after the recording a file of labels starts. None if only one of them states its start."""
    start = recording.start
    if own_start is None or start is None:
        return 0.0 if all(moment is None or _is_blank(moment) for moment in (own_start, start)) else None
    if _has_real_date(own_start) and _has_real_date(start):
        return (own_start.replace(tzinfo=None) - start.replace(tzinfo=None)).total_seconds()
    if (_is_blank(own_start) and _has_real_date(start)) or (_is_blank(start) and _has_real_date(own_start)):
        return None

    # A date is hidden, so go by the time of day. Midnight may then stand for no time at all.
    by_clock_s = _nearest_day(_since_midnight(own_start), start, recording)
    if _is_blank(own_start) or (_is_blank(start) and by_clock_s and not _fits(by_clock_s, 0, recording)):
        return _clock_or_elapsed(0.0, by_clock_s, length_s, recording)
    return by_clock_s


def _days_from(start: datetime, date: str) -> int:
    """Days from the start to a date, in whichever order of day, month and year comes nearest to it."""
    parts = [int(part) for part in re.split(r"\D", date)]
    orders = [(0, 1, 2)] if parts[0] > 31 else [(2, 1, 0), (2, 0, 1), (0, 1, 2)]
    days = []
    for year, month, day in ([parts[k] for k in order] for order in orders):
        full_year = year if year >= 100 else year + 100 * round((start.year - year) / 100)
        with suppress(ValueError):
            days.append((datetime(full_year, month, day).date() - start.date()).days)
    if not days:
        raise InputError(f"its labels have the date {date!r}, which is none. Write it as 2021-03-04.")
    return min(days, key=abs)


def _past_midnight(times_s: np.ndarray) -> np.ndarray:
    """Times of day that go on counting where the clock starts again."""
    steps_s = np.diff(times_s, prepend=times_s[0])
    if ((steps_s < -_HOUR_S * 11) & (steps_s > -DAY_S / 2)).any() and times_s.max() < 13 * _HOUR_S:
        raise InputError("its labels' times are on a clock of 12 hours, with no AM or PM. Use one of 24.")
    return times_s - DAY_S * np.cumsum(np.round(steps_s / DAY_S))


def clock_times(
    clocks: Sequence[re.Match[str]], length_s: float, recording: Recording, origin: Origin
) -> np.ndarray:
    """Seconds from the first sample. ``length_s`` is how long the labels go on after the last of these times."""
    times_s = np.array([seconds_of(clock) for clock in clocks])
    first = clocks[0]
    if origin == "either" and (first["date"] or first["half"]):
        origin = "clock"
    if origin != "clock" and not first["second"]:
        if origin == "elapsed" or times_s[0] < _HOUR_S:
            raise InputError(
                f"its labels' time {first[0]!r} could be in hours or in minutes. Write times as 00:05:30."
            )
        origin = "clock"
    if origin == "elapsed":
        return times_s

    start = recording.start
    if start is not None and _has_real_date(start) and all(clock["date"] for clock in clocks):
        days = {date: _days_from(start, date) for date in {clock["date"] for clock in clocks}}
        return times_s + [DAY_S * days[clock["date"]] for clock in clocks] - _since_midnight(start)

    from_first_s = _past_midnight(times_s) - times_s[0]
    length_s += from_first_s.max()
    if start is None:
        if origin == "either" and (times_s[0] == 0 or _fits(times_s[0], length_s, recording)):
            return times_s
        raise InputError(
            "its labels are placed by the clock, and it does not state when it starts. "
            "Give them in seconds from its start, as start_s."
        )
    first_s = _nearest_day(times_s[0], start, recording)
    if origin == "either":
        first_s = _clock_or_elapsed(times_s[0], first_s, length_s, recording)
    return first_s + from_first_s
