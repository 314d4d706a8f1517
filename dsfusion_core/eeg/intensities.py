"""Intensity over time in each filter of a bank, and the two complexities of Napoli 2018, chapter 6."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from dsfusion_core.complexity import entropies
from dsfusion_core.eeg.bank import NAPOLI_BANK, FilterBank
from dsfusion_core.foundation.compiled import vectorised
from dsfusion_core.foundation.errors import InputError, check_between

LEAST_INTERVALS = 30
"""The shortest series whose entropy is reported as a feature. Chosen by hand."""
_ACTIVATION_TOLERANCE = 0.25  # r of the sample entropy, in standard deviations

# Chosen by hand; the tests compare the result with the plain method's.
# The coarse rate has a floor, and must be high enough for the widest filter and for the smoothing.
_LEAST_COARSE_RATE_HZ = 50
_NEGLIGIBLE_GAIN = 1e-3
_COARSE_RATE_IN_REACHES = 11
_SAMPLES_IN_DEVIATION = 5
_KERNEL_DEVIATIONS = 3  # where the smoothing Gaussian is cut
_FILTER_PADDING_S = 3


@dataclass(frozen=True, eq=False)
class _FrequencyResponses:
    first_bins: np.ndarray  # (n_filters,), where each filter's part of the signal's spectrum starts
    gains: np.ndarray  # (n_filters, n_coarse), over that part
    smoothing: np.ndarray  # (n_coarse // 2 + 1,), the Gaussian's response


@lru_cache(8)
def _responses(
    bank: FilterBank, rate_hz: float, n_coarse: int, step: int, smoothing_s: float
) -> _FrequencyResponses:
    """The filters and the smoothing, for a padded signal of ``n_coarse * step`` samples."""
    length = n_coarse * step
    first_bins = (np.array(bank.centres_hz) * length / rate_hz - n_coarse / 2).astype(int).clip(0)
    frequencies_hz = (first_bins[:, None] + np.arange(n_coarse)) * rate_hz / length
    # The 2 makes up for the negative frequencies, and the step for the shorter inverse transform.
    gains = bank.gains(frequencies_hz) * 2 / step

    # The Gaussian is sampled at the recording's own rate. Its negative lags wrap around to the end.
    reach = round(_KERNEL_DEVIATIONS * smoothing_s * rate_hz)
    lags = np.arange(-reach, reach + 1)
    kernel = np.zeros(length)
    kernel[lags] = np.exp(-0.5 * (lags / max(smoothing_s * rate_hz, 1e-9)) ** 2)
    smoothing = fft.rfft(kernel / kernel.sum())[: n_coarse // 2 + 1].real
    return _FrequencyResponses(first_bins, gains, smoothing)


def coarse_intensity(
    signal: np.ndarray, rate_hz: float, bank: FilterBank, smoothing_s: float
) -> tuple[np.ndarray, int]:
    """The intensity at every ``step``-th sample from one before the start to two past the end, and the step.

    A filter passes only a few hertz, and its magnitude does not change when that band is moved down to zero.
    So each needs only a short inverse transform.
    """
    coarse_rate_hz = max(
        _LEAST_COARSE_RATE_HZ,
        _COARSE_RATE_IN_REACHES * bank.reach_hz(_NEGLIGIBLE_GAIN).max(),
        _SAMPLES_IN_DEVIATION / max(smoothing_s, 1e-9),
    )
    step = max(1, int(rate_hz / coarse_rate_hz))

    # Mirror the ends, since the transforms wrap around. These three lengths count coarse samples.
    margin = math.ceil((_FILTER_PADDING_S + _KERNEL_DEVIATIONS * smoothing_s) * rate_hz / step)
    count = math.ceil(len(signal) / step)
    n_coarse = fft.next_fast_len(count + 2 * margin, real=True)
    padding = (margin * step, (n_coarse - margin) * step - len(signal))
    padded = np.pad(signal - signal.mean(), padding, "reflect")

    # Filter, take the magnitude, and smooth.
    responses = _responses(bank, rate_hz, n_coarse, step, smoothing_s)
    spectrum = np.pad(fft.rfft(padded), (0, responses.first_bins.max() + n_coarse))
    moved_down = np.array([spectrum[first : first + n_coarse] for first in responses.first_bins])
    magnitudes = np.abs(fft.ifft(moved_down * responses.gains, overwrite_x=True))
    smooth = fft.irfft(fft.rfft(magnitudes) * responses.smoothing, n_coarse)
    smooth = smooth[:, margin - 1 : margin + count + 2]

    upper_cutoffs_hz = np.array(bank.centres_hz) + bank.reach_hz()
    smooth[upper_cutoffs_hz > rate_hz / 2] = np.nan
    return smooth, step


@vectorised
def _cubic(coarse: np.ndarray, step: int) -> np.ndarray:
    """Back to the recording's rate, by Lagrange's cubic through the four nearest coarse samples."""
    t = np.arange(step) / step
    w0 = -t * (t - 1) * (t - 2) / 6
    w1 = (t * t - 1) * (t - 2) / 2
    w2 = -t * (t + 1) * (t - 2) / 2
    w3 = t * (t * t - 1) / 6
    out = np.empty((len(coarse), coarse.shape[1] - 3, step))
    for row in range(len(coarse)):
        for k in range(out.shape[1]):
            y0 = coarse[row, k]
            y1 = coarse[row, k + 1]
            y2 = coarse[row, k + 2]
            y3 = coarse[row, k + 3]
            for j in range(step):
                out[row, k, j] = y0 * w0[j] + y1 * w1[j] + y2 * w2[j] + y3 * w3[j]
    return out.reshape(len(coarse), -1)


def intensity(
    signal: ArrayLike, rate_hz: float, bank: FilterBank = NAPOLI_BANK, smoothing_s: float = 0.5
) -> np.ndarray:
    """Follow a channel's amplitude over time in each filter of a bank.

    Parameters
    ----------
    signal : array-like of shape (n_samples,)
        One channel of finite numbers. It is centred, and mirrored at its ends.
    rate_hz : float
        The sampling rate, from 1 Hz to 1 MHz.
    bank : FilterBank
        The filters. The default is the twelve of the paper's Table 6.2.
    smoothing_s : float
        The standard deviation of the Gaussian that smooths the result, from 0 to 60 s.

    Returns
    -------
    ndarray of shape (n_filters, n_samples)
        In the signal's unit: a sine at a filter's centre gives its amplitude. A filter that reaches past half
        the rate gives NaN.

    Raises
    ------
    InputError
        If the signal is not one channel of finite numbers, or a setting is out of range.

    References
    ----------
    N. J. Napoli (2018). Characterizing Uncertainty in Sensor Fusion to Improve Predictive Models. PhD
    dissertation, University of Virginia. Chapter 6.

    Examples
    --------
    >>> import numpy as np
    >>> from dsfusion_core.eeg import intensity
    >>> sine = 20 * np.sin(2 * np.pi * 11.4 * np.arange(2560) / 256)
    >>> intensity(sine, 256)[2:5, 1280].round().tolist()
    [0.0, 20.0, 0.0]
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
    """The sample entropy (m = 2) of the times between the peaks of one filter's intensity. NaN with too few."""
    rise = intensities[1:-1] - intensities[:-2]
    fall = intensities[1:-1] - intensities[2:]
    peaks = np.flatnonzero((rise > 0) & (fall >= 0))
    if len(peaks) <= LEAST_INTERVALS:
        return math.nan
    # A peak lies between samples, at the top of the parabola through three.
    times = peaks + (rise[peaks] - fall[peaks]) / (rise[peaks] + fall[peaks]) / 2
    return float(entropies(np.diff(times), r=_ACTIVATION_TOLERANCE).sample)


def rank_orders(intensities: np.ndarray) -> np.ndarray:
    """For each moment of (n_filters, n_samples), one number for the order of the filters: its Lehmer code."""
    n_filters, n_samples = intensities.shape
    codes = np.zeros(n_samples, np.int64)
    for k in range(n_filters - 1):
        n_later_and_lower = (intensities[k + 1 :] < intensities[k]).sum(axis=0)
        codes = codes * (n_filters - k) + n_later_and_lower
    return codes


def rank_order_complexity(orders: np.ndarray, n_filters: int) -> float:
    """Equation 6.18: the entropy of the orders, over its greatest value, log(n_filters!)."""
    _, counts = np.unique(orders, return_counts=True)
    shares = counts / len(orders)
    return float(-(shares * np.log(shares)).sum() / math.lgamma(n_filters + 1))
