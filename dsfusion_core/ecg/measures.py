"""What each lead shows at every moment that could be a beat.

Each lead is split into three bands, and each band counts by how far beats stand above its own noise at that
moment. A first pass by energy alone finds likely beats, which give the usual shape and the usual size.
Every measure is a ratio to those, so units, polarity and rate drop out.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, rank_filter

from dsfusion_core.ecg.bands import (
    BANDS_HZ,
    best_lags,
    highest_near,
    peaks,
    sliding_products,
    split_bands,
    weighted_sum,
)

_FRAME_S = 0.2
_TINY = 1e-9
_WIDTHS = np.array([high - low for low, high in BANDS_HZ], np.float32)[:, None] / 60


@dataclass(frozen=True, eq=False)
class Measures:
    """at: (candidates,), samples at the working rate. The others: (leads, candidates, measures).

    context describes the lead around the candidate; shape and energy describe the candidate itself.
    """

    at: np.ndarray
    context: np.ndarray
    shape: np.ndarray
    energy: np.ndarray


def _running(values: np.ndarray, size: int, quantile: float) -> np.ndarray:
    """A running quantile along the last axis."""
    size = min(size, values.shape[-1])
    rows = values.reshape(-1, values.shape[-1])
    return np.reshape(
        [rank_filter(row, int(quantile * size), size, mode="reflect") for row in rows], values.shape
    )


def _nearest(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.searchsorted((known[1:] + known[:-1]) / 2, wanted)


def _template(bands: np.ndarray, seeds: np.ndarray, weights: np.ndarray, rate_hz: float) -> np.ndarray:
    """The commonest shape: the seeds are aligned and averaged, and the worst fits dropped, three times over."""
    half, reach = round(0.11 * rate_hz), round(0.035 * rate_hz)
    inside = np.flatnonzero((seeds >= half + reach) & (seeds < bands.shape[2] - half - reach))
    chosen = inside[np.unique(np.linspace(0, len(inside) - 1, min(len(inside), 100)).astype(int))]
    seeds, weights = seeds[chosen], np.ascontiguousarray(weights[..., chosen])
    lags, kept = np.zeros(len(seeds), int), np.ones(len(seeds), bool)
    # A clean beat may count for more than a noisy one, but not for so much that a few make the template.
    trust = np.minimum(weights, np.quantile(weights, 0.6, axis=2, keepdims=True)) if len(seeds) else weights
    for last in (False, False, False, True):
        snippets = bands[:, :, (seeds + lags)[kept, None] + np.arange(-half, half + 1)]
        shares = trust[..., kept] / (trust[..., kept].sum(axis=2, keepdims=True) + 1e-30)
        template = np.ascontiguousarray(np.einsum("lbs,lbsk->lbk", shares, snippets), np.float32)
        if last or len(seeds) == 0:
            break
        lags, fits = best_lags(bands, seeds, template, weights, reach)
        kept = fits >= np.quantile(fits, 0.4)
    return template


def _log(values: np.ndarray) -> np.ndarray:
    return np.log(np.clip(values, 1e-3, 1e3)) / 3


def _stack(*columns: np.ndarray) -> np.ndarray:
    """From (leads, candidates) and (leads, bands, candidates) columns."""
    return np.concatenate(
        [c[:, None] if c.ndim == 2 else c for c in columns], axis=1, dtype=np.float32
    ).swapaxes(1, 2)


def measure(signals: np.ndarray, alive: np.ndarray, rate_hz: float) -> Measures | None:
    """From bridged leads at the working rate, and where they are alive. None if nothing stands out."""
    bands, hop = split_bands(signals, rate_hz), round(_FRAME_S * rate_hz)
    smoothing = np.hanning(2 * round(0.06 * rate_hz) + 3)[1:-1]
    energy = sliding_products(
        bands, np.tile(smoothing / smoothing.sum(), (*bands.shape[:2], 1)).astype(np.float32), True
    )
    frames = np.arange(0, bands.shape[2], hop)
    live = alive[:, None, np.minimum(frames + hop // 2, bands.shape[2] - 1)]

    # Levels for each frame. Beats fill the upper quantiles of the energy, and noise the lower ones.
    sampled = energy[..., np.minimum(frames[:, None] + [hop // 4, 3 * hop // 4], bands.shape[2] - 1).ravel()]
    quiet, busy = (_running(sampled, size, q)[..., ::2] + _TINY for size, q in ((21, 0.3), (35, 0.6)))
    tops = maximum_filter1d(highest_near(energy, frames, 0, hop - 1), 9, axis=2)[..., ::4]
    top = np.repeat(_running(tops, 11, 0.5), 4, axis=2)[..., : len(frames)] + _TINY
    noise = quiet + 0.5 * busy + 0.004 * top
    contrast = live * np.minimum(top / noise, 50) ** 2 + _TINY
    loudness = weighted_sum(energy, contrast / contrast.sum(axis=(0, 1)), hop, top)
    seeds = peaks(loudness, round(0.25 * rate_hz), 0.55)
    seeds = seeds[live[:, 0, seeds // hop].any(axis=0)]
    if len(seeds) == 0:
        return None

    # The matched filter for noise of each band's present power.
    weights = live * _WIDTHS / noise
    template = _template(bands, seeds, weights[..., seeds // hop], rate_hz)
    matched = sliding_products(bands, template, False)
    worth = (weights * np.square(template).sum(axis=2, keepdims=True)).sum(axis=1) + _TINY
    likeness = weighted_sum(matched, weights / worth.sum(axis=0), hop, None)
    at = peaks(loudness + likeness.clip(0, 1.5), round(0.09 * rate_hz), 0.3)
    if len(at) == 0:
        return None
    frame, near = at // hop, round(0.04 * rate_hz)
    seeded = np.unique(_nearest(at, seeds))
    around = _nearest(at[seeded], at)

    def usual(values: np.ndarray, quantile: float) -> np.ndarray:
        return _running(values[..., seeded], 9, quantile)[..., around]

    weights, worth, noise = weights[..., frame], worth[:, frame], noise[..., frame]
    window = at[:, None] + np.arange(template.shape[2]) - template.shape[2] // 2
    present = energy[..., window[:, 3:-3:4].clip(0, bands.shape[2] - 1)].sum(axis=3) * 4
    size = (weights * matched[..., at]).sum(axis=1) / worth
    correlation = (size * np.sqrt(worth / ((weights * present).sum(axis=1) + _TINY))).clip(-1.2, 1.2)
    usual_size = np.maximum(usual(size, 0.6), 0.02)
    here = highest_near(energy, at, -near, near) + _TINY
    usual_here = usual(here, 0.5)
    mix = np.minimum(usual_here / noise, 50) / usual_here
    before, after = (
        (mix * highest_near(energy, at, round(low * rate_hz), round(high * rate_hz))).sum(axis=1)
        / (mix * here).sum(axis=1)
        for low, high in ((-0.38, -0.12), (0.12, 0.3))
    )
    context = _stack(
        _log(usual_size**2 * worth / 30),
        _log(usual_here / noise / 10),
        usual(correlation, 0.5),
        _log(busy / quiet)[..., frame].mean(axis=1),
        _log(top[..., frame] / usual_here).mean(axis=1),
    )
    shape = _stack(
        correlation, (size / usual_size).clip(-1, 2), size.clip(-1, 2), np.arcsinh(size * np.sqrt(worth) / 3)
    )
    return Measures(
        at,
        context,
        shape,
        _stack(_log(here / usual_here), _log(here / noise / 10), _log(before), _log(after)),
    )
