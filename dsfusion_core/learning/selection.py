"""Two ways to choose features."""

import warnings

import numpy as np
from sklearn.cluster import KMeans
from sklearn.linear_model import lasso_path

_MOST_SEARCHED = 1500


def _forward(grams: np.ndarray, crosses: np.ndarray, chosen: list[int]) -> tuple[float, np.ndarray]:
    """The target's energy that the chosen features explain, and what each other feature would add.

    This is orthonormal least squares, by Gram-Schmidt on each piece's (features, features) products.
    """
    left, cross, explained, basis = (
        np.diagonal(grams, axis1=1, axis2=2).copy(),
        crosses.copy(),
        0.0,
        list[np.ndarray](),
    )
    for j in chosen:
        norm = np.sqrt(left[:, j, None])
        direction = (grams[:, j] - sum(row * row[:, j, None] for row in basis)) / norm
        along = cross[:, j] / norm
        explained += float(np.square(along).sum())
        left, cross = np.maximum(left - direction**2, 1e-9), cross - direction[..., None] * along[:, None]
        basis.append(direction)
    gains = (np.square(cross).sum(axis=2) / left).sum(axis=0)
    gains[chosen] = -np.inf
    return explained, gains


def plofs(z: np.ndarray, y: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Piecewise linear orthonormal floating search: up to ``count`` columns of standardised ``z``, best first.

    The rows are clustered into pieces, and a subset scores the fit of one linear model for each piece. After each
    feature is added, any other is dropped whose loss leaves a better subset than was known of that size.
    """
    if z.shape[1] > _MOST_SEARCHED:  # the search holds a square matrix, so only the best-correlated enter it
        strength = np.square((z - z.mean(axis=0)).T @ (y[:, None] == np.unique(y))).sum(axis=1)
        entering = np.argsort(-strength, kind="stable")[:_MOST_SEARCHED]
        return entering[plofs(z[:, entering], y, count, seed)]
    targets, count = 1.0 * (y[:, None] == np.unique(y)), min(count, z.shape[1])
    wanted = int(np.clip(len(z) // (10 * count + 10), 1, 4))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # fewer distinct rows than pieces
        piece = (
            KMeans(wanted, n_init=1, random_state=seed % 2**32).fit_predict(z)
            if wanted > 1
            else np.zeros(len(z), int)
        )
    # The targets keep their offsets, or pieces that happen to follow the classes would leave nothing to explain.
    parts = [(z[piece == k], targets[piece == k] - targets.mean(axis=0)) for k in np.unique(piece)]
    grams = np.array([x.T @ x for x, _ in parts]) + 1e-3 * np.eye(z.shape[1])
    crosses, chosen, best = np.array([x.T @ t for x, t in parts]), list[int](), dict[int, float]()
    while len(chosen) < count:
        explained, gains = _forward(grams, crosses, chosen)
        chosen.append(int(gains.argmax()))
        best[len(chosen)] = max(best.get(len(chosen), 0), explained + gains.max())
        while len(chosen) > 2:
            inverse = np.linalg.inv(grams[:, chosen][:, :, chosen])
            weights = inverse @ crosses[:, chosen]
            losses = (np.square(weights).sum(axis=2) / np.diagonal(inverse, axis1=1, axis2=2)).sum(axis=0)
            without = float((weights * crosses[:, chosen]).sum() - losses.min())
            if without <= best[len(chosen) - 1] * (1 + 1e-6) + 1e-9:
                break
            best[len(chosen) - 1] = without
            chosen.pop(int(losses.argmin()))
    return np.array(chosen)


def stability(z: np.ndarray, y: np.ndarray, random: np.random.Generator, repeats: int = 50) -> np.ndarray:
    """How often the Lasso keeps each column, over bootstraps that each have their own penalty (Li 2015, 6.2.3)."""
    targets = 2.0 * (y[:, None] == np.unique(y)) - 1
    targets, kept = targets[:, :1] if targets.shape[1] == 2 else targets, np.zeros(z.shape[1])
    for share in np.geomspace(0.05, 0.4, repeats):
        rows = random.integers(len(z), size=min(len(z), 5000))
        x, t = z[rows] - z[rows].mean(axis=0), targets[rows] - targets[rows].mean(axis=0)
        if (top := np.linalg.norm(x.T @ t, axis=1).max() / len(rows)) > 0:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # which weights are zero settles long before their values do
                weights = lasso_path(
                    x, t[:, 0] if t.shape[1] == 1 else t, alphas=[share * top], max_iter=100
                )[1]
            kept += (weights.reshape(-1, z.shape[1]) != 0).any(axis=0)
    return kept / repeats
