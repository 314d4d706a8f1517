"""The default detector: shape, energy and rhythm in every lead, fused by Dempster's rule.

``fusion_block`` holds the steps. The constants here were chosen by hand.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from dsfusion_core.ecg.beats import Beats, by_blocks, no_beats
from dsfusion_core.ecg.evidence import PRIOR_LOG_ODDS, fused_masses, lead_weights, presence_log_odds
from dsfusion_core.ecg.leads import (
    alive_seconds,
    bridged,
    check_leads,
    decimated,
    decimation,
    share_dead,
    undecimated,
)
from dsfusion_core.ecg.measures import QRS_REACH_S, CandidateMeasures, measure_candidates
from dsfusion_core.ecg.placing import on_best_lead
from dsfusion_core.ecg.rhythm import rhythm_weights
from dsfusion_core.foundation.compiled import compiled

_SHORTEST_BLOCK_S = 1.0
_MOST_DEAD_SHARE = 0.3  # of a candidate's QRS complex, for a lead to speak on it
_QUALITY_REACH_S = 1.0  # the reported quality is the mean over the candidates this near

# A candidate speaks for the time since the one before it.
_FIRST_GAP_S = 0.3
_LONGEST_GAP_S = 1.0

_SWITCH_COST = 8.0  # in log-odds times seconds: two seconds of a clear ECG
_CLEAR_LOG_ODDS = 4.0  # which one beat in each stretch must reach
_HOPELESS_LOG_ODDS = -9.0  # which no rhythm can make up for
_ROUNDING = 1e-9


@compiled
def _best_stretches(evidence: np.ndarray) -> np.ndarray:
    """Mark the stretches that hold the most evidence, where each start and stop costs ``_SWITCH_COST``.

    This is Viterbi's algorithm with two states, inside a stretch and outside.
    """
    # Forward: by how much the best path that ends inside beats the best that ends outside.
    advantage = np.empty(len(evidence))
    latest = 0.0
    for k in range(len(evidence)):
        latest = min(max(latest, -_SWITCH_COST), _SWITCH_COST) + evidence[k]
        advantage[k] = latest

    # Backward: the state changes only where that is worth its cost.
    inside = np.empty(len(evidence), np.bool_)
    is_inside = latest > 0
    for k in range(len(evidence) - 1, -1, -1):
        if abs(advantage[k]) > _SWITCH_COST:
            is_inside = advantage[k] > 0
        inside[k] = is_inside
    return inside


def _leads_with_ecg(
    measures: CandidateMeasures, samples: np.ndarray, dead: np.ndarray, rate_hz: float
) -> np.ndarray:
    """Whether each lead is alive and holds an ECG at each candidate, of shape (n_leads, n_candidates)."""
    reach = round(QRS_REACH_S * rate_hz)
    alive = share_dead(dead, samples - reach, samples + reach) < _MOST_DEAD_SHARE
    times_s = samples / rate_hz
    gaps_s = np.diff(times_s, prepend=times_s[0] - _FIRST_GAP_S).clip(max=_LONGEST_GAP_S)
    evidence = presence_log_odds(measures) * alive * gaps_s
    return alive & np.array([_best_stretches(row) for row in evidence])


def _shares_stretch_with_clear_beat(alive: np.ndarray, log_odds: np.ndarray) -> np.ndarray:
    """For each candidate, whether its unbroken stretch of ECG holds a beat that is beyond doubt."""
    stretch_numbers = np.cumsum(np.diff(alive.any(axis=0), prepend=False))
    return np.isin(stretch_numbers, stretch_numbers[log_odds > _CLEAR_LOG_ODDS])


def _quality_by_second(times_s: np.ndarray, quality: np.ndarray, n_seconds: int) -> np.ndarray:
    """From (n_leads, n_candidates) to (n_leads, n_seconds): a running mean, read in the middle of each second."""
    sums = np.concatenate([np.zeros((len(quality), 1)), quality.cumsum(axis=1)], axis=1)
    first = np.searchsorted(times_s, times_s - _QUALITY_REACH_S)
    stop = np.searchsorted(times_s, times_s + _QUALITY_REACH_S)
    means = (sums[:, stop] - sums[:, first]) / (stop - first)
    middles_s = np.arange(n_seconds) + 0.5
    return np.array([np.interp(middles_s, times_s, row) for row in means])


def fusion_block(leads: np.ndarray, rate_hz: float) -> Beats:
    """The beats of one block, of shape (n_leads, n_samples)."""
    signals, dead = bridged(leads, rate_hz)
    alive_shares = alive_seconds(dead, rate_hz)
    if leads.shape[1] < _SHORTEST_BLOCK_S * rate_hz or dead.all():
        return no_beats(alive_shares.shape, rate_hz)

    # 1. Find the candidates and measure them, at the working rate.
    step = decimation(rate_hz)
    working = decimated(signals, step)
    working_alive = ~dead[:, ::step][:, : working.shape[1]]
    measures = measure_candidates(working, working_alive, rate_hz / step)
    if measures is None:
        return no_beats(alive_shares.shape, rate_hz)
    candidates = undecimated(measures.samples, step)
    times_s = candidates / rate_hz

    # 2. Weigh shape and energy. A lead that holds no ECG abstains, however much a bump in it looks like a beat.
    alive = _leads_with_ecg(measures, candidates, dead, rate_hz)
    weights, quality = lead_weights(measures, alive)
    log_odds = weights.sum(axis=0) + PRIOR_LOG_ODDS

    # 3. Drop the stretches with no clear beat, where rhythm alone could string a few bumps together.
    alive &= _shares_stretch_with_clear_beat(alive, log_odds)
    quality *= alive

    # 4. Rhythm is one more source, which also carries the prior. Fuse them all.
    possible = np.flatnonzero(alive.any(axis=0) & (log_odds > _HOPELESS_LOG_ODDS))
    rhythm = rhythm_weights(times_s[possible], log_odds[possible]) + PRIOR_LOG_ODDS
    is_beat = weights[:, possible].sum(axis=0) + rhythm > _ROUNDING
    beats = possible[is_beat]
    masses = fused_masses(np.vstack([weights[:, beats], rhythm[is_beat]]))

    # 5. Put each beat on its R peak, at the recording's own rate.
    samples = on_best_lead(signals, candidates[beats], quality[:, beats], rate_hz)
    blind = np.concatenate([np.flatnonzero(dead.all(axis=0)), candidates[~alive.any(axis=0)]])
    quality_by_second = _quality_by_second(times_s, quality, alive_shares.shape[1]) * alive_shares
    found = Beats.of(samples, masses, blind, quality_by_second, rate_hz)
    return replace(found, confidence=found.belief + found.uncertainty / 2, missed_before=np.zeros(len(found)))


def fusion_beats(signals: ArrayLike, rate_hz: float) -> Beats:
    """Find the heartbeats in one ECG lead or in many, with a belief in each.

    Each lead gives evidence by shape and by energy, discounted by its quality at that moment. Dempster's rule
    fuses it with the evidence of the rhythm. A lead that is flat, missing or only noise abstains, and where
    all do there are no beats. Ectopic beats are kept.

    Parameters
    ----------
    signals : array-like of shape (n_samples,) or (n_leads, n_samples)
        The leads, in any unit and of either polarity. NaN marks a missing sample. The longer axis is time.
    rate_hz : float
        The sampling rate, from 90 to 50,000 Hz.

    Returns
    -------
    Beats
        The R peaks, their masses, and each lead's quality in each second.

    Raises
    ------
    InputError
        If the rate is out of range, or the signals are not numbers in one or two dimensions.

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
    return by_blocks(fusion_block, check_leads(signals, rate_hz), rate_hz)
