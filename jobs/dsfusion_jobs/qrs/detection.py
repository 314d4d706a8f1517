"""From pieces of recordings to each recording's beats, on the executors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike
from pyspark import RDD
from pyspark.sql import DataFrame, SparkSession

from dsfusion_core.ecg.beats import Beats, blocks, join_blocks, without_margins
from dsfusion_core.ecg.fusion import fusion_block
from dsfusion_core.ecg.leads import check_leads, check_rate
from dsfusion_core.ecg.pan import pan_block
from dsfusion_core.ecg.paper import OPENING_S, paper_block
from dsfusion_core.ecg.scoring import Score, score_beats
from dsfusion_core.foundation.errors import check_choice
from dsfusion_core.foundation.spans import Span
from dsfusion_jobs.formats.recordings.channels import ecg_leads, standard_names
from dsfusion_jobs.formats.recordings.recording import Recording
from dsfusion_jobs.inputs.entries import Entry
from dsfusion_jobs.inputs.pieces import Failure, Piece, at_one_rate, guarded, pieces_of_array
from dsfusion_jobs.qrs.reference import read_reference
from dsfusion_jobs.runtime.blocks import to_frame
from dsfusion_jobs.runtime.session import check_executors
from dsfusion_jobs.runtime.tasks import by_number, map_capped

METHODS = ("fusion", "paper", "pan-tompkins")
STRIP_S = 8
BEATS = pa.schema(
    [("record", pa.string()), ("sample", pa.int64())]
    + [(name, pa.float64()) for name in ("time_s", "belief", "plausibility", "uncertainty", "rr_s")]
)
QUALITY = pa.schema(
    [("record", pa.string()), ("lead", pa.string()), ("time_s", pa.int64()), ("quality", pa.float64())]
)


@dataclass(frozen=True, eq=False)
class Strip:
    """A few seconds of the leads, for the report."""

    certainty: float
    start_s: int
    signals: np.ndarray
    units: list[str]


@dataclass(frozen=True, eq=False)
class Found:
    """The result of a piece, or of a whole recording."""

    entry: Entry
    span: Span
    leads: list[str]
    beats: Beats
    strips: list[Strip]
    notes: list[str]
    reference: tuple[np.ndarray, np.ndarray] | None

    @property
    def score(self) -> Score | None:
        return self.reference and score_beats(
            self.beats.samples, self.reference[0], self.beats.rate_hz, self.reference[1]
        )

    def beat_table(self) -> pa.Table:
        beats = self.beats
        numbers = (
            beats.samples / beats.rate_hz,
            beats.belief,
            beats.plausibility,
            beats.uncertainty,
            beats.intervals_s,
        )
        columns = (
            pa.repeat(self.entry.name, len(beats)),
            beats.samples,
            *(pa.array(x, from_pandas=True) for x in numbers),
        )
        return pa.table(list(columns), schema=BEATS)

    def quality_table(self) -> pa.Table:
        lead, second = np.indices(self.beats.quality.shape).reshape(2, -1)
        columns = (
            pa.repeat(self.entry.name, len(lead)),
            pa.array(self.leads).take(lead),
            second,
            self.beats.quality.ravel(),
        )
        return pa.table(list(columns), schema=QUALITY)


def cut(entry: Entry, recording: Recording, method: str, leads: Sequence[str] | None) -> list[Piece]:
    positions = ecg_leads(recording.channels, leads)
    channels = [recording.channels[k] for k in positions]
    rate_hz = max(channel.rate_hz for channel in channels)
    check_rate(rate_hz)
    opening = reference = None
    if method == "paper":
        opening = at_one_rate(
            recording.read(positions, Span.bare(0, min(OPENING_S, recording.duration_s))), channels
        )[0]
    if entry.annotations:
        reference = read_reference(entry.annotations, rate_hz, getattr(recording, "frame_rate_hz", rate_hz))
    return [
        Piece(entry, span, positions, (opening, None if span.start_s else reference))
        for span in blocks(recording.duration_s)
    ]


def _least_certain(piece: Piece, leads: np.ndarray, beats: Beats) -> list[Strip]:
    """The three stretches whose beats have the least belief, one to each half-minute at most."""
    times, span = beats.samples / beats.rate_hz, piece.span
    belief = np.convolve(np.pad(np.nan_to_num(beats.belief, nan=1.0), 1, constant_values=1), np.ones(3) / 3)[
        2:-2
    ]
    chosen: dict[float, float] = {} if len(beats) else {0.0: 1.0}
    for k in np.argsort(belief, kind="stable"):
        if len(chosen) < 3 and all(abs(times[k] - other) > 30 for other in chosen):
            chosen[times[k]] = belief[k]
    strips = []
    for middle_s, certainty in chosen.items():
        start_s = int(max(min(middle_s - STRIP_S / 2, span.stop_s - STRIP_S), span.start_s))
        first = round((start_s - span.low_s) * beats.rate_hz)
        signals = leads[:, first : first + round(STRIP_S * beats.rate_hz)].astype(np.float32)
        strips.append(Strip(certainty, start_s, signals, [channel.unit for channel in piece.channels]))
    return strips


def _detect(piece: Piece, method: str) -> Found:
    (leads, rate_hz), (opening, reference) = at_one_rate(piece.signals, piece.channels), piece.extra
    detect = {
        "fusion": fusion_block,
        "pan-tompkins": pan_block,
        "paper": partial(paper_block, opening=opening),
    }[method]
    beats = without_margins(detect(leads, rate_hz), piece.span)  # type: ignore[operator]
    strips = _least_certain(piece, leads, beats)
    return Found(
        piece.entry, piece.span, standard_names(piece.channels), beats, strips, piece.notes, reference
    )


def _gather(parts: list[Found | Failure]) -> Found | Failure:
    found = sorted((part for part in parts if isinstance(part, Found)), key=lambda part: part.span.start_s)
    if len(found) < len(parts):
        return min((part for part in parts if isinstance(part, Failure)), key=lambda part: part.reason)
    strips = sorted((strip for part in found for strip in part.strips), key=lambda strip: strip.certainty)[:6]
    first, whole = found[0], Span.bare(0, found[-1].span.stop_s)
    return Found(
        first.entry,
        whole,
        first.leads,
        join_blocks(part.beats for part in found),
        strips,
        first.notes,
        first.reference,
    )


def detect_pieces(pieces: "RDD[Piece | Failure]", method: str, records: int) -> "RDD[Found | Failure]":
    """One result for each recording, in order."""
    parts = map_capped(pieces, guarded(partial(_detect, method=method))).keyBy(lambda part: part.entry.number)
    return by_number(parts, min(records, pieces.getNumPartitions()), records).map(
        lambda group: _gather(group[1])
    )


def find_beats(recordings: "RDD[tuple[str, ArrayLike, float]]", method: str = "fusion") -> DataFrame:
    """The ``beats`` table of recordings given as (name, leads by samples, rate in Hz)."""
    check_choice("method", method, METHODS)
    check_executors(spark := SparkSession.active())

    def one(recording: tuple[str, ArrayLike, float]) -> pa.Table:
        pieces = pieces_of_array(
            recording[0], check_leads(*recording[1:]), recording[2], partial(cut, method=method, leads=None)
        )
        whole = _gather([_detect(piece, method) for piece in pieces])
        assert isinstance(whole, Found)
        return whole.beat_table()

    return to_frame(spark, map_capped(recordings, lambda items: map(one, items)), BEATS)
