"""From a piece of a recording to its rows."""

from collections import Counter
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np
from scipy.signal import resample_poly

from dsfusion_core.ecg.leads import bridged, share_dead
from dsfusion_core.eeg import clean
from dsfusion_core.features import FeatureSet, Windows
from dsfusion_core.features.heart import normal_intervals
from dsfusion_core.features.sets import over_windows
from dsfusion_core.foundation.spans import Span
from dsfusion_jobs.features.labels import window_labels
from dsfusion_jobs.features.planning import Mixture, Plan
from dsfusion_jobs.features.recipe import Recipe
from dsfusion_jobs.formats.recordings.recording import Channel
from dsfusion_jobs.inputs.entries import Entry
from dsfusion_jobs.inputs.pieces import Piece, at_one_rate

Key = tuple[str, str, str]
"""A feature's modality, channel and name. The channel of the heart is empty text."""
_MOST_DEAD = 0.01
_SAMPLE_S = 30


@dataclass(frozen=True, eq=False)
class Sample:
    """The start of an EEG channel before and after cleaning, for the report."""

    record: str
    channel: str
    before: np.ndarray
    after: np.ndarray
    rejected: np.ndarray
    rate_hz: float


@dataclass(eq=False)
class Census:
    """What a piece gave, apart from its rows. Pieces of one recording merge."""

    entry: Entry
    rows: int = 0
    units: dict[Key, str] = field(default_factory=dict)
    left_out: Counter[str] = field(default_factory=Counter)
    undefined: Counter[tuple[str, str]] = field(default_factory=Counter)
    samples: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    leads: list[str] = field(default_factory=list)
    eeg_rates_hz: set[float] = field(default_factory=set)

    def __add__(self, other: "Census") -> "Census":
        counters = (
            self.left_out + other.left_out,
            self.undefined + other.undefined,
            self.samples + other.samples,
        )
        rates = self.eeg_rates_hz | other.eeg_rates_hz
        return Census(
            self.entry,
            self.rows + other.rows,
            self.units | other.units,
            *counters,
            self.notes,
            self.leads,
            rates,
        )


@dataclass(eq=False)
class Rows:
    """times: (3, rows), the start, the end and the start of the longest look back. beats: (2, n), times and RR."""

    census: Census
    plan: Plan
    times: np.ndarray
    labels: np.ndarray
    keys: list[Key]
    values: np.ndarray
    beats: np.ndarray
    sample: Sample | None

    @property
    def entry(self) -> Entry:
        return self.census.entry


@dataclass(frozen=True, eq=False)
class _Source:
    """A signal that is ready for its sets, and where it is dead or was rejected."""

    whole: Windows
    unit: str
    dead: np.ndarray
    rejected: np.ndarray


class _Extractor:
    def __init__(self, piece: Piece, recipe: Recipe, sets: dict[str, FeatureSet]) -> None:
        self.piece, self.plan, self.recipe, self.sets = piece, piece.extra, recipe, sets
        self.census = Census(piece.entry, notes=piece.notes, leads=list(self.plan.signals.get("ecg", ())))
        self.beats, self.sample = [np.empty((2, 0))], list[Sample]()

    def _read(self, position: int, span: Span) -> np.ndarray:
        k = self.piece.positions.index(position)
        wanted, first = (
            span.samples(self.piece.channels[k].rate_hz),
            self.piece.span.samples(self.piece.channels[k].rate_hz).start,
        )
        return self.piece.signals[k][wanted.start - first : wanted.stop - first]

    def _channel(self, mixture: Mixture) -> Channel:
        return self.piece.channels[self.piece.positions.index(next(iter(mixture)))]

    def _windows(self, signal: np.ndarray, rate_hz: float) -> Windows:
        return Windows(
            np.require(signal, float, ["C", "W"]), rate_hz, np.empty(0, int), 0, self.recipe.smoothing
        )

    def _eeg(self, name: str, mixture: Mixture, span: Span) -> _Source:
        recipe, rate_hz = self.recipe, self._channel(mixture).rate_hz
        parts = np.array([weight * self._read(k, span) for k, weight in mixture.items()])
        dead = np.max(bridged(parts, rate_hz)[1], axis=0)
        raw = np.where(dead, np.nan, parts.sum(axis=0))
        signal, rejected = clean(
            raw, rate_hz, recipe.reject, recipe.highpass, recipe.notch, recipe.wavelet_cleaning
        )
        own = slice(round((span.start_s - span.low_s) * rate_hz), round((span.stop_s - span.low_s) * rate_hz))
        self.census.samples.update(
            all=len(dead[own]), dead=int(dead[own].sum()), rejected=int(rejected[own].sum())
        )
        if self.piece.span.start_s == 0 and not self.sample and not dead[: round(rate_hz)].any():
            shown = (values[: round(_SAMPLE_S * rate_hz)].copy() for values in (raw, signal, rejected))
            self.sample.append(Sample(self.piece.entry.name, name, *shown, rate_hz))  # type: ignore[call-arg, arg-type]
        if recipe.resample and recipe.resample != rate_hz:
            ratio = Fraction(recipe.resample / rate_hz).limit_denominator(2000)
            signal, rate_hz = (
                resample_poly(signal, ratio.numerator, ratio.denominator, padtype="line"),
                rate_hz * ratio,
            )
            nearest = (np.arange(len(signal)) / float(ratio)).astype(int).clip(0, len(dead) - 1)
            dead, rejected = dead[nearest], rejected[nearest]
        self.census.eeg_rates_hz.add(round(rate_hz, 2))
        return _Source(self._windows(signal, rate_hz), "uV", dead, rejected)

    def _ecg(self, leads: dict[str, Mixture], span: Span) -> _Source:
        signals, rate_hz = at_one_rate(
            [self._read(min(lead), span) for lead in leads.values()],
            [self._channel(lead) for lead in leads.values()],
        )
        whole, dead = self._windows(signals, rate_hz), np.min(bridged(signals, rate_hz)[1], axis=0)
        if self.recipe.labels == "engagement":
            ends, lengths = normal_intervals(whole)
            times = span.low_s + ends / rate_hz
            self.beats.append(
                np.array([times, lengths / rate_hz])[
                    :, np.isfinite(lengths) & (times >= span.start_s) & (times < span.stop_s)
                ]
            )
        return _Source(whole, self._channel(next(iter(leads.values()))).unit, dead, np.zeros(len(dead), bool))

    def _source(self, modality: str, name: str, span: Span) -> _Source:
        if modality == "ecg":
            return self._ecg(self.plan.signals["ecg"], span)
        mixture = self.plan.signals[modality][name]
        if modality == "eeg":
            return self._eeg(name, mixture, span)
        signal, channel = self._read(min(mixture), span), self._channel(mixture)
        return _Source(
            self._windows(signal, channel.rate_hz),
            channel.unit,
            ~np.isfinite(signal),
            np.zeros(len(signal), bool),
        )

    def _times(self, span: Span) -> np.ndarray:
        window_s, step_s = self.recipe.timing(self.plan.epoch_s)
        origin_s = span.start_s if self.plan.epoch_s else 0.0
        first, last = (
            int(np.ceil((edge_s - origin_s) / step_s - 1e-9)) for edge_s in (span.start_s, span.stop_s)
        )
        starts = (origin_s + step_s * np.arange(first, last)).round(9)
        starts = starts[starts + window_s <= span.high_s + 1e-9]
        longest_s = max([window_s, *self.recipe.lookback.values()])
        return np.array(
            [starts, starts + window_s, np.maximum(starts + window_s - longest_s, origin_s)]
        ).round(9)

    def stretch(self, span: Span) -> tuple[np.ndarray, np.ndarray, dict[Key, np.ndarray]]:
        """The times, labels and features of the windows that start in an unbroken stretch."""
        times, columns, undefined = (
            self._times(span),
            dict[Key, np.ndarray](),
            list[tuple[tuple[str, str], np.ndarray]](),
        )
        count, alive = times.shape[1], dict[bool, np.ndarray]()
        for modality, signals in self.plan.signals.items() if count else ():
            for name in [""][: len(signals)] if modality == "ecg" else signals:
                source = self._source(modality, name, span)
                rate_hz, marks = source.whole.rate_hz, np.array([source.dead, source.rejected])
                stops = ((times[1] * rate_hz).round().astype(int) - round(span.low_s * rate_hz)).clip(
                    0, marks.shape[1]
                )
                own = round((times[1, 0] - times[0, 0]) * rate_hz)
                live = share_dead(marks[:1], stops - own, stops)[0] <= (
                    _MOST_DEAD if modality == "eeg" else 0.5 if modality == "other" else 0.1
                )
                alive[modality != "other"] = alive.get(modality != "other", False) | live
                for set_name, chosen in self.sets.items():
                    if chosen.modality == modality:
                        lengths = np.minimum(
                            max(own, round(self.recipe.lookback.get(set_name, 0) * rate_hz)), stops
                        )
                        dead, rejected = share_dead(marks, stops - lengths, stops)
                        usable = (
                            live
                            & (rejected <= self.recipe.most_rejected)
                            & (dead <= _MOST_DEAD if modality == "eeg" else True)
                        )
                        for feature, values in over_windows(
                            chosen, source.whole, stops - lengths, lengths
                        ).items():
                            unit = chosen.units.get(feature, chosen.units.get(feature.partition("_")[0], ""))
                            self.census.units[modality, name, feature] = unit.replace(
                                "{}", source.unit or "as stored"
                            )
                            columns[modality, name, feature] = np.where(usable, values, np.nan)
                            if (lacking := usable & np.isnan(values)).any():
                                undefined.append(((set_name, feature), lacking))
        labels, reasons = np.full(count, self.piece.entry.label, object), np.full(count, "", object)
        if count and self.plan.intervals is not None and self.recipe.labels != "engagement":
            labels, reasons = window_labels(self.plan.intervals, times[0], times[1], self.recipe.labels)
        if count:
            reasons[~alive[max(alive)]] = "flat or missing samples"
        self.census.left_out.update(reasons[reasons != ""].tolist())
        for key, lacking in undefined:
            self.census.undefined[key] += int(lacking[reasons == ""].sum())
        return (
            times[:, reasons == ""],
            labels[reasons == ""],
            {key: values[reasons == ""] for key, values in columns.items()},
        )


def extract_rows(piece: Piece, recipe: Recipe, sets: dict[str, FeatureSet]) -> Rows:
    """Ready-cut epochs do not follow each other in time, so no filter or window runs from one into the next."""
    extractor, span, epoch_s = _Extractor(piece, recipe, sets), piece.span, piece.extra.epoch_s
    starts = (
        span.start_s + epoch_s * np.arange(round((span.stop_s - span.start_s) / epoch_s)) if epoch_s else ()
    )
    times, labels, columns = zip(
        *map(extractor.stretch, [Span.bare(start, start + epoch_s) for start in starts] or [span]),
        strict=True,
    )
    keys = list(extractor.census.units)
    values = np.hstack(
        [
            np.reshape([part.get(key, np.full(len(own), np.nan)) for key in keys], (len(keys), len(own)))
            for part, own in zip(columns, labels, strict=True)
        ]
    )
    extractor.census.rows = values.shape[1]
    sample = extractor.sample[0] if extractor.sample else None
    return Rows(
        extractor.census,
        piece.extra,
        np.hstack(times),
        np.concatenate(labels),
        keys,
        values,
        np.hstack(extractor.beats),
        sample,
    )
