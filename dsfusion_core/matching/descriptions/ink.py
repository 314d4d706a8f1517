"""Separate a figure from its background: the ink of an image, whatever its polarity and lighting."""

from functools import lru_cache

import numpy as np

from dsfusion_core.foundation.compiled import compiled, vectorised
from dsfusion_core.matching.pixels import copy_rows, first_columns, peak_of

# Contrasts are shares of the image's range, or of the ink's peak. They were chosen on simulated alphabets.
_FLAT_WITHIN = 0.04  # a border pixel this near to the border's median is plain background
_FLAT_SHARE = 0.75  # a border with this share of such pixels is evenly lit
_PLANE_ROUNDS = 6
_SURFACE_ROUNDS = 2
_BACKGROUND_UNDER = 0.15  # of the peak: fainter pixels are taken as background when it is fitted
_CURVATURE_PENALTY = 0.002  # for each pixel; it keeps the surface flat under a large figure
_BLANK_UNDER = 0.03  # of the range: with less ink than this, there is only a background
_SPECK_CONTRAST = 0.4  # of the range: a speck differs by this from most of its neighbours
_SPECK_UNLIKE = 6  # of the eight
_DESPECKLE_ROUNDS = 2
_SPECKS_FROM = 0.012  # share of the pixels; fewer may be the ends of thin strokes


@compiled
def _solve(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Solve small normal equations in place, by elimination. Numba's own solver takes seconds to compile."""
    size = len(target)
    for pivot in range(size):
        for row in range(size):
            if row != pivot:
                factor = matrix[row, pivot] / matrix[pivot, pivot]
                for column in range(size):
                    matrix[row, column] -= factor * matrix[pivot, column]
                target[row] -= factor * target[pivot]
    for row in range(size):
        target[row] /= matrix[row, row]
    return target


@vectorised
def _fit_surface(pixels: np.ndarray, weights: np.ndarray, terms: np.ndarray, out: np.ndarray) -> None:
    """Fit the terms (n_terms, n_pixels) to the pixels by weighted least squares, and write the fit to ``out``."""
    n_terms, n_pixels = terms.shape
    matrix = np.zeros((n_terms, n_terms))
    target = np.zeros(n_terms)
    for a in range(n_terms):
        total = np.float32(0)
        for p in range(n_pixels):
            total += weights[p] * terms[a, p] * pixels[p]
        target[a] = total
        for b in range(a + 1):
            total = np.float32(0)
            for p in range(n_pixels):
                total += weights[p] * terms[a, p] * terms[b, p]
            matrix[a, b] = total
            matrix[b, a] = total
        matrix[a, a] += 1e-6 if a < 3 else _CURVATURE_PENALTY * n_pixels
    coefficients = _solve(matrix, target)
    for p in range(n_pixels):
        out[p] = 0
    for a in range(n_terms):
        for p in range(n_pixels):
            out[p] += np.float32(coefficients[a]) * terms[a, p]


@vectorised
def _polarity(pixels: np.ndarray, background: np.ndarray) -> float:
    """1 if the figure is lighter than the background, and -1 if darker: the sign of the third moment."""
    moment = np.float32(0)
    for p in range(len(pixels)):
        difference = pixels[p] - background[p]
        moment += difference * difference * difference
    return 1.0 if moment >= 0 else -1.0


@compiled
def _fit_uneven_light(
    pixels: np.ndarray, border: np.ndarray, terms: np.ndarray, background: np.ndarray
) -> None:
    """Refine ``background`` into a smooth surface that follows the light and not the figure."""
    # A plane through the border, by least absolute deviations, since the figure may touch it.
    weights = np.zeros(len(pixels), np.float32)
    for _ in range(_PLANE_ROUNDS):
        for p in border:
            weights[p] = 1 / max(abs(pixels[p] - background[p]), _FLAT_WITHIN / 2)
        _fit_surface(pixels, weights, terms[:3], background)

    # Then a quadratic through all the pixels that do not look like ink.
    for _ in range(_SURFACE_ROUNDS):
        sign = _polarity(pixels, background)
        peak = 0.0
        for p in range(len(pixels)):
            peak = max(peak, sign * (pixels[p] - background[p]))
        for p in range(len(pixels)):
            weights[p] = 1.0 if sign * (pixels[p] - background[p]) <= _BACKGROUND_UNDER * peak else 0.0
        _fit_surface(pixels, weights, terms, background)


@vectorised
def _subtract_backgrounds(
    images: np.ndarray, border: np.ndarray, levels: np.ndarray, terms: np.ndarray, polarities: np.ndarray
) -> None:
    """Turn flattened images, from 0 to 1, into ink in place. ``levels`` are the medians of their borders."""
    background = np.empty(images.shape[1], np.float32)
    for n in range(len(images)):
        pixels = images[n]
        level = levels[n]
        n_flat = 0
        for p in border:
            if abs(pixels[p] - level) <= _FLAT_WITHIN:
                n_flat += 1
        for p in range(len(pixels)):
            background[p] = level
        if n_flat < _FLAT_SHARE * len(border):
            _fit_uneven_light(pixels, border, terms, background)
        polarities[n] = _polarity(pixels, background)
        sign = polarities[n]
        for p in range(len(pixels)):
            pixels[p] = sign * (pixels[p] - background[p])

        peak = peak_of(pixels)
        scale = np.float32(1 / peak if peak > _BLANK_UNDER else 0)
        for p in range(len(pixels)):
            pixels[p] *= scale


@vectorised
def _count_isolated(padded: np.ndarray, stride: int, is_pixel: np.ndarray) -> np.float32:
    """How many pixels of a flat image with a frame of one pixel are unlike all their eight neighbours."""
    above, row, below = padded, padded[stride:], padded[2 * stride :]
    contrast = np.float32(_SPECK_CONTRAST)
    count = np.float32(0)
    for p in range(len(is_pixel) - 2):
        centre = row[p + 1]
        is_isolated = (abs(row[p] - centre) > contrast) & (abs(row[p + 2] - centre) > contrast)
        for dx in range(3):
            is_isolated &= (abs(above[p + dx] - centre) > contrast) & (abs(below[p + dx] - centre) > contrast)
        count += is_pixel[p] * np.float32(is_isolated)
    return count


@compiled
def _fill_specks(padded: np.ndarray, image: np.ndarray) -> None:
    """Give each speck the mean of its unlike neighbours. ``padded`` is the flat image with a frame of one pixel."""
    height, width = image.shape
    stride = width + 2
    contrast = np.float32(_SPECK_CONTRAST)
    zero = np.float32(0)
    n_unlike = np.zeros(height * stride - 2, np.float32)
    total = np.zeros(height * stride - 2, np.float32)
    centre = padded[stride + 1 :]
    for dy in range(3):
        for dx in range(3):
            neighbour = padded[dy * stride + dx :]
            for p in range(len(total)):
                is_unlike = abs(neighbour[p] - centre[p]) > contrast
                n_unlike[p] += np.float32(is_unlike)
                total[p] += neighbour[p] if is_unlike else zero
    for y in range(height):
        for x in range(width):
            p = y * stride + x
            if n_unlike[p] >= _SPECK_UNLIKE:
                image[y, x] = total[p] / n_unlike[p]


@compiled
def _despeckle(images: np.ndarray, is_pixel: np.ndarray) -> None:
    """Remove the specks of those images, from 0 to 1, that have many isolated ones."""
    n_images, height, width = images.shape
    stride = width + 2
    padded = np.empty((height + 2) * stride, np.float32)
    for n in range(n_images):
        for _ in range(_DESPECKLE_ROUNDS):
            # The frame mirrors the image.
            copy_rows(images[n], padded[stride + 1 :], stride)
            for start in range(stride, (height + 1) * stride, stride):
                padded[start] = padded[start + 2]
                padded[start + width + 1] = padded[start + width - 1]
            for x in range(stride):
                padded[x] = padded[2 * stride + x]
                padded[(height + 1) * stride + x] = padded[(height - 1) * stride + x]

            if _count_isolated(padded, stride, is_pixel) < _SPECKS_FROM * height * width / 2:
                break
            _fill_specks(padded, images[n])


@lru_cache
def _surface_terms(height: int, width: int) -> np.ndarray:
    """(6, n_pixels): 1, y and x, then the three quadratic terms, with y and x from -1 to 1."""
    y, x = np.meshgrid(np.linspace(-1, 1, height), np.linspace(-1, 1, width), indexing="ij")
    return np.array([np.ones_like(y), y, x, y * y, x * x, x * y], np.float32).reshape(6, -1)


def find_ink(images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each image's figure, as positive ink of peak 1 on a background of 0, and its polarity.

    The polarity is 1 for a light figure on a dark background, and -1 for the reverse.
    An image with no figure has no ink.
    """
    n_images, height, width = images.shape
    rows = images.reshape(n_images, -1)
    lowest = rows.min(axis=1, keepdims=True)
    ink = (rows - lowest).astype(np.float32, copy=False)
    ink /= np.maximum(ink.max(axis=1, keepdims=True), np.finfo(np.float32).tiny)
    _despeckle(ink.reshape(images.shape), first_columns(height, width + 2, width))

    is_border = np.ones((height, width), bool)
    is_border[1:-1, 1:-1] = False
    border = np.flatnonzero(is_border)
    levels = np.sort(ink.take(border, axis=1), axis=1)[:, len(border) // 2].copy()
    polarities = np.empty(n_images, np.float32)
    _subtract_backgrounds(ink, border, levels, _surface_terms(height, width), polarities)
    return ink.reshape(images.shape), polarities
