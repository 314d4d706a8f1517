"""Leads made fit to filter: checked, with dead stretches marked and bridged, and at a working rate."""

import numpy as np
from numpy.typing import ArrayLike

from dsfusion_core.foundation.compiled import compiled
from dsfusion_core.foundation.errors import InputError

LOWEST_RATE_HZ, HIGHEST_RATE_HZ = 90, 50_000
_FLAT_S = 0.5
_WORKING_RATE_HZ = 120


def check_rate(rate_hz: float) -> None:
    if not LOWEST_RATE_HZ <= rate_hz <= HIGHEST_RATE_HZ:
        raise InputError(
            f"the rate must be from {LOWEST_RATE_HZ} to {HIGHEST_RATE_HZ:,} Hz for ECG; got {rate_hz:g}."
        )


def check_leads(signals: ArrayLike, rate_hz: float) -> np.ndarray:
    """(leads, samples). Time is the longer axis."""
    check_rate(rate_hz)
    leads = np.atleast_2d(signals)
    if leads.ndim != 2 or leads.dtype.kind not in "uif":
        raise InputError(
            f"signals must be numbers, as (samples,) or (leads, samples); got {leads.dtype} {leads.shape}."
        )
    return leads.T if leads.shape[0] > leads.shape[1] > 0 else leads


@compiled
def _bridge(signal: np.ndarray, flat_length: int, out: np.ndarray, dead: np.ndarray) -> None:
    run, last = 0, np.nan
    for k in range(len(signal)):
        run = run + 1 if signal[k] == last else 1
        last = signal[k]
        dead[k] = not np.isfinite(last) or run >= flat_length
        if run == flat_length:
            dead[k + 1 - run : k] = True
    # Hold the level through a dead stretch and carry on from it, so that no step rings in a filter.
    offset, level, resuming = 0.0, 0.0, True
    for k in range(len(signal)):
        if dead[k]:
            resuming = True
        else:
            if resuming:
                offset, resuming = signal[k] - level, False
            level = signal[k] - offset
        out[k] = level


def bridged(leads: np.ndarray, rate_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """The leads as finite float64 that starts at 0, and where each is missing or flat."""
    out, dead = np.empty(leads.shape), np.empty(leads.shape, bool)
    for k, lead in enumerate(leads):
        _bridge(np.require(lead, float, ["C", "W"]), round(_FLAT_S * rate_hz), out[k], dead[k])
    return out, dead


@compiled
def _means(signals: np.ndarray, step: int) -> np.ndarray:
    out = np.zeros((len(signals), signals.shape[1] // step))
    for lead in range(len(signals)):
        for k in range(out.shape[1]):
            for j in range(step):
                out[lead, k] += signals[lead, k * step + j]
            out[lead, k] /= step
    return out


def decimation(rate_hz: float) -> int:
    return max(1, int(rate_hz / _WORKING_RATE_HZ))


def decimated(signals: np.ndarray, step: int) -> np.ndarray:
    """Means of ``step`` samples. A QRS complex has little above 40 Hz."""
    return signals if step == 1 else _means(signals, step)


def share_dead(dead: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """(leads, spans): how much of each span of samples is dead."""
    starts, stops = starts.clip(0, dead.shape[1]), stops.clip(0, dead.shape[1])
    shares = np.zeros((len(dead), len(starts)))
    for lead in np.flatnonzero(dead.any(axis=1)):
        where = np.flatnonzero(dead[lead])
        shares[lead] = (np.searchsorted(where, stops) - np.searchsorted(where, starts)) / np.maximum(
            stops - starts, 1
        )
    return shares


def alive_seconds(dead: np.ndarray, rate_hz: float) -> np.ndarray:
    """(leads, seconds): how much of each second is alive."""
    edges = (np.arange(np.ceil(dead.shape[1] / rate_hz) + 1) * rate_hz).round().astype(int)
    return 1 - share_dead(dead, edges[:-1], edges[1:])
