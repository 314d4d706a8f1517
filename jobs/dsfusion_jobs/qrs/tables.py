"""The tables of ``qrs``. Executors make the three large ones, and the driver the others, from summaries."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dsfusion_core.ecg.kinds import USUAL
from dsfusion_core.ecg.shapes import NO_GROUP
from dsfusion_core.ecg.status import Assessment
from dsfusion_jobs.formats.recordings.entries import Entry
from dsfusion_jobs.qrs.detection import Detection

BEATS = pa.schema(
    {
        "record": pa.string(),
        "sample": pa.int64(),
        "time_s": pa.float64(),
        "belief": pa.float64(),
        "plausibility": pa.float64(),
        "uncertainty": pa.float64(),
        "rr_s": pa.float64(),
        "confidence": pa.float64(),
        "kind": pa.string(),
        "shape_group": pa.int64(),
        "nn_s": pa.float64(),
    }
)
GAPS = pa.schema(
    {"record": pa.string(), "start_s": pa.float64(), "end_s": pa.float64(), "reason": pa.string()}
)
QUALITY = pa.schema(
    {"record": pa.string(), "lead": pa.string(), "time_s": pa.int64(), "quality": pa.float64()}
)
_RECORDS = pa.schema(
    {
        "record": pa.string(),
        "subject": pa.string(),
        "label": pa.string(),
        "status": pa.string(),
        "leads": pa.string(),
        "beats": pa.int64(),
        "rate_hz": pa.float64(),
        "duration_s": pa.float64(),
        "heart_rate_bpm": pa.float64(),
        "mean_belief": pa.float64(),
        "reason": pa.string(),
        "covered_share": pa.float64(),
        "estimated_error": pa.float64(),
        "usual_share": pa.float64(),
        "time_scale": pa.float64(),
    }
)
_SCORES = pa.schema(
    {
        "record": pa.string(),
        "reference": pa.int64(),
        "false": pa.int64(),
        "missed": pa.int64(),
        "error": pa.float64(),
        "sensitivity": pa.float64(),
        "precision": pa.float64(),
        "window_s": pa.float64(),
    }
)


def _nan_as_null(values: np.ndarray) -> pa.Array:
    return pa.array(values, from_pandas=True)


def beats_table(detection: Detection) -> pa.Table:
    """A recording's rows of ``beats``."""
    beats = detection.beats
    columns = {
        "record": pa.repeat(detection.entry.name, len(beats)),
        "sample": beats.samples,
        "time_s": beats.samples / beats.rate_hz,
        "belief": _nan_as_null(beats.belief),
        "plausibility": _nan_as_null(beats.plausibility),
        "uncertainty": _nan_as_null(beats.uncertainty),
        "rr_s": _nan_as_null(beats.intervals_s),
        "confidence": _nan_as_null(beats.confidence),
        "kind": pa.array(beats.kind.tolist(), pa.string()),
        "shape_group": pa.array(beats.shape_group, mask=beats.shape_group == NO_GROUP),
        "nn_s": _nan_as_null(beats.normal_intervals_s),
    }
    return pa.table(columns, schema=BEATS)


def gaps_table(detection: Detection) -> pa.Table:
    """A recording's rows of ``gaps``."""
    rows = [
        {"record": detection.entry.name, "start_s": gap.start_s, "end_s": gap.stop_s, "reason": gap.reason}
        for gap in detection.beats.gaps
    ]
    return pa.Table.from_pylist(rows, GAPS)


def quality_table(detection: Detection) -> pa.Table:
    """A recording's rows of ``quality``: every second of its first lead, then of the next."""
    quality = detection.beats.quality
    lead_numbers, seconds = np.indices(quality.shape).reshape(2, -1)
    columns = {
        "record": pa.repeat(detection.entry.name, quality.size),
        "lead": pa.array(detection.leads).take(lead_numbers),
        "time_s": seconds,
        "quality": quality.ravel(),
    }
    return pa.table(columns, schema=QUALITY)


@dataclass(frozen=True)
class BeatCounts:
    """The numbers of reference, false and missed beats."""

    reference: int
    false: int
    missed: int
    window_s: float | None = None  # within which they were matched


@dataclass(frozen=True)
class DetectionSummary:
    """The little that the driver needs of a recording."""

    entry: Entry
    leads: list[str]
    n_beats: int
    n_quality_rows: int
    n_gaps: int
    rate_hz: float
    duration_s: float
    heart_rate_bpm: float | None
    mean_belief: float | None
    usual_share: float | None
    time_scale: float | None
    assessment: Assessment
    counts: BeatCounts | None  # None without reference beats
    notes: list[str]


def summarise(detection: Detection) -> DetectionSummary:
    """Reduce a recording's result to its summary."""
    beats = detection.beats
    intervals_s = beats.intervals_s[np.isfinite(beats.intervals_s)]
    counts = None
    if (score := detection.score()) and detection.reference:
        counts = BeatCounts(score.reference, score.false, score.missed, detection.reference.window_s)
    return DetectionSummary(
        entry=detection.entry,
        leads=detection.leads,
        n_beats=len(beats),
        n_quality_rows=beats.quality.size,
        n_gaps=len(beats.gaps),
        rate_hz=beats.rate_hz,
        duration_s=detection.span.stop_s,
        heart_rate_bpm=60 / intervals_s.mean() if len(intervals_s) else None,
        mean_belief=beats.belief.mean() if np.isfinite(beats.belief).any() else None,
        usual_share=float(np.mean(beats.kind == USUAL)) if len(beats) else None,
        time_scale=beats.time_scale if len(beats) else None,
        assessment=beats.assess(),
        counts=counts,
        notes=detection.notes,
    )


def records_table(summaries: list[DetectionSummary]) -> pa.Table:
    """The table ``records``, which ends with the manifest's own columns."""
    rows = [
        {
            "record": summary.entry.name,
            "subject": summary.entry.subject,
            "label": summary.entry.label,
            "status": summary.assessment.status,
            "leads": "|".join(summary.leads),
            "beats": summary.n_beats,
            "rate_hz": summary.rate_hz,
            "duration_s": summary.duration_s,
            "heart_rate_bpm": summary.heart_rate_bpm,
            "mean_belief": summary.mean_belief,
            "reason": summary.assessment.reason,
            "covered_share": summary.assessment.covered_share,
            "estimated_error": summary.assessment.estimated_error,
            "usual_share": summary.usual_share,
            "time_scale": summary.time_scale,
        }
        for summary in summaries
    ]
    records = pa.Table.from_pylist(rows, _RECORDS)
    for name in summaries[0].entry.columns:
        values = pa.array([summary.entry.columns[name] for summary in summaries])
        records = records.append_column(f"manifest_{name}" if name in _RECORDS.names else name, values)
    return records


def _ratio(part: int, whole: int) -> float | None:
    return part / whole if whole else None


def _score_row(record: str, counts: BeatCounts) -> dict[str, object]:
    hits = counts.reference - counts.missed
    return {
        "record": record,
        "reference": counts.reference,
        "false": counts.false,
        "missed": counts.missed,
        "error": _ratio(counts.false + counts.missed, counts.reference),
        "sensitivity": _ratio(hits, counts.reference),
        "precision": _ratio(hits, hits + counts.false),
        "window_s": counts.window_s,
    }


def scores_table(summaries: list[DetectionSummary]) -> pa.Table:
    """The table ``scores``: a row for each recording with reference beats, and if there are any, their total."""
    scored = [(summary.entry.name, summary.counts) for summary in summaries if summary.counts]
    rows = [_score_row(record, counts) for record, counts in scored]
    if scored:
        total = BeatCounts(
            reference=sum(counts.reference for _, counts in scored),
            false=sum(counts.false for _, counts in scored),
            missed=sum(counts.missed for _, counts in scored),
        )
        rows.append(_score_row("total", total))
    return pa.Table.from_pylist(rows, _SCORES)
