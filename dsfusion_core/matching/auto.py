"""Hold sources out to choose a recipe, a power and a gain, and to calibrate: all from the templates alone."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit, log_softmax

from dsfusion_core.foundation.errors import check_choice
from dsfusion_core.matching.library import Library, Query, lots
from dsfusion_core.matching.method import MOST_STATE_VALUES, Method, support
from dsfusion_core.matching.recipes import PLAIN, Recipe, fit_recipes
from dsfusion_core.matching.sources import Sources
from dsfusion_core.matching.tally import Tally
from dsfusion_core.matching.trust import Calibration, Examples, standing
from dsfusion_core.matching.views import noise_share

METHODS = ("auto", "paper")
_SAMPLE = 8_000  # templates that a recipe is fitted to
_SAMPLE_VALUES = 1 << 25
_PROBES = 1_500
_FOLDS = 5
_MISSES = 30  # that calibration needs to learn from
_UNTUNED = Method(PLAIN, power=32, gain=5.0)
# Noise makes edges everywhere. Past this share of a candidate's variance, plain correlation does better.
_NOISE_LIMIT = 0.75
# Held-out noisy images meet the recipe raw, which costs edges far more than it costs the linear recipes.
# On clean candidates, the ratio of their errors was 0.2 to 0.6 times the ratio on such probes.
_DENOISED_EDGES_HANDICAP = 0.6


@dataclass(frozen=True)
class _Trial:
    """How held-out templates of known class fared: their support (probes, classes) and best correlation."""

    support: np.ndarray
    strength: np.ndarray
    truth: np.ndarray
    handicap: float = 1.0

    def _margins(self) -> np.ndarray:
        logs, rows = standing(self.support, None), np.arange(len(self.truth))
        own = logs[rows, self.truth]
        logs[rows, self.truth] = -np.inf
        return own - logs.max(axis=1)

    def error(self) -> float:
        """The error rate, with near misses counted in part: a plain count is too coarse to rank by."""
        margins = self._margins()
        misses = expit(-margins / max(0.05 * np.median(np.abs(margins)), 1e-12))
        return self.handicap * float(np.where(margins == 0, 1.0, misses).mean())

    @property
    def misses(self) -> int:
        return int((self._margins() <= 0).sum())

    def _gain(self) -> float:
        """The gain under which the normalised plausibilities best predict the truth."""
        count = len(self.truth)
        doubt = 1 / (count + 2)  # Laplace's rule, so that a faultless trial gives a finite gain

        def loss(log_gain: float) -> float:
            logs = log_softmax(np.exp(log_gain) * self.support, axis=1)
            return float(-(1 - doubt) * logs[np.arange(count), self.truth].mean() - doubt * logs.mean())

        return round(float(np.exp(minimize_scalar(loss, bounds=(0, 9), method="bounded").x)), 2)

    def method(self, recipe: Recipe, power: int | None) -> Method:
        decided = self.support.any(axis=1)
        examples = Examples.of(
            standing(self.support[decided], power), self.strength[decided], self.truth[decided]
        )
        gain = 1.0 if power is None else self._gain()
        return Method(recipe, power, gain, float(np.mean(self._margins() > 0)), Calibration.fit(examples))


Trials = dict[int | None, _Trial]
"""By power; None is the published mapping."""


def _trials(recipe: Recipe, powers: tuple[int, ...], tallies: list[Tally], truth: np.ndarray) -> Trials:
    handicap = _DENOISED_EDGES_HANDICAP if recipe.edges and recipe.denoiser else 1.0
    return {
        power: _Trial(support(tally, power), tally.best.max(axis=0).astype(float), truth, handicap)
        for power, tally in zip(powers or (None,), tallies, strict=True)
    }


def _pooled(parts: list[_Trial]) -> _Trial:
    columns = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("support", "strength", "truth")
    )
    support, strength, truth = columns
    return _Trial(support, strength, truth, parts[0].handicap)


def _probe_rows(held: Sources, classes: int) -> np.ndarray:
    most = min(_PROBES, MOST_STATE_VALUES // classes)
    return np.sort(np.random.default_rng(0).permutation(len(held.classes))[:most])


def _rank(sources: Sources, seed: int) -> np.ndarray:
    return np.argsort(np.argsort(lots(sources.names, seed)))


def _folds(sample: Sources, classes: int, seed: int) -> Iterator[tuple[Sources, np.ndarray, np.ndarray]]:
    """The training sources, the probes and their classes."""
    count = min(_FOLDS, len(sample))
    fold = _rank(sample, seed) * count // len(sample)
    for k in range(count):
        training, held = sample.select(fold != k), sample.select(fold == k)
        rows = _probe_rows(held, classes)
        if len(rows := rows[np.isin(held.classes[rows], training.classes)]):
            yield training, held.templates[rows], held.classes[rows]


def _leader(trials: dict[str, Trials]) -> tuple[str, _Trial]:
    every = ((name, trial) for name, own in trials.items() for trial in own.values())
    return min(every, key=lambda pair: pair[1].error())


def _cross_validate(
    sample: Sources, classes: int, seed: int, published: bool, misses: float
) -> tuple[str, dict[str, Trials]]:
    """The best recipe, and every recipe's trials, over as many folds as give enough probes.

    The best one then goes on alone through further folds, until it has made that many ``misses``.
    """
    found: dict[str, Trials] = {}
    winner, settled, probes = PLAIN.name, False, 0
    for training, arrays, truth in _folds(sample, classes, seed):
        fitted = (
            [(PLAIN, training)] if published else fit_recipes(training, classes, winner if settled else None)
        )
        new = {}
        for recipe, described in fitted:
            if not settled or recipe.name == winner:
                query = Query(recipe.candidates(arrays), classes, () if published else recipe.powers)
                new[recipe.name] = _trials(recipe, query.powers, query([described]), truth)
        if probes:
            new = {
                name: {
                    power: _pooled([found[name][power], trial])
                    for power, trial in own.items()
                    if power in found[name]
                }
                for name, own in new.items()
                if name in found
            }
        if not new:
            break
        found, probes = found | new if settled else new, probes + len(truth)
        (winner, best), settled = _leader(new), probes >= min(_PROBES, MOST_STATE_VALUES // classes)
        if settled and (best.misses >= misses or probes * classes >= MOST_STATE_VALUES):
            break
    return winner, found


def _probe(library: Library, recipe: Recipe, powers: tuple[int, ...], held: Sources) -> Trials:
    """Against all the other sources, since the best power and the accuracy rise with their number."""
    rows = _probe_rows(held, len(library.frame))
    query = Query(recipe.candidates(held.templates[rows]), len(library.frame), powers, without=held.names)
    return _trials(recipe, powers, library.ask(recipe, query), held.classes[rows])


def _best(trials: Trials, recipe: Recipe) -> Method:
    power = min(trials, key=lambda p: trials[p].error())
    return trials[power].method(recipe, power)


def _sample_sizes(library: Library) -> tuple[int, int]:
    """How many sources to fit to and, in a library too large to use whole, how many others to probe it with."""
    size = library.templates / library.sources
    room = min(library.sources, int(_SAMPLE_VALUES / np.prod(library.shape) / size))
    fitting, probing = max(_FOLDS, int(_SAMPLE / size)), int(np.ceil(_PROBES / size))
    if library.sources <= min(room, fitting + 2 * probing) or room < _FOLDS:
        return room, 0
    probing = min(probing, room // _FOLDS)
    return min(fitting, room - probing), probing


def _fit_published(library: Library, fitting: int, probing: int, seed: int) -> Method:
    if probing:
        return _best(_probe(library, PLAIN, (), library.draw(probing, seed)), PLAIN)
    _, trials = _cross_validate(library.draw(fitting, seed), len(library.frame), seed, True, np.inf)
    return _best(trials[PLAIN.name], PLAIN) if trials else Method()


def _fit_auto(library: Library, fitting: int, probing: int, seed: int) -> Method:
    drawn, classes = library.draw(fitting + probing, seed), len(library.frame)
    is_probe = _rank(drawn, seed) < probing
    sample = drawn.select(~is_probe)
    winner, trials = _cross_validate(sample, classes, seed, False, 0 if probing else _MISSES)
    if not trials:
        return _UNTUNED
    recipe = next(
        (found for found, _ in fit_recipes(sample, classes, only=winner) if found.name == winner), PLAIN
    )
    method = _best(
        _probe(library, recipe, recipe.powers, drawn.select(is_probe)) if probing else trials[recipe.name],
        recipe,
    )
    if not recipe.edges or recipe.denoiser:
        return method
    limit = max(_NOISE_LIMIT, float(np.quantile(noise_share(sample.templates), 0.99)))
    return replace(method, fallback=_best(trials[PLAIN.name], PLAIN), noise_limit=limit)


def fit_method(library: Library, name: str, seed: int) -> Method:
    check_choice("method", name, METHODS)
    fitting, probing = _sample_sizes(library)
    if fitting < 2:
        return Method() if name == "paper" else _UNTUNED
    return (_fit_published if name == "paper" else _fit_auto)(library, fitting, probing, seed)
