"""Small steps that the compiled loops over images share.

Those loops take an image as one long row, in which the pixel below lies a ``stride`` further on. A loop over one
of a small image's own rows would be too short for vector instructions.
"""

import numpy as np

from dsfusion_core.foundation.compiled import compiled


@compiled
def copy_rows(image: np.ndarray, target: np.ndarray, stride: int) -> None:
    """Copy an image into a flat array whose rows start ``stride`` apart."""
    for y in range(image.shape[0]):
        start = np.uint64(y * stride)  # Numba need not test an unsigned index for counting from the end
        for x in range(image.shape[1]):
            target[start + np.uint64(x)] = image[y, x]


@compiled
def peak_of(values: np.ndarray) -> np.float32:
    """The largest of some float32 values, or 0 if all are negative.

    Positive floats are in the order of their bits as integers, and only the maximum of integers is vectorised.
    """
    bits = values.view(np.int32)
    largest = np.int32(0)
    for p in range(len(bits)):
        largest = max(largest, bits[p])
    return np.int32(largest).view(np.float32)


def first_columns(height: int, stride: int, width: int) -> np.ndarray:
    """Weights for a flat image: 1 on the first ``width`` pixels of each row, and 0 on the rest of its stride."""
    return np.tile(np.arange(stride) < width, max(height, 0)).astype(np.float32)
