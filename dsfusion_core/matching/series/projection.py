"""A map from a series' many features to a few values whose correlation tells classes apart.

It is a regularised discriminant analysis that keeps the directions within classes too, so that a
series of a new class need not resemble any template. The constants were chosen as in `features`.
"""

import math
from dataclasses import dataclass

import numpy as np

from dsfusion_core.matching.descriptions.metric import class_means, principal_axes, with_zero_mean

_MOST_AXES = 256
_MOST_ROWS_FOR_AXES = 1024
_ROWS_PER_BLOCK = 512
# Whitening leaves alone a direction whose scatter is well under this share of one row's mean square.
_WHITENING_FLOOR = 0.1
# One or two examples say little of how a class varies, so this share of the total scatter is added.
_TOTAL_SCATTER_SHARE = 0.1
# The directions in which the classes' means differ count this much more.
_BETWEEN_CLASS_BOOST = 1.0
# Whitening can shrink a few templates almost to a point. The anchor keeps this share of their former radius.
_SMALLEST_ANCHOR = 0.5
_NEGLIGIBLE_SINGULAR_VALUE = 1e-4  # of the largest
# Rows whose mean square distance from their centre is under this are all the same row.
_NEGLIGIBLE_SCATTER = 1e-8


@dataclass(frozen=True)
class SeriesProjection:
    """Turns rows of features into rows whose Pearson correlation is their similarity.

    A row becomes its whitened coordinates on the axes, and two more values. The first is a constant,
    the anchor, which makes the correlation fall with the distance between two rows and not only with
    their angle. The second is how much farther from the axes the row lies than any template. It
    is 0 for every template, so it lowers the correlation with all of them alike.
    """

    centre: np.ndarray
    """(n_values,): the templates' mean row."""
    axes: np.ndarray
    """(n_values, n_axes), orthonormal."""
    anchor: float
    largest_residual: float
    """The largest squared distance of a template from the axes."""
    metric: np.ndarray
    """(n_axes + 2, n_axes + 3): whitens the coordinates, and gives the outputs a mean of 0."""

    def __call__(self, rows: np.ndarray, are_templates: bool = False) -> np.ndarray:
        """(n_rows, n_axes + 3) in float32. A row of zeros stays one.

        ``are_templates`` holds the last value at 0, also for templates that the projection was not fitted to.
        """
        coordinates, residuals = _decompose(rows, self.centre, self.axes)
        excess = np.sqrt(np.maximum(residuals - self.largest_residual, 0))
        if are_templates:
            excess[:] = 0
        anchors = np.full(len(rows), self.anchor, np.float32)
        projected = np.column_stack([coordinates, anchors, excess]) @ self.metric
        projected[~rows.any(axis=1)] = 0
        return projected


def fit_series_projection(rows: np.ndarray, classes: np.ndarray, n_classes: int) -> SeriesProjection:
    """Learn the projection from the templates' rows of features. Rows of zeros are left out.

    ``classes`` holds each row's class, from 0 to ``n_classes - 1``. A class may have one row, or none.
    """
    kept = np.flatnonzero(rows.any(axis=1))
    sample = rows[kept[:: max(math.ceil(len(kept) / _MOST_ROWS_FOR_AXES), 1)]].astype(np.float32)
    centre = sample.sum(axis=0) / max(len(sample), 1)
    sample -= centre
    if np.vdot(sample, sample) <= _NEGLIGIBLE_SCATTER * len(sample):
        # Nothing varies, so only the distance from the one row counts. Features have about unit scale.
        no_axes = np.zeros((rows.shape[1], 0), np.float32)
        return SeriesProjection(centre, no_axes, 1.0, 0.0, with_zero_mean(np.eye(2, dtype=np.float32)))

    axes = principal_axes(sample, _MOST_AXES)
    coordinates, residuals = _decompose(rows, centre, axes)
    coordinates = coordinates[kept].astype(np.float64)
    discriminant = _fit_discriminant(coordinates, classes[kept], n_classes)
    radius = math.sqrt(_mean_square(coordinates))
    whitened_radius = math.sqrt(_mean_square(coordinates @ discriminant))

    # The anchor and the residual pass through the metric unchanged.
    metric = np.eye(len(discriminant) + 2, dtype=np.float32)
    metric[:-2, :-2] = discriminant
    return SeriesProjection(
        centre=centre,
        axes=axes,
        anchor=max(whitened_radius, _SMALLEST_ANCHOR * radius),
        largest_residual=float(residuals[kept].max()),
        metric=with_zero_mean(metric),
    )


def _decompose(rows: np.ndarray, centre: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's coordinates on the axes, and its squared distance from the space that they span."""
    coordinates = np.empty((len(rows), axes.shape[1]), np.float32)
    squares = np.empty(len(rows), np.float32)
    for start in range(0, len(rows), _ROWS_PER_BLOCK):
        block = slice(start, start + _ROWS_PER_BLOCK)
        centred = rows[block] - centre
        coordinates[block] = centred @ axes
        squares[block] = np.sum(centred**2, axis=1)
    return coordinates, np.maximum(squares - np.sum(coordinates**2, axis=1), 0)


def _fit_discriminant(coordinates: np.ndarray, classes: np.ndarray, n_classes: int) -> np.ndarray:
    """(n_axes, n_axes): damps the ways in which rows of one class differ, and stresses how classes do."""
    means, present = class_means(coordinates, classes, n_classes)
    deviations = coordinates - means[classes]
    scatter = deviations.T @ deviations + _TOTAL_SCATTER_SHARE * coordinates.T @ coordinates
    energy, directions = np.linalg.eigh(scatter)
    whiten = directions / np.sqrt(1 + np.maximum(energy, 0) / (_WHITENING_FLOOR * _mean_square(coordinates)))

    # Stretch the space that the whitened means span.
    centres = means[present] @ whiten
    _, singular_values, between = np.linalg.svd(centres - centres.mean(axis=0), full_matrices=False)
    between = between[singular_values > _NEGLIGIBLE_SINGULAR_VALUE * singular_values[0]]
    return whiten + _BETWEEN_CLASS_BOOST * whiten @ between.T @ between


def _mean_square(rows: np.ndarray) -> float:
    return float(np.sum(rows**2) / len(rows))
