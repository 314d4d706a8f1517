"""Coloured and recorded noise, at an exact signal-to-noise ratio."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from dsfusion_core.foundation.errors import InputError, check_choice

SPECTRAL_SLOPES = {"white": 0.0, "pink": -1.0, "brown": -2.0}
"""Each colour's power is proportional to the frequency raised to this."""
SNR_DEFINITIONS = ("power", "fourth")


@lru_cache(16)
def _amplitudes(length: int, slope: float) -> np.ndarray:
    """The amplitude of each bin of a real FFT, which is the root of its power. The mean's bin gets 0."""
    frequencies = np.arange(1, length // 2 + 1)
    return np.concatenate([[0], frequencies ** (slope / 2)]).astype(np.float32)


def coloured_noise(colour: str, length: int, random: np.random.Generator) -> np.ndarray:
    """Draw Gaussian noise whose power falls with frequency, from about one cycle in its length on.

    Parameters
    ----------
    colour : {"white", "pink", "brown"}
        The power is flat, or falls as 1/f, or as 1/f^2.
    length : int
        The number of samples.
    random : numpy.random.Generator
        The source of the draws.

    Returns
    -------
    ndarray of float32, of shape (length,)
        The noise, in no particular units. ``add_noise`` scales it.

    Raises
    ------
    InputError
        If the colour is unknown.

    Examples
    --------
    >>> import numpy as np
    >>> from dsfusion_core.simulation import coloured_noise
    >>> coloured_noise("pink", 1000, np.random.default_rng(0)).shape
    (1000,)
    """
    check_choice("colour", colour, list(SPECTRAL_SLOPES))
    if colour == "white":
        return random.standard_normal(length, np.float32)

    # Draw a white spectrum, as a real and an imaginary part for each bin. Shape it, and go to time.
    padded_length = fft.next_fast_len(length, real=True)
    bins = padded_length // 2 + 1
    spectrum = random.standard_normal(2 * bins, np.float32).view(np.complex64)
    spectrum *= _amplitudes(padded_length, SPECTRAL_SLOPES[colour])
    return fft.irfft(spectrum, padded_length, norm="forward")[:length]


def recorded_noise(recording: np.ndarray, length: int, random: np.random.Generator) -> np.ndarray:
    """A stretch from a random place. A recording that is too short is mirrored, which adds no step."""
    if len(recording) <= length:
        recording = np.pad(recording, (0, 2 * length), "reflect")
    start = random.integers(len(recording) - length + 1)
    return recording[start : start + length]


def signal_power(values: np.ndarray, definition: str = "power") -> float:
    """The variance; or, for equation 5.1 of Napoli 2018, the root of the mean fourth power about the mean."""
    squares = np.square(values - values.mean())
    if definition == "power":
        return float(squares.mean())
    return float(np.sqrt(np.square(squares, dtype=float).mean()))


def add_noise(signal: ArrayLike, noise: ArrayLike, snr_db: float, definition: str = "power") -> np.ndarray:
    """Add noise to a signal, centred and scaled so that this very draw has the given ratio.

    Parameters
    ----------
    signal : array-like of shape (n_samples,)
        The clean signal. It is not changed.
    noise : array-like of shape (n_samples,)
        The noise, in any units.
    snr_db : float
        The signal-to-noise ratio, in dB.
    definition : {"power", "fourth"}
        The ratio is of variances, or of the roots of the mean fourth powers (equation 5.1 of Napoli 2018).

    Returns
    -------
    ndarray of shape (n_samples,)
        The noisy signal, in the signal's units.

    Raises
    ------
    InputError
        If the two are not series of one length, or either is flat or holds NaN.

    References
    ----------
    Napoli, N. J. (2018). Characterizing Uncertainty in Sensor Fusion to Improve Predictive Models.
    Dissertation, University of Virginia, chapter 5.

    Examples
    --------
    >>> from dsfusion_core.simulation import add_noise
    >>> add_noise([1, 1, -1, -1], [5, -5, 5, -5], snr_db=20).round(3).tolist()
    [1.1, 0.9, -0.9, -1.1]
    """
    check_choice("definition", definition, SNR_DEFINITIONS)
    clean = np.asarray(signal, float)
    added = np.asarray(noise, float)
    if clean.ndim != 1 or clean.shape != added.shape:
        raise InputError(
            f"signal and noise must be series of one length; got {clean.shape} and {added.shape}."
        )
    clean_power = signal_power(clean, definition)
    noise_power = signal_power(added, definition)
    if not (0 < clean_power < np.inf and 0 < noise_power < np.inf):
        raise InputError("A flat or missing signal or noise has no signal-to-noise ratio.")
    # snr_db = 10 log10(clean_power / (gain^2 noise_power))
    gain = np.sqrt(clean_power / noise_power / 10 ** (snr_db / 10))
    return clean + gain * (added - added.mean())
