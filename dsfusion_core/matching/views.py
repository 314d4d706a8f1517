"""Fixed descriptions of an image that forgive small shifts and changes of stroke."""

import numpy as np
from scipy import fft, ndimage

from dsfusion_core.foundation.compiled import vectorised
from dsfusion_core.matching.correlation import even_slices, standardise

_SIDE = 32  # larger images are shrunk to this
_CELLS = 7
_DIRECTIONS = 8
_SHADE_WEIGHT = 0.6


def is_image(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and min(shape) >= 8


def _pooling(length: int, cells: int, width: float) -> np.ndarray:
    """(cells, length) Gaussian averages whose deviation is ``width`` cells."""
    step = length / cells
    centres = (np.arange(cells) + 0.5) * step - 0.5
    weights = np.exp(-0.5 * ((np.arange(length) - centres[:, None]) / (width * step)) ** 2)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


def _pool(images: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    across = images.reshape(-1, images.shape[-1]) @ columns.T
    return rows @ across.reshape(*images.shape[:-1], len(columns))


def shrunk(images: np.ndarray) -> np.ndarray:
    """Standardised images of at most 32 x 32."""
    unit = standardise(images).reshape(images.shape)
    if max(images.shape[1:]) <= _SIDE:
        return unit
    rows, columns = (
        _pooling(n, _SIDE, 0.4) if n > _SIDE else np.eye(n, dtype=np.float32) for n in images.shape[1:]
    )
    small = _pool(unit, rows, columns)
    return standardise(small).reshape(small.shape)


def cosine_basis(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The 2-D cosine transform as (pixels, waves), and each wave's frequency as a share of Nyquist's."""
    rows, columns = (fft.dct(np.eye(n), norm="ortho", axis=0) for n in shape)
    frequency = np.hypot(*np.meshgrid(*(np.arange(n) / n for n in shape), indexing="ij"))
    return np.kron(rows, columns).T.astype(np.float32), frequency.ravel()


def noise_share(images: np.ndarray) -> np.ndarray:
    """About how much of each image's variance is white noise, from its mixed second differences."""
    parts = []
    for rows in even_slices(len(images), max(1, (1 << 20) // images[0].size)):
        unit = standardise(images[rows]).reshape(images[rows].shape)
        detail = np.diff(np.diff(unit, 2, axis=1), 2, axis=2)
        parts.append(np.mean(detail * detail, axis=(1, 2)) * unit[0].size / 36)
    return np.concatenate(parts)


@vectorised
def _directions(dy: np.ndarray, dx: np.ndarray, out: np.ndarray) -> None:
    """Share each gradient among the compass directions within 45 degrees of it."""
    half, zero = np.float32(np.sqrt(0.5)), np.float32(0)
    floor = np.empty(dy.shape[1], np.float32)
    for n in range(dy.shape[0]):
        y, x = dy[n], dx[n]
        for p in range(len(y)):
            floor[p] = half * np.sqrt(x[p] * x[p] + y[p] * y[p])
        for k in range(_DIRECTIONS):
            angle = 2 * np.pi * k / _DIRECTIONS
            cos, sin, target = np.float32(np.cos(angle)), np.float32(np.sin(angle)), out[n, k]
            for p in range(len(y)):
                target[p] = max(cos * x[p] + sin * y[p] - floor[p], zero)


def edges_and_shade(images: np.ndarray) -> np.ndarray:
    """Rows that hold the strength of edges by direction and place, then a blurred copy of the image."""
    shape = images.shape[1:]
    blur = [ndimage.gaussian_filter1d(np.eye(n, dtype=np.float32), max(n / 26, 0.5), axis=0) for n in shape]
    slope = [np.gradient(matrix, axis=0) for matrix in blur]
    cells = [_pooling(n, min(_CELLS, n // 2), 0.5) for n in shape]
    shades = [_pooling(n, min(2 * _CELLS, n), 0.5) for n in shape]
    parts = []
    for rows in even_slices(len(images), 64):
        part = images[rows]
        dy = _pool(part, slope[0], blur[1]).reshape(len(part), -1)
        dx = _pool(part, blur[0], slope[1]).reshape(len(part), -1)
        maps = np.empty((len(part), _DIRECTIONS, dy.shape[1]), np.float32)
        _directions(dy, dx, maps)
        edges = np.sqrt(_pool(maps.reshape(len(part), _DIRECTIONS, *shape), *cells))
        edges -= edges.mean(axis=1, keepdims=True)  # noise has edges in every direction alike
        parts.append(np.hstack([standardise(edges), _SHADE_WEIGHT * standardise(_pool(part, *shades))]))
    return np.concatenate(parts)
