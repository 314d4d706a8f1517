"""The work on one recording: plan its pieces, find the beats of each, and join them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dsfusion_core.ecg.beats import Beats, blocks, join_blocks, without_margins
from dsfusion_core.ecg.fusion import fusion_block
from dsfusion_core.ecg.leads import check_rate
from dsfusion_core.ecg.pan import pan_block
from dsfusion_core.ecg.paper import OPENING_S, paper_block
from dsfusion_core.ecg.scales import HeartRateRange
from dsfusion_core.ecg.scoring import Score, score_beats
from dsfusion_core.foundation.errors import InputError, check_choice
from dsfusion_core.foundation.spans import Span
from dsfusion_jobs.formats.recordings.channels import ecg_leads, standard_names
from dsfusion_jobs.formats.recordings.entries import Entry
from dsfusion_jobs.formats.recordings.pieces import Piece, at_one_rate
from dsfusion_jobs.formats.recordings.recording import Recording
from dsfusion_jobs.qrs.reference import ReferenceBeats, read_reference
from dsfusion_jobs.qrs.strips import MOST_STRIPS, Strip, worst_strips

METHODS = ("fusion", "paper", "pan-tompkins")


@dataclass(frozen=True, eq=False)
class _PieceContext:
    """What a piece needs from the rest of its recording. It travels as the piece's ``extra``."""

    opening: np.ndarray | None  # the leads over the first 20 s, for the method ``paper``
    reference: ReferenceBeats | None  # only the first piece carries it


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
        reference = self.reference
        if reference is None:
            return None
        return score_beats(
            self.beats.samples,
            reference.samples,
            self.beats.rate_hz,
            reference.ignored_spans,
            reference.window_s,
        )


def check_method(method: str, heart_rate_bpm: HeartRateRange | None) -> None:
    """Refuse an unknown method, and a heart rate that the method would ignore."""
    check_choice("method", method, METHODS)
    if heart_rate_bpm is not None and method != "fusion":
        raise InputError(f"only the method fusion takes a heart rate; {method} is for adult humans alone.")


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


def detect_piece(piece: Piece, method: str, heart_rate_bpm: HeartRateRange) -> Detection:
    """The beats of one piece, on the recording's clock."""
    leads, rate_hz = at_one_rate(piece.signals, piece.channels)
    context: _PieceContext = piece.extra
    if method == "paper":
        assert context.opening is not None
        beats = paper_block(leads, rate_hz, context.opening)
    elif method == "pan-tompkins":
        beats = pan_block(leads, rate_hz)
    else:
        beats = fusion_block(leads, rate_hz, heart_rate_bpm)
    beats = without_margins(beats, piece.span)
    return Detection(
        entry=piece.entry,
        span=piece.span,
        leads=standard_names(piece.channels),
        beats=beats,
        strips=worst_strips(piece, leads, beats),
        notes=piece.notes,
        reference=context.reference,
    )


def join_pieces(parts: list[Detection]) -> Detection:
    """A recording's result, from those of all its pieces in any order."""
    parts = sorted(parts, key=lambda part: part.span.start_s)
    strips = [strip for part in parts for strip in part.strips]
    strips.sort(key=lambda strip: -strip.doubt)
    return replace(
        parts[0],
        span=Span.bare(0, parts[-1].span.stop_s),
        beats=join_blocks(part.beats for part in parts),
        strips=strips[:MOST_STRIPS],
    )
