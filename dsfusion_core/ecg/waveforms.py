"""The waveform around each candidate, and whether it recurs: what lets a beat of any shape be recognised.

The constants were chosen by hand. The network of ``evidence`` is fitted with them.
"""

import numpy as np

from dsfusion_core.ecg.candidates import TINY, BeatCandidates
from dsfusion_core.ecg.working import WorkingLeads
from dsfusion_core.foundation.compiled import vectorised

# The close view is of the QRS complex, from 3 to 40 Hz.
_CLOSE_POINTS = 24
_CLOSE_STEP_S = 0.01
# The wide view is unfiltered, and takes in the P and T waves.
_WIDE_POINTS = 28
_WIDE_STEP_S = 0.04
_WIDE_LIMIT = 4.0  # a soft one, in sizes of the candidate

_NEIGHBOURS = 14  # on each side, among which a candidate looks for its like
_N_RELATIONS = 6


@vectorised
def _close_views(bands: np.ndarray, samples: np.ndarray, rate_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """Views of shape (n_candidates, n_points), each turned upright and of mean square 1, and their signed sizes."""
    views = np.empty((len(samples), _CLOSE_POINTS), np.float32)
    sizes = np.empty(len(samples), np.float32)
    wideband = bands[0] + bands[1] + bands[2]
    offsets = (np.arange(_CLOSE_POINTS) - (_CLOSE_POINTS - 1) / 2) * _CLOSE_STEP_S * rate_hz
    whole = np.floor(offsets).astype(np.int64)
    fractions = (offsets - whole).astype(np.float32)
    for k in range(len(samples)):
        view = views[k]
        squares = cubes = 0.0
        for j in range(_CLOSE_POINTS):
            left = min(max(samples[k] + whole[j], 0), len(wideband) - 2)
            value = wideband[left] + fractions[j] * (wideband[left + 1] - wideband[left])
            view[j] = value
            squares += value * value
            cubes += value * value * value
        size = np.sqrt(squares / _CLOSE_POINTS) + TINY
        sizes[k] = size if cubes >= 0 else -size
        scale = np.float32(1) / sizes[k]
        for j in range(_CLOSE_POINTS):
            view[j] *= scale
    return views, sizes


@vectorised
def box_means(signal: np.ndarray, samples: np.ndarray, offsets: np.ndarray, width: int) -> np.ndarray:
    """Means of ``width`` samples at each offset from each sample, less their straight trend.

    The result has the shape (len(samples), len(offsets)). The offsets are evenly spaced.
    """
    sums = np.empty(len(signal) + 1)
    sums[0] = 0
    for k in range(len(signal)):
        sums[k + 1] = sums[k] + signal[k]
    ramp = np.arange(len(offsets)) - (len(offsets) - 1) / 2
    ramp /= np.sqrt((ramp * ramp).sum())
    means = np.empty(len(offsets))
    out = np.empty((len(samples), len(offsets)), np.float32)
    for k in range(len(samples)):
        total = slope = 0.0
        for j in range(len(offsets)):
            first = min(max(samples[k] + offsets[j] - width // 2, 0), len(signal) - width)
            means[j] = sums[first + width] - sums[first]
            total += means[j]
            slope += means[j] * ramp[j]
        level = total / len(offsets)
        for j in range(len(offsets)):
            out[k, j] = (means[j] - level - slope * ramp[j]) * (1 / width)
    return out


@vectorised
def _relations(views: np.ndarray, log_sizes: np.ndarray) -> np.ndarray:
    """How each candidate compares with its neighbours, of shape (n_candidates, n_relations).

    The columns are its two best correlations, and its log size over that of its best match, of the candidate
    before, of the one after, and of the largest neighbour.
    """
    count = len(views)
    out = np.zeros((count, _N_RELATIONS), np.float32)
    for k in range(count):
        for other in range(k + 1, min(k + _NEIGHBOURS + 1, count)):
            product = np.float32(0)
            for j in range(_CLOSE_POINTS):
                product += views[k, j] * views[other, j]
            correlation = abs(product) * np.float32(1 / _CLOSE_POINTS)
            larger_by = log_sizes[k] - log_sizes[other]
            for own, own_larger_by in ((k, larger_by), (other, -larger_by)):
                if correlation > out[own, 0]:
                    out[own, 2] = abs(own_larger_by)
                out[own, 1] = max(out[own, 1], min(out[own, 0], correlation))
                out[own, 0] = max(out[own, 0], correlation)
                out[own, 5] = min(out[own, 5], own_larger_by)
        out[k, 3] = log_sizes[k] - log_sizes[max(k - 1, 0)]
        out[k, 4] = log_sizes[k] - log_sizes[min(k + 1, count - 1)]
    return out


def candidate_waveforms(leads: WorkingLeads, candidates: BeatCandidates) -> np.ndarray:
    """The two views and the relations, of shape (n_leads, n_candidates, n_values)."""
    step = _WIDE_STEP_S * leads.rate_hz
    offsets = np.round((np.arange(_WIDE_POINTS) - _WIDE_POINTS // 2 + 1) * step).astype(np.int64)
    of_each_lead = []
    for signal, bands in zip(leads.signals, candidates.bands, strict=True):
        close, sizes = _close_views(bands, candidates.samples, leads.rate_hz)
        wide = box_means(signal, candidates.samples, offsets, round(step)) / sizes[:, None]
        wide /= 2 + np.abs(wide) * (2 / _WIDE_LIMIT)
        relations = _relations(close, np.log(np.abs(sizes)) / 2).clip(-3, 3)
        relations[:, :2] = -np.log(1.01 - relations[:, :2]) / 2 - 1  # spreads out the correlations near 1
        of_each_lead.append(np.concatenate([close / 2, wide, relations], axis=1))
    return np.stack(of_each_lead)
