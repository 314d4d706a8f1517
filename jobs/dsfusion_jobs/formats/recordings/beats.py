"""A recording that holds only heartbeats, and how its intervals are placed in time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import minimum_filter1d

from dsfusion_core.foundation.errors import InputError, many
from dsfusion_core.foundation.spans import Span
from dsfusion_jobs.formats.recordings.recording import Channel, Recording

POSSIBLE_INTERVAL_S = (0.06, 3.5)
"""From a little over 800 beats a minute to a little under 20. A longer interval is a gap."""
NO_WAVEFORM = "it holds heartbeats and no waveform. Only features reads it, for the sets heart and hrv."

# In WFDB's symbols, the beats that start in the sinus node; and the words for them in other files.
_NORMAL_KIND = re.compile(r"[NLRB.]|(?i:normal|usual|sinus)")
_TIME_DECIMALS = 6  # so that equal intervals stay equal, though they are differences of times
# All chosen by hand.
_EXACT_CLOCK_S = 0.02
_LEAST_EXACT_SHARE = 0.5  # of the rows, for a clock that times the beats and not their arrival
_BEATS_IN_PACKET = 10  # at most
_LEAST_SEEN_GAP_S = 1.0  # by a clock that times the arrival of packets
_MOST_IMPOSSIBLE_SHARE = 0.2
_LONGEST_S = 60 * 86_400


@dataclass(frozen=True, eq=False)
class BeatIntervals:
    """RR intervals in order of time. A length is NaN where the time since the beat before is a gap.

    ``is_normal`` says whether both beats of each interval are labelled normal, and is None if there are no labels.
    """

    ends_s: np.ndarray
    lengths_s: np.ndarray
    is_normal: np.ndarray | None

    def first(self, count: int) -> "BeatIntervals":
        """Only that many, from the start."""
        is_normal = None if self.is_normal is None else self.is_normal[:count]
        return BeatIntervals(self.ends_s[:count], self.lengths_s[:count], is_normal)


class BeatRecording(Recording):
    """It has one channel, RR, which has no samples. ``frame_rate_hz`` is that of the waveform, if it is known."""

    def __init__(self, intervals: BeatIntervals, frame_rate_hz: float | None, layout: str) -> None:
        known = np.flatnonzero(np.isfinite(intervals.lengths_s))
        if len(known) == 0:
            raise InputError("it holds no interval between two beats.")
        intervals = intervals.first(
            known[-1] + 1
        )  # what follows the last interval, such as a total, is no gap
        if intervals.ends_s[-1] > _LONGEST_S:
            raise InputError("its beats span over 60 days. Check the unit of its times.")
        super().__init__([Channel("RR", 1.0, "s", kind="beats")], float(intervals.ends_s[-1]), seekable=False)
        self.intervals = intervals
        self.frame_rate_hz = frame_rate_hz
        self.format = layout
        previous_s = np.r_[0, intervals.ends_s[:-1]]
        is_gap = np.isnan(intervals.lengths_s) & (intervals.ends_s - previous_s > _EXACT_CLOCK_S)
        self.gaps = list(zip(previous_s[is_gap].tolist(), intervals.ends_s[is_gap].tolist(), strict=True))
        # The time before the first beat is no news.
        if later := [stop_s - start_s for start_s, stop_s in self.gaps if start_s > 0]:
            self.notes.append(f"its beats have {many(len(later), 'gap')}, of {sum(later):,.0f} s in all")

    def read(self, channels: Sequence[int], span: Span) -> list[np.ndarray]:
        if channels:
            raise InputError(NO_WAVEFORM)
        return []


def are_normal(kinds: Sequence[str]) -> np.ndarray:
    """Whether each beat's label is that of a normal beat."""
    return np.array([_NORMAL_KIND.fullmatch(kind.strip()) is not None for kind in kinds], bool)


def _without_impossible(lengths_s: np.ndarray) -> np.ndarray:
    shortest_s, longest_s = POSSIBLE_INTERVAL_S
    is_impossible = (lengths_s < shortest_s) | (lengths_s > longest_s)
    if is_impossible.mean() > _MOST_IMPOSSIBLE_SHARE:
        raise InputError(
            f"{is_impossible.mean():.0%} of its intervals are under {shortest_s:g} s or over {longest_s:g} s, which "
            "no heart gives. Check their unit, and whether --beats should be intervals or times."
        )
    return np.where(is_impossible, np.nan, lengths_s.round(_TIME_DECIMALS))


def from_beat_times(times_s: np.ndarray, beat_is_normal: np.ndarray | None) -> BeatIntervals:
    """From the time of each beat. The first beat ends no interval."""
    steps_s = np.diff(times_s)
    if (steps_s < 0).any():
        raise InputError(
            f"its beat {np.argmax(steps_s < 0) + 2:,} comes before the one above it. Sort the beats by time, and give "
            "each recording a file of its own."
        )
    lengths_s = np.r_[np.nan, _without_impossible(steps_s)] if len(steps_s) else np.full(len(times_s), np.nan)
    return BeatIntervals(times_s, lengths_s, None if beat_is_normal is None else both_normal(beat_is_normal))


def both_normal(beat_is_normal: np.ndarray) -> np.ndarray:
    """Whether both beats of each interval are normal, from whether the one that ends it is."""
    return beat_is_normal & np.r_[True, beat_is_normal[:-1]]


def _exact_ends(lengths_s: np.ndarray, clock_s: np.ndarray) -> np.ndarray | None:
    """Each interval's end, if the clock times the beat that ends it or the one that starts it."""
    candidates = (clock_s, clock_s + lengths_s)
    errors_s = [np.abs(np.diff(ends_s) - lengths_s[1:]) for ends_s in candidates]
    best = int(np.argmin([np.median(error_s) for error_s in errors_s]))
    is_exact = np.mean(errors_s[best] < _EXACT_CLOCK_S) > _LEAST_EXACT_SHARE
    return np.maximum.accumulate(candidates[best]) if is_exact else None


def _ends_by_packets(lengths_s: np.ndarray, clock_s: np.ndarray) -> np.ndarray:
    """The intervals end to end, with a gap wherever the clock gets ahead of their sum and stays ahead."""
    ends_s = np.cumsum(lengths_s)
    # A packet arrives late but never early, so the least lag of the next few beats is the true one.
    lag_s = minimum_filter1d(
        clock_s - ends_s, _BEATS_IN_PACKET, mode="nearest", origin=-_BEATS_IN_PACKET // 2
    )
    jumps_s = np.diff(lag_s, prepend=lag_s[0])
    return ends_s + np.cumsum(np.where(jumps_s > _LEAST_SEEN_GAP_S, jumps_s, 0))


def from_intervals(
    lengths_s: np.ndarray, clock_s: np.ndarray | None, is_normal: np.ndarray | None
) -> BeatIntervals:
    """From the lengths, with NaN for any that is missing. ``clock_s`` has a time for each, and shows the gaps."""
    taken_s = np.nan_to_num(lengths_s).clip(0)
    ends_s = np.cumsum(taken_s)
    if clock_s is not None and len(clock_s) > 1:
        exact_s = _exact_ends(taken_s, clock_s)
        ends_s = _ends_by_packets(taken_s, clock_s) if exact_s is None else exact_s
        ends_s = ends_s - min(ends_s[0] - taken_s[0], 0)  # the first interval starts at 0 or later

    # Where an interval starts after the one before it ended, a gap takes the time between them.
    starts_s = ends_s - taken_s
    after_gap = np.flatnonzero(starts_s - np.r_[0, ends_s[:-1]] > POSSIBLE_INTERVAL_S[0])
    return BeatIntervals(
        ends_s=np.insert(ends_s, after_gap, starts_s[after_gap]),
        lengths_s=np.insert(_without_impossible(lengths_s), after_gap, np.nan),
        is_normal=None if is_normal is None else np.insert(is_normal, after_gap, False),
    )
