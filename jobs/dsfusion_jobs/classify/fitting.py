"""Trials on Spark. Their members are fitted apart, then brought together to answer the test rows."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
from pyspark import RDD, SparkContext

from dsfusion_core.foundation.seeds import stable_hash
from dsfusion_core.learning import Committee, LateFusion
from dsfusion_core.learning.base import FUSED, Fuser, Training, Verdict
from dsfusion_jobs.classify.dataset import Dataset
from dsfusion_jobs.classify.settings import Study
from dsfusion_jobs.classify.trials import FINAL, Trial
from dsfusion_jobs.formats.models.stored import dumps
from dsfusion_jobs.runtime.tasks import by_number, map_capped


@dataclass(frozen=True, eq=False)
class Answer:
    """A model's verdict on some test rows, over all the classes. ``seconds`` is what its fit took."""

    model: str
    repeat: int
    fold: int
    rows: np.ndarray
    verdict: Verdict
    seconds: float | None


@dataclass(eq=False)
class Outcome:
    """choice: what late fusion picked. saved: the final model's file."""

    answers: list[Answer] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    choice: dict[str, Any] | None = None
    saved: bytes | None = None


def _seconds(part: Any) -> float:
    return part["seconds"] if isinstance(part, dict) else getattr(part, "seconds", 0.0)


def _judged(
    trial: Trial, estimator: Fuser, training: Training, data: Dataset
) -> Iterator[tuple[np.ndarray, Fuser, dict[str, Verdict]]]:
    """A committee is fitted to each test subject's training rows, if there are any."""
    fold, subjects = trial.fold, data.rows.subjects
    for name in np.unique(subjects[fold.test]).tolist() if isinstance(estimator, Committee) else [None]:
        rows, model = fold.test if name is None else fold.test[subjects[fold.test] == name], estimator
        if isinstance(estimator, Committee) and len(own := fold.train[subjects[fold.train] == name]):
            model = estimator.adapt(data.frame(own), data.rows.labels[own], str(name))
        if trial.model != FUSED:
            yield rows, model, {trial.model: model._verdict(data.x[rows])}
        else:
            yield (
                rows,
                model,
                model._verdicts(data.x[rows], training)
                if isinstance(model, LateFusion)
                else model._verdicts(data.x[rows]),
            )


def _finish(trial: Trial, parts: list[Any], data: Dataset, study: Study) -> Outcome:
    started, (estimator, training), outcome = time.perf_counter(), trial.prepare(data, study), Outcome()
    estimator._assemble(training, parts)
    outcome.notes = list(estimator.notes_)
    if isinstance(estimator, LateFusion) and trial.model in (FUSED, FINAL):
        place = (
            {"repeat": trial.fold.repeat, "fold": trial.fold.number}
            if trial.model == FUSED
            else {"repeat": None, "fold": None}
        )
        outcome.choice = place | {"rule": estimator.rule_, "members": estimator.members_}
    if trial.model == FINAL:
        if isinstance(estimator, LateFusion):
            estimator._slim()
        outcome.saved = dumps(estimator)
        return outcome
    own = {part.member.name: part.seconds for part in parts if getattr(part, "member", None)}
    columns, shared_s = np.searchsorted(data.classes, estimator.classes_), sum(map(_seconds, parts))
    for rows, model, verdicts in _judged(trial, estimator, training, data):
        own[trial.model], shared_s, started = (
            shared_s + time.perf_counter() - started,
            0.0,
            time.perf_counter(),
        )
        outcome.notes += model.notes_
        for name, verdict in verdicts.items():
            scores = np.zeros((len(rows), len(data.classes)))
            scores[:, columns] = verdict.scores
            outcome.answers.append(
                Answer(
                    name,
                    trial.fold.repeat,
                    trial.fold.number,
                    rows,
                    Verdict(scores, verdict.uncertainty),
                    own.get(name),
                )
            )
    return outcome


def run_trials(
    context: SparkContext, data: Dataset, study: Study, trials: list[Trial], partitions: int | None
) -> "RDD[Outcome]":
    """A subject's committee members depend on its rows alone, so they are trained once and sent to every fold."""
    shared, slots = context.broadcast((data, study, trials)), partitions or 16 * context.defaultParallelism

    def tasks_of(numbers: Iterable[int]) -> Iterator[list[tuple[Any, Any]]]:
        """Each task with a key that is equal for equal work, or None."""
        data, study, trials = shared.value
        for trial in map(trials.__getitem__, numbers):
            estimator, training = trial.prepare(data, study)
            tasks = estimator._tasks(training)
            if not isinstance(estimator, Committee):
                yield [(task, None) for task in tasks]
                continue
            tested, alike = (
                set(data.rows.subjects[trial.fold.test]),
                (estimator.get_params(), list(estimator.classes_)),
            )
            rows = {
                name: training.x[training.groups == name]
                for name in tasks
                if {name} != tested or len(tasks) == 1
            }
            yield [
                (name, stable_hash(alike, name, len(own), np.nansum(own), np.nansum(own**2)))
                for name, own in rows.items()
            ]

    def fit(items: Iterable[tuple[int, int, Any, Any]]) -> Iterator[tuple[Any, Any]]:
        data, study, trials = shared.value
        prepared = lru_cache(1)(lambda number: trials[number].prepare(data, study))
        for number, place, task, key in items:
            estimator, training = prepared(number)
            part = estimator._work(training, task)
            yield (number, (place, part)) if key is None else (key, part)

    def spread(items: list[tuple[int, int, Any, Any]]) -> RDD:
        return map_capped(context.parallelize(items, max(1, min(slots, len(items)))), fit)

    plans = map_capped(
        context.parallelize(range(len(trials)), min(context.defaultParallelism, len(trials))), tasks_of
    ).collect()
    items = [
        (number, place, task, key)
        for number, plan in enumerate(plans)
        for place, (task, key) in enumerate(plan)
    ]
    common = list({item[3]: item for item in items if item[3] is not None}.values())
    pool = context.broadcast(
        (
            spread(common).collectAsMap() if common else {},
            [[key for _, key in plan if key is not None] for plan in plans],
        )
    )

    def finish(groups: Iterable[tuple[int, list[tuple[int, Any]]]]) -> Iterator[Outcome]:
        (data, study, trials), (members, keys) = shared.value, pool.value
        for number, found in groups:
            parts = [members[key] for key in keys[number]] or [
                part for _, part in sorted(found, key=lambda pair: pair[0])
            ]
            yield _finish(trials[number], parts, data, study)

    # A committee's trial has no parts of its own, and needs a token to be grouped.
    tokens = context.parallelize(
        [(number, (0, None)) for number, plan in enumerate(plans) if plan[0][1] is not None], 1
    )
    fitted = spread([item for item in items if item[3] is None]) + tokens
    return map_capped(by_number(fitted, min(slots, len(trials)), len(trials)), finish)
