"""Features of one channel's spectrum and shape."""

from functools import lru_cache

import numpy as np
import pywt
from scipy import fft

from dsfusion_core.features.windows import Windows
from dsfusion_core.foundation.compiled import vectorised

BANDS_HZ = {"delta": (1, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 30), "gamma": (30, 45)}
_BINS = 45
AR_ORDER, _LEVELS = 10, 5


@lru_cache
def _hann(length: int) -> np.ndarray:
    return 0.5 - 0.5 * np.cos(2 * np.pi * np.arange(length) / length)


@vectorised
def _tapered(signal: np.ndarray, starts: np.ndarray, taper: np.ndarray) -> np.ndarray:
    out = np.empty((len(starts), len(taper)))
    for k, start in enumerate(starts):
        part, target, total = signal[start : start + len(taper)], out[k], 0.0
        for j in range(len(taper)):
            total += part[j]
        for j in range(len(taper)):
            target[j] = (part[j] - total / len(taper)) * taper[j]
    return out


def _density(windows: Windows) -> np.ndarray:
    """(bins of 1 Hz from 0, windows), by Welch's method: Hann segments of 1 s that overlap by half.

    Overlapping windows share segments, and each is transformed once.
    """
    size, out = round(windows.rate_hz), np.full((_BINS, len(windows.starts)), np.nan)
    if windows.length >= size >= 4:
        wanted = windows.starts[:, None] + np.arange(0, windows.length - size + 1, size - size // 2)
        segments, which = np.unique(wanted, return_inverse=True)
        spectrum = fft.rfft(_tapered(windows.signal, segments, _hann(size)))[:, : min(_BINS, (size + 1) // 2)]
        power = (spectrum.real**2 + spectrum.imag**2) * (2 / (windows.rate_hz * 0.375 * size))
        out[: power.shape[1]] = power[which.reshape(wanted.shape)].mean(axis=1).T
    return out


def _shared_density(windows: Windows) -> np.ndarray:
    return windows.once(
        f"density {windows.starts[0]} {len(windows.starts)} {windows.length}", lambda: _density(windows)
    )


def psd(windows: Windows) -> dict[str, np.ndarray]:
    return {f"psd_{hz}": values for hz, values in enumerate(_shared_density(windows)[1:40], 1)}


def bands(windows: Windows) -> dict[str, np.ndarray]:
    density = _shared_density(windows)
    power = {name: density[low:high].sum(axis=0) for name, (low, high) in BANDS_HZ.items()}
    total = np.sum(list(power.values()), axis=0)
    relative = {f"{name}_relative": values / total for name, values in power.items()}
    return power | relative | {"engagement": power["beta"] / (power["alpha"] + power["theta"])}


@vectorised
def _variances(signal: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """Of each window, of its differences, and of theirs."""
    out = np.empty((3, len(starts)))
    for k, start in enumerate(starts):
        x = signal[start : start + length]
        y, z, total, plain, first, second = x[1:], x[2:], 0.0, 0.0, 0.0, 0.0
        for j in range(length):
            total += x[j] - x[0]
            plain += (x[j] - x[0]) ** 2
        for j in range(length - 2):
            first += (y[j] - x[j]) ** 2
            second += (z[j] - 2 * y[j] + x[j]) ** 2
        out[0, k] = plain / length - (total / length) ** 2
        out[1, k] = (first + (x[-1] - x[-2]) ** 2) / (length - 1) - ((x[-1] - x[0]) / (length - 1)) ** 2
        out[2, k] = second / (length - 2) - ((x[-1] - x[-2] - x[1] + x[0]) / (length - 2)) ** 2
    return out


def hjorth(windows: Windows) -> dict[str, np.ndarray]:
    """Mobility is in Hz, so that it does not depend on the rate."""
    enough = windows.length > 3
    plain, first, second = (
        _variances(windows.signal, windows.starts, windows.length)
        if enough
        else np.full((3, len(windows.starts)), np.nan)
    )
    mobility = np.sqrt(first / plain)
    return {
        "activity": plain,
        "mobility": mobility * windows.rate_hz / (2 * np.pi),
        "complexity": np.sqrt(second / first) / mobility,
    }


@vectorised
def _burg(signal: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    out = np.full((AR_ORDER, len(starts)), np.nan)
    for k, start in enumerate(starts if length > 3 * AR_ORDER else starts[:0]):
        x = signal[start : start + length]
        forward, backward, a = x - x.mean(), x - x.mean(), np.zeros(AR_ORDER)
        for order in range(AR_ORDER):
            f, cross, power = forward[order + 1 :], 0.0, 0.0
            for j in range(len(f)):
                cross += f[j] * backward[j]
                power += f[j] * f[j] + backward[j] * backward[j]
            reflection = 2 * cross / power
            for j in range(len(f)):
                f[j], backward[j] = f[j] - reflection * backward[j], backward[j] - reflection * f[j]
            a[:order] = a[:order] - reflection * a[:order][::-1]
            a[order] = reflection
        out[:, k] = a
    return out


def autoregression(windows: Windows) -> dict[str, np.ndarray]:
    """By Burg's method: x[t] is near the sum of ar_k x[t - k]."""
    return {
        f"ar_{k}": values for k, values in enumerate(_burg(windows.signal, windows.starts, windows.length), 1)
    }


def wavelet(windows: Windows) -> dict[str, np.ndarray]:
    """The entropy, in nats, of the energy within each leaf of a db4 packet. Leaves rise in frequency."""
    leaves = (windows.rows - windows.rows.mean(axis=1, keepdims=True))[None]
    for _ in range(_LEVELS):
        halves = np.stack(pywt.dwt(leaves, "db4", "periodization"), axis=1)
        halves[1::2] = halves[1::2, ::-1].copy()  # a high band comes out mirrored
        leaves = halves.reshape(-1, *halves.shape[2:])
    shares = leaves**2 / np.square(leaves).sum(axis=2, keepdims=True)
    entropy = -(shares * np.log(np.maximum(shares, 1e-300))).sum(axis=2) * (
        1 if leaves.shape[2] >= 4 else np.nan
    )
    return {f"wavelet_{k}": values for k, values in enumerate(entropy, 1)}
