"""From a piece's channels to signals that are ready for their sets: derived, cleaned and resampled."""

from collections import Counter
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from scipy.signal import resample_poly

from dsfusion_core.ecg.leads import bridged
from dsfusion_core.eeg import clean
from dsfusion_core.eeg.cleaning import interpolated
from dsfusion_core.foundation.spans import Span
from dsfusion_jobs.features import given_beats
from dsfusion_jobs.features.options import Cleaning
from dsfusion_jobs.features.planning import Derivation
from dsfusion_jobs.formats.recordings.pieces import Piece, at_one_rate
from dsfusion_jobs.formats.recordings.recording import Channel

_EXAMPLE_S = 30
_MOST_RESAMPLING_DENOMINATOR = 2000  # chosen by hand, to bound the filter's length


@dataclass(frozen=True, eq=False)
class PreparedSignal:
    """A signal over a span with its margins. The masks have the shape (n_samples,)."""

    values: np.ndarray  # (n_samples,), or (n_leads, n_samples) for ECG
    rate_hz: float
    unit: str
    dead: np.ndarray  # missing or flat
    rejected: np.ndarray


@dataclass(frozen=True, eq=False)
class CleaningExample:
    """The start of an EEG channel before and after cleaning, for the report."""

    record: str
    channel: str
    before: np.ndarray
    after: np.ndarray
    rejected: np.ndarray
    rate_hz: float


def _channel(piece: Piece, position: int) -> Channel:
    return piece.channels[piece.positions.index(position)]


def _read(piece: Piece, position: int, span: Span) -> np.ndarray:
    """One channel over a span that lies within the piece."""
    rate_hz = _channel(piece, position).rate_hz
    wanted = span.samples(rate_hz)
    offset = piece.span.samples(rate_hz).start
    return piece.signals[piece.positions.index(position)][wanted.start - offset : wanted.stop - offset]


def raw_eeg(piece: Piece, derivation: Derivation, span: Span) -> PreparedSignal:
    """An EEG derivation in microvolts, with NaN where any of its channels is dead."""
    rate_hz = _channel(piece, min(derivation)).rate_hz
    terms = np.array([weight * _read(piece, position, span) for position, weight in derivation.items()])
    _, dead_terms = bridged(terms, rate_hz)
    dead = np.max(dead_terms, axis=0)
    values = np.where(dead, np.nan, terms.sum(axis=0))
    return PreparedSignal(values, rate_hz, "uV", dead, rejected=np.zeros_like(dead))


def cleaned(raw: PreparedSignal, cleaning: Cleaning) -> PreparedSignal:
    """The EEG after the steps that were asked for, at its own rate."""
    values, rejected = clean(
        raw.values, raw.rate_hz, cleaning.reject, cleaning.highpass_hz, cleaning.notch_hz, cleaning.wavelet
    )
    return replace(raw, values=values, rejected=rejected)


def resampled(signal: PreparedSignal, rate_hz: float | None) -> PreparedSignal:
    """The signal at another rate, if one is given."""
    if not rate_hz or rate_hz == signal.rate_hz:
        return signal
    ratio = Fraction(rate_hz / signal.rate_hz).limit_denominator(_MOST_RESAMPLING_DENOMINATOR)
    values = resample_poly(signal.values, ratio.numerator, ratio.denominator, padtype="line")
    nearest = (np.arange(len(values)) / float(ratio)).astype(int).clip(0, len(signal.dead) - 1)
    return PreparedSignal(
        values, signal.rate_hz * float(ratio), signal.unit, signal.dead[nearest], signal.rejected[nearest]
    )


def count_samples(signal: PreparedSignal, span: Span) -> Counter[str]:
    """All the samples of the span without its margins, the dead ones and the rejected ones."""
    first = round((span.start_s - span.low_s) * signal.rate_hz)
    stop = round((span.stop_s - span.low_s) * signal.rate_hz)
    dead = signal.dead[first:stop]
    return Counter(all=len(dead), dead=int(dead.sum()), rejected=int(signal.rejected[first:stop].sum()))


def cleaning_example(
    record: str, channel: str, before: PreparedSignal, after: PreparedSignal
) -> CleaningExample | None:
    """The start of a channel, or None if some of its first second is dead."""
    if before.dead[: round(before.rate_hz)].any():
        return None
    shown = slice(round(_EXAMPLE_S * before.rate_hz))
    return CleaningExample(
        record=record,
        channel=channel,
        before=before.values[shown].copy(),
        after=after.values[shown].copy(),
        rejected=after.rejected[shown].copy(),
        rate_hz=before.rate_hz,
    )


def ecg_signal(piece: Piece, leads: dict[str, Derivation], span: Span) -> PreparedSignal:
    """The leads at one rate. The heart's signal is dead only where all of them are."""
    positions = [min(derivation) for derivation in leads.values()]  # each lead is one channel
    channels = [_channel(piece, position) for position in positions]
    values, rate_hz = at_one_rate([_read(piece, position, span) for position in positions], channels)
    _, dead_leads = bridged(values, rate_hz)
    dead = np.min(dead_leads, axis=0)
    return PreparedSignal(values, rate_hz, channels[0].unit, dead, rejected=np.zeros_like(dead))


def beats_signal(beats: given_beats.GivenBeats, span: Span) -> PreparedSignal:
    """An ECG of no leads, which is dead in the gaps between the beats."""
    dead = beats.in_gap(span)
    return PreparedSignal(
        np.empty((0, len(dead))), given_beats.RATE_HZ, "", dead, rejected=np.zeros_like(dead)
    )


def lead_signal(piece: Piece, derivation: Derivation, span: Span) -> PreparedSignal:
    """One ECG lead, as stored, with a line across its dead samples."""
    lead = other_signal(piece, derivation, span)
    _, dead = bridged(lead.values[None], lead.rate_hz)
    return filled(replace(lead, dead=dead[0]))


def filled(signal: PreparedSignal) -> PreparedSignal:
    """The signal with a line across any dead samples, so that they do not spread through a filter."""
    return replace(signal, values=interpolated(signal.values, signal.dead))


def other_signal(piece: Piece, derivation: Derivation, span: Span) -> PreparedSignal:
    """Any other channel, as stored. It may well be flat, so only missing samples are dead."""
    (position,) = derivation
    channel = _channel(piece, position)
    values = _read(piece, position, span)
    dead = ~np.isfinite(values)
    return PreparedSignal(values, channel.rate_hz, channel.unit, dead, rejected=np.zeros_like(dead))
