"""A label for each window, from labelled intervals or from the engagement profile."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from dsfusion_core import InputError
from dsfusion_core.eeg.engagement import DISENGAGED, ENGAGED
from dsfusion_jobs.formats.recordings.labels.stages import ASLEEP, UNKNOWN_STAGE, UNSCORED
from dsfusion_jobs.formats.recordings.recording import Interval

# Chosen by hand, so that rounding in the times of intervals changes no label.
_LEAST_TOUCH_S = 0.05  # or a tenth of the window, if that is less
_WHOLE_SHARE = 0.99
_MAJORITY_SHARE = 0.5 + 1e-3
_TIE = 1e-9


def _seconds_covered(
    intervals: list[Interval], starts: np.ndarray, ends: np.ndarray
) -> dict[str, np.ndarray]:
    """For each label, how many seconds of each window it covers."""
    covered: dict[str, np.ndarray] = {}
    for start_s, end_s, label in intervals:
        if end_s > starts[0] and start_s < ends[-1]:
            overlap_s = (np.minimum(ends, end_s) - np.maximum(starts, start_s)).clip(0)
            covered[label] = covered.get(label, 0) + overlap_s
    return covered


def window_labels(
    intervals: list[Interval], starts: np.ndarray, ends: np.ndarray, scheme: str
) -> tuple[np.ndarray, np.ndarray]:
    """Each window's label or None, and the reason to leave it out or empty text. Times are in seconds.

    For the scheme "sleep", the intervals must have our names of stages.
    """
    covered = _seconds_covered(intervals, starts, ends)
    lengths_s = ends - starts

    def seconds_of(names: Sequence[str]) -> np.ndarray:
        return sum((covered[name] for name in names if name in covered), start=np.zeros(len(starts)))

    def touches(names: Sequence[str]) -> np.ndarray:
        return seconds_of(names) > np.minimum(_LEAST_TOUCH_S, lengths_s / 10)

    labels = np.full(len(starts), None, object)
    reasons = np.full(len(starts), "", object)
    if scheme == "sleep":
        labels[seconds_of(ASLEEP) >= _WHOLE_SHARE * lengths_s] = "sleep"
        labels[touches(["wake"])] = "wake"
        reasons[touches(UNSCORED)] = "an artifact or an indeterminate stage"
    elif covered:
        # The one label that covers most, if that is over half.
        names = np.array(list(covered), object)
        shares = np.array(list(covered.values())) / lengths_s
        largest = shares.max(axis=0)
        is_untied = (shares >= largest - _TIE).sum(axis=0) == 1
        is_clear = is_untied & (largest > _MAJORITY_SHARE)
        labels[is_clear] = names[shares.argmax(axis=0)][is_clear]
    reasons[touches([UNKNOWN_STAGE])] = "an unknown stage code"
    return labels, reasons


def event_times(intervals: list[Interval]) -> tuple[list[float], list[float]]:
    """The times of the expected events, and of the unexpected ones."""
    kinds = {label.lower() for _, _, label in intervals}
    if strange := sorted(kinds - {"expected", "unexpected"}):
        raise InputError(f"it has an event of the kind {strange[0]!r}. Call each 'expected' or 'unexpected'.")
    expected_s = [start_s for start_s, _, label in intervals if label.lower() == "expected"]
    unexpected_s = [start_s for start_s, _, label in intervals if label.lower() == "unexpected"]
    return expected_s, unexpected_s


def boredom_of(columns: Mapping[str, str]) -> float:
    """The factor on the decay of engagement, from a recording's columns in the manifest. By default, 1."""
    given = next((value for name, value in columns.items() if name.lower() == "boredom"), "")
    if not given:
        return 1.0
    if not re.fullmatch(r"\d{1,2}([.,]\d+)?", given):
        raise InputError(
            f"The manifest's boredom {given!r} is not a number from 0 to 99. Give a factor on the decay, such as 1.5."
        )
    return float(given.replace(",", "."))


def engagement_labels(levels: np.ndarray) -> np.ndarray:
    """The label of each level of engagement, or None between the two limits."""
    labels = np.full(len(levels), None, object)
    labels[levels >= ENGAGED] = "engaged"
    labels[levels <= DISENGAGED] = "disengaged"
    return labels
