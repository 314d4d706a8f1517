"""Pearson correlation as a matrix product, in tiles small enough to stay in cache."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dsfusion_core.foundation.compiled import vectorised

# A tile is at most this many templates by this many candidates: 4 MB of float32, which the kernels that read
# it next still find in cache.
_TILE_SIDE = 1024
# Long templates make a tile shorter, so that its standardised copy stays within 16 MB.
_TILE_TEMPLATE_VALUES = 1 << 22

LANES = 256
"""Candidates that a kernel works on at once. Its few arrays of this length stay in the first-level cache."""


def as_rows(arrays: np.ndarray) -> np.ndarray:
    """One contiguous row for each array, in one of the three types that the loops are compiled for."""
    if arrays.dtype not in (np.uint8, np.float32, np.float64):
        fits_float32 = arrays.dtype.itemsize <= 2
        arrays = arrays.astype(np.float32 if fits_float32 else np.float64)
    rows = np.ascontiguousarray(arrays).reshape(len(arrays), math.prod(arrays.shape[1:])).view()
    rows.flags.writeable = False  # Numba would compile a second time for writable arrays
    return rows


@vectorised
def _standardise(rows: np.ndarray, out: np.ndarray) -> None:
    size = rows.shape[1]
    for r in range(rows.shape[0]):
        row = rows[r]
        target = out[r]

        # The mean is measured from the first value, so that a flat row comes out as exactly zero.
        first = np.float64(row[0])
        total = 0.0
        for k in range(size):
            total += row[k] - first
        mean = first + total / size

        squares = 0.0
        for k in range(size):
            squares += (row[k] - mean) ** 2
        scale = 1.0 / np.sqrt(squares) if squares > 0 else 0.0

        for k in range(size):
            target[k] = (row[k] - mean) * scale


def standardise(arrays: np.ndarray) -> np.ndarray:
    """float32 rows of mean 0 and length 1, whose dot product is their correlation. Flat rows become 0."""
    rows = as_rows(arrays)
    out = np.empty(rows.shape, np.float32)
    _standardise(rows, out)
    return out


@vectorised
def correlate_pairs(
    left: np.ndarray, left_rows: np.ndarray, right: np.ndarray, right_rows: np.ndarray
) -> np.ndarray:
    """The correlation of each of ``left[left_rows]`` with its partner in ``right[right_rows]``, in float64."""
    out = np.zeros(len(left_rows))
    size = left.shape[1]
    for pair in range(len(left_rows)):
        a = left[left_rows[pair]]
        b = right[right_rows[pair]]

        # The means, measured from the first values as in _standardise.
        first_a = np.float64(a[0])
        first_b = np.float64(b[0])
        sum_a = 0.0
        sum_b = 0.0
        for k in range(size):
            sum_a += a[k] - first_a
            sum_b += b[k] - first_b
        mean_a = first_a + sum_a / size
        mean_b = first_b + sum_b / size

        squares_a = 0.0
        squares_b = 0.0
        products = 0.0
        for k in range(size):
            squares_a += (a[k] - mean_a) ** 2
            squares_b += (b[k] - mean_b) ** 2
            products += (a[k] - mean_a) * (b[k] - mean_b)
        if squares_a > 0 and squares_b > 0:
            out[pair] = min(products / np.sqrt(squares_a) / np.sqrt(squares_b), 1.0)
    return out


@dataclass(frozen=True)
class Tile:
    """The correlations (templates, candidates) of some whole sources, and where they lie in the full product."""

    correlations: np.ndarray
    sources: slice
    templates: slice
    candidates: slice


def even_slices(count: int, most: int) -> list[slice]:
    """Cut range(count) into the fewest slices of at most ``most``, all of nearly one length."""
    pieces = math.ceil(count / most)
    return [slice(k * count // pieces, (k + 1) * count // pieces) for k in range(pieces)]


def tiles(templates: np.ndarray, starts: np.ndarray, candidates: np.ndarray) -> Iterator[Tile]:
    """Correlate raw templates with standardised candidates. Each tile overwrites the one before it.

    Source s is ``templates[starts[s]:starts[s + 1]]``, and is never split between tiles.
    """
    most_templates = max(1, min(_TILE_SIDE, _TILE_TEMPLATE_VALUES // candidates.shape[1]))
    largest_source = int(np.diff(starts).max())
    buffer = np.empty(max(most_templates, largest_source) * min(_TILE_SIDE, len(candidates)), np.float32)

    first_source = 0
    while first_source < len(starts) - 1:
        # Take as many whole sources as fit, and at least one.
        last_that_fits = int(np.searchsorted(starts, starts[first_source] + most_templates, side="right")) - 1
        next_source = max(first_source + 1, last_that_fits)
        rows = slice(int(starts[first_source]), int(starts[next_source]))
        standardised = standardise(templates[rows])

        for columns in even_slices(len(candidates), _TILE_SIDE):
            part = candidates[columns]
            out = buffer[: len(standardised) * len(part)].reshape(len(standardised), len(part))
            np.matmul(standardised, part.T, out=out)
            yield Tile(out, slice(first_source, next_source), rows, columns)
        first_source = next_source
