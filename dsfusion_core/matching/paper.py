"""The published mapping from correlations to masses (Napoli 2018, equation 2.27), and its fast path."""

import numpy as np
from numpy.typing import ArrayLike

from dsfusion_core.belief import SingletonEvidence
from dsfusion_core.foundation.compiled import vectorised
from dsfusion_core.foundation.errors import InputError
from dsfusion_core.matching.correlation import Tile, as_rows, correlate_pairs, tiles
from dsfusion_core.matching.sources import Sources
from dsfusion_core.matching.tally import Tally

_ROUNDING = 1e-12
# P jumps where a correlation equals the source's mean, and log m(frame) is steep near 0. Pairs this
# close to either are beyond float32, and are correlated again in float64.
_NEAR_MEAN = 2e-6
_NEAR_CERTAIN = 0.01
# Each factor is at most 1 / _NEAR_CERTAIN, so a product of this many cannot overflow.
_FACTORS = 128
_LANES = 256


def correlation_to_mass(correlations: ArrayLike) -> np.ndarray:
    """Masses (..., N + 1), the frame last, from one source's correlations (..., N).

    Negative correlations count as 0, and so does NaN, which is what a flat array gives.
    """
    v = np.nan_to_num(np.asarray(correlations, dtype=np.float64), nan=0.0, posinf=np.inf, neginf=-np.inf)
    if v.ndim == 0 or not (np.abs(v) <= 1 + 1e-6).all():
        raise InputError("correlations must be an array of values between -1 and 1.")
    v = v.clip(0, 1)
    n = v.shape[-1]
    total = v.sum(axis=-1, keepdims=True)
    lead = n * v - total
    h = np.where(lead > _ROUNDING * total, v * lead, 0.0)
    masses = h / np.maximum((h > 0).sum(axis=-1, keepdims=True) * (n - 1), 1)
    return np.concatenate([masses, np.maximum(1 - masses.sum(axis=-1, keepdims=True), 0)], axis=-1)


@vectorised
def _fuse_tile(
    correlations: np.ndarray,
    starts: np.ndarray,
    classes: np.ndarray,
    offset: int,
    weights: np.ndarray,
    log_frame: np.ndarray,
    best: np.ndarray,
    doubtful: np.ndarray,
) -> None:
    """Add a tile's sources to the tally, except the (source, candidate) pairs that it marks doubtful.

    Inner loops run along candidates, so they vectorise. Logarithms are slow, so the ratios
    q(i) / q(frame) are multiplied, held as the product less 1, and one logarithm serves many sources.
    """
    zero = np.float32(0)
    sources, width = len(starts) - 1, correlations.shape[1]
    total, near = np.empty(_LANES, np.float32), np.empty(_LANES, np.float32)
    focal, support = np.empty(_LANES, np.float32), np.empty(_LANES, np.float32)
    gain = np.empty(_LANES, np.float32)
    excess, frame = np.zeros((weights.shape[0], _LANES)), np.ones(_LANES)
    touched = np.zeros(weights.shape[0], np.bool_)
    for low in range(0, width, _LANES):
        lanes = min(_LANES, width - low)
        at = offset + low
        for s in range(sources):
            n = np.float32(starts[s + 1] - starts[s])
            total[:], focal[:], support[:], near[:] = 0, 0, 0, 1
            for row in range(starts[s], starts[s + 1]):
                v, top = correlations[row, low:], best[classes[row], at:]
                for c in range(lanes):
                    total[c] += max(v[c], zero)
                    top[c] = max(top[c], v[c])
            for row in range(starts[s], starts[s + 1]):
                v = correlations[row, low:]
                for c in range(lanes):
                    lead = n * v[c] - total[c]
                    focal[c] += np.float32(1) if lead > zero else zero
                    support[c] += v[c] * max(lead, zero)
                    near[c] = min(near[c], abs(lead))
            marks = doubtful[s, low:]
            tolerance = n * np.float32(_NEAR_MEAN)
            for c in range(lanes):
                divisor = max(focal[c] * (n - np.float32(1)), np.float32(1))
                rest = divisor - support[c]
                unsure = (near[c] < tolerance) | (rest < divisor * np.float32(_NEAR_CERTAIN))
                marks[c] = unsure & (total[c] > zero) & (n > 1)
                gain[c] = zero if unsure else np.float32(1) / rest
                frame[c] *= 1.0 + np.float64(support[c] * gain[c])
            for row in range(starts[s], starts[s + 1]):
                v, product = correlations[row, low:], excess[classes[row]]
                touched[classes[row]] = True
                for c in range(lanes):
                    ratio = np.float64(v[c] * max(n * v[c] - total[c], zero) * gain[c])
                    product[c] += ratio * (1.0 + product[c])
            if (s + 1) % _FACTORS == 0 or s + 1 == sources:
                for k in np.flatnonzero(touched):
                    for c in range(lanes):
                        if excess[k, c] > 0:
                            weights[k, at + c] += np.log1p(excess[k, c])
                    excess[k] = 0
                for c in range(lanes):
                    log_frame[at + c] -= np.log(frame[c])
                frame[:] = 1
                touched[:] = False


def _fuse_exactly(
    sources: Sources, candidates: np.ndarray, source: np.ndarray, candidate: np.ndarray, tally: Tally
) -> None:
    """Add the given (source, candidate) pairs to the tally, in float64 from the raw arrays."""
    sizes = sources.sizes[source]
    for n in np.unique(sizes):
        chosen = sizes == n
        rows = sources.starts[source[chosen], None] + np.arange(n)
        columns = np.repeat(candidate[chosen], n)
        v = correlate_pairs(as_rows(sources.templates), rows.ravel(), candidates, columns)
        masses = correlation_to_mass(v.reshape(-1, n))
        # A correlation is known only to rounding, so no source may rule a class out for good.
        masses[:, -1] = np.maximum(masses[:, -1], _ROUNDING)
        evidence = SingletonEvidence.from_masses(masses)
        np.add.at(tally.weights, (sources.classes[rows.ravel()], columns), evidence.weights[:, :-1].ravel())
        np.add.at(tally.log_frame, candidate[chosen], evidence.log_scale)


def _add_tile(tile: Tile, sources: Sources, tally: Tally) -> tuple[np.ndarray, np.ndarray]:
    starts = sources.starts[tile.sources.start : tile.sources.stop + 1] - tile.templates.start
    width = tile.correlations.shape[1]
    doubtful = np.empty((len(starts) - 1, width), np.bool_)
    classes, offset = sources.classes[tile.templates].copy(), tile.candidates.start
    _fuse_tile(
        tile.correlations, starts, classes, offset, tally.weights, tally.log_frame, tally.best, doubtful
    )
    source, candidate = np.divmod(np.flatnonzero(doubtful), width)
    return source + tile.sources.start, candidate + offset


def paper_tally(sources: Sources, raw: np.ndarray, unit: np.ndarray, classes: int) -> Tally:
    """Fuse the sources for candidates given both as they came and standardised."""
    comparing = sources.sizes > 1  # a source of one template has nothing to compare it with
    voters = sources.classes[np.repeat(comparing, sources.sizes)]
    tally = Tally.empty(classes, len(unit), voters, int(comparing.sum()))
    pending: list[tuple[np.ndarray, np.ndarray]] = []

    def settle() -> None:
        source, candidate = (np.concatenate(part) for part in zip(*pending, strict=True))
        _fuse_exactly(sources, as_rows(raw), source, candidate, tally)
        pending.clear()

    for tile in tiles(sources.templates, sources.starts, unit):
        if len(pending) == 16:
            settle()
        pending.append(_add_tile(tile, sources, tally))
    settle()
    return tally


def paper_evidence(tally: Tally) -> SingletonEvidence:
    stated = np.column_stack([tally.weights.T, np.zeros(len(tally.log_frame))])
    filled = SingletonEvidence.from_support(tally.completed_weights() - tally.weights.T)
    return SingletonEvidence(stated, tally.log_frame) + filled
