"""How far to trust a recording's beats as a whole: its gaps, its estimated error and its status."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

OK = "ok"
DOUBTFUL = "doubtful"
NO_BEATS = "no beats"

# Why there is a gap.
FLAT = "flat or missing signal"
UNCLEAR = "no clear heartbeat"

_BLIND_SPACING_S = 0.1  # chosen by hand: blind samples this near are of one gap

# Chosen on the tuning records, between the 1% of error that is good and the 10% that is a failure.
_MOST_ERROR = 0.06
_SPARED_BEATS = 0.35  # so that one unsure beat at the edge does not condemn a short strip
_BEATS_IN_STRIP = 9  # a recording with fewer is spared no greater share


@dataclass(frozen=True)
class Gap:
    """A stretch in which the detector gives no answer, in seconds, and why."""

    start_s: float
    stop_s: float
    reason: str


@dataclass(frozen=True)
class Assessment:
    """The verdict on a recording, or on a part of one."""

    status: str  # OK, DOUBTFUL or NO_BEATS
    reason: str | None  # None if the status is OK
    covered_share: float  # of the time, that outside gaps
    estimated_error: float | None  # false plus missed over true beats; None if it cannot be estimated


def spans_of(samples: np.ndarray, rate_hz: float) -> np.ndarray:
    """The spans, in seconds and of shape (n_spans, 2), that runs of sorted samples cover."""
    if len(samples) == 0:
        return np.empty((0, 2))
    starts_run = np.diff(samples, prepend=-np.inf) > _BLIND_SPACING_S * rate_hz
    return np.c_[samples[starts_run], samples[np.roll(starts_run, -1)] + 1] / rate_hz


def is_within(times_s: np.ndarray, spans_s: np.ndarray) -> np.ndarray:
    """Whether each time lies in any of the spans, which may overlap: more have begun than have ended."""
    n_begun = np.searchsorted(np.sort(spans_s[:, 0]), times_s, "right")
    return n_begun > np.searchsorted(np.sort(spans_s[:, 1]), times_s, "right")


def gaps_of(flat_spans_s: np.ndarray, unclear_spans_s: np.ndarray) -> tuple[Gap, ...]:
    """Gaps in order of time, from two lists of spans. Where both apply, the reason is the flat signal."""
    borders_s = np.union1d(flat_spans_s, unclear_spans_s)
    is_flat = is_within(borders_s[:-1], flat_spans_s)
    is_unclear = is_within(borders_s[:-1], unclear_spans_s)
    return merged(
        Gap(float(borders_s[k]), float(borders_s[k + 1]), FLAT if is_flat[k] else UNCLEAR)
        for k in np.flatnonzero(is_flat | is_unclear)
    )


def gaps_within(gaps: Iterable[Gap], start_s: float, stop_s: float) -> tuple[Gap, ...]:
    """The parts of the gaps that lie between two times."""
    return tuple(
        Gap(max(gap.start_s, start_s), min(gap.stop_s, stop_s), gap.reason)
        for gap in gaps
        if gap.stop_s > start_s and gap.start_s < stop_s
    )


def merged(gaps: Iterable[Gap]) -> tuple[Gap, ...]:
    """Gaps in order of time, with those that touch and have the same reason made one."""
    kept: list[Gap] = []
    for gap in gaps:
        if kept and kept[-1].reason == gap.reason and gap.start_s <= kept[-1].stop_s:
            kept[-1] = replace(kept[-1], stop_s=gap.stop_s)
        else:
            kept.append(gap)
    return tuple(kept)


def assess(n_beats: int, expected_errors: float | None, gaps: Iterable[Gap], duration_s: float) -> Assessment:
    """Judge a stretch. ``expected_errors`` counts false and missed beats outside its gaps, if it is known."""
    seconds_by_reason: Counter[str] = Counter()
    for gap in gaps:
        seconds_by_reason[gap.reason] += gap.stop_s - gap.start_s  # type: ignore[assignment]
    gap_share = min(seconds_by_reason.total() / duration_s, 1.0) if duration_s > 0 else 1.0
    covered_share = 1 - gap_share
    main_reason = max(seconds_by_reason, key=seconds_by_reason.__getitem__, default=UNCLEAR)
    if n_beats == 0:
        return Assessment(NO_BEATS, main_reason, covered_share, None)

    # The heart is taken to beat on through a gap, at the same rate.
    error_where_covered = (expected_errors or 0.0) / n_beats
    error = gap_share + covered_share * error_where_covered
    estimate = None if expected_errors is None else error
    if error <= _MOST_ERROR + _SPARED_BEATS / max(n_beats, _BEATS_IN_STRIP):
        return Assessment(OK, None, covered_share, estimate)
    if gap_share > error / 2:
        reason = f"{main_reason} for {gap_share:.0%} of the time"
    else:
        reason = f"about {error_where_covered:.0%} of the beats may be false or missed"
    return Assessment(DOUBTFUL, reason, covered_share, estimate)
