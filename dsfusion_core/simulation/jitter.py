"""The trials of Napoli 2018, chapter 5, on one window of ECG."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.signal import butter, resample, sosfiltfilt

from dsfusion_core.complexity import entropies
from dsfusion_core.ecg import pan
from dsfusion_core.ecg.fusion import fusion_block
from dsfusion_core.ecg.leads import bridged
from dsfusion_core.ecg.scoring import pair_up, score_beats
from dsfusion_core.foundation.seeds import generator
from dsfusion_core.simulation.noise import SLOPES, coloured_noise, recorded_noise, strength

ENTROPIES = ("approximate", "sample", "permutation")
MATCH_S = 0.0391
LEAST_BEATS = 20


@dataclass(frozen=True, eq=False)
class Design:
    """recorded: for each noise that is not a colour, its samples and their rate."""

    noises: tuple[str, ...]
    snr_db: tuple[float, ...]
    measures: tuple[str, ...] = ENTROPIES
    detector: str = "pan-tompkins"
    definition: str = "power"
    seed: int = 0
    recorded: Mapping[str, tuple[np.ndarray, float]] = field(default_factory=dict)
    _resampled: dict[tuple[str, float], np.ndarray] = field(default_factory=dict)

    def noise(self, name: str, length: int, rate_hz: float, random: np.random.Generator) -> np.ndarray:
        if name in SLOPES:
            return coloured_noise(name, length, random)
        if (name, rate_hz) not in self._resampled:
            samples, own_hz = self.recorded[name]
            self._resampled[name, rate_hz] = resample(samples, round(len(samples) * rate_hz / own_hz))
        return recorded_noise(self._resampled[name, rate_hz], length, random)


@dataclass(frozen=True, eq=False)
class Window:
    """Filtered (leads, samples) and the peaks found in them. ``name`` seeds the window's draws."""

    name: str
    leads: np.ndarray
    rate_hz: float
    peaks: np.ndarray


def reach(rate_hz: float) -> int:
    """The largest shift, in samples, that still counts as the same beat."""
    return int(MATCH_S * rate_hz)


def _detector(design: Design, rate_hz: float) -> tuple[Callable, Callable]:
    """Its linear first stage, which signal and noise can pass apart, and the rest."""
    if design.detector == "fusion":
        return np.asarray, lambda leads: fusion_block(leads, rate_hz).samples
    return lambda leads: pan.band_pass(leads[0], rate_hz), lambda band: pan.detect_filtered(band, rate_hz)


def prepare(name: str, leads: np.ndarray, rate_hz: float, design: Design) -> Window | str:
    """The window after a zero-phase Butterworth band of 0.5 to 40 Hz, or the reason to leave it out."""
    signals, dead = bridged(leads, rate_hz)
    whole = dead.mean(axis=1) < 0.02
    if not whole.any():
        return "flat or missing samples"
    signals = signals[whole] if design.detector == "fusion" else signals[whole][:1]
    check = fusion_block(leads[whole], rate_hz)
    if len(check) < LEAST_BEATS:
        return "too few beats"
    clean = sosfiltfilt(butter(2, (0.5, 40), "bandpass", fs=rate_hz, output="sos"), signals)
    clean = np.ascontiguousarray(clean)
    first, rest = _detector(design, rate_hz)
    peaks = rest(first(clean))
    if check.after_gap[1:].any() or (score_beats(peaks, check.samples, rate_hz).error or 0) > 0.1:
        return "beats that are in doubt before any noise is added"
    return Window(name, clean, rate_hz, peaks)


def shift_trials(window: Window, design: Design, trials: range) -> np.ndarray:
    """Simulation A: (trials, noises, ratios, counts). The counts are of each shift, then false, then missed beats.

    A trial uses one draw of noise for all its ratios, so that the curves over SNR are smooth.
    """
    most, (first, rest) = reach(window.rate_hz), _detector(design, window.rate_hz)
    counts = np.zeros((len(trials), len(design.noises), len(design.snr_db), 2 * most + 3))
    clean, reference = first(window.leads), window.peaks.astype(float)
    powers = [strength(lead, design.definition) for lead in window.leads]
    for t, trial in enumerate(trials):
        for n, name in enumerate(design.noises):
            random, noise = (
                generator(design.seed, "noise", window.name, name, trial),
                np.empty(window.leads.shape),
            )
            for lead, power in enumerate(powers):
                draw = design.noise(name, window.leads.shape[1], window.rate_hz, random)
                noise[lead] = (draw - draw.mean()) * np.sqrt(
                    power / (strength(draw, design.definition) or np.inf)
                )
            filtered, noisy = first(noise), np.empty(clean.shape)
            for s, snr_db in enumerate(design.snr_db):
                np.multiply(filtered, 10 ** (-snr_db / 20), out=noisy)
                noisy += clean
                found = rest(noisy)
                partner = pair_up(found.astype(float), reference, float(most))
                shifts = (found - window.peaks[partner])[partner >= 0]
                counts[t, n, s, :-2] = np.bincount(shifts + most, minlength=2 * most + 1)
                counts[t, n, s, -2:] = len(found) - len(shifts), len(reference) - len(shifts)
    return counts


def measured(peaks: np.ndarray, rate_hz: float, measures: tuple[str, ...]) -> np.ndarray:
    """(..., measures) from (..., peaks). Intervals stay in whole samples, so that ties are exact."""
    intervals = np.diff(peaks)
    found = entropies(intervals)._asdict()
    if "sdnn" in measures:
        found["sdnn"] = 1000 / rate_hz * intervals.std(axis=-1, ddof=1)
    if "rmssd" in measures:
        found["rmssd"] = 1000 / rate_hz * np.sqrt(np.square(np.diff(intervals)).mean(axis=-1))
    return np.stack([found[name] for name in measures], axis=-1)


def jitter_trials(window: Window, design: Design, shares: np.ndarray, trials: range) -> np.ndarray:
    """Simulation B: (trials, noises, ratios, measures), once each peak has moved by a draw from ``shares``.

    shares: (noises, ratios, shifts), NaN where no beat was matched
    """
    edges, out = (
        np.cumsum(shares, axis=-1)[..., :-1],
        np.empty((len(trials), *shares.shape[:2], len(design.measures))),
    )
    for n, name in enumerate(design.noises):
        draws = np.array(
            [generator(design.seed, "shift", window.name, name, t).random(len(window.peaks)) for t in trials]
        )
        for s, cumulative in enumerate(edges[n]):
            moved = window.peaks + np.searchsorted(cumulative, draws, "right")
            out[:, n, s] = (
                measured(moved, window.rate_hz, design.measures) if np.isfinite(cumulative).all() else np.nan
            )
    return out
