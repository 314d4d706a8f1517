"""The cleaning of Li 2015, section 3.3, with its durations and frequencies kept at any rate."""

import numpy as np
import pywt
from numpy.typing import ArrayLike
from scipy.ndimage import maximum_filter1d, minimum_filter1d
from scipy.signal import butter, filtfilt, iirnotch, sosfiltfilt

from dsfusion_core.foundation.errors import InputError

LI_MONTAGE = ("Cz-Oz", "C3-C4", "F3-Cz", "F3-C4", "P7-Oz", "P8-Oz", "Pz-Oz", "P3-Oz")
_SPIKE_S, _SPIKE_DEVIATIONS, _WAVELET_DEVIATIONS = 0.03, 3.0, 1.5


def interpolated(signal: np.ndarray, bad: np.ndarray) -> np.ndarray:
    """With straight lines across the bad samples."""
    if not bad.any():
        return signal
    good, out = np.flatnonzero(~bad), signal.copy()
    out[bad] = np.interp(np.flatnonzero(bad), good, signal[good]) if len(good) else 0.0
    return out


def _rejected(signal: np.ndarray, rate_hz: float, missing: np.ndarray) -> np.ndarray:
    """Spans of 30 ms whose range is over three deviations of the channel, and spans held at its extremes."""
    width = max(2, round(_SPIKE_S * rate_hz))
    high, low = maximum_filter1d(signal, width), minimum_filter1d(signal, width)
    jumps = high - low > _SPIKE_DEVIATIONS * signal[~missing].std()
    saturated = (low == signal.max()) | (high == signal.min())
    return (maximum_filter1d((jumps | saturated).view(np.uint8), width, origin=width % 2 - 1) > 0) & ~missing


def _without_artifacts(signal: np.ndarray, rate_hz: float, known: np.ndarray) -> np.ndarray:
    """Stationary wavelets down to about 1.56 Hz. A coefficient over 1.5 deviations from its band's mean becomes it."""
    levels = max(1, round(np.log2(rate_hz / 3.125)))
    margin = 8 << levels
    padded = np.pad(signal, (margin, margin + -len(signal) % (1 << levels)), "symmetric")
    bands = pywt.swt(padded, "db4", levels, trim_approx=True)
    for band in bands:
        inner = band[margin : margin + len(signal)][known]
        band[np.abs(band - inner.mean()) > _WAVELET_DEVIATIONS * inner.std()] = inner.mean()
    return pywt.iswt(bands, "db4")[margin : margin + len(signal)]


def clean(
    signal: ArrayLike,
    rate_hz: float,
    reject: bool = False,
    highpass_hz: float | None = None,
    notch_hz: float | None = None,
    wavelet: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """One channel after the chosen steps, in this order, and which of its samples were rejected.

    Missing and rejected samples are bridged by straight lines, so the result is finite. The filters have no
    phase shift. A notch at or above half the rate has nothing to remove.
    """
    values = np.asarray(signal, float)
    if values.ndim != 1:
        raise InputError(f"signal must be one channel; got the shape {values.shape}.")
    if highpass_hz is not None and not 0 < highpass_hz < rate_hz / 2:
        raise InputError(
            f"the high-pass must lie between 0 and half the rate, {rate_hz / 2:g} Hz; got {highpass_hz:g}."
        )
    missing = ~np.isfinite(values)
    values, rejected = interpolated(values, missing), np.zeros(len(values), bool)
    if (~missing).sum() < 2:
        return values, rejected
    if reject:
        rejected = _rejected(values, rate_hz, missing)
        values = interpolated(values, rejected | missing)
    padding = min(len(values) - 1, round(3 * rate_hz))
    if highpass_hz:
        values = sosfiltfilt(
            butter(4, highpass_hz, "highpass", fs=rate_hz, output="sos"),
            values,
            padtype="even",
            padlen=padding,
        )
    if notch_hz and notch_hz < rate_hz / 2:
        values = filtfilt(*iirnotch(notch_hz, 30, rate_hz), values, padlen=padding)
    return _without_artifacts(values, rate_hz, ~missing) if wavelet else values, rejected
