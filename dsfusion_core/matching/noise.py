"""Salt-and-pepper noise."""

import numpy as np
from numpy.typing import ArrayLike

from dsfusion_core.foundation.errors import check_between


def salt_and_pepper(arrays: ArrayLike, density: float, seed: int | np.random.Generator = 0) -> np.ndarray:
    """A copy in which a share ``density`` of the values is, with even odds, the lowest or the highest value.

    The extremes are those of the whole input, which for 8-bit images are black and white.
    """
    check_between("density", density, 0, 1)
    noisy = np.array(arrays)
    if density > 0 and noisy.size:
        low, high = noisy.min(), noisy.max()
        draw = np.random.default_rng(seed).random(noisy.shape, dtype=np.float32)
        noisy[draw < density] = high
        noisy[draw < density / 2] = low
    return noisy
