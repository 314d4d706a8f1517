"""How unlike two subjects' features are (Li 2015, section 4.2.2). Smaller is more alike.

The Gaussians have diagonal covariances: hundreds of features from a few minutes allow no more.
"""

import numpy as np
from scipy.stats import rankdata

MEASURES = ("entropy", "bhattacharyya", "roc")


def relative_entropy(
    mean_f: np.ndarray, variance_f: np.ndarray, mean_g: np.ndarray, variance_g: np.ndarray
) -> float:
    """D(f || g), in nats."""
    return float(
        np.sum(np.log(variance_g / variance_f) + (variance_f + (mean_g - mean_f) ** 2) / variance_g - 1) / 2
    )


def bhattacharyya(
    mean_f: np.ndarray, variance_f: np.ndarray, mean_g: np.ndarray, variance_g: np.ndarray
) -> float:
    pooled = (variance_f + variance_g) / 2
    return float(
        np.sum((mean_g - mean_f) ** 2 / pooled / 8 + np.log(pooled / np.sqrt(variance_f * variance_g)) / 2)
    )


def roc_distance(first: np.ndarray, second: np.ndarray) -> float:
    """How far from 0.5 the area under each feature's ROC curve is, on average."""
    ranks = rankdata(np.vstack([first, second]), axis=0)[: len(first)]
    return float(np.abs((ranks.mean(axis=0) - (len(first) + 1) / 2) / len(second) - 0.5).mean())
