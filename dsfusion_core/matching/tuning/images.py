"""Choose how to describe images, and decide which of their traits tell the classes apart."""

from dataclasses import dataclass

import numpy as np

from dsfusion_core.matching.damage import IMAGE_DAMAGE
from dsfusion_core.matching.descriptions.base import Learner
from dsfusion_core.matching.descriptions.colour import as_grey
from dsfusion_core.matching.descriptions.in_place import (
    are_noisy,
    edges_learner,
    linear_learners,
    plain_learner,
)
from dsfusion_core.matching.descriptions.shape import are_figures, shape_learner
from dsfusion_core.matching.descriptions.traits import POWER as TRAIT_POWER
from dsfusion_core.matching.descriptions.traits import trait_learners
from dsfusion_core.matching.invariance import TRAITS, Invariance
from dsfusion_core.matching.sources import Sources
from dsfusion_core.matching.trust.appearance import image_appearance, image_noise
from dsfusion_core.matching.tuning.design import ChosenView, Design
from dsfusion_core.matching.tuning.held_out import HeldOutResult, Split, soft_misses, true_classes
from dsfusion_core.matching.tuning.rivals import UNTUNED_POWER, best_of, is_clearly_better
from dsfusion_core.matching.tuning.signs import sign_matters
from dsfusion_core.matching.tuning.twins import parts_twins, twin_classes

# Chosen on the first 8,000 MNIST digits, the first 800 fonts of Chars74K, and simulated Latin alphabets.
_GOOD_ENOUGH = 0.03  # with a held-out error under this, shape is taken and nothing else is tried
_NOISY_FROM = 0.3  # share of the templates' variance, from which shape is no longer preferred
_CLASS_GAIN = 0.15  # a trait matters if it saves this share of some class's probes from a miss,
_STANDARD_ERRORS = 2.5  # and by this many standard errors,
_PLAIN_GAIN = 0.6  # or, where the probes are too few for that, this share of all the misses,
_LEAST_SAVED = 1.5  # and at least this many
_WEIGHTS_TRIED = (0.01, 0.02, 0.04, 0.08, 0.16, 0.32, 0.64)
_TIE_SHARE = 0.05  # errors within this share of each other tie,
_TIE_ERROR = 0.001  # and so do those within this
_UNTUNED_WEIGHT = 0.32  # what tuning finds from a few sources
_FORCED_WEIGHT = 0.08  # the least weight of a trait that the user names, or that parts twins

_POSE = ("position", "size", "aspect", "turn")
# A kind of damage that changes a trait is no damage where the trait tells the classes apart.
_CHANGED_BY = {
    "shift": "position",
    "shrink": "size",
    "squeeze": "aspect",
    "turn": "turn",
    "invert": "polarity",
}


@dataclass(frozen=True, eq=False)
class _Choice:
    """Views, and the log support that they give the probes."""

    views: tuple[ChosenView, ...]
    log_support: np.ndarray


def _tells_classes_apart(before: np.ndarray, after: np.ndarray, truth: np.ndarray) -> bool:
    """From the probes' misses without a trait and with it."""
    gains = before - after
    sizes = np.maximum(np.bincount(truth), 1)
    mean_gains = np.bincount(truth, gains) / sizes
    standard_errors = np.sqrt(np.bincount(truth, gains**2)) / sizes
    is_sure = (mean_gains >= _CLASS_GAIN) & (mean_gains >= _STANDARD_ERRORS * standard_errors)
    is_plain = (
        gains.sum() >= max(_PLAIN_GAIN * before.sum(), _LEAST_SAVED) and mean_gains.max() >= _CLASS_GAIN
    )
    return bool(gains.sum() > 0 and (is_sure.any() or is_plain))


def _with_trait(choice: _Choice, trait: HeldOutResult, truth: np.ndarray, least_weight: float) -> _Choice:
    """Add a trait at the weight that saves most probes, the middle one of those that tie."""
    weights = [weight for weight in _WEIGHTS_TRIED if weight >= least_weight]
    fused = [choice.log_support + weight * trait.support.log_support for weight in weights]
    errors = np.array([soft_misses(log_support, truth).mean() for log_support in fused])
    tied = np.flatnonzero(errors <= (1 + _TIE_SHARE) * errors.min() + _TIE_ERROR)
    best = tied[(len(tied) - 1) // 2]
    view = ChosenView(trait.learner, trait.power, weights[best], is_trait=True)
    return _Choice((*choice.views, view), fused[best])


def _evident_traits(learners: list[Learner], twins: np.ndarray, asked: Invariance) -> list[str]:
    """Those that the user names, and for each pair of twin classes the first trait that parts it."""
    names = {learner.name for learner in learners if learner.name in asked.matters}
    for pair in twins:
        parting = [learner.name for learner in learners if parts_twins(learner, pair)]
        if parting and not names.intersection(parting):
            names.add(parting[0])
    return [learner.name for learner in learners if learner.name in names]


def _shape_and_traits(sample: Sources, n_classes: int, splits: list[Split], asked: Invariance) -> _Choice:
    """Shape and the evident traits; then one by one the trait that helps most, while any tells classes apart."""
    truth = true_classes(splits)
    shape = HeldOutResult.of(shape_learner(sample, n_classes), splits)
    choice = _Choice((ChosenView(shape.learner, shape.power),), shape.support.log_support)
    misses = soft_misses(choice.log_support, truth)
    worst_class = np.max(np.bincount(truth, misses) / np.maximum(np.bincount(truth), 1))
    twins = twin_classes(shape.learner, n_classes)
    if worst_class < _CLASS_GAIN and not asked.matters and len(twins) == 0:
        return choice

    learners = [learner for learner in trait_learners(sample) if learner.name not in asked.ignored]
    untried = {learner.name: HeldOutResult.of(learner, splits) for learner in learners}
    for name in _evident_traits(learners, twins, asked):
        choice = _with_trait(choice, untried.pop(name), truth, _FORCED_WEIGHT)
    while untried:
        before = soft_misses(choice.log_support, truth)
        tried = {name: _with_trait(choice, trait, truth, 0) for name, trait in untried.items()}
        after = {name: soft_misses(found.log_support, truth) for name, found in tried.items()}
        helpful = [name for name in untried if _tells_classes_apart(before, after[name], truth)]
        if not helpful:
            break
        best = min(helpful, key=lambda name: after[name].mean())
        choice = tried[best]
        del untried[best]
    return choice


def _traits_of(sample: Sources) -> list[str]:
    has_colour = sample.templates.ndim == 4
    return [trait for trait in TRAITS if has_colour or trait != "colour"]


def _design(sample: Sources, views: tuple[ChosenView, ...], matters: set[str], checks_sign: bool) -> Design:
    traits = _traits_of(sample)
    invariance = Invariance(
        matters=tuple(trait for trait in traits if trait in matters),
        ignored=tuple(trait for trait in traits if trait not in matters),
    )
    named = {view.learner.name for view in views if view.is_trait}
    if checks_sign or "polarity" in matters:
        named.add("polarity")  # a negative is turned back before it is matched, or is of another class
    damage = {kind: apply for kind, apply in IMAGE_DAMAGE.items() if _CHANGED_BY.get(kind) not in named}
    return Design(views, checks_sign, invariance, damage, image_appearance)


def _shape_design(sample: Sources, views: tuple[ChosenView, ...]) -> Design:
    return _design(sample, views, {view.learner.name for view in views if view.is_trait}, checks_sign=False)


def _in_place_design(sample: Sources, view: ChosenView, splits: list[Split], asked: Invariance) -> Design:
    """Where every pixel keeps its place, the pose and the light count. Negatives may still be turned back."""
    matters = {*_POSE, "light"}
    if view.learner.name != "edges" and "colour" not in asked.ignored:
        matters.add("colour")
    if sign_matters(Design((view,)), splits, asked):
        matters.add("polarity")
    return _design(sample, (view,), matters, checks_sign="polarity" not in matters)


def _best_in_place(sample: Sources, n_classes: int, splits: list[Split], asked: Invariance) -> HeldOutResult:
    conversion = as_grey if sample.templates.ndim == 4 and "colour" in asked.ignored else None
    learners = [plain_learner(sample, conversion), *linear_learners(sample, n_classes, conversion)]
    if "colour" not in asked.matters or sample.templates.ndim == 3:
        learners.insert(1, edges_learner(sample, n_classes))
    return best_of(learners, splits)


def _untuned(sample: Sources, n_classes: int, asked: Invariance, uses_shape: bool) -> Design:
    if not uses_shape:
        return _in_place_design(sample, ChosenView(plain_learner(sample), UNTUNED_POWER), [], asked)
    shape = shape_learner(sample, n_classes)
    learners = [learner for learner in trait_learners(sample) if learner.name not in asked.ignored]
    evident = _evident_traits(learners, twin_classes(shape, n_classes), asked)
    views = [ChosenView(shape, UNTUNED_POWER)]
    for learner in learners:
        if learner.name in evident:
            views.append(ChosenView(learner, TRAIT_POWER, _UNTUNED_WEIGHT, is_trait=True))
    return _shape_design(sample, tuple(views))


def choose_for_images(sample: Sources, n_classes: int, splits: list[Split], asked: Invariance) -> Design:
    """Prefer shape, which forgives most. Take a description in place only if it is clearly better."""
    must_use_shape = any(trait in asked.ignored for trait in (*_POSE, "light"))
    may_use_shape = "light" not in asked.matters
    is_noisy = are_noisy(sample.templates)
    suits_shape = are_figures(sample.templates)
    if not splits:
        return _untuned(sample, n_classes, asked, may_use_shape and (must_use_shape or suits_shape))

    truth = true_classes(splits)
    shape = None
    if may_use_shape and (must_use_shape or suits_shape or not is_noisy):
        shape = _shape_and_traits(sample, n_classes, splits, asked)
        shape_misses = soft_misses(shape.log_support, truth)
        if must_use_shape or (suits_shape and not is_noisy and shape_misses.mean() < _GOOD_ENOUGH):
            return _shape_design(sample, shape.views)

    in_place = _best_in_place(sample, n_classes, splits, asked)
    if shape is not None:
        if np.median(image_noise(splits[0].probes)) > _NOISY_FROM:
            # Noisy probes understate what denoised templates gain on clean candidates, which the error allows for.
            in_place_wins = in_place.error <= shape_misses.mean()
        elif suits_shape:
            in_place_wins = is_clearly_better(soft_misses(in_place.support.log_support, truth), shape_misses)
        else:
            in_place_wins = not is_clearly_better(
                shape_misses, soft_misses(in_place.support.log_support, truth)
            )
        if not in_place_wins:
            return _shape_design(sample, shape.views)
    return _in_place_design(sample, ChosenView(in_place.learner, in_place.power), splits, asked)
