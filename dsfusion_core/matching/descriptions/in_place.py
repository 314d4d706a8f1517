"""Descriptions that leave every value in its place: they suit any array, and forgive no shift."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dsfusion_core.matching.correlation import standardise
from dsfusion_core.matching.descriptions.base import ArrayMap, Description, FittedDescription, Learner
from dsfusion_core.matching.descriptions.colour import as_grey
from dsfusion_core.matching.descriptions.denoiser import Denoiser, fit_denoiser
from dsfusion_core.matching.descriptions.edges import edges_and_shade, noise_share, shrunk
from dsfusion_core.matching.descriptions.metric import fit_metric, principal_axes, with_zero_mean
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
class InPlace(Description):
    """With no parts, arrays are correlated as they are.

    The parts apply in this order: ``conversion``, ``axes`` (or shrinking, for edges), ``denoiser`` (to templates
    only), ``edges``, less the ``origin``, then ``metric``.
    """

    name: str
    conversion: ArrayMap | None = None
    edges: bool = False
    axes: np.ndarray | None = None
    denoiser: Denoiser | None = None
    origin: np.ndarray | None = None
    metric: np.ndarray | None = None

    @property
    def is_plain(self) -> bool:
        return self.name == "plain" and self.conversion is None

    @property
    def powers(self) -> tuple[int, ...]:
        """The powers worth trying.

        Low powers average noise away. Denoised templates have little left, but the held-out ones
        that judge them do, and would ask for a power too low for clean candidates.
        """
        if self.name == "plain":
            return (*POWERS, NEAREST)
        if self.denoiser is None:
            return POWERS
        least = _LEAST_POWER_DENOISED_EDGES if self.edges else _LEAST_POWER_DENOISED
        return tuple(power for power in POWERS if power >= least)

    def of_candidates(self, arrays: np.ndarray) -> np.ndarray:
        return self._after_denoising(self._before_denoising(arrays))

    def of_templates(self, sources: Sources) -> Sources:
        return self.of_reduced(sources.with_templates(self._before_denoising(sources.templates)))

    def of_reduced(self, reduced: Sources) -> Sources:
        """Describe templates that have already passed the steps before the denoiser."""
        arrays = reduced.templates
        if self.denoiser:
            arrays = arrays.copy()
            not_blank = arrays.reshape(len(arrays), -1).any(axis=1)
            arrays[not_blank] = self.denoiser(arrays[not_blank], reduced.classes[not_blank])
        return reduced.with_templates(self._after_denoising(arrays))

    def _before_denoising(self, arrays: np.ndarray) -> np.ndarray:
        if self.conversion is not None:
            arrays = self.conversion(arrays)
        if self.name == "plain":
            return arrays
        if self.edges:
            return shrunk(as_grey(arrays))
        if self.axes is None:
            return standardise(arrays)
        return standardise(arrays) @ self.axes

    def _after_denoising(self, arrays: np.ndarray) -> np.ndarray:
        rows = edges_and_shade(arrays) if self.edges else arrays
        if self.origin is not None:
            rows = np.where(rows.any(axis=1, keepdims=True), rows - self.origin, 0)  # a blank row stays blank
        if self.metric is not None:
            rows = rows @ self.metric
        return rows


PLAIN = InPlace("plain")


def is_denoised(description: Description) -> bool:
    """Whether the description takes its templates for noisy."""
    return isinstance(description, InPlace) and description.denoiser is not None


def are_noisy(images: np.ndarray) -> bool:
    """Whether a sample of images has enough noise to be worth removing."""
    return bool(np.median(noise_share(shrunk(as_grey(images[:: 1 + len(images) // 500])))) > _NOISY_FROM)


def _learn(
    reduced: Sources, start: InPlace, n_classes: int, *, denoise: bool, with_metric: bool
) -> FittedDescription:
    description = start
    if denoise:
        description = replace(start, denoiser=fit_denoiser(reduced.templates, reduced.classes, n_classes))
    described = description.of_reduced(reduced)
    if not with_metric:
        return FittedDescription(description, described)
    metric = fit_metric(described.templates, described.classes, n_classes)
    return FittedDescription(
        replace(description, metric=metric), described.with_templates(described.templates @ metric)
    )


def _learner(
    start: InPlace, reduced: Sources, n_classes: int, *, denoise: bool = False, with_metric: bool = True
) -> Learner:
    learn = partial(_learn, start=start, n_classes=n_classes, denoise=denoise, with_metric=with_metric)
    return Learner(start.name, reduced, learn)


def plain_learner(sample: Sources, conversion: ArrayMap | None = None) -> Learner:
    """For the arrays as they are, or as the conversion leaves them."""
    plain = PLAIN if conversion is None else replace(PLAIN, conversion=conversion)
    return _learner(plain, plain.of_templates(sample), n_classes=0, with_metric=False)


def edges_learner(sample: Sources, n_classes: int) -> Learner:
    """For the edges of images where they lie. Noisy templates are denoised first."""
    reduced = sample.with_templates(shrunk(as_grey(sample.templates)))
    return _learner(InPlace("edges", edges=True), reduced, n_classes, denoise=are_noisy(sample.templates))


def linear_learners(sample: Sources, n_classes: int, conversion: ArrayMap | None = None) -> list[Learner]:
    """For the principal components of any arrays, under a metric, a denoiser or both."""
    rows = standardise(sample.templates if conversion is None else conversion(sample.templates))
    if rows.shape[1] > _MOST_VALUES_TO_PROJECT or not rows.any():
        return []
    axes = None
    if rows.shape[1] > _PRINCIPAL_AXES:
        axes = with_zero_mean(principal_axes(rows, _PRINCIPAL_AXES))
        rows = rows @ axes
    reduced = sample.with_templates(rows)
    start = InPlace("metric", conversion, axes=axes)

    learners = [_learner(start, reduced, n_classes)]
    origin = rows.mean(axis=0)
    if origin @ origin > _ALIKE_FROM:
        learners.append(_learner(replace(start, name="centred metric", origin=origin), reduced, n_classes))
    learners.append(
        _learner(replace(start, name="denoised"), reduced, n_classes, denoise=True, with_metric=False)
    )
    learners.append(_learner(replace(start, name="denoised metric"), reduced, n_classes, denoise=True))
    return learners
