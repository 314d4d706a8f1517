"""The published mapping from correlations to masses (Napoli 2018, equation 2.27), and its fast path.

With one source's N correlations, clipped at 0, as v:

    lead(i) = N v(i) - sum(v)
    h(i)    = v(i) max(lead(i), 0)
    m(i)    = h(i) / (P (N - 1)), where P counts the positive h

The rest of the mass goes to the frame.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dsfusion_core.belief import SingletonEvidence
from dsfusion_core.foundation.compiled import vectorised
from dsfusion_core.foundation.errors import InputError
from dsfusion_core.matching.correlation import LANES, Tile, as_rows, correlate_pairs, tiles
from dsfusion_core.matching.evidence_sums import EvidenceSums
from dsfusion_core.matching.sources import Sources

_FLOAT64_ROUNDING = 1e-12  # a relative difference this small counts as none
_FLOAT32_ROUNDING = 1e-6  # how far past 1 a correlation may stray
# P jumps where a correlation equals the source's mean, and log m(frame) is steep near 0. Pairs this
# close to either are beyond float32, and are correlated again in float64.
_NEAR_MEAN = 2e-6
_NEAR_CERTAIN = 0.01
# Each factor is at most 1 / _NEAR_CERTAIN, so a product of this many cannot overflow.
_FACTORS_PER_LOGARITHM = 128
# The pairs that need float64 are few, so those of this many tiles are gathered for one call.
_TILES_PER_EXACT_PASS = 16


def correlation_to_mass(correlations: ArrayLike) -> np.ndarray:
    """Turn one source's correlations with a candidate into a mass vector.

    A class gets mass only if its correlation is above the source's mean. The rest goes to the whole frame.

    Parameters
    ----------
    correlations : array-like of shape (..., n_classes)
        From -1 to 1. Negative ones count as 0, and so does NaN, which is what a flat array gives.

    Returns
    -------
    ndarray of shape (..., n_classes + 1)
        The mass of each class, then that of the frame.

    Raises
    ------
    InputError
        If a correlation is not between -1 and 1.

    References
    ----------
    N. J. Napoli (2018). Characterizing Uncertainty in Sensor Fusion to Improve Predictive Models.
    PhD dissertation, University of Virginia. Equation 2.27; the example is from section 2.4.1.

    Examples
    --------
    >>> from dsfusion_core.matching import correlation_to_mass
    >>> correlation_to_mass([0.98, 0.83, 0.40, 0.30]).round(3).tolist()
    [0.23, 0.112, 0.0, 0.0, 0.658]
    """
    v = np.nan_to_num(np.asarray(correlations, dtype=np.float64), nan=0.0, posinf=np.inf, neginf=-np.inf)
    if v.ndim == 0 or not (np.abs(v) <= 1 + _FLOAT32_ROUNDING).all():
        raise InputError("correlations must be an array of values between -1 and 1.")
    v = v.clip(0, 1)
    n_classes = v.shape[-1]

    total = v.sum(axis=-1, keepdims=True)
    lead = n_classes * v - total
    h = np.where(lead > _FLOAT64_ROUNDING * total, v * lead, 0.0)
    n_focal = np.count_nonzero(h > 0, axis=-1, keepdims=True)

    class_masses = h / np.maximum(n_focal * (n_classes - 1), 1)
    frame_mass = np.maximum(1 - class_masses.sum(axis=-1, keepdims=True), 0)
    return np.concatenate([class_masses, frame_mass], axis=-1)


@vectorised
def _fuse_tile(
    correlations: np.ndarray,
    starts: np.ndarray,
    classes: np.ndarray,
    first_candidate: int,
    weights: np.ndarray,
    log_frame: np.ndarray,
    best_correlation: np.ndarray,
    needs_float64: np.ndarray,
) -> None:
    """Add a tile's sources to the sums, except the (source, candidate) pairs that it marks in ``needs_float64``.

    Inner loops run along the candidates ``c``, so they vectorise. Logarithms are slow, so the ratios
    q(i) / q(frame) are multiplied, and one logarithm serves many sources.
    """
    zero = np.float32(0)
    one = np.float32(1)
    n_sources = len(starts) - 1
    n_candidates = correlations.shape[1]

    # For one source: sum(v), the smallest |lead|, P, sum(h), and 1 / (P (N - 1) - sum(h)).
    total = np.empty(LANES, np.float32)
    nearest_to_mean = np.empty(LANES, np.float32)
    n_focal = np.empty(LANES, np.float32)
    h_sum = np.empty(LANES, np.float32)
    over_frame = np.empty(LANES, np.float32)
    # Over many sources: the product of q(i) / q(frame), less 1 to keep its digits, and that of 1 / q(frame).
    class_products = np.zeros((weights.shape[0], LANES))
    frame_products = np.ones(LANES)
    class_seen = np.zeros(weights.shape[0], np.bool_)

    for low in range(0, n_candidates, LANES):
        lanes = min(LANES, n_candidates - low)
        column = first_candidate + low
        for s in range(n_sources):
            n = np.float32(starts[s + 1] - starts[s])
            total[:] = 0
            n_focal[:] = 0
            h_sum[:] = 0
            nearest_to_mean[:] = 1

            # Sum the clipped correlations, and keep each class's best.
            for row in range(starts[s], starts[s + 1]):
                v = correlations[row, low:]
                best = best_correlation[classes[row], column:]
                for c in range(lanes):
                    total[c] += max(v[c], zero)
                    best[c] = max(best[c], v[c])

            # Count the focal classes and sum their h.
            for row in range(starts[s], starts[s + 1]):
                v = correlations[row, low:]
                for c in range(lanes):
                    lead = n * v[c] - total[c]
                    n_focal[c] += one if lead > zero else zero
                    h_sum[c] += v[c] * max(lead, zero)
                    nearest_to_mean[c] = min(nearest_to_mean[c], abs(lead))

            # Find the frame's share. A pair that float32 cannot settle is marked, and adds nothing here.
            marks = needs_float64[s, low:]
            tolerance = n * np.float32(_NEAR_MEAN)
            for c in range(lanes):
                divisor = max(n_focal[c] * (n - one), one)
                frame_share = divisor - h_sum[c]
                near_mean = nearest_to_mean[c] < tolerance
                near_certain = frame_share < divisor * np.float32(_NEAR_CERTAIN)
                unsettled = near_mean | near_certain
                marks[c] = unsettled & (total[c] > zero) & (n > 1)
                over_frame[c] = zero if unsettled else one / frame_share
                frame_products[c] *= 1.0 + np.float64(h_sum[c] * over_frame[c])

            # Multiply each class's product by q(i) / q(frame) = 1 + m(i) / m(frame).
            for row in range(starts[s], starts[s + 1]):
                v = correlations[row, low:]
                product = class_products[classes[row]]
                class_seen[classes[row]] = True
                for c in range(lanes):
                    ratio = np.float64(v[c] * max(n * v[c] - total[c], zero) * over_frame[c])
                    product[c] += ratio * (1.0 + product[c])

            # Move the products into the sums of logarithms before they can overflow.
            if (s + 1) % _FACTORS_PER_LOGARITHM == 0 or s + 1 == n_sources:
                for k in np.flatnonzero(class_seen):
                    for c in range(lanes):
                        if class_products[k, c] > 0:
                            weights[k, column + c] += np.log1p(class_products[k, c])
                    class_products[k] = 0
                for c in range(lanes):
                    log_frame[column + c] -= np.log(frame_products[c])
                frame_products[:] = 1
                class_seen[:] = False


class _Pairs(NamedTuple):
    """Pairs of a source and a candidate, by their positions."""

    sources: np.ndarray
    candidates: np.ndarray


def _add_tile(tile: Tile, sources: Sources, sums: EvidenceSums) -> _Pairs:
    """Add a tile to the sums, and return the pairs that were left for float64."""
    starts = sources.starts[tile.sources.start : tile.sources.stop + 1] - tile.templates.start
    n_candidates = tile.correlations.shape[1]
    needs_float64 = np.empty((len(starts) - 1, n_candidates), np.bool_)
    _fuse_tile(
        tile.correlations,
        starts,
        sources.classes[tile.templates].copy(),
        tile.candidates.start,
        sums.weights,
        sums.log_frame,
        sums.best_correlation,
        needs_float64,
    )
    source, candidate = np.divmod(np.flatnonzero(needs_float64), n_candidates)
    return _Pairs(source + tile.sources.start, candidate + tile.candidates.start)


def _add_exactly(parts: list[_Pairs], sources: Sources, candidates: np.ndarray, sums: EvidenceSums) -> None:
    """Add the given pairs to the sums, in float64 from the raw arrays."""
    source = np.concatenate([part.sources for part in parts])
    candidate = np.concatenate([part.candidates for part in parts])

    # Sources of one size are mapped together.
    sizes = sources.sizes[source]
    for size in np.unique(sizes):
        chosen = sizes == size
        rows = (sources.starts[source[chosen], None] + np.arange(size)).ravel()
        columns = np.repeat(candidate[chosen], size)
        correlations = correlate_pairs(as_rows(sources.templates), rows, as_rows(candidates), columns)
        masses = correlation_to_mass(correlations.reshape(-1, size))

        # A correlation is known only to rounding, so no source may rule a class out for good.
        masses[:, -1] = np.maximum(masses[:, -1], _FLOAT64_ROUNDING)
        evidence = SingletonEvidence.from_masses(masses)
        np.add.at(sums.weights, (sources.classes[rows], columns), evidence.weights[:, :-1].ravel())
        np.add.at(sums.log_frame, candidate[chosen], evidence.log_scale)


def paper_sums(sources: Sources, raw: np.ndarray, standardised: np.ndarray, n_classes: int) -> EvidenceSums:
    """Fuse the sources for candidates that are given both as they came and standardised."""
    can_compare = sources.sizes > 1  # a source of one template has nothing to compare it with
    speaking_classes = sources.classes[np.repeat(can_compare, sources.sizes)]
    sums = EvidenceSums.zeros(n_classes, len(standardised), speaking_classes, int(can_compare.sum()))

    pending: list[_Pairs] = []
    for tile in tiles(sources.templates, sources.starts, standardised):
        if len(pending) == _TILES_PER_EXACT_PASS:
            _add_exactly(pending, sources, raw, sums)
            pending.clear()
        pending.append(_add_tile(tile, sources, sums))
    _add_exactly(pending, sources, raw, sums)
    return sums


def paper_support(sums: EvidenceSums) -> np.ndarray:
    """(n_candidates, n_classes): the mean weight of evidence that a source gives each class."""
    return sums.completed_weights() / max(sums.n_sources, 1)


def paper_evidence(sums: EvidenceSums) -> SingletonEvidence:
    """The fused evidence: what the sources said, and what stands in for the classes that some of them lack."""
    frame_weight = np.zeros(len(sums.log_frame))
    stated = SingletonEvidence(np.column_stack([sums.weights.T, frame_weight]), sums.log_frame)
    filled_in = SingletonEvidence.from_support(sums.completed_weights() - sums.weights.T)
    return stated + filled_in
