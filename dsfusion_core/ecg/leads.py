"""Leads made fit to filter: checked, and with dead stretches marked and bridged.

A sample is dead if it is missing, or in a flat stretch. Arrays have the shape (n_leads, n_samples).
"""

import numpy as np
from numpy.typing import ArrayLike

from dsfusion_core.foundation.compiled import compiled
from dsfusion_core.foundation.errors import InputError

LOWEST_RATE_HZ = 90  # a little over twice the 40 Hz at which the fused detector's bands end
HIGHEST_RATE_HZ = 50_000  # chosen by hand: more is likely a mistake
_FLAT_S = 0.5  # chosen by hand: a lead that holds one value this long is dead


def check_rate(rate_hz: float) -> None:
    """Refuse a rate at which the detectors cannot work."""
    if not LOWEST_RATE_HZ <= rate_hz <= HIGHEST_RATE_HZ:
        raise InputError(
            f"the rate must be from {LOWEST_RATE_HZ} to {HIGHEST_RATE_HZ:,} Hz for ECG; got {rate_hz:g}."
        )


def check_leads(signals: ArrayLike, rate_hz: float) -> np.ndarray:
    """The signals in the shape (n_leads, n_samples). Time is taken to be the longer axis."""
    check_rate(rate_hz)
    leads = np.atleast_2d(signals)
    if leads.ndim != 2 or leads.dtype.kind not in "uif":
        raise InputError(
            f"signals must be numbers, as (samples,) or (leads, samples); got {leads.dtype} {leads.shape}."
        )
    n_rows, n_columns = leads.shape
    return leads.T if n_rows > n_columns > 0 else leads


@compiled
def _bridge(signal: np.ndarray, flat_length: int, out: np.ndarray, dead: np.ndarray) -> None:
    """Fill ``out`` and ``dead`` for one lead."""
    # Mark the missing samples, and the runs of one value.
    run_length = 0
    latest = np.nan
    for k in range(len(signal)):
        run_length = run_length + 1 if signal[k] == latest else 1
        latest = signal[k]
        dead[k] = not np.isfinite(latest) or run_length >= flat_length
        if run_length == flat_length:
            dead[k + 1 - run_length : k] = True

    # Hold the level through a dead stretch and carry on from it, so that no step rings in a filter.
    offset = 0.0
    level = 0.0
    resuming = True
    for k in range(len(signal)):
        if dead[k]:
            resuming = True
        else:
            if resuming:
                offset = signal[k] - level
                resuming = False
            level = signal[k] - offset
        out[k] = level


def bridged(leads: np.ndarray, rate_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """The leads as finite float64 that starts at 0, and the mask of their dead samples."""
    signals = np.empty(leads.shape)
    dead = np.empty(leads.shape, bool)
    flat_length = round(_FLAT_S * rate_hz)
    for k, lead in enumerate(leads):
        # Numba would compile again for a strided or read-only array.
        _bridge(np.require(lead, float, ["C", "W"]), flat_length, signals[k], dead[k])
    return signals, dead


def share_dead(dead: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """How much of each span of samples is dead, from 0 to 1, in the shape (n_leads, n_spans)."""
    starts = starts.clip(0, dead.shape[1])
    stops = stops.clip(0, dead.shape[1])
    shares = np.zeros((len(dead), len(starts)))
    for lead in np.flatnonzero(dead.any(axis=1)):
        dead_samples = np.flatnonzero(dead[lead])
        counts = np.searchsorted(dead_samples, stops) - np.searchsorted(dead_samples, starts)
        shares[lead] = counts / np.maximum(stops - starts, 1)
    return shares


def alive_seconds(dead: np.ndarray, rate_hz: float) -> np.ndarray:
    """How much of each second is alive, from 0 to 1, in the shape (n_leads, n_seconds)."""
    n_seconds = np.ceil(dead.shape[1] / rate_hz)
    edges = (np.arange(n_seconds + 1) * rate_hz).round().astype(int)
    return 1 - share_dead(dead, edges[:-1], edges[1:])
