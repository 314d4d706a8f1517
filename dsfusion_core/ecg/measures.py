"""What each lead shows at every moment that could be a beat: the inputs of the network in ``evidence``.

Every measure is a ratio to the lead's noise or to its usual beat, so units, polarity and rate drop out.
The constants, and the divisors and limits that bring each measure near the range -1 to 1, were chosen by hand.
The network is fitted with them, so any change here needs a new fit.
"""

import numpy as np

from dsfusion_core.ecg.bands import highest_near
from dsfusion_core.ecg.candidates import (
    MOST_CONTRAST,
    TINY,
    BeatCandidates,
)
from dsfusion_core.ecg.running import running_quantile
from dsfusion_core.ecg.waveforms import candidate_waveforms
from dsfusion_core.ecg.working import WorkingLeads

QRS_REACH_S = 0.04  # half a QRS complex
_BEFORE_S = (-0.38, -0.12)  # where the QRS complex lies, if the candidate is a T wave
_AFTER_S = (0.12, 0.3)  # and where, if it is a P wave
_SEEDS_IN_USUAL = 9  # a usual value is a quantile over this many seeds nearby
_USUAL_SIZE_QUANTILE = 0.6
_LEAST_USUAL_SIZE = 0.02
_USUAL_SPACING_S = 0.22  # between candidates
_MOST_CORRELATION = 1.2  # over 1, since the energy that it divides by is an estimate
# Energy is smooth, so its sum under the template reads one sample in four, without those at the ends.
_ENERGY_STRIDE = 4
_ENERGY_TRIM = 3


def _nearest(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each wanted value, the position of the nearest among the sorted known ones."""
    return np.searchsorted((known[1:] + known[:-1]) / 2, wanted)


def _scaled_log(ratios: np.ndarray) -> np.ndarray:
    return np.log(np.clip(ratios, 1e-3, 1e3)) / 3


def _stack(*measures: np.ndarray) -> np.ndarray:
    """To (n_leads, n_candidates, n_measures), from (n_leads, n_candidates) or (n_leads, n_bands, n_candidates)."""
    with_bands = [values[:, None] if values.ndim == 2 else values for values in measures]
    return np.concatenate(with_bands, axis=1, dtype=np.float32).swapaxes(1, 2)


def _template_fit(candidates: BeatCandidates) -> tuple[np.ndarray, np.ndarray]:
    """Each candidate's size in templates, and its correlation with the template: (n_leads, n_candidates)."""
    weights = candidates.band_weights[..., candidates.frames]
    template_snr = candidates.template_snr[:, candidates.frames]
    size = (weights * candidates.matched[..., candidates.samples]).sum(axis=1) / template_snr

    width = candidates.template_width
    window = candidates.samples[:, None] + np.arange(width) - width // 2
    read = window[:, _ENERGY_TRIM:-_ENERGY_TRIM:_ENERGY_STRIDE].clip(0, candidates.energy.shape[2] - 1)
    window_energy = candidates.energy[..., read].sum(axis=3) * _ENERGY_STRIDE
    window_snr = (weights * window_energy).sum(axis=1) + TINY
    correlation = size * np.sqrt(template_snr / window_snr)
    return size, correlation.clip(-_MOST_CORRELATION, _MOST_CORRELATION)


def measure_candidates(leads: WorkingLeads, candidates: BeatCandidates) -> np.ndarray:
    """The network's inputs, of shape (n_leads, n_candidates, n_measures)."""
    rate_hz = leads.rate_hz
    samples = candidates.samples
    frames = candidates.frames
    levels = candidates.levels
    noise = levels.noise[..., frames]
    template_snr = candidates.template_snr[:, frames]

    # The candidates that the seeds became are likely beats, so they say what is usual nearby.
    seeded = np.unique(_nearest(samples, candidates.seeds))
    nearest_seeded = _nearest(samples[seeded], samples)

    def usual(values: np.ndarray, quantile: float = 0.5) -> np.ndarray:
        return running_quantile(values[..., seeded], _SEEDS_IN_USUAL, quantile)[..., nearest_seeded]

    def peak_energy(first_s: float, last_s: float) -> np.ndarray:
        return highest_near(candidates.energy, samples, round(first_s * rate_hz), round(last_s * rate_hz))

    # Shape: the fit to the template.
    size, correlation = _template_fit(candidates)
    usual_size = np.maximum(usual(size, _USUAL_SIZE_QUANTILE), _LEAST_USUAL_SIZE)
    in_bands = candidates.matched[..., samples]
    shape = _stack(
        (in_bands / np.maximum(usual(in_bands, _USUAL_SIZE_QUANTILE), TINY)).clip(-1, 2),
        correlation,
        (size / usual_size).clip(-1, 2),
        size.clip(-1, 2),
        np.arcsinh(size * np.sqrt(template_snr) / 3),  # the size in deviations of the noise
    )

    # Energy: the candidate's peak in each band, and the peaks beside it, where clean bands count most.
    peak = peak_energy(-QRS_REACH_S, QRS_REACH_S) + TINY
    usual_peak = usual(peak)
    band_weights = np.minimum(usual_peak / noise, MOST_CONTRAST) / usual_peak
    weighted_peak = (band_weights * peak).sum(axis=1)
    before = (band_weights * peak_energy(*_BEFORE_S)).sum(axis=1) / weighted_peak
    after = (band_weights * peak_energy(*_AFTER_S)).sum(axis=1) / weighted_peak
    energy = _stack(
        _scaled_log(peak / usual_peak),
        _scaled_log(peak / noise / 10),
        _scaled_log(peak / levels.quiet[..., frames] / 30),
        _scaled_log(peak / peak.sum(axis=1, keepdims=True) * 3),
        _scaled_log(before),
        _scaled_log(after),
    )

    # Context: how well the lead shows its usual beat.
    usual_snr = usual_size**2 * template_snr
    context = _stack(
        _scaled_log(usual_snr / 30),
        2 * _scaled_log(usual_snr / usual_snr.max(axis=0)),  # against the best lead
        _scaled_log(usual_peak / noise / 10),
        usual(correlation),
        _scaled_log(levels.busy / levels.quiet)[..., frames].mean(axis=1),  # how uneven the noise is
        _scaled_log(levels.beat[..., frames] / usual_peak).mean(axis=1),  # whether larger peaks are about
    )

    # Timing, and whether the lead must decide alone.
    gaps_s = np.diff(samples, prepend=samples[0] - rate_hz, append=samples[-1] + rate_hz) / rate_hz
    spacing = np.broadcast_to(np.log(gaps_s / _USUAL_SPACING_S), (len(size), len(gaps_s)))
    is_alone = np.broadcast_to(leads.alive[:, samples].sum(axis=0) < 2, size.shape)
    setting = _stack(spacing[:, :-1], spacing[:, 1:], is_alone)
    return np.concatenate([shape, energy, context, setting, candidate_waveforms(leads, candidates)], axis=2)
