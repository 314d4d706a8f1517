"""Linear discriminant analysis for a new person, with what the pool of other subjects knows of the noise.

A short baseline shows where the classes lie, but not how hundreds of features vary together, nor how they drift
over minutes. The pool shows both. ``SubjectProfile`` defines the noise, shifts and directions used here.
"""

from typing import NamedTuple

import numpy as np

from dsfusion_core.learning.committee.subjects import SubjectProfile, class_means
from dsfusion_core.learning.committee.voters import Voter
from dsfusion_core.learning.shared.layers import NEVER_WINS, Layer
from dsfusion_core.learning.shared.scaling import MOST_REGRESSED, Scaler

# These are chosen by hand.
_OWN_COVARIANCE = 0.3  # the shares of the person and of the pool in the covariance
_POOL_COVARIANCE = 0.7
_POOL_SHIFT = 0.3  # the weight of the pool's class means, against 1 for the person's
_FEWEST_PAIRS = 10  # of adjacent columns, to tell whether their order means anything
_RIDGE_DIVISOR = 10  # the ridge is features / rows over this
_RIDGE_RANGE = (0.02, 1)


def _pooled_noise(person: SubjectProfile, pool: list[SubjectProfile]) -> np.ndarray:
    """A subject's noise counts for a feature only if both took its logarithm, or neither."""
    same_units = np.array([(other.floors > 0) == (person.floors > 0) for other in pool])
    usual = np.median(np.where(same_units, [other.noise for other in pool], person.noise), axis=0)
    return np.sqrt(_OWN_COVARIANCE * person.noise**2 + _POOL_COVARIANCE * usual**2)


def _smoothed(shifts: np.ndarray, pool_shifts: np.ndarray) -> np.ndarray:
    """Adjacent columns, such as bins of a spectrum, lend each other their shifts as far as the pool's go together."""
    left = pool_shifts[:, :-1]
    right = pool_shifts[:, 1:]
    norms = np.sqrt(np.square(left).sum(axis=0) * np.square(right).sum(axis=0))
    cosines = (left * right).sum(axis=0) / (norms + 1e-12)
    if len(cosines) < _FEWEST_PAIRS:
        return shifts
    links = np.pad(cosines.clip(0) * max(cosines.mean(), 0), 1)
    to_left = links[:-1]
    to_right = links[1:]
    padded = np.pad(shifts, ((0, 0), (1, 1)))
    return (shifts + to_left * padded[:, :-2] + to_right * padded[:, 2:]) / (1 + to_left + to_right)


def _pooled_shifts(person: SubjectProfile, pool: list[SubjectProfile], noise: np.ndarray) -> np.ndarray:
    """The person's shifts, drawn towards the pool's. Those stand in for a class that the baseline lacks."""
    in_baseline = ~np.isnan(person.shifts[:, 0])
    theirs = np.nan_to_num([other.shifts for other in pool])
    usual = theirs.mean(axis=0)
    usual = usual - usual[in_baseline].mean(axis=0)  # centred on the same classes as the person's
    own = np.nan_to_num(person.shifts) * person.noise / noise
    blended = (own + _POOL_SHIFT * usual) / (1 + _POOL_SHIFT)
    return _smoothed(np.where(in_baseline[:, None], blended, usual), theirs.reshape(-1, len(noise)))


def _solve(directions: np.ndarray, ridge: float, shifts: np.ndarray) -> np.ndarray:
    """(features, classes): the inverse of ``directions.T @ directions + ridge I``, times each class's shift."""
    n_directions, n_features = directions.shape
    if n_directions >= n_features:
        return np.linalg.solve(directions.T @ directions + ridge * np.eye(n_features), shifts.T)
    # Woodbury's identity needs only the smaller matrix.
    inner = np.linalg.solve(directions @ directions.T + ridge * np.eye(n_directions), directions @ shifts.T)
    return (shifts.T - directions.T @ inner) / ridge


class _PooledClasses(NamedTuple):
    """A Gaussian model of a person's classes. Within one, the correlation is ``directions.T @ directions + ridge I``."""

    centre: np.ndarray  # (features,): of the classes, in the person's standardised rows
    noise: np.ndarray
    shifts: np.ndarray
    directions: np.ndarray
    ridge: float


def _pooled_classes(person: SubjectProfile, pool: list[SubjectProfile], n_rows: int) -> _PooledClasses:
    n_classes, n_features = person.shifts.shape
    centre = np.nanmean(class_means(person.baseline, person.baseline_y, n_classes), axis=0)
    ridge = float(np.clip(n_features / (_RIDGE_DIVISOR * n_rows), *_RIDGE_RANGE))
    if not pool:
        return _PooledClasses(centre, person.noise, np.nan_to_num(person.shifts), person.directions, ridge)
    noise = _pooled_noise(person, pool)
    own = _OWN_COVARIANCE**0.5 * person.directions * person.noise / noise
    theirs = [other.directions * (_POOL_COVARIANCE / len(pool)) ** 0.5 for other in pool]
    return _PooledClasses(
        centre, noise, _pooled_shifts(person, pool, noise), np.vstack([own, *theirs]), ridge
    )


def pooled_discriminant(person: SubjectProfile, pool: list[SubjectProfile], n_rows: int) -> Voter:
    """The discriminant for the person's standardised rows. ``n_rows`` is the length of their baseline."""
    centre, noise, shifts, directions, ridge = _pooled_classes(person, pool, n_rows)
    weights = _solve(directions, ridge, shifts)
    biases = -0.5 * (shifts.T * weights).sum(axis=0)
    if not pool:  # then nothing is known of a class that the baseline lacks
        biases[np.isnan(person.shifts[:, 0])] += NEVER_WINS

    # From units of noise about the classes' centre, to the person's standardised rows.
    weights = weights * (person.spread / noise)[:, None]
    return Voter(np.arange(len(noise)), [Layer(weights, biases - centre @ weights)])


def pooled_filler(person: SubjectProfile, pool: list[SubjectProfile], n_rows: int) -> Scaler | None:
    """What fills a person's missing cells by regression on the known ones. None if the features are too many.

    The discriminant cancels noise by weighing channels against each other, so a channel that is merely put at its
    mean leaves the noise of the others uncancelled.
    """
    centre, noise, shifts, directions, ridge = _pooled_classes(person, pool, n_rows)
    if len(noise) > MOST_REGRESSED:
        return None
    between_classes = shifts.T @ shifts / len(shifts)
    covariance = directions.T @ directions + ridge * np.eye(len(noise)) + between_classes
    return Scaler(person.floors, person.mean + centre * person.spread, noise, np.linalg.inv(covariance))
