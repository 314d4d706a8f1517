"""Detected beats, and the blocks in which every detector works.

The blocks are fixed by the record's length alone, so a record gives the same beats whether one process
goes through them or many.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from dsfusion_core.foundation.spans import Span, spans

BLOCK_S, MARGIN_S = 300, 15
_SEAM_S, _SAME_BEAT_S = 0.1, 0.2


@dataclass(frozen=True, eq=False)
class Beats:
    """One entry for each beat, but for ``quality``, which is (leads, seconds) and runs from 0 to 1.

    after_gap: whether the leads all abstained somewhere since the beat before, or there is none before
    """

    samples: np.ndarray
    belief: np.ndarray
    plausibility: np.ndarray
    uncertainty: np.ndarray
    after_gap: np.ndarray
    quality: np.ndarray
    rate_hz: float

    def __len__(self) -> int:
        return len(self.samples)

    @property
    def intervals_s(self) -> np.ndarray:
        """The RR interval that ends on each beat, and NaN where it would span a gap."""
        intervals = np.diff(self.samples, prepend=np.nan) / self.rate_hz
        return np.where(self.after_gap, np.nan, intervals)

    @classmethod
    def of(
        cls,
        samples: np.ndarray,
        masses: np.ndarray | None,
        blind: np.ndarray,
        quality: np.ndarray,
        rate_hz: float,
    ) -> Self:
        """masses: (beats, 2), on the beat and on the frame. blind: the samples at which every lead abstains."""
        belief, frame = np.full((2, len(samples)), np.nan) if masses is None else masses.T
        after_gap = np.diff(np.searchsorted(np.sort(blind), samples), prepend=-1) > 0
        return cls(
            samples.astype(np.int64),
            belief,
            np.minimum(belief + frame, 1),
            frame,
            after_gap,
            quality,
            rate_hz,
        )

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, **{name: getattr(self, name)[rows] for name in _FOR_EACH_BEAT})


_FOR_EACH_BEAT = [field.name for field in fields(Beats)[:5]]


def blocks(duration_s: float) -> list[Span]:
    return spans(duration_s, BLOCK_S, MARGIN_S, MARGIN_S)


def own_part(beats: Beats, span: Span) -> Beats:
    """A block's result without its margins, on the record's clock. A beat on a seam is kept by both sides."""
    samples = beats.samples + span.samples(beats.rate_hz).start
    times = samples / beats.rate_hz
    seconds = slice(round(span.start_s - span.low_s), int(np.ceil(span.stop_s - span.low_s - 1e-6)))
    moved = replace(beats, samples=samples, quality=beats.quality[:, seconds])
    return moved.take((times >= span.start_s - _SEAM_S) & (times < span.stop_s + _SEAM_S))


def join(parts: Iterable[Beats]) -> Beats:
    kept: list[Beats] = []
    for part in parts:
        if kept and len(kept[-1]):
            part = part.take(part.samples >= kept[-1].samples[-1] + _SAME_BEAT_S * part.rate_hz)
        kept.append(part)
    columns = {
        name: np.concatenate([getattr(part, name) for part in kept], axis=-1)
        for name in (*_FOR_EACH_BEAT, "quality")
    }
    return Beats(**columns, rate_hz=kept[0].rate_hz)


def by_blocks(detect: Callable[[np.ndarray, float], Beats], leads: np.ndarray, rate_hz: float) -> Beats:
    cuts = blocks(leads.shape[1] / rate_hz)
    return join(own_part(detect(leads[:, span.samples(rate_hz)], rate_hz), span) for span in cuts)
