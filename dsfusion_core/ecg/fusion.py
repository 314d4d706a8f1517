"""The default detector: the evidence of every lead and of the rhythm, fused by Dempster's rule.

``_beats_at_scale`` holds the steps. The constants here were chosen by hand.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from dsfusion_core.ecg import status
from dsfusion_core.ecg.beats import Beats, by_blocks, no_beats
from dsfusion_core.ecg.evidence import fused_masses
from dsfusion_core.ecg.kinds import kinds_of
from dsfusion_core.ecg.leads import alive_seconds, bridged, check_leads
from dsfusion_core.ecg.placing import on_best_lead, without_strays
from dsfusion_core.ecg.rhythm import LONGEST_INTERVAL_S
from dsfusion_core.ecg.scales import ANY_HEART_RATE, HeartRateRange, at_best_scale, check_heart_rate
from dsfusion_core.ecg.shapes import group_by_shape
from dsfusion_core.ecg.verdicts import Verdicts, chance_of_mistake, judge_candidates, without_guesswork
from dsfusion_core.ecg.working import at_working_rate, undecimated, without_spikes

_SHORTEST_BLOCK_S = 1.0  # on the slowed clock
_QUALITY_REACH_S = 1.0  # the reported quality is the mean over the candidates this near
_BEAT_REACH_S = 0.5  # a gap keeps this far from the beats on either side


def _quality_by_second(verdicts: Verdicts, time_scale: float, n_seconds: int) -> np.ndarray:
    """A running mean, read in the middle of each second, in the shape (n_leads, n_seconds)."""
    times_s = verdicts.times_s / time_scale
    quality = verdicts.evidence.quality
    sums = np.concatenate([np.zeros((len(quality), 1)), quality.cumsum(axis=1)], axis=1)
    first = np.searchsorted(times_s, times_s - _QUALITY_REACH_S)
    stop = np.searchsorted(times_s, times_s + _QUALITY_REACH_S)
    means = (sums[:, stop] - sums[:, first]) / (stop - first)
    middles_s = np.arange(n_seconds) + 0.5
    return np.array([np.interp(middles_s, times_s, row) for row in means])


def _unclear_spans(verdicts: Verdicts, slowed_duration_s: float) -> np.ndarray:
    """The spans in which every lead abstains, or no beat is found for too long, of shape (n_spans, 2)."""
    times_s = verdicts.times_s
    borders_s = np.r_[0, (times_s[1:] + times_s[:-1]) / 2, slowed_duration_s]  # between the candidates
    is_silent = ~verdicts.evidence.speaks.any(axis=0)
    silent_s = borders_s[np.flatnonzero(np.diff(is_silent, prepend=False, append=False))].reshape(-1, 2)

    beats_s = times_s[verdicts.is_beat]
    between_s = np.c_[np.r_[0, beats_s + _BEAT_REACH_S], np.r_[beats_s - _BEAT_REACH_S, slowed_duration_s]]
    is_long = np.diff(np.r_[0, beats_s, slowed_duration_s]) > LONGEST_INTERVAL_S
    return np.concatenate([silent_s, between_s[is_long]])


def _beats_at_scale(signals: np.ndarray, dead: np.ndarray, rate_hz: float, time_scale: float) -> Beats:
    """The beats of bridged leads, when they are slowed ``time_scale`` times."""
    slowed_rate_hz = rate_hz / time_scale
    duration_s = signals.shape[1] / rate_hz
    alive_shares = alive_seconds(dead, rate_hz)
    flat = np.flatnonzero(dead.all(axis=0))

    # 1. Find the candidates at the working rate, and fuse the leads' evidence on each with the rhythm's.
    verdicts = None
    if duration_s * time_scale >= _SHORTEST_BLOCK_S and len(flat) < signals.shape[1]:
        signals = without_spikes(signals, slowed_rate_hz)
        working = at_working_rate(signals, dead, slowed_rate_hz)
        verdicts = judge_candidates(working)
    if verdicts is not None and verdicts.is_beat.any():
        verdicts, mistakes = without_guesswork(verdicts, chance_of_mistake(verdicts))
    if verdicts is None or not verdicts.is_beat.any():
        return replace(no_beats(alive_shares.shape, rate_hz, duration_s, flat), time_scale=time_scale)
    is_beat = verdicts.is_beat
    masses = fused_masses(np.vstack([verdicts.evidence.weights[:, is_beat], verdicts.rhythm[is_beat]]))

    # 2. Group the beats by shape, and put each on its R peak, at the recording's own rate.
    candidates = undecimated(verdicts.samples, working.step)
    quality = verdicts.evidence.quality[:, is_beat]
    groups = group_by_shape(working, verdicts.samples[is_beat], quality)
    peaks = on_best_lead(signals, candidates[is_beat], quality, slowed_rate_hz, follows_slope=True)
    peaks = without_strays(peaks, candidates[is_beat], groups.numbers, slowed_rate_hz)
    samples = np.maximum.accumulate(peaks.clip(0, signals.shape[1] - 1))
    unclear_spans_s = _unclear_spans(verdicts, duration_s * time_scale) / time_scale
    blind = np.concatenate([flat, unclear_spans_s.mean(axis=1) * rate_hz])
    quality_by_second = _quality_by_second(verdicts, time_scale, alive_shares.shape[1]) * alive_shares
    beats = Beats.of(samples, masses, blind, quality_by_second, rate_hz)

    # 3. Tell their kinds, and how far to trust them. A missed beat is charged to the next beat, or else to the last.
    next_beats = np.cumsum(is_beat).clip(max=len(beats) - 1)
    # The beats that a gap hides are counted from its length.
    is_missable = ~is_beat & ~status.is_within(candidates / rate_hz, unclear_spans_s)
    return replace(
        beats,
        confidence=1 - mistakes[is_beat],
        missed_before=np.bincount(next_beats, mistakes * is_missable, len(beats)),
        kind=kinds_of(beats.intervals_s, groups, quality.max(axis=0)),
        shape_group=groups.numbers,
        templates=groups.templates,
        gaps=status.gaps_of(status.spans_of(flat, rate_hz), unclear_spans_s),
        duration_s=duration_s,
        time_scale=time_scale,
    )


def fusion_block(leads: np.ndarray, rate_hz: float, heart_rate_bpm: HeartRateRange = ANY_HEART_RATE) -> Beats:
    """The beats of one block, of shape (n_leads, n_samples)."""
    signals, dead = bridged(leads, rate_hz)

    def read(part: slice, time_scale: float) -> Beats:
        return _beats_at_scale(np.ascontiguousarray(signals[:, part]), dead[:, part], rate_hz, time_scale)

    return at_best_scale(read, leads.shape[1], rate_hz, heart_rate_bpm)


def fusion_beats(signals: ArrayLike, rate_hz: float, heart_rate_bpm: HeartRateRange | None = None) -> Beats:
    """Find the heartbeats in one ECG lead or in many, with a belief in each.

    Each lead gives evidence on every moment that could be a beat. Dempster's rule fuses it with the evidence
    of the rhythm. A lead that is flat, missing or only noise abstains, and where all do there is a gap. Beats
    may have any shape, and the heart any rate from 20 to 800 a minute.

    Parameters
    ----------
    signals : array-like of shape (n_samples,) or (n_leads, n_samples)
        The leads, in any unit and of either polarity. NaN marks a missing sample. The longer axis is time.
    rate_hz : float
        The sampling rate, from 90 to 50,000 Hz.
    heart_rate_bpm : (float, float), optional
        The lowest and highest heart rate to expect, in beats a minute. It limits the time scales that are
        tried. By default the time scale is found from the recording.

    Returns
    -------
    Beats
        The R peaks with their masses, confidence and kind, the gaps, and each lead's quality in each second.
        Its method ``assess`` says whether to trust the whole.

    Raises
    ------
    InputError
        If a rate is out of range, or the signals are not numbers in one or two dimensions.

    Examples
    --------
    >>> import numpy as np
    >>> from dsfusion_core.ecg import fusion_beats
    >>> from dsfusion_core.simulation import simulated_ecg
    >>> leads, truth = simulated_ecg(60, 250, np.random.default_rng(0))
    >>> leads[0, 2000:6000] = np.nan
    >>> len(fusion_beats(leads, 250)) == len(truth)
    True
    """
    detect = partial(fusion_block, heart_rate_bpm=check_heart_rate(heart_rate_bpm))
    return by_blocks(detect, check_leads(signals, rate_hz), rate_hz)
