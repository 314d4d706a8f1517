"""Stretches of a recording that can be worked on apart."""

from dataclasses import dataclass
from itertools import pairwise


@dataclass(frozen=True)
class Span:
    """A stretch from ``start_s`` to ``stop_s``, which is read from ``low_s`` to ``high_s`` for context.

    All four are in seconds from the start of the recording.
    """

    low_s: float
    start_s: float
    stop_s: float
    high_s: float

    @classmethod
    def bare(cls, start_s: float, stop_s: float) -> "Span":
        """A span with no context on either side."""
        return cls(low_s=start_s, start_s=start_s, stop_s=stop_s, high_s=stop_s)

    def samples(self, rate_hz: float) -> slice:
        """The samples to read, context included."""
        return slice(round(self.low_s * rate_hz), round(self.high_s * rate_hz))


def spans(duration_s: float, length_s: int, before_s: float, after_s: float) -> list[Span]:
    """Spans of ``length_s`` that tile a recording, each with that much context before and after it."""
    shortest_s = length_s / 5  # a shorter remainder joins the last span; chosen by hand
    starts_s = range(0, max(1, int(duration_s - shortest_s)), length_s)
    tiles = []
    for start_s, stop_s in pairwise([*starts_s, duration_s]):
        low_s = max(start_s - before_s, 0)
        high_s = min(stop_s + after_s, duration_s)
        tiles.append(Span(low_s, start_s, stop_s, high_s))
    return tiles
