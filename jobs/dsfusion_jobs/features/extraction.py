"""From a piece of a recording to its rows of features, on an executor."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from dsfusion_core.ecg.leads import share_dead
from dsfusion_core.features import FeatureSet, Windows
from dsfusion_core.features.intervals import detected_beats, normal_intervals
from dsfusion_core.features.sets import over_windows
from dsfusion_core.foundation.spans import Span
from dsfusion_jobs.features import signals
from dsfusion_jobs.features.doubt import BeatTotals, is_doubtful
from dsfusion_jobs.features.labels import window_labels
from dsfusion_jobs.features.named_sets import is_one_of
from dsfusion_jobs.features.options import HEART, AppliedSet, FeatureOptions, Windowing
from dsfusion_jobs.features.planning import Derivation, ExtractionPlan
from dsfusion_jobs.features.signals import CleaningExample, PreparedSignal
from dsfusion_jobs.features.summaries import EVERY_FEATURE, ExtractionSummary, FeatureKey
from dsfusion_jobs.formats.recordings.entries import Entry
from dsfusion_jobs.formats.recordings.pieces import Piece

# The share of a window that may be missing or flat. Chosen by hand.
_MOST_DEAD_IN_WAVEFORM = 0.01
_MOST_DEAD_BY_SOURCE = {"eeg": _MOST_DEAD_IN_WAVEFORM, HEART: 0.1, "ecg": 0.1}
_MOST_DEAD_ELSEWHERE = 0.5
# Times are rounded to a nanosecond, so that steps such as 0.1 s give the same times in every piece.
_TIME_DECIMALS = 9
_TIME_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class FeatureRows:
    """The windows of one piece. Times and labels have the shape (n_rows,)."""

    summary: ExtractionSummary
    plan: ExtractionPlan
    starts_s: np.ndarray
    ends_s: np.ndarray
    lookback_starts_s: np.ndarray  # where the longest look back begins
    labels: np.ndarray
    keys: list[FeatureKey]
    values: np.ndarray  # (n_keys, n_rows)
    rr: np.ndarray  # (2, n_intervals), times and lengths in seconds; only for derived labels
    example: CleaningExample | None

    @property
    def entry(self) -> Entry:
        """The recording that the piece is of."""
        return self.summary.entry


@dataclass(eq=False)
class _Stretch:
    """The windows that start in an unbroken span, and what has been found for them so far."""

    span: Span
    starts_s: np.ndarray
    ends_s: np.ndarray
    lookback_starts_s: np.ndarray
    features: dict[FeatureKey, np.ndarray] = field(default_factory=dict)
    undefined: list[tuple[str, str, np.ndarray]] = field(default_factory=list)  # set, feature and mask
    alive: dict[str, np.ndarray] = field(default_factory=dict)  # by source: whether any such signal is

    def has_signal(self) -> np.ndarray:
        """Which windows hold live EEG or ECG. Other channels decide only where the recording has neither."""
        deciding = [self.alive[source] for source in ("eeg", HEART, "ecg") if source in self.alive]
        return np.logical_or.reduce(deciding or list(self.alive.values()))


def _place_windows(span: Span, epoch_s: float | None, windowing: Windowing) -> _Stretch:
    """Windows lie on a grid from the start of the recording, or of the epoch."""
    window_s, step_s = windowing.window_and_step_s(epoch_s)
    origin_s = span.start_s if epoch_s else 0.0
    first = math.ceil((span.start_s - origin_s) / step_s - _TIME_TOLERANCE)
    stop = math.ceil((span.stop_s - origin_s) / step_s - _TIME_TOLERANCE)
    starts_s = (origin_s + step_s * np.arange(first, stop)).round(_TIME_DECIMALS)
    starts_s = starts_s[starts_s + window_s <= span.high_s + _TIME_TOLERANCE]
    ends_s = starts_s + window_s
    lookback_starts_s = np.maximum(ends_s - max(window_s, windowing.longest_lookback_s), origin_s)
    return _Stretch(span, starts_s, ends_s.round(_TIME_DECIMALS), lookback_starts_s.round(_TIME_DECIMALS))


def _unbroken_spans(span: Span, epoch_s: float | None) -> list[Span]:
    """Ready-cut epochs do not follow each other in time, so no filter or window runs from one into the next."""
    if not epoch_s:
        return [span]
    n_epochs = round((span.stop_s - span.start_s) / epoch_s)
    starts_s = span.start_s + epoch_s * np.arange(n_epochs)
    return [Span.bare(start_s, start_s + epoch_s) for start_s in starts_s] or [span]


def _unit(feature_set: FeatureSet, feature: str, channel_unit: str) -> str:
    family = feature.partition("_")[0]
    pattern = feature_set.units.get(feature, feature_set.units.get(family, ""))
    return pattern.replace("{}", channel_unit or "as stored")


class _PieceExtractor:
    """Works through the stretches of one piece, and keeps what they share."""

    def __init__(self, piece: Piece, options: FeatureOptions) -> None:
        self.piece = piece
        self.plan: ExtractionPlan = piece.extra
        self.options = options
        leads = ["RR"] if self.plan.beats else list(self.plan.signals.get(HEART, ()))
        self.summary = ExtractionSummary(piece.entry, notes=piece.notes, leads=leads)
        self.rr = np.empty((2, 0))
        self.example: CleaningExample | None = None

    def _eeg(self, name: str, derivation: Derivation, span: Span) -> PreparedSignal:
        raw = signals.raw_eeg(self.piece, derivation, span)
        cleaned = signals.cleaned(raw, self.options.cleaning)
        self.summary.eeg_samples.update(signals.count_samples(cleaned, span))
        if self.piece.span.start_s == 0 and self.example is None:
            self.example = signals.cleaning_example(self.piece.entry.name, name, raw, cleaned)
        return signals.resampled(cleaned, self.options.cleaning.resample_hz)

    def _signals(self, span: Span) -> Iterator[tuple[str, str, PreparedSignal]]:
        """Each signal after its source and its name, one at a time to bound the memory."""
        if self.plan.beats:
            yield HEART, "", signals.beats_signal(self.plan.beats, span)
        for source, derivations in self.plan.signals.items():
            if source == HEART:
                if derivations:
                    yield HEART, "", signals.ecg_signal(self.piece, derivations, span)
                continue
            for name, derivation in derivations.items():
                if source == "eeg":
                    yield source, name, self._eeg(name, derivation, span)
                elif source == "ecg":
                    lead = signals.lead_signal(self.piece, derivation, span)
                    yield source, name, signals.resampled(lead, self.options.cleaning.resample_hz)
                else:
                    yield source, name, signals.other_signal(self.piece, derivation, span)

    def _note_heart(self, ecg: Windows, span: Span) -> None:
        """Count the span's own beats and intervals, and keep the normal ones if the engagement profile needs them."""
        if self.plan.beats:
            intervals = normal_intervals(ecg, self.plan.beats.in_samples(span))
        else:
            beats = detected_beats(ecg)
            self.summary.beats += BeatTotals.of(beats, span.start_s - span.low_s, span.stop_s - span.low_s)
            intervals = normal_intervals(ecg)
        times_s = span.low_s + intervals.ends / ecg.rate_hz
        is_own = (times_s >= span.start_s) & (times_s < span.stop_s)
        kept = is_own & np.isfinite(intervals.lengths)
        self.summary.intervals.update(all=int(is_own.sum()), normal=int(kept.sum()))
        if self.options.labelling.is_derived:
            self.rr = np.hstack([self.rr, [times_s[kept], intervals.lengths[kept] / ecg.rate_hz]])

    def _whole(self, signal: PreparedSignal) -> Windows:
        samples = np.require(signal.values, float, ["C", "W"])
        no_windows = np.empty(0, int)
        return Windows(
            samples, signal.rate_hz, no_windows, 0, self.options.smoothing_s, bank=self.options.bank
        )

    def _sets_of(self, source: str) -> dict[str, AppliedSet]:
        sets = {name: applied for name, applied in self.options.sets.items() if applied.source == source}
        if self.plan.beats:
            return {name: applied for name, applied in sets.items() if is_one_of(applied, "heart", "hrv")}
        return sets

    def _add_features(self, stretch: _Stretch, source: str, channel: str, signal: PreparedSignal) -> None:
        """Compute the sets of one signal over the stretch's windows."""
        rate_hz = signal.rate_hz
        as_given = self._whole(signal)
        without_holes = as_given if source in ("eeg", HEART, "ecg") else self._whole(signals.filled(signal))
        if source == HEART:
            self._note_heart(as_given, stretch.span)

        # The windows in this signal's samples. They are placed by their ends, which a look back shares.
        stops = (stretch.ends_s * rate_hz).round().astype(int) - round(stretch.span.low_s * rate_hz)
        stops = stops.clip(0, len(signal.dead))
        window_length = round((stretch.ends_s[0] - stretch.starts_s[0]) * rate_hz)
        most_dead = _MOST_DEAD_BY_SOURCE.get(source, _MOST_DEAD_ELSEWHERE)
        if self.plan.beats:  # a strap loses beats often, and each measure checks that enough are left
            most_dead = _MOST_DEAD_ELSEWHERE
        alive = share_dead(signal.dead[None], stops - window_length, stops)[0] <= most_dead
        stretch.alive[source] = stretch.alive.get(source, False) | alive

        flaws = np.array([signal.dead, signal.rejected])
        for set_name, applied in self._sets_of(source).items():
            lookback_length = round(self.options.windowing.lookback_s.get(set_name, 0) * rate_hz)
            lengths = np.minimum(max(window_length, lookback_length), stops)
            starts = stops - lengths
            dead_share, rejected_share = share_dead(flaws, starts, stops)
            usable = alive & (rejected_share <= self.options.cleaning.most_rejected)
            if applied.needs_every_sample:
                usable &= dead_share <= _MOST_DEAD_IN_WAVEFORM
            if is_one_of(applied, "heart", "hrv") and not (
                self.plan.beats or self.options.heart.keep_doubtful
            ):
                doubtful = usable & is_doubtful(detected_beats(as_given), starts, stops)
                stretch.undefined.append((set_name, EVERY_FEATURE, doubtful))
                usable &= ~doubtful
            self.summary.rates_hz.add((set_name, round(rate_hz, 2)))

            whole = without_holes if applied.needs_every_sample else as_given
            for feature, values in over_windows(applied.feature_set, whole, starts, lengths).items():
                key = FeatureKey("ecg" if source == HEART else source, channel, feature)
                self.summary.units[key] = _unit(applied.feature_set, feature, signal.unit)
                stretch.features[key] = np.where(usable, values, np.nan)
                undefined = usable & np.isnan(values)
                if undefined.any():
                    stretch.undefined.append((set_name, feature, undefined))

    def fill(self, stretch: _Stretch) -> tuple[np.ndarray, np.ndarray]:
        """Compute a stretch's features. Give each window's label, and whether the window is kept."""
        n_windows = len(stretch.starts_s)
        labels = np.full(n_windows, self.piece.entry.label, object)
        if n_windows == 0:
            return labels, np.zeros(0, bool)
        for source, channel, signal in self._signals(stretch.span):
            self._add_features(stretch, source, channel, signal)

        labelling = self.options.labelling
        reasons = np.full(n_windows, "", object)
        if self.plan.intervals is not None and not labelling.is_derived:
            labels, reasons = window_labels(
                self.plan.intervals, stretch.starts_s, stretch.ends_s, labelling.scheme
            )
        reasons[~stretch.has_signal()] = (
            "gaps between the beats" if self.plan.beats else "flat or missing samples"
        )

        kept = reasons == ""
        self.summary.n_rows += int(kept.sum())
        self.summary.labels.update(label for label in labels[kept] if label is not None)
        self.summary.left_out.update(reasons[~kept].tolist())
        for set_name, feature, undefined in stretch.undefined:
            self.summary.undefined[set_name, feature] += int(undefined[kept].sum())
        return labels, kept


def _feature_matrix(stretch: _Stretch, keys: list[FeatureKey]) -> np.ndarray:
    """The stretch's features, of shape (n_keys, n_windows), with NaN for any that it lacks."""
    matrix = np.empty((len(keys), len(stretch.starts_s)))
    for row, key in enumerate(keys):
        matrix[row] = stretch.features.get(key, np.nan)
    return matrix


def extract_rows(piece: Piece, options: FeatureOptions) -> FeatureRows:
    """The rows of the windows that start in a piece."""
    extractor = _PieceExtractor(piece, options)
    epoch_s = extractor.plan.epoch_s
    stretches = [
        _place_windows(span, epoch_s, options.windowing) for span in _unbroken_spans(piece.span, epoch_s)
    ]
    filled = [extractor.fill(stretch) for stretch in stretches]

    # Put the stretches end to end, without the windows that are left out.
    kept = np.concatenate([mask for _, mask in filled])
    keys = list(extractor.summary.units)
    values = np.hstack([_feature_matrix(stretch, keys) for stretch in stretches])
    return FeatureRows(
        summary=extractor.summary,
        plan=extractor.plan,
        starts_s=np.concatenate([stretch.starts_s for stretch in stretches])[kept],
        ends_s=np.concatenate([stretch.ends_s for stretch in stretches])[kept],
        lookback_starts_s=np.concatenate([stretch.lookback_starts_s for stretch in stretches])[kept],
        labels=np.concatenate([labels for labels, _ in filled])[kept],
        keys=keys,
        values=values.compress(kept, axis=1),
        rr=extractor.rr,
        example=extractor.example,
    )
