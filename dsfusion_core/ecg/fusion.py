"""The default detector: shape, energy and rhythm in every lead, fused by Dempster's rule."""

import numpy as np
from numpy.typing import ArrayLike

from dsfusion_core.ecg.beats import Beats, by_blocks
from dsfusion_core.ecg.evidence import PRIOR, as_evidence, lead_weights, presence
from dsfusion_core.ecg.leads import alive_seconds, bridged, check_leads, decimated, decimation, share_dead
from dsfusion_core.ecg.measures import measure
from dsfusion_core.ecg.placing import on_best_lead
from dsfusion_core.ecg.rhythm import rhythm_weights
from dsfusion_core.foundation.compiled import compiled

_SHORTEST_S = 1.0
_SWITCH = 8.0  # in log-odds times seconds: two seconds of a clear ECG
_CLEAR = 4.0  # log-odds that one beat in each stretch must reach
_HOPELESS = -9.0  # log-odds that no rhythm can make up for


def _local_mean(times_s: np.ndarray, values: np.ndarray, reach_s: float) -> np.ndarray:
    sums = np.concatenate([np.zeros((len(values), 1)), values.cumsum(axis=1)], axis=1)
    low, high = np.searchsorted(times_s, times_s - reach_s), np.searchsorted(times_s, times_s + reach_s)
    return (sums[:, high] - sums[:, low]) / (high - low)


@compiled
def _stretches(heard: np.ndarray) -> np.ndarray:
    """The stretches that hold the most of the evidence for an ECG, where each start and stop has a price."""
    lead, total = (
        np.empty(len(heard)),
        0.0,
    )  # of the best path that ends inside a stretch over the best outside
    for k in range(len(heard)):
        total = lead[k] = min(max(total, -_SWITCH), _SWITCH) + heard[k]
    inside, state = np.empty(len(heard), np.bool_), total > 0
    for k in range(len(heard) - 1, -1, -1):
        state = inside[k] = lead[k] > 0 if abs(lead[k]) > _SWITCH else state
    return inside


def fusion_block(leads: np.ndarray, rate_hz: float) -> Beats:
    signals, dead = bridged(leads, rate_hz)
    step, seconds = decimation(rate_hz), alive_seconds(dead, rate_hz)
    working = decimated(signals, step)
    enough = leads.shape[1] >= _SHORTEST_S * rate_hz and not dead.all()
    found = measure(working, ~dead[:, ::step][:, : working.shape[1]], rate_hz / step) if enough else None
    if found is None:
        return Beats.of(np.empty(0), None, np.empty(0), 0 * seconds, rate_hz)
    at, near = found.at * step + step // 2, round(0.04 * rate_hz)
    times, alive = at / rate_hz, share_dead(dead, at - near, at + near) < 0.3

    # A lead that holds no ECG abstains, however much a bump in it looks like a beat.
    lengths_s = np.diff(times, prepend=times[0] - 0.3).clip(max=1.0)
    alive &= np.array([_stretches(heard) for heard in presence(found) * alive * lengths_s])
    weights, quality = lead_weights(found, alive)
    odds = weights.sum(axis=0) + PRIOR
    stretch = np.cumsum(np.diff(alive.any(axis=0), prepend=False))
    alive &= np.isin(stretch, stretch[odds > _CLEAR])  # rhythm alone could string a few bumps together
    quality *= alive
    open_ = np.flatnonzero(alive.any(axis=0) & (odds > _HOPELESS))
    rhythm = rhythm_weights(times[open_], odds[open_]) + PRIOR
    chosen = weights[:, open_].sum(axis=0) + rhythm > 1e-9
    beats = open_[chosen]
    masses = as_evidence(np.vstack([weights[:, beats], rhythm[chosen]])).masses()[:, [0, 2]]

    middles = np.arange(seconds.shape[1]) + 0.5
    over_time = (
        np.array([np.interp(middles, times, row) for row in _local_mean(times, quality, 1.0)]) * seconds
    )
    blind = np.concatenate([np.flatnonzero(dead.all(axis=0)), at[~alive.any(axis=0)]])
    return Beats.of(
        on_best_lead(signals, at[beats], quality[:, beats], rate_hz), masses, blind, over_time, rate_hz
    )


def fusion_beats(signals: ArrayLike, rate_hz: float) -> Beats:
    """Find the heartbeats in one lead or in (leads, samples), in any unit. NaN marks missing samples."""
    return by_blocks(fusion_block, check_leads(signals, rate_hz), rate_hz)
