"""Find heartbeats by fusing ECG leads."""

import re
from functools import partial
from typing import Any, Literal, cast

import numpy as np
import pyarrow as pa
from pydantic import Field
from pyspark import RDD

from dsfusion_core.foundation.errors import listing, many
from dsfusion_jobs.formats.recordings.physionet import beat_annotations
from dsfusion_jobs.inputs.entries import RecordsSettings, list_entries
from dsfusion_jobs.inputs.pieces import Failure, read_pieces, skip_failed, warn_of_notes
from dsfusion_jobs.qrs.detection import BEATS, QUALITY, Found, cut, detect_pieces
from dsfusion_jobs.qrs.report import sections
from dsfusion_jobs.reports.page import table, write_report
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.runtime.tasks import one_partition_at_a_time

TABLES = ("beats", "quality", "records", "scores")

_SCORES = pa.schema(
    [("record", pa.string())]
    + [(name, pa.int64()) for name in ("reference", "false", "missed")]
    + [(name, pa.float64()) for name in ("error", "sensitivity", "precision")]
)
_RECORDS = pa.schema(
    [(name, pa.string()) for name in ("record", "subject", "label", "status", "leads")]
    + [("beats", pa.int64())]
    + [(name, pa.float64()) for name in ("rate_hz", "duration_s", "heart_rate_bpm", "mean_belief")]
)


class Settings(RecordsSettings):
    method: Literal["fusion", "paper", "pan-tompkins"] = Field(
        "fusion",
        description="fusion weighs every lead; paper is Napoli's template fusion; pan-tompkins reads one lead.",
    )
    reference: str = Field(
        "atr", description="Score against annotation files with this ending, where they exist."
    )


def _summary(found: Found) -> dict[str, Any]:
    beats, entry, score = found.beats, found.entry, found.score
    intervals = beats.intervals_s[np.isfinite(beats.intervals_s)]
    return {
        "record": entry.name,
        "subject": entry.subject,
        "label": entry.label,
        "status": "ok" if len(beats) else "no beats",
        "leads": "|".join(found.leads),
        "beats": len(beats),
        "rate_hz": beats.rate_hz,
        "duration_s": found.span.stop_s,
        "heart_rate_bpm": 60 / intervals.mean() if len(intervals) else None,
        "mean_belief": beats.belief.mean() if np.isfinite(beats.belief).any() else None,
        "counts": score and (score.reference, score.false, score.missed),
        "quality_rows": beats.quality.size,
        "notes": found.notes,
        "carried": entry.columns,
    }


def _score(record: str, reference: int, false: int, missed: int) -> dict[str, Any]:
    hits = reference - missed
    ratios = {
        "error": (false + missed, reference),
        "sensitivity": (hits, reference),
        "precision": (hits, hits + false),
    }
    counts = {"record": record, "reference": reference, "false": false, "missed": missed}
    return counts | {name: part / whole if whole else None for name, (part, whole) in ratios.items()}


def _write(run: Run, results: "RDD[Found]", rows: list[dict[str, Any]]) -> tuple[pa.Table, pa.Table]:
    run.write_spread("beats", BEATS, results.map(Found.beat_table), sum(row["beats"] for row in rows))
    run.write_spread(
        "quality", QUALITY, results.map(Found.quality_table), sum(row["quality_rows"] for row in rows)
    )
    files = results.map(
        lambda found: (found.entry.name, beat_annotations(found.beats.samples, found.beats.rate_hz))
    )
    for name, content in one_partition_at_a_time(files):
        safe = re.sub(r"(^|/)\.+(?=/|$)|:", "_", name).lstrip("/")
        run.storage.write(f"{run.folder}/annotations/{safe}.qrs", content)
    records = pa.Table.from_pylist(rows, _RECORDS)
    for name in rows[0]["carried"]:
        records = records.append_column(
            f"manifest_{name}" if name in _RECORDS.names else name,
            pa.array([row["carried"][name] for row in rows]),
        )
    run.write_table("records", records)
    scored = [_score(row["record"], *row["counts"]) for row in rows if row["counts"]]
    total = (
        [_score("total", *np.sum([row["counts"] for row in rows if row["counts"]], axis=0).tolist())]
        if scored
        else []
    )
    scores = pa.Table.from_pylist(scored + total, _SCORES)
    run.write_table("scores", scores)
    run.results |= {name: value for row in total for name, value in row.items() if name != "record"}
    return records, scores


def run(run: Run, settings: Settings) -> None:
    with run.step("detect", "Finding beats"):
        entries = list_entries(run, settings.records, settings.hints(), settings.reference.lstrip("."))
        pieces = read_pieces(run, entries, partial(cut, method=settings.method, leads=settings.leads))
        outcomes = run.keep(detect_pieces(pieces, settings.method, len(entries)))
        summaries = outcomes.map(
            lambda found: found if isinstance(found, Failure) else _summary(found)
        ).collect()
    skip_failed(run, (row for row in summaries if isinstance(row, Failure)), len(entries), settings.strict)
    rows = [row for row in summaries if not isinstance(row, Failure)]
    results = cast("RDD[Found]", outcomes.filter(lambda found: isinstance(found, Found)))
    with run.step("write", "Writing"):
        records, scores = _write(run, results, rows)
    warn_of_notes(run, ((row["record"], note) for row in rows for note in row["notes"]))
    if silent := [row["record"] for row in rows if not row["beats"]]:
        run.warn(f"No beats in {listing(silent)}: no lead shows a heartbeat.")
    error = run.results.get("error")
    run.headline = f"Found {many(run.counts['beats'], 'beat')} in {many(len(rows), 'record')}" + (
        "."
        if error is None
        else f": {error:.2%} false or missed, against {run.results['reference']:,} reference beats."
    )
    with run.step("report", "Drawing the report"):
        scoring = [
            table(
                "Scores",
                "Error is false plus missed beats over reference beats, matched within 150 ms.",
                scores,
            )
        ]
        figures = sections(results, len(rows), run.counts["beats"])
        write_report(run, [*figures, *(scoring if len(scores) else []), table("Records", "", records)])
