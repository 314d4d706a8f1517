"""Linear maps learned from labelled templates: a noise filter and a metric."""

from dataclasses import dataclass

import numpy as np

from dsfusion_core.matching.views import cosine_basis

_OWN_FILTER_FROM = 100  # templates that a class needs for a covariance of its own
_OWN_SHARE = 0.7
_METRIC_SIZE = 160


def principal_axes(rows: np.ndarray, most: int) -> np.ndarray:
    """(values, axes): the leading eigenvectors of the uncentred second moment."""
    if rows.shape[1] <= min(len(rows), 2048):
        return np.linalg.eigh(rows.T @ rows)[1][:, ::-1][:, :most].copy()
    rows = rows[:: -(-len(rows) // 2048)]
    energy, vectors = np.linalg.eigh(rows @ rows.T)
    keep = np.flatnonzero(energy > 1e-5 * energy[-1])[::-1][:most]
    return rows.T @ (vectors[:, keep] / np.sqrt(energy[keep]))


def _class_means(rows: np.ndarray, classes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each class's mean row, and whether it has any rows."""
    sizes = np.bincount(classes, minlength=count)
    present = sizes > 0
    means = np.zeros((count, rows.shape[1]), np.float32)
    starts = (np.cumsum(sizes) - sizes)[present]
    means[present] = np.add.reduceat(rows[np.argsort(classes, kind="stable")], starts) / sizes[present, None]
    return means, present


@dataclass(frozen=True, eq=False)
class Denoiser:
    """A Wiener filter for each class: a template keeps its class's mean and the variation above the noise.

    basis: (values, waves); means: (classes, waves); each filter: (waves, waves)
    """

    basis: np.ndarray
    means: np.ndarray
    known: np.ndarray
    shared_filter: np.ndarray
    own_filters: dict[int, np.ndarray]

    def __call__(self, arrays: np.ndarray, classes: np.ndarray) -> np.ndarray:
        residual = arrays.reshape(len(arrays), -1) @ self.basis - self.means[classes]
        kept = np.where(self.known[classes, None], residual @ self.shared_filter, residual)
        for k, own in self.own_filters.items():
            kept[classes == k] = residual[classes == k] @ own
        return ((kept + self.means[classes]) @ self.basis.T).reshape(arrays.shape)


def _wiener(signal: np.ndarray, noise: float) -> np.ndarray:
    energy, axes = np.linalg.eigh(signal)
    energy = np.maximum(energy, 0)
    return ((axes * (energy / (energy + max(noise, 1e-12)))) @ axes.T).astype(np.float32)


def fit_denoiser(arrays: np.ndarray, classes: np.ndarray, count: int, image: bool) -> Denoiser:
    rows = arrays.reshape(len(arrays), -1)
    means, known = _class_means(rows, classes, count)
    residual = rows - means[classes]
    freedom = max(len(rows) - int(known.sum()), 1)
    if image:
        waves, frequency = cosine_basis(arrays.shape[1:])
        basis = waves[:, frequency < 0.7]
        noise = float(np.square(residual[:2000] @ waves[:, frequency > 0.9]).mean()) * len(rows) / freedom
        # Two priors tame a covariance estimated from few images: it is smooth, and it fades with distance.
        smooth = np.exp(-2.4 * frequency[frequency < 0.7] ** 2).astype(np.float32)
        fades = [np.exp(-6.0 * (np.subtract.outer(*[np.arange(n) / n] * 2)) ** 2) for n in arrays.shape[1:]]
        taper = np.kron(fades[0], fades[1]).astype(np.float32)

        def signal(part: np.ndarray, degrees: int) -> np.ndarray:
            covariance = basis.T @ (part.T @ part * taper) @ basis / degrees
            return (covariance - noise * np.eye(len(smooth), dtype=np.float32)) * np.outer(smooth, smooth)

    else:
        basis = np.eye(rows.shape[1], dtype=np.float32)
        energy = np.linalg.eigvalsh(residual.T @ residual / freedom)
        noise = float(np.median(energy[-freedom:]))

        def signal(part: np.ndarray, degrees: int) -> np.ndarray:
            return part.T @ part / degrees - noise * np.eye(part.shape[1], dtype=np.float32)

    shared = signal(residual, freedom)
    own = {}
    for k in np.flatnonzero(np.bincount(classes) >= _OWN_FILTER_FROM):
        part = residual[classes == k]
        own[int(k)] = _wiener(_OWN_SHARE * signal(part, len(part) - 1) + (1 - _OWN_SHARE) * shared, noise)
    return Denoiser(basis, means @ basis, known, _wiener(shared, noise), own)


def fit_metric(rows: np.ndarray, classes: np.ndarray, count: int) -> np.ndarray:
    """(values, axes): damps the ways in which templates of one class differ, and stresses how classes do."""
    axes = principal_axes(rows, _METRIC_SIZE)
    rows = rows @ axes
    means, known = _class_means(rows, classes, count)
    residual = rows - means[classes]
    energy, directions = np.linalg.eigh(residual.T @ residual)
    whiten = directions / np.sqrt(np.maximum(energy / max(energy[-1], 1e-12), 0) + 0.15)
    centres = means[known] @ whiten
    between = np.linalg.svd(centres - centres.mean(axis=0), full_matrices=False)[2][
        : max(len(centres) - 1, 1)
    ]
    return (axes @ (whiten + 0.5 * whiten @ between.T @ between)).astype(np.float32)
