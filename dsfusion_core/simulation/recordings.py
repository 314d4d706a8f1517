"""Simulated ECG and EEG, for demos and for tests whose truth must be known."""

import numpy as np

from dsfusion_core.simulation.noise import coloured_noise

# Each wave is a Gaussian: its time from the R peak (s), its width (s), and its height (mV) in two leads.
_NORMAL = (
    (-0.17, 0.025, (0.12, 0.06)),
    (-0.025, 0.009, (-0.12, 0.05)),
    (0.0, 0.011, (1.1, -0.7)),
    (0.028, 0.01, (-0.25, 0.15)),
    (0.26, 0.05, (0.3, 0.15)),
)
_VENTRICULAR = ((0.0, 0.028, (-1.2, 1.0)), (0.06, 0.03, (0.3, -0.2)), (0.27, 0.06, (0.45, -0.35)))


def simulated_ecg(
    duration_s: float,
    rate_hz: float,
    random: np.random.Generator,
    heart_rate_bpm: float = 70,
    ectopic_share: float = 0.0,
    irregularity: float = 0.02,
) -> tuple[np.ndarray, np.ndarray]:
    """Two leads in mV, as (2, samples), and the sample of each R peak.

    The rhythm follows breathing and a slow wave, and ``irregularity`` is the deviation of its random part
    as a share of the interval. Ectopic beats come early and are wide.
    """
    length, mean_s = round(duration_s * rate_hz), 60 / heart_rate_bpm
    leads, peaks, due = np.zeros((2, length)), [], 0.5
    while due < duration_s - 0.5:
        ectopic = due > 2 and random.random() < ectopic_share
        peaks.append(round((due - 0.3 * mean_s * ectopic) * rate_hz))
        low, high = max(peaks[-1] - round(0.3 * rate_hz), 0), min(peaks[-1] + round(0.5 * rate_hz), length)
        since_s = (np.arange(low, high) - peaks[-1]) / rate_hz
        for centre_s, width_s, heights in _VENTRICULAR if ectopic else _NORMAL:
            stretch = min(mean_s / 0.85, 1) ** 0.5 if abs(centre_s) > 0.1 else 1
            leads[:, low:high] += np.outer(
                heights, np.exp(-0.5 * ((since_s - centre_s * stretch) / width_s) ** 2)
            )
        due += mean_s * (
            1 + 0.04 * np.sin(1.6 * due) + 0.03 * np.sin(0.6 * due) + irregularity * random.normal()
        )
    wander = 0.08 * np.sin(1.6 * np.arange(length) / rate_hz)
    return leads + wander + 0.01 * random.normal(size=leads.shape), np.array(peaks, np.int64)


def simulated_eeg(
    duration_s: float, rate_hz: float, random: np.random.Generator, rhythms: dict[float, float]
) -> np.ndarray:
    """One channel in uV: pink noise of 10 uV, plus a band of noise for each ``{centre in Hz: deviation in uV}``."""
    length = round(duration_s * rate_hz)
    background = coloured_noise("pink", length, random).astype(float)
    signal, frequencies = 10 * background / background.std(), np.fft.rfftfreq(length, 1 / rate_hz)
    for centre_hz, deviation_uv in rhythms.items():
        spectrum = np.fft.rfft(random.normal(size=length)) * np.exp(-((frequencies - centre_hz) ** 2))
        band = np.fft.irfft(spectrum, length)
        signal += deviation_uv * band / band.std()
    return signal
