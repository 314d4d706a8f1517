"""Choose a description, a power and a gain, and calibrate, by holding sources out. Candidates play no part."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dsfusion_core.foundation.errors import check_choice
from dsfusion_core.matching.descriptions.description import PLAIN, Description, fit_descriptions
from dsfusion_core.matching.descriptions.edges import noise_share
from dsfusion_core.matching.evidence_sums import EvidenceSums
from dsfusion_core.matching.held_out import HeldOutResult
from dsfusion_core.matching.library import Library, Query
from dsfusion_core.matching.matcher import MOST_STATE_VALUES, Matcher
from dsfusion_core.matching.sources import Sources, draw_order

METHODS = ("auto", "paper")

# These sizes keep tuning to a few seconds, and its sample to 128 MB of float32.
_SAMPLE_TEMPLATES = 8_000
_SAMPLE_VALUES = 1 << 25
_PROBES = 1_500
_FOLDS = 5
_MISSES = 30  # that calibration needs to learn from
# With one source nothing can be held out. These are middling values among those that tuning finds.
_UNTUNED = Matcher(PLAIN, power=32, gain=5.0)
# Noise makes edges everywhere. Past this share of a candidate's variance, plain correlation does better.
_NOISE_LIMIT = 0.75

Results = dict[tuple[str, int | None], HeldOutResult]
"""By the description's name and the power."""


@dataclass(frozen=True)
class _Probes:
    """Held-out templates, and their classes."""

    arrays: np.ndarray
    truth: np.ndarray


@dataclass(frozen=True)
class _SampleSizes:
    """How many sources to fit to and, in a library too large to use whole, how many others to probe it with."""

    fitting: int
    probing: int


def _most_probes(n_classes: int) -> int:
    return min(_PROBES, MOST_STATE_VALUES // n_classes)


def _probes(held_out: Sources, n_classes: int) -> _Probes:
    shuffled = np.random.default_rng(0).permutation(len(held_out.classes))
    rows = np.sort(shuffled[: _most_probes(n_classes)])
    return _Probes(held_out.templates[rows], held_out.classes[rows])


def _draw_rank(sources: Sources, seed: int) -> np.ndarray:
    return np.argsort(np.argsort(draw_order(sources.names, seed)))


def _folds(sample: Sources, n_classes: int, seed: int) -> Iterator[tuple[Sources, _Probes]]:
    """The training sources of each fold, and its probes of the classes that those have."""
    n_folds = min(_FOLDS, len(sample))
    fold_of_source = _draw_rank(sample, seed) * n_folds // len(sample)
    for fold in range(n_folds):
        training = sample.select(fold_of_source != fold)
        probes = _probes(sample.select(fold_of_source == fold), n_classes)
        has_template = np.isin(probes.truth, training.classes)
        if has_template.any():
            yield training, _Probes(probes.arrays[has_template], probes.truth[has_template])


def _results(description: Description, query: Query, sums: list[EvidenceSums], truth: np.ndarray) -> Results:
    powers = query.powers or (None,)
    return {
        (description.name, power): HeldOutResult.of(description, power, sums_at_power, truth)
        for power, sums_at_power in zip(powers, sums, strict=True)
    }


def _best(results: Iterable[HeldOutResult]) -> HeldOutResult:
    return min(results, key=HeldOutResult.error)


def _best_of(name: str, results: Results) -> HeldOutResult:
    return _best(result for result in results.values() if result.description.name == name)


def _try_fold(training: Sources, probes: _Probes, n_classes: int, method: str, only: str | None) -> Results:
    """Try every description on one fold, or ``only`` that of the given name."""
    fitted = [(PLAIN, training)] if method == "paper" else fit_descriptions(training, n_classes, only)
    results: Results = {}
    for description, described in fitted:
        if only in (None, description.name):
            powers = () if method == "paper" else description.powers
            query = Query(description.of_candidates(probes.arrays), n_classes, powers)
            results |= _results(description, query, query.map_sources([described]), probes.truth)
    return results


def _cross_validate(
    sample: Sources, n_classes: int, seed: int, method: str, wanted_misses: float
) -> tuple[str, Results]:
    """The name of the best description, and every description's results, over as many folds as give enough probes.

    The best one then goes on alone through further folds, until it has missed ``wanted_misses`` times.
    """
    results: Results = {}
    winner = PLAIN.name
    is_settled = False
    n_probes = 0
    for training, probes in _folds(sample, n_classes, seed):
        pooled = _try_fold(training, probes, n_classes, method, only=winner if is_settled else None)
        if n_probes:
            pooled = {key: results[key] + result for key, result in pooled.items() if key in results}
        if not pooled:
            break
        results = results | pooled if is_settled else pooled
        n_probes += len(probes.truth)

        leader = _best(pooled.values())
        winner = leader.description.name
        is_settled = n_probes >= _most_probes(n_classes)
        if is_settled and (leader.misses >= wanted_misses or n_probes * n_classes >= MOST_STATE_VALUES):
            break
    return winner, results


def _probe_library(
    library: Library, description: Description, powers: tuple[int, ...], held_out: Sources
) -> Results:
    """Match probes against all the other sources, since the best power and the accuracy rise with their number."""
    n_classes = len(library.frame)
    probes = _probes(held_out, n_classes)
    query = Query(description.of_candidates(probes.arrays), n_classes, powers, without=held_out.names)
    return _results(description, query, library.fuse(description, query), probes.truth)


def _sample_sizes(library: Library) -> _SampleSizes:
    templates_per_source = library.n_templates / library.n_sources
    room = min(library.n_sources, int(_SAMPLE_VALUES / math.prod(library.shape) / templates_per_source))
    fitting = max(_FOLDS, int(_SAMPLE_TEMPLATES / templates_per_source))
    probing = math.ceil(_PROBES / templates_per_source)
    if library.n_sources <= min(room, fitting + 2 * probing) or room < _FOLDS:
        return _SampleSizes(fitting=room, probing=0)
    probing = min(probing, room // _FOLDS)
    return _SampleSizes(fitting=min(fitting, room - probing), probing=probing)


def _fit_paper(library: Library, sizes: _SampleSizes, seed: int) -> Matcher:
    """The published method has nothing to tune, so this only calibrates it."""
    if sizes.probing:
        results = _probe_library(library, PLAIN, (), library.draw(sizes.probing, seed))
    else:
        sample = library.draw(sizes.fitting, seed)
        _, results = _cross_validate(sample, len(library.frame), seed, "paper", wanted_misses=np.inf)
    if not results:
        return Matcher()
    return _best(results.values()).matcher(PLAIN)


def _fit_auto(library: Library, sizes: _SampleSizes, seed: int) -> Matcher:
    n_classes = len(library.frame)
    drawn = library.draw(sizes.fitting + sizes.probing, seed)
    is_probe = _draw_rank(drawn, seed) < sizes.probing
    sample = drawn.select(~is_probe)

    # Choose the description, and fit it to the whole sample.
    wanted_misses = 0 if sizes.probing else _MISSES
    winner, results = _cross_validate(sample, n_classes, seed, "auto", wanted_misses)
    if not results:
        return _UNTUNED
    fitted = (description for description, _ in fit_descriptions(sample, n_classes, only=winner))
    description = next((description for description in fitted if description.name == winner), PLAIN)

    # Choose the power and the gain, and calibrate.
    if sizes.probing:
        best = _best(
            _probe_library(library, description, description.powers, drawn.select(is_probe)).values()
        )
    else:
        best = _best_of(description.name, results)
    matcher = best.matcher(description)

    # Edges from clean templates cannot match noisy candidates, which fall back on plain correlation.
    if not description.edges or description.denoiser:
        return matcher
    noisiest_templates = float(np.quantile(noise_share(sample.templates), 0.99))
    fallback = _best_of(PLAIN.name, results).matcher(PLAIN)
    return replace(matcher, fallback=fallback, noise_limit=max(_NOISE_LIMIT, noisiest_templates))


def fit_matcher(library: Library, method: str, seed: int) -> Matcher:
    """Tune and calibrate the method "auto" or "paper" on a library."""
    check_choice("method", method, METHODS)
    sizes = _sample_sizes(library)
    if method == "paper":
        return _fit_paper(library, sizes, seed) if sizes.fitting > 1 else Matcher()
    return _fit_auto(library, sizes, seed) if sizes.fitting > 1 else _UNTUNED
