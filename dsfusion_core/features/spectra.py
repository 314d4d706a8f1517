"""Features of one channel's spectrum and shape (Li 2015, section 3.3, and the sleep report, section 3.3)."""

from functools import lru_cache

import numpy as np
import pywt
from scipy import fft

from dsfusion_core.features.windows import Windows, numbered
from dsfusion_core.foundation.compiled import vectorised

# Each band holds the bins of 1 Hz from its first number up to, but without, its second.
BANDS_HZ = {"delta": (1, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 30), "gamma": (30, 45)}
_N_BINS = BANDS_HZ["gamma"][1]
_PSD_BINS = slice(1, 40)
_HANN_MEAN_SQUARE = 0.375
_AR_ORDER = 10
_WAVELET_LEVELS = 5  # which give 32 leaves

# The least data from which a value is reported. Chosen by hand.
_LEAST_SAMPLES = 4
_LEAST_AR_SAMPLES = 3 * _AR_ORDER + 1


@lru_cache
def _hann(length: int) -> np.ndarray:
    """The periodic Hann window."""
    return 0.5 - 0.5 * np.cos(2 * np.pi * np.arange(length) / length)


@vectorised
def _tapered(signal: np.ndarray, starts: np.ndarray, taper: np.ndarray) -> np.ndarray:
    """The segments from ``starts``, each less its mean and times the taper: (n_segments, len(taper))."""
    out = np.empty((len(starts), len(taper)))
    for k, start in enumerate(starts):
        segment = signal[start : start + len(taper)]
        target = out[k]
        total = 0.0
        for j in range(len(taper)):
            total += segment[j]
        for j in range(len(taper)):
            target[j] = (segment[j] - total / len(taper)) * taper[j]
    return out


def _welch(windows: Windows) -> np.ndarray:
    """The density in bins of 1 Hz from 0, of shape (n_bins, n_windows), and NaN from half the rate up.

    Segments last 1 s and overlap by half.
    """
    size = round(windows.rate_hz)
    density = np.full((_N_BINS, len(windows.starts)), np.nan)
    if not _LEAST_SAMPLES <= size <= windows.length:
        return density

    # Overlapping windows share segments, and each is transformed once.
    hop = size - size // 2
    segment_starts = windows.starts[:, None] + np.arange(0, windows.length - size + 1, hop)
    distinct_starts, segment_numbers = np.unique(segment_starts, return_inverse=True)
    n_bins = min(_N_BINS, (size + 1) // 2)
    spectra = fft.rfft(_tapered(windows.signal, distinct_starts, _hann(size)))[:, :n_bins]

    one_sided_scale = 2 / (windows.rate_hz * _HANN_MEAN_SQUARE * size)
    power = (spectra.real**2 + spectra.imag**2) * one_sided_scale
    density[:n_bins] = power[segment_numbers.reshape(segment_starts.shape)].mean(axis=1).T
    return density


def _shared_density(windows: Windows) -> np.ndarray:
    """Welch's density, computed once for both ``psd`` and ``bands`` over the same windows."""
    name = f"density {windows.starts[0]} {len(windows.starts)} {windows.length}"
    return windows.once(name, lambda: _welch(windows))


def psd(windows: Windows) -> dict[str, np.ndarray]:
    """The set ``psd``: the density at each whole frequency from 1 to 39 Hz."""
    return numbered("psd", _shared_density(windows)[_PSD_BINS])


def bands(windows: Windows) -> dict[str, np.ndarray]:
    """The set ``bands``: each band's power, its share of their sum, and the index of engagement."""
    density = _shared_density(windows)
    power = {name: density[low:high].sum(axis=0) for name, (low, high) in BANDS_HZ.items()}
    total = np.sum(list(power.values()), axis=0)
    relative = {f"{name}_relative": values / total for name, values in power.items()}
    return power | relative | {"engagement": power["beta"] / (power["alpha"] + power["theta"])}


@vectorised
def _variances(signal: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """The variance of each window, of its first differences and of its second: (3, n_windows)."""
    out = np.empty((3, len(starts)))
    for k, start in enumerate(starts):
        x = signal[start : start + length]
        one_later = x[1:]
        two_later = x[2:]
        total = squares = first_squares = second_squares = 0.0
        for j in range(length):  # about the first sample, so that a large offset costs no precision
            total += x[j] - x[0]
            squares += (x[j] - x[0]) ** 2
        for j in range(length - 2):
            first_squares += (one_later[j] - x[j]) ** 2
            second_squares += (two_later[j] - 2 * one_later[j] + x[j]) ** 2
        first_squares += (x[-1] - x[-2]) ** 2  # the one that the loop left out
        # Each is the mean square less the squared mean. A sum of differences needs only the ends.
        out[0, k] = squares / length - (total / length) ** 2
        out[1, k] = first_squares / (length - 1) - ((x[-1] - x[0]) / (length - 1)) ** 2
        out[2, k] = second_squares / (length - 2) - ((x[-1] - x[-2] - x[1] + x[0]) / (length - 2)) ** 2
    return out


def hjorth(windows: Windows) -> dict[str, np.ndarray]:
    """The set ``hjorth``. Mobility is in Hz, so that it does not depend on the rate."""
    if windows.length >= _LEAST_SAMPLES:
        variances = _variances(windows.signal, windows.starts, windows.length)
    else:
        variances = np.full((3, len(windows.starts)), np.nan)
    of_signal, of_slope, of_curvature = variances
    mobility = np.sqrt(of_slope / of_signal)
    return {
        "activity": of_signal,
        "mobility": mobility * windows.rate_hz / (2 * np.pi),
        "complexity": np.sqrt(of_curvature / of_slope) / mobility,
    }


@vectorised
def _burg(signal: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """Each window's autoregressive coefficients, of shape (_AR_ORDER, n_windows)."""
    out = np.empty((_AR_ORDER, len(starts)))
    for k, start in enumerate(starts):
        x = signal[start : start + length]
        all_forward = x - x.mean()  # the errors of prediction, forward and backward in time
        backward = x - x.mean()
        coefficients = np.zeros(_AR_ORDER)
        for order in range(_AR_ORDER):
            # The reflection coefficient that leaves the least of both errors.
            forward = all_forward[order + 1 :]
            cross = power = 0.0
            for j in range(len(forward)):
                cross += forward[j] * backward[j]
                power += forward[j] * forward[j] + backward[j] * backward[j]
            reflection = 2 * cross / power
            for j in range(len(forward)):
                forward_error = forward[j]
                backward_error = backward[j]
                forward[j] = forward_error - reflection * backward_error
                backward[j] = backward_error - reflection * forward_error
            # Levinson's recursion.
            coefficients[:order] = coefficients[:order] - reflection * coefficients[:order][::-1]
            coefficients[order] = reflection
        out[:, k] = coefficients
    return out


def autoregression(windows: Windows) -> dict[str, np.ndarray]:
    """The set ``ar``, by Burg's method: x[t] is near the sum of ar_k x[t - k]."""
    if windows.length < _LEAST_AR_SAMPLES:
        return numbered("ar", np.full((_AR_ORDER, len(windows.starts)), np.nan))
    return numbered("ar", _burg(windows.signal, windows.starts, windows.length))


def wavelet(windows: Windows) -> dict[str, np.ndarray]:
    """The set ``wavelet``: the entropy, in nats, of the energy within each leaf of a db4 packet."""
    # Leaves have the shape (n_leaves, n_windows, n_coefficients), and rise in frequency.
    leaves = (windows.rows - windows.rows.mean(axis=1, keepdims=True))[None]
    for _ in range(_WAVELET_LEVELS):
        halves = np.stack(pywt.dwt(leaves, "db4", "periodization"), axis=1)
        halves[1::2] = halves[1::2, ::-1].copy()  # a high band comes out mirrored
        leaves = halves.reshape(-1, *halves.shape[2:])

    shares = leaves**2 / np.square(leaves).sum(axis=2, keepdims=True)
    entropy = -(shares * np.log(np.maximum(shares, 1e-300))).sum(axis=2)
    if leaves.shape[2] < _LEAST_SAMPLES:
        entropy[:] = np.nan
    return numbered("wavelet", entropy)
