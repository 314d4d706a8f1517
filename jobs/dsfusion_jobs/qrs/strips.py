"""The few seconds of a recording that the report draws: those in which the beats are least sure."""

from dataclasses import dataclass

import numpy as np

from dsfusion_core.ecg import status
from dsfusion_core.ecg.beats import Beats
from dsfusion_jobs.formats.recordings.pieces import Piece

# Chosen by hand.
MOST_STRIPS = 6
_STRIP_S = 8  # for an adult human, and less for a faster heart
_STRIPS_IN_PIECE = 3
_STRIP_SPACING_S = 30
# What a second of a gap counts for, in wrong beats. A flat line leaves the reader little to judge.
_GAP_DOUBTS = {status.UNCLEAR: 1.0, status.FLAT: 0.1}


@dataclass(frozen=True, eq=False)
class Strip:
    """A few seconds of the leads."""

    doubt: float  # about how many of its beats are false or missed
    start_s: int
    length_s: int
    signals: np.ndarray  # (n_leads, n_samples)
    units: list[str]


def _doubt_by_second(beats: Beats, start_s: int, n_seconds: int) -> np.ndarray:
    """Where a detector gives no confidence, its belief stands in."""
    doubts = np.where(
        np.isnan(beats.confidence), 1 - beats.belief, 1 - beats.confidence + beats.missed_before
    )
    seconds = (beats.samples / beats.rate_hz - start_s).astype(int).clip(0, n_seconds - 1)
    by_second = np.bincount(seconds, np.nan_to_num(doubts), n_seconds).astype(float)
    for gap in beats.gaps:
        by_second[round(gap.start_s) - start_s : round(gap.stop_s) - start_s] += _GAP_DOUBTS[gap.reason]
    return by_second


def worst_strips(piece: Piece, leads: np.ndarray, beats: Beats) -> list[Strip]:
    """A few strips of a piece, well apart. ``leads`` has the margins, and ``beats`` is on the record's clock."""
    span = piece.span
    n_seconds = max(beats.quality.shape[1], 1)
    length_s = min(round(_STRIP_S / beats.time_scale), n_seconds)
    doubts = np.convolve(_doubt_by_second(beats, int(span.start_s), n_seconds), np.ones(length_s), "valid")

    strips: list[Strip] = []
    units = [channel.unit for channel in piece.channels]
    for second in np.argsort(-doubts.round(6), kind="stable").tolist():
        start_s = int(span.start_s) + second
        if all(abs(start_s - other.start_s) > _STRIP_SPACING_S for other in strips):
            first = round((start_s - span.low_s) * beats.rate_hz)
            signals = leads[:, first : first + round(length_s * beats.rate_hz)].astype(np.float32)
            strips.append(Strip(float(doubts[second]), start_s, length_s, signals, units))
        if len(strips) == _STRIPS_IN_PIECE:
            break
    return strips
