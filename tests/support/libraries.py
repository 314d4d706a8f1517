"""Simulated templates that lead tuning to each kind of matcher."""

from functools import cache

import numpy as np

from dsfusion_core.matching.invariance import Invariance
from dsfusion_core.matching.library import MemoryLibrary
from dsfusion_core.matching.sources import Sources, rank_within
from dsfusion_core.matching.tuning.fitting import fit_matcher
from dsfusion_core.matching.tuning.growing import Growth
from dsfusion_core.matching.tuning.origin import Origin
from support.images import glyphs, letters, waves


def vectors(sources, classes=4, seed=0, size=24, noise=0.7):
    centres = np.random.default_rng(7).normal(size=(classes, size))
    labels = np.tile(np.arange(classes), sources)
    rows = centres[labels] + noise * np.random.default_rng(seed).normal(size=(len(labels), size))
    return rows.astype(np.float32), np.array([f"c{label}" for label in labels])


def in_memory(templates, labels):
    frame, classes = np.unique(labels, return_inverse=True)
    return MemoryLibrary(Sources.group(templates, classes, rank_within(classes), frame), frame)


def grown(first, matcher, whole):
    """The growth of the library ``first``, for which the matcher was fitted, into ``whole``."""
    return Growth(whole, matcher, first.frame, Origin.of(first, matcher, Invariance(), seed=0))


def _coloured(seed):
    images, labels = letters("ABE", copies=1, seed=seed, side=20)
    return np.stack([images, images, np.full_like(images, 255)], axis=-1), labels


def _noisy(seed):
    images, labels = letters("ABE", copies=3, seed=seed, side=20)
    return (images + np.random.default_rng(seed).normal(0, 90, images.shape)).astype(np.float32), labels


# For each kind: its arrays and labels from a seed, the method, and what is asked of the traits.
KINDS = {
    "paper": (lambda seed: glyphs(8, seed=seed), "paper", Invariance()),
    "traits": (lambda seed: letters("oOx", copies=1, seed=seed, side=20), "auto", Invariance(("size",))),
    "colour": (_coloured, "auto", Invariance(("light",), ("colour",))),
    "noisy": (_noisy, "auto", Invariance(("light",))),
    "series": (lambda seed: waves(6, seed, length=48), "auto", Invariance(("size",), ("position",))),
    "aligned series": (lambda seed: waves(6, seed, length=48), "auto", Invariance(("position",))),
    "vectors": (lambda seed: vectors(30, seed=seed), "auto", Invariance(ignored=("polarity",))),
    "indexed": (
        lambda seed: vectors(30 if seed else 15_000, seed=seed, size=6, noise=0.4),
        "auto",
        Invariance(),
    ),
}


@cache
def fitted(kind):
    """The library of that kind, and its matcher."""
    make, method, asked = KINDS[kind]
    library = in_memory(*make(0))
    return library, fit_matcher(library, method, 0, asked)
