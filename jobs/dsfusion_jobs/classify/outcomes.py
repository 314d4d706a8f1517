"""The end of one fit, on an executor: its parts are assembled, and it answers its test rows or is saved."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from dsfusion_core.learning import Committee, LateFusion
from dsfusion_core.learning.late_fusion.members import FittedMember
from dsfusion_core.learning.shared.contract import FUSED, FittedPart, StagedClassifier
from dsfusion_core.learning.shared.splits import Fold
from dsfusion_core.learning.shared.verdict import Verdict
from dsfusion_jobs.classify.dataset import Dataset
from dsfusion_jobs.classify.faults import TRIED_MODELS, tried_rows, with_each_fault
from dsfusion_jobs.classify.planning import FINAL, PlannedFit
from dsfusion_jobs.formats.models.estimators import estimator_to_bytes


@dataclass(frozen=True, eq=False)
class FoldAnswer:
    """A model's verdict on some test rows, over all the data set's classes."""

    model: str
    repeat: int
    fold: int
    rows: np.ndarray
    verdict: Verdict
    seconds: float | None  # what its fit took; None for a by-product of another model's


@dataclass(frozen=True)
class ChoiceRow:
    """What late fusion picked. The final model has no repeat and no fold."""

    repeat: int | None
    fold: int | None
    rule: str
    members: list[str]


@dataclass(eq=False)
class FitOutcome:
    """All that one fit gives."""

    notes: list[str]
    answers: list[FoldAnswer] = field(default_factory=list)
    choice: ChoiceRow | None = None
    saved: bytes | None = None  # the final model's ``model.skops``


def _choice_row(fit: PlannedFit, estimator: StagedClassifier) -> ChoiceRow | None:
    if not isinstance(estimator, LateFusion) or fit.model not in (FUSED, FINAL):
        return None
    if fit.model == FINAL:
        return ChoiceRow(None, None, estimator.rule_, estimator.members_)
    return ChoiceRow(fit.fold.repeat, fit.fold.number, estimator.rule_, estimator.members_)


def _test_sets(
    estimator: StagedClassifier, fold: Fold, data: Dataset
) -> Iterator[tuple[np.ndarray, StagedClassifier]]:
    """Test rows, and who answers them. A committee is adapted to each subject who has training rows."""
    if not isinstance(estimator, Committee):
        yield fold.test, estimator
        return
    subjects = data.rows.subjects
    for name in np.unique(subjects[fold.test]).tolist():
        test = fold.test[subjects[fold.test] == name]
        baseline = fold.train[subjects[fold.train] == name]
        if len(baseline):
            yield test, estimator.adapt(data.frame(baseline), data.rows.labels[baseline], str(name))
        else:
            yield test, estimator


def _over_all_classes(verdict: Verdict, learned: np.ndarray, classes: list[str]) -> Verdict:
    """A class that the training rows lacked scores 0."""
    scores = np.zeros((len(verdict.scores), len(classes)))
    scores[:, np.searchsorted(classes, learned)] = verdict.scores
    return Verdict(scores, verdict.uncertainty, verdict.is_unknown)


def _answers_under_faults(
    fit: PlannedFit, model: StagedClassifier, rows: np.ndarray, data: Dataset
) -> Iterator[FoldAnswer]:
    """Named ``faults/MODEL/FAULT/VIEW``."""
    rows = np.intersect1d(rows, tried_rows(fit.fold))
    rows = rows[data.truth(rows) >= 0]
    if fit.model not in TRIED_MODELS or not len(rows):
        return
    # All the faults are answered at once, since some models cost more for each call than for each row.
    names, tables = zip(*with_each_fault(data, fit.fold, rows), strict=True)
    verdict = _over_all_classes(model.answer(np.vstack(tables)), model.classes_, data.classes)
    for name, own in zip(names, np.split(np.arange(len(verdict.scores)), len(names)), strict=True):
        yield FoldAnswer(
            f"faults/{fit.model}/{name}", fit.fold.repeat, fit.fold.number, rows, verdict.take(own), None
        )


def finish_fit(fit: PlannedFit, parts: list[FittedPart], data: Dataset) -> FitOutcome:
    """Run the last stage of a fit. ``fused`` also answers as each of its members and variants."""
    started = time.perf_counter()
    estimator, training = fit.prepare(data)
    estimator.finish(training, parts)
    outcome = FitOutcome([], choice=_choice_row(fit, estimator))
    if fit.model == FINAL:
        outcome.notes += estimator.notes_
        estimator.drop_unused_parts()
        outcome.saved = estimator_to_bytes(estimator)
        return outcome

    seconds = {
        part.member.name: part.seconds for part in parts if isinstance(part, FittedMember) and part.member
    }
    seconds_of_parts = sum(part.seconds for part in parts)
    for rows, model in _test_sets(estimator, fit.fold, data):
        if fit.model == FUSED:
            verdicts = model.answer_with_parts(data.x[rows], training)
        else:
            verdicts = {fit.model: model.answer(data.x[rows])}
        outcome.notes += model.notes_

        # A model's times are summed later, so the parts count towards the first test set only.
        seconds[fit.model] = seconds_of_parts + time.perf_counter() - started
        seconds_of_parts = 0.0

        for name, verdict in verdicts.items():
            widened = _over_all_classes(verdict, estimator.classes_, data.classes)
            answer = FoldAnswer(name, fit.fold.repeat, fit.fold.number, rows, widened, seconds.get(name))
            outcome.answers.append(answer)
        outcome.answers += _answers_under_faults(fit, model, rows, data)
        started = time.perf_counter()
    return outcome
