"""A summary of some rows of a table, which shows the faults that no single row does.

The surveys of consecutive blocks add up to that of the whole, wherever the blocks were cut.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dsfusion_core.foundation.compiled import compiled
from dsfusion_core.learning.checks.habits import Habits, log_sizes, repeats
from dsfusion_core.learning.shared.verdict import Verdict


class StuckSpan(NamedTuple):
    """Rows over which one column or part never changed."""

    watched: int  # a column's number, or the number of columns plus a part's
    first_row: int
    last_row: int
    n_rows: int  # fewer than the row numbers span, if other subjects' rows lie between


class Run(NamedTuple):
    """For each column and part, a run of equal rows. Each field has the shape (watched,)."""

    first_row: np.ndarray
    last_row: np.ndarray
    n_rows: np.ndarray


class Moments(NamedTuple):
    """For each column, the sums over its known cells. Each field has the shape (features,)."""

    n_known: np.ndarray
    total: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        """Sum (rows, features) values, in which NaN is unknown."""
        return cls(*_sums(np.ascontiguousarray(values)))

    def plus(self, other: Self) -> Self:
        """Of both sets of rows."""
        return type(self)(*np.add(self, other))

    @property
    def mean(self) -> np.ndarray:
        """0 for an empty column."""
        return self.total / np.maximum(self.n_known, 1)

    @property
    def deviation(self) -> np.ndarray:
        """0 for an empty column."""
        return np.sqrt(np.maximum(self.squares / np.maximum(self.n_known, 1) - self.mean**2, 0))


@compiled
def _sums(values: np.ndarray) -> np.ndarray:
    sums = np.zeros((3, values.shape[1]))
    for row in values:
        for column, value in enumerate(row):
            if not np.isnan(value):
                sums[0, column] += 1
                sums[1, column] += value
                sums[2, column] += value * value
    return sums


@compiled
def _find_runs(is_repeat: np.ndarray, stuck_runs: np.ndarray) -> tuple[np.ndarray, np.ndarray, list]:
    """Where each column's first run ends and its last starts, and the long runs between as (column, start, end).

    ``is_repeat[k]`` tells whether row k + 1 repeats row k.
    """
    first_end = np.full(is_repeat.shape[1], len(is_repeat))
    start = np.zeros(is_repeat.shape[1], np.int64)
    long_runs = []
    for row in range(len(is_repeat)):
        for watched in range(is_repeat.shape[1]):
            if is_repeat[row, watched]:
                continue
            if start[watched] == 0:
                first_end[watched] = row
            elif row + 1 - start[watched] >= stuck_runs[watched]:
                long_runs.append((watched, start[watched], row))
            start[watched] = row + 1
    return first_end, start, long_runs


def _spans(run: Run, is_stuck: np.ndarray) -> list[StuckSpan]:
    return [StuckSpan(int(k), *(int(field[k]) for field in run)) for k in np.flatnonzero(is_stuck)]


def _either(condition: np.ndarray, first: Run, second: Run) -> Run:
    return Run(*np.where(condition, first, second))


@dataclass(frozen=True, eq=False)
class Survey:
    """Of one subject's or record's rows, or of any rows, in the table's order."""

    n_rows: int
    shifts: Moments  # of the deviations from the centre that the row's scores lead one to expect
    raw: Moments  # of the values, less the training mean
    sizes: Moments  # of ``log_sizes``
    discounts: np.ndarray  # (parts,): summed over the rows
    first_values: np.ndarray  # (features,): the first row
    last_values: np.ndarray  # (features,): the last row
    head: Run  # the first run, which an earlier block may lengthen
    tail: Run  # the last run, which a later one may
    inner_spans: list[StuckSpan]  # the stuck runs between those

    @classmethod
    def of(
        cls, x: np.ndarray, row_numbers: np.ndarray, verdict: Verdict, habits: Habits, parts: list[np.ndarray]
    ) -> Self:
        """Survey rows that a model has answered. ``parts`` holds the columns of each channel and view."""
        assert verdict.discounts is not None
        first_end, last_start, long_runs = _find_runs(repeats(x[1:], x[:-1], parts), habits.stuck_runs)
        everywhere = np.ones(len(first_end), int)
        return cls(
            n_rows=len(x),
            shifts=Moments.of(habits.deviations(x) - verdict.scores @ habits.centres),
            raw=Moments.of(x - habits.raw_mean),
            sizes=Moments.of(log_sizes(x)),
            discounts=verdict.discounts.sum(axis=0),
            first_values=x[0].copy(),
            last_values=x[-1].copy(),
            head=Run(row_numbers[0] * everywhere, row_numbers[first_end], first_end + 1),
            tail=Run(row_numbers[last_start], row_numbers[-1] * everywhere, len(x) - last_start),
            inner_spans=[
                StuckSpan(watched, int(row_numbers[start]), int(row_numbers[end]), end - start + 1)
                for watched, start, end in long_runs
            ],
        )

    def then(self, later: Self, habits: Habits, parts: list[np.ndarray]) -> Self:
        """The survey of these rows, followed by the later ones."""
        goes_on = repeats(later.first_values[None], self.last_values[None], parts)[0]
        joined = Run(self.tail.first_row, later.head.last_row, self.tail.n_rows + later.head.n_rows)
        is_one_run = self.head.n_rows == self.n_rows
        later_is_one_run = later.head.n_rows == later.n_rows

        # A run that now touches neither end is complete.
        spans = self.inner_spans + later.inner_spans
        for run, is_complete in (
            (joined, goes_on & ~is_one_run & ~later_is_one_run),
            (self.tail, ~goes_on & ~is_one_run),
            (later.head, ~goes_on & ~later_is_one_run),
        ):
            spans += _spans(run, is_complete & (run.n_rows >= habits.stuck_runs))

        return type(self)(
            n_rows=self.n_rows + later.n_rows,
            shifts=self.shifts.plus(later.shifts),
            raw=self.raw.plus(later.raw),
            sizes=self.sizes.plus(later.sizes),
            discounts=self.discounts + later.discounts,
            first_values=self.first_values,
            last_values=later.last_values,
            head=_either(goes_on & is_one_run, joined, self.head),
            tail=_either(goes_on & later_is_one_run, joined, later.tail),
            inner_spans=spans,
        )

    def stuck_spans(self, habits: Habits) -> list[StuckSpan]:
        """Every stuck run, if no more rows follow."""
        is_one_run = self.head.n_rows == self.n_rows
        of_head = _spans(self.head, self.head.n_rows >= habits.stuck_runs)
        of_tail = _spans(self.tail, ~is_one_run & (self.tail.n_rows >= habits.stuck_runs))
        return sorted(of_head + self.inner_spans + of_tail)
