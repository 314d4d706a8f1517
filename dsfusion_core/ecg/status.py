"""How far to trust a recording's beats as a whole: its gaps, its estimated error and its status."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace

OK = "ok"
DOUBTFUL = "doubtful"
NO_BEATS = "no beats"

# Why there is a gap.
FLAT = "flat or missing signal"
UNCLEAR = "no clear heartbeat"

# Chosen by hand, between the 1% of error that is good and the 10% that is a failure.
_MOST_ERROR_WHERE_COVERED = 0.025
_MOST_ERROR = 0.05  # with the beats in gaps counted as missed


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
    if error <= _MOST_ERROR and error_where_covered <= _MOST_ERROR_WHERE_COVERED:
        return Assessment(OK, None, covered_share, estimate)
    if gap_share > error / 2:
        reason = f"{main_reason} for {gap_share:.0%} of the time"
    else:
        reason = f"about {error_where_covered:.0%} of the beats may be false or missed"
    return Assessment(DOUBTFUL, reason, covered_share, estimate)
