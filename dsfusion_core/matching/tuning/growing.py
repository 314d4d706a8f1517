"""Carry a matcher over to a library that has grown. Its descriptions stay, so that described templates do too."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dsfusion_core.matching.damage import VECTOR_DAMAGE
from dsfusion_core.matching.descriptions.base import Description, FittedDescription, Learner
from dsfusion_core.matching.descriptions.in_place import InPlace, edges_learner, linear_learners
from dsfusion_core.matching.descriptions.metric import class_means
from dsfusion_core.matching.descriptions.shape import Shape, shape_learner
from dsfusion_core.matching.library import Library
from dsfusion_core.matching.matcher import Matcher
from dsfusion_core.matching.prototypes import Prototypes
from dsfusion_core.matching.series.description import SeriesDescription
from dsfusion_core.matching.series.projection import fit_series_projection
from dsfusion_core.matching.shapes import is_picture
from dsfusion_core.matching.sources import Sources
from dsfusion_core.matching.tuning import fitting, images, series
from dsfusion_core.matching.tuning.design import ChosenView, Design
from dsfusion_core.matching.tuning.fitting import Sample, calibrate_design
from dsfusion_core.matching.tuning.held_out import HeldOutResult, Split, draw_rank
from dsfusion_core.matching.tuning.origin import Origin, sample_for
from dsfusion_core.matching.tuning.pruning import PRUNED_FROM

# Unseen sources probe a large library if they give this share of the usual probes, and hold the new classes
# at this share of their rate in the sample. Chosen by hand.
_ENOUGH = 0.5


def _renumbered(description: Description, positions: np.ndarray, n_classes: int) -> Description:
    """For a larger frame, in which the old classes have these positions. Only a denoiser knows of classes."""
    if not isinstance(description, InPlace) or description.denoiser is None:
        return description
    old = description.denoiser
    means = np.zeros((n_classes, old.means.shape[1]), old.means.dtype)
    means[positions] = old.means
    has_mean = np.zeros(n_classes, bool)
    has_mean[positions] = old.has_mean
    own_filters = {int(positions[own_class]): own for own_class, own in old.own_filters.items()}
    return replace(
        description, denoiser=replace(old, means=means, has_mean=has_mean, own_filters=own_filters)
    )


def _for_all_classes(description: Description, sample: Sources) -> FittedDescription:
    """Teach a description the sample's new classes, in ways that change no row of an old class's template."""
    if isinstance(description, InPlace) and description.denoiser is not None:
        old = description.denoiser
        reduced = description._before_denoising(sample.templates).reshape(len(sample.classes), -1)
        means, has_mean = class_means(reduced @ old.basis, sample.classes, len(old.means))
        means[old.has_mean] = old.means[old.has_mean]
        description = replace(
            description, denoiser=replace(old, means=means, has_mean=old.has_mean | has_mean)
        )
    described = description.of_templates(sample)
    if isinstance(description, Shape):
        description = replace(description, prototypes=Prototypes.of(described))
    return FittedDescription(description, described)


def _relearning(
    description: Description, seen: Sources, n_classes: int
) -> Callable[[np.ndarray], Description] | None:
    """How to learn such a description from a mask of the sources; None if it learns nothing from labels."""
    if isinstance(description, SeriesDescription):
        features = seen.with_templates(description.features(seen.templates))

        def project(keep: np.ndarray) -> Description:
            rows = features.select(keep)
            projection = fit_series_projection(rows.templates, rows.classes, n_classes)
            return replace(description, projection=projection)

        return project

    learners = []
    if isinstance(description, Shape):
        learners = [shape_learner(seen, n_classes)]
    elif isinstance(description, InPlace) and description.edges:
        learners = [edges_learner(seen, n_classes)]
    elif isinstance(description, InPlace) and description.name != "plain":
        learners = linear_learners(seen, n_classes, description.conversion)
    alike = [learner for learner in learners if learner.name == description.name]
    return (lambda keep: alike[0].fit(keep).description) if alike else None


@dataclass(frozen=True, eq=False)
class _KeptDescription:
    """Gives a kept description to the whole sample, and a stand-in to a fold.

    A template that a description was learned from fits it too well. So a fold that holds out some of the
    ``seen`` templates learns the description again, from the rest of those alone.
    """

    whole: FittedDescription
    seen: Sources | None
    n_classes: int

    @cached_property
    def _relearn(self) -> Callable[[np.ndarray], Description] | None:
        assert self.seen is not None
        return _relearning(self.whole.description, self.seen, self.n_classes)

    def __call__(self, training: Sources) -> FittedDescription:
        if self.seen is not None:
            keep = np.isin(self.seen.names, training.names)
            if keep.any() and not keep.all() and self._relearn is not None:
                return _for_all_classes(self._relearn(keep), training)
        description, described = self.whole
        return FittedDescription(description, described.select(np.isin(described.names, training.names)))


def _with_unseen_probes(drawn: Sample, library: Library, origin: Origin) -> Sample:
    """Probe a large library only with sources that were not learned from. With too few, the folds serve."""
    probe = drawn.probe_of_library
    if probe is None or probe.without is None:
        return drawn
    n_probing = len(probe.without)
    if origin.has_sources(probe.without).any():
        deeper = library.draw(len(origin.sources) + n_probing, origin.seed)
        unseen = deeper.select(~origin.has_sources(deeper.names))
        if len(unseen) < _ENOUGH * n_probing:
            return replace(drawn, probe_of_library=None)
        held_out = unseen.select(draw_rank(unseen, origin.seed) < n_probing)
        probe = Split.of(library, probe.training, held_out, np.ones(len(library.frame), bool), held_out.names)

    # New classes may have joined only the old sources. But folds cannot tune the index of a very large library.
    new_among_probes = np.mean(~origin.has_classes(probe.truth, library.frame))
    new_in_sample = np.mean(~origin.has_classes(drawn.sources.classes, library.frame))
    if new_among_probes < _ENOUGH * new_in_sample and library.n_templates < PRUNED_FROM:
        return replace(drawn, probe_of_library=None)
    return replace(drawn, probe_of_library=probe)


def _design_like(matcher: Matcher, views: tuple[ChosenView, ...], sample: Sources) -> Design:
    """The design that the matcher was made from, with other views."""
    checks_sign = matcher.main.sign_check is not None
    if matcher.main.is_published:
        return replace(fitting._paper_design(sample), views=views)
    if matcher.takes_series:
        return series._finished(views, [], matcher.invariance)
    if is_picture(sample.templates.shape[1:]):
        return images._design(sample, views, set(matcher.invariance.matters), checks_sign)
    return Design(views, checks_sign, matcher.invariance, VECTOR_DAMAGE)


class Growth:
    """The two steps by which a matcher follows its library.

    First take ``descriptions``, and let the library know the old templates' rows under them. Then call
    ``matcher``. Only a bounded sample is described here.

    Attributes
    ----------
    descriptions : list of Description
        One for each view of the main route. Each gives an old template the row that it had.
    outgrown : str or None
        How little the descriptions were learned from, if a rebuild would do better.
    """

    def __init__(self, library: Library, old: Matcher, old_frame: np.ndarray, origin: Origin) -> None:
        self._library = library
        self._old = old
        self._origin = origin
        self._drawn = _with_unseen_probes(sample_for(library, old, origin.seed), library, origin)
        sample = self._drawn.sources
        positions = np.searchsorted(library.frame, old_frame)
        self._fitted = [
            _for_all_classes(_renumbered(view.description, positions, len(library.frame)), sample)
            for view in old.main.views
        ]
        self.descriptions = [fitted.description for fitted in self._fitted]
        self.outgrown = None if old.main.is_published else origin.outgrown_by(sample, library.frame)

    def matcher(self) -> Matcher:
        """Choose the power again, calibrate on held-out sources, and fit the index."""
        frame = self._library.frame
        sample = self._drawn.sources
        seen = self._origin.part_of(sample, frame)
        views = []
        for view, fitted in zip(self._old.main.views, self._fitted, strict=True):
            learner = Learner(fitted.description.name, sample, _KeptDescription(fitted, seen, len(frame)))
            views.append(ChosenView(learner, view.power, view.weight, view.is_trait, view.usual_fit))

        method = "paper" if self._old.main.is_published else "auto"
        if method == "auto" and self._drawn.folds:
            views[0] = replace(views[0], power=HeldOutResult.of(views[0].learner, self._drawn.folds).power)
        design = _design_like(self._old, tuple(views), sample)
        return calibrate_design(self._drawn, design, method, self._origin.seed)
