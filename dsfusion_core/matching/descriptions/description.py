"""The descriptions of a template among which ``auto`` chooses."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dsfusion_core.matching.correlation import standardise
from dsfusion_core.matching.descriptions.denoiser import Denoiser, fit_denoiser
from dsfusion_core.matching.descriptions.edges import edges_and_shade, noise_share, shrunk
from dsfusion_core.matching.descriptions.metric import fit_metric, principal_axes, with_zero_mean
from dsfusion_core.matching.shapes import is_image
from dsfusion_core.matching.sharpened import NEAREST, POWERS
from dsfusion_core.matching.sources import Sources

# Chosen on held-out MNIST digits and Chars74K fonts; see docs/benchmarks.md.
_PRINCIPAL_AXES = 192
_NOISY_FROM = 0.15  # share of the templates' variance that is noise, from which they are denoised
_ALIKE_FROM = 0.7  # mean correlation between templates, from which their mean is taken away
_LEAST_POWER_DENOISED = 16
_LEAST_POWER_DENOISED_EDGES = 128

_MOST_VALUES_TO_PROJECT = 1 << 16  # the axes of longer rows would be too large to send to every task


@dataclass(frozen=True, eq=False)
class Description:
    """How arrays become the rows that are correlated. With no parts, they are correlated as they are.

    The parts apply in this order: ``axes`` (or shrinking, for edges), ``denoiser`` (to templates only),
    ``edges``, less the ``origin``, then ``metric``.
    """

    name: str
    edges: bool = False
    axes: np.ndarray | None = None
    denoiser: Denoiser | None = None
    metric: np.ndarray | None = None
    origin: np.ndarray | None = None

    @property
    def is_plain(self) -> bool:
        """Whether arrays are left as they are."""
        return not self.edges and self.axes is None and self.denoiser is None and self.metric is None

    @property
    def powers(self) -> tuple[int, ...]:
        """The powers worth trying.

        Low powers average noise away. Denoised templates have little left, but the held-out ones
        that judge them do, and would ask for a power too low for clean candidates.
        """
        if self.is_plain:
            return (*POWERS, NEAREST)
        if self.denoiser is None:
            return POWERS
        least = _LEAST_POWER_DENOISED_EDGES if self.edges else _LEAST_POWER_DENOISED
        return tuple(power for power in POWERS if power >= least)

    def of_candidates(self, arrays: np.ndarray) -> np.ndarray:
        """The row of each candidate."""
        if self.is_plain:
            return arrays
        return self._after_denoising(self._before_denoising(arrays))

    def of_templates(self, sources: Sources) -> Sources:
        """The sources, with a row in place of each template."""
        if self.is_plain:
            return sources
        arrays = self._before_denoising(sources.templates)
        if self.denoiser:
            not_blank = arrays.reshape(len(arrays), -1).any(axis=1)
            arrays[not_blank] = self.denoiser(arrays[not_blank], sources.classes[not_blank])
        return sources.with_templates(self._after_denoising(arrays))

    def _before_denoising(self, arrays: np.ndarray) -> np.ndarray:
        if self.edges:
            return shrunk(arrays)
        if self.axes is None:
            return standardise(arrays)
        return standardise(arrays) @ self.axes

    def _after_denoising(self, arrays: np.ndarray) -> np.ndarray:
        rows = edges_and_shade(arrays) if self.edges else arrays
        if self.origin is not None:
            rows = _less_origin(rows, self.origin)
        if self.metric is not None:
            rows = rows @ self.metric
        return rows


PLAIN = Description("plain")

Fitted = tuple[Description, Sources]
"""A description, and the sources that it was fitted to as it describes them."""


def _less_origin(rows: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """A blank row stays blank."""
    return np.where(rows.any(axis=1, keepdims=True), rows - origin, 0)


def _with_metric(description: Description, described: Sources, n_classes: int) -> Fitted:
    metric = fit_metric(described.templates, described.classes, n_classes)
    return replace(description, metric=metric), described.with_templates(described.templates @ metric)


def _fit_edges(sources: Sources, n_classes: int) -> Fitted:
    description = Description("edges", edges=True)
    images = shrunk(sources.templates)
    if np.median(noise_share(images)) > _NOISY_FROM:
        description = replace(description, denoiser=fit_denoiser(images, sources.classes, n_classes))
    return _with_metric(description, description.of_templates(sources), n_classes)


def _fit_linear(sources: Sources, standardised: np.ndarray, n_classes: int) -> Iterator[Fitted]:
    axes = None
    rows = standardised
    if standardised.shape[1] > _PRINCIPAL_AXES:
        axes = with_zero_mean(principal_axes(standardised, _PRINCIPAL_AXES))
        rows = standardised @ axes
    yield _with_metric(Description("metric", axes=axes), sources.with_templates(rows), n_classes)

    origin = rows.mean(axis=0)
    if origin @ origin > _ALIKE_FROM:
        centred = sources.with_templates(_less_origin(rows, origin))
        yield _with_metric(Description("centred metric", axes=axes, origin=origin), centred, n_classes)

    description = Description("denoised", axes=axes, denoiser=fit_denoiser(rows, sources.classes, n_classes))
    denoised = description.of_templates(sources)
    yield description, denoised
    yield _with_metric(replace(description, name="denoised metric"), denoised, n_classes)


def fit_descriptions(sources: Sources, n_classes: int, only: str | None = None) -> Iterator[Fitted]:
    """Fit every description that suits the arrays. ``only`` skips work that the one of that name does not need."""
    yield PLAIN, sources
    standardised = standardise(sources.templates)
    if not standardised.any():
        return
    if is_image(sources.templates.shape[1:]) and only in (None, "edges"):
        yield _fit_edges(sources, n_classes)
    if standardised.shape[1] <= _MOST_VALUES_TO_PROJECT:
        yield from _fit_linear(sources, standardised, n_classes)
