"""From a survey to a verdict on each view: is it absent, stuck, in another unit, drifted, or just unfamiliar?"""

from dataclasses import dataclass

import numpy as np

from dsfusion_core.foundation.errors import listing, many
from dsfusion_core.learning.checks.habits import Habits
from dsfusion_core.learning.checks.survey import StuckSpan, Survey
from dsfusion_core.learning.checks.watch import Watch

HEALTHY = "ok"
ABSENT = "absent"
STUCK = "stuck"

# These are chosen by hand.
_FEWEST_ROWS = 10  # with fewer known cells, a column's mean says nothing
_STANDARD_ERRORS = 4  # that a mean may stray by chance
_LEAST_UNIT_FACTOR = 2.0
_UNIT_AGREEMENT = 2.0  # a change of unit scales a column's size and its deviation alike, within this factor
_UNFAMILIAR_SHARE = 0.2  # a part that is discounted by more, on average, is named
_WHOLE_VIEW = 0.5  # a fault in more of its columns is the view's
_NAMED_COLUMNS = 3


@dataclass(frozen=True)
class ViewHealth:
    """One view, over one subject's or record's rows or over a whole table."""

    view: str
    rows: int
    status: str  # the first that holds of absent, stuck, another unit, drifted, unfamiliar and ok
    missing_share: float  # of its cells
    discounted_share: float  # the mean discount of the view, or of its most discounted channel
    columns: list[str]  # those at fault
    finding: str | None  # every fault that holds, in words


@dataclass(frozen=True)
class _Fault:
    status: str
    columns: np.ndarray
    words: str


class Examiner:
    """Judges surveys by what one model knows of its training rows."""

    def __init__(self, watch: Watch, habits: Habits, views: dict[str, np.ndarray], names: list[str]) -> None:
        self.watch = watch
        self.habits = habits
        self.views = views
        self.names = names
        self.parts = [part.columns for part in watch.parts]

    def columns_of(self, span: StuckSpan) -> np.ndarray:
        """The columns that a span covers."""
        n_features = len(self.names)
        return (
            np.array([span.watched]) if span.watched < n_features else self.parts[span.watched - n_features]
        )

    def examine(self, survey: Survey, spans: list[StuckSpan]) -> list[ViewHealth]:
        """Judge each view. ``spans`` are the stuck runs among the surveyed rows."""
        is_stuck = np.zeros(len(self.names), bool)
        for span in spans:
            is_stuck[self.columns_of(span)] = True
        is_shifted = self._is_shifted(survey) & ~is_stuck
        factors = self._unit_factors(survey, is_stuck)

        results = []
        for view, columns in self.views.items():
            missing_share = 1 - survey.raw.n_known[columns].mean() / survey.n_rows
            discounts = self._discounts(survey, columns)
            if missing_share == 1:
                faults = [_Fault(ABSENT, columns[:0], f"the view {view!r} is empty")]
            else:
                faults = self._stuck(view, columns[is_stuck[columns]], spans)
                faults += self._other_unit(view, factors)
                faults += self._drifted(view, columns[(is_shifted & np.isnan(factors))[columns]], survey)
                faults = faults or self._unfamiliar(discounts)
            at_fault = dict.fromkeys(self.names[column] for fault in faults for column in fault.columns)
            results.append(
                ViewHealth(
                    view=view,
                    rows=survey.n_rows,
                    status=faults[0].status if faults else HEALTHY,
                    missing_share=float(missing_share),
                    discounted_share=max(discounts.values()),
                    columns=list(at_fault),
                    finding="; ".join(fault.words for fault in faults) or None,
                )
            )
        return results

    def _is_shifted(self, survey: Survey) -> np.ndarray:
        """Whether each column's mean has moved further than a new group's may."""
        n_known = survey.shifts.n_known
        limit = self.habits.drift_limit + _STANDARD_ERRORS / np.sqrt(np.maximum(n_known, 1))
        return (n_known >= _FEWEST_ROWS) & (np.abs(survey.shifts.mean) > limit)

    def _unit_factors(self, survey: Survey, is_stuck: np.ndarray) -> np.ndarray:
        """What each column seems to have been multiplied by, or NaN if it does not."""
        log_factor = survey.sizes.mean - self.habits.log_size
        with np.errstate(divide="ignore"):
            log_widening = np.log(survey.raw.deviation / self.habits.raw_spread)
        by_chance = _STANDARD_ERRORS * survey.sizes.deviation / np.sqrt(np.maximum(survey.sizes.n_known, 1))
        is_far = np.abs(log_factor) > np.log(_LEAST_UNIT_FACTOR) + self.habits.size_limit + by_chance
        # One subject or class varies less than all of them do, so a large factor gets more room.
        agrees = np.abs(log_factor - log_widening) < np.maximum(
            np.log(_UNIT_AGREEMENT), np.abs(log_factor) / 2
        )
        is_judged = (survey.sizes.n_known >= _FEWEST_ROWS) & ~is_stuck
        return np.where(is_judged & is_far & agrees, np.exp(log_factor), np.nan)

    def _discounts(self, survey: Survey, columns: np.ndarray) -> dict[str, float]:
        """The mean discount of a view and of each of its channels, by name."""
        return {
            part.name: float(total / survey.n_rows)
            for part, total in zip(self.watch.parts, survey.discounts, strict=True)
            if np.isin(part.columns, columns).all()
        }

    def _subject_of(self, view: str, columns: np.ndarray) -> str:
        """The start of a sentence on some of a view's columns."""
        if len(columns) > _WHOLE_VIEW * len(self.views[view]):
            return f"the view {view!r} is"
        names = listing([self.names[column] for column in columns], _NAMED_COLUMNS)
        if len(columns) == 1:
            return f"the column {names} of the view {view!r} is"
        return f"the columns {names} of the view {view!r} are"

    def _stuck(self, view: str, columns: np.ndarray, spans: list[StuckSpan]) -> list[_Fault]:
        if not len(columns):
            return []
        own = [span for span in spans if np.isin(self.columns_of(span), columns).any()]
        longest = max(own, key=lambda span: span.n_rows)
        words = (
            f"{self._subject_of(view, columns)} stuck for {many(longest.n_rows, 'row')} from row {longest.first_row}, "
            "and set aside wherever stuck"
        )
        return [_Fault(STUCK, columns, words)]

    def _other_unit(self, view: str, factors: np.ndarray) -> list[_Fault]:
        columns = self.views[view][np.isfinite(factors[self.views[view]])]
        if not len(columns):
            return []
        factor = float(f"{np.median(factors[columns]):.1g}")
        words = f"{self._subject_of(view, columns)} about {factor:,g} times as large as in training, as if in another unit"
        return [_Fault("another unit", columns, words)]

    def _drifted(self, view: str, columns: np.ndarray, survey: Survey) -> list[_Fault]:
        if not len(columns):
            return []
        shift = np.median(np.abs(survey.shifts.mean[columns]))
        words = f"{self._subject_of(view, columns)} drifted, by {shift:.1f} training deviations or more"
        return [_Fault("drifted", columns, words)]

    def _unfamiliar(self, discounts: dict[str, float]) -> list[_Fault]:
        names = [name for name, share in discounts.items() if share > _UNFAMILIAR_SHARE]
        if not names:
            return []
        share = max(discounts.values())
        words = (
            f"{listing(names, _NAMED_COLUMNS)} looked unlike training, or contradicted the other views, "
            f"in up to {share:.0%} of the rows"
        )
        return [_Fault("unfamiliar", np.arange(0), words)]
