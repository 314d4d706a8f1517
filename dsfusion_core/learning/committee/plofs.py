"""Piecewise linear orthonormal floating search (PLOFS), which picks a committee member's features.

The rows are clustered into pieces, and a subset of features scores the fit of one linear model for each piece.
The search sees the rows only through two products: ``grams``, of shape (pieces, features, features), and
``crosses``, of shape (pieces, features, classes).
"""

import warnings

import numpy as np
from sklearn.cluster import KMeans

# These are chosen by hand.
_MOST_SEARCHED = 1500  # the search holds a square matrix, so only the best-correlated features enter it
_MOST_PIECES = 4
_ROWS_PER_COEFFICIENT = 10  # in each piece
_RIDGE = 1e-3
_LEAST_ENERGY = 1e-9


def _pieces(z: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Each row's piece, with as many pieces as the rows can support."""
    n_pieces = int(np.clip(len(z) // (_ROWS_PER_COEFFICIENT * (count + 1)), 1, _MOST_PIECES))
    if n_pieces == 1:
        return np.zeros(len(z), int)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # fewer distinct rows than pieces
        return KMeans(n_pieces, n_init=1, random_state=seed % 2**32).fit_predict(z)


def _best_to_add(grams: np.ndarray, crosses: np.ndarray, chosen: list[int]) -> tuple[int, float]:
    """The best further feature, and the targets' energy that is explained with it, by Gram-Schmidt."""
    energy_left = np.diagonal(grams, axis1=1, axis2=2).copy()  # of each feature, outside the basis
    cross_left = crosses.copy()
    explained = 0.0
    basis: list[np.ndarray] = []
    for j in chosen:
        # Make feature j orthonormal to the basis, and take it out of the other features and the targets.
        norm = np.sqrt(energy_left[:, j, None])
        direction = (grams[:, j] - sum(earlier * earlier[:, j, None] for earlier in basis)) / norm
        along = cross_left[:, j] / norm
        explained += float(np.square(along).sum())
        energy_left = np.maximum(energy_left - direction**2, _LEAST_ENERGY)
        cross_left = cross_left - direction[..., None] * along[:, None]
        basis.append(direction)
    gains = (np.square(cross_left).sum(axis=2) / energy_left).sum(axis=0)
    gains[chosen] = -np.inf
    return int(gains.argmax()), explained + gains.max()


def _best_to_drop(grams: np.ndarray, crosses: np.ndarray, chosen: list[int]) -> tuple[int, float]:
    """The chosen feature that is missed least, and the energy that is explained without it."""
    inverse = np.linalg.inv(grams[:, chosen][:, :, chosen])
    coefficients = inverse @ crosses[:, chosen]
    losses = (np.square(coefficients).sum(axis=2) / np.diagonal(inverse, axis1=1, axis2=2)).sum(axis=0)
    explained = (coefficients * crosses[:, chosen]).sum()
    return chosen[losses.argmin()], float(explained - losses.min())


def plofs(z: np.ndarray, y: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Up to ``count`` columns of the standardised (rows, features) ``z``, best first."""
    targets = (y[:, None] == np.unique(y)).astype(float)
    if z.shape[1] > _MOST_SEARCHED:
        strength = np.square((z - z.mean(axis=0)).T @ targets).sum(axis=1)
        entering = np.argsort(-strength, kind="stable")[:_MOST_SEARCHED]
        return entering[plofs(z[:, entering], y, count, seed)]

    count = min(count, z.shape[1])
    piece = _pieces(z, count, seed)
    # Centre the targets over all rows. Within pieces that follow the classes, nothing would be left to explain.
    targets = targets - targets.mean(axis=0)
    inputs = [z[piece == k] for k in np.unique(piece)]
    outputs = [targets[piece == k] for k in np.unique(piece)]
    grams = np.array([x.T @ x for x in inputs]) + _RIDGE * np.eye(z.shape[1])
    crosses = np.array([x.T @ t for x, t in zip(inputs, outputs, strict=True)])

    chosen: list[int] = []
    best_of_size: dict[int, float] = {}
    while len(chosen) < count:
        feature, explained = _best_to_add(grams, crosses, chosen)
        chosen.append(feature)
        best_of_size[len(chosen)] = max(best_of_size.get(len(chosen), 0), explained)

        # Float back while dropping a feature leaves a better subset, beyond rounding, than was known of that size.
        while len(chosen) > 2:
            feature, explained = _best_to_drop(grams, crosses, chosen)
            if explained <= best_of_size[len(chosen) - 1] * (1 + 1e-6) + _LEAST_ENERGY:
                break
            chosen.remove(feature)
            best_of_size[len(chosen)] = explained
    return np.array(chosen)
