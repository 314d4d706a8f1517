"""The planned fits on Spark, by the contract in ``dsfusion_core.learning.shared.contract``.

One Spark job lists every fit's tasks. The tasks then run wherever there is room, and a shuffle brings each fit's
parts together to finish it. A subject's committee members depend on its rows alone, so they are trained once, and
broadcast to every fold.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import groupby

import numpy as np
from pyspark import RDD, Broadcast, SparkContext

from dsfusion_core.foundation.seeds import stable_hash
from dsfusion_core.learning import Committee
from dsfusion_core.learning.shared.contract import FittedPart
from dsfusion_jobs.classify.dataset import Dataset
from dsfusion_jobs.classify.outcomes import FitOutcome, finish_fit
from dsfusion_jobs.classify.planning import PlannedFit
from dsfusion_jobs.runtime.tasks import by_number, map_capped

_PARTITIONS_PER_CORE = 16  # tasks differ widely in length, so they are dealt finely; chosen by hand


@dataclass(frozen=True, eq=False)
class _Workload:
    """What is broadcast to every executor."""

    data: Dataset
    fits: list[PlannedFit]


@dataclass(frozen=True)
class _WorkItem:
    """One task of one fit."""

    fit_number: int
    position: int  # among that fit's tasks
    task: object
    reuse_key: int | None = None  # equal for equal work in different fits; None if it is never shared


_Done = tuple[_WorkItem, FittedPart]


def _work_items(number: int, fit: PlannedFit, data: Dataset) -> list[_WorkItem]:
    estimator, training = fit.prepare(data)
    tasks = estimator.tasks(training)
    if not isinstance(estimator, Committee):
        return [_WorkItem(number, position, task) for position, task in enumerate(tasks)]

    tested = set(data.rows.subjects[fit.fold.test])
    settings = (estimator.get_params(), list(estimator.classes_))
    items = []
    for position, subject in enumerate(tasks):
        if tested == {subject} and len(tasks) > 1:
            continue  # the only test subject would leave the pool anyway, when the committee adapts to it
        x = training.x[training.groups == subject]
        reuse_key = stable_hash(settings, subject, len(x), np.nansum(x), np.nansum(x**2))
        items.append(_WorkItem(number, position, subject, reuse_key))
    return items


def _list_work(workload: "Broadcast[_Workload]", fit_numbers: Iterable[int]) -> Iterator[_WorkItem]:
    for number in fit_numbers:
        yield from _work_items(number, workload.value.fits[number], workload.value.data)


def _do_work(workload: "Broadcast[_Workload]", items: Iterable[_WorkItem]) -> Iterator[_Done]:
    """A fit is prepared once for each run of its items."""
    for number, of_one_fit in groupby(items, key=lambda item: item.fit_number):
        estimator, training = workload.value.fits[number].prepare(workload.value.data)
        for item in of_one_fit:
            yield item, estimator.work(training, item.task)


def _finish(
    workload: "Broadcast[_Workload]",
    reused: "Broadcast[dict[int | None, FittedPart]]",
    groups: Iterable[tuple[int, list[tuple[_WorkItem, FittedPart | None]]]],
) -> Iterator[FitOutcome]:
    for number, results in groups:
        in_order = sorted(results, key=lambda result: result[0].position)
        parts = [reused.value[item.reuse_key] if part is None else part for item, part in in_order]
        yield finish_fit(workload.value.fits[number], parts, workload.value.data)


def run_fits(
    context: SparkContext, data: Dataset, fits: list[PlannedFit], partitions: int | None
) -> "RDD[FitOutcome]":
    """The outcome of each fit, in their order."""
    workload = context.broadcast(_Workload(data, fits))
    most_partitions = partitions or _PARTITIONS_PER_CORE * context.defaultParallelism

    def work_on(items: list[_WorkItem]) -> RDD:
        spread = context.parallelize(items, max(1, min(most_partitions, len(items))))
        return map_capped(spread, partial(_do_work, workload))

    # List the tasks.
    fit_numbers = context.parallelize(range(len(fits)), min(context.defaultParallelism, len(fits)))
    items = map_capped(fit_numbers, partial(_list_work, workload)).collect()
    unshared = [item for item in items if item.reuse_key is None]
    shared = [item for item in items if item.reuse_key is not None]

    # Do each shared task once, and send its part to every executor.
    distinct = list({item.reuse_key: item for item in shared}.values())
    done_once = work_on(distinct).collect() if distinct else []
    reused = context.broadcast({item.reuse_key: part for item, part in done_once})

    # Do the other tasks, and finish each fit. A shared task goes through the shuffle without its part.
    results = work_on(unshared) + context.parallelize([(item, None) for item in shared], 1)
    keyed = results.keyBy(lambda result: result[0].fit_number)
    by_fit = by_number(keyed, min(most_partitions, len(fits)), len(fits))
    return map_capped(by_fit, partial(_finish, workload, reused))
