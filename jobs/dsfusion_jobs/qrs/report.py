"""What the report on beats shows, gathered in bounded pieces."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pyspark import RDD

from dsfusion_jobs.qrs.detection import STRIP_S, Found, Strip
from dsfusion_jobs.reports.figures import PALETTE, WRONG, belief_against_uncertainty, figure, shorten
from dsfusion_jobs.reports.page import Section

_STRIPS, _LEADS, _CURVES, _DOTS = 6, 3, 8, 4000


@dataclass(frozen=True, eq=False)
class _Shown:
    record: str
    strip: Strip
    leads: list[str]
    rate_hz: float
    times_s: np.ndarray
    belief: np.ndarray
    quality: np.ndarray
    reference_s: np.ndarray


def _shown(found: Found, most: int) -> list[_Shown]:
    beats, shown = found.beats, []
    times, reference = beats.samples / beats.rate_hz, (found.reference or [np.empty(0)])[0] / beats.rate_hz
    for strip in found.strips[:most]:
        ours, theirs = (
            np.abs(values - strip.start_s - STRIP_S / 2) < STRIP_S / 2 for values in (times, reference)
        )
        quality = beats.quality[:, strip.start_s : strip.start_s + STRIP_S]
        shown.append(
            _Shown(
                found.entry.name,
                strip,
                found.leads,
                beats.rate_hz,
                times[ours],
                beats.belief[ours],
                quality,
                reference[theirs],
            )
        )
    return shown


def _strip(shown: _Shown, first: bool) -> Section:
    strip, rows = shown.strip, min(len(shown.leads), _LEADS)
    drawing = figure(8.8, 0.7 + 1.05 * rows)
    column = drawing.subplots(rows, 1, sharex=True, squeeze=False)[:, 0]
    for lead, axes in enumerate(column):
        signal = strip.signals[lead]
        axes.plot(
            strip.start_s + np.arange(len(signal)) / shown.rate_hz, signal, color="black", linewidth=0.6
        )
        at = ((shown.times_s - strip.start_s) * shown.rate_hz).round().astype(int).clip(0, len(signal) - 1)
        axes.plot(shown.times_s, signal[at], "o", color=WRONG, markersize=4)
        axes.set(
            ylabel=shorten(f"{shown.leads[lead]} ({strip.units[lead] or 'as stored'})", 16),
            xlim=(strip.start_s, strip.start_s + STRIP_S),
        )
        weight = axes.twinx()
        weight.stairs(
            shown.quality[lead],
            strip.start_s + np.arange(shown.quality.shape[1] + 1),
            fill=True,
            color=PALETTE[0],
            alpha=0.15,
        )
        weight.set(ylim=(0, 1), yticks=[0, 1], ylabel="Weight")
        for time_s in shown.reference_s:
            weight.plot(time_s, 0.04, "^", color=PALETTE[2], markersize=5)
    for time_s, belief in zip(shown.times_s[np.isfinite(shown.belief)], shown.belief, strict=False):
        column[0].text(
            time_s, 1.03, f"{belief:.2f}", transform=column[0].get_xaxis_transform(), ha="center", fontsize=7
        )
    column[-1].set_xlabel("Time (s)")
    caption = (
        "The least certain stretches come first. Dots are beats, with their belief above. Shading is the lead's "
        "weight. Triangles are reference beats, where there are any."
    )
    return Section(f"{shown.record}, from {strip.start_s:,} s", caption if first else "", drawing)


def _heart_rate(found: Found) -> tuple[str, np.ndarray, np.ndarray]:
    """The median in each of up to 300 equal spans."""
    span_s = max(5.0, found.span.stop_s / 300)
    spans = (found.beats.samples / found.beats.rate_hz // span_s).astype(int)
    medians = (
        pd.Series(60 / found.beats.intervals_s)
        .groupby(spans)
        .median()
        .reindex(range(int(found.span.stop_s // span_s) + 1))
    )
    return found.entry.name, (medians.index.to_numpy() + 0.5) * span_s / 60, medians.to_numpy()


def _dots(found: Found, stride: int) -> np.ndarray:
    score = found.score
    right = np.full(len(found.beats), np.nan) if score is None else ~score.is_false
    return np.array([found.beats.belief, found.beats.uncertainty, right])[
        :, found.entry.number % stride :: stride
    ]


def sections(results: "RDD[Found]", records: int, beats: int) -> list[Section]:
    each = -(-_STRIPS // records)
    strips = results.flatMap(lambda found: _shown(found, each)).takeOrdered(
        _STRIPS, lambda shown: (shown.strip.certainty, shown.record, shown.strip.start_s)
    )
    parts = [_strip(shown, k == 0) for k, shown in enumerate(strips)]
    if beats == 0:
        return parts
    drawing = figure(8.8, 3.2)
    axes = drawing.subplots()
    curves = results.filter(lambda found: len(found.beats) > 0).map(_heart_rate).take(_CURVES)
    for (name, minutes, bpm), colour in zip(curves, PALETTE, strict=False):
        axes.plot(minutes, bpm, ".-", markersize=2, color=colour, linewidth=1, label=shorten(name, 20))
    axes.set(xlabel="Time (min)", ylabel="Heart rate (beats a minute)")
    drawing.legend(loc="outside right upper", fontsize=8)
    some = f" The first {_CURVES} records with beats are drawn." if records > _CURVES else ""
    parts.append(
        Section(
            "Heart rate", f"Medians over short spans. The line breaks where no beat was found.{some}", drawing
        )
    )
    belief, uncertainty, right = np.concatenate(
        results.map(lambda found: _dots(found, -(-beats // _DOTS))).collect(), axis=1
    )
    if np.isfinite(belief).any():
        parts.append(
            belief_against_uncertainty(
                belief, uncertainty, right == 1 if np.isfinite(right).all() else None, beats
            )
        )
    return parts
