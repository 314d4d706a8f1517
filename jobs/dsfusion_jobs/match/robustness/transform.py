"""Trials on the executors, and their scores as tables."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict

import pandas as pd
from pyspark import RDD, SparkContext

from dsfusion_core.matching.experiment import Condition, DamageSweep, Experiment, ScoreAt
from dsfusion_jobs.runtime.tasks import map_capped

_TASKS_PER_CORE = 4  # so that a slow task does not leave the other cores idle for long
_MEANS_OVER_TRIALS = ["confidence", "calibration_error", "coverage", "set_size", "unknown"]

Trial = Condition | DamageSweep


def run_trials(
    context: SparkContext, experiment: Experiment, trials: list[Trial], partitions: int | None = None
) -> "RDD[ScoreAt]":
    """Each trial runs whole on one executor. They are dealt out by size, so tasks cost alike."""
    broadcast = context.broadcast(experiment)
    n_tasks = min(len(trials), partitions or _TASKS_PER_CORE * context.defaultParallelism)
    largest_first = sorted(trials, key=lambda trial: (isinstance(trial, Condition), -trial.sources))
    shares = [largest_first[task::n_tasks] for task in range(n_tasks)]

    def work(own_shares: Iterable[list[Trial]]) -> Iterator[ScoreAt]:
        for share in own_shares:
            for trial in share:
                if isinstance(trial, Condition):
                    yield from broadcast.value.noise_trial(trial)
                else:
                    yield from broadcast.value.damage_trial(trial)

    return map_capped(context.parallelize(shares, n_tasks), work)


def summarise(scores: Iterable[ScoreAt], axes: list[str]) -> pd.DataFrame:
    """A row for each method at each point of the sweep that has these axes, over its trials."""
    keys = [*axes, "method"]
    rows = [point | asdict(score) for point, score in scores if axes[0] in point]
    trials = pd.DataFrame(rows).sort_values([*keys, "trial"])
    trials["accuracy"] = trials.right / (trials.right + trials.wrong)
    points = trials.groupby(keys)
    summary = points.accuracy.agg(accuracy="mean", accuracy_se="sem", trials="count")

    totals = points.sum(min_count=1)
    for measure in ("belief", "uncertainty"):
        for side in ("right", "wrong"):
            counts = totals[side].where(totals[side] > 0)
            summary[f"{measure}_{side}"] = totals[f"{measure}_{side}"] / counts
    return summary.join(points[_MEANS_OVER_TRIALS].mean()).reset_index()
