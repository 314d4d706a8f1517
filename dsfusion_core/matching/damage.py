"""Simulated damage: the ways in which a candidate may differ from the templates.

Confidence is calibrated on damaged copies of held-out templates, and ``robustness`` sweeps the same kinds. Each
kind takes a strength from 0, which changes nothing, to 1, which is severe.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import ndimage

from dsfusion_core.matching.noise import salt_and_pepper
from dsfusion_core.matching.resampling import resample, rotations

Damage = Callable[[np.ndarray, float, np.random.Generator], np.ndarray]
"""From a stack of arrays, a strength and a generator, to a damaged copy."""

# What strength 1 means for each kind. Chosen by hand; lengths are shares of the image's side.
_MOST_SHIFT = 0.24
_MOST_SHRINKAGE = 0.7
_MOST_TURN_DEGREES = 40
_MOST_LOG_ASPECT = 0.8
_DEEPEST_SHADOW = 0.8
_MOST_BLUR = 0.1
_MOST_GRAIN = 10  # deviations of the array's own values
_GRAIN_DELAY = 1.5  # at half strength, the noise is a little stronger than the array
_LARGEST_PATCH = 0.6
_MOST_WARP = 0.07
_WARP_SMOOTHNESS = 0.15
_THICKEST_STROKE = 0.06
_LARGEST_BLOCK = 0.17
_DEEPEST_CUT = 0.5
_MOST_SCRATCHES = 4
_SCRATCHES_PER_SIDE = 28  # a scratch is one pixel wide in an image of this side


def _backgrounds(images: np.ndarray) -> np.ndarray:
    return np.median(
        np.concatenate([images[:, 0], images[:, -1], images[:, :, 0], images[:, :, -1]], axis=1), axis=1
    )


def _moved(images: np.ndarray, matrices: np.ndarray, shifts: np.ndarray | float = 0.0) -> np.ndarray:
    """Resample by matrices that map the output to the input, then shift by (y, x) shares of the sides."""
    sides = np.array(images.shape[1:])
    offsets = np.broadcast_to(shifts * sides, (len(images), 2))
    centres = (sides - 1) / 2 - np.einsum("nij,nj->ni", matrices, offsets)
    return resample(images, matrices, centres, images.shape[1:], _backgrounds(images))


def _shift(images: np.ndarray, strength: float, random: np.random.Generator) -> np.ndarray:
    shifts = strength * _MOST_SHIFT * random.uniform(-1, 1, (len(images), 2))
    return _moved(images, rotations(np.zeros(len(images))), shifts)


def _shrink(images: np.ndarray, strength: float, random: np.random.Generator) -> np.ndarray:
    """Smaller, and shifted within the room that this leaves."""
    shrinkage = strength * _MOST_SHRINKAGE * random.uniform(0.7, 1, (len(images), 1))
    shifts = shrinkage / 2 * random.uniform(-1, 1, (len(images), 2))
    return _moved(images, np.eye(2) / (1 - shrinkage[:, :, None]), shifts)


def _turn(images: np.ndarray, strength: float, random: np.random.Generator) -> np.ndarray:
    return _moved(images, rotations(strength * _MOST_TURN_DEGREES * random.uniform(-1, 1, len(images))))


def _squeeze(images: np.ndarray, strength: float, random: np.random.Generator) -> np.ndarray:
    """Narrower or flatter."""
    log_aspect = strength * _MOST_LOG_ASPECT * random.uniform(-1, 1, len(images))
    steps = np.exp(np.maximum(np.column_stack([log_aspect, -log_aspect]), 0))
    return _moved(images, np.eye(2) * steps[:, None, :])


def _invert(images: np.ndarray, strength: float, random: np.random.Generator) -> np.ndarray:
    """The strength is the share of the images that become their negatives."""
    is_inverted = random.random((len(images), 1, 1)) < strength
    return np.where(is_inverted, images.min() + images.max() - images, images)


def _light(images: np.ndarray, strength: float, random: np.random.Generator) -> np.ndarray:
    """Lit from one point. Black is first raised to grey, so that a dark background shows the light too."""
    y, x = np.indices(images.shape[1:]) / max(images.shape[1:])
    lamp_y, lamp_x = random.random((2, len(images), 1, 1))
    shadow = 1 - np.exp(-2 * ((y - lamp_y) ** 2 + (x - lamp_x) ** 2))
    raised = images - images.min() + strength * np.ptp(images) / 4
    return raised * (1 - strength * _DEEPEST_SHADOW * shadow)


def _blur(images: np.ndarray, strength: float, random: np.random.Generator) -> np.ndarray:
    return ndimage.gaussian_filter(images, strength * _MOST_BLUR * max(images.shape[1:]), axes=(1, 2))


def _stroke(images: np.ndarray, strength: float, random: np.random.Generator) -> np.ndarray:
    """Thicker or thinner strokes: the light parts of an image spread, or the dark parts do."""
    radius = strength * _THICKEST_STROKE * max(images.shape[1:])
    signs = random.choice([-1, 1], (len(images), 1, 1))
    whole, part = divmod(radius, 1)
    less, more = (
        ndimage.maximum_filter(signs * images, 2 * int(whole) + side, axes=(1, 2)) for side in (1, 3)
    )
    return signs * ((1 - part) * less + part * more)


def _cover(images: np.ndarray, strength: float, random: np.random.Generator) -> np.ndarray:
    """A patch of background, or less often of ink, lies over part of the image."""
    height, width = images.shape[1:]
    y, x = np.indices((height, width))
    centre_y, centre_x = random.uniform(0.15, 0.85, (2, len(images), 1, 1))
    half_height, half_width = strength * _LARGEST_PATCH * random.uniform(0.2, 0.6, (2, len(images), 1, 1))
    is_covered = (np.abs(y / height - centre_y) < half_height) & (np.abs(x / width - centre_x) < half_width)
    backgrounds = _backgrounds(images)
    inks = images.min() + images.max() - backgrounds
    patches = np.where(random.random(len(images)) < 0.7, backgrounds, inks)
    return np.where(is_covered, patches[:, None, None], images)


def _cut(images: np.ndarray, strength: float, random: np.random.Generator) -> np.ndarray:
    """One side of the image is lost, and shows only background."""
    height, width = images.shape[1:]
    y, x = np.indices((height, width))
    from_sides = np.array([y / height, x / width, 1 - (y + 1) / height, 1 - (x + 1) / width])
    is_lost = from_sides[random.integers(4, size=len(images))] < np.sqrt(strength) * _DEEPEST_CUT
    return np.where(is_lost, _backgrounds(images)[:, None, None], images)


def _scratch(images: np.ndarray, strength: float, random: np.random.Generator) -> np.ndarray:
    """Thin straight lines, dark or light, run across the image."""
    height, width = images.shape[1:]
    y, x = np.indices((height, width))
    half_thickness = max(height, width, _SCRATCHES_PER_SIDE) / _SCRATCHES_PER_SIDE / 2
    scratched = images
    for _ in range(math.ceil(strength * _MOST_SCRATCHES)):
        through_y, through_x, turn = random.random((3, len(images), 1, 1))
        distance = (y - through_y * height) * np.cos(np.pi * turn) + (x - through_x * width) * np.sin(
            np.pi * turn
        )
        levels = random.choice([images.min(), images.max()], (len(images), 1, 1))
        scratched = np.where(np.abs(distance) < half_thickness, levels, scratched)
    return scratched


def _coarsen(images: np.ndarray, strength: float, random: np.random.Generator) -> np.ndarray:
    """Taken with fewer pixels, and enlarged again into blocks."""
    averaging = []
    for side in images.shape[1:]:
        blocks = np.arange(side) // max(strength * _LARGEST_BLOCK * side, 1)
        in_same_block = blocks[:, None] == blocks
        averaging.append(in_same_block / in_same_block.sum(axis=1))
    return averaging[0] @ images @ averaging[1]


def _warp(images: np.ndarray, strength: float, random: np.random.Generator) -> np.ndarray:
    """A smooth random displacement, as from a hand (Simard, Steinkraus and Platt 2003)."""
    side = max(images.shape[1:])
    field = ndimage.gaussian_filter(
        random.normal(size=(2, *images.shape)), _WARP_SMOOTHNESS * side, axes=(2, 3)
    )
    positions = np.indices(images.shape, float)
    positions[1:] += strength * _MOST_WARP * side * field / field.std()
    return ndimage.map_coordinates(images, positions, order=1, mode="nearest")


def _noise(arrays: np.ndarray, strength: float, random: np.random.Generator) -> np.ndarray:
    """The strength is the share of the values that become the lowest or the highest."""
    return salt_and_pepper(arrays, strength, random)


def _grain(arrays: np.ndarray, strength: float, random: np.random.Generator) -> np.ndarray:
    """White Gaussian noise. It grows slowly at first, and drowns the array at strength 1."""
    deviations = arrays.std(axis=tuple(range(1, arrays.ndim)), keepdims=True)
    relative_deviation = (1 + _MOST_GRAIN) ** (strength**_GRAIN_DELAY) - 1
    return arrays + relative_deviation * deviations * random.normal(size=arrays.shape)


def _drop(arrays: np.ndarray, strength: float, random: np.random.Generator) -> np.ndarray:
    """The strength is the share of the values that become the array's mean."""
    means = arrays.mean(axis=tuple(range(1, arrays.ndim)), keepdims=True)
    return np.where(random.random(arrays.shape) < strength, means, arrays)


def _on_images(
    damage: Damage, images: np.ndarray, strength: float, random: np.random.Generator
) -> np.ndarray:
    """Apply a kind that is written for grey floats to any images. Colour planes all get the same draws."""
    floats = images.astype(np.float32)
    if images.ndim == 3:
        return damage(floats, strength, random).astype(np.float32)
    seed = random.integers(1 << 62)
    planes = [damage(plane, strength, np.random.default_rng(seed)) for plane in np.moveaxis(floats, 3, 0)]
    return np.stack(planes, axis=3, dtype=np.float32)


_ON_GREY_IMAGES: dict[str, Damage] = {
    "noise": _noise,
    "grain": _grain,
    "shift": _shift,
    "shrink": _shrink,
    "turn": _turn,
    "squeeze": _squeeze,
    "invert": _invert,
    "light": _light,
    "blur": _blur,
    "stroke": _stroke,
    "cover": _cover,
    "cut": _cut,
    "scratch": _scratch,
    "coarsen": _coarsen,
    "warp": _warp,
}
IMAGE_DAMAGE: dict[str, Damage] = {name: partial(_on_images, kind) for name, kind in _ON_GREY_IMAGES.items()}
VECTOR_DAMAGE: dict[str, Damage] = {"noise": _noise, "grain": _grain, "drop": _drop}
