"""Colour images as grey ones."""

import numpy as np

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # the weights of red, green and blue in ITU-R BT.601


def as_grey(images: np.ndarray) -> np.ndarray:
    """Each of (n_images, height, width, 3) along its own axis of most contrast. Grey images pass unchanged.

    Brightness alone would lose a figure that differs from its background only in hue. The axis points the way of
    rising brightness, so a dark figure stays dark.
    """
    if images.ndim == 3:
        return images
    pixels = images.reshape(len(images), -1, 3).astype(np.float32)
    pixels -= pixels[:, :1].copy()  # so that a flat image comes out as exactly zero
    pixels -= pixels.mean(axis=1, keepdims=True)
    _, axes = np.linalg.eigh(pixels.transpose(0, 2, 1) @ pixels)
    leading = axes[:, :, -1]
    leading *= np.where(leading @ _LUMA < 0, -1, 1)[:, None]
    return (pixels @ leading[:, :, None]).reshape(images.shape[:3])
