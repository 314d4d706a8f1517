"""Checking a person's rows against their own baseline, which is far stricter than against other people.

What is watched is a row's departure from the nearest class of the person's baseline. The pool's subjects show how
far later rows usually depart from theirs.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dsfusion_core.learning.checks.reference import ReferenceRows
from dsfusion_core.learning.checks.watch import Watch
from dsfusion_core.learning.committee.subjects import SubjectProfile, class_means
from dsfusion_core.learning.shared.contract import TrainingSet
from dsfusion_core.learning.shared.folds import evenly_spaced, in_first_share

FEWEST_BASELINE_ROWS = 12
"""A shorter baseline shows too little of a person's spread to check their rows by. Chosen by hand."""

_MOST_ROWS = 1500  # bounds the time of a fit
_MOST_SQUARE = 9  # three deviations


def departures(person: SubjectProfile, x: np.ndarray) -> np.ndarray:
    """(rows, features), in deviations of the person's baseline, with NaN for a missing cell."""
    z = person.scaled(x)
    centres = class_means(person.baseline, person.baseline_y, len(person.shifts))[
        np.unique(person.baseline_y)
    ]
    # Each feature's say is bounded, so that a broken channel cannot choose the class.
    distances = [np.minimum(np.square(z - centre), _MOST_SQUARE).sum(axis=1) for centre in centres]
    nearest = np.argmin(distances, axis=0)
    return np.where(np.isnan(x), np.nan, z - centres[nearest])


def fit_personal_watch(
    pool: list[SubjectProfile],
    training: TrainingSet,
    known: float,
    views: Mapping[str, np.ndarray],
    names: list[str],
) -> Watch | None:
    """Learn from each subject's rows after the baseline. None if no subject has a long enough one."""
    blocks, subjects = [], []
    for subject in pool:
        own = np.flatnonzero(training.groups == subject.name)
        later = own[~in_first_share(known, training.y[own])]
        if len(later) and len(subject.baseline) >= FEWEST_BASELINE_ROWS:
            rows = later[evenly_spaced(len(later), -(-_MOST_ROWS // len(pool)))]
            blocks.append(departures(subject, training.x[rows]))
            subjects += [subject.name] * len(rows)
    if not blocks:
        return None
    reference = ReferenceRows.draw(np.zeros(len(subjects), int), np.array(subjects), training.seed)
    # Each person is on their own scale already, so the limits need no room for a new one.
    return Watch.fit(np.vstack(blocks), replace(reference, groups=None), views, names)
