"""The report on beats. Executors reduce each recording to the little that is drawn."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from matplotlib.axes import Axes
from pyspark import RDD

from dsfusion_core.ecg import kinds, status
from dsfusion_jobs.qrs.detection import Detection
from dsfusion_jobs.qrs.strips import MOST_STRIPS, Strip
from dsfusion_jobs.reports.figures import PALETTE, WRONG, belief_against_uncertainty, figure, shorten
from dsfusion_jobs.reports.page import Section, table

# Chosen by hand, to keep the figures legible and the page small.
_MOST_LEADS = 3
_MOST_DOUBTFUL_STRIPS = 20
_MOST_CURVES = 8
_MOST_DOTS = 4000
_MOST_CURVE_POINTS = 300
_SHORTEST_SPAN_S = 5.0

_STRIP_CAPTION = (
    "The least certain stretches come first. Dots are usual beats, and crosses are premature or of another shape. "
    "Above each is its confidence, or its belief for the method paper. Blue shading is the lead's quality, and "
    "hatching is a gap, in which the detector gives no answer. Triangles are reference beats, where there are any."
)


@dataclass(frozen=True, eq=False)
class _AnnotatedStrip:
    """A strip, with the beats and the qualities that fall within it."""

    record: str
    strip: Strip
    leads: list[str]
    rate_hz: float
    times_s: np.ndarray
    trust: np.ndarray  # each beat's confidence, or its belief where there is none
    is_usual: np.ndarray
    gaps: tuple[status.Gap, ...]
    is_worst_of_doubtful: bool
    quality: np.ndarray  # (n_leads, n_seconds)
    reference_s: np.ndarray


@dataclass(frozen=True, eq=False)
class _HeartRateCurve:
    record: str
    minutes: np.ndarray
    bpm: np.ndarray


def _within(times_s: np.ndarray, strip: Strip) -> np.ndarray:
    return (times_s > strip.start_s) & (times_s < strip.start_s + strip.length_s)


def _annotated_strips(detection: Detection, most: int) -> list[_AnnotatedStrip]:
    beats = detection.beats
    times_s = beats.samples / beats.rate_hz
    reference_s = detection.reference.samples / beats.rate_hz if detection.reference else np.empty(0)
    trust = np.where(np.isnan(beats.confidence), beats.belief, beats.confidence)
    is_doubtful = beats.assess().status == status.DOUBTFUL
    return [
        _AnnotatedStrip(
            record=detection.entry.name,
            strip=strip,
            leads=detection.leads,
            rate_hz=beats.rate_hz,
            times_s=times_s[_within(times_s, strip)],
            trust=trust[_within(times_s, strip)],
            is_usual=beats.kind[_within(times_s, strip)] == kinds.USUAL,
            gaps=status.gaps_within(beats.gaps, strip.start_s, strip.start_s + strip.length_s),
            is_worst_of_doubtful=is_doubtful and strip is detection.strips[0],
            quality=beats.quality[:, strip.start_s : strip.start_s + strip.length_s],
            reference_s=reference_s[_within(reference_s, strip)],
        )
        for strip in detection.strips[:most]
    ]


def _draw_lead(axes: Axes, shown: _AnnotatedStrip, lead: int) -> None:
    # The trace, with a mark on each beat, and the gaps.
    start_s = shown.strip.start_s
    signal = shown.strip.signals[lead]
    axes.plot(start_s + np.arange(len(signal)) / shown.rate_hz, signal, color="black", linewidth=0.6)
    samples = ((shown.times_s - start_s) * shown.rate_hz).round().astype(int).clip(0, len(signal) - 1)
    for chosen, marker in ((shown.is_usual, "o"), (~shown.is_usual, "x")):
        axes.plot(shown.times_s[chosen], signal[samples[chosen]], marker, color=WRONG, markersize=5)
    for gap in shown.gaps:
        axes.axvspan(gap.start_s, gap.stop_s, fill=False, hatch="//", color="grey", alpha=0.4, linewidth=0)
    unit = shown.strip.units[lead] or "as stored"
    axes.set(
        ylabel=shorten(f"{shown.leads[lead]} ({unit})", 16), xlim=(start_s, start_s + shown.strip.length_s)
    )

    # On a second scale, the lead's quality and the reference beats.
    overlay = axes.twinx()
    edges_s = start_s + np.arange(shown.quality.shape[1] + 1)
    overlay.stairs(shown.quality[lead], edges_s, fill=True, color=PALETTE[0], alpha=0.15)
    overlay.set(ylim=(0, 1), yticks=[0, 1], ylabel="Quality")
    for time_s in shown.reference_s:
        overlay.plot(time_s, 0.04, "^", color=PALETTE[2], markersize=5)


def _strip_section(shown: _AnnotatedStrip, caption: str) -> Section:
    n_leads = min(len(shown.leads), _MOST_LEADS)
    drawing = figure(8.8, 0.7 + 1.05 * n_leads)
    panels = drawing.subplots(n_leads, 1, sharex=True, squeeze=False)[:, 0]
    for lead, axes in enumerate(panels):
        _draw_lead(axes, shown, lead)
    top = panels[0]
    for time_s, trust in zip(shown.times_s, shown.trust, strict=True):
        if np.isfinite(trust):
            top.text(
                time_s, 1.03, f"{trust:.2f}", transform=top.get_xaxis_transform(), ha="center", fontsize=7
            )
    panels[-1].set_xlabel("Time (s)")
    title = f"{shown.record}, from {shown.strip.start_s:,} s"
    if shown.is_worst_of_doubtful:
        title += ": the worst stretch of a doubtful record"
    return Section(title, caption, drawing)


def _doubtful_section(doubtful: pa.Table) -> Section:
    caption = (
        "Do not rely on these records' beats without a look. The usual causes are noise, a loose electrode and "
        "ventricular fibrillation. Give more leads if there are any, or leave out the stretches in the table gaps "
        "and the beats of low confidence."
    )
    worst_first = doubtful.sort_by([("estimated_error", "descending")])
    columns = ["record", "reason", "covered_share", "estimated_error"]
    return replace(table("Doubtful records", caption, worst_first.select(columns)), is_warning=True)


def _strip_sections(detections: "RDD[Detection]", n_records: int, n_doubtful: int) -> list[Section]:
    """The worst strip of each doubtful recording, then the least sure, of which none gives more than its share."""
    share = math.ceil(MOST_STRIPS / n_records)
    offered = detections.flatMap(lambda detection: _annotated_strips(detection, share))
    chosen = offered.takeOrdered(
        max(MOST_STRIPS, min(n_doubtful, _MOST_DOUBTFUL_STRIPS)),
        lambda shown: (not shown.is_worst_of_doubtful, -shown.strip.doubt, shown.record, shown.strip.start_s),
    )
    return [_strip_section(shown, _STRIP_CAPTION if k == 0 else "") for k, shown in enumerate(chosen)]


def _heart_rate_curve(detection: Detection) -> _HeartRateCurve:
    """The median in each of some equal spans, and NaN in one with no interval."""
    beats = detection.beats
    duration_s = detection.span.stop_s
    span_s = max(_SHORTEST_SPAN_S, duration_s / _MOST_CURVE_POINTS)
    span_of_each_beat = (beats.samples / beats.rate_hz // span_s).astype(int)
    every_span = np.arange(int(duration_s // span_s) + 1)
    medians = pd.Series(60 / beats.intervals_s).groupby(span_of_each_beat).median().reindex(every_span)
    return _HeartRateCurve(detection.entry.name, (every_span + 0.5) * span_s / 60, medians.to_numpy())


def _heart_rate_section(detections: "RDD[Detection]", n_records: int) -> Section:
    with_beats = detections.filter(lambda detection: len(detection.beats) > 0)
    curves = with_beats.map(_heart_rate_curve).take(_MOST_CURVES)
    drawing = figure(8.8, 3.2)
    axes = drawing.subplots()
    for curve, colour in zip(curves, PALETTE, strict=False):
        label = shorten(curve.record, 20)
        axes.plot(curve.minutes, curve.bpm, ".-", markersize=2, color=colour, linewidth=1, label=label)
    axes.set(xlabel="Time (min)", ylabel="Heart rate (beats a minute)")
    drawing.legend(loc="outside right upper", fontsize=8)
    caption = "Medians over short spans. The line breaks where no beat was found."
    if n_records > _MOST_CURVES:
        caption += f" The first {_MOST_CURVES} records with beats are drawn."
    return Section("Heart rate", caption, drawing)


def _dots(detection: Detection, stride: int) -> np.ndarray:
    """For every ``stride``-th beat, as three rows: its belief, its uncertainty, and whether it is right or NaN."""
    beats = detection.beats
    score = detection.score()
    is_right = np.full(len(beats), np.nan) if score is None else ~score.is_false
    first = detection.entry.number % stride  # so that many short recordings do not each give a dot
    return np.array([beats.belief, beats.uncertainty, is_right])[:, first::stride]


def _belief_sections(detections: "RDD[Detection]", n_beats: int) -> list[Section]:
    """None for a detector without masses. Right and wrong are told apart only if every beat was scored."""
    stride = math.ceil(n_beats / _MOST_DOTS)
    dots = detections.map(lambda detection: _dots(detection, stride)).collect()
    belief, uncertainty, right = np.concatenate(dots, axis=1)
    if not np.isfinite(belief).any():
        return []
    is_right = right == 1 if np.isfinite(right).all() else None
    return [belief_against_uncertainty(belief, uncertainty, is_right, n_beats)]


def sections(
    detections: "RDD[Detection]", records: pa.Table, scores: pa.Table, n_beats: int
) -> list[Section]:
    """The doubtful records, the figures, and then the tables."""
    doubtful = records.filter(pc.equal(records["status"], status.DOUBTFUL))
    parts = [_doubtful_section(doubtful)] if len(doubtful) else []
    parts += _strip_sections(detections, len(records), len(doubtful))
    if n_beats:
        parts.append(_heart_rate_section(detections, len(records)))
        parts += _belief_sections(detections, n_beats)
    if len(scores):
        caption = (
            "Error is false plus missed beats over reference beats, matched within the window, in seconds."
        )
        parts.append(table("Scores", caption, scores))
    parts.append(table("Records", "", records))
    return parts
