"""The sharpened mapping, summed over the near templates and estimated for the others.

A skipped template is credited with its cell's mean correlation. Powers are convex, so by Jensen's inequality the
cell's true weight is at least that; and its best correlation is at least its mean.
"""

import numpy as np

from dsfusion_core.foundation.compiled import inlined, vectorised
from dsfusion_core.matching.correlation import even_slices
from dsfusion_core.matching.evidence_sums import EvidenceSums
from dsfusion_core.matching.search.cells import Cells
from dsfusion_core.matching.search.indexed import IndexedSources
from dsfusion_core.matching.search.rounded import RoundedRows
from dsfusion_core.matching.sharpened import LIFT, SMALLEST_POWER, exponents
from dsfusion_core.matching.speakers import Speakers, source_keys

_SCORES_AT_ONCE = 1 << 18  # so that they stay in cache
# To explain the K leading classes, this many cells are searched in each of the 2 K nearest classes.
_CELLS_TO_EXPLAIN = 4


@inlined
def _raise(correlations: np.ndarray, n_squarings: int, floor: float, values: np.ndarray) -> None:
    """Write the lifted correlations, squared that many times, to ``values``."""
    for k in range(len(values)):
        lifted = LIFT * correlations[k]
        values[k] = lifted if lifted > floor else 0.0
    for _ in range(n_squarings // 3):
        for k in range(len(values)):
            square = values[k] * values[k]
            fourth = square * square
            values[k] = fourth * fourth
    for _ in range(n_squarings % 3):
        for k in range(len(values)):
            values[k] *= values[k]


@inlined
def _highest(bits: np.ndarray, at_least: np.int32) -> np.int32:
    """Positive floats are ordered as their bits are, and only a maximum of integers runs on vector instructions."""
    for k in range(len(bits)):
        at_least = bits[k] if bits[k] > at_least else at_least
    return at_least


@vectorised
def _add_searched(
    correlations: np.ndarray,
    candidates: np.ndarray,
    class_: int,
    first_exponent: int,
    weights: np.ndarray,
    best_correlation: np.ndarray,
) -> None:
    """Add a tile of one class to ``weights`` (n_powers, n_candidates, n_classes) and to the best correlations."""
    floor = SMALLEST_POWER ** (0.5 ** (first_exponent + len(weights) - 1))
    values = np.empty(correlations.shape[1])
    bits = correlations.view(np.int32)
    best_bits = best_correlation.view(np.int32)
    for row, candidate in enumerate(candidates):
        best_bits[candidate, class_] = _highest(bits[row], best_bits[candidate, class_])
        _raise(correlations[row], first_exponent - 1, floor, values)
        for power in range(len(weights)):
            total = 0.0
            for k in range(len(values)):
                values[k] *= values[k]
                total += values[k]
            weights[power, candidate, class_] += total


@vectorised
def _set_skipped(
    mean_correlations: np.ndarray,
    sizes: np.ndarray,
    class_starts: np.ndarray,
    first_candidate: int,
    first_exponent: int,
    weights: np.ndarray,
    best_correlation: np.ndarray,
) -> None:
    """Start the sums from the mean correlations (n_candidates, n_cells), which are 0 for the cells to be searched."""
    floor = SMALLEST_POWER ** (0.5 ** (first_exponent + len(weights) - 1))
    values = np.empty(len(sizes))
    bits = mean_correlations.view(np.int32)
    best_bits = best_correlation.view(np.int32)
    for row in range(len(mean_correlations)):
        candidate = first_candidate + row
        for class_ in range(len(class_starts) - 1):
            of_class = bits[row, class_starts[class_] : class_starts[class_ + 1]]
            best_bits[candidate, class_] = _highest(of_class, np.int32(0))
        _raise(mean_correlations[row], first_exponent - 1, floor, values)
        for power in range(len(weights)):
            for cell in range(len(values)):
                values[cell] *= values[cell]
            for class_ in range(len(class_starts) - 1):
                total = 0.0
                for cell in range(np.uint64(class_starts[class_]), np.uint64(class_starts[class_ + 1])):
                    total += sizes[cell] * values[cell]
                weights[power, candidate, class_] = total


def _score_slices(n_candidates: int, cells: Cells) -> list[slice]:
    return even_slices(n_candidates, max(64, _SCORES_AT_ONCE // len(cells)))


def pruned_sums(
    indexed: IndexedSources,
    cells: Cells,
    standardised: np.ndarray,
    powers: tuple[int, ...],
    without: np.ndarray | None = None,
) -> list[EvidenceSums]:
    """As ``sharpened_sums``. ``without`` names sources to leave out."""
    n_classes = len(cells.class_starts) - 1
    sizes = indexed.sizes
    n_sources = len(indexed)
    is_kept = None
    if without is not None:
        keeps_source = ~np.isin(indexed.names, without)
        is_kept = keeps_source[indexed.sources]
        sizes = np.bincount(np.repeat(np.arange(len(cells)), sizes)[is_kept], minlength=len(cells))
        n_sources = int(keeps_source.sum())

    first_exponent, n_summed = exponents(powers)
    weights = np.zeros((len(powers), len(standardised), n_classes))
    best = np.zeros((len(standardised), n_classes), np.float32)
    summed = weights[:n_summed]

    # Choose each candidate's cells, and credit all the others by their means.
    lengths = np.where(sizes > 0, cells.lengths, np.float32(0))
    counts = sizes.astype(np.float64)
    candidates = RoundedRows.of(standardised)
    chosen = []
    for rows in _score_slices(len(standardised), cells):
        scores = cells.scores(candidates.take(rows))
        chosen.append(cells.take_nearest(scores))
        scores *= lengths
        _set_skipped(scores, counts, cells.class_starts, rows.start, first_exponent, summed, best)

    for tile in indexed.tiles(cells, candidates, np.concatenate(chosen), is_kept):
        _add_searched(tile.correlations, tile.candidates, tile.class_, first_exponent, summed, best)

    sources_with_class = np.add.reduceat(sizes, cells.class_starts[:-1])
    no_frame = np.zeros(len(standardised))
    return [EvidenceSums(at_power.T, no_frame, best.T, sources_with_class, n_sources) for at_power in weights]


def pruned_speakers(indexed: IndexedSources, cells: Cells, standardised: np.ndarray, top: int) -> Speakers:
    """As ``find_speakers``, among the cells that were searched and the nearest few of the leading classes."""
    candidates = RoundedRows.of(standardised)
    chosen = []
    for rows in _score_slices(len(standardised), cells):
        scores = cells.scores(candidates.take(rows))
        by_class = cells.nearest_by_class(scores, 2 * top, _CELLS_TO_EXPLAIN)
        chosen.append(np.hstack([cells.take_nearest(scores), by_class]))

    speakers = Speakers.none(len(standardised), len(cells.class_starts) - 1)
    keys = source_keys(indexed.names)
    for tile in indexed.tiles(cells, candidates, np.concatenate(chosen)):
        classes = np.full(tile.correlations.shape[1], tile.class_)
        speakers.hear(tile.correlations.T, tile.candidates, classes, keys[indexed.sources[tile.templates]])
    return speakers
