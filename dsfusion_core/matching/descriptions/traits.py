"""The traits that a figure's shape leaves out, each as a description of its own.

A trait is a few numbers, such as the figure's size. Its row is made so that two figures correlate fully where
the trait is equal, and by a small constant where it is far apart. So the trait's evidence is bounded, and a
value that no template has speaks for no class.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dsfusion_core.matching.descriptions.base import Description, FittedDescription, Learner
from dsfusion_core.matching.descriptions.figures import Figures
from dsfusion_core.matching.descriptions.metric import with_zero_mean
from dsfusion_core.matching.descriptions.shape import image_batches
from dsfusion_core.matching.sources import Sources

# The least difference in each trait that is taken as real, in its own units below. Chosen by hand.
RESOLUTIONS = {
    "polarity": 0.2,
    "colour": 0.08,
    "size": 0.06,
    "position": 0.025,
    "aspect": 0.08,
    "turn": 0.05,
}
POWER = 2
_KNOTS = 12  # across the templates' range of each number
_FAR_CORRELATION = 0.2
_FULL_INK = 0.5  # of the peak


def _colours(images: np.ndarray, figures: Figures) -> np.ndarray:
    """(n_images, 4): the hue of the figure and that of the background, each as two opponent contrasts."""
    # The ink may be on a coarser grid than the image.
    rows, columns = (
        ((np.arange(coarse) + 0.5) * fine / coarse).astype(int)
        for coarse, fine in zip(figures.ink.shape[1:], images.shape[1:3], strict=True)
    )
    pixels = images[:, rows][:, :, columns].astype(np.float32)
    scale = np.maximum(np.abs(pixels).max(axis=(1, 2, 3)), 1e-9)
    contrasts = []
    for is_part in (figures.ink > _FULL_INK, figures.ink <= _FULL_INK):
        total = np.einsum("nyx,nyxc->cn", is_part.astype(np.float32), pixels)
        red, green, blue = total / np.maximum(is_part.sum(axis=(1, 2)), 1) / scale
        contrasts += [red - green, (red + green) / 2 - blue]
    return np.column_stack(contrasts)


def _traits_of_batch(images: np.ndarray) -> dict[str, np.ndarray]:
    figures = Figures.find(images)
    height, width = figures.ink.shape[1:]
    var_y = figures.covariances[:, 0, 0] / height**2
    var_x = figures.covariances[:, 1, 1] / width**2
    cov_xy = figures.covariances[:, 0, 1] / (height * width)
    traits = {
        "polarity": figures.polarities[:, None],
        "size": np.log(var_y + var_x)[:, None] / 2,
        "position": figures.centres / (height, width),
        "aspect": np.log(var_y / var_x)[:, None] / 2,
        "turn": (cov_xy / (var_y + var_x))[:, None],
    }
    if images.ndim == 4:
        traits["colour"] = _colours(images, figures)
    has_ink = figures.ink.max(axis=(1, 2)) > 0
    return {name: np.where(has_ink[:, None], values, np.nan) for name, values in traits.items()}


def measure_traits(images: np.ndarray) -> dict[str, np.ndarray]:
    """Each trait as (n_images, n_numbers), with NaN for an image that has no figure."""
    batches = [_traits_of_batch(batch) for batch in image_batches(images)]
    return {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}


@dataclass(frozen=True, eq=False)
class Trait(Description):
    """One trait, as bumps at evenly spaced ``knots`` of shape (n_numbers, n_knots)."""

    name: str
    knots: np.ndarray

    @property
    def powers(self) -> tuple[int, ...]:
        return (POWER,)

    def of_candidates(self, arrays: np.ndarray) -> np.ndarray:
        return self.of_values(measure_traits(arrays)[self.name])

    def of_values(self, values: np.ndarray) -> np.ndarray:
        """The rows for measured values of the trait."""
        n_numbers = len(self.knots)
        spacing = self.knots[:, 1:2] - self.knots[:, :1]
        bumps = np.exp(-(((values[:, :, None] - self.knots) / spacing) ** 2) / 2).reshape(len(values), -1)

        # The squares of one number's bumps sum to sqrt(pi). Beyond the knots they fade, and a spare entry, which
        # is 0 for the templates, takes up the rest of the unit length.
        bumps *= np.sqrt((1 - _FAR_CORRELATION) / (n_numbers * np.sqrt(np.pi)))
        constant = np.full(len(values), np.sqrt(_FAR_CORRELATION))
        spare = np.sqrt(np.maximum(1 - _FAR_CORRELATION - (bumps**2).sum(axis=1), 0))
        rows = with_zero_mean(np.column_stack([bumps, constant, spare]).astype(np.float32))
        return np.where(np.isnan(values[:, :1]), np.float32(0), rows)


def _learn(values: Sources, trait: Trait) -> FittedDescription:
    return FittedDescription(trait, values.with_templates(trait.of_values(values.templates)))


def trait_learners(sample: Sources) -> list[Learner]:
    """For each trait that the images have, in the order in which tuning tries them."""
    measured = measure_traits(sample.templates)
    learners = []
    for name, resolution in RESOLUTIONS.items():
        if name not in measured or np.isnan(measured[name]).all():
            continue
        lowest, highest = np.nanquantile(measured[name], [0.01, 0.99], axis=0)
        spacing = np.maximum((highest - lowest) / (_KNOTS - 1), resolution)
        steps = np.arange(-2, _KNOTS + 2)  # two spare knots at each end keep the bumps whole there
        trait = Trait(name, lowest[:, None] + spacing[:, None] * steps)
        learners.append(Learner(name, sample.with_templates(measured[name]), partial(_learn, trait=trait)))
    return learners
