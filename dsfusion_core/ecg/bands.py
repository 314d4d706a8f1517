"""Compiled passes over (leads, bands, samples) arrays."""

from functools import lru_cache

import numpy as np
from scipy.signal import butter

from dsfusion_core.foundation.compiled import compiled, vectorised

BANDS_HZ = ((3.0, 9.0), (9.0, 19.0), (19.0, 40.0))


@lru_cache
def _sections(rate_hz: float) -> np.ndarray:
    return np.array([butter(2, band, "bandpass", fs=rate_hz, output="sos") for band in BANDS_HZ])


@compiled
def _filter_both_ways(signal: np.ndarray, sections: np.ndarray, out: np.ndarray) -> None:
    count, state = len(signal), np.zeros((3, 2, 2))
    for backward in (False, True):
        state[:] = 0
        for step in range(count):
            k = count - 1 - step if backward else step
            dither = 1e-12 if step & 1 else -3e-12 * (step & 2)  # or a dead stretch decays into subnormals
            for band in range(3):  # three chains at once hide each other's latency
                x = (out[band, k] if backward else signal[k]) + dither
                for s in range(2):
                    y = sections[band, s, 0] * x + state[band, s, 0]
                    state[band, s, 0] = (
                        sections[band, s, 1] * x - sections[band, s, 4] * y + state[band, s, 1]
                    )
                    state[band, s, 1] = sections[band, s, 2] * x - sections[band, s, 5] * y
                    x = y
                out[band, k] = x


def split_bands(signals: np.ndarray, rate_hz: float) -> np.ndarray:
    """Zero-phase bands in float32, with each lead scaled to a mean slope of 1."""
    out = np.empty((len(signals), len(BANDS_HZ), signals.shape[1]), np.float32)
    for lead, signal in enumerate(signals):
        _filter_both_ways(signal / (np.abs(np.diff(signal)).mean() or 1.0), _sections(rate_hz), out[lead])
    return out


@vectorised
def sliding_products(bands: np.ndarray, kernels: np.ndarray, squared: bool) -> np.ndarray:
    """Each band, or its square, correlated with its own kernel of odd length, centred."""
    count, width = bands.shape[2], kernels.shape[2]
    out, padded = np.zeros(bands.shape, np.float32), np.zeros(count + width, np.float32)
    for lead in range(bands.shape[0]):
        for band in range(bands.shape[1]):
            source, inner = bands[lead, band], padded[width // 2 :]
            for k in range(count):
                inner[k] = source[k] * source[k] if squared else source[k]
            for low in range(0, count, 2048):
                target = out[lead, band, low : low + 2048]
                for j in range(width):
                    shifted, weight = padded[low + j :], kernels[lead, band, j]
                    for k in range(len(target)):
                        target[k] += weight * shifted[k]
    return out


@vectorised
def weighted_sum(
    values: np.ndarray, weights: np.ndarray, hop: int, energy_scale: np.ndarray | None
) -> np.ndarray:
    """The sum over leads and bands, with weights that change every ``hop`` samples.

    With a scale, the values are energies, and count as amplitudes on that scale, up to 1.5.
    """
    out = np.zeros(values.shape[2], np.float32)
    for lead in range(values.shape[0]):
        for band in range(values.shape[1]):
            row = values[lead, band]
            for frame in range(weights.shape[2]):
                weight = np.float32(weights[lead, band, frame])
                part, target = row[frame * hop : (frame + 1) * hop], out[frame * hop :]
                if energy_scale is None:
                    for k in range(len(part)):
                        target[k] += weight * part[k]
                else:
                    scale = np.float32(1 / energy_scale[lead, band, frame])
                    for k in range(len(part)):
                        target[k] += weight * min(np.sqrt(part[k] * scale), np.float32(1.5))
    return out


@compiled
def peaks(values: np.ndarray, reach: int, least: float) -> np.ndarray:
    """Samples over ``least`` that are the highest within ``reach`` on both sides."""
    found, count = np.empty(len(values) // (reach + 1) + 1, np.int64), 0
    for k in range(1, len(values) - 1):
        if values[k] > least and values[k] > values[k - 1] and values[k] >= values[k + 1]:
            highest = True
            for j in range(1, reach + 1):
                if (k >= j and values[k - j] >= values[k]) or (
                    k + j < len(values) and values[k + j] > values[k]
                ):
                    highest = False
                    break
            if highest:
                found[count] = k
                count += 1
    return found[:count]


@compiled
def highest_near(values: np.ndarray, at: np.ndarray, low: int, high: int) -> np.ndarray:
    """(leads, bands, places): the maximum from ``at + low`` to ``at + high``, or 0 beyond the ends."""
    out = np.zeros((values.shape[0], values.shape[1], len(at)), np.float32)
    for lead in range(values.shape[0]):
        for band in range(values.shape[1]):
            row = values[lead, band]
            for k in range(len(at)):
                top = np.float32(0)
                for j in range(max(at[k] + low, 0), min(at[k] + high + 1, len(row)), 2):
                    top = max(top, row[j])
                out[lead, band, k] = top
    return out


@vectorised
def best_lags(
    bands: np.ndarray, at: np.ndarray, template: np.ndarray, weights: np.ndarray, reach: int
) -> tuple:
    """For each place, the lag at which the template fits best, and their weighted correlation there."""
    width = template.shape[2]
    lags, fits = np.zeros(len(at), np.int64), np.full(len(at), -1.0)
    for k in range(len(at)):
        for lag in range(-reach, reach + 1):
            cross = own = its = 1e-30
            for lead in range(bands.shape[0]):
                for band in range(bands.shape[1]):
                    x, t = bands[lead, band, at[k] + lag - width // 2 :], template[lead, band]
                    xt = xx = tt = np.float32(0)
                    for j in range(width):
                        xt, xx, tt = xt + x[j] * t[j], xx + x[j] * x[j], tt + t[j] * t[j]
                    weight = weights[lead, band, k]
                    cross, own, its = cross + weight * xt, own + weight * xx, its + weight * tt
            if cross / np.sqrt(own * its) > fits[k]:
                lags[k], fits[k] = lag, cross / np.sqrt(own * its)
    return lags, fits
