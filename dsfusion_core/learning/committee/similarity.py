"""How unlike two subjects' features are (Li 2015, section 4.2.2). Smaller is more alike.

The Gaussians f and g have diagonal covariances: hundreds of features from a few minutes allow no more.
Their means and variances have the shape (features,).
"""

import numpy as np
from scipy.stats import rankdata

from dsfusion_core.learning.shared.scaling import moments, standardised

MEASURES = ("entropy", "bhattacharyya", "roc")


def relative_entropy(
    mean_f: np.ndarray, variance_f: np.ndarray, mean_g: np.ndarray, variance_g: np.ndarray
) -> float:
    """The Kullback-Leibler divergence D(f || g), in nats."""
    terms = np.log(variance_g / variance_f) + (variance_f + (mean_g - mean_f) ** 2) / variance_g - 1
    return float(np.sum(terms) / 2)


def bhattacharyya(
    mean_f: np.ndarray, variance_f: np.ndarray, mean_g: np.ndarray, variance_g: np.ndarray
) -> float:
    """The Bhattacharyya distance between f and g."""
    pooled = (variance_f + variance_g) / 2
    of_means = (mean_g - mean_f) ** 2 / pooled / 8
    of_variances = np.log(pooled / np.sqrt(variance_f * variance_g)) / 2
    return float(np.sum(of_means + of_variances))


def roc_distance(first: np.ndarray, second: np.ndarray) -> float:
    """For two sets of rows, how far from 0.5 the area under each feature's ROC curve is, on average."""
    ranks = rankdata(np.vstack([first, second]), axis=0)[: len(first)]
    areas = (ranks.mean(axis=0) - (len(first) + 1) / 2) / len(second)  # Mann and Whitney's statistic
    return float(np.abs(areas - 0.5).mean())


def distance(measure: str, first: np.ndarray, second: np.ndarray) -> float:
    """One of ``MEASURES``, from one set of (rows, features) to another."""
    mean_g, spread_g = moments(second)
    if measure == "roc":
        return roc_distance(standardised(first, mean_g, spread_g), standardised(second, mean_g, spread_g))
    mean_f, spread_f = moments(first)
    divergence = relative_entropy if measure == "entropy" else bhattacharyya
    return divergence(mean_f, spread_f**2, mean_g, spread_g**2)
