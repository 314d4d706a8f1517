"""Files of RR intervals or of beat times: which tables are such, and which of their columns holds what."""

import posixpath
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from dsfusion_core import InputError
from dsfusion_core.ecg.scoring import BEAT_SYMBOLS
from dsfusion_jobs.formats.recordings import clock
from dsfusion_jobs.formats.recordings.beats import (
    POSSIBLE_INTERVAL_S,
    BeatRecording,
    are_normal,
    both_normal,
    from_beat_times,
    from_intervals,
)
from dsfusion_jobs.formats.recordings.channels import identify
from dsfusion_jobs.formats.recordings.endings import INTERVAL_ENDINGS
from dsfusion_jobs.formats.recordings.headings import is_time_name, name_and_unit
from dsfusion_jobs.formats.recordings.physionet import read_annotations, stated_frame_rate
from dsfusion_jobs.formats.recordings.plain import Hints
from dsfusion_jobs.formats.recordings.tabular import Column
from dsfusion_jobs.storage.files import FileSystem

# These match a heading or a file's name, once it is in lower case with spaces between its words.
_INTERVALS = re.compile(r"(rri?|r r|nni?|ibi|ppi?|inter ?beat)( ?intervals?)?( ?(ms|s))?")
_TIMES = re.compile(r"(beat|r ?peak|peak|qrs|r)s?( ?(times?|samples?))?")
_NAMES_INTERVALS = re.compile(r"\b(rri?|ibi)\b")
_KIND = re.compile(r"(beat )?(symbol|kind|type|annotation)")
_COUNTS_SAMPLES = re.compile(r".*samples?( (number|index))?")
_UNIX_EPOCH = datetime(1970, 1, 1)
_ROUNDING_S = 1e-6
# All chosen by hand.
_MOST_REPEATS = 0.7  # the share of intervals that may equal the one before
_LEAST_NORMAL_LABELS = 0.2  # a waveform's column of annotations is nearly all empty
_COARSEST_CLOCK_S = 5  # a clock that ticks more slowly, as in whole minutes, cannot show gaps
_MOST_SHORT_STEP = 0.7  # of the usual interval: rows that come faster are samples of a signal
_LEAST_RISING = 0.9  # of the rows of a column of beat times


def _plain(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", name.lower()))


def _named(pattern: re.Pattern[str], columns: Sequence[Column]) -> list[Column]:
    return [column for column in columns if pattern.fullmatch(_plain(column.name))]


def _is_named_as_intervals(path: str) -> bool:
    name = posixpath.basename(path).lower().removesuffix(".gz")
    return name.endswith(INTERVAL_ENDINGS) or _NAMES_INTERVALS.search(_plain(name)) is not None


def _is_listing(kinds: Sequence[str]) -> bool:
    """Whether the columns are those that PhysioNet's ann2rr writes: time, beat, interval, beat, time."""
    return list(kinds) == ["time", "text", "number", "text", "time"]


def may_hold_beats(path: str, headings: Sequence[str], kinds: Sequence[str], hints: Hints) -> bool:
    """By the user's word, the file's name or its headings. ``kinds`` has number, time or text for each column."""
    if hints.beats != "auto":
        return hints.beats != "no"
    names = [name_and_unit(heading)[0] for heading in headings]
    if any(identify(name).modality in ("eeg", "ecg") for name in names):
        return False
    has_beat_heading = any(
        pattern.fullmatch(_plain(name)) for name in names for pattern in (_INTERVALS, _TIMES, _KIND)
    )
    return has_beat_heading or _is_listing(kinds) or _is_named_as_intervals(path)


def has_only_beats(path: str, headings: Sequence[str]) -> bool:
    """Whether a file is plainly one of beats: by its ending, or since its other headings are only times and kinds."""
    names = [name_and_unit(heading)[0] for heading in headings if heading]
    of_beats = [
        name for name in names if _INTERVALS.fullmatch(_plain(name)) or _TIMES.fullmatch(_plain(name))
    ]
    others = [name for name in names if name not in of_beats]
    is_headed_so = bool(of_beats) and all(
        is_time_name(name) or _KIND.fullmatch(_plain(name)) for name in others
    )
    return is_headed_so or path.lower().endswith(INTERVAL_ENDINGS)


def _unit_of_intervals(values: np.ndarray, stated: str) -> float | None:
    """In seconds: the stated unit, or else the one in which the median is an interval that a heart can give."""
    if stated.lower() in clock.SECONDS_IN:
        return clock.SECONDS_IN[stated.lower()]
    if not (values > 0).any():
        return None
    median = np.median(values[values > 0])
    shortest_s, longest_s = POSSIBLE_INTERVAL_S
    return next((unit_s for unit_s in (1.0, 1e-3) if shortest_s <= median * unit_s <= longest_s), None)


def _is_clock(column: Column) -> bool:
    """By its name; or, if it has none, because it rises and does not only count the rows."""
    if column.is_time or is_time_name(column.name) or _plain(column.name) == "date":
        return True
    rises = bool((np.diff(column.values) >= 0).all()) and column.values[-1] > column.values[0]
    return rises and not column.name[:1].isalpha() and not clock.is_counter(column.values)


def _from_zero(times_s: np.ndarray, column: Column) -> tuple[np.ndarray, datetime | None]:
    """Dates and times of day count from the first, which is then the start. Elapsed times stay as they are."""
    if column.start is not None:
        return times_s - times_s[0], column.start
    if clock.is_unix_time(times_s[0]):
        return times_s - times_s[0], _UNIX_EPOCH + timedelta(seconds=times_s[0])
    return times_s, None


def _clock_s(column: Column, usual_interval_s: float) -> tuple[np.ndarray, datetime | None]:
    """A column of times in seconds, and the start if it has one."""
    times = clock.filled(column.values)
    unit = "s" if column.is_time or not clock.rough_step(times) else column.unit.lower()
    if unit not in clock.SECONDS_IN:
        unit = clock.guess_unit(times, 1 / usual_interval_s)
    return _from_zero(times * clock.SECONDS_IN[unit], column)


def _labels(words: Mapping[str, Sequence[str]]) -> Sequence[str] | None:
    """The column that says what kind each beat is."""
    return next((cells for name, cells in words.items() if _KIND.fullmatch(_plain(name))), None)


def _refuse_mixed_units(column: Column, lengths_s: np.ndarray) -> None:
    """In whole milliseconds, 1,024 or 1.024 may have a mark between its thousands, and so be read as near 1."""
    shortest_s, longest_s = POSSIBLE_INTERVAL_S
    is_suspect = (lengths_s >= 1e-3) & (lengths_s <= 1e-3 * longest_s) & (column.values % 1 != 0)
    if is_suspect.any() and np.nanmedian(lengths_s) > shortest_s:
        raise InputError(
            f"its intervals are in ms, but one is {column.values[is_suspect][0]:g}. Write them all in one unit, with "
            "no mark between the thousands."
        )


def _is_coarse(clock_s: np.ndarray) -> bool:
    steps_s = np.diff(clock_s)
    return not (steps_s > 0).any() or bool(np.median(steps_s[steps_s > 0]) > _COARSEST_CLOCK_S)


def _are_samples(lengths_s: np.ndarray, clock_s: np.ndarray | None) -> bool:
    """Whether the rows are samples of a signal: they come evenly, or too fast, or each value is held for many."""
    if not np.nanstd(lengths_s) > _ROUNDING_S:
        return False  # a paced heart looks the same either way
    if clock_s is None or _is_coarse(clock_s):
        return bool(np.mean(np.diff(lengths_s) == 0) > _MOST_REPEATS)
    is_even = np.ptp(np.diff(clock_s)) < _ROUNDING_S
    return bool(is_even or clock.rough_step(clock_s) < _MOST_SHORT_STEP * np.nanmedian(lengths_s))


def _of_intervals(
    column: Column,
    others: Sequence[Column],
    labels: Sequence[str] | None,
    rate_hz: float | None,
    is_sure: bool,
) -> BeatRecording | None:
    """None if the column is a sampled signal after all, as a breathing rate called RR is."""
    unit_s = _unit_of_intervals(column.values, column.unit)
    if unit_s is None or not (column.values > 0).any():
        if is_sure:
            raise InputError(
                "its numbers are no RR intervals, in seconds or in milliseconds. Check the file."
            )
        return None
    lengths_s = column.values * unit_s
    _refuse_mixed_units(column, lengths_s)

    clock_s = start = None
    if clocks := [other for other in others if _is_clock(other)]:
        clock_s, start = _clock_s(clocks[-1], float(np.median(lengths_s[lengths_s > 0])))
    are_samples = _are_samples(lengths_s, clock_s)
    if are_samples and not is_sure:
        return None
    clock_is_useless = clock_s is not None and (are_samples or _is_coarse(clock_s))

    is_normal = None if labels is None else both_normal(are_normal(labels))
    intervals = from_intervals(lengths_s, None if clock_is_useless else clock_s, is_normal)
    recording = BeatRecording(intervals, rate_hz, "RR intervals")
    recording.start = start
    if clock_is_useless:
        recording.notes.append(
            f"its column {clocks[-1].name!r} does not time its beats, so no gap could be seen"
        )
    return recording


def _beats_only(times_s: np.ndarray, labels: Sequence[str] | None) -> tuple[np.ndarray, np.ndarray | None]:
    """The times of the beats, and whether each is normal. A one-letter WFDB symbol may mark something else."""
    is_beat = np.isfinite(times_s)
    if labels is None:
        return times_s[is_beat], None
    is_beat &= [len(label) != 1 or label in BEAT_SYMBOLS or label == "." for label in labels]
    return times_s[is_beat], are_normal(labels)[is_beat]


def _of_times(column: Column, labels: Sequence[str] | None, rate_hz: float | None) -> BeatRecording:
    known = column.values[np.isfinite(column.values)]
    stated_unit = "s" if column.is_time else column.unit
    has_no_unit = stated_unit.lower() not in clock.SECONDS_IN
    if has_no_unit and (
        _COUNTS_SAMPLES.fullmatch(_plain(column.name)) or (rate_hz and not (known % 1).any())
    ):
        if not rate_hz:
            raise InputError(
                "its beats are numbers of samples. Pass --rate, or add a rate column to the manifest."
            )
        unit_s, unit_name = 1 / rate_hz, f"samples at {rate_hz:g} Hz"
    else:
        # Times that are no heart's in either unit are refused below.
        unit_s = _unit_of_intervals(np.diff(known), stated_unit) or 1.0
        unit_name = "ms" if unit_s == 1e-3 else ""

    times_s, beat_is_normal = _beats_only(column.values * unit_s, labels)
    if len(times_s) < 2:
        raise InputError("it holds fewer than two beats.")
    times_s, start = _from_zero(times_s, column)
    recording = BeatRecording(
        from_beat_times(times_s - min(times_s[0], 0), beat_is_normal), rate_hz, "beat times"
    )
    recording.start = start
    if has_no_unit and unit_name:
        recording.notes.append(f"its beat times state no unit, and were read as {unit_name}")
    return recording


def _of_listing(
    columns: Sequence[Column], words: Mapping[str, Sequence[str]], rate_hz: float | None
) -> BeatRecording:
    """The first line's interval runs from the start of the record, which is no beat."""
    _, lengths, ends = columns
    first_beats, second_beats = words.values()
    lengths_s = np.where([kind in BEAT_SYMBOLS for kind in first_beats], lengths.values, np.nan)
    is_normal = are_normal(first_beats) & are_normal(second_beats)
    intervals = from_intervals(lengths_s, clock.filled(ends.values), is_normal)
    return BeatRecording(intervals, rate_hz, "RR intervals, as PhysioNet lists them")


def _the_only(columns: Sequence[Column], what: str) -> Column:
    if len(columns) != 1:
        raise InputError(f"it is not clear which of its columns holds the {what}.")
    return columns[0]


def beats_of_table(
    path: str, columns: Sequence[Column], words: Mapping[str, Sequence[str]], hints: Hints
) -> BeatRecording | None:
    """The beats of a table that ``may_hold_beats``, or None if it holds sampled signals after all.

    ``words`` holds its columns of text, by name.
    """
    # Empty rows at the end were dropped from the numbers.
    words = {name: cells[: len(columns[0].values)] for name, cells in words.items()}
    if len(words) == 2 and [column.is_time for column in columns] == [True, False, True]:
        return _of_listing(columns, words, hints.rate_hz)
    labels = _labels(words)
    clocks = [column for column in columns if _is_clock(column)]
    numbers = [column for column in columns if column not in clocks and not clock.is_counter(column.values)]
    timed = [column for column in _named(_TIMES, columns) if not clock.is_counter(column.values)]
    timed = timed or clocks or _named(_COUNTS_SAMPLES, columns)

    if hints.beats == "times":
        return _of_times(_the_only(timed[:1] or numbers, "beats. Call it beat_time"), labels, hints.rate_hz)
    is_sure = hints.beats == "intervals" or path.lower().removesuffix(".gz").endswith(INTERVAL_ENDINGS)
    named = _named(_INTERVALS, columns)
    # RR in a file's name may be someone's initials, so a sampling rate overrules it.
    is_named_so = _is_named_as_intervals(path) and len(numbers) == 1 and not hints.rate_hz
    if named or is_sure or is_named_so:
        column = _the_only(named[:1] or numbers or columns, "intervals. Call it RR")
        others = [other for other in columns if other is not column]
        return _of_intervals(column, others, labels, hints.rate_hz, is_sure)
    # A heading such as type or peak proves nothing alone.
    has_beat_labels = labels is not None and are_normal(labels).mean() > _LEAST_NORMAL_LABELS
    has_rising_beats = any(
        np.mean(np.diff(column.values) > 0) > _LEAST_RISING for column in _named(_TIMES, timed)
    )
    if timed and (has_beat_labels or has_rising_beats):
        return _of_times(timed[0], labels, hints.rate_hz)
    return None


def with_rate_of_header(storage: FileSystem, path: str, hints: Hints) -> Hints:
    """With the rate of the WFDB header beside a file of beats, by which that record's annotations count."""
    header = f"{posixpath.splitext(path.removesuffix('.gz'))[0]}.hea"
    if not storage.exists(header):
        return hints
    return replace(hints, rate_hz=stated_frame_rate(storage.read(header)) or hints.rate_hz)


def open_annotations(storage: FileSystem, path: str, hints: Hints) -> BeatRecording:
    """The beats of a WFDB annotation file."""
    samples, symbols, _, stated_hz = read_annotations(storage.read(path))
    rate_hz = stated_hz or hints.rate_hz
    if not rate_hz:
        raise InputError("it does not state its sampling rate. Put its .hea file beside it, or pass --rate.")
    times_s, beat_is_normal = _beats_only(samples / rate_hz, symbols)
    return BeatRecording(from_beat_times(times_s, beat_is_normal), rate_hz, "WFDB annotations")
