"""The moments that could be beats, for the fused detector.

Each lead is split into three bands, and each band counts by how far beats stand above its own noise at that
moment. A first pass by energy alone finds likely beats, the seeds, whose mean is the template. The candidates
are the peaks of energy plus likeness to the template.

Levels change from one frame of 0.2 s to the next. The constants here were chosen by hand, and the network of
``evidence`` is fitted with them.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d

from dsfusion_core.ecg.bands import (
    BANDS_HZ,
    MOST_AMPLITUDE,
    best_lags,
    highest_near,
    local_maxima,
    mean_shape,
    sliding_products,
    split_bands,
    weighted_sum,
)
from dsfusion_core.ecg.running import running_quantile
from dsfusion_core.ecg.working import WorkingLeads

TINY = 1e-9  # added to what will be divided by
MOST_CONTRAST = 50  # of beats over noise; a band that is cleaner still counts no more
_FRAME_S = 0.2
_ENERGY_REACH_S = 0.06  # half the window that smooths the squared bands

# Beats fill the upper quantiles of the energy, and noise the lower ones. Widths are in half frames.
_QUIET_QUANTILE = 0.3
_QUIET_WIDTH = 21
_BUSY_QUANTILE = 0.6
_BUSY_WIDTH = 35
# The beats' level is a running median of maxima, each over enough frames to hold a beat.
_MAXIMUM_FRAMES = 9
_MAXIMUM_STRIDE = 4
_MAXIMA_IN_MEDIAN = 11
# The noise is the quiet level plus these shares of the other two.
_BUSY_SHARE = 0.5
_BEAT_SHARE = 0.004

# Heights are in usual beats.
_SEED_REACH_S = 0.25
_SEED_HEIGHT = 0.55
_CANDIDATE_REACH_S = 0.09
_CANDIDATE_HEIGHT = 0.1  # low, since a usual beat may be small beside an ectopic one

_TEMPLATE_REACH_S = 0.11
_MOST_LAG_S = 0.035
_MOST_SEEDS = 100
_ALIGNMENTS = 3
_DROPPED_SHARE = 0.4  # of the seeds, those that fit worst
_WEIGHT_CAP_QUANTILE = 0.6

# Each band's share of the 60 Hz that a rate of 120 Hz holds.
_BANDWIDTHS = np.array([high - low for low, high in BANDS_HZ], np.float32)[:, None] / 60


@dataclass(frozen=True, eq=False)
class EnergyLevels:
    """Running levels of each band's energy, of shape (n_leads, n_bands, n_frames)."""

    quiet: np.ndarray  # a low quantile
    busy: np.ndarray  # a middle quantile
    beat: np.ndarray  # the usual peak
    noise: np.ndarray  # what a beat must stand above


@dataclass(frozen=True, eq=False)
class BeatCandidates:
    """The candidates, and what the search for them worked out. Samples count at the working rate."""

    samples: np.ndarray  # (n_candidates,)
    frames: np.ndarray  # (n_candidates,), the frame of each
    seeds: np.ndarray  # (n_seeds,), samples
    levels: EnergyLevels
    bands: np.ndarray  # (n_leads, n_bands, n_samples)
    energy: np.ndarray  # (n_leads, n_bands, n_samples)
    matched: np.ndarray  # (n_leads, n_bands, n_samples), the products with the template
    band_weights: np.ndarray  # (n_leads, n_bands, n_frames), the inverse of the noise's density
    template_snr: np.ndarray  # (n_leads, n_frames), the template's energy under those weights
    template_width: int


def _smoothed_energy(bands: np.ndarray, rate_hz: float) -> np.ndarray:
    window = np.hanning(2 * round(_ENERGY_REACH_S * rate_hz) + 3)[1:-1]  # without its two zeros
    n_leads, n_bands, _ = bands.shape
    kernels = np.tile(window / window.sum(), (n_leads, n_bands, 1)).astype(np.float32)
    return sliding_products(bands, kernels, True)


def _energy_levels(energy: np.ndarray, frame_starts: np.ndarray, hop: int) -> EnergyLevels:
    # The quantiles read two samples of each frame.
    read = (frame_starts[:, None] + [hop // 4, 3 * hop // 4]).ravel()
    sampled = energy[..., np.minimum(read, energy.shape[2] - 1)]
    quiet = running_quantile(sampled, _QUIET_WIDTH, _QUIET_QUANTILE)[..., ::2] + TINY
    busy = running_quantile(sampled, _BUSY_WIDTH, _BUSY_QUANTILE)[..., ::2] + TINY

    frame_maxima = highest_near(energy, frame_starts, 0, hop - 1)
    maxima = maximum_filter1d(frame_maxima, _MAXIMUM_FRAMES, axis=2)[..., ::_MAXIMUM_STRIDE]
    medians = running_quantile(maxima, _MAXIMA_IN_MEDIAN, 0.5)
    beat = np.repeat(medians, _MAXIMUM_STRIDE, axis=2)[..., : len(frame_starts)] + TINY
    return EnergyLevels(quiet, busy, beat, noise=quiet + _BUSY_SHARE * busy + _BEAT_SHARE * beat)


def _template(bands: np.ndarray, seeds: np.ndarray, weights: np.ndarray, rate_hz: float) -> np.ndarray:
    """The commonest shape of the seeds. ``weights`` has the shape (n_leads, n_bands, n_seeds)."""
    reach = round(_TEMPLATE_REACH_S * rate_hz)
    most_lag = round(_MOST_LAG_S * rate_hz)

    # Use evenly spread seeds, clear of the ends.
    inside = np.flatnonzero((seeds >= reach + most_lag) & (seeds < bands.shape[2] - reach - most_lag))
    spread = np.linspace(0, len(inside) - 1, min(len(inside), _MOST_SEEDS)).astype(int)
    chosen = inside[np.unique(spread)]
    seeds = seeds[chosen]
    weights = np.ascontiguousarray(weights[..., chosen])
    if len(seeds) == 0:
        return mean_shape(bands, seeds, weights, reach)

    # A clean beat may count for more than a noisy one, but not for so much that a few make the template.
    capped = np.minimum(weights, np.quantile(weights, _WEIGHT_CAP_QUANTILE, axis=2, keepdims=True))

    # Average, align the seeds to that, drop the worst fits, and average again.
    template = mean_shape(bands, seeds, capped, reach)
    for _ in range(_ALIGNMENTS):
        lags, correlations = best_lags(bands, seeds, template, weights, most_lag)
        kept = correlations >= np.sort(correlations)[math.ceil(_DROPPED_SHARE * (len(seeds) - 1))]
        template = mean_shape(bands, seeds + lags, capped * kept, reach)
    return template


def find_candidates(leads: WorkingLeads) -> BeatCandidates | None:
    """Search the leads. None if nothing stands out."""
    signals, alive, rate_hz = leads.signals, leads.alive, leads.rate_hz
    n_samples = signals.shape[1]
    hop = round(_FRAME_S * rate_hz)
    frame_starts = np.arange(0, n_samples, hop)
    frame_alive = alive[:, None, np.minimum(frame_starts + hop // 2, n_samples - 1)]
    bands = split_bands(signals, rate_hz)
    energy = _smoothed_energy(bands, rate_hz)
    levels = _energy_levels(energy, frame_starts, hop)

    # The seeds: peaks of amplitude, with each band weighed by its contrast.
    contrast = frame_alive * np.minimum(levels.beat / levels.noise, MOST_CONTRAST) ** 2 + TINY
    amplitude = weighted_sum(energy, contrast / contrast.sum(axis=(0, 1)), hop, levels.beat)
    seeds = local_maxima(amplitude, round(_SEED_REACH_S * rate_hz), _SEED_HEIGHT)
    seeds = seeds[frame_alive[:, 0, seeds // hop].any(axis=0)]
    if len(seeds) == 0:
        return None

    # The matched filter for noise of each band's present power. It gives 1 on the template itself.
    band_weights = frame_alive * _BANDWIDTHS / levels.noise
    template = _template(bands, seeds, band_weights[..., seeds // hop], rate_hz)
    matched = sliding_products(bands, template, False)
    template_snr = (band_weights * np.square(template).sum(axis=2, keepdims=True)).sum(axis=1) + TINY
    likeness = weighted_sum(matched, band_weights / template_snr.sum(axis=0), hop, None)

    height = amplitude + likeness.clip(0, MOST_AMPLITUDE)
    samples = local_maxima(height, round(_CANDIDATE_REACH_S * rate_hz), _CANDIDATE_HEIGHT)
    if len(samples) == 0:
        return None
    return BeatCandidates(
        samples=samples,
        frames=samples // hop,
        seeds=seeds,
        levels=levels,
        bands=bands,
        energy=energy,
        matched=matched,
        band_weights=band_weights,
        template_snr=template_snr,
        template_width=template.shape[2],
    )
