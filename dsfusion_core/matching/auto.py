"""Choose a recipe, a power and a gain from the templates alone, by holding sources out."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit, log_softmax

from dsfusion_core.errors import check_choice
from dsfusion_core.matching.library import Library, Query, lots
from dsfusion_core.matching.method import MOST_STATE_VALUES, Method
from dsfusion_core.matching.recipes import PLAIN, Recipe, fit_recipes
from dsfusion_core.matching.sharpened import support
from dsfusion_core.matching.sources import Sources
from dsfusion_core.matching.views import noise_share

METHODS = ("auto", "paper")
_SAMPLE = 8_000  # templates that a recipe is fitted to
_SAMPLE_VALUES = 1 << 25
_PROBES = 1_500
_FOLDS = 5
_UNTUNED = Method(PLAIN, power=32, gain=5.0)
# Noise makes edges everywhere. Past this share of a candidate's variance, plain correlation does better.
_NOISE_LIMIT = 0.75
# Held-out noisy images meet the recipe raw, which costs edges far more than it costs the linear recipes.
_DENOISED_EDGES_HANDICAP = 0.8


@dataclass(frozen=True)
class _Trial:
    """How held-out templates of known class fared: their support (probes, classes) at gain 1."""

    support: np.ndarray
    truth: np.ndarray
    handicap: float = 1.0

    def _margins(self) -> np.ndarray:
        logs = np.log(np.maximum(self.support, 1e-300))
        rows = np.arange(len(self.truth))
        own = logs[rows, self.truth]
        logs[rows, self.truth] = -np.inf
        return own - logs.max(axis=1)

    def error(self) -> float:
        """The error rate, with near misses counted in part: a plain count is too coarse to rank by."""
        margins = self._margins()
        misses = expit(-margins / max(0.05 * np.median(np.abs(margins)), 1e-12))
        return self.handicap * float(np.where(margins == 0, 1.0, misses).mean())

    def method(self, recipe: Recipe, power: int) -> Method:
        """With the gain under which the normalised plausibilities best predict the truth."""
        count = len(self.truth)
        doubt = 1 / (count + 2)  # Laplace's rule, so that a faultless trial gives a finite gain

        def loss(log_gain: float) -> float:
            logs = log_softmax(np.exp(log_gain) * self.support, axis=1)
            return float(-(1 - doubt) * logs[np.arange(count), self.truth].mean() - doubt * logs.mean())

        gain = float(np.exp(minimize_scalar(loss, bounds=(0, 9), method="bounded").x))
        return Method(recipe, power, round(gain, 2), float(np.mean(self._margins() > 0)))


def _probe_rows(held: Sources, most: int) -> np.ndarray:
    count = len(held.classes)
    return np.sort(np.random.default_rng(0).permutation(count)[:most])


def _cross_validate(sample: Sources, classes: int, seed: int) -> dict[tuple[str, int], _Trial]:
    fold = np.argsort(np.argsort(lots(sample.names, seed))) % _FOLDS
    wanted = min(_PROBES, MOST_STATE_VALUES // classes)
    parts, truths, handicaps = defaultdict(list), [], {}
    for k in range(min(_FOLDS, len(sample))):
        training, held = sample.select(fold != k), sample.select(fold == k)
        rows = _probe_rows(held, wanted)
        rows = rows[np.isin(held.classes[rows], training.classes)]
        if len(rows) == 0:
            continue
        for recipe, described in fit_recipes(training, classes):
            handicaps[recipe.name] = _DENOISED_EDGES_HANDICAP if recipe.edges and recipe.denoiser else 1.0
            query = Query(recipe.candidates(held.templates[rows]), classes, recipe.powers)
            for power, tally in zip(recipe.powers, query([described]), strict=True):
                parts[recipe.name, power].append(support(tally, power))
        truths.append(held.classes[rows])
        if sum(map(len, truths)) >= wanted:
            break
    return {
        key: _Trial(np.concatenate(found), np.concatenate(truths), handicaps[key[0]])
        for key, found in parts.items()
        if len(found) == len(truths)
    }


def _best(trials: dict[int, _Trial], recipe: Recipe) -> Method:
    power = min(trials, key=lambda p: trials[p].error())
    return trials[power].method(recipe, power)


def _retuned(library: Library, recipe: Recipe, held: Sources) -> Method:
    """The best power rises with the number of sources, so choose it again against all of them."""
    classes = len(library.frame)
    rows = _probe_rows(held, MOST_STATE_VALUES // classes)
    query = Query(recipe.candidates(held.templates[rows]), classes, recipe.powers, without=held.names)
    tallies = zip(recipe.powers, library.ask(recipe, query), strict=True)
    return _best(
        {power: _Trial(support(tally, power), held.classes[rows]) for power, tally in tallies}, recipe
    )


def _draw(library: Library, seed: int) -> tuple[Sources, Sources | None] | None:
    """Sources to fit to and, from a library too large to use whole, others to probe it with."""
    size = library.templates / library.sources
    room = int(_SAMPLE_VALUES / np.prod(library.shape) / size)
    if min(room, library.sources) < 2:
        return None
    fitting, probing = max(_FOLDS, int(_SAMPLE / size)), int(np.ceil(_PROBES / size))
    if library.sources <= min(room, fitting + 2 * probing) or room < _FOLDS:
        return library.draw(room, seed), None
    probing = min(probing, room // _FOLDS)
    drawn = library.draw(min(fitting + probing, room), seed)
    order = np.argsort(np.argsort(lots(drawn.names, seed)))
    return drawn.select(order >= probing), drawn.select(order < probing)


def fit_method(library: Library, name: str, seed: int) -> Method:
    check_choice("method", name, METHODS)
    if name == "paper":
        return Method()
    drawn = _draw(library, seed)
    classes = len(library.frame)
    trials = _cross_validate(drawn[0], classes, seed) if drawn else {}
    if not drawn or not trials:
        return _UNTUNED
    sample, held = drawn

    def tuned(recipe: Recipe) -> Method:
        return _best({power: trial for (of, power), trial in trials.items() if of == recipe.name}, recipe)

    winner, _ = min(trials, key=lambda key: trials[key].error())
    recipe = next(found for found, _ in fit_recipes(sample, classes, only=winner) if found.name == winner)
    method = tuned(recipe) if held is None else _retuned(library, recipe, held)
    if not recipe.edges or recipe.denoiser:
        return method
    limit = max(_NOISE_LIMIT, float(np.quantile(noise_share(sample.templates), 0.99)))
    return replace(method, fallback=tuned(PLAIN), noise_limit=limit)
