"""Choose descriptions, powers and a gain, and calibrate, by holding sources out. Candidates play no part."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax

from dsfusion_core.foundation.errors import InputError, check_choice
from dsfusion_core.matching.damage import IMAGE_DAMAGE, VECTOR_DAMAGE
from dsfusion_core.matching.descriptions.base import FittedDescription, Learner
from dsfusion_core.matching.descriptions.in_place import is_denoised, linear_learners, plain_learner
from dsfusion_core.matching.invariance import Invariance
from dsfusion_core.matching.library import Library
from dsfusion_core.matching.matcher import Matcher, Route
from dsfusion_core.matching.series.preparation import check_series, looks_like_series
from dsfusion_core.matching.shapes import could_be_series, is_image, is_picture
from dsfusion_core.matching.sources import Sources
from dsfusion_core.matching.trust.appearance import image_appearance, image_noise
from dsfusion_core.matching.trust.calibration import Calibration
from dsfusion_core.matching.trust.discount import Discount
from dsfusion_core.matching.trust.examples import LabelledClues
from dsfusion_core.matching.tuning.damaged import (
    Probes,
    as_examples,
    copies_for,
    damaged_copies,
    match_probes,
    matched_examples,
)
from dsfusion_core.matching.tuning.design import ChosenView, Design
from dsfusion_core.matching.tuning.held_out import (
    FOLDS,
    PROBES,
    Split,
    cross_validation,
    draw_rank,
    true_classes,
)
from dsfusion_core.matching.tuning.images import choose_for_images
from dsfusion_core.matching.tuning.noisy import NoisyRoute, fit_noisy_route
from dsfusion_core.matching.tuning.pruning import tune_on_library, wide_enough
from dsfusion_core.matching.tuning.rivals import UNTUNED_POWER, best_of
from dsfusion_core.matching.tuning.series import choose_for_series
from dsfusion_core.matching.views import Support

METHODS = ("auto", "paper")

# These sizes keep tuning to a few seconds, and its sample to 128 MB of float32.
_SAMPLE_TEMPLATES = 8_000
_SAMPLE_SERIES = 1_000  # their features are many, and slower to find
_SERIES_PROBES = 400
_SAMPLE_VALUES = 1 << 25
_UNTUNED_GAIN = 5.0  # a middling value among those that tuning finds
_LOG_GAIN_BOUNDS = (0, 9)
_NOTHING_ASKED = Invariance()


@dataclass(frozen=True, eq=False)
class Sample:
    """The sources that descriptions are learned from and, in a library too large to use whole, others to probe it."""

    sources: Sources
    folds: list[Split]
    probe_of_library: Split | None


def draw_sample(library: Library, seed: int, of_series: bool = False) -> Sample:
    """The seeded sample that tuning learns from. Series take a smaller one."""
    most_templates = _SAMPLE_SERIES if of_series else _SAMPLE_TEMPLATES
    n_probes = _SERIES_PROBES if of_series else PROBES
    templates_per_source = library.n_templates / library.n_sources
    room = max(
        1, min(library.n_sources, int(_SAMPLE_VALUES / math.prod(library.shape) / templates_per_source))
    )
    n_fitting = max(FOLDS, int(most_templates / templates_per_source))
    n_probing = math.ceil(n_probes / templates_per_source)
    if library.n_sources <= min(room, n_fitting + 2 * n_probing) or room < FOLDS:
        sample = library.draw(room, seed)
        return Sample(sample, cross_validation(sample, library.frame, seed, n_probes), None)

    n_probing = min(n_probing, room // FOLDS)
    drawn = library.draw(min(n_fitting + n_probing, room), seed)
    is_probing = draw_rank(drawn, seed) < n_probing
    sample = drawn.select(~is_probing)
    held_out = drawn.select(is_probing)
    every_class = np.ones(len(library.frame), bool)
    probe = Split.of(library, np.ones(len(sample), bool), held_out, every_class, held_out.names)
    return Sample(sample, cross_validation(sample, library.frame, seed, n_probes), probe)


def _paper_design(sample: Sources) -> Design:
    """The published method has nothing to choose. It is only calibrated."""
    views = (ChosenView(plain_learner(sample), power=None),)
    if is_picture(sample.templates.shape[1:]):
        return Design(views, damage=IMAGE_DAMAGE, measure_appearance=image_appearance)
    return Design(views, damage=VECTOR_DAMAGE)


def are_series(library: Library, sample: Sources) -> bool:
    """Whether to take the arrays as series. Bytes that could be images are not, nor are values with no order."""
    if library.has_gaps:
        return True
    if not could_be_series(library.shape):
        return False
    length = library.shape[-1]
    is_flattened_square = len(library.shape) == 1 and math.isqrt(length) ** 2 == length
    if sample.templates.dtype == np.uint8 and (is_image(library.shape) or is_flattened_square):
        return False
    return looks_like_series(sample.templates)


def _vector_design(sample: Sources, n_classes: int, folds: list[Split], asked: Invariance) -> Design:
    view = ChosenView(plain_learner(sample), UNTUNED_POWER)
    if folds:
        best = best_of([view.learner, *linear_learners(sample, n_classes)], folds)
        view = ChosenView(best.learner, best.power)
    if "polarity" in asked.ignored:
        return Design(
            (view,), checks_sign=True, invariance=Invariance(ignored=("polarity",)), damage=VECTOR_DAMAGE
        )
    return Design((view,), damage=VECTOR_DAMAGE)


def _choose(library: Library, method: str, seed: int, asked: Invariance) -> tuple[Sample, Design]:
    """Draw a sample, and choose the views by cross-validation within it."""
    n_classes = len(library.frame)
    drawn = draw_sample(library, seed)
    if method == "paper":
        return drawn, _paper_design(drawn.sources)
    if are_series(library, drawn.sources):
        check_series(library.shape)
        fewer = draw_sample(library, seed, of_series=True)
        design = choose_for_series(fewer.sources, n_classes, fewer.folds, asked, seed)

        # Values that are best matched in place, such as flattened images, gain from the larger sample.
        if (
            library.n_templates <= _SAMPLE_SERIES
            or library.has_gaps
            or "position" not in design.invariance.matters
        ):
            return fewer, design
    if is_picture(library.shape):
        return drawn, choose_for_images(drawn.sources, n_classes, drawn.folds, asked)
    return drawn, _vector_design(drawn.sources, n_classes, drawn.folds, asked)


def _best_gain(support: Support, truth: np.ndarray) -> float:
    """The gain under which the normalised plausibilities best predict the truth."""
    doubt = 1 / (len(truth) + 2)  # Laplace's rule, so that a faultless trial gives a finite gain

    def log_loss(log_gain: float) -> float:
        logs = log_softmax(np.exp(log_gain) * support.weights, axis=1)
        return float(-(1 - doubt) * logs[np.arange(len(truth)), truth].mean() - doubt * logs.mean())

    best = minimize_scalar(log_loss, bounds=_LOG_GAIN_BOUNDS, method="bounded")
    return round(float(np.exp(best.x)), 2)


def _damaged_examples(
    design: Design, splits: list[Split], noise_limit: float, seed: int
) -> list[LabelledClues]:
    """Match damaged copies of the probes, less those that the noisy route would take."""
    examples = []
    for split in splits:
        copies = damaged_copies(
            Probes(split.probes, split.truth), design.damage, copies_for(design, split, splits), seed
        )
        if noise_limit < np.inf:
            on_route = image_noise(copies.arrays) <= noise_limit
            copies = Probes(copies.arrays[on_route], copies.truth[on_route])
        examples += matched_examples(design, split, copies, is_damaged=True)
    return examples


def _noisy_route(drawn: Sample, design: Design, seed: int) -> NoisyRoute | None:
    """Only the edges of clean templates need one."""
    main = design.views[0].learner
    has_edges = not design.takes_series and main.name in ("shape", "edges")
    if not has_edges or is_denoised(drawn.folds[0].fit(main).description):
        return None
    return fit_noisy_route(drawn.sources, drawn.folds, design, seed)


def _calibrated_route(
    splits: list[Split],
    fit: Callable[[Learner], FittedDescription],
    noise_limit: float,
    method: str,
    seed: int,
    design: Design,
) -> tuple[Route, float]:
    """The main route, calibrated on the probes, whole and damaged; and the share of whole ones that were right."""
    probes = Probes(np.concatenate([split.probes for split in splits]), true_classes(splits))
    support = Support.join(
        [match_probes(design, split, Probes(split.probes, split.truth)) for split in splits]
    )
    parts = [as_examples(design, probes, support, is_damaged=False)]
    for split in splits:
        parts += matched_examples(
            design, split, Probes(split.spare_probes, split.spare_truth), is_damaged=False
        )
    whole = LabelledClues.join(parts)

    splits = [split.with_spare_probes() for split in splits]
    examples = LabelledClues.join([whole, *_damaged_examples(design, splits, noise_limit, seed)])
    route = replace(design.route(fit), calibration=Calibration.fit(examples, allows_new=method == "auto"))
    if method == "auto":
        discount = Discount.untested() if route.calibration is None else Discount.fit(whole.clues)
        route = replace(route, gain=_best_gain(support, probes.truth), discount=discount)
    return route, int(whole.is_right.sum()) / len(true_classes(splits))


def fit_matcher(library: Library, method: str, seed: int, asked: Invariance = _NOTHING_ASKED) -> Matcher:
    """Tune and calibrate the method "auto" or "paper" on a library. ``asked`` overrules what "auto" decides."""
    check_choice("method", method, METHODS)
    if method == "paper" and asked != _NOTHING_ASKED:
        raise InputError(
            "The method 'paper' correlates the arrays as they are, so it cannot ignore or weigh a trait."
        )

    drawn, design = _choose(library, method, seed, asked)
    return calibrate_design(drawn, design, method, seed)


def calibrate_design(drawn: Sample, design: Design, method: str, seed: int) -> Matcher:
    """The second half of tuning: learn the chosen descriptions, suit them to the library, and calibrate."""
    sample = drawn.sources
    folds = drawn.folds
    matcher = Matcher(
        measure_appearance=design.measure_appearance,
        invariance=design.invariance,
        takes_series=design.takes_series,
    )

    @cache
    def fit_to_sample(learner: Learner) -> FittedDescription:
        if drawn.probe_of_library is not None:
            return drawn.probe_of_library.fit(learner)
        return learner.fit(np.ones(len(sample), bool))

    if not folds:
        route = design.route(fit_to_sample)
        if method == "auto":
            route = replace(route, gain=_UNTUNED_GAIN, discount=Discount.untested())
        return replace(matcher, routes=(route,))

    # Accuracy rises with the number of sources, so a library that is larger than the sample is probed whole.
    # That is work for the executors, and the noisy route is learned from the sample meanwhile.
    splits = folds if drawn.probe_of_library is None else [drawn.probe_of_library]
    with ThreadPoolExecutor(1) as thread:
        learning = thread.submit(_noisy_route, drawn, design, seed)
        if drawn.probe_of_library is not None and method == "auto":
            design = tune_on_library(design, drawn.probe_of_library, seed)
        noisy = learning.result()
    noise_limit = np.inf if noisy is None else noisy.noise_limit

    # Only a calibrated route can show whether its search is wide enough. A wider one is calibrated again.
    calibrated = partial(_calibrated_route, splits, fit_to_sample, noise_limit, method, seed)
    route, accuracy = calibrated(design)
    if drawn.probe_of_library is not None and route.calibration is not None:
        wider = wide_enough(design, drawn.probe_of_library, route.calibration.confidence, seed)
        if wider is not design:
            route, accuracy = calibrated(wider)
    matcher = replace(matcher, routes=(route,), held_out_accuracy=accuracy)
    if noisy is None or route.calibration is None or route.discount is None:
        return matcher

    # Whatever takes the noisy route is far from every whole template.
    second = replace(
        noisy.design.route(fit_to_sample),
        gain=_best_gain(noisy.support, noisy.truth),
        discount=replace(route.discount, half_distance=-np.inf),
        calibration=noisy.calibration,
    )
    return replace(matcher, routes=(route, second), noise_limit=noise_limit)
