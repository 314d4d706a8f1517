"""The work on one recording: plan its pieces, find the beats of each, and join them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dsfusion_core.ecg.beats import Beats, blocks, join_blocks, without_margins
from dsfusion_core.ecg.fusion import fusion_block
from dsfusion_core.ecg.leads import check_rate
from dsfusion_core.ecg.pan import pan_block
from dsfusion_core.ecg.paper import OPENING_S, paper_block
from dsfusion_core.ecg.scoring import Score, score_beats
from dsfusion_core.foundation.spans import Span
from dsfusion_jobs.formats.recordings.channels import ecg_leads, standard_names
from dsfusion_jobs.formats.recordings.entries import Entry
from dsfusion_jobs.formats.recordings.pieces import Piece, at_one_rate
from dsfusion_jobs.formats.recordings.recording import Recording
from dsfusion_jobs.qrs.reference import ReferenceBeats, read_reference

METHODS = ("fusion", "paper", "pan-tompkins")

# The strips of ECG that the report shows. Chosen by hand.
STRIP_S = 8
MOST_STRIPS = 6
_STRIPS_IN_PIECE = 3
_STRIP_SPACING_S = 30


@dataclass(frozen=True, eq=False)
class _PieceContext:
    """What a piece needs from the rest of its recording. It travels as the piece's ``extra``."""

    opening: np.ndarray | None  # the leads over the first 20 s, for the method ``paper``
    reference: ReferenceBeats | None  # only the first piece carries it


@dataclass(frozen=True, eq=False)
class Strip:
    """A few seconds of the leads, for the report."""

    belief: float  # the mean over the beat that it was chosen for and its two neighbours
    start_s: int
    signals: np.ndarray  # (n_leads, n_samples)
    units: list[str]


@dataclass(frozen=True, eq=False)
class Detection:
    """The result of a piece, or of a whole recording."""

    entry: Entry
    span: Span
    leads: list[str]
    beats: Beats
    strips: list[Strip]
    notes: list[str]
    reference: ReferenceBeats | None

    def score(self) -> Score | None:
        """The beats against the reference, if there is one."""
        if self.reference is None:
            return None
        return score_beats(
            self.beats.samples, self.reference.samples, self.beats.rate_hz, self.reference.ignored_spans
        )


def plan_pieces(entry: Entry, recording: Recording, method: str, leads: Sequence[str] | None) -> list[Piece]:
    """A piece for each of the detectors' blocks."""
    positions = ecg_leads(recording.channels, leads)
    channels = [recording.channels[k] for k in positions]
    rate_hz = max(channel.rate_hz for channel in channels)
    check_rate(rate_hz)

    opening = None
    if method == "paper":
        opening_span = Span.bare(0, min(OPENING_S, recording.duration_s))
        opening, _ = at_one_rate(recording.read(positions, opening_span), channels)
    reference = None
    if entry.annotations:
        frame_rate_hz = getattr(recording, "frame_rate_hz", rate_hz)
        reference = read_reference(recording.storage, entry.annotations, rate_hz, frame_rate_hz)

    pieces = []
    for span in blocks(recording.duration_s):
        context = _PieceContext(opening, reference if span.start_s == 0 else None)
        pieces.append(Piece(entry, span, positions, context))
    return pieces


def _least_believed_moments(beats: Beats) -> dict[float, float]:
    """A few moments, well apart, where three beats in a row have the least belief: that belief by time."""
    if len(beats) == 0:
        return {0.0: 1.0}  # show the start, after any doubtful beats of other pieces
    times_s = beats.samples / beats.rate_hz
    padded = np.pad(np.nan_to_num(beats.belief, nan=1.0), 1, constant_values=1)
    mean_belief = np.convolve(padded, np.ones(3) / 3, "valid")

    moments: dict[float, float] = {}
    for k in np.argsort(mean_belief, kind="stable"):
        if all(abs(times_s[k] - other_s) > _STRIP_SPACING_S for other_s in moments):
            moments[times_s[k]] = mean_belief[k]
        if len(moments) == _STRIPS_IN_PIECE:
            break
    return moments


def _strips(piece: Piece, leads: np.ndarray, beats: Beats) -> list[Strip]:
    span = piece.span
    units = [channel.unit for channel in piece.channels]
    length = round(STRIP_S * beats.rate_hz)
    strips = []
    for middle_s, belief in _least_believed_moments(beats).items():
        # Centre the strip on the moment, but keep it within the piece.
        start_s = int(max(min(middle_s - STRIP_S / 2, span.stop_s - STRIP_S), span.start_s))
        first = round((start_s - span.low_s) * beats.rate_hz)
        strips.append(Strip(belief, start_s, leads[:, first : first + length].astype(np.float32), units))
    return strips


def detect_piece(piece: Piece, method: str) -> Detection:
    """The beats of one piece, on the recording's clock."""
    leads, rate_hz = at_one_rate(piece.signals, piece.channels)
    context: _PieceContext = piece.extra
    if method == "paper":
        assert context.opening is not None
        beats = paper_block(leads, rate_hz, context.opening)
    elif method == "pan-tompkins":
        beats = pan_block(leads, rate_hz)
    else:
        beats = fusion_block(leads, rate_hz)
    beats = without_margins(beats, piece.span)
    return Detection(
        entry=piece.entry,
        span=piece.span,
        leads=standard_names(piece.channels),
        beats=beats,
        strips=_strips(piece, leads, beats),
        notes=piece.notes,
        reference=context.reference,
    )


def join_pieces(parts: list[Detection]) -> Detection:
    """A recording's result, from those of all its pieces in any order."""
    parts = sorted(parts, key=lambda part: part.span.start_s)
    strips = [strip for part in parts for strip in part.strips]
    strips.sort(key=lambda strip: strip.belief)
    return replace(
        parts[0],
        span=Span.bare(0, parts[-1].span.stop_s),
        beats=join_blocks(part.beats for part in parts),
        strips=strips[:MOST_STRIPS],
    )
