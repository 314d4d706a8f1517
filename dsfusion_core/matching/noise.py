"""Salt-and-pepper noise."""

import numpy as np
from numpy.typing import ArrayLike

from dsfusion_core.foundation.errors import check_between


def salt_and_pepper(arrays: ArrayLike, density: float, seed: int | np.random.Generator = 0) -> np.ndarray:
    """Turn a random share of the values, with even odds, into the lowest or the highest value.

    The extremes are those of the whole input, which for 8-bit images are black and white.

    Parameters
    ----------
    arrays : array-like of any shape
        The images or other arrays. They are not changed.
    density : float
        The share of the values to change, from 0 to 1.
    seed : int or numpy.random.Generator, default 0
        Decides which values change.

    Returns
    -------
    ndarray
        A noisy copy, of the same shape and type.

    Raises
    ------
    InputError
        If the density is not between 0 and 1.

    References
    ----------
    N. J. Napoli (2018). Characterizing Uncertainty in Sensor Fusion to Improve Predictive Models.
    PhD dissertation, University of Virginia. Section 2.4.2.

    Examples
    --------
    >>> import numpy as np
    >>> from dsfusion_core.matching import salt_and_pepper
    >>> ramp = np.arange(256)
    >>> np.unique(salt_and_pepper(ramp, density=1)).tolist()
    [0, 255]
    """
    check_between("density", density, 0, 1)
    noisy = np.array(arrays)
    if density > 0 and noisy.size:
        lowest = np.nanmin(noisy)
        highest = np.nanmax(noisy)
        draws = np.random.default_rng(seed).random(noisy.shape, dtype=np.float32)
        draws[np.isnan(noisy)] = 1  # a gap in a series stays one
        noisy[draws < density] = highest
        noisy[draws < density / 2] = lowest
    return noisy
