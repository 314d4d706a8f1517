"""Find classes of one shape that differ in a trait, such as o and O, without holding anything out.

Held-out templates can miss this. With one source there are none, and with a few related sources a probe finds
its own font, in which even o and O differ a little in shape.
"""

import numpy as np

from dsfusion_core.matching.correlation import standardise
from dsfusion_core.matching.descriptions.base import Learner
from dsfusion_core.matching.descriptions.metric import class_means
from dsfusion_core.matching.descriptions.traits import RESOLUTIONS

# Chosen on simulated Latin alphabets.
_TWINS_FROM = 0.96  # correlation of two classes' mean shapes
_RESOLUTIONS_APART = 3  # by which their traits must differ,
_DEVIATIONS_APART = 2  # and in standard deviations within a class
_MOST_CLASSES = 2_000  # every pair is compared
_MOST_TWINS = 100


def twin_classes(shape: Learner, n_classes: int) -> np.ndarray:
    """(n_pairs, 2): the pairs of classes whose mean shapes are nearly the same."""
    if n_classes > _MOST_CLASSES:
        return np.empty((0, 2), int)
    means, _ = class_means(shape.features.templates, shape.features.classes, n_classes)
    means = standardise(means)
    return np.argwhere(np.triu(means @ means.T > _TWINS_FROM, k=1))[:_MOST_TWINS]


def parts_twins(trait: Learner, pair: np.ndarray) -> bool:
    """Whether the trait clearly differs between the two classes."""
    has_figure = ~np.isnan(trait.features.templates).any(axis=1)
    first, second = (trait.features.templates[has_figure & (trait.features.classes == twin)] for twin in pair)
    if len(first) == 0 or len(second) == 0:
        return False
    deviations = np.sqrt((first.var(axis=0) + second.var(axis=0)) / 2)
    needed = np.maximum(_RESOLUTIONS_APART * RESOLUTIONS[trait.name], _DEVIATIONS_APART * deviations)
    return bool((np.abs(first.mean(axis=0) - second.mean(axis=0)) > needed).any())
