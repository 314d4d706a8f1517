"""How well each model did. Throughout, ``y`` holds class numbers and ``scores`` is (rows, classes)."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import ttest_rel
from sklearn.metrics import average_precision_score, precision_recall_curve, roc_auc_score, roc_curve

from dsfusion_core.learning.shared.contract import FUSED
from dsfusion_core.learning.shared.scoring import recalls
from dsfusion_core.learning.shared.verdict import Verdict
from dsfusion_core.statistics.calibration import Reliability
from dsfusion_jobs.classify.dataset import Dataset
from dsfusion_jobs.classify.outcomes import FoldAnswer
from dsfusion_jobs.formats.models.scores import Caution

CURVE_GRID = np.linspace(0, 1, 201)
_ACCURACIES = ("accuracy", "balanced_accuracy")
_FAULT_MEASURES = (
    *_ACCURACIES,
    "calibration_error",
    "answered_share",
    "answered_accuracy",
    "coverage",
    "set_size",
    "rows",
)
_SORT_WIDTH = 9  # names are padded with zeros to this width, so that numbers sort as numbers


@dataclass(frozen=True, eq=False)
class RankingCurves:
    """Each class against the rest, averaged over the classes."""

    precision: np.ndarray  # at the recalls of ``CURVE_GRID``
    true_positive_rate: np.ndarray  # at the false positive rates of ``CURVE_GRID``


@dataclass(frozen=True, eq=False)
class ModelSummary:
    """One model's results over all repeats."""

    model: str
    metrics: dict[str, Any]  # its row of the table ``metrics``
    confusion: np.ndarray  # (true class, predicted class)
    subjects: pd.DataFrame  # subject, rows, accuracy, balanced_accuracy
    curves: RankingCurves | None  # None for members and side studies, which are not drawn
    reliability: Reliability


def is_side_study(model: str) -> bool:
    """Whether a model has a table of its own, and stays out of ``metrics`` and ``predictions``."""
    return model.startswith(("ablation/", "scarce/", "faults/"))


def is_member(model: str) -> bool:
    """Whether a model is one of late fusion's members, which are named VIEW:NAME."""
    return ":" in model


def _rankable_classes(y: np.ndarray) -> list[int]:
    """The classes that have rows, if they can be ranked against any others."""
    present = np.unique(y).tolist()
    return present if len(present) > 1 else []


def _measures(y: np.ndarray, scores: np.ndarray, accuracy_only: bool) -> dict[str, float | None]:
    n_classes = scores.shape[1]
    predicted = scores.argmax(axis=1)
    accuracy = float(np.mean(predicted == y))
    measures: dict[str, float | None] = {
        "accuracy": accuracy,
        "balanced_accuracy": float(np.nanmean(recalls(y, predicted, n_classes))),
    }
    measures["calibration_error"] = Reliability.of(scores.max(axis=1), predicted == y).error
    if accuracy_only:
        return measures

    chance = np.bincount(y, minlength=n_classes) @ np.bincount(predicted, minlength=n_classes) / len(y) ** 2
    measures["kappa"] = (accuracy - chance) / (1 - chance) if chance < 1 else np.nan
    for name, area in (("auroc", roc_auc_score), ("aupr", average_precision_score)):
        areas = [area(y == label, scores[:, label]) for label in _rankable_classes(y)]
        measures[name] = np.mean(areas) if areas else np.nan
    return measures


def _caution_measures(y: np.ndarray, scores: np.ndarray, caution: Caution) -> dict[str, float]:
    """What abstaining and prediction sets gave, where they were asked for."""
    measures = {}
    if caution.abstain_below:
        is_answered = scores.max(axis=1) >= caution.abstain_below
        is_right = scores.argmax(axis=1) == y
        measures["answered_share"] = is_answered.mean()
        measures["answered_accuracy"] = is_right[is_answered].mean() if is_answered.any() else np.nan
    if caution.coverage is not None:
        sets = Verdict(scores).prediction_sets(caution.coverage)
        measures["coverage"] = sets[np.arange(len(y)), y].mean()
        measures["set_size"] = sets.sum(axis=1).mean()
    return measures


def _curves(y: np.ndarray, scores: np.ndarray) -> RankingCurves:
    precisions, true_positive_rates = [], []
    for label in _rankable_classes(y):
        false_positive, true_positive, _ = roc_curve(y == label, scores[:, label])
        true_positive_rates.append(np.interp(CURVE_GRID, false_positive, true_positive))
        # Recall falls along the curve. Take the last point that still reaches each recall of the grid.
        precision, recall, _ = precision_recall_curve(y == label, scores[:, label])
        last_reaching = np.searchsorted(-recall, -np.maximum(CURVE_GRID, 1e-9), "right") - 1
        precisions.append(precision[last_reaching])
    if not precisions:
        undefined = np.full(len(CURVE_GRID), np.nan)
        return RankingCurves(undefined, undefined)
    return RankingCurves(np.mean(precisions, axis=0), np.mean(true_positive_rates, axis=0))


def _by_subject(subjects: np.ndarray, y: np.ndarray, is_right: np.ndarray) -> pd.DataFrame:
    rows = pd.DataFrame({"subject": subjects, "truth": y, "right": is_right})
    table = rows.groupby("subject").right.agg(rows="size", accuracy="mean")
    class_recalls = rows.groupby(["subject", "truth"]).right.mean()
    table["balanced_accuracy"] = class_recalls.groupby("subject").mean()
    return table.reset_index()


def summarise(model: str, answers: Iterable[FoldAnswer], data: Dataset, caution: Caution) -> ModelSummary:
    """Score one model. A repeat's folds are pooled, and rows with an ambiguous label are not scored."""
    ordered = sorted(answers, key=lambda answer: (answer.repeat, answer.fold, answer.rows[0]))
    all_rows = np.concatenate([answer.rows for answer in ordered])
    is_scored = data.truth(all_rows) >= 0
    rows = all_rows[is_scored]
    scores = np.vstack([answer.verdict.scores for answer in ordered])[is_scored]
    repeats = np.concatenate([np.full(len(answer.rows), answer.repeat) for answer in ordered])[is_scored]
    y = data.truth(rows)
    predicted = scores.argmax(axis=1)

    side_study = is_side_study(model)
    by_repeat = pd.DataFrame(
        [
            _measures(y[repeats == repeat], scores[repeats == repeat], side_study)
            for repeat in np.unique(repeats)
        ]
    )
    seconds = [answer.seconds for answer in ordered if answer.seconds is not None]
    metrics = {
        "model": model,
        **by_repeat.mean(),
        **by_repeat.std().add_suffix("_sd"),
        **_caution_measures(y, scores, caution),
        "rows": len(y) // len(by_repeat),
        "seconds": sum(seconds) if seconds else np.nan,
    }

    n_classes = len(data.classes)
    confusion = np.zeros((n_classes, n_classes), int)
    np.add.at(confusion, (y, predicted), 1)
    return ModelSummary(
        model=model,
        metrics=metrics,
        confusion=confusion,
        subjects=_by_subject(data.rows.subjects[rows], y, predicted == y),
        curves=None if side_study or is_member(model) else _curves(y, scores),
        reliability=Reliability.of(scores.max(axis=1), predicted == y),
    )


def paired_p(first: ModelSummary, second: ModelSummary) -> float:
    """The p value of a paired t test of the subjects' balanced accuracies. NaN with under three subjects."""
    both = first.subjects.merge(second.subjects, on="subject")
    if len(both) < 3:
        return np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # equal scores have no test
        return float(ttest_rel(both.balanced_accuracy_x, both.balanced_accuracy_y).pvalue)


def _recall_table(summaries: list[ModelSummary], classes: list[str]) -> pd.DataFrame:
    rows = []
    for summary in summaries:
        for number, name in enumerate(classes):
            count = int(summary.confusion[number].sum())
            if count:
                recall = summary.confusion[number, number] / count
                rows.append({"model": summary.model, "class": name, "rows": count, "recall": recall})
    return pd.DataFrame(rows)


def _side_study_table(
    summaries: Iterable[ModelSummary], study: str, keys: list[str], measures: Sequence[str] = _ACCURACIES
) -> pd.DataFrame:
    """The models named STUDY/FIRST/SECOND and so on, with those parts in the columns ``keys``."""
    rows = []
    for summary in summaries:
        if summary.model.startswith(f"{study}/"):
            row = dict(zip(keys, summary.model.split("/", len(keys))[1:], strict=True))
            rows.append(row | {name: summary.metrics[name] for name in measures if name in summary.metrics})
    rows.sort(key=lambda row: [row[key].zfill(_SORT_WIDTH) for key in keys])
    return pd.DataFrame(rows)


def summary_tables(
    summaries: dict[str, ModelSummary], classes: list[str], by_subject: bool
) -> dict[str, pd.DataFrame]:
    """The small tables by name. ``fused`` comes first in them, and then the best models."""
    main = [summary for summary in summaries.values() if not is_side_study(summary.model)]
    main.sort(
        key=lambda summary: (summary.model != FUSED, -summary.metrics["balanced_accuracy"], summary.model)
    )

    metrics = pd.DataFrame([summary.metrics for summary in main])
    metrics["p_against_fused"] = np.nan
    tables = {"metrics": metrics, "recalls": _recall_table(main, classes)}
    if by_subject:
        metrics["p_against_fused"] = [paired_p(summary, summaries[FUSED]) for summary in main]
        subjects = pd.concat([summary.subjects.assign(model=summary.model) for summary in main])
        tables["subjects"] = subjects[["model", *main[0].subjects.columns]]

    ablation = _side_study_table(summaries.values(), "ablation", ["kind", "removed"])
    if len(ablation):
        tables["ablation"] = ablation
    faults = _side_study_table(summaries.values(), "faults", ["model", "fault", "view"], _FAULT_MEASURES)
    if len(faults):
        tables["faults"] = faults.assign(view=faults["view"].where(faults["view"] != ""))
    scarce = _side_study_table(summaries.values(), "scarce", ["labelled_pct", "model"])
    if len(scarce):
        tables["scarce"] = scarce.astype({"labelled_pct": float}).sort_values(["labelled_pct", "model"])
    return tables
