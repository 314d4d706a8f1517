"""The trials of Napoli 2018, chapter 5, on one window of ECG.

Simulation A adds noise and sees how far the R peaks move. Simulation B moves the clean peaks by draws from
that distribution, and measures the intervals between them again.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.signal import butter, resample, sosfiltfilt

from dsfusion_core.complexity import entropies
from dsfusion_core.ecg import pan
from dsfusion_core.ecg.beats import Beats
from dsfusion_core.ecg.fusion import fusion_block
from dsfusion_core.ecg.leads import bridged
from dsfusion_core.ecg.scoring import pair_up, score_beats
from dsfusion_core.ecg.status import OK
from dsfusion_core.foundation.seeds import generator
from dsfusion_core.simulation.noise import SPECTRAL_SLOPES, coloured_noise, recorded_noise, signal_power

ENTROPIES = ("approximate", "sample", "permutation")
MATCH_WINDOW_S = 0.0391  # the paper's: five samples at 128 Hz

# The band-pass that makes a window clean. It is run both ways, so it moves no peak. Chosen by hand.
_BAND_HZ = (0.5, 40)
_FILTER_ORDER = 2

# What a window needs to be studied. Chosen by hand.
_MOST_DEAD_SHARE = 0.02
_FEWEST_BEATS = 20
_MOST_DETECTOR_DISAGREEMENT = 0.1
_SAME_BEAT_S = 0.15  # between the two detectors, as in scoring

# The last axis of Simulation A's counts: each shift from the most negative up, then false and missed beats.
SHIFTS = slice(None, -2)
FALSE_BEATS = -2
MISSED_BEATS = -1


class NoiseRecording(NamedTuple):
    """One channel of recorded noise."""

    samples: np.ndarray
    rate_hz: float


@dataclass(frozen=True, eq=False)
class JitterDesign:
    """What is tried on every window.

    Attributes
    ----------
    noises : tuple of str
        Colours, and names in ``recorded``.
    snr_db : tuple of float
        The signal-to-noise ratios.
    measures : tuple of str
        Any of ``ENTROPIES``, "sdnn" and "rmssd".
    detector : {"pan-tompkins", "fusion"}
        The detector under test.
    snr_definition : {"power", "fourth"}
        As in ``add_noise``.
    seed : int
        Seeds every draw, with the window's name, the noise and the trial's number.
    recorded : mapping from str to NoiseRecording
        The noises that are not colours.
    """

    noises: tuple[str, ...]
    snr_db: tuple[float, ...]
    measures: tuple[str, ...] = ENTROPIES
    detector: str = "pan-tompkins"
    snr_definition: str = "power"
    seed: int = 0
    recorded: Mapping[str, NoiseRecording] = field(default_factory=dict)
    _resampled: dict[tuple[str, float], np.ndarray] = field(default_factory=dict)  # a cache, by name and rate

    def draw_noise(self, name: str, length: int, rate_hz: float, random: np.random.Generator) -> np.ndarray:
        """``length`` samples of a noise, not yet scaled."""
        if name in SPECTRAL_SLOPES:
            return coloured_noise(name, length, random)
        if (name, rate_hz) not in self._resampled:
            recording = self.recorded[name]
            new_length = round(len(recording.samples) * rate_hz / recording.rate_hz)
            self._resampled[name, rate_hz] = resample(recording.samples, new_length)
        return recorded_noise(self._resampled[name, rate_hz], length, random)


@dataclass(frozen=True, eq=False)
class CleanWindow:
    """Filtered leads of shape (n_leads, n_samples), and the samples of their R peaks.

    ``name`` seeds the draws. ``is_normal`` says whether each interval between peaks joins two normal beats.
    """

    name: str
    leads: np.ndarray
    rate_hz: float
    peaks: np.ndarray
    is_normal: np.ndarray


def largest_shift(rate_hz: float) -> int:
    """The largest shift, in samples, that still counts as the same beat."""
    return int(MATCH_WINDOW_S * rate_hz)


def _linear_stage(detector: str, leads: np.ndarray, rate_hz: float) -> np.ndarray:
    """The detector's first filter. It is linear, so signal and noise can pass it apart, once for all ratios."""
    if detector == "fusion":
        return leads
    return pan.band_pass(leads[0], rate_hz)


def _find_peaks(detector: str, filtered: np.ndarray, rate_hz: float) -> np.ndarray:
    """The rest of the detector."""
    if detector == "fusion":
        return fusion_block(filtered, rate_hz).samples
    return pan.detect_filtered(filtered, rate_hz)


def _are_normal(peaks: np.ndarray, beats: Beats) -> np.ndarray:
    """Whether each interval between peaks is one that the fused detector found too, and calls normal."""
    partners = pair_up(peaks.astype(float), beats.samples.astype(float), _SAME_BEAT_S * beats.rate_hz)
    is_same_interval = (partners[:-1] >= 0) & (np.diff(partners) == 1)
    return is_same_interval & np.isfinite(beats.normal_intervals_s)[partners[1:]]


def clean_window(name: str, leads: np.ndarray, rate_hz: float, detector: str) -> CleanWindow | str:
    """Filter leads of shape (n_leads, n_samples) and find their peaks, or give the reason to leave them out."""
    signals, is_dead = bridged(leads, rate_hz)
    is_usable = is_dead.mean(axis=1) < _MOST_DEAD_SHARE
    if not is_usable.any():
        return "flat or missing samples"
    second_opinion = fusion_block(leads[is_usable], rate_hz)
    if len(second_opinion) < _FEWEST_BEATS:
        return "too few beats"

    signals = signals[is_usable]
    if detector != "fusion":
        signals = signals[:1]
    band_pass = butter(_FILTER_ORDER, _BAND_HZ, "bandpass", fs=rate_hz, output="sos")
    clean = np.ascontiguousarray(sosfiltfilt(band_pass, signals))
    peaks = _find_peaks(detector, _linear_stage(detector, clean, rate_hz), rate_hz)

    has_gap = second_opinion.after_gap[1:].any()
    disagreement = score_beats(peaks, second_opinion.samples, rate_hz).error or 0
    if has_gap or second_opinion.assess().status != OK or disagreement > _MOST_DETECTOR_DISAGREEMENT:
        return "beats that are doubtful before any noise is added"
    is_normal = _are_normal(peaks, second_opinion)
    if np.sum(is_normal[1:] & is_normal[:-1]) < _FEWEST_BEATS - 2:
        return "too few normal beats"
    return CleanWindow(name, clean, rate_hz, peaks, is_normal)


def shift_trials(window: CleanWindow, design: JitterDesign, trials: range) -> np.ndarray:
    """Simulation A: counts of shape (n_trials, n_noises, n_ratios, n_shifts + 2). See ``SHIFTS``.

    A trial uses one draw of noise for all its ratios, so that the curves over SNR are smooth.
    """
    rate_hz = window.rate_hz
    shift_count = 2 * largest_shift(rate_hz) + 1
    counts = np.zeros((len(trials), len(design.noises), len(design.snr_db), shift_count + 2))
    clean = _linear_stage(design.detector, window.leads, rate_hz)
    noisy = np.empty(clean.shape)
    lead_powers = [signal_power(lead, design.snr_definition) for lead in window.leads]
    for trial_at, trial in enumerate(trials):
        for noise_at, name in enumerate(design.noises):
            noise = _noise_at_zero_db(window, lead_powers, design, name, trial)
            noise = _linear_stage(design.detector, noise, rate_hz)
            for ratio_at, snr_db in enumerate(design.snr_db):
                np.multiply(noise, 10 ** (-snr_db / 20), out=noisy)
                noisy += clean
                peaks = _find_peaks(design.detector, noisy, rate_hz)
                _count_shifts(peaks, window, out=counts[trial_at, noise_at, ratio_at])
    return counts


def _noise_at_zero_db(
    window: CleanWindow, lead_powers: list[float], design: JitterDesign, name: str, trial: int
) -> np.ndarray:
    """A trial's draw for each lead, centred and scaled to that lead's power. A flat draw adds nothing."""
    random = generator(design.seed, "noise", window.name, name, trial)
    noise = np.zeros(window.leads.shape)
    for lead, lead_power in enumerate(lead_powers):
        draw = design.draw_noise(name, window.leads.shape[1], window.rate_hz, random)
        draw_power = signal_power(draw, design.snr_definition)
        if draw_power > 0:
            noise[lead] = (draw - draw.mean()) * np.sqrt(lead_power / draw_power)
    return noise


def _count_shifts(peaks: np.ndarray, window: CleanWindow, out: np.ndarray) -> None:
    """Match the peaks with the window's clean ones, and write one row of counts."""
    largest = largest_shift(window.rate_hz)
    partners = pair_up(peaks.astype(float), window.peaks.astype(float), float(largest))
    shifts = (peaks - window.peaks[partners])[partners >= 0]
    out[SHIFTS] = np.bincount(shifts + largest, minlength=2 * largest + 1)
    out[FALSE_BEATS] = len(peaks) - len(shifts)
    out[MISSED_BEATS] = len(window.peaks) - len(shifts)


def measure_intervals(peaks: np.ndarray, window: CleanWindow, measures: tuple[str, ...]) -> np.ndarray:
    """The measures of the window's normal intervals, between these peaks: (..., n_peaks) gives (..., n_measures).

    SDNN and RMSSD are in ms.
    """
    intervals = np.diff(peaks)  # in whole samples, so that ties are exact
    normal = intervals[..., window.is_normal]
    sample_ms = 1000 / window.rate_hz
    values = entropies(normal)._asdict()
    if "sdnn" in measures:
        values["sdnn"] = sample_ms * normal.std(axis=-1, ddof=1)
    if "rmssd" in measures:
        changes = np.diff(intervals)[..., window.is_normal[1:] & window.is_normal[:-1]]
        values["rmssd"] = sample_ms * np.sqrt(np.square(changes).mean(axis=-1))
    return np.stack([values[name] for name in measures], axis=-1)


def jitter_trials(window: CleanWindow, design: JitterDesign, shares: np.ndarray, trials: range) -> np.ndarray:
    """Simulation B: the measures once each peak has moved, of shape (n_trials, n_noises, n_ratios, n_measures).

    ``shares``, of shape (n_noises, n_ratios, n_shifts), is the distribution of the shifts. Where Simulation A
    matched no beat it is NaN, and so is the result.
    """
    values = np.full((len(trials), len(design.noises), shares.shape[1], len(design.measures)), np.nan)
    cumulative_shares = np.cumsum(shares, axis=-1)[..., :-1]
    for noise_at, name in enumerate(design.noises):
        generators = [generator(design.seed, "shift", window.name, name, trial) for trial in trials]
        uniform = np.array([random.random(len(window.peaks)) for random in generators])
        for ratio_at, cumulative in enumerate(cumulative_shares[noise_at]):
            if np.isfinite(cumulative).all():
                # Inverse transform sampling. Shifts count from the most negative, which changes no interval.
                moved = window.peaks + np.searchsorted(cumulative, uniform, "right")
                values[:, noise_at, ratio_at] = measure_intervals(moved, window, design.measures)
    return values
