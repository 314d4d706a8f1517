"""Rows of features, made fit for a correlation.

A correlation ignores a row's level and scale, which carry much of what features say. With two features it is
always 1 or -1. So the standardised features are laid on a plane that touches a sphere, and are seen from the
sphere's centre (a gnomonic projection). Two rows then correlate by the cosine of the angle between them: near rows
highly, and a row far from all the others poorly.
"""

import numpy as np

# The sphere's radius, in typical lengths of a standardised row. Chosen on scikit-learn's iris, wine, breast cancer
# and digits, and on simulated moons and blobs.
_RADIUS = 1.0


def on_sphere(z: np.ndarray) -> np.ndarray:
    """(n_rows, n_features + 2, 1), from standardised features. The last axis keeps a row from being taken for a series."""
    n_rows, n_features = z.shape
    lifted = np.column_stack([z, np.full(n_rows, _RADIUS * np.sqrt(n_features))])

    # One more value gives each row the mean 0, so that correlation is cosine. This mirrors the extra axis onto
    # the diagonal (a Householder reflection), which keeps lengths and angles.
    n_lifted = n_features + 1
    total = lifted.sum(axis=1, keepdims=True)
    root = np.sqrt(n_lifted + 1)
    centred = np.hstack([lifted - total / (root * (root - 1)), total / root])
    return centred[:, :, None]
