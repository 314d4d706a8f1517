"""The highest confidence that a model's held-out answers can justify.

Rows of one subject and class are near copies of each other, so a thousand of them are a trial or two.
With few trials, a model that knows nothing is sometimes right every time, and calibration would then make it sure.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from dsfusion_core.learning.shared.contract import TrainingSet
from dsfusion_core.learning.shared.folds import evenly_spaced

FEWEST_GROUPS = 3
"""With fewer, no estimate for a new group is taken as honest."""

# These are chosen by hand, on simulated subjects whose labels have no signal.
_ODDS_AGAINST_SKILL = 500  # high, because the same trials also chose and calibrated the model
_UNPROVEN_SHARE = 0.7  # of the way from chance to 1: the ceiling while the trials prove no skill
_UNTESTED_SHARE = 0.4  # the same, where there are too few groups for trials
_MOST_TRIALS_IN_A_CELL = 3
_MOST_RANKED_ROWS = 3000
_NOTED_BELOW = 0.9
_LEAST_SCORE = 1e-6


@dataclass(frozen=True)
class Ceiling:
    """The highest score that a model may give, and a note if that is low."""

    value: float
    notes: list[str]


def _trials_in_a_cell(x: np.ndarray, y: np.ndarray, groups: np.ndarray) -> float:
    """What one class of one group is worth: 1 over the intraclass correlation, as in Kish's design effect (1965).

    The correlation is that of the feature in which groups differ most, since a model may lean on just that one.
    """
    rows = evenly_spaced(len(y), _MOST_RANKED_ROWS)
    cells = pd.DataFrame(x[rows]).rank().groupby([y[rows], groups[rows]])
    within = cells.var().mean()
    between = cells.mean().groupby(level=0).var().mean()
    correlation = (between / (between + within)).max()
    if not np.isfinite(correlation):
        return 1.0
    return 1 / max(float(correlation), 1 / _MOST_TRIALS_IN_A_CELL)


def confidence_ceiling(held_out: np.ndarray, training: TrainingSet) -> Ceiling:
    """Judge (rows, classes) calibrated scores from models that never saw the row's group. NaN is no answer.

    The ceiling rises towards 1 with the probability that the model beats guessing, by the likelihood ratio of the
    trials. Without groups, each row is a trial.
    """
    y, groups = training.y, training.groups
    n_classes = held_out.shape[1]
    chance = 1 / n_classes
    answered = np.flatnonzero(np.isfinite(held_out[:, 0]))
    group_of_row = answered if groups is None else pd.factorize(groups[answered])[0]

    if len(np.unique(group_of_row)) < FEWEST_GROUPS:
        value = chance + _UNTESTED_SHARE * (1 - chance)
        cause = "rows" if groups is None else "groups"
        note = (
            f"the training {cause} are too few to tell how the model does on new ones, so no confidence passes "
            f"{value:.2f}; it takes {FEWEST_GROUPS} {cause} or more that can each be held out"
        )
        return Ceiling(value, [note])

    gains = np.log(np.maximum(held_out[answered, y[answered]], _LEAST_SCORE) / chance)
    gain_of_cell = pd.Series(gains).groupby([group_of_row, y[answered]]).mean()
    worth = 1.0 if groups is None else _trials_in_a_cell(training.x[answered], y[answered], group_of_row)
    p_skill = float(expit(worth * gain_of_cell.sum() - np.log(_ODDS_AGAINST_SKILL)))
    value = 1 - (1 - p_skill) * (1 - _UNPROVEN_SHARE) * (1 - chance)
    if value >= _NOTED_BELOW:
        return Ceiling(value, [])
    trials = "rows" if groups is None else "groups"
    note = (
        f"the training {trials} are too few, or their signal too weak, to prove that the model beats guessing on "
        f"new ones, so no confidence passes {_NOTED_BELOW}"
    )
    return Ceiling(value, [note])
