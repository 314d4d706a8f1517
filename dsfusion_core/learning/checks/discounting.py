"""An answer in which each source counts as far as it looks like itself.

To discount a source by a third is to believe, with probability a third, that it is broken (Shafer 1976). So the
model answers once for each level of alarm, with the cells at or over that level missing, and the answers are
averaged. A source under the highest alarm then costs exactly what an absent one does, whatever the method.
"""

from collections.abc import Callable

import numpy as np

from dsfusion_core.learning.checks.gauge import HIGHEST_ALARM
from dsfusion_core.learning.shared.verdict import Verdict

# A row with nothing familiar keeps its best guess, with this reliability. Chosen by hand.
_RELIABILITY_OF_A_GUESS = 0.02


def discounted_answer(
    answer: Callable[[np.ndarray], Verdict], x: np.ndarray, alarms: np.ndarray, plain: Verdict | None = None
) -> Verdict:
    """``alarms`` has the shape of ``x``. ``plain`` is ``answer(x)``, if the caller has it already."""
    suspect = np.flatnonzero(alarms.any(axis=1))
    if not len(suspect):
        verdict = plain or answer(x)
        return Verdict(verdict.scores, verdict.uncertainty, np.zeros(len(x), bool), verdict.discounts)

    # The levels at which each suspect row still has a cell, from the most lenient to the strictest.
    levels = np.arange(HIGHEST_ALARM, 0, -1)
    is_missing = np.isnan(x[suspect])
    alarms = np.where(is_missing, 0, alarms[suspect])
    least_alarm = np.where(is_missing, HIGHEST_ALARM, alarms).min(axis=1)
    has_cell = (least_alarm < levels[:, None]) | is_missing.all(axis=1)

    # The most lenient level is answered along with all the other rows.
    is_hidden = (alarms == HIGHEST_ALARM) & has_cell[0, :, None]
    if plain is None or is_hidden.any():
        lenient = x.copy()
        lenient[suspect] = np.where(is_hidden, np.nan, x[suspect])
        plain = answer(lenient)
    assert plain.uncertainty is not None
    scores, uncertainty = plain.scores.copy(), plain.uncertainty.copy()

    # A stricter level changes only the rows that have an alarm of just that level.
    latest = Verdict(scores[suspect], uncertainty[suspect])
    assert latest.uncertainty is not None
    scores[suspect] = uncertainty[suspect] = 0
    for level, is_answerable in zip(levels, has_cell, strict=True):
        changed = is_answerable & (alarms == level).any(axis=1) & (level < HIGHEST_ALARM)
        if changed.any():
            verdict = answer(np.where(alarms[changed] >= level, np.nan, x[suspect[changed]]))
            latest.scores[changed] = verdict.scores
            latest.uncertainty[changed] = verdict.uncertainty
        at_level = latest.discounted(np.where(is_answerable, 1, _RELIABILITY_OF_A_GUESS))
        assert at_level.uncertainty is not None
        scores[suspect] += at_level.scores / HIGHEST_ALARM
        uncertainty[suspect] += at_level.uncertainty / HIGHEST_ALARM

    is_unknown = np.zeros(len(x), bool)
    is_unknown[suspect] = has_cell.mean(axis=0) < 0.5
    return Verdict(scores, uncertainty, is_unknown, plain.discounts)
