"""A second route for noisy images. Noise makes edges everywhere, but plain correlation averages it away."""

from dataclasses import dataclass, replace

import numpy as np

from dsfusion_core.matching.damage import IMAGE_DAMAGE
from dsfusion_core.matching.descriptions.colour import as_grey
from dsfusion_core.matching.descriptions.in_place import plain_learner
from dsfusion_core.matching.sources import Sources
from dsfusion_core.matching.trust.appearance import image_appearance, image_noise
from dsfusion_core.matching.trust.calibration import Calibration
from dsfusion_core.matching.tuning.damaged import (
    Probes,
    as_examples,
    copies_for,
    damaged_copies,
    match_probes,
)
from dsfusion_core.matching.tuning.design import ChosenView, Design
from dsfusion_core.matching.tuning.held_out import HeldOutResult, Split, true_classes
from dsfusion_core.matching.views import Support

# Chosen by hand.
_NOISE = {kind: IMAGE_DAMAGE[kind] for kind in ("noise", "grain")}
_STRENGTHS = tuple(np.linspace(0.15, 0.95, 17).tolist())
_ALSO_DAMAGED_SHARE = 0.04  # of the noisy copies, which first suffer another kind of damage
_NOISIEST_TEMPLATES = (
    0.99  # the quantile of the templates' own noise, under which the main route always serves
)
_LEAST_GAIN = 0.02  # share of the noisy copies that the route must save


@dataclass(frozen=True, eq=False)
class NoisyRoute:
    """The route's design and calibration, the noise from which it serves, and the support that sets its gain."""

    design: Design
    calibration: Calibration
    noise_limit: float
    support: Support
    truth: np.ndarray


def _noisy_split(split: Split, splits: list[Split], main: Design, seed: int) -> Split:
    """The split, with noisy copies in place of its probes."""
    count = max(copies_for(main, split, splits), 2)
    n_damaged = max(round(count * _ALSO_DAMAGED_SHARE), 1)
    whole = Probes(split.probes, split.truth)
    damaged = damaged_copies(whole, main.damage, n_damaged, seed + 1)
    parts = [
        damaged_copies(whole, _NOISE, count - n_damaged, seed + 2, _STRENGTHS),
        damaged_copies(damaged, _NOISE, n_damaged, seed + 3, _STRENGTHS),
    ]
    arrays = np.concatenate([part.arrays for part in parts])
    return replace(split, probes=arrays, truth=np.concatenate([part.truth for part in parts]))


def fit_noisy_route(sample: Sources, splits: list[Split], main: Design, seed: int) -> NoisyRoute | None:
    """None if plain correlation is no better than the main route at any level of noise."""
    noisy_splits = [_noisy_split(split, splits, main, seed) for split in splits]
    truth = true_classes(noisy_splits)
    arrays = np.concatenate([split.probes for split in noisy_splits])
    noise = image_noise(arrays)

    # Match the noisy copies both ways.
    needs_grey = sample.templates.ndim == 4 and "colour" not in main.invariance.matters
    plain = HeldOutResult.of(plain_learner(sample, as_grey if needs_grey else None), noisy_splits)
    by_main = Support.join(
        [match_probes(main, split, Probes(split.probes, split.truth)) for split in noisy_splits]
    )
    plain_is_right = plain.support.log_support.argmax(axis=1) == truth
    main_is_right = by_main.log_support.argmax(axis=1) == truth

    # Set the limit where handing over all the noisier copies saves most.
    noisiest_first = np.argsort(-noise, kind="stable")
    saved = np.cumsum(plain_is_right[noisiest_first]) - np.cumsum(main_is_right[noisiest_first])
    least_limit = np.quantile(
        image_noise(np.concatenate([split.probes for split in splits])), _NOISIEST_TEMPLATES
    )
    saved[noise[noisiest_first] <= least_limit] = 0
    if saved.max() < _LEAST_GAIN * len(truth):
        return None
    noise_limit = min(float(noise[noisiest_first[saved.argmax()]]), 0.999)

    # The route's own examples are the copies that it would serve.
    checks_sign = "polarity" in main.invariance.ignored
    design = Design(
        (ChosenView(plain.learner, plain.power),), checks_sign, measure_appearance=image_appearance
    )
    served = noise > noise_limit
    support = plain.support.take(served)
    examples = as_examples(design, Probes(arrays[served], truth[served]), support, is_damaged=False)
    calibration = Calibration.fit(examples, allows_new=True)  # here a new class is mostly noise alone
    if calibration is None:
        return None
    return NoisyRoute(design, calibration, noise_limit, support, truth[served])
