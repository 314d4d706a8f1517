"""Find heartbeats by fusing ECG leads."""

import re
from functools import partial
from typing import cast

from pyspark import RDD

from dsfusion_core.ecg import status
from dsfusion_core.foundation.errors import listing, many
from dsfusion_jobs.formats.recordings.physionet import beat_annotations
from dsfusion_jobs.inputs.entries import list_entries
from dsfusion_jobs.inputs.pieces import Failure, read_pieces, skip_failed, warn_of_notes
from dsfusion_jobs.qrs import tables
from dsfusion_jobs.qrs.detection import Detection, plan_pieces
from dsfusion_jobs.qrs.report import sections
from dsfusion_jobs.qrs.settings import Settings
from dsfusion_jobs.qrs.tables import DetectionSummary
from dsfusion_jobs.qrs.transform import detect_recordings
from dsfusion_jobs.reports.page import write_report
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.runtime.tasks import one_partition_at_a_time

TABLES = ("beats", "quality", "gaps", "records", "scores")

# What a record's name may hold and a path within the run's folder may not: a part of only dots, or a colon.
_UNSAFE_IN_PATH = re.compile(r"(^|/)\.+(?=/|$)|:")
_MOST_REASONS = 8  # doubtful records that get a warning of their own


def _summary_or_failure(outcome: Detection | Failure) -> DetectionSummary | Failure:
    return outcome if isinstance(outcome, Failure) else tables.summarise(outcome)


def _annotation_file(detection: Detection) -> tuple[str, bytes]:
    """The path, within the run's folder, and the content of a recording's WFDB annotations."""
    name = _UNSAFE_IN_PATH.sub("_", detection.entry.name).lstrip("/")
    return f"annotations/{name}.qrs", beat_annotations(detection.beats.samples, detection.beats.rate_hz)


def _write_beats(run: Run, detections: "RDD[Detection]", summaries: list[DetectionSummary]) -> None:
    n_beats = sum(summary.n_beats for summary in summaries)
    run.write_spread("beats", tables.BEATS, detections.map(tables.beats_table), n_beats)
    n_quality_rows = sum(summary.n_quality_rows for summary in summaries)
    run.write_spread("quality", tables.QUALITY, detections.map(tables.quality_table), n_quality_rows)
    n_gaps = sum(summary.n_gaps for summary in summaries)
    run.write_spread("gaps", tables.GAPS, detections.map(tables.gaps_table), n_gaps)
    for path, content in one_partition_at_a_time(detections.map(_annotation_file)):
        run.storage.write(f"{run.folder}/{path}", content)


def _with_status(summaries: list[DetectionSummary], wanted: str) -> list[DetectionSummary]:
    return [summary for summary in summaries if summary.assessment.status == wanted]


def _warn(run: Run, summaries: list[DetectionSummary]) -> None:
    warn_of_notes(run, ((summary.entry.name, note) for summary in summaries for note in summary.notes))
    if silent := [summary.entry.name for summary in _with_status(summaries, status.NO_BEATS)]:
        run.warn(f"No beats in {listing(silent)}: no lead shows a heartbeat.")

    doubtful = _with_status(summaries, status.DOUBTFUL)
    for summary in doubtful[:_MOST_REASONS]:
        run.warn(f"The beats of {summary.entry.name!r} are doubtful: {summary.assessment.reason}.")
    if others := [summary.entry.name for summary in doubtful[_MOST_REASONS:]]:
        run.warn(f"So are those of {listing(others)}. The table records gives the reasons.")


def _headline(run: Run, summaries: list[DetectionSummary]) -> str:
    headline = f"Found {many(run.counts['beats'], 'beat')} in {many(len(summaries), 'record')}"
    if (error := run.results.get("error")) is not None:
        headline += f": {error:.2%} false or missed, against {run.results['reference']:,} reference beats"
    if n_doubtful := len(_with_status(summaries, status.DOUBTFUL)):
        headline += f". {many(n_doubtful, 'record')} {'is' if n_doubtful == 1 else 'are'} doubtful"
    return f"{headline}."


def run(run: Run, settings: Settings) -> None:
    """Read the recordings, find their beats, and write the tables and the report."""
    with run.step("detect", "Finding beats"):
        entries = list_entries(
            run, settings.records, settings.hints(), settings.reference.lstrip("."), where=settings.where
        )
        pieces = read_pieces(run, entries, partial(plan_pieces, method=settings.method, leads=settings.leads))
        outcomes = run.keep(detect_recordings(pieces, settings.method, settings.heart_rate, len(entries)))
        collected = outcomes.map(_summary_or_failure).collect()
    failures = [outcome for outcome in collected if isinstance(outcome, Failure)]
    skip_failed(run, failures, len(entries), settings.strict)
    summaries = [outcome for outcome in collected if isinstance(outcome, DetectionSummary)]
    detections = cast("RDD[Detection]", outcomes.filter(lambda outcome: isinstance(outcome, Detection)))

    records = tables.records_table(summaries)
    scores = tables.scores_table(summaries)
    with run.step("write", "Writing"):
        _write_beats(run, detections, summaries)
        run.write_table("records", records)
        run.write_table("scores", scores)
    if len(scores):
        total = scores.drop_columns(["record", "window_s"]).to_pylist()[-1]
        run.results |= total

    _warn(run, summaries)
    run.headline = _headline(run, summaries)
    with run.step("report", "Drawing the report"):
        write_report(run, sections(detections, records, scores, run.counts["beats"]))
