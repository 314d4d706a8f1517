"""Simulated ECG and EEG, for demos and for tests whose truth must be known.

Every constant here is chosen by hand, to look like a resting adult's recording. None is fitted to data.
"""

from typing import NamedTuple

import numpy as np

from dsfusion_core.simulation.noise import coloured_noise


class _GaussianWave(NamedTuple):
    """One wave of a beat: its time from the R peak, its width, and its height in each of two leads."""

    centre_s: float
    width_s: float
    heights_mv: tuple[float, float]


_NORMAL_BEAT = (
    _GaussianWave(-0.17, 0.025, (0.12, 0.06)),  # P
    _GaussianWave(-0.025, 0.009, (-0.12, 0.05)),  # Q
    _GaussianWave(0.0, 0.011, (1.1, -0.7)),  # R
    _GaussianWave(0.028, 0.01, (-0.25, 0.15)),  # S
    _GaussianWave(0.26, 0.05, (0.3, 0.15)),  # T
)
_VENTRICULAR_BEAT = (
    _GaussianWave(0.0, 0.028, (-1.2, 1.0)),  # R
    _GaussianWave(0.06, 0.03, (0.3, -0.2)),  # S
    _GaussianWave(0.27, 0.06, (0.45, -0.35)),  # T
)

# A beat is drawn over this stretch around its R peak. Waves further out than the QRS complex move inward
# when the interval is shorter than at rest.
_BEFORE_PEAK_S = 0.3
_AFTER_PEAK_S = 0.5
_QRS_REACH_S = 0.1
_RESTING_INTERVAL_S = 0.85

# The rhythm. Depths and prematurity are shares of the mean interval.
_MARGIN_S = 0.5  # no beat is due this near either end
_FIRST_ECTOPIC_S = 2
_PREMATURITY = 0.3
_BREATHING_RAD_PER_S = 1.6
_BREATHING_DEPTH = 0.04
_SLOW_WAVE_RAD_PER_S = 0.6
_SLOW_WAVE_DEPTH = 0.03

_WANDER_MV = 0.08
_ECG_NOISE_MV = 0.01
_EEG_BACKGROUND_UV = 10


def simulated_ecg(
    duration_s: float,
    rate_hz: float,
    random: np.random.Generator,
    heart_rate_bpm: float = 70,
    ectopic_share: float = 0.0,
    irregularity: float = 0.02,
) -> tuple[np.ndarray, np.ndarray]:
    """Simulate two leads of ECG whose R peaks are known.

    Each beat is a sum of Gaussian waves. The rhythm follows breathing and a slow wave, and the leads carry a
    little baseline wander and white noise.

    Parameters
    ----------
    duration_s : float
        The length, in seconds.
    rate_hz : float
        The sampling rate, in Hz.
    random : numpy.random.Generator
        The source of the draws.
    heart_rate_bpm : float
        The mean heart rate, in beats a minute.
    ectopic_share : float
        The chance that a beat is ventricular, and so early and wide, from 0 to 1.
    irregularity : float
        The standard deviation of the random part of each interval, as a share of the mean interval.

    Returns
    -------
    leads : ndarray of shape (2, n_samples)
        The signals, in mV.
    peaks : ndarray of int, of shape (n_beats,)
        The sample of each R peak.

    Examples
    --------
    >>> import numpy as np
    >>> from dsfusion_core.simulation import simulated_ecg
    >>> leads, peaks = simulated_ecg(10, 250, np.random.default_rng(0))
    >>> leads.shape, len(peaks)
    ((2, 2500), 11)
    """
    length = round(duration_s * rate_hz)
    mean_interval_s = 60 / heart_rate_bpm
    leads = np.zeros((2, length))
    peaks = []
    due_s = _MARGIN_S
    while due_s < duration_s - _MARGIN_S:
        # An ectopic beat comes early, and the next one is still on time.
        if due_s > _FIRST_ECTOPIC_S and random.random() < ectopic_share:
            waves: tuple[_GaussianWave, ...] = _VENTRICULAR_BEAT
            peak = round((due_s - _PREMATURITY * mean_interval_s) * rate_hz)
        else:
            waves = _NORMAL_BEAT
            peak = round(due_s * rate_hz)
        _add_beat(leads, peak, waves, mean_interval_s, rate_hz)
        peaks.append(peak)

        breathing = _BREATHING_DEPTH * np.sin(_BREATHING_RAD_PER_S * due_s)
        slow_wave = _SLOW_WAVE_DEPTH * np.sin(_SLOW_WAVE_RAD_PER_S * due_s)
        due_s += mean_interval_s * (1 + breathing + slow_wave + irregularity * random.normal())

    wander = _WANDER_MV * np.sin(_BREATHING_RAD_PER_S * np.arange(length) / rate_hz)
    noise = _ECG_NOISE_MV * random.normal(size=leads.shape)
    return leads + wander + noise, np.array(peaks, np.int64)


def _add_beat(
    leads: np.ndarray, peak: int, waves: tuple[_GaussianWave, ...], mean_interval_s: float, rate_hz: float
) -> None:
    """Add one beat's waves to the leads, in place."""
    start = max(peak - round(_BEFORE_PEAK_S * rate_hz), 0)
    stop = min(peak + round(_AFTER_PEAK_S * rate_hz), leads.shape[1])
    from_peak_s = (np.arange(start, stop) - peak) / rate_hz
    for wave in waves:
        centre_s = wave.centre_s
        if abs(centre_s) > _QRS_REACH_S:
            centre_s *= min(mean_interval_s / _RESTING_INTERVAL_S, 1) ** 0.5
        shape = np.exp(-0.5 * ((from_peak_s - centre_s) / wave.width_s) ** 2)
        leads[:, start:stop] += np.outer(wave.heights_mv, shape)


def simulated_eeg(
    duration_s: float, rate_hz: float, random: np.random.Generator, rhythms: dict[float, float]
) -> np.ndarray:
    """One channel in uV: pink noise of 10 uV, plus a band of noise for each ``{centre in Hz: deviation in uV}``."""
    length = round(duration_s * rate_hz)
    background = coloured_noise("pink", length, random).astype(float)
    signal = _EEG_BACKGROUND_UV * background / background.std()
    frequencies_hz = np.fft.rfftfreq(length, 1 / rate_hz)
    for centre_hz, deviation_uv in rhythms.items():
        # White noise through a Gaussian filter, whose gain is 1/e at 1 Hz from its centre.
        gain = np.exp(-((frequencies_hz - centre_hz) ** 2))
        band = np.fft.irfft(np.fft.rfft(random.normal(size=length)) * gain, length)
        signal += deviation_uv * band / band.std()
    return signal
