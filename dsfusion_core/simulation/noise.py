"""Coloured and recorded noise, at an exact signal-to-noise ratio."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from dsfusion_core.foundation.errors import InputError, check_choice

SLOPES = {"white": 0.0, "pink": -1.0, "brown": -2.0}
SNR_DEFINITIONS = ("power", "fourth")


@lru_cache(16)
def _gains(length: int, slope: float) -> np.ndarray:
    return np.concatenate([[0], np.arange(1, length // 2 + 1) ** (slope / 2)]).astype(np.float32)


def coloured_noise(colour: str, length: int, random: np.random.Generator) -> np.ndarray:
    """Gaussian float32 noise, unscaled, whose power falls as 1, 1/f or 1/f^2 from one cycle in its length on."""
    check_choice("colour", colour, list(SLOPES))
    if colour == "white":
        return random.standard_normal(length, np.float32)
    padded = fft.next_fast_len(length, real=True)
    spectrum = random.standard_normal(2 * (padded // 2 + 1), np.float32).view(np.complex64)
    spectrum *= _gains(padded, SLOPES[colour])
    return fft.irfft(spectrum, padded, norm="forward")[:length]


def recorded_noise(recording: np.ndarray, length: int, random: np.random.Generator) -> np.ndarray:
    """A stretch from a random place. A recording that is too short is mirrored, which adds no step."""
    if len(recording) <= length:
        recording = np.pad(recording, (0, 2 * length), "reflect")
    start = random.integers(len(recording) - length + 1)
    return recording[start : start + length]


def strength(values: np.ndarray, definition: str = "power") -> float:
    """The variance; or, for equation 5.1 of Napoli 2018, the root of the mean fourth power about the mean."""
    squares = np.square(values - values.mean())
    return float(squares.mean() if definition == "power" else np.sqrt(np.square(squares, dtype=float).mean()))


def add_noise(signal: ArrayLike, noise: ArrayLike, snr_db: float, definition: str = "power") -> np.ndarray:
    """The signal plus the noise, centred and scaled so that this very draw has the given ratio."""
    check_choice("definition", definition, SNR_DEFINITIONS)
    clean, added = np.asarray(signal, float), np.asarray(noise, float)
    if clean.ndim != 1 or clean.shape != added.shape:
        raise InputError(
            f"signal and noise must be series of one length; got {clean.shape} and {added.shape}."
        )
    ours, theirs = strength(clean, definition), strength(added, definition)
    if not (0 < ours < np.inf and 0 < theirs < np.inf):
        raise InputError("A flat or missing signal or noise has no signal-to-noise ratio.")
    return clean + np.sqrt(ours / theirs / 10 ** (snr_db / 10)) * (added - added.mean())
