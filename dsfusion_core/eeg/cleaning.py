"""The cleaning of Li 2015, section 3.3, with its durations and frequencies kept at any rate."""

import numpy as np
import pywt
from numpy.typing import ArrayLike
from scipy.ndimage import maximum_filter1d, minimum_filter1d
from scipy.signal import butter, filtfilt, iirnotch, sosfiltfilt

from dsfusion_core.foundation.errors import InputError

# From section 3.3.
LI_MONTAGE = ("Cz-Oz", "C3-C4", "F3-Cz", "F3-C4", "P7-Oz", "P8-Oz", "Pz-Oz", "P3-Oz")
_SPIKE_S = 0.03
_SPIKE_DEVIATIONS = 3.0
_WAVELET_DEVIATIONS = 1.5
_LOWEST_BAND_HZ = 1.5625  # where the coarsest band of wavelets ends

# Chosen by hand.
_WAVELET = "db4"
_WAVELET_TAPS = 8
_HIGHPASS_ORDER = 4
_NOTCH_QUALITY = 30
_FILTER_PADDING_S = 3


def interpolated(signal: np.ndarray, bad: np.ndarray) -> np.ndarray:
    """The signal with straight lines across the bad samples, or zeros if all are bad."""
    if not bad.any():
        return signal
    good = np.flatnonzero(~bad)
    out = signal.copy()
    out[bad] = np.interp(np.flatnonzero(bad), good, signal[good]) if len(good) else 0.0
    return out


def _rejected(signal: np.ndarray, rate_hz: float, missing: np.ndarray) -> np.ndarray:
    """Mark the short spans whose range is too wide for the channel, and those held at its extremes."""
    width = max(2, round(_SPIKE_S * rate_hz))
    highest = maximum_filter1d(signal, width)
    lowest = minimum_filter1d(signal, width)
    jumps = highest - lowest > _SPIKE_DEVIATIONS * signal[~missing].std()
    saturated = (lowest == signal.max()) | (highest == signal.min())

    # Spread each mark from the span's centre over the span. One of even width is off centre by a sample.
    origin = 0 if width % 2 else -1
    in_bad_span = maximum_filter1d((jumps | saturated).view(np.uint8), width, origin=origin) > 0
    return in_bad_span & ~missing


def _without_artifacts(signal: np.ndarray, rate_hz: float, known: np.ndarray) -> np.ndarray:
    """Replace each outlying coefficient of the stationary wavelet transform by its band's mean."""
    levels = max(1, round(np.log2(rate_hz / (2 * _LOWEST_BAND_HZ))))

    # The transform wraps around, and needs a length that is a multiple of 2^levels.
    margin = _WAVELET_TAPS * 2**levels
    shortfall = -len(signal) % 2**levels
    padded = np.pad(signal, (margin, margin + shortfall), "symmetric")
    unpadded = slice(margin, margin + len(signal))

    bands = pywt.swt(padded, _WAVELET, levels, trim_approx=True)
    for band in bands:
        recorded = band[unpadded][known]
        band[np.abs(band - recorded.mean()) > _WAVELET_DEVIATIONS * recorded.std()] = recorded.mean()
    return pywt.iswt(bands, _WAVELET)[unpadded]


def clean(
    signal: ArrayLike,
    rate_hz: float,
    reject: bool = False,
    highpass_hz: float | None = None,
    notch_hz: float | None = None,
    wavelet: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Clean one EEG channel. The chosen steps run in the order of the parameters, with no phase shift.

    Parameters
    ----------
    signal : array-like of shape (n_samples,)
        The channel, in any unit. NaN marks a missing sample.
    rate_hz : float
        The sampling rate.
    reject : bool
        Whether to reject spans of 30 ms whose range is over three standard deviations of the channel, or that
        sit at its extreme.
    highpass_hz : float, optional
        The cut-off of a Butterworth high-pass of order 4, usually 0.5.
    notch_hz : float, optional
        The mains frequency to remove. At or above half the rate, there is nothing to remove.
    wavelet : bool
        Whether to remove artifacts by stationary db4 wavelets down to about 1.56 Hz. A coefficient over 1.5
        standard deviations from its band's mean becomes that mean. This takes power from clean EEG too.

    Returns
    -------
    cleaned : ndarray of shape (n_samples,)
        It is finite: straight lines bridge the missing and the rejected samples.
    rejected : ndarray of bool, of shape (n_samples,)
        Which samples were rejected. Missing ones are not marked.

    Raises
    ------
    InputError
        If the signal is not one channel, or the high-pass is not between 0 and half the rate.

    References
    ----------
    F. Li (2015). Improving Engagement Assessment by Model Individualization and Deep Learning. PhD
    dissertation, Old Dominion University. Section 3.3.

    Examples
    --------
    >>> import numpy as np
    >>> from dsfusion_core.eeg import clean
    >>> signal = 20 * np.sin(2 * np.pi * 10 * np.arange(2000) / 200)
    >>> signal[1000] = 300
    >>> cleaned, rejected = clean(signal, 200, reject=True)
    >>> bool(rejected[1000]), round(cleaned.max())
    (True, 20)
    """
    values = np.asarray(signal, float)
    if values.ndim != 1:
        raise InputError(f"signal must be one channel; got the shape {values.shape}.")
    if highpass_hz is not None and not 0 < highpass_hz < rate_hz / 2:
        raise InputError(
            f"the high-pass must lie between 0 and half the rate, {rate_hz / 2:g} Hz; got {highpass_hz:g}."
        )
    missing = ~np.isfinite(values)
    values = interpolated(values, missing)
    rejected = np.zeros(len(values), bool)
    if (~missing).sum() < 2:
        return values, rejected

    if reject:
        rejected = _rejected(values, rate_hz, missing)
        values = interpolated(values, rejected | missing)
    padding = min(len(values) - 1, round(_FILTER_PADDING_S * rate_hz))
    if highpass_hz:
        sections = butter(_HIGHPASS_ORDER, highpass_hz, "highpass", fs=rate_hz, output="sos")
        values = sosfiltfilt(sections, values, padtype="even", padlen=padding)
    if notch_hz and notch_hz < rate_hz / 2:
        numerator, denominator = iirnotch(notch_hz, _NOTCH_QUALITY, rate_hz)
        values = filtfilt(numerator, denominator, values, padlen=padding)
    if wavelet:
        values = _without_artifacts(values, rate_hz, ~missing)
    return values, rejected
