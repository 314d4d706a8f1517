"""Leads as the fused detector reads them: without pacemaker spikes, and at a working rate near 120 Hz.

Arrays have the shape (n_leads, n_samples). The constants were chosen by hand.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.signal import resample_poly

from dsfusion_core.ecg.leads import LOWEST_RATE_HZ
from dsfusion_core.foundation.compiled import compiled, vectorised

_WORKING_RATE_HZ = 120  # a QRS complex has little above 40 Hz

_SPIKE_REACH_S = 0.0058  # a spike is over within this, on both sides of its tip
_LOWEST_SPIKE_RATE_HZ = 200  # at a lower rate, a narrow R wave looks the same
_SPIKE_OVER_MEAN = 8  # a spike's height over the lead's mean change within the reach
_SPIKE_OVER_FLANKS = 3  # and over the range of the signal beside it
_FLANK_REACHES = 3  # the flanks end this many reaches from the tip
_LONGEST_GLITCH_S = 0.06
_JUMP_OVER_SLOPE = 10  # a glitch's edge over any change beside it, or along its top


@dataclass(frozen=True, eq=False)
class WorkingLeads:
    """Leads at the working rate."""

    signals: np.ndarray
    alive: np.ndarray
    rate_hz: float
    step: float  # how many of the recording's samples make one of these


@vectorised
def _mean_change(signal: np.ndarray, lag: int) -> float:
    total = 0.0
    later = signal[lag:]
    for k in range(len(later)):
        total += abs(later[k] - signal[k])
    return total / max(len(later), 1)


@compiled
def _cut_spikes(signal: np.ndarray, reach: int, least: float) -> None:
    """Draw a straight line under each spike, in place."""
    flank = _FLANK_REACHES * reach
    for k in range(flank, len(signal) - flank):
        rise = signal[k] - signal[k - reach]
        if abs(rise) <= least:
            continue
        fall = signal[k] - signal[k + reach]
        if rise * fall <= 0:
            continue
        before = signal[k - flank : k - reach + 1]
        after = signal[k + reach : k + flank + 1]
        flanks = max(before.max() - before.min(), after.max() - after.min())
        if min(abs(rise), abs(fall)) > _SPIKE_OVER_FLANKS * flanks:
            for j in range(1, 2 * reach):
                signal[k - reach + j] = before[-1] + (after[0] - before[-1]) * j / (2 * reach)


@compiled
def _cut_glitches(signal: np.ndarray, longest: int, least: float) -> None:
    """Take out each jump between two samples that an opposite jump soon undoes, in place."""
    for k in range(2, len(signal) - longest - 1):
        jump = signal[k] - signal[k - 1]
        if abs(jump) <= least or abs(jump) < _JUMP_OVER_SLOPE * abs(signal[k - 1] - signal[k - 2]):
            continue
        for end in range(k + 1, k + longest):
            if abs(signal[end] - signal[k - 1]) * _JUMP_OVER_SLOPE < abs(jump):
                signal[k:end] = signal[k - 1]
                break
            if abs(signal[end] - signal[k]) * _JUMP_OVER_SLOPE > abs(jump):
                break  # it has no flat top


def without_spikes(signals: np.ndarray, rate_hz: float) -> np.ndarray:
    """The leads without spikes that are too narrow for a heart, as from a pacemaker or from static."""
    if rate_hz < _LOWEST_SPIKE_RATE_HZ:
        return signals
    cleaned = signals.copy()
    reach = round(_SPIKE_REACH_S * rate_hz)
    for signal in cleaned:
        least = _SPIKE_OVER_MEAN * _mean_change(signal, reach)
        _cut_glitches(signal, round(_LONGEST_GLITCH_S * rate_hz), least)
        _cut_spikes(signal, reach, least)
    return cleaned


@compiled
def decimated(signals: np.ndarray, step: int) -> np.ndarray:
    """The means of every ``step`` samples."""
    out = np.empty((len(signals), signals.shape[1] // step))
    for lead in range(len(signals)):
        signal = signals[lead]
        for k in range(out.shape[1]):
            total = 0.0
            for j in range(step):
                total += signal[k * step + j]
            out[lead, k] = total / step
    return out


def decimation(rate_hz: float) -> int:
    """How many of the recording's samples make one at the working rate."""
    return max(1, int(rate_hz / _WORKING_RATE_HZ))


def undecimated(working_samples: np.ndarray, step: float) -> np.ndarray:
    """The recording's sample in the middle of each sample at the working rate."""
    return (working_samples * step + step // 2).astype(np.int64)


def at_working_rate(signals: np.ndarray, dead: np.ndarray, rate_hz: float) -> WorkingLeads:
    """Average whole numbers of samples, or interpolate if the rate is too low for the detector's bands."""
    step: float
    if rate_hz < LOWEST_RATE_HZ:
        factor = math.ceil(LOWEST_RATE_HZ / rate_hz)
        step = 1 / factor
        working = np.ascontiguousarray(resample_poly(signals, factor, 1, axis=1, padtype="line"))
        alive = ~dead.repeat(factor, axis=1)
    else:
        step = decimation(rate_hz)
        working = decimated(signals, step)
        alive = ~dead[:, ::step][:, : working.shape[1]]

    # Each lead is measured in its own mean change, so that its unit drops out.
    for signal in working:
        signal *= 1 / (_mean_change(signal, 1) or 1.0)
    return WorkingLeads(working, alive, rate_hz / step, step)
