"""Choose how to describe series, and how much each description counts."""

from functools import partial

import numpy as np

from dsfusion_core.matching.descriptions.in_place import linear_learners, plain_learner
from dsfusion_core.matching.invariance import Invariance
from dsfusion_core.matching.series.damage import SERIES_DAMAGE
from dsfusion_core.matching.series.description import POWER, series_learners
from dsfusion_core.matching.series.features import LEVEL
from dsfusion_core.matching.series.preparation import stretched
from dsfusion_core.matching.sources import Sources
from dsfusion_core.matching.trust.appearance import series_appearance
from dsfusion_core.matching.trust.regression import fit_score_weights
from dsfusion_core.matching.tuning.design import ChosenView, Design
from dsfusion_core.matching.tuning.held_out import HeldOutResult, Split, soft_misses, true_classes
from dsfusion_core.matching.tuning.rivals import best_of, is_clearly_better
from dsfusion_core.matching.tuning.signs import sign_matters

# Chosen on simulated series, and on sets of the UCR and UEA archives other than the benchmark's.
_USUAL_WEIGHTS = {"shape": 1.0, "detail": 0.5, "unstretched shape": 0.5, LEVEL: 0.0}
_FORCED_LEVEL_WEIGHT = 1.0
_STANDARD_ERRORS = 1.5  # by which other weights must beat the usual ones
_LEAST_WEIGHT = 0.05  # against the heaviest; a lighter description is not worth its time
_USUAL_FIT_QUANTILE = 0.1
# Describing a series takes milliseconds, so fewer damaged copies are made than of images.
_MOST_COPIED_VALUES = 1 << 20


def _views(results: list[HeldOutResult], weights: np.ndarray) -> tuple[ChosenView, ...]:
    """The descriptions that count. Shape always does, since it says best how well a candidate fits."""
    weights = weights / max(weights.max(), 1e-12)
    weights[0] = max(weights[0], _LEAST_WEIGHT)
    views = []
    for result, weight in zip(results, weights, strict=True):
        if weight >= _LEAST_WEIGHT:
            usual_fit = float(np.quantile(result.support.correlations.max(axis=1), _USUAL_FIT_QUANTILE))
            is_trait = result.learner.name == LEVEL
            views.append(ChosenView(result.learner, POWER, float(weight / weights[0]), is_trait, usual_fit))
    return tuple(views)


def _finished(views: tuple[ChosenView, ...], splits: list[Split], asked: Invariance) -> Design:
    """For a series, "position" is its shift in time, and "size" its offset and amplitude."""
    names = {view.learner.name for view in views}
    matters = []
    if "shape" not in names:
        matters.append("position")
    if LEVEL in names:
        matters.append("size")
    if sign_matters(Design(views), splits, asked):
        matters.append("polarity")
    ignored = [trait for trait in ("position", "size", "polarity") if trait not in matters]
    damage = {kind: apply for kind, apply in SERIES_DAMAGE.items() if kind != "gain" or LEVEL not in names}
    return Design(
        views,
        checks_sign="polarity" in ignored,
        invariance=Invariance(tuple(matters), tuple(ignored)),
        damage=damage,
        measure_appearance=series_appearance,
        takes_series=True,
        most_copied_values=_MOST_COPIED_VALUES,
    )


def choose_for_series(
    sample: Sources, n_classes: int, splits: list[Split], asked: Invariance, seed: int
) -> Design:
    """Fuse the descriptions of series with their usual weights, unless the probes clearly favour another way."""
    learners = series_learners(sample, n_classes, seed)
    learners = [learner for learner in learners if learner.name != LEVEL or "size" not in asked.ignored]
    usual = _USUAL_WEIGHTS | ({LEVEL: _FORCED_LEVEL_WEIGHT} if "size" in asked.matters else {})
    weights = np.array([usual[learner.name] for learner in learners])
    if not splits:
        views = [
            ChosenView(learner, POWER, usual[learner.name], learner.name == LEVEL) for learner in learners
        ]
        return _finished(tuple(view for view in views if view.weight), splits, asked)

    truth = true_classes(splits)
    results = [HeldOutResult.of(learner, splits) for learner in learners]
    scores = [result.support.log_support for result in results]
    misses = soft_misses(np.tensordot(weights, scores, 1), truth)
    learned_weights = fit_score_weights(scores, truth)
    learned_misses = soft_misses(np.tensordot(learned_weights, scores, 1), truth)
    if "size" not in asked.matters and is_clearly_better(learned_misses, misses, _STANDARD_ERRORS):
        weights = learned_weights
        misses = learned_misses

    # Series that are well aligned may be matched best sample by sample.
    if "position" not in asked.ignored:
        conversion = partial(stretched, length=sample.templates.shape[-1])
        rivals = [plain_learner(sample, conversion), *linear_learners(sample, n_classes, conversion)]
        in_place = best_of(rivals, splits)
        if "position" in asked.matters or is_clearly_better(
            soft_misses(in_place.support.log_support, truth), misses
        ):
            return _finished((ChosenView(in_place.learner, in_place.power),), splits, asked)
    return _finished(_views(results, weights), splits, asked)
