"""A Wiener filter for each class, which draws noisy templates toward what their class has in common.

The constants were chosen on held-out MNIST digits and Chars74K fonts; see docs/benchmarks.md.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from dsfusion_core.matching.descriptions.metric import class_means

_OWN_FILTER_FROM = 100  # templates that a class needs for a covariance of its own
_OWN_SHARE = 0.7  # of that covariance in the class's filter; the rest is the one that all classes share
# Frequencies, as shares of Nyquist's: an image's signal lies under the first, and only noise over the second.
_SIGNAL_BAND = 0.7
_NOISE_BAND = 0.9
_IMAGES_FOR_NOISE = 2000
# How fast the two priors on an image's covariance fall: with squared frequency, and with squared distance in sides.
_SMOOTHNESS = 2.4
_LOCALITY = 6.0


@dataclass(frozen=True, eq=False)
class Denoiser:
    """A template keeps its class's mean, and the part of its variation that rises above the noise.

    Attributes
    ----------
    basis : ndarray of shape (n_values, n_components)
        The orthonormal components in which the filters work.
    means : ndarray of shape (n_classes, n_components)
        Each class's mean.
    has_mean : ndarray of shape (n_classes,)
        Whether the class was among those that the filter was fitted to. Others pass unfiltered.
    shared_filter : ndarray of shape (n_components, n_components)
        The filter of classes with few templates.
    own_filters : dict
        The filters of the other classes, by class.
    """

    basis: np.ndarray
    means: np.ndarray
    has_mean: np.ndarray
    shared_filter: np.ndarray
    own_filters: dict[int, np.ndarray]

    def __call__(self, arrays: np.ndarray, classes: np.ndarray) -> np.ndarray:
        residual = arrays.reshape(len(arrays), -1) @ self.basis - self.means[classes]
        kept = np.where(self.has_mean[classes, None], residual @ self.shared_filter, residual)
        for own_class, own_filter in self.own_filters.items():
            rows = classes == own_class
            kept[rows] = residual[rows] @ own_filter
        return ((kept + self.means[classes]) @ self.basis.T).reshape(arrays.shape)


def _cosine_basis(height: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The 2-D cosine transform as (n_pixels, n_waves), and each wave's frequency as a share of Nyquist's."""
    down = fft.dct(np.eye(height), norm="ortho", axis=0)
    across = fft.dct(np.eye(width), norm="ortho", axis=0)
    frequency = np.hypot.outer(np.arange(height) / height, np.arange(width) / width)
    return np.kron(down, across).T.astype(np.float32), frequency.ravel()


def _fading(length: int) -> np.ndarray:
    """(length, length): how much of the covariance between two places along an axis is believed."""
    places = np.arange(length) / length
    return np.exp(-_LOCALITY * np.subtract.outer(places, places) ** 2)


class _ImageNoise:
    """White noise in images, measured at the highest frequencies, where an image has little else."""

    def __init__(self, residual: np.ndarray, degrees: int, height: int, width: int) -> None:
        waves, frequency = _cosine_basis(height, width)
        in_signal_band = frequency < _SIGNAL_BAND
        noise_only = residual[:_IMAGES_FOR_NOISE] @ waves[:, frequency > _NOISE_BAND]
        self.basis = waves[:, in_signal_band]
        self.variance = float(np.square(noise_only).mean()) * len(residual) / degrees

        # Two priors tame a covariance estimated from few images: it is smooth, and it fades with distance.
        self._smooth = np.exp(-_SMOOTHNESS * frequency[in_signal_band] ** 2).astype(np.float32)
        self._taper = np.kron(_fading(height), _fading(width)).astype(np.float32)

    def signal_covariance(self, residual: np.ndarray, degrees: int) -> np.ndarray:
        covariance = self.basis.T @ (residual.T @ residual * self._taper) @ self.basis / degrees
        noise = self.variance * np.eye(len(covariance), dtype=np.float32)
        return (covariance - noise) * np.outer(self._smooth, self._smooth)


class _VectorNoise:
    """White noise in any rows, measured as the median variance over the principal axes."""

    def __init__(self, residual: np.ndarray, degrees: int) -> None:
        energy = np.linalg.eigvalsh(residual.T @ residual / degrees)
        self.basis = np.eye(residual.shape[1], dtype=np.float32)
        self.variance = float(np.median(energy[-degrees:]))

    def signal_covariance(self, residual: np.ndarray, degrees: int) -> np.ndarray:
        return residual.T @ residual / degrees - self.variance * self.basis


def _wiener(signal_covariance: np.ndarray, noise_variance: float) -> np.ndarray:
    """The filter that keeps signal / (signal + noise) along each axis of the signal's covariance."""
    energy, axes = np.linalg.eigh(signal_covariance)
    energy = np.maximum(energy, 0)
    kept = energy / (energy + max(noise_variance, 1e-12))
    return ((axes * kept) @ axes.T).astype(np.float32)


def fit_denoiser(arrays: np.ndarray, classes: np.ndarray, n_classes: int) -> Denoiser:
    """Fit the filters to labelled images (n_templates, height, width) or rows (n_templates, n_values)."""
    rows = arrays.reshape(len(arrays), -1)
    means, has_mean = class_means(rows, classes, n_classes)
    residual = rows - means[classes]
    degrees = max(len(rows) - int(has_mean.sum()), 1)

    noise: _ImageNoise | _VectorNoise
    if arrays.ndim == 3:
        noise = _ImageNoise(residual, degrees, height=arrays.shape[1], width=arrays.shape[2])
    else:
        noise = _VectorNoise(residual, degrees)

    shared = noise.signal_covariance(residual, degrees)
    own_filters = {}
    for large_class in np.flatnonzero(np.bincount(classes) >= _OWN_FILTER_FROM):
        own_residual = residual[classes == large_class]
        own = noise.signal_covariance(own_residual, len(own_residual) - 1)
        own_filters[int(large_class)] = _wiener(_OWN_SHARE * own + (1 - _OWN_SHARE) * shared, noise.variance)
    return Denoiser(noise.basis, means @ noise.basis, has_mean, _wiener(shared, noise.variance), own_filters)
