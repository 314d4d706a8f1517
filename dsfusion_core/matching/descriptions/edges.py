"""A fixed description of an image that forgives small shifts and changes of stroke: its edges and its shade.

The sizes and weights here were chosen on held-out MNIST digits and Chars74K fonts; see docs/benchmarks.md.
"""

from functools import lru_cache

import numpy as np
from scipy import ndimage

from dsfusion_core.foundation.compiled import vectorised
from dsfusion_core.matching.correlation import even_slices, standardise
from dsfusion_core.matching.pixels import first_columns

_LARGEST_SIDE = 32  # larger images are shrunk to this
_SHRINK_WIDTH = 0.4  # deviation of the Gaussian that shrinks them, in new pixels
_CELLS = 7  # edges are pooled on a grid of this many cells a side, and shade on one twice as fine
_CELL_WIDTH = 0.5  # deviation of the Gaussian that pools a cell, in cells
_DIRECTIONS = 8
_COSINES = np.cos(2 * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS).astype(np.float32)
_SINES = np.sin(2 * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS).astype(np.float32)
_SIDE_PER_BLUR = 26  # the blur before the gradient has a deviation of the side over this
_LEAST_BLUR = 0.5  # in pixels
_SHADE_WEIGHT = 0.6  # against 1 for the edges
_IMAGES_AT_ONCE = 64  # so that their gradients stay in cache
_PIXELS_AT_ONCE = 1 << 18
_STRIP_COLUMNS = 384  # so that one direction's strengths stay in the first-level cache
_ROWS_AT_ONCE = 4
_NEGLIGIBLE_WEIGHT = 1e-13  # even its root is lost in float32's rounding, so the work on it can be skipped
# The mixed second difference has the weights [1, -2, 1] x [1, -2, 1], whose squares sum to this.
_NOISE_GAIN = 36
_FAINT_DETAIL = 0.02  # of the mean squared detail
_COVERED_BY_NOISE = (0.35, 0.6)  # shares of an image: detail on less is all figure, and on more all noise


def _pooling(length: int, cells: int, width: float) -> np.ndarray:
    """(cells, length) Gaussian averages whose deviation is ``width`` cells."""
    step = length / cells
    centres = (np.arange(cells) + 0.5) * step - 0.5
    weights = np.exp(-0.5 * ((np.arange(length) - centres[:, None]) / (width * step)) ** 2)
    weights[weights < _NEGLIGIBLE_WEIGHT] = 0
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


def separable_filter(images: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """``down @ image @ across.T`` for each image."""
    filtered = images.reshape(-1, images.shape[-1]) @ across.T
    return down @ filtered.reshape(*images.shape[:-1], len(across))


def _shrinking(length: int, largest: int) -> np.ndarray:
    if length <= largest:
        return np.eye(length, dtype=np.float32)
    return _pooling(length, largest, _SHRINK_WIDTH)


def shrunk(images: np.ndarray, largest: int = _LARGEST_SIDE) -> np.ndarray:
    """Standardised images whose sides are at most ``largest`` pixels."""
    height, width = images.shape[1:]
    standardised = standardise(images).reshape(images.shape)
    if max(height, width) <= largest:
        return standardised
    small = separable_filter(standardised, _shrinking(height, largest), _shrinking(width, largest))
    return standardise(small).reshape(small.shape)


@vectorised
def _detail(images: np.ndarray, width: int, is_inner: np.ndarray, out: np.ndarray) -> None:
    """For each flat image: its mean squared mixed second difference, and the share of it where that is not faint."""
    n_inner = (images.shape[1] // width - 2) * (width - 2)
    two = np.float32(2)
    bends = np.zeros(len(is_inner) + 2, np.float32)
    squares = np.zeros(len(is_inner), np.float32)
    for n in range(len(images)):
        above, row, below = images[n], images[n, width:], images[n, 2 * width :]
        for p in range(len(is_inner)):
            bends[p] = above[p] - two * row[p] + below[p]
        total = np.float32(0)
        for p in range(len(is_inner)):
            detail = bends[p] - two * bends[p + 1] + bends[p + 2]
            squares[p] = is_inner[p] * detail * detail
            total += squares[p]

        faint = np.float32(_FAINT_DETAIL * total / n_inner)
        n_covered = 0
        for p in range(len(squares)):
            n_covered += squares[p] > faint
        out[0, n] = total / n_inner
        out[1, n] = n_covered / n_inner


def noise_share(images: np.ndarray, must_be_spread: bool = False) -> np.ndarray:
    """About how much of each image's variance is white noise, from its mixed second differences (Immerkaer 1996).

    Hairline strokes have such detail too. With ``must_be_spread``, it counts only if it covers much of the image.
    """
    _, height, width = images.shape
    is_inner = first_columns(height - 2, width, width - 2)
    shares = []
    for rows in even_slices(len(images), max(1, _PIXELS_AT_ONCE // (height * width))):
        standardised = standardise(images[rows])
        measures = np.empty((2, len(standardised)), np.float32)
        _detail(standardised, width, is_inner, measures)
        energy, covered = measures
        if must_be_spread:
            energy *= np.interp(covered, _COVERED_BY_NOISE, [0, 1])
        shares.append(energy * (height * width) / _NOISE_GAIN)
    return np.concatenate(shares)


@vectorised
def _pool_down(strengths: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Add ``weights @ strengths`` to ``out``. Four rows go at a time, to spare loads and stores."""
    for y in range(0, len(weights), _ROWS_AT_ONCE):
        a, b, c, d = weights[y], weights[y + 1], weights[y + 2], weights[y + 3]
        if a + b + c + d > 0:
            for p in range(len(out)):
                upper = a * strengths[y, p] + b * strengths[y + 1, p]
                out[p] += upper + c * strengths[y + 2, p] + d * strengths[y + 3, p]


@vectorised
def _pool_by_direction(dy: np.ndarray, dx: np.ndarray, cells: np.ndarray, out: np.ndarray) -> None:
    """Share each gradient among the compass directions within 45 degrees of it, and pool down the columns.

    ``dy`` and ``dx`` are (height, n_columns), and ``out`` is zeros of shape (n_directions, n_cells, n_columns).
    ``cells`` holds each cell's weights, filled up with zeros to a multiple of four rows.
    """
    height, n_columns = dy.shape
    cos_45 = np.float32(np.sqrt(0.5))
    zero = np.float32(0)
    floor = np.zeros((height, _STRIP_COLUMNS), np.float32)
    strengths = np.zeros((cells.shape[1], _STRIP_COLUMNS), np.float32)
    for start in range(0, n_columns, _STRIP_COLUMNS):
        strip = slice(start, start + _STRIP_COLUMNS)
        for y in range(height):
            down, across = dy[y][strip], dx[y][strip]
            for p in range(len(down)):
                floor[y, p] = cos_45 * np.sqrt(across[p] * across[p] + down[p] * down[p])
        for direction in range(_DIRECTIONS):
            cos = _COSINES[direction]
            sin = _SINES[direction]
            for y in range(height):
                down, across = dy[y][strip], dx[y][strip]
                for p in range(len(down)):
                    strengths[y, p] = max(cos * across[p] + sin * down[p] - floor[y, p], zero)
            for cell in range(len(cells)):
                _pool_down(strengths, cells[cell], out[direction, cell][strip])


class _AxisFilters:
    """The matrices that blur, differentiate and pool one axis of an image."""

    def __init__(self, length: int) -> None:
        deviation = max(length / _SIDE_PER_BLUR, _LEAST_BLUR)
        self.blur = ndimage.gaussian_filter1d(np.eye(length, dtype=np.float32), deviation, axis=0)
        self.slope = np.gradient(self.blur, axis=0)
        self.edge_cells = _pooling(length, min(_CELLS, length // 2), _CELL_WIDTH)
        self.padded_cells = np.pad(self.edge_cells, [(0, 0), (0, -length % _ROWS_AT_ONCE)])
        self.shade_cells = _pooling(length, min(2 * _CELLS, length), _CELL_WIDTH)


_axis_filters = lru_cache(_AxisFilters)


def _filter_side_by_side(images: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """``down @ image @ across.T`` for images laid out as (height, n_images, width), which takes just two products."""
    filtered = down @ images.reshape(len(images), -1)
    filtered = filtered.reshape(-1, images.shape[-1]) @ across.T
    return filtered.reshape(len(down), -1, len(across))


def edges_and_shade(images: np.ndarray) -> np.ndarray:
    """Rows that hold the strength of edges by direction and place, then a blurred copy of the image."""
    n_images, height, width = images.shape
    down = _axis_filters(height)
    across = _axis_filters(width)
    n_edges = _DIRECTIONS * len(down.edge_cells) * len(across.edge_cells)
    described = np.empty((n_images, n_edges + len(down.shade_cells) * len(across.shade_cells)), np.float32)
    for rows in even_slices(n_images, _IMAGES_AT_ONCE):
        part = np.ascontiguousarray(images[rows].transpose(1, 0, 2), np.float32)

        # The gradient of the blurred image.
        dy = _filter_side_by_side(part, down.slope, across.blur).reshape(height, -1)
        dx = _filter_side_by_side(part, down.blur, across.slope).reshape(height, -1)

        # Split by direction, and pooled in cells. The root keeps strong edges from drowning faint ones.
        pooled = np.zeros((_DIRECTIONS, len(down.edge_cells), dy.shape[1]), np.float32)
        _pool_by_direction(dy, dx, down.padded_cells, pooled)
        edges = np.sqrt(pooled.reshape(-1, width) @ across.edge_cells.T)
        edges = edges.reshape(_DIRECTIONS, len(down.edge_cells), part.shape[1], -1)
        edges -= edges.mean(axis=0)  # noise has edges in every direction alike
        described[rows, :n_edges] = standardise(edges.transpose(2, 0, 1, 3))

        shade = _filter_side_by_side(part, down.shade_cells, across.shade_cells)
        described[rows, n_edges:] = _SHADE_WEIGHT * standardise(shade.transpose(1, 0, 2))
    return described
