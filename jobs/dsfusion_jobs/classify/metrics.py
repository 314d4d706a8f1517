"""How well each model did."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import ttest_rel
from sklearn.metrics import average_precision_score, precision_recall_curve, roc_auc_score, roc_curve

from dsfusion_core.learning.base import FUSED
from dsfusion_core.learning.scaling import recalls
from dsfusion_core.statistics.calibration import Reliability
from dsfusion_jobs.classify.dataset import Dataset
from dsfusion_jobs.classify.fitting import Answer

GRID = np.linspace(0, 1, 201)


@dataclass(frozen=True, eq=False)
class Summary:
    """Over all repeats. curves: precision, and the true positive rate, on ``GRID``, averaged over the classes."""

    model: str
    metrics: dict[str, Any]
    confusion: np.ndarray
    subjects: pd.DataFrame
    curves: np.ndarray
    reliability: Reliability


def _scores(y: np.ndarray, scores: np.ndarray, ranked: bool) -> dict[str, float | None]:
    predicted, classes = scores.argmax(axis=1), scores.shape[1]
    accuracy = float(np.mean(predicted == y))
    chance = np.bincount(y, minlength=classes) @ np.bincount(predicted, minlength=classes) / len(y) ** 2
    found: dict[str, Any] = {
        "accuracy": accuracy,
        "balanced_accuracy": float(np.nanmean(recalls(y, predicted, classes))),
    }
    if ranked:
        present = np.unique(y).tolist() if len(np.unique(y)) > 1 else []
        found["kappa"] = (accuracy - chance) / (1 - chance) if chance < 1 else np.nan
        for name, measure in (("auroc", roc_auc_score), ("aupr", average_precision_score)):
            found[name] = (
                np.mean([measure(y == k, scores[:, k]) for k in present]) if len(present) else np.nan
            )
        found["calibration_error"] = Reliability.of(scores.max(axis=1), predicted == y).error
    return found


def _curves(y: np.ndarray, scores: np.ndarray) -> np.ndarray:
    curves = []
    for k in np.unique(y) if len(np.unique(y)) > 1 else ():
        (false, true, _), (precision, recall, _) = (
            roc_curve(y == k, scores[:, k]),
            precision_recall_curve(y == k, scores[:, k]),
        )
        curves.append(
            [
                precision[np.searchsorted(-recall, -np.maximum(GRID, 1e-9), "right") - 1],
                np.interp(GRID, false, true),
            ]
        )
    return np.mean(curves, axis=0) if curves else np.full((2, len(GRID)), np.nan)


def summarise(model: str, answers: Iterable[Answer], data: Dataset) -> Summary:
    """A repeat's folds are pooled. Rows with an ambiguous label are not scored."""
    parts = sorted(answers, key=lambda answer: (answer.repeat, answer.fold, answer.rows[0]))
    rows, scores = (
        np.concatenate([part.rows for part in parts]),
        np.vstack([part.verdict.scores for part in parts]),
    )
    repeats, y = (
        np.repeat([part.repeat for part in parts], [len(part.rows) for part in parts]),
        data.truth(rows),
    )
    rows, scores, repeats, y = (values[y >= 0] for values in (rows, scores, repeats, y))
    whole, predicted = not is_side_study(model), scores.argmax(axis=1)
    each = pd.DataFrame(
        [_scores(y[repeats == repeat], scores[repeats == repeat], whole) for repeat in np.unique(repeats)]
    )
    timed = [part.seconds for part in parts if part.seconds is not None]
    metrics = {
        "model": model,
        **each.mean(),
        **each.std().add_suffix("_sd"),
        "rows": len(y) // len(each),
        "seconds": sum(timed) if timed else np.nan,
    }
    confusion = np.bincount(y * len(data.classes) + predicted, minlength=len(data.classes) ** 2).reshape(
        len(data.classes), -1
    )
    right = pd.DataFrame({"subject": data.rows.subjects[rows], "truth": y, "right": predicted == y})
    subjects = right.groupby("subject").right.agg(rows="size", accuracy="mean")
    subjects["balanced_accuracy"] = right.groupby(["subject", "truth"]).right.mean().groupby("subject").mean()
    curves = _curves(y, scores) if whole and ":" not in model else np.empty(0)
    return Summary(
        model,
        metrics,
        confusion,
        subjects.reset_index(),
        curves,
        Reliability.of(scores.max(axis=1), predicted == y),
    )


def is_side_study(model: str) -> bool:
    return model.startswith(("ablation/", "scarce/"))


def paired_p(first: Summary, second: Summary) -> float:
    """A paired t test of the subjects' balanced accuracies."""
    both = first.subjects.merge(second.subjects, on="subject")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # equal scores have no test
        return (
            float(ttest_rel(both.balanced_accuracy_x, both.balanced_accuracy_y).pvalue)
            if len(both) > 2
            else np.nan
        )


def tables(summaries: dict[str, Summary], classes: list[str], grouped: bool) -> dict[str, pd.DataFrame]:
    main = sorted(
        (s for s in summaries.values() if not is_side_study(s.model)),
        key=lambda s: (s.model != FUSED, -s.metrics["balanced_accuracy"], s.model),
    )
    metrics = pd.DataFrame(
        [s.metrics | {"p_against_fused": paired_p(s, summaries[FUSED]) if grouped else np.nan} for s in main]
    )
    recall = [
        (s.model, name, int(row.sum()), row[k] / row.sum())
        for s in main
        for k, (name, row) in enumerate(zip(classes, s.confusion, strict=True))
        if row.any()
    ]
    found = {
        "metrics": metrics,
        "recalls": pd.DataFrame(recall, columns=["model", "class", "rows", "recall"]),
    }
    if grouped:
        found["subjects"] = pd.concat(
            [s.subjects.assign(model=s.model)[["model", *s.subjects]] for s in main]
        )
    for name, columns in (("ablation", ["kind", "removed"]), ("scarce", ["labelled_pct", "model"])):
        rows = [
            (*s.model.split("/", 2)[1:], s.metrics["accuracy"], s.metrics["balanced_accuracy"])
            for s in summaries.values()
            if s.model.startswith(f"{name}/")
        ]
        if rows:
            rows.sort(key=lambda row: (row[0].zfill(9), row[1].zfill(9)))
            table = pd.DataFrame(rows, columns=[*columns, "accuracy", "balanced_accuracy"])
            found[name] = (
                table.astype({"labelled_pct": float}).sort_values(columns) if name == "scarce" else table
            )
    return found
