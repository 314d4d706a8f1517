"""From a piece of a recording to its rows of features, on an executor."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from dsfusion_core.ecg.leads import share_dead
from dsfusion_core.features import FeatureSet, Windows
from dsfusion_core.features.heart import normal_intervals
from dsfusion_core.features.sets import over_windows
from dsfusion_core.foundation.spans import Span
from dsfusion_jobs.features import signals
from dsfusion_jobs.features.labels import window_labels
from dsfusion_jobs.features.options import FeatureOptions, Windowing
from dsfusion_jobs.features.planning import Derivation, ExtractionPlan
from dsfusion_jobs.features.signals import CleaningExample, PreparedSignal
from dsfusion_jobs.features.summaries import ExtractionSummary, FeatureKey
from dsfusion_jobs.formats.recordings.entries import Entry
from dsfusion_jobs.formats.recordings.pieces import Piece

# The share of a window that may be missing or flat. Chosen by hand.
_MOST_DEAD = {"eeg": 0.01, "ecg": 0.1, "other": 0.5}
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
    alive: dict[str, np.ndarray] = field(default_factory=dict)  # by modality: whether any such signal is

    def has_signal(self) -> np.ndarray:
        """Which windows hold live EEG or ECG. Other channels decide only where the recording has neither."""
        deciding = [self.alive[modality] for modality in ("eeg", "ecg") if modality in self.alive]
        return np.logical_or.reduce(deciding) if deciding else self.alive["other"]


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
        leads = list(self.plan.signals.get("ecg", ()))
        self.summary = ExtractionSummary(piece.entry, notes=piece.notes, leads=leads)
        self.rr = np.empty((2, 0))
        self.example: CleaningExample | None = None

    def _eeg(self, name: str, derivation: Derivation, span: Span) -> PreparedSignal:
        raw = signals.raw_eeg(self.piece, derivation, span)
        cleaned = signals.cleaned(raw, self.options.cleaning)
        self.summary.eeg_samples.update(signals.count_samples(cleaned, span))
        if self.piece.span.start_s == 0 and self.example is None:
            self.example = signals.cleaning_example(self.piece.entry.name, name, raw, cleaned)
        resampled = signals.resampled(cleaned, self.options.cleaning.resample_hz)
        self.summary.eeg_rates_hz.add(round(resampled.rate_hz, 2))
        return resampled

    def _signals(self, span: Span) -> Iterator[tuple[str, str, PreparedSignal]]:
        """Each signal after its modality and its name, one at a time to bound the memory."""
        for name, derivation in self.plan.signals.get("eeg", {}).items():
            yield "eeg", name, self._eeg(name, derivation, span)
        if leads := self.plan.signals.get("ecg"):
            yield "ecg", "", signals.ecg_signal(self.piece, leads, span)
        for name, derivation in self.plan.signals.get("other", {}).items():
            yield "other", name, signals.other_signal(self.piece, derivation, span)

    def _keep_rr(self, ecg: Windows, span: Span) -> None:
        """Keep the span's own normal intervals, for the engagement profile."""
        ends, lengths = normal_intervals(ecg)
        times_s = span.low_s + ends / ecg.rate_hz
        kept = np.isfinite(lengths) & (times_s >= span.start_s) & (times_s < span.stop_s)
        self.rr = np.hstack([self.rr, [times_s[kept], lengths[kept] / ecg.rate_hz]])

    def _add_features(self, stretch: _Stretch, modality: str, channel: str, signal: PreparedSignal) -> None:
        """Compute the sets of one signal over the stretch's windows."""
        rate_hz = signal.rate_hz
        samples = np.require(signal.values, float, ["C", "W"])
        whole = Windows(samples, rate_hz, np.empty(0, int), 0, self.options.smoothing_s)
        if modality == "ecg" and self.options.labelling.is_derived:
            self._keep_rr(whole, stretch.span)

        # The windows in this signal's samples. They are placed by their ends, which a look back shares.
        stops = (stretch.ends_s * rate_hz).round().astype(int) - round(stretch.span.low_s * rate_hz)
        stops = stops.clip(0, len(signal.dead))
        window_length = round((stretch.ends_s[0] - stretch.starts_s[0]) * rate_hz)
        alive = share_dead(signal.dead[None], stops - window_length, stops)[0] <= _MOST_DEAD[modality]
        stretch.alive[modality] = stretch.alive.get(modality, False) | alive

        flaws = np.array([signal.dead, signal.rejected])
        for set_name, feature_set in self.options.sets.items():
            if feature_set.modality != modality:
                continue
            lookback_length = round(self.options.windowing.lookback_s.get(set_name, 0) * rate_hz)
            lengths = np.minimum(max(window_length, lookback_length), stops)
            starts = stops - lengths
            dead_share, rejected_share = share_dead(flaws, starts, stops)
            usable = alive & (rejected_share <= self.options.cleaning.most_rejected)
            if modality == "eeg":  # the other sets pass over gaps in their look back themselves
                usable &= dead_share <= _MOST_DEAD["eeg"]

            for feature, values in over_windows(feature_set, whole, starts, lengths).items():
                key = FeatureKey(modality, channel, feature)
                self.summary.units[key] = _unit(feature_set, feature, signal.unit)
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
        for modality, channel, signal in self._signals(stretch.span):
            self._add_features(stretch, modality, channel, signal)

        labelling = self.options.labelling
        reasons = np.full(n_windows, "", object)
        if self.plan.intervals is not None and not labelling.is_derived:
            labels, reasons = window_labels(
                self.plan.intervals, stretch.starts_s, stretch.ends_s, labelling.scheme
            )
        reasons[~stretch.has_signal()] = "flat or missing samples"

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
