"""How far the detected heartbeats can be trusted: in each window, and in a whole recording."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dsfusion_core.ecg import status
from dsfusion_core.ecg.beats import Beats

MOST_WRONG_BEATS = 0.1
"""A window in which a larger share of the beats may be false or missed is doubtful. Chosen by hand."""
DOUBTFUL_WINDOW_NEEDS = (
    f"beats of which at most {MOST_WRONG_BEATS:.0%} may be false or missed (--keep-doubtful lifts that limit)"
)


def _expected_errors(beats: Beats, starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each span of samples: its beats, and how many are expected to be false or missed outside the gaps."""
    firsts = np.searchsorted(beats.samples, starts)
    ends = np.searchsorted(beats.samples, stops)
    errors_before = np.r_[0, np.cumsum(1 - beats.confidence + beats.missed_before)]
    return ends - firsts, errors_before[ends] - errors_before[firsts]


def is_doubtful(beats: Beats, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """For each span of samples. A gap does not count against it, since no interval is taken across a gap."""
    n_beats, expected_errors = _expected_errors(beats, starts, stops)
    return expected_errors > MOST_WRONG_BEATS * n_beats


@dataclass(frozen=True)
class BeatTotals:
    """What the verdict on a recording needs. The totals of its pieces add up to its own."""

    n_beats: int = 0
    expected_errors: float = 0.0
    gaps: tuple[status.Gap, ...] = ()
    duration_s: float = 0.0

    @classmethod
    def of(cls, beats: Beats, start_s: float, stop_s: float) -> Self:
        """Between two times on the beats' own clock."""
        starts, stops = np.array([[start_s], [stop_s]]) * beats.rate_hz
        n_beats, expected_errors = _expected_errors(beats, starts, stops)
        gaps = status.gaps_within(beats.gaps, start_s, stop_s)
        return cls(int(n_beats[0]), float(expected_errors[0]), gaps, stop_s - start_s)

    def __add__(self, other: "BeatTotals") -> "BeatTotals":
        return BeatTotals(
            self.n_beats + other.n_beats,
            self.expected_errors + other.expected_errors,
            self.gaps + other.gaps,
            self.duration_s + other.duration_s,
        )

    def assess(self) -> status.Assessment | None:
        """The verdict that ``qrs`` gives too, or None if no beats were looked for."""
        if not self.duration_s:
            return None
        return status.assess(self.n_beats, self.expected_errors, self.gaps, self.duration_s)
