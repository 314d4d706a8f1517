"""Columns of times that are written as dates or as times of day."""

import re
from datetime import datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsfusion_core import InputError

_DATE = r"\d{1,4}(?:[-/.]\d\d?[-/.]|[-/. ][A-Za-z]{3}[-/. ])\d{1,4}"
# The groups are named as Arrow needs. PhysioNet's exports put quotes and brackets round a time, and its date last.
TIME_PATTERN = (
    rf"^['\[]*(?:(?P<date>{_DATE})[T _,]+)?(?:(?P<hours>\d+):)?(?P<minutes>\d\d?):(?P<seconds>\d\d(?:[.,]\d+)?)"
    rf"(?::(?P<milliseconds>\d{{3}}))? ?(?P<half>[AaPp][Mm])? ?(?P<zone>Z|UTC|[+-]\d\d:?\d\d)?(?: {_DATE})?['\]]*$"
)
_DAY_S = 86_400
_HOUR_S = 3600
_YEAR_FIRST = ("%Y-%m-%d", "%Y-%b-%d")
_YEAR_LAST = ("%d-%m-%Y", "%m-%d-%Y", "%d-%b-%Y", "%d-%m-%y", "%m-%d-%y", "%y-%m-%d", "%d-%b-%y")
_NO_DATE = datetime(1985, 1, 1)  # as in EDF
_WRAP_SHARE = 0.5  # a clock with no date that falls by more than this share of its round has gone round


def _days(dates: list[str], name: str) -> list[datetime]:
    """The different dates of a column, in the order of day and month that keeps them closest together."""
    readings = []
    for form in _YEAR_FIRST + _YEAR_LAST:
        try:
            readings.append([datetime.strptime(re.sub("[/. ]", "-", date), form) for date in dates])
        except ValueError:
            continue
    if not readings:
        raise InputError(f"its column {name!r} holds dates that cannot be read. Write them as 2024-12-31.")
    return min(readings, key=lambda days: max(days) - min(days))


def _numbers(cells: pa.Array) -> np.ndarray:
    """A group of the pattern as numbers, with 0 where it is absent."""
    cells = pc.if_else(pc.equal(cells, ""), "0", pc.replace_substring(cells, ",", "."))
    return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)


def _zone_s(zone: str) -> int:
    digits = re.sub(r"\D", "", zone) or "0000"
    return (-1 if zone.startswith("-") else 1) * (int(digits[:2]) * _HOUR_S + int(digits[2:]) * 60)


def seconds_of(cells: pa.Array, name: str) -> tuple[np.ndarray, datetime | None]:
    """Text as seconds, with NaN for a cell that is no time; and the first time, unless it only counts from 0."""
    parts = pc.extract_regex(cells, TIME_PATTERN)
    known = parts.is_valid().to_numpy(zero_copy_only=False)
    all_seconds = np.full(len(cells), np.nan)
    if not known.any():
        return all_seconds, None
    parts = parts.filter(known)

    hours = _numbers(parts.field("hours"))
    half = pc.utf8_lower(parts.field("half")).to_numpy(zero_copy_only=False)
    hours = np.where(half == "", hours, hours % 12 + 12 * (half == "pm"))
    seconds = hours * _HOUR_S + _numbers(parts.field("minutes")) * 60 + _numbers(parts.field("seconds"))
    seconds += _numbers(parts.field("milliseconds")) / 1000
    has_hours = parts.field("hours")[0].as_py() != ""

    dates = parts.field("date").dictionary_encode()
    if dates.dictionary[0].as_py():
        days = _days(dates.dictionary.to_pylist(), name)
        start: datetime | None = days[0] + timedelta(seconds=seconds[0])
        seconds += np.array([(day - days[0]).total_seconds() for day in days])[dates.indices.to_numpy()]
    else:
        start = _NO_DATE + timedelta(seconds=seconds[0]) if has_hours and seconds[0] else None
        round_s = _DAY_S if has_hours else _HOUR_S
        seconds += round_s * np.r_[0, np.cumsum(np.diff(seconds) < -_WRAP_SHARE * round_s)]

    # The zone changes where summer time starts or ends.
    zones = parts.field("zone").dictionary_encode()
    seconds -= np.array([_zone_s(zone) for zone in zones.dictionary.to_pylist()])[zones.indices.to_numpy()]
    all_seconds[known] = seconds
    return all_seconds, start
