"""The one form that all the items of a collection are brought to, so that they can be stacked."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from PIL import Image

from dsfusion_core import InputError
from dsfusion_core.matching.arrays import check_arrays
from dsfusion_core.matching.shapes import could_be_series, is_colour_image, is_image
from dsfusion_jobs.formats.images.decoding import decode

# All chosen by hand.
_COLOURED_FROM = 24  # levels of 255 between a pixel's channels; less is a scanner's or JPEG's tint
_COLOURED_SHARE = 0.005  # of an image's pixels
_MARGIN_WITHIN = 0.1  # of an image's range: a pixel this near to the border's median is margin
_FIGURE_SHARE = 0.75  # of the frame's side, which a trimmed figure fills


def squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape without its axes of length 1."""
    return tuple(length for length in shape if length != 1)


@dataclass(frozen=True)
class ArrayForm:
    """A shape, and how items of other shapes are brought to it.

    Attributes
    ----------
    shape : tuple of int
        Images are resized to it. They keep their colour if it is (height, width, 3).
    allows_gaps : bool
        The items may be series: NaN marks a gap, and a shorter one is filled up with NaN.
    trims_margins : bool
        An image of another size loses its margins and keeps its aspect, in place of being stretched.
    of_pictures : bool
        The items are image files, which can as well be read in grey.
    has_chosen_size : bool
        The user chose the size. That lets the arrays in a table's column of lists be resized to it.
    """

    shape: tuple[int, ...]
    allows_gaps: bool = False
    trims_margins: bool = False
    of_pictures: bool = False
    has_chosen_size: bool = False

    def in_grey(self) -> Self:
        """The same form, with image files read in grey. Arrays stay as they were stored."""
        return replace(self, shape=self.shape[:2]) if self.of_pictures else self

    def resized(self, size: tuple[int, int]) -> Self:
        """The same form for images of this (height, width)."""
        colour = self.shape[2:] if is_colour_image(self.shape) and is_image(size) else ()
        return replace(self, shape=(*size, *colour), allows_gaps=False, has_chosen_size=True)

    def decode(self, content: bytes, where: str) -> np.ndarray:
        """The checked array in an image file or an NPY file, in its own shape."""
        array = decode(content, where, in_colour=is_colour_image(self.shape))
        return self.check(array[None], where)[0]

    def check(self, stack: np.ndarray, where: str, index: np.ndarray | None = None) -> np.ndarray:
        """Refuse a stack that does not hold real, finite numbers. ``index`` numbers its items in messages."""
        return check_arrays(stack, where, index, allow_gaps=self.allows_gaps)

    def resizes(self, array: np.ndarray) -> bool:
        """Whether this is an image that ``conform`` would resample."""
        return self._are_images(array) and array.shape[:2] != self.shape[:2]

    def conform(self, array: np.ndarray, where: str) -> np.ndarray:
        """Bring one item to the shape. Only images and series can change their size."""
        if array.shape == self.shape:
            return array
        is_flattening = array.size == math.prod(self.shape) and 1 in (array.ndim, len(self.shape))
        if is_flattening or squeezed(array.shape) == squeezed(self.shape):
            return array.reshape(self.shape)
        if self.is_shorter_series(array):
            padded = np.full(self.shape, np.nan, np.result_type(array, np.float32))
            series = array.reshape(*self.shape[:-1], -1)
            padded[..., : series.shape[-1]] = series
            return padded
        if not self._are_images(array):
            raise InputError(
                f"{where} has the shape {array.shape}, but the templates {self.shape}. Bring them to one shape."
            )
        return self._conform_image(array)

    def stack(self, named: Iterable[tuple[np.ndarray, str]]) -> tuple[np.ndarray, int]:
        """These (array, name for messages) in the shape, and how many of them were resized."""
        arrays = []
        n_resized = 0
        for array, where in named:
            if self.resizes(array):
                n_resized += 1
            arrays.append(self.conform(array, where))
        return np.stack(arrays), n_resized

    def is_shorter_series(self, array: np.ndarray) -> bool:
        """Whether this is a series that ``conform`` would fill up with gaps."""
        *channels, length = squeezed(array.shape) or (1,)
        return self.allows_gaps and tuple(channels) == self.shape[:-1] and length < self.shape[-1]

    def _are_images(self, array: np.ndarray) -> bool:
        """Whether the array and the form are both pictures, in grey or in colour."""
        is_picture = [len(shape) == 2 or is_colour_image(shape) for shape in (array.shape, self.shape)]
        return all(is_picture) and not self.is_shorter_series(array)

    def _conform_image(self, image: np.ndarray) -> np.ndarray:
        if image.ndim == 3 and len(self.shape) == 2:
            image = image.mean(axis=2, dtype=np.float32)
        planes = np.atleast_3d(image)
        if self.resizes(image):
            if self.trims_margins:
                planes = _framed(planes, self.shape[0] / self.shape[1])
            planes = np.dstack([_resized(plane, self.shape[:2]) for plane in np.moveaxis(planes, 2, 0)])
        if len(self.shape) == 2:
            return planes[:, :, 0]
        return np.broadcast_to(planes, self.shape)


def _resized(plane: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if plane.min() == plane.max():  # resampling would leave rounding noise, which correlates
        return np.full(shape, plane.flat[0])
    image = Image.fromarray(plane if plane.dtype == np.uint8 else plane.astype(np.float32))
    height, width = shape
    return np.asarray(image.resize((width, height), Image.Resampling.BILINEAR))


def _framed(planes: np.ndarray, height_over_width: float) -> np.ndarray:
    """The figure in (height, width, channels) planes, centred in a frame of that aspect with a narrow margin."""
    border = np.concatenate([planes[0], planes[-1], planes[:, 0], planes[:, -1]])
    background = np.median(border, axis=0).astype(np.float32)
    contrast = np.abs(planes - background).max(axis=2)
    is_figure = contrast > _MARGIN_WITHIN * contrast.max()
    if not is_figure.any():
        return planes
    rows = np.flatnonzero(is_figure.any(axis=1))
    columns = np.flatnonzero(is_figure.any(axis=0))
    figure = planes[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]

    height = math.ceil(max(figure.shape[0], figure.shape[1] * height_over_width) / _FIGURE_SHARE)
    width = math.ceil(height / height_over_width)
    top = (height - figure.shape[0]) // 2
    left = (width - figure.shape[1]) // 2
    # The figure's own edge is carried outward where there was no plain margin to cut, as under uneven light.
    padding = [(top, height - figure.shape[0] - top), (left, width - figure.shape[1] - left), (0, 0)]
    if figure.shape == planes.shape:
        return np.pad(figure, padding, mode="edge")
    return (np.pad(figure - background, padding) + background).astype(planes.dtype)


def _is_coloured(image: np.ndarray) -> bool:
    return is_colour_image(image.shape) and np.mean(np.ptp(image, axis=2) > _COLOURED_FROM) > _COLOURED_SHARE


def commonest(shapes: list[tuple[int, ...]]) -> tuple[int, ...]:
    """The smaller of two that tie."""
    counts = Counter(shapes)
    return max(counts, key=lambda shape: (counts[shape], -math.prod(shape)))


def form_of_pictures(sample: list[np.ndarray]) -> ArrayForm:
    """The commonest size among decoded image files, in colour if any of them has colour."""
    size = commonest([image.shape[:2] for image in sample])
    if is_image(size) and any(_is_coloured(image) for image in sample):
        return ArrayForm((*size, 3), of_pictures=True)
    return ArrayForm(size, of_pictures=True)


def form_of_arrays(shapes: list[tuple[int, ...]]) -> ArrayForm:
    """The longest of these shapes if they could be series with the same channels, and else the commonest."""
    longest = max((squeezed(shape) for shape in shapes), key=math.prod)
    have_same_channels = all(squeezed(shape)[:-1] == longest[:-1] for shape in shapes)
    if have_same_channels and could_be_series(longest):
        return ArrayForm(longest, allows_gaps=True)
    return ArrayForm(squeezed(commonest(shapes)) or (1,))
