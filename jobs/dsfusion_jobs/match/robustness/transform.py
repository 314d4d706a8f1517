"""Trials on the executors, and their scores as one table."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict

import pandas as pd
from pyspark import RDD, SparkContext

from dsfusion_core.matching.experiment import Condition, Experiment, TrialScore
from dsfusion_jobs.runtime.tasks import map_capped

_TASKS_PER_CORE = 4  # so that a slow task does not leave the other cores idle for long


def run_trials(
    context: SparkContext, experiment: Experiment, conditions: list[Condition], partitions: int | None = None
) -> "RDD[TrialScore]":
    """Each trial runs whole on one executor. Conditions are dealt out by size, so tasks cost alike."""
    broadcast = context.broadcast(experiment)
    n_tasks = min(len(conditions), partitions or _TASKS_PER_CORE * context.defaultParallelism)
    largest_first = sorted(conditions, key=lambda condition: -condition.sources)
    shares = [largest_first[task::n_tasks] for task in range(n_tasks)]

    def work(own_shares: Iterable[list[Condition]]) -> Iterator[TrialScore]:
        for share in own_shares:
            for condition in share:
                yield from broadcast.value.trial(condition)

    return map_capped(context.parallelize(shares, n_tasks), work)


def _as_row(score: TrialScore) -> dict[str, object]:
    row = asdict(score)
    condition = row.pop("condition")
    return condition | row


def summarise(scores: Iterable[TrialScore]) -> pd.DataFrame:
    """The table ``robustness``: a row for each point of the sweep and each method, over its trials."""
    keys = ["sources", "noise", "method"]
    trials = pd.DataFrame(map(_as_row, scores)).sort_values([*keys, "trial"])
    trials["accuracy"] = trials.right / (trials.right + trials.wrong)
    points = trials.groupby(keys)
    summary = points.accuracy.agg(accuracy="mean", accuracy_se="sem", trials="count")

    totals = points.sum(min_count=1)
    for measure in ("belief", "uncertainty"):
        for side in ("right", "wrong"):
            counts = totals[side].where(totals[side] > 0)
            summary[f"{measure}_{side}"] = totals[f"{measure}_{side}"] / counts
    return summary.reset_index()
