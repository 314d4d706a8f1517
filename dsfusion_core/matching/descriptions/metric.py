"""Linear maps learned from templates: principal axes, and a metric that tells the classes apart.

The constants were chosen on held-out MNIST digits and Chars74K fonts; see docs/benchmarks.md.
"""

import math

import numpy as np
from scipy.linalg import helmert

_LARGEST_EIGENPROBLEM = 2048  # rows and columns; it takes about a second
_NEGLIGIBLE_ENERGY = 1e-5  # of the leading axis's
_METRIC_AXES = 160
# Whitening adds this share of the largest variance within classes to every other, so as not to raise noise.
_WHITENING_FLOOR = 0.15
# The directions in which the classes' means differ count this much more.
_BETWEEN_CLASS_BOOST = 0.5


def principal_axes(rows: np.ndarray, most: int) -> np.ndarray:
    """(n_values, n_axes): the leading eigenvectors of the uncentred second moment."""
    if rows.shape[1] <= min(len(rows), _LARGEST_EIGENPROBLEM):
        _, axes = np.linalg.eigh(rows.T @ rows)
        return axes[:, ::-1][:, :most].copy()

    # With more values than rows, the Gram matrix of an even sample is the smaller problem.
    rows = rows[:: math.ceil(len(rows) / _LARGEST_EIGENPROBLEM)]
    energy, vectors = np.linalg.eigh(rows @ rows.T)
    keep = np.flatnonzero(energy > _NEGLIGIBLE_ENERGY * energy[-1])[::-1][:most]
    return rows.T @ (vectors[:, keep] / np.sqrt(energy[keep]))


def with_zero_mean(projection: np.ndarray) -> np.ndarray:
    """The same projection, turned so that its outputs have mean 0 and their correlation is their cosine."""
    return projection @ helmert(projection.shape[1] + 1).astype(np.float32)


def class_means(rows: np.ndarray, classes: np.ndarray, n_classes: int) -> tuple[np.ndarray, np.ndarray]:
    """Each class's mean row, and whether it has any rows."""
    sizes = np.bincount(classes, minlength=n_classes)
    present = sizes > 0
    starts = np.cumsum(sizes) - sizes
    totals = np.add.reduceat(rows[np.argsort(classes, kind="stable")], starts[present])
    means = np.zeros((n_classes, rows.shape[1]), np.float32)
    means[present] = totals / sizes[present, None]
    return means, present


def fit_metric(
    rows: np.ndarray, classes: np.ndarray, n_classes: int, boost: float = _BETWEEN_CLASS_BOOST
) -> np.ndarray:
    """(n_values, n_axes): damps the ways in which templates of one class differ, and stresses how classes do."""
    axes = principal_axes(rows, _METRIC_AXES)
    rows = rows @ axes

    # Whiten the variation within classes, in part.
    means, present = class_means(rows, classes, n_classes)
    residual = rows - means[classes]
    energy, directions = np.linalg.eigh(residual.T @ residual)
    relative_energy = np.maximum(energy / max(energy[-1], 1e-12), 0)
    whiten = directions / np.sqrt(relative_energy + _WHITENING_FLOOR)

    # Stretch the space that the whitened means span.
    centres = means[present] @ whiten
    _, _, between = np.linalg.svd(centres - centres.mean(axis=0), full_matrices=False)
    between = between[: max(len(centres) - 1, 1)]
    stretched = whiten + boost * whiten @ between.T @ between
    return with_zero_mean((axes @ stretched).astype(np.float32))
