"""Intensity over time in each filter of a bank, and the two complexities of Napoli 2018, chapter 6."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from dsfusion_core.complexity import entropies
from dsfusion_core.eeg.bank import NAPOLI_BANK, FilterBank
from dsfusion_core.foundation.compiled import vectorised
from dsfusion_core.foundation.errors import InputError, check_between

LEAST_INTERVALS = 30
"""The shortest series whose entropy is reported as a feature."""


@lru_cache(8)
def _plan(
    bank: FilterBank, rate_hz: float, short: int, step: int, smoothing_s: float
) -> tuple[np.ndarray, ...]:
    """Each filter's first bin and gains, and the response of the Gaussian at the recording's own rate."""
    length = short * step
    firsts = (np.array(bank.centres_hz) * length / rate_hz - short / 2).astype(int).clip(0)
    gains = bank.gains((firsts[:, None] + np.arange(short)) * rate_hz / length) * 2 / step
    lags, kernel = (
        np.arange(-round(3 * smoothing_s * rate_hz), round(3 * smoothing_s * rate_hz) + 1),
        np.zeros(length),
    )
    kernel[lags] = np.exp(-0.5 * (lags / max(smoothing_s * rate_hz, 1e-9)) ** 2)
    return firsts, gains, fft.rfft(kernel / kernel.sum())[: short // 2 + 1].real


def coarse_intensity(
    signal: np.ndarray, rate_hz: float, bank: FilterBank, smoothing_s: float
) -> tuple[np.ndarray, int]:
    """The intensity at every ``step``-th sample from one before the start to two past the end, and the step.

    A filter passes only a few hertz, and its magnitude does not change when that band is moved down to zero.
    So each needs only a short inverse transform.
    """
    step = max(1, int(rate_hz / max(50, 11 * bank.reach_hz(1e-3).max(), 5 / max(smoothing_s, 1e-9))))
    before = math.ceil((3 + 3 * smoothing_s) * rate_hz / step)
    count = -(-len(signal) // step)
    short = fft.next_fast_len(count + 2 * before, real=True)
    padded = np.pad(signal - signal.mean(), (before * step, (short - before) * step - len(signal)), "reflect")
    firsts, gains, smoothing = _plan(bank, rate_hz, short, step, smoothing_s)
    spectrum = np.pad(fft.rfft(padded), (0, firsts.max() + short))
    magnitudes = np.abs(
        fft.ifft(np.array([spectrum[first : first + short] for first in firsts]) * gains, overwrite_x=True)
    )
    smooth = fft.irfft(fft.rfft(magnitudes) * smoothing, short)[:, before - 1 : before + count + 2]
    smooth[np.array(bank.centres_hz) + bank.reach_hz() > rate_hz / 2] = np.nan
    return smooth, step


@vectorised
def _cubic(coarse: np.ndarray, step: int) -> np.ndarray:
    t = np.arange(step) / step
    w0, w1, w2, w3 = (
        -t * (t - 1) * (t - 2) / 6,
        (t * t - 1) * (t - 2) / 2,
        -t * (t + 1) * (t - 2) / 2,
        t * (t * t - 1) / 6,
    )
    out = np.empty((len(coarse), coarse.shape[1] - 3, step))
    for row in range(len(coarse)):
        for k in range(out.shape[1]):
            a, b, c, d = coarse[row, k], coarse[row, k + 1], coarse[row, k + 2], coarse[row, k + 3]
            for j in range(step):
                out[row, k, j] = a * w0[j] + b * w1[j] + c * w2[j] + d * w3[j]
    return out.reshape(len(coarse), -1)


def intensity(
    signal: ArrayLike, rate_hz: float, bank: FilterBank = NAPOLI_BANK, smoothing_s: float = 0.5
) -> np.ndarray:
    """(filters, samples), in the signal's unit: a sine at a filter's centre gives its amplitude.

    The signal is centred, and mirrored at its ends. A filter that reaches past half the rate gives NaN.
    """
    values = np.asarray(signal, float)
    if values.ndim != 1 or len(values) < 2 or not np.isfinite(values).all():
        raise InputError(
            f"signal must be one channel of finite numbers; got the shape {values.shape}. See clean()."
        )
    check_between("rate_hz", rate_hz, 1, 1e6)
    check_between("smoothing_s", smoothing_s, 0, 60)
    coarse, step = coarse_intensity(values, rate_hz, bank, smoothing_s)
    return _cubic(np.ascontiguousarray(coarse), step)[:, : len(values)]


def activation_complexity(intensities: np.ndarray) -> float:
    """The sample entropy (m = 2, r = 0.25) of the times between one filter's peaks, found between samples."""
    rise, fall = intensities[1:-1] - intensities[:-2], intensities[1:-1] - intensities[2:]
    peaks = np.flatnonzero((rise > 0) & (fall >= 0))
    if len(peaks) <= LEAST_INTERVALS:
        return math.nan
    times = peaks + (rise[peaks] - fall[peaks]) / (rise[peaks] + fall[peaks]) / 2
    return float(entropies(np.diff(times), r=0.25).sample)


def rank_orders(intensities: np.ndarray) -> np.ndarray:
    """For each moment, a number that stands for the order of the filters."""
    codes = np.zeros(intensities.shape[1], np.int64)
    for k in range(len(intensities) - 1):
        codes = codes * (len(intensities) - k) + (intensities[k + 1 :] < intensities[k]).sum(axis=0)
    return codes


def rank_order_complexity(orders: np.ndarray, filters: int) -> float:
    """Equation 6.18: the entropy of the orders, over its greatest value."""
    shares = np.unique(orders, return_counts=True)[1] / len(orders)
    return float(-(shares * np.log(shares)).sum() / math.lgamma(filters + 1))
