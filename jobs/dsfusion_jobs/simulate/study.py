"""A study's windows on Spark, and how their trials are shared among tasks. Only sums leave the executors."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeVar

import numpy as np
from pyspark import RDD

from dsfusion_core.foundation.errors import InputError, many
from dsfusion_core.simulation.jitter import JitterDesign
from dsfusion_jobs.runtime.tasks import map_capped
from dsfusion_jobs.simulate.windows import StudyWindow

# All chosen by hand. A batch's trials are summed in floating point, so its size can touch the last digits.
_BATCH_TRIALS = 25
_ASSIGNMENTS_PER_PARTITION = 6
_PARTITIONS_PER_CORE = 4

Result = TypeVar("Result")


class _TrialAssignment(NamedTuple):
    """A copy of a window, which runs the batches ``first_batch``, ``first_batch + stride`` and so on."""

    window: StudyWindow
    first_batch: int
    stride: int


@dataclass(frozen=True, eq=False)
class NoiseStudy:
    """The usable windows, and what to try on them.

    Attributes
    ----------
    windows : RDD of StudyWindow
        The usable ones.
    design : JitterDesign
        The noises, ratios and measures.
    trials_by_length, windows_by_length : mapping from minutes to int
        The trials of one window for each noise and ratio, and the number of usable windows.
    left_out : Counter
        The other windows, by length in minutes and reason.
    records_left_out : mapping from (minutes, reason) to list of str
        The records that those windows are of.
    partitions : int
        The tasks to run trials in.
    """

    windows: "RDD[StudyWindow]"
    design: JitterDesign
    trials_by_length: dict[float, int]
    windows_by_length: Counter[float]
    left_out: Counter[tuple[float, str]]
    records_left_out: dict[tuple[float, str], list[str]]
    partitions: int

    def planned_trials(self, minutes: float) -> int:
        """The trials on all the windows of one length, for one noise and ratio."""
        return self.windows_by_length[minutes] * self.trials_by_length[minutes]

    @property
    def total_trials(self) -> int:
        """The trials of one simulation, over the whole grid."""
        conditions = len(self.design.noises) * len(self.design.snr_db)
        return conditions * sum(self.planned_trials(minutes) for minutes in self.windows_by_length)

    def without_leads(self) -> Self:
        """With only the windows' peaks, which are all that Simulations B and C need to shuffle."""

        def drop_leads(window: StudyWindow) -> StudyWindow:
            return replace(window, window_or_reason=replace(window.clean, leads=np.empty(0)))

        return replace(self, windows=self.windows.map(drop_leads))

    def map_batches(
        self, work: Callable[[StudyWindow, JitterDesign, list[range]], Iterable[Result]]
    ) -> "RDD[Result]":
        """Call ``work`` on each window with batches of trial numbers, until every trial has run once.

        A window is copied as often as it takes to give every partition several assignments of like cost.
        """
        # The functions below go to the executors, so they must not refer to self, which holds an RDD.
        trials_by_length = self.trials_by_length
        design = self.windows.context.broadcast(self.design)
        # A trial's cost is taken as its window's length.
        total_cost = sum(minutes * self.planned_trials(minutes) for minutes in self.windows_by_length)
        assignment_cost = total_cost / (_ASSIGNMENTS_PER_PARTITION * self.partitions)

        def assign(partition: int, windows: Iterable[StudyWindow]) -> Iterator[tuple[int, _TrialAssignment]]:
            target = partition  # rising keys deal the assignments to the partitions in turn
            for window in windows:
                trials = trials_by_length[window.minutes]
                batch_count = math.ceil(trials / _BATCH_TRIALS)
                copies = min(batch_count, int(window.minutes * trials / assignment_cost) + 1)
                for copy in range(copies):
                    target += 1
                    yield target, _TrialAssignment(window, first_batch=copy, stride=copies)

        def carry_out(assignments: Iterable[_TrialAssignment]) -> Iterator[Result]:
            for window, first_batch, stride in assignments:
                batches = _batches(trials_by_length[window.minutes])
                yield from work(window, design.value, batches[first_batch::stride])

        assignments = self.windows.mapPartitionsWithIndex(assign).partitionBy(self.partitions, int)
        return map_capped(assignments.values(), carry_out)


def _batches(trials: int) -> list[range]:
    return [range(start, min(start + _BATCH_TRIALS, trials)) for start in range(0, trials, _BATCH_TRIALS)]


def _outcome(window: StudyWindow) -> tuple[float, str, str]:
    """Its length; and if it is left out, the reason and its record."""
    if window.reason_left_out is None:
        return window.minutes, "", ""
    return window.minutes, window.reason_left_out, window.entry.name


def plan_study(
    windows: "RDD[StudyWindow]",
    design: JitterDesign,
    trials_by_length: dict[float, int],
    partitions: int | None,
) -> NoiseStudy:
    """Count the windows, and keep the usable ones. It is an error if there is none."""
    counts = windows.map(_outcome).countByValue()
    usable: Counter[float] = Counter()
    left_out: Counter[tuple[float, str]] = Counter()
    records_left_out: dict[tuple[float, str], list[str]] = {}
    for (minutes, reason, record), count in sorted(counts.items()):
        if reason:
            left_out[minutes, reason] += count
            records_left_out.setdefault((minutes, reason), []).append(record)
        else:
            usable[minutes] = count
    if not usable:
        reasons = "; ".join(
            f"{many(count, 'window')} of {minutes:g} min because of {reason}"
            for (minutes, reason), count in left_out.items()
        )
        raise InputError(
            f"No window is left to study. It left out {reasons}. Change --windows, --leads or the records."
        )
    return NoiseStudy(
        windows=windows.filter(lambda window: window.reason_left_out is None),
        design=design,
        trials_by_length=trials_by_length,
        windows_by_length=usable,
        left_out=left_out,
        records_left_out=records_left_out,
        partitions=partitions or _PARTITIONS_PER_CORE * windows.context.defaultParallelism,
    )
