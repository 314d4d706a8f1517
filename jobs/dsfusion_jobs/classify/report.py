"""The headline and the report of an evaluation."""

import numpy as np
import pandas as pd

from dsfusion_core.learning.shared.contract import FUSED
from dsfusion_jobs.classify import figures
from dsfusion_jobs.classify.metrics import ModelSummary, paired_p
from dsfusion_jobs.classify.options import SplitOptions
from dsfusion_jobs.classify.pairs import pair_sections
from dsfusion_jobs.reports.figures import confusion, trust
from dsfusion_jobs.reports.page import Section, table
from dsfusion_jobs.runtime.run import Run

_TESTED_ON = {
    "kfold": "held-out rows",
    "subjects": "unseen subjects",
    "within": "later rows of the same subjects",
    "baseline": "rows after each subject's baseline",
    "shuffled": "shuffled rows, which leak",
}
_HEADLINE_RIVALS = {
    "best-member": "the member that training picked",
    "logistic": "logistic regression",
    "svm": "a linear SVM",
    "forest": "a random forest",
    "boosting": "gradient boosting",
}
# What each model is, and the mean accuracy that Li 2015 reports for it on 15 pilots (section 4.3.1 and Table 17).
_SCENARIOS = {
    "unnormalised": ("Other subjects' members, without normalisation", 60.2),
    "scenario-2": ("Other subjects' members, after baseline normalisation", 67.8),
    "scenario-3": ("The same, chosen by their neighbours in others' baselines", 67.6),
    "scenario-4": ("The same, chosen by their neighbours in the own baseline", 80.3),
    "scenario-1": ("Members from the own baseline only", 83.1),
    "scenario-5": ("Own and others' members, chosen by the own baseline", 86.5),
}
_TIE = 0.0005  # half of the headline's last digit
_MOST_CURVES = 3


def _in_a_sentence(phrases: list[str]) -> str:
    """a, b and c"""
    if len(phrases) == 1:
        return phrases[0]
    return f"{', '.join(phrases[:-1])} and {phrases[-1]}"


def _headline(summaries: dict[str, ModelSummary], method: str, split: str) -> str:
    scores = {model: summary.metrics["balanced_accuracy"] for model, summary in summaries.items()}
    headline = f"fused ({method}) scores {scores[FUSED]:.1%} balanced accuracy on {_TESTED_ON[split]}"
    rivals = {words: scores[model] for model, words in _HEADLINE_RIVALS.items() if model in scores}
    if not rivals:
        return f"{headline}."
    against = _in_a_sentence([f"{score:.1%} for {words}" for words, score in rivals.items()])
    headline += f", against {against}."
    best = max(rivals, key=rivals.__getitem__)
    if rivals[best] > scores[FUSED] - _TIE:
        what = "The network" if method == "deep" else "Fusion"
        headline += f" {what} did not help: {best} does as well or better."
    return headline


def conclude(run: Run, summaries: dict[str, ModelSummary], method: str, split: SplitOptions) -> None:
    """Give the run its results, its headline, and a warning for each way in which the split flatters."""
    run.results |= {
        "split": split.name,
        "balanced_accuracy": summaries[FUSED].metrics["balanced_accuracy"],
        "accuracy": summaries[FUSED].metrics["accuracy"],
    }
    run.headline = _headline(summaries, method, split.name)
    fused = summaries[FUSED].metrics
    run.results |= {name: fused[name] for name in ("answered_share", "coverage", "set_size") if name in fused}
    if "answered_share" in fused:
        run.headline += f" It abstains on {1 - fused['answered_share']:.1%} of the rows."
    if "coverage" in fused:
        run.headline += f" Its prediction sets hold the true class in {fused['coverage']:.1%} of the rows."
    if split.name == "shuffled":
        run.warn(
            "The shuffled split puts neighbouring and overlapping windows on both sides. Its scores will "
            "not hold on new recordings."
        )
    if split.transductive:
        run.warn(
            "The evaluation is transductive: scaling and pre-training saw the test rows, without their labels."
        )
    if split.has_group and split.name == "kfold":
        run.warn(
            "The same subjects are in training and test rows, so the scores say nothing of a new subject."
        )


def _confusion(summary: ModelSummary, classes: list[str]) -> Section:
    counts = {}
    for truth, predicted in np.argwhere(summary.confusion):
        counts[classes[truth], classes[predicted]] = int(summary.confusion[truth, predicted])
    return confusion(counts, f"Confusion matrix of {summary.model}")


def _scenarios(summaries: dict[str, ModelSummary]) -> Section:
    rows = []
    for model, (members, published) in _SCENARIOS.items():
        against = "scenario-2" if model == "unnormalised" else "scenario-1"
        rows.append(
            {
                "model": model,
                "members": members,
                "balanced accuracy (%)": 100 * summaries[model].subjects.balanced_accuracy.mean(),
                "Li 2015 (%)": published,
                "p": paired_p(summaries[model], summaries[against]),
            }
        )
    caption = (
        "Means over subjects. Li's figures are accuracies on other data, and show only the ordering. p is a paired t test "
        "over subjects against scenario-1; for unnormalised, against scenario-2."
    )
    return table("The five scenarios", caption, pd.DataFrame(rows))


def _ablations(rows: pd.DataFrame, fused_accuracy: float) -> list[Section]:
    parts = []
    views = rows[rows.kind == "view"]
    if len(views):
        parts.append(figures.without_each_view(views, fused_accuracy))
    weakest = rows[rows.kind == "weakest"]
    if len(weakest) > 1:
        parts.append(figures.without_the_weakest(weakest, fused_accuracy))
    return parts


def _metrics(metrics: pd.DataFrame) -> Section:
    """Without the empty columns, and with only the deviation of balanced accuracy."""
    filled = metrics.dropna(axis=1, how="all")
    shown = [name for name in filled if not name.endswith("_sd") or name == "balanced_accuracy_sd"]
    return table("Metrics", "", filled[shown].round(4))


def sections(
    summaries: dict[str, ModelSummary], tables: dict[str, pd.DataFrame], classes: list[str]
) -> list[Section]:
    """The report's figures and tables, in order."""
    fused = summaries[FUSED]
    rivals = [
        summaries[model] for model in figures.SIMPLE_RIVALS if model in summaries and model != "majority"
    ]
    shown = [fused, *rivals][:_MOST_CURVES]

    parts = [figures.ranking(tables["metrics"]), figures.curves(shown)]
    parts += [_confusion(summary, classes) for summary in shown[:2]]
    if "faults" in tables:
        parts.append(figures.under_faults(tables["faults"]))
    if "subjects" in tables:
        parts.append(figures.each_subject(shown))
    if set(_SCENARIOS) <= set(summaries):
        parts.append(_scenarios(summaries))
    if "ablation" in tables:
        parts += _ablations(tables["ablation"], fused.metrics["balanced_accuracy"])
    if "pairs" in tables:
        parts += pair_sections(tables["pairs"])
    if "scarce" in tables:
        parts.append(figures.scarce_labels(tables["scarce"]))

    recalls = tables["recalls"][tables["recalls"].model.str.startswith(FUSED)]
    if recalls.model.nunique() > 1:
        by_resampling = recalls.pivot(index=["class", "rows"], columns="model", values="recall")
        parts.append(table("Recall by resampling", "", by_resampling.reset_index()))

    parts.append(trust({FUSED: fused.reliability}, int(fused.confusion.sum())))
    if "choices" in tables:
        parts.append(
            table("What fused picked", "The row without a fold is the saved model.", tables["choices"])
        )
    parts.append(_metrics(tables["metrics"]))
    return parts
