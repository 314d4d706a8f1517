"""The intervals between heartbeats, from which the sets ``heart`` and ``hrv`` are computed."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from dsfusion_core.ecg.fusion import fusion_block
from dsfusion_core.ecg.leads import check_leads
from dsfusion_core.features.windows import Windows

# The rule for intervals that come with no waveform. Its constants were chosen on the MIT-BIH Arrhythmia Database.
_INTERVALS_IN_MEDIAN = 11
_INTERVALS_IN_SPREAD = 91
_LONGEST_PATTERN = 3  # in intervals: every third beat is ectopic in trigeminy
_IRREGULARITIES = 8
# These two are shares of the local median.
_ECTOPIC_DEPARTURE = 0.15
_MISSED_BEAT_DEPARTURE = 0.75
_LEAST_BELIEF = 0.9


@dataclass(frozen=True, eq=False)
class NormalIntervals:
    """RR intervals in order of time, counted in samples of a signal. Both arrays have the shape (n_intervals,).

    Attributes
    ----------
    ends : ndarray
        The sample of the beat that ends each interval.
    lengths : ndarray
        Each interval's length, or NaN if it is not normal: it spans a gap, or one of its beats is not normal.
    """

    ends: np.ndarray
    lengths: np.ndarray

    def in_each(self, windows: Windows) -> Iterator["NormalIntervals"]:
        """For each window, the intervals that end in it."""
        firsts = np.searchsorted(self.ends, windows.starts)
        stops = np.searchsorted(self.ends, windows.starts + windows.length)
        for first, stop in zip(firsts, stops, strict=True):
            yield NormalIntervals(self.ends[first:stop], self.lengths[first:stop])


def _irregularity(lengths: np.ndarray) -> np.ndarray:
    """How far the intervals near each one usually are from the closest of the few before them.

    It is large in fibrillation. It is small in a steady rhythm, and also where ectopic beats recur in a pattern.
    """
    distances = [np.abs(lengths - np.roll(lengths, lag)) for lag in range(1, _LONGEST_PATTERN + 1)]
    return median_filter(np.min(distances, axis=0), min(_INTERVALS_IN_SPREAD, len(lengths)), mode="mirror")


def _unusual(lengths: np.ndarray, beats_are_labelled: bool) -> np.ndarray:
    median = median_filter(lengths, min(_INTERVALS_IN_MEDIAN, len(lengths)), mode="mirror")
    spans_missed_beat = lengths > (1 + _MISSED_BEAT_DEPARTURE) * median
    if beats_are_labelled:
        return spans_missed_beat

    # The threshold follows the rhythm, so that fibrillation keeps its variability.
    threshold = np.maximum(_IRREGULARITIES * _irregularity(lengths), _ECTOPIC_DEPARTURE * median)
    is_short = lengths < median - threshold
    is_long = lengths > median + threshold
    # Where every other beat is ectopic the median is no guide, but a short interval still lies between longer ones.
    is_short[1:-1] |= (lengths < np.minimum(np.roll(lengths, 1), np.roll(lengths, -1)) - threshold)[1:-1]
    # A short interval ends on a premature beat, so the next one starts on it.
    follows_short = np.r_[False, is_short[:-1]]
    return spans_missed_beat | is_short | is_long | follows_short


def unusual_by_timing(lengths: np.ndarray, beats_are_labelled: bool) -> np.ndarray:
    """Which intervals to leave out, where there is no waveform to judge by. A length may be NaN.

    If the beats are labelled, the ectopic ones are known, and only an interval over a missed beat is unusual.
    """
    is_unusual = np.zeros(len(lengths), bool)
    known = np.isfinite(lengths)
    if known.any():
        is_unusual[known] = _unusual(lengths[known], beats_are_labelled)
    return is_unusual


def _detect(leads: np.ndarray, rate_hz: float) -> NormalIntervals:
    beats = fusion_block(check_leads(leads, rate_hz), rate_hz)
    lengths = np.diff(beats.samples).astype(float)
    both_believed = np.minimum(beats.belief[1:], beats.belief[:-1]) >= _LEAST_BELIEF
    lengths[~both_believed | beats.after_gap[1:]] = np.nan
    lengths[unusual_by_timing(lengths, beats_are_labelled=False)] = np.nan
    return NormalIntervals(beats.samples[1:], lengths)


def normal_intervals(windows: Windows, known: NormalIntervals | None = None) -> NormalIntervals:
    """Those of the whole signal, which are detected once. Give ``known`` first, and nothing is detected."""
    return windows.once("intervals", lambda: known or _detect(windows.signal, windows.rate_hz))
