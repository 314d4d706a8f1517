"""Pearson correlation as a matrix product, in tiles small enough to stay in cache."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dsfusion_core.foundation.compiled import vectorised

TILE = 1024
_TILE_VALUES = 1 << 22


def as_rows(arrays: np.ndarray) -> np.ndarray:
    """One contiguous row for each array, in one of the three types that the loops are compiled for."""
    if arrays.dtype not in (np.uint8, np.float32, np.float64):
        narrow = arrays.dtype.itemsize <= 2
        arrays = arrays.astype(np.float32 if narrow else np.float64)
    rows = np.ascontiguousarray(arrays).reshape(len(arrays), int(np.prod(arrays.shape[1:]))).view()
    rows.flags.writeable = False  # Numba compiles apart for writable arrays
    return rows


@vectorised
def _standardise(rows: np.ndarray, out: np.ndarray) -> None:
    size = rows.shape[1]
    for r in range(rows.shape[0]):
        row, target = rows[r], out[r]
        first = np.float64(row[0])  # measured from here, a flat row is exactly zero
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
def correlate_pairs(left: np.ndarray, i: np.ndarray, right: np.ndarray, j: np.ndarray) -> np.ndarray:
    """The correlation of left[i] with right[j] in float64, for arrays of row numbers i and j."""
    out = np.zeros(len(i))
    size = left.shape[1]
    for pair in range(len(i)):
        a, b = left[i[pair]], right[j[pair]]
        first_a, first_b = np.float64(a[0]), np.float64(b[0])
        sum_a = sum_b = 0.0
        for k in range(size):
            sum_a += a[k] - first_a
            sum_b += b[k] - first_b
        mean_a, mean_b = first_a + sum_a / size, first_b + sum_b / size
        aa = bb = ab = 0.0
        for k in range(size):
            aa += (a[k] - mean_a) ** 2
            bb += (b[k] - mean_b) ** 2
            ab += (a[k] - mean_a) * (b[k] - mean_b)
        if aa > 0 and bb > 0:
            out[pair] = min(ab / np.sqrt(aa) / np.sqrt(bb), 1.0)
    return out


@dataclass(frozen=True)
class Tile:
    """Correlations (templates x candidates) of whole sources. The next tile overwrites them."""

    correlations: np.ndarray
    sources: slice
    templates: slice
    candidates: slice


def even_slices(count: int, most: int) -> list[slice]:
    """Cut range(count) into the fewest slices of at most ``most``, all of nearly one length."""
    pieces = -(-count // most)
    return [slice(k * count // pieces, (k + 1) * count // pieces) for k in range(pieces)]


def tiles(templates: np.ndarray, starts: np.ndarray, candidates: np.ndarray) -> Iterator[Tile]:
    """Correlate raw templates with standardised candidates. Source s is templates[starts[s]:starts[s+1]]."""
    most = max(1, min(TILE, _TILE_VALUES // candidates.shape[1]))
    buffer = np.empty(max(most, int(np.diff(starts).max())) * min(TILE, len(candidates)), np.float32)
    first = 0
    while first < len(starts) - 1:
        last = max(first + 1, int(np.searchsorted(starts, starts[first] + most, side="right")) - 1)
        rows = slice(int(starts[first]), int(starts[last]))
        unit = standardise(templates[rows])
        for columns in even_slices(len(candidates), TILE):
            part = candidates[columns]
            out = buffer[: len(unit) * len(part)].reshape(len(unit), len(part))
            yield Tile(np.matmul(unit, part.T, out=out), slice(first, last), rows, columns)
        first = last
