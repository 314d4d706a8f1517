"""From the columns of a table, in text or Parquet, to a recording: which keep time, and which are channels."""

import re
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsfusion_core.foundation.errors import InputError, listing, many
from dsfusion_jobs.formats.recordings import clock
from dsfusion_jobs.formats.recordings.channels import identify
from dsfusion_jobs.formats.recordings.facts import Facts
from dsfusion_jobs.formats.recordings.headings import is_counter_name, is_time_name
from dsfusion_jobs.formats.recordings.plain import NO_SAMPLES, ChannelInfo, Hints, from_array, settle_rate
from dsfusion_jobs.formats.recordings.recording import ArrayRecording

_UNIX_EPOCH = datetime(1970, 1, 1)
_NAMES_THE_CHANNEL = re.compile(
    r"(channel|chan|ch|lead|electrode|variable|sensor|signal)([ _]?(name|id))?", re.I
)
# All chosen by hand.
_MOST_FALLING_SHARE = 0.2  # of the steps of a column that is called time, and is one
_ROWS_TESTED = 2048
_MOST_TRIGGER_CHANGES = 0.05  # of its rows
_MOST_TRIGGER_CODES = 16
_LEAST_ROUNDS = 4  # through its channels, by a table with a row for each channel and time


@dataclass(frozen=True, eq=False)
class Column:
    """A column of numbers, or of times in seconds that start at ``start``. With no name, it has its position."""

    name: str
    unit: str
    values: np.ndarray
    is_time: bool = False
    start: datetime | None = None


def refuse_long_form(name: str, cells: pa.Array) -> None:
    """Raise if the column names each row's channel, since the channels would be read as one."""
    cells = cells[:_ROWS_TESTED]
    count = pc.count_distinct(cells).as_py()
    if not 1 < count <= len(cells) / _LEAST_ROUNDS:
        return
    goes_round = cells[count:].equals(cells[:-count])
    is_text = not pa.types.is_floating(cells.type)
    is_named_so = _NAMES_THE_CHANNEL.fullmatch(name) is not None
    if (goes_round and is_text) or (is_named_so and (goes_round or is_text)):
        raise InputError(
            f"its column {name!r} seems to name each row's channel. Pivot it, so that each channel has a column."
        )


def _keeps_time(column: Column) -> bool:
    """By its name, or where it has none, by its values."""
    if column.is_time or is_time_name(column.name):
        return True
    may_be_time = _is_unnamed(column) or bool(_stated_unit(column))
    return may_be_time and clock.is_even_ramp(column.values)


def _is_unnamed(column: Column) -> bool:
    return column.name.isdigit() or column.name.lower() in ("", "x")


def _stated_unit(column: Column) -> str:
    """The unit of a column of times, which may be its whole name. Empty if it states none."""
    unit = "s" if column.is_time else (column.unit or column.name).lower()
    return unit if unit in clock.SECONDS_IN else ""


def _may_only_count(column: Column, expected_hz: float | None) -> bool:
    """Whether a column with no name holds whole numbers that are no times at the known rate."""
    if not expected_hz or not _is_unnamed(column) or _stated_unit(column) or (column.values % 1).any():
        return False
    unit_s = clock.SECONDS_IN[clock.guess_unit(column.values, expected_hz)]
    rate_hz = 1 / (clock.rough_step(column.values) * unit_s)
    return not clock.is_near(rate_hz, expected_hz) and not clock.is_unix_time(column.values[0] * unit_s)


def _is_trigger_or_battery(values: np.ndarray) -> bool:
    """Whether a column seldom changes, and then among a few codes or only downward."""
    changes = np.flatnonzero(values[1:] != values[:-1]) + 1
    if not 0 < len(changes) < _MOST_TRIGGER_CHANGES * len(values):
        return False
    levels = values[changes]
    return len(np.unique(levels)) <= _MOST_TRIGGER_CODES or bool((np.diff(levels) < 0).all())


def _counts_rows(column: Column) -> bool:
    """By its values. A name is enough only if the values rise, since a column of samples may be called sample."""
    if _stated_unit(column):
        return False
    if clock.is_counter(column.values):
        return not (is_time_name(column.name) and clock.is_unix_time(column.values[0] / 1000))
    steps = np.diff(column.values[:_ROWS_TESTED])
    return is_counter_name(column.name) and bool(2 * np.sum(steps < 0) < _MOST_FALLING_SHARE * len(steps))


def _unevenness(column: Column) -> float:
    """How far the steps of a clock differ from its usual one: 0 for an exact clock, and 1 or more for packets."""
    times = column.values[:_ROWS_TESTED]
    step = clock.rough_step(times)
    return round(float(np.median(np.abs(np.diff(times) / step - 1))), 2) if step else np.inf


def _usable(clocks: list[Column]) -> list[Column]:
    """Those in which time passes, with no empty cell. The most even is first, and then one with a unit."""
    usable = []
    for column in clocks:
        times = clock.filled(column.values)
        if clock.rough_step(times) and np.mean(np.diff(times) < 0) < _MOST_FALLING_SHARE:
            usable.append(replace(column, values=times))
    return sorted(usable, key=lambda column: (_unevenness(column), not (column.unit or column.is_time)))


def _by_clock(clocks: list[Column], facts: Facts, hints: Hints) -> tuple[clock.Timing, datetime | None]:
    """The timing by the first of the clocks, and the start by any that has a date."""
    best = clocks[0]
    expected_hz = facts.rate_hz or hints.rate_hz or facts.likely_hz
    stated_unit = _stated_unit(best)
    unit = stated_unit or clock.guess_unit(best.values, expected_hz)
    times_s = best.values * clock.SECONDS_IN[unit]
    timing = clock.timing_of(best.name, times_s, facts.rate_hz, hints.rate_hz)

    start = next((column.start for column in clocks if column.start), None)
    is_dated = not best.is_time and unit != "days" and clock.is_unix_time(times_s[0])
    if start is None and is_dated:
        start = _UNIX_EPOCH + timedelta(seconds=times_s[0])
    if unit not in (stated_unit, "s") and not is_dated and timing.rate_hz != expected_hz:
        timing.notes.append(f"its column {best.name!r} states no unit, and was taken to be in {unit}")
    return timing, start


def _by_counter(counters: list[Column], facts: Facts, hints: Hints) -> clock.Timing:
    """The timing where there is no clock."""
    notes: list[str] = []
    stated_hz = facts.rate_hz
    if facts.likely_hz and not (stated_hz or hints.rate_hz):
        stated_hz = facts.likely_hz
        notes.append(f"its rate was taken as {stated_hz:g} Hz, the one frequency that it names")
    rate_hz = settle_rate(stated_hz, hints.rate_hz, notes)
    counter = next((column for column in counters if clock.is_counter(column.values)), None)
    places = clock.counted_places(counter.values) if counter else None
    if counter and places is not None:
        clock.check_missing_time(counter.name, places, rate_hz)
    return clock.Timing(rate_hz, places, notes)


def _channel_infos(signals: list[Column], n_columns: int, facts: Facts, hints: Hints) -> list[ChannelInfo]:
    infos = []
    for column in signals:
        name = column.name
        if name.isdigit() and len(signals) == 1 and facts.lead and not hints.names:
            name = facts.lead
        if name.isdigit() and len(hints.names) == n_columns > len(signals):  # the user named every column
            name = hints.names[min(int(name), n_columns) - 1]
        modality = identify(name).modality
        unit = column.unit or (facts.unit if modality != "other" else "")
        kind = facts.kind if modality == "unnamed" and not hints.names else ""
        left_out = ""
        if name.isdigit() and not hints.names and len(signals) > 1 and _is_trigger_or_battery(column.values):
            left_out = "it seldom changes, like a trigger or a battery's level"
        infos.append(ChannelInfo(name, unit, kind=kind, left_out=left_out))
    return infos


def from_columns(columns: list[Column], text_names: list[str], facts: Facts, hints: Hints) -> ArrayRecording:
    """A recording from a table's columns. ``text_names`` are those of its columns that hold no numbers."""
    counters, clocks, signals = [], [], []
    for position, column in enumerate(columns):
        if len(columns) > 1 and _counts_rows(column):
            counters.append(column)
        elif len(columns) > 1 and _keeps_time(column):
            clocks.append(column)
        elif not column.is_time:
            signals.append(replace(column, name=column.name or str(position + 1)))
            if _NAMES_THE_CHANNEL.fullmatch(column.name) and len(columns) > 2:
                refuse_long_form(column.name, pa.array(column.values))
    if not signals or len(signals) * len(signals[0].values) < 2:
        raise InputError(NO_SAMPLES)

    start = None
    expected_hz = facts.rate_hz or hints.rate_hz
    if usable := [column for column in _usable(clocks) if not _may_only_count(column, expected_hz)]:
        timing, start = _by_clock(usable, facts, hints)
    else:
        timing = _by_counter(counters, facts, hints)
    infos = _channel_infos(signals, len(columns), facts, hints)
    values = np.array([column.values for column in signals])
    recording = from_array(values, replace(hints, rate_hz=None), timing.rate_hz, infos)
    recording.start = start
    recording.notes += timing.notes
    if timing.places is not None:
        recording.spread(timing.places, clock.gaps_of(timing.places, timing.rate_hz))
        recording.notes.append(
            f"its rows skip time, so it has {many(len(recording.gaps), 'gap')} of missing samples"
        )

    recording.dropped |= {column.name or "index": "it counts the rows" for column in counters}
    recording.dropped |= {column.name or "index": "it holds the times" for column in clocks}
    recording.dropped |= dict.fromkeys(text_names, "it holds text")
    if guessed := [column.name for column in counters + clocks if column.name.isdigit()]:
        recording.notes.append(f"the column {listing(guessed)} only counts rows or time, and is no channel")
    recording.notes += [f"the column {name!r} holds text, and was dropped" for name in text_names]
    return recording
