"""Compiled passes of the fused detector over arrays of shape (n_leads, n_bands, n_samples)."""

from functools import lru_cache

import numpy as np
from scipy.signal import butter

from dsfusion_core.foundation.compiled import compiled, vectorised

# Chosen by hand to cover the QRS complex: wide beats show in the lowest band, narrow ones in the highest.
BANDS_HZ = ((3.0, 9.0), (9.0, 19.0), (19.0, 40.0))
_N_BANDS = len(BANDS_HZ)
_ORDER = 2  # a Butterworth band-pass of order n has n second-order sections

# A repeating offset, far below any signal. Without it a dead stretch decays into subnormals, which are slow.
_DITHER = (0.0, 1e-12, -6e-12, 1e-12)
# Samples that one sweep of a kernel covers, so that they stay in the processor's cache.
_CACHED_SAMPLES = 2048
# The most that one beat counts for, as a multiple of a usual one. Chosen by hand.
MOST_AMPLITUDE = 1.5
_EXCESS_SHARE = np.float32(0.05)  # of what lies above that, so that a huge beat still has a peak


@lru_cache
def _sections(rate_hz: float) -> np.ndarray:
    """The filters, of shape (n_bands, n_sections, 6), in SciPy's order: b0, b1, b2, 1, a1, a2."""
    return np.array([butter(_ORDER, band, "bandpass", fs=rate_hz, output="sos") for band in BANDS_HZ])


@compiled
def _filter_both_ways(signal: np.ndarray, sections: np.ndarray, out: np.ndarray) -> None:
    """Filter one lead forward and then backward, into ``out`` of shape (n_bands, n_samples)."""
    count = len(signal)
    state = np.zeros((_N_BANDS, _ORDER, 2))
    for backward in (False, True):
        state[:] = 0
        for step in range(count):
            k = count - 1 - step if backward else step
            dither = _DITHER[step & 3]
            for band in range(_N_BANDS):  # three chains at once hide each other's latency
                x = (out[band, k] if backward else signal[k]) + dither
                for s in range(_ORDER):
                    # One section, in the transposed direct form II.
                    y = sections[band, s, 0] * x + state[band, s, 0]
                    state[band, s, 0] = (
                        sections[band, s, 1] * x - sections[band, s, 4] * y + state[band, s, 1]
                    )
                    state[band, s, 1] = sections[band, s, 2] * x - sections[band, s, 5] * y
                    x = y
                out[band, k] = x


def split_bands(signals: np.ndarray, rate_hz: float) -> np.ndarray:
    """Split (n_leads, n_samples) into zero-phase bands in float32."""
    n_leads, n_samples = signals.shape
    bands = np.empty((n_leads, _N_BANDS, n_samples), np.float32)
    for lead, signal in enumerate(signals):
        _filter_both_ways(signal, _sections(rate_hz), bands[lead])
    return bands


@vectorised
def sliding_products(bands: np.ndarray, kernels: np.ndarray, squared: bool) -> np.ndarray:
    """Correlate each band, or its square, with its own centred kernel.

    ``kernels`` has the shape (n_leads, n_bands, width), with an odd width. The result is shaped as ``bands``.
    """
    count = bands.shape[2]
    width = kernels.shape[2]
    out = np.zeros(bands.shape, np.float32)
    padded = np.zeros(count + width, np.float32)
    for lead in range(bands.shape[0]):
        for band in range(bands.shape[1]):
            source = bands[lead, band]
            inner = padded[width // 2 :]
            for k in range(count):
                inner[k] = source[k] * source[k] if squared else source[k]
            # One tap at a time over a run of samples, which the compiler can vectorise.
            for start in range(0, count, _CACHED_SAMPLES):
                target = out[lead, band, start : start + _CACHED_SAMPLES]
                for tap in range(width):
                    shifted = padded[start + tap :]
                    weight = kernels[lead, band, tap]
                    for k in range(len(target)):
                        target[k] += weight * shifted[k]
    return out


@vectorised
def weighted_sum(
    values: np.ndarray, weights: np.ndarray, hop: int, energy_scale: np.ndarray | None
) -> np.ndarray:
    """Sum over leads and bands, to (n_samples,), with weights that change every ``hop`` samples.

    ``weights`` and ``energy_scale`` have the shape (n_leads, n_bands, n_frames). With a scale, the values are
    energies, and each counts as an amplitude on that scale, up to about ``MOST_AMPLITUDE``.
    """
    out = np.zeros(values.shape[2], np.float32)
    for lead in range(values.shape[0]):
        for band in range(values.shape[1]):
            row = values[lead, band]
            for frame in range(weights.shape[2]):
                weight = np.float32(weights[lead, band, frame])
                part = row[frame * hop : (frame + 1) * hop]
                target = out[frame * hop :]
                if energy_scale is None:
                    for k in range(len(part)):
                        target[k] += weight * part[k]
                else:
                    scale = np.float32(1 / energy_scale[lead, band, frame])
                    for k in range(len(part)):
                        amplitude = np.sqrt(part[k] * scale)
                        capped = min(amplitude, np.float32(MOST_AMPLITUDE))
                        target[k] += weight * (capped + _EXCESS_SHARE * (amplitude - capped))
    return out


@compiled
def local_maxima(values: np.ndarray, reach: int, least: float) -> np.ndarray:
    """The samples over ``least`` that are the highest within ``reach`` on both sides. The first wins a tie."""
    found = np.empty(len(values) // (reach + 1) + 1, np.int64)
    count = 0
    for k in range(1, len(values) - 1):
        if values[k] > least and values[k] > values[k - 1] and values[k] >= values[k + 1]:
            is_highest = True
            for j in range(1, reach + 1):
                beaten_before = k >= j and values[k - j] >= values[k]
                if beaten_before or (k + j < len(values) and values[k + j] > values[k]):
                    is_highest = False
                    break
            if is_highest:
                found[count] = k
                count += 1
    return found[:count]


@compiled
def highest_near(energy: np.ndarray, samples: np.ndarray, first: int, last: int) -> np.ndarray:
    """The maximum from ``sample + first`` to ``sample + last``, or 0 beyond the ends.

    The result has the shape (n_leads, n_bands, len(samples)). Energy is smooth, so every other sample is read.
    """
    out = np.zeros((energy.shape[0], energy.shape[1], len(samples)), np.float32)
    for lead in range(energy.shape[0]):
        for band in range(energy.shape[1]):
            row = energy[lead, band]
            for k in range(len(samples)):
                highest = np.float32(0)
                for j in range(max(samples[k] + first, 0), min(samples[k] + last + 1, len(row)), 2):
                    highest = max(highest, row[j])
                out[lead, band, k] = highest
    return out


@vectorised
def best_lags(
    bands: np.ndarray, samples: np.ndarray, template: np.ndarray, weights: np.ndarray, reach: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each of ``samples``, the lag within ``reach`` at which the template fits best, and the correlation.

    ``template`` has the shape (n_leads, n_bands, width), and ``weights`` (n_leads, n_bands, len(samples)).
    """
    width = template.shape[2]
    lags = np.zeros(len(samples), np.int64)
    correlations = np.full(len(samples), -1.0)
    for k in range(len(samples)):
        for lag in range(-reach, reach + 1):
            cross = signal_energy = template_energy = 1e-30  # not 0, which would be divided by
            for lead in range(bands.shape[0]):
                for band in range(bands.shape[1]):
                    x = bands[lead, band, samples[k] + lag - width // 2 :]
                    t = template[lead, band]
                    xt = xx = tt = np.float32(0)
                    for j in range(width):
                        xt += x[j] * t[j]
                        xx += x[j] * x[j]
                        tt += t[j] * t[j]
                    weight = weights[lead, band, k]
                    cross += weight * xt
                    signal_energy += weight * xx
                    template_energy += weight * tt
            correlation = cross / np.sqrt(signal_energy * template_energy)
            if correlation > correlations[k]:
                lags[k] = lag
                correlations[k] = correlation
    return lags, correlations


@vectorised
def mean_shape(bands: np.ndarray, centres: np.ndarray, weights: np.ndarray, reach: int) -> np.ndarray:
    """The mean of the bands around the centres, of shape (n_leads, n_bands, 2 * reach + 1).

    ``weights`` has the shape (n_leads, n_bands, len(centres)).
    """
    out = np.zeros((bands.shape[0], bands.shape[1], 2 * reach + 1), np.float32)
    for lead in range(bands.shape[0]):
        for band in range(bands.shape[1]):
            total = weights[lead, band].sum() + 1e-30
            for k in range(len(centres)):
                share = np.float32(weights[lead, band, k] / total)
                snippet = bands[lead, band, centres[k] - reach :]
                for j in range(2 * reach + 1):
                    out[lead, band, j] += share * snippet[j]
    return out
