"""The intervals between heartbeats, from which the sets ``heart`` and ``hrv`` are computed."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from dsfusion_core.ecg.beats import Beats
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
    """Which intervals to leave out, by their lengths alone. A length may be NaN.

    If a file or the detector has labelled the beats, the ectopic ones are known. Then only an interval
    so long that it spans a pause or a missed beat is unusual.
    """
    is_unusual = np.zeros(len(lengths), bool)
    known = np.isfinite(lengths)
    if known.any():
        is_unusual[known] = _unusual(lengths[known], beats_are_labelled)
    return is_unusual


def detected_beats(windows: Windows) -> Beats:
    """The beats of the whole signal, which are detected once."""
    rate_hz = windows.rate_hz
    return windows.once("beats", lambda: fusion_block(check_leads(windows.signal, rate_hz), rate_hz))


def _between_normal_beats(beats: Beats) -> NormalIntervals:
    is_normal = np.isfinite(beats.normal_intervals_s)
    is_normal &= ~unusual_by_timing(beats.intervals_s, beats_are_labelled=True)
    # In whole samples, so that equal intervals are exactly equal to an entropy.
    return NormalIntervals(beats.samples[1:], np.where(is_normal[1:], np.diff(beats.samples), np.nan))


def normal_intervals(windows: Windows, known: NormalIntervals | None = None) -> NormalIntervals:
    """Those of the whole signal. If the first call gives ``known``, no beats are detected."""
    return windows.once("intervals", lambda: known or _between_normal_beats(detected_beats(windows)))
