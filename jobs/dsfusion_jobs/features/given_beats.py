"""Heartbeats that come from a file, in the form that the sets take from the detector."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dsfusion_core.features.intervals import NormalIntervals, unusual_by_timing
from dsfusion_core.foundation.spans import Span
from dsfusion_jobs.formats.recordings.beats import BeatIntervals

RATE_HZ = 100
"""The sets count in samples, so windows lie on this grid. The beats keep their exact times."""


@dataclass(frozen=True, eq=False)
class GivenBeats:
    """RR intervals in order of time. The arrays have the shape (n_intervals,)."""

    ends_s: np.ndarray
    normal_lengths_s: np.ndarray  # NaN for an interval that is not normal
    is_gap: np.ndarray

    @classmethod
    def of(cls, intervals: BeatIntervals) -> Self:
        """Judge a whole recording's intervals: by the labels of their beats if they have any, and by their timing."""
        is_normal = ~unusual_by_timing(
            intervals.lengths_s, beats_are_labelled=intervals.is_normal is not None
        )
        if intervals.is_normal is not None:
            is_normal &= intervals.is_normal
        return cls(
            intervals.ends_s, np.where(is_normal, intervals.lengths_s, np.nan), np.isnan(intervals.lengths_s)
        )

    def within(self, span: Span) -> Self:
        """The intervals that overlap a span and its margins."""
        first, last = np.searchsorted(self.ends_s, [span.low_s, span.high_s])
        kept = slice(first, last + 1)
        return type(self)(self.ends_s[kept], self.normal_lengths_s[kept], self.is_gap[kept])

    def in_samples(self, span: Span) -> NormalIntervals:
        """Counted from the start of the span's margin."""
        return NormalIntervals((self.ends_s - span.low_s) * RATE_HZ, self.normal_lengths_s * RATE_HZ)

    def in_gap(self, span: Span) -> np.ndarray:
        """Whether each sample of the span and its margins lies in a gap."""
        samples = span.samples(RATE_HZ)
        times_s = np.arange(samples.start, samples.stop) / RATE_HZ
        return self.is_gap[np.searchsorted(self.ends_s, times_s).clip(max=len(self.ends_s) - 1)]
