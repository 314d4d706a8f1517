"""What a committee keeps of each subject: members, a baseline, and how the features vary together."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dsfusion_core.learning.committee.voters import Voter, VoterOptions, train_voters
from dsfusion_core.learning.shared.folds import evenly_spaced
from dsfusion_core.learning.shared.scaling import log_floors, moments, standardised, with_logs

# These bound a saved model's size and a fit's time, and are chosen by hand.
KEPT_ROWS = 200
_MOST_RESIDUALS = 2000
_MOST_DIRECTIONS = 150
_LEAST_NOISE = 0.05  # in deviations of the baseline


def class_means(values: np.ndarray, y: np.ndarray, n_classes: int) -> np.ndarray:
    """(classes, features), with NaN for a class without rows."""
    means = np.full((n_classes, values.shape[1]), np.nan)
    for label in np.unique(y):
        means[label] = values[y == label].mean(axis=0)
    return means


@dataclass(frozen=True, eq=False)
class SubjectProfile:
    """One subject. Features are logged by ``floors``, and then standardised by the subject's baseline."""

    name: str
    floors: np.ndarray  # (features,): see ``log_floors``
    mean: np.ndarray  # (features,), of the baseline
    spread: np.ndarray  # (features,), of the baseline
    voters: list[Voter]
    baseline: np.ndarray  # a few standardised rows of the baseline
    baseline_y: np.ndarray  # their classes
    sample: np.ndarray  # a few raw rows of the whole recording
    noise: np.ndarray  # (features,): the deviation within the classes, after the logarithm
    shifts: np.ndarray  # (classes, features): each class's offset from their centre, in units of ``noise``
    directions: np.ndarray  # ``directions.T @ directions`` is the correlation within the classes
    notes: list[str]

    def scaled(self, x: np.ndarray, by: np.ndarray | None = None) -> np.ndarray:
        """Rows as this subject's members take them: scaled ``by`` someone's raw baseline, or by the subject's own."""
        if by is None:
            return standardised(with_logs(x, self.floors), self.mean, self.spread)
        mean, spread = moments(with_logs(by, self.floors))
        return standardised(with_logs(x, self.floors), mean, spread)


def member_probabilities(
    subjects: Sequence[SubjectProfile], x: np.ndarray, by: np.ndarray | None
) -> np.ndarray:
    """(members, rows, classes), subject after subject. ``by`` is as for ``SubjectProfile.scaled``."""
    probabilities = []
    for subject in subjects:
        z = subject.scaled(x, by)
        probabilities += [voter.probabilities(z) for voter in subject.voters]
    return np.array(probabilities)


def profile_subject(
    name: str,
    x: np.ndarray,
    y: np.ndarray,
    in_baseline: np.ndarray,
    options: VoterOptions,
    random: np.random.Generator,
    floors: np.ndarray | None = None,
) -> SubjectProfile:
    """Learn from one subject's rows. Without ``floors``, they also decide which features are logged."""
    if floors is None:
        floors = log_floors(x)
    logged = with_logs(x, floors)
    mean, spread = moments(logged[in_baseline])
    z = standardised(logged, mean, spread)
    voters, notes = train_voters(z, y, options, random)

    # How the features vary within the classes, cut down to the main directions.
    means = class_means(z, y, len(options.labels))
    residuals = (z - means[y])[evenly_spaced(len(y), _MOST_RESIDUALS)]
    noise = np.maximum(residuals.std(axis=0), _LEAST_NOISE)
    directions = residuals / noise / np.sqrt(len(residuals))
    if len(directions) > min(_MOST_DIRECTIONS, x.shape[1]):
        _, singular_values, axes = np.linalg.svd(directions, full_matrices=False)
        directions = (singular_values[:, None] * axes)[:_MOST_DIRECTIONS]

    baseline_rows = np.flatnonzero(in_baseline)
    kept = baseline_rows[evenly_spaced(len(baseline_rows), KEPT_ROWS)]
    return SubjectProfile(
        name=name,
        floors=floors,
        mean=mean,
        spread=spread,
        voters=voters,
        baseline=z[kept],
        baseline_y=y[kept],
        sample=x[evenly_spaced(len(x), KEPT_ROWS)],
        noise=noise * spread,
        shifts=(means - np.nanmean(means, axis=0)) / noise,
        directions=directions.astype(np.float32),
        notes=notes,
    )
