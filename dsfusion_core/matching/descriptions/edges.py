"""A fixed description of an image that forgives small shifts and changes of stroke: its edges and its shade.

The sizes and weights here were chosen on held-out MNIST digits and Chars74K fonts; see docs/benchmarks.md.
"""

import numpy as np
from scipy import ndimage

from dsfusion_core.foundation.compiled import vectorised
from dsfusion_core.matching.correlation import even_slices, standardise

_LARGEST_SIDE = 32  # larger images are shrunk to this
_SHRINK_WIDTH = 0.4  # deviation of the Gaussian that shrinks them, in new pixels
_CELLS = 7  # edges are pooled on a grid of this many cells a side, and shade on one twice as fine
_CELL_WIDTH = 0.5  # deviation of the Gaussian that pools a cell, in cells
_DIRECTIONS = 8
_SIDE_PER_BLUR = 26  # the blur before the gradient has a deviation of the side over this
_LEAST_BLUR = 0.5  # in pixels
_SHADE_WEIGHT = 0.6  # against 1 for the edges
_IMAGES_AT_ONCE = 64  # so that their maps of edges stay in cache
# The mixed second difference has the weights [1, -2, 1] x [1, -2, 1], whose squares sum to this.
_NOISE_GAIN = 36
_FAINT_DETAIL = 0.02  # of the mean squared detail
_COVERED_BY_NOISE = (0.35, 0.6)  # shares of an image: detail on less is all figure, and on more all noise


def _pooling(length: int, cells: int, width: float) -> np.ndarray:
    """(cells, length) Gaussian averages whose deviation is ``width`` cells."""
    step = length / cells
    centres = (np.arange(cells) + 0.5) * step - 0.5
    weights = np.exp(-0.5 * ((np.arange(length) - centres[:, None]) / (width * step)) ** 2)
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


def noise_share(images: np.ndarray, must_be_spread: bool = False) -> np.ndarray:
    """About how much of each image's variance is white noise, from its mixed second differences (Immerkaer 1996).

    Hairline strokes have such detail too. With ``must_be_spread``, it counts only if it covers much of the image.
    """
    n_pixels = images[0].size
    shares = []
    for rows in even_slices(len(images), max(1, (1 << 20) // n_pixels)):
        standardised = standardise(images[rows]).reshape(images[rows].shape)
        detail = np.diff(np.diff(standardised, 2, axis=1), 2, axis=2)
        squares = detail * detail
        energy = squares.mean(axis=(1, 2))
        if must_be_spread:
            covered = np.mean(squares > _FAINT_DETAIL * energy[:, None, None], axis=(1, 2))
            energy *= np.interp(covered, _COVERED_BY_NOISE, [0, 1])
        shares.append(energy * n_pixels / _NOISE_GAIN)
    return np.concatenate(shares)


@vectorised
def _split_by_direction(dy: np.ndarray, dx: np.ndarray, out: np.ndarray) -> None:
    """Share each gradient among the compass directions within 45 degrees of it.

    ``dy`` and ``dx`` are (n_images, n_pixels), and ``out`` is (n_images, n_directions, n_pixels).
    """
    cos_45 = np.float32(np.sqrt(0.5))
    zero = np.float32(0)
    floor = np.empty(dy.shape[1], np.float32)
    for image in range(dy.shape[0]):
        y = dy[image]
        x = dx[image]
        for p in range(len(y)):
            floor[p] = cos_45 * np.sqrt(x[p] * x[p] + y[p] * y[p])
        for direction in range(_DIRECTIONS):
            angle = 2 * np.pi * direction / _DIRECTIONS
            cos = np.float32(np.cos(angle))
            sin = np.float32(np.sin(angle))
            target = out[image, direction]
            for p in range(len(y)):
                target[p] = max(cos * x[p] + sin * y[p] - floor[p], zero)


class _AxisFilters:
    """The matrices that blur, differentiate and pool one axis of an image."""

    def __init__(self, length: int) -> None:
        deviation = max(length / _SIDE_PER_BLUR, _LEAST_BLUR)
        self.blur = ndimage.gaussian_filter1d(np.eye(length, dtype=np.float32), deviation, axis=0)
        self.slope = np.gradient(self.blur, axis=0)
        self.edge_cells = _pooling(length, min(_CELLS, length // 2), _CELL_WIDTH)
        self.shade_cells = _pooling(length, min(2 * _CELLS, length), _CELL_WIDTH)


def edges_and_shade(images: np.ndarray) -> np.ndarray:
    """Rows that hold the strength of edges by direction and place, then a blurred copy of the image."""
    height, width = images.shape[1:]
    down = _AxisFilters(height)
    across = _AxisFilters(width)
    described = []
    for rows in even_slices(len(images), _IMAGES_AT_ONCE):
        part = images[rows]

        # The gradient of the blurred image, split by direction.
        dy = separable_filter(part, down.slope, across.blur).reshape(len(part), -1)
        dx = separable_filter(part, down.blur, across.slope).reshape(len(part), -1)
        maps = np.empty((len(part), _DIRECTIONS, height * width), np.float32)
        _split_by_direction(dy, dx, maps)

        # Pooled in cells. The root keeps strong edges from drowning faint ones.
        maps = maps.reshape(len(part), _DIRECTIONS, height, width)
        edges = np.sqrt(separable_filter(maps, down.edge_cells, across.edge_cells))
        edges -= edges.mean(axis=1, keepdims=True)  # noise has edges in every direction alike

        shade = separable_filter(part, down.shade_cells, across.shade_cells)
        described.append(np.hstack([standardise(edges), _SHADE_WEIGHT * standardise(shade)]))
    return np.concatenate(described)
