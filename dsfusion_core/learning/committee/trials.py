"""How far a committee can be trusted, from trials on rows that its members never saw."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dsfusion_core.learning.committee.discriminant import pooled_discriminant
from dsfusion_core.learning.committee.subjects import SubjectProfile, profile_subject
from dsfusion_core.learning.committee.voters import VoterOptions
from dsfusion_core.learning.committee.voting import general_verdict
from dsfusion_core.learning.shared.ceiling import Ceiling, confidence_ceiling
from dsfusion_core.learning.shared.contract import TrainingSet
from dsfusion_core.learning.shared.folds import classes_in_turn, evenly_spaced, in_first_share
from dsfusion_core.learning.shared.scoring import calibrating_power, log_scores, powered, row_weights

# These bound the time of a fit, and are chosen by hand.
_MOST_TRIED_SUBJECTS = 12
_ROWS_OF_A_TRIAL = 60

_LEAST_ROOM = 0.05  # above chance, so that the classes keep their order; chosen by hand


@dataclass(frozen=True)
class GeneralCalibration:
    """Of the committee that answers for a person with no baseline."""

    power: float
    ceiling: Ceiling


def calibrate_general(
    pool: list[SubjectProfile], training: TrainingSet, balanced: bool
) -> GeneralCalibration:
    """Let the other subjects' members answer for each subject in turn."""
    assert training.groups is not None
    scores = np.full((len(training.y), training.n_classes), np.nan)
    names = np.unique(training.groups)
    for name in names[evenly_spaced(len(names), _MOST_TRIED_SUBJECTS)]:
        others = [subject for subject in pool if subject.name != name]
        own = np.flatnonzero(training.groups == name)
        # Spread the trial over the recording, but keep a few rows of every class.
        rows = np.union1d(
            own[evenly_spaced(len(own), _ROWS_OF_A_TRIAL)],
            classes_in_turn(own, training.y)[: training.n_classes],
        )
        if others:
            scores[rows] = general_verdict(others, training.x[rows]).scores

    power = calibrating_power(log_scores(scores), training.y, balanced)
    return GeneralCalibration(power, confidence_ceiling(powered(scores, power), training))


def personal_ceiling(
    person: SubjectProfile,
    x: np.ndarray,
    y: np.ndarray,
    pool: Sequence[SubjectProfile],
    options: VoterOptions,
) -> float:
    """The highest confidence for a person: how well each half of their baseline, in time, predicts the other.

    The members and the discriminant are nearly always right on the baseline that they learned, so that shows nothing.
    """
    in_first_half = in_first_share(0.5, y)
    is_right = np.zeros(len(y), bool)
    is_tried = np.zeros(len(y), bool)
    for half in (in_first_half, ~in_first_half):
        if half.all() or len(np.unique(y[half])) < 2:
            continue
        all_rows = np.ones(half.sum(), bool)
        no_members = replace(options, count=0)
        profile = profile_subject(
            "", x[half], y[half], all_rows, no_members, np.random.default_rng(0), person.floors
        )
        discriminant = pooled_discriminant(profile, list(pool), half.sum())
        is_right[~half] = discriminant.probabilities(profile.scaled(x[~half])).argmax(axis=1) == y[~half]
        is_tried[~half] = True

    # Laplace's rule of succession draws a short baseline's accuracy towards chance.
    chance = 1 / len(options.labels)
    n_tried = is_tried.sum()
    accuracy = row_weights(y[is_tried], balanced=True) @ is_right[is_tried] if n_tried else chance
    return max((n_tried * accuracy + 2 * chance) / (n_tried + 2), chance + _LEAST_ROOM)
