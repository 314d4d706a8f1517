"""Stretches of a recording that can be worked on apart."""

from dataclasses import dataclass
from itertools import pairwise


@dataclass(frozen=True)
class Span:
    """A stretch from ``start_s`` to ``stop_s``, which is read from ``low_s`` to ``high_s`` for context."""

    low_s: float
    start_s: float
    stop_s: float
    high_s: float

    @classmethod
    def bare(cls, start_s: float, stop_s: float) -> "Span":
        return cls(start_s, start_s, stop_s, stop_s)

    def samples(self, rate_hz: float) -> slice:
        return slice(round(self.low_s * rate_hz), round(self.high_s * rate_hz))


def spans(duration_s: float, length_s: int, before_s: float, after_s: float) -> list[Span]:
    """Spans that tile a recording. A remainder under a fifth of their length joins the last."""
    edges = [*range(0, max(1, int(duration_s - length_s / 5)), length_s), duration_s]
    return [
        Span(max(start - before_s, 0), start, stop, min(stop + after_s, duration_s))
        for start, stop in pairwise(edges)
    ]
