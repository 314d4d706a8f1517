"""The descriptions of a template among which ``auto`` chooses."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import helmert

from dsfusion_core.matching.correlation import standardise
from dsfusion_core.matching.linear import Denoiser, fit_denoiser, fit_metric, principal_axes
from dsfusion_core.matching.sharpened import NEAREST, POWERS
from dsfusion_core.matching.sources import Sources
from dsfusion_core.matching.views import edges_and_shade, is_image, noise_share, shrunk

_AXES = 192
_MOST_VALUES_TO_PROJECT = 1 << 16
_NOISY_FROM = 0.15  # share of the variance
_ALIKE_FROM = 0.7  # mean correlation between templates


@dataclass(frozen=True, eq=False)
class Recipe:
    """How arrays become the rows that are correlated. With no parts, they are correlated as they are."""

    name: str
    edges: bool = False
    axes: np.ndarray | None = None
    denoiser: Denoiser | None = None
    metric: np.ndarray | None = None
    origin: np.ndarray | None = None

    @property
    def is_plain(self) -> bool:
        return not self.edges and self.axes is None and self.denoiser is None and self.metric is None

    @property
    def powers(self) -> tuple[int, ...]:
        """Low powers average noise away. Denoised templates have little left, but the held-out ones
        that judge them do, and would ask for a power too low for clean candidates."""
        if self.denoiser:
            return tuple(power for power in POWERS if power >= (128 if self.edges else 16))
        return (*POWERS, NEAREST) if self.is_plain else POWERS

    def _start(self, arrays: np.ndarray) -> np.ndarray:
        if self.edges:
            return shrunk(arrays)
        return standardise(arrays) if self.axes is None else standardise(arrays) @ self.axes

    def _finish(self, arrays: np.ndarray) -> np.ndarray:
        rows = edges_and_shade(arrays) if self.edges else arrays
        if self.origin is not None:
            rows = np.where(rows.any(axis=1, keepdims=True), rows - self.origin, 0)
        return rows if self.metric is None else rows @ self.metric

    def candidates(self, arrays: np.ndarray) -> np.ndarray:
        return arrays if self.is_plain else self._finish(self._start(arrays))

    def templates(self, sources: Sources) -> Sources:
        if self.is_plain:
            return sources
        arrays = self._start(sources.templates)
        if self.denoiser:
            informative = arrays.reshape(len(arrays), -1).any(axis=1)  # a blank template stays blank
            arrays[informative] = self.denoiser(arrays[informative], sources.classes[informative])
        return sources.with_templates(self._finish(arrays))


PLAIN = Recipe("plain")


def _centred(matrix: np.ndarray) -> np.ndarray:
    """The same map, turned so that its outputs have mean 0 and their correlation is their cosine."""
    return matrix @ helmert(matrix.shape[1] + 1).astype(np.float32)


def _with_metric(recipe: Recipe, name: str, described: Sources, classes: int) -> tuple[Recipe, Sources]:
    metric = _centred(fit_metric(described.templates, described.classes, classes))
    return replace(recipe, name=name, metric=metric), described.with_templates(described.templates @ metric)


def fit_recipes(sources: Sources, classes: int, only: str | None = None) -> Iterator[tuple[Recipe, Sources]]:
    """Every recipe that suits the arrays, fitted to the sources, with the sources as it describes them.

    ``only`` skips the work that the recipe of that name does not need.
    """
    yield PLAIN, sources
    unit = standardise(sources.templates)
    if not unit.any():
        return
    if is_image(sources.templates.shape[1:]) and only in (None, "edges"):
        recipe = Recipe("edges", edges=True)
        images = shrunk(sources.templates)
        if np.median(noise_share(images)) > _NOISY_FROM:
            recipe = replace(recipe, denoiser=fit_denoiser(images, sources.classes, classes, image=True))
        yield _with_metric(recipe, "edges", recipe.templates(sources), classes)
    if unit.shape[1] <= _MOST_VALUES_TO_PROJECT:
        axes = _centred(principal_axes(unit, _AXES)) if unit.shape[1] > _AXES else None
        rows = unit if axes is None else unit @ axes
        yield _with_metric(Recipe("", axes=axes), "metric", sources.with_templates(rows), classes)
        origin = rows.mean(axis=0)
        if origin @ origin > _ALIKE_FROM:
            centred = sources.with_templates(np.where(rows.any(axis=1, keepdims=True), rows - origin, 0))
            yield _with_metric(Recipe("", axes=axes, origin=origin), "centred metric", centred, classes)
        recipe = Recipe(
            "denoised", axes=axes, denoiser=fit_denoiser(rows, sources.classes, classes, image=False)
        )
        denoised = recipe.templates(sources)
        yield recipe, denoised
        yield _with_metric(recipe, "denoised metric", denoised, classes)
