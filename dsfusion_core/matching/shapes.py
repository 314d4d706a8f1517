"""What an array may be taken for, by its shape alone. Tuning decides whether taking it so helps."""

# Chosen by hand.
_SMALLEST_IMAGE_SIDE = 8
_SHORTEST_SERIES = 16
_MOST_CHANNELS = 256
# An array that could be an image is a series only if it is at least this many times as long as it has channels.
_LENGTH_PER_CHANNEL = 4


def is_image(shape: tuple[int, ...]) -> bool:
    """Whether arrays of this shape may be grey images."""
    return len(shape) == 2 and min(shape) >= _SMALLEST_IMAGE_SIDE


def is_colour_image(shape: tuple[int, ...]) -> bool:
    """Whether arrays of this shape may be images in red, green and blue."""
    return shape[2:] == (3,) and is_image(shape[:2])


def could_be_series(shape: tuple[int, ...]) -> bool:
    """Whether arrays of this shape may be series, as (n_samples,) or as (n_channels, n_samples)."""
    if len(shape) not in (1, 2) or shape[-1] < _SHORTEST_SERIES:
        return False
    if is_image(shape):
        return shape[0] <= _MOST_CHANNELS and shape[1] >= _LENGTH_PER_CHANNEL * shape[0]
    return True


def is_picture(shape: tuple[int, ...]) -> bool:
    """Whether arrays of this shape may be images, in grey or in colour."""
    return is_image(shape) or is_colour_image(shape)
