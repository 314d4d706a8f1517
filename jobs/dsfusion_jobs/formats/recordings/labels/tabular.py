"""Labels in a table: with starts and ends or durations, with starts alone, or with a row for each epoch."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from dsfusion_core.foundation.errors import InputError, listing, many
from dsfusion_jobs.formats.recordings.entry import Entry
from dsfusion_jobs.formats.recordings.labels.clocks import CLOCK, DAY_S, Origin, clock_times, seconds_of
from dsfusion_jobs.formats.recordings.labels.labelled import Labels, check_epoch_length
from dsfusion_jobs.formats.recordings.labels.stages import (
    UNKNOWN_STAGE,
    USUAL_EPOCH_S,
    Staging,
    standard_stage,
)
from dsfusion_jobs.formats.recordings.recording import Recording
from dsfusion_jobs.formats.tables.table import Table

# The names that columns may have, in order of preference, without spaces or units.
_STARTS = (
    *("start", "onset", "starttime", "onsettime", "recordingonset", "begin", "epochstart", "from"),
    *("elapsed", "elapsedtime", "time", "clocktime", "clock", "timeofday", "timestamp", "datetime"),
    *("seconds", "sec", "t"),
)
_ENDS = ("end", "stop", "endtime", "stoptime", "to", "offset")
_DURATIONS = ("duration", "dur", "length")
_EPOCHS = ("epoch", "epochs", "epochnumber", "epochno", "epochnr", "epochindex", "epochid", "page")
_SLEEP_STAGES = ("sleepstage", "sleepstages", "hypnogram", "hypno", "sleepstate", "schlafstadium")
_STAGES = (*_SLEEP_STAGES, "stage", "stages", "stadium", "staging")
_LABELS = (
    *("label", "kind", "event", *_STAGES, "trialtype", "labels", "description", "annotation"),
    *("condition", "eventtype", "state", "score", "value", "type"),
)
_SECONDS_IN = {"s": 1, "sec": 1, "secs": 1, "seconds": 1, "ms": 1e-3, "min": 60, "minutes": 60, "h": 3600}
_UNIT = re.compile(rf"(?<=[a-z]) ({'|'.join(_SECONDS_IN)}|samples?|hh mm ss.*)$")
_ABSENT = "n/a"  # as BIDS writes it
# Chosen by hand: labels fit a recording if they end within these shares of it, at no lower a rate than this.
_FITTING_SHARES = (0.25, 1.1)
_SLOWEST_RATE_HZ = 50
_EARLIEST_UNIX_TIME = 5e8  # 1985; no recording lasts that many seconds


class _Column(NamedTuple):
    name: str
    role: str
    unit: str


def _column(name: str) -> _Column:
    """``Start Time [ms]`` has the role "starttime" and the unit "ms"."""
    words = " ".join(re.findall(r"[a-z0-9]+", name.lower()))
    unit = _UNIT.search(words)
    return _Column(name, _UNIT.sub("", words).replace(" ", ""), unit[1] if unit else "")


def _first(names: Sequence[str], roles: Sequence[str]) -> _Column | None:
    columns = [_column(name) for name in names]
    return next((column for role in roles for column in columns if column.role == role), None)


def header_among(cells: Sequence[str]) -> str | None:
    """If these cells are the header of a table of labels, the name of one of its columns."""
    has_place = _first(cells, _STARTS + _EPOCHS)
    label = _first(cells, _LABELS)
    found = _first(cells, ("start", "onset")) or (has_place and label) or _first(cells, _STAGES)
    has_values = any(re.fullmatch(r"[\d.:]+", cell) for cell in cells)
    return found.name if found and len(cells) > 1 and not has_values else None


def _label_column(table: Table, staging: Staging) -> _Column:
    """The first by preference that is not empty. For sleep, one that names stages comes before it."""
    present = [column for role in _LABELS if (column := _first(table.names, [role]))]
    present += [column for column in map(_column, table.names) if column.role.startswith("stage")]
    cells = {column: set(table.text(column.name, allow_empty=True).tolist()) for column in present}
    filled = [column for column in cells if cells[column] - {"", _ABSENT}]
    if staging.for_sleep:
        naming = [column for column in filled if set(map(standard_stage, cells[column])) != {UNKNOWN_STAGE}]
        filled = (
            [column for column in filled if "stage" in column.role or column.role in _STAGES]
            + naming
            + filled
        )
    if not present:
        raise InputError(
            f"{table.path} has no column of labels; its header holds {listing(table.names)}. Call one 'label'."
        )
    return (filled or present)[0]


def _clocks(table: Table, column: _Column) -> list[re.Match[str]] | None:
    """The cells as times such as 22:45:30, with the date from its own column. None if they are numbers."""
    cells = table.text(column.name, allow_empty=True).tolist()
    if not any(CLOCK.fullmatch(cell) for cell in cells):
        return None
    clocks = []
    dates = table.text("date", allow_empty=True).tolist() if table.has("date") else [""] * len(cells)
    for row, (date, cell) in enumerate(zip(dates, cells, strict=True)):
        is_dated = column.role in _STARTS and CLOCK.fullmatch(f"{date} {cell}")
        clock = is_dated or CLOCK.fullmatch(cell)
        if clock is None:
            raise InputError(f"{table.place(row)}: {cell!r} is not a time. Write it as 22:45:30.")
        clocks.append(clock)
    return clocks


def _seconds(table: Table, column: _Column, recording: Recording) -> np.ndarray:
    """A column of numbers, in seconds."""
    if column.unit.startswith("sample"):
        return table.numbers(column.name) / recording.channels[0].rate_hz
    return table.numbers(column.name) * _SECONDS_IN.get(column.unit, 1)


def _from_unix_time(times_s: np.ndarray, recording: Recording) -> np.ndarray:
    """Times that count from 1970 in seconds or milliseconds, as seconds from the first sample. Others stay."""
    start: datetime | None = recording.start
    if start is None or not (times_s > _EARLIEST_UNIX_TIME).all():
        return times_s
    scale = 1e-3 if (times_s > 1e3 * _EARLIEST_UNIX_TIME).all() else 1
    return scale * times_s - start.replace(tzinfo=start.tzinfo or UTC).timestamp()


def _lengths(table: Table, start: _Column, recording: Recording) -> np.ndarray:
    """Each row's length in seconds, from its end or its duration. It is 0 for a mark."""
    if end := _first(table.names, _ENDS):
        starts, ends = _clocks(table, start), _clocks(table, end)
        if starts and ends:
            lengths_s = np.array([seconds_of(b) - seconds_of(a) for a, b in zip(starts, ends, strict=True)])
            return np.where(lengths_s < -DAY_S / 2, lengths_s + DAY_S, lengths_s)
        ends_s, starts_s = (
            _from_unix_time(_seconds(table, one, recording), recording) for one in (end, start)
        )
        return ends_s - starts_s
    if duration := _first(table.names, _DURATIONS):
        clocks = _clocks(table, duration)
        if clocks and all(clock["second"] for clock in clocks):
            return np.array([seconds_of(clock) for clock in clocks])
        return np.nan_to_num(_seconds(table, duration, recording), nan=0.0)
    return np.zeros(len(table))


def _check_unit(table: Table, start: _Column, last_s: float, recording: Recording) -> None:
    """Refuse times of no stated unit that far outlast the recording as seconds, and fit it in another unit."""
    for unit, per_second in (("ms", 1000), ("samples", recording.channels[0].rate_hz)):
        share = last_s / per_second / recording.duration_s
        if per_second >= _SLOWEST_RATE_HZ and _FITTING_SHARES[0] <= share <= _FITTING_SHARES[1]:
            raise InputError(
                f"{table.path}: its times run to {last_s:g}, and the recording lasts {recording.duration_s:g} s. "
                f"Put the unit in the name of each column of times, as in {start.name}_{unit} or {start.name}_s."
            )


def _timed_rows(table: Table, start: _Column, recording: Recording, found: Labels) -> np.ndarray:
    """The starts and the ends in seconds, of shape (2, n_rows)."""
    notes = found.notes
    lengths_s = _lengths(table, start, recording)
    if clocks := _clocks(table, start):
        origin: Origin = "either"
        if start.role.startswith("elapsed"):
            origin = "elapsed"
        elif start.role in ("clock", "clocktime", "timeofday"):
            origin = "clock"
        starts_s = clock_times(clocks, lengths_s[-1], recording, origin)
        found.is_placed_by_clock = True
        notes.append(f"its labels are placed by times of day or hours, the first at {starts_s[0]:g} s")
        if clocks[0]["zone"]:
            notes.append("its labels' time zone is taken to be that of its own clock")
    else:
        written_s = _seconds(table, start, recording)
        starts_s = _from_unix_time(written_s, recording)
        if not start.unit:
            _check_unit(table, start, (starts_s + lengths_s).max(), recording)
        if starts_s is not written_s:
            found.is_placed_by_clock = True
            notes.append("its labels are placed by Unix time, for which its own clock is taken to be in UTC")
    in_order = (lengths_s >= 0) & np.isfinite(starts_s)
    if not in_order.all():
        place = table.place(int(np.argmin(in_order)))
        raise InputError(f"{place}: a time is missing, or the end is before the start. Correct it.")
    return np.array([starts_s, starts_s + lengths_s])


def _epoch_numbers(table: Table, label: _Column, notes: list[str]) -> np.ndarray:
    """Each row's epoch, from 0: by its column of epochs, or by its place where no column could be a time."""
    if epoch := _first(table.names, _EPOCHS):
        numbers = table.numbers(epoch.name)
        steps = np.diff(np.unique(numbers))
        if not (numbers % 1 == 0).all() or (
            len(steps) and np.gcd.reduce(steps.astype(int)) >= USUAL_EPOCH_S / 3
        ):
            raise InputError(
                f"{table.path}: the column {epoch.name!r} does not count epochs. If it holds seconds, call it start_s."
            )
        if numbers.min() > 1:
            notes.append(f"its stages begin at epoch {numbers.min():g}, and epochs are taken to count from 1")
        return numbers - min(numbers.min(), 1)
    for position, name in enumerate(table.names):
        cells = table.text(position, allow_empty=True).tolist()
        counts = [[str(first + row) for row in range(len(table))] for first in (0, 1)]
        if name != label.name and len(set(cells)) > 1 and cells not in counts:
            raise InputError(
                f"{table.path} has no column of starts; its header holds {listing(table.names)}. "
                "Call one start_s, or epoch."
            )
    return np.arange(len(table), dtype=float)


def _counted_rows(
    table: Table, label: _Column, recording: Recording, staging: Staging, notes: list[str]
) -> np.ndarray:
    """The starts and the ends in seconds, of shape (2, n_rows), where no column gives the starts."""
    epoch_s = staging.epoch_s
    if duration := _first(table.names, _DURATIONS):
        lengths_s = _seconds(table, duration, recording)
        if (
            not (lengths_s == lengths_s[0]).all() or lengths_s[0] <= 1
        ):  # they may be lengths or ends, in any unit
            raise InputError(f"{table.path} has durations, and no column of starts. Add one, called start_s.")
        epoch_s = float(lengths_s[0])
    numbers = _epoch_numbers(table, label, notes)
    if epoch_s is None:
        check_epoch_length(int(numbers.max()) + 1, recording)
    starts_s = numbers * (epoch_s or USUAL_EPOCH_S)

    labels = table.text(label.name, allow_empty=True)
    only_changes = (np.diff(numbers) > 1).any() and (labels[1:] != labels[:-1]).all()
    return np.array([starts_s, starts_s if only_changes else starts_s + (epoch_s or USUAL_EPOCH_S)])


def _own_rows(table: Table, entry: Entry, notes: list[str]) -> Table:
    """The rows that belong to the entry, and that have a time."""
    belongs = np.ones(len(table), bool)
    if table.has("record"):
        belongs &= table.text("record") == entry.name
    if table.has("subject"):
        belongs &= table.text("subject") == entry.subject
    if table.has("onset"):
        is_timeless = belongs & (table.text("onset", allow_empty=True) == _ABSENT)
        if is_timeless.any():
            notes.append(f"left out {many(int(is_timeless.sum()), 'event')} with no onset")
        belongs &= ~is_timeless
    return table.take(np.flatnonzero(belongs))


def from_table(table: Table, entry: Entry, recording: Recording, staging: Staging) -> Labels:
    """The entry's rows of the table."""
    found = Labels([], "a table")
    label = _label_column(table, staging)
    table = _own_rows(table, entry, found.notes)
    if len(table) == 0:
        return found

    if start := _first(table.names, _STARTS):
        starts_s, ends_s = _timed_rows(table, start, recording, found)
    else:
        starts_s, ends_s = _counted_rows(table, label, recording, staging, found.notes)
        found.layout = "a table of epochs"
        found.is_counted = True
    found.in_stage_column = label.role in _STAGES or label.role.startswith("stage")
    found.are_stages = label.role in _SLEEP_STAGES or (found.in_stage_column and start is None)

    # Where a row has no label, it says nothing; but a stage that is missing is an unknown one.
    is_stage = found.are_stages or (found.in_stage_column and staging.for_sleep)
    labels = table.text(label.name, allow_empty=is_stage or table.has("onset")).tolist()
    if (is_stage or staging.for_sleep) and not staging.codes:
        levels = entry.codes.get(label.name, {})
        stated = {code: name for code, name in levels.items() if standard_stage(name) != UNKNOWN_STAGE}
        labels = [stated.get(text, text) for text in labels]
    has_other_events = table.has("trial_type") or table.has("event")
    for start_s, end_s, text in zip(starts_s.tolist(), ends_s.tolist(), labels, strict=True):
        if text not in ("", _ABSENT) or (is_stage and not has_other_events):
            found.intervals.append((start_s, end_s, text))
    if n_unlabelled := len(table) - len(found.intervals):
        found.notes.append(f"left out {many(n_unlabelled, 'event')} with no {label.name}")
    return found
