"""What a committee keeps of each subject: members, a baseline, and how the features vary together."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax
from sklearn.neural_network import MLPClassifier

from dsfusion_core.learning.deep import linear_svm
from dsfusion_core.learning.networks import Layer
from dsfusion_core.learning.resampling import resample
from dsfusion_core.learning.scaling import log_floors, moments, standardised, with_logs
from dsfusion_core.learning.selection import plofs

_KEPT_ROWS, _MOST_TRAINING_ROWS, _MOST_DIRECTIONS = 200, 3000, 150


@dataclass(frozen=True)
class Recipe:
    """How a subject's members are made. ``labels`` names the classes."""

    count: int
    kinds: Sequence[str]
    features: int
    balanced: bool
    resampling: str
    labels: np.ndarray


@dataclass(frozen=True, eq=False)
class Voter:
    """A linear SVM, or an MLP with one hidden layer, on a few features."""

    columns: np.ndarray
    layers: list[Layer]

    def probabilities(self, z: np.ndarray) -> np.ndarray:
        values = z[:, self.columns]
        for weights, biases in self.layers[:-1]:
            values = np.tanh(values @ weights + biases)
        return softmax(values @ self.layers[-1][0] + self.layers[-1][1], axis=1)


def _mlp(z: np.ndarray, y: np.ndarray, classes: int, seed: int) -> list[Layer]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = MLPClassifier(
            (8 + classes,), "tanh", solver="lbfgs", alpha=0.5, max_iter=50, random_state=seed
        ).fit(z, y)
    outputs = model.classes_[1:] if len(model.classes_) == 2 else model.classes_
    weights, biases = (
        np.zeros((8 + classes, classes)),
        np.where(np.isin(range(classes), model.classes_), 0, -1e3),
    )
    weights[:, outputs], biases[outputs] = model.coefs_[1], model.intercepts_[1]
    return [[model.coefs_[0], model.intercepts_[0]], [weights, biases]]


def train_voters(
    z: np.ndarray, y: np.ndarray, recipe: Recipe, random: np.random.Generator
) -> tuple[list[Voter], list[str]]:
    """Each on its own bootstrap of every class, and on the features that PLOFS picks there."""
    voters, notes, classes = [], [], len(recipe.labels)
    by_class = [np.flatnonzero(y == label) for label in np.unique(y)]
    total = min(len(y), _MOST_TRAINING_ROWS)
    even = recipe.balanced and recipe.resampling == "none"
    for number in range(recipe.count):
        sizes = [-(-total // len(by_class)) if even else -(-total * len(rows) // len(y)) for rows in by_class]
        rows, seed = (
            np.concatenate([random.choice(*pair) for pair in zip(by_class, sizes, strict=True)]),
            int(random.integers(2**31)),
        )
        x, labels, _, remarks = resample(z[rows], y[rows], recipe.resampling, seed, recipe.labels)
        columns = plofs(x, labels, min(recipe.features, max(2, len(y) // 5)), seed)
        if recipe.kinds[number % len(recipe.kinds)] == "mlp":
            voters.append(Voter(columns, _mlp(x[:, columns], labels, classes, seed)))
        else:
            voters.append(
                Voter(
                    columns,
                    [[2 * part for part in linear_svm(x[:, columns], labels, classes, recipe.balanced, 0.3)]],
                )
            )
        notes += remarks
    return voters, notes


def spaced(count: int, most: int = _KEPT_ROWS) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).astype(int)


def class_means(values: np.ndarray, y: np.ndarray, classes: int) -> np.ndarray:
    """NaN for a class without rows."""
    return np.array(
        [
            values[y == label].mean(axis=0) if (y == label).any() else np.full(values.shape[1], np.nan)
            for label in range(classes)
        ]
    )


@dataclass(frozen=True, eq=False)
class Subject:
    """Features pass through ``floors`` (see ``with_logs``), and are then standardised by the subject's baseline.

    baseline, baseline_y, sample: a few standardised rows of the baseline, their classes, and a few raw rows of all
    noise: each feature's deviation within the classes, after the logarithm. In units of that, ``shifts`` are the
    classes' offsets from their centre, and ``directions.T @ directions`` is the correlation within the classes
    """

    name: str
    floors: np.ndarray
    mean: np.ndarray
    spread: np.ndarray
    voters: list[Voter]
    baseline: np.ndarray
    baseline_y: np.ndarray
    sample: np.ndarray
    noise: np.ndarray
    shifts: np.ndarray
    directions: np.ndarray
    notes: list[str]
    seconds: float

    def scaled(self, x: np.ndarray, by: np.ndarray | None = None) -> np.ndarray:
        """Rows as this subject's members take them: by another person's baseline rows, or else by the subject's own."""
        return standardised(
            with_logs(x, self.floors),
            *((self.mean, self.spread) if by is None else moments(with_logs(by, self.floors))),
        )


def study_subject(
    name: str,
    x: np.ndarray,
    y: np.ndarray,
    known: np.ndarray,
    recipe: Recipe,
    random: np.random.Generator,
    floors: np.ndarray | None = None,
) -> Subject:
    """``known`` marks the rows of the baseline."""
    started, floors = time.perf_counter(), log_floors(x) if floors is None else floors
    logged = with_logs(x, floors)
    mean, spread = moments(logged[known])
    z = standardised(logged, mean, spread)
    voters, notes = train_voters(z, y, recipe, random)
    means = class_means(z, y, len(recipe.labels))
    residuals = (z - means[y])[spaced(len(y), 2000)]
    noise = np.maximum(residuals.std(axis=0), 0.05)
    directions = residuals / noise / np.sqrt(len(residuals))
    if len(directions) > min(_MOST_DIRECTIONS, x.shape[1]):
        _, sizes, axes = np.linalg.svd(directions, full_matrices=False)
        directions = (sizes[:, None] * axes)[:_MOST_DIRECTIONS]
    kept, shifts = (
        np.flatnonzero(known)[spaced(int(known.sum()))],
        (means - np.nanmean(means, axis=0)) / noise,
    )
    sample, seconds = x[spaced(len(x))], time.perf_counter() - started
    return Subject(
        name,
        floors,
        mean,
        spread,
        voters,
        z[kept],
        y[kept],
        sample,
        noise * spread,
        shifts,
        directions.astype(np.float32),
        notes,
        seconds,
    )


def _smoothed(shifts: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Adjacent columns, such as bins of a spectrum, lend each other their shifts as far as the pool's go together."""
    left, right = others[:, :-1], others[:, 1:]
    pairs = (left * right).sum(axis=0) / (
        np.sqrt(np.square(left).sum(axis=0) * np.square(right).sum(axis=0)) + 1e-12
    )
    weights = (
        np.pad(pairs.clip(0) * max(pairs.mean(), 0), 1) if len(pairs) >= 10 else np.zeros(len(pairs) + 2)
    )
    padded = np.pad(shifts, ((0, 0), (1, 1)))
    return (shifts + weights[:-1] * padded[:, :-2] + weights[1:] * padded[:, 2:]) / (
        1 + weights[:-1] + weights[1:]
    )


def borrowed_discriminant(person: Subject, pool: list[Subject], rows: int) -> Voter:
    """Linear discriminant analysis for the person's standardised rows, with what the pool knows of the noise.

    A short baseline shows where the classes lie, but not how hundreds of features vary together, nor how they
    drift over minutes. The pool shows both. Its shifts also stand in for a class that the baseline lacks.
    """
    noise, shifts, directions, width = (
        person.noise,
        np.nan_to_num(person.shifts),
        person.directions,
        len(person.noise),
    )
    centre = np.nanmean(class_means(person.baseline, person.baseline_y, len(shifts)), axis=0)
    if pool:
        alike = np.array([(other.floors > 0) == (person.floors > 0) for other in pool])
        noise = np.sqrt(
            0.3 * noise**2
            + 0.7 * np.median(np.where(alike, [other.noise for other in pool], noise), axis=0) ** 2
        )
        theirs, seen = np.nan_to_num([other.shifts for other in pool]), ~np.isnan(person.shifts[:, :1])
        usual = theirs.mean(axis=0) - theirs.mean(axis=0)[seen[:, 0]].mean(axis=0)
        shifts = _smoothed(
            np.where(seen, (shifts * person.noise / noise + 0.3 * usual) / 1.3, usual),
            theirs.reshape(-1, width),
        )
        directions = np.vstack(
            [
                0.3**0.5 * directions * person.noise / noise,
                *(other.directions * (0.7 / len(pool)) ** 0.5 for other in pool),
            ]
        )
    ridge = float(np.clip(width / (10 * rows), 0.02, 1))
    if len(directions) < width:  # Woodbury's identity
        inner = np.linalg.solve(
            directions @ directions.T + ridge * np.eye(len(directions)), directions @ shifts.T
        )
        weights = (shifts.T - directions.T @ inner) / ridge
    else:
        weights = np.linalg.solve(directions.T @ directions + ridge * np.eye(width), shifts.T)
    biases = -0.5 * (shifts.T * weights).sum(axis=0) - 1e3 * (np.isnan(person.shifts[:, 0]) & (not pool))
    weights = weights * (person.spread / noise)[:, None]
    return Voter(np.arange(width), [[weights, biases - centre @ weights]])
