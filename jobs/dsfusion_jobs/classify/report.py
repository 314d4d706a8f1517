"""The report on an evaluation."""

import numpy as np
import pandas as pd

from dsfusion_core.learning.base import FUSED
from dsfusion_jobs.classify.metrics import GRID, Summary, paired_p
from dsfusion_jobs.reports.figures import PALETTE, bars, confusion, figure, shorten, trust
from dsfusion_jobs.reports.page import Section, table

# What each model is, and the mean accuracy that Li 2015 reports for it on 15 pilots (section 4.3.1 and Table 17).
_INDIVIDUALISED = {
    "unnormalised": ("Other subjects' members, without normalisation", 60.2),
    "scenario-2": ("Other subjects' members, after baseline normalisation", 67.8),
    "scenario-3": ("The same, chosen by their neighbours in others' baselines", 67.6),
    "scenario-4": ("The same, chosen by their neighbours in the own baseline", 80.3),
    "scenario-1": ("Members from the own baseline only", 83.1),
    "scenario-5": ("Own and others' members, chosen by the own baseline", 86.5),
}
_SIMPLE = ("best-member", "forest", "logistic", "svm", "svm-pca", "majority")


def _ranking(metrics: pd.DataFrame) -> Section:
    members = metrics.model[metrics.model.str.contains(":")]
    shown = metrics[~metrics.model.isin(members[6:])].sort_values(
        "balanced_accuracy", ascending=False, kind="stable"
    )
    drawing = figure(7.5, 0.9 + 0.24 * len(shown))
    axes = drawing.subplots()
    colours = [
        PALETTE[1]
        if name == FUSED
        else PALETTE[6]
        if name in _SIMPLE
        else PALETTE[5]
        if ":" in name
        else PALETTE[0]
        for name in shown.model
    ]
    drawn = axes.barh(
        range(len(shown)),
        100 * shown.balanced_accuracy,
        color=colours,
        xerr=100 * shown.balanced_accuracy_sd.fillna(0),
    )
    axes.bar_label(drawn, fmt="%.1f", padding=3, fontsize=8)
    axes.set_yticks(range(len(shown)), [shorten(name, 30) for name in shown.model], fontsize=9)
    axes.set(xlabel="Balanced accuracy (%)", xlim=(0, 108), ylim=(len(shown) - 0.4, -0.6))
    caption = (
        "Grey models are the simple rivals."
        + " best-member is the member that each fold's training rows would pick."
        * ("best-member" in set(shown.model))
    )
    return Section(
        "Every model", caption + " Light bars are the best single members." * bool(len(members)), drawing
    )


def _curves(shown: list[Summary]) -> Section:
    drawing = figure(8.4, 3.7)
    roc, precision = drawing.subplots(1, 2)
    roc.plot([0, 1], [0, 1], color="grey", linewidth=0.8)
    for summary, colour in zip(shown, PALETTE, strict=False):
        roc.plot(
            [0, *GRID],
            [0, *summary.curves[1]],
            color=colour,
            label=f"{summary.model} ({summary.metrics['auroc']:.3f})",
        )
        precision.plot(
            GRID, summary.curves[0], color=colour, label=f"{summary.model} ({summary.metrics['aupr']:.3f})"
        )
    roc.set(xlabel="False positive rate", ylabel="True positive rate")
    precision.set(xlabel="Recall", ylabel="Precision", ylim=(0, 1.03))
    roc.legend(loc="lower right", fontsize=8)
    precision.legend(loc="lower left", fontsize=8)
    return Section(
        "ROC and precision against recall",
        "Each class against the rest, averaged over the classes. Areas are in brackets.",
        drawing,
    )


def _subjects(shown: list[Summary]) -> Section:
    order = shown[0].subjects.sort_values("balanced_accuracy").subject
    drawing = figure(8.4, 3.4)
    axes = drawing.subplots()
    for summary, colour, marker in zip(shown, PALETTE, "ox+", strict=False):
        scores = summary.subjects.set_index("subject").balanced_accuracy.reindex(order)
        axes.plot(range(len(order)), 100 * scores.to_numpy(), marker, color=colour, label=summary.model)
    axes.set_xticks(
        *(range(len(order)), [shorten(name, 14) for name in order]) if len(order) <= 50 else ([], []),
        rotation=90,
        fontsize=8,
    )
    axes.set(xlabel="Subject", ylabel="Balanced accuracy (%)")
    axes.legend(fontsize=8)
    return Section("Each subject", "", drawing)


def _ablation(rows: pd.DataFrame, whole: float) -> list[Section]:
    views, weakest, parts = rows[rows.kind == "view"], rows[rows.kind == "weakest"], []
    if len(views):
        changes = dict(zip(views.removed, 100 * (views.balanced_accuracy - whole), strict=True))
        parts.append(
            Section(
                "Without each view",
                "fused picks its members again from the other views.",
                bars(changes, "Change in balanced accuracy (points)"),
            )
        )
    if len(weakest) > 1:
        drawing = figure(7, 2.8)
        axes = drawing.subplots()
        axes.plot(
            weakest.removed.astype(int),
            100 * weakest.balanced_accuracy,
            "o-",
            color=PALETTE[0],
            markersize=3,
            label="the rest, fused",
        )
        axes.axhline(100 * whole, color=PALETTE[1], label=FUSED)
        axes.set(xlabel="Members dropped, weakest first", ylabel="Balanced accuracy (%)")
        axes.legend(fontsize=8)
        parts.append(
            Section(
                "Dropping the weakest member in turn",
                "Members are ranked inside each fold's training rows.",
                drawing,
            )
        )
    return parts


def _scarce(rows: pd.DataFrame) -> Section:
    drawing = figure(7, 3.2)
    axes = drawing.subplots()
    for (name, points), colour in zip(rows.groupby("model"), PALETTE, strict=False):
        axes.plot(points.labelled_pct, 100 * points.balanced_accuracy, "o-", color=colour, label=name)
    axes.set(xlabel="First share of each state that is labelled (%)", ylabel="Balanced accuracy (%)")
    axes.legend(fontsize=8)
    return Section(
        "Scarce labels",
        "svm is a linear SVM on all the features, and svm-pca one on 30 principal components.",
        drawing,
    )


def _individualised(summaries: dict[str, Summary]) -> Section:
    rows = [
        (
            name,
            what,
            100 * summaries[name].subjects.balanced_accuracy.mean(),
            published,
            paired_p(summaries[name], summaries[against]),
        )
        for name, (what, published) in _INDIVIDUALISED.items()
        for against in ["scenario-2" if name == "unnormalised" else "scenario-1"]
    ]
    caption = (
        "Means over subjects. Li's figures are accuracies on other data, and show only the ordering. p is a paired t test "
        "over subjects against scenario-1; for unnormalised, against scenario-2."
    )
    return table(
        "The five scenarios",
        caption,
        pd.DataFrame(rows, columns=["model", "members", "balanced accuracy (%)", "Li 2015 (%)", "p"]),
    )


def sections(
    summaries: dict[str, Summary], tables: dict[str, pd.DataFrame], classes: list[str]
) -> list[Section]:
    shown, metrics = (
        [summaries[name] for name in (FUSED, *_SIMPLE[:-1]) if name in summaries][:3],
        tables["metrics"],
    )
    parts = [_ranking(metrics), _curves(shown)]
    for summary in shown[:2]:
        counts = {
            (classes[a], classes[b]): int(summary.confusion[a, b]) for a, b in np.argwhere(summary.confusion)
        }
        parts.append(confusion(counts, f"Confusion matrix of {summary.model}"))
    parts += [_subjects(shown)] if "subjects" in tables else []
    parts += [_individualised(summaries)] if set(_INDIVIDUALISED) <= set(summaries) else []
    parts += (
        _ablation(tables["ablation"], summaries[FUSED].metrics["balanced_accuracy"])
        if "ablation" in tables
        else []
    )
    parts += [_scarce(tables["scarce"])] if "scarce" in tables else []
    recalls = tables["recalls"][tables["recalls"].model.str.startswith(FUSED)]
    if recalls.model.nunique() > 1:
        parts.append(
            table(
                "Recall by resampling",
                "",
                recalls.pivot(index=["class", "rows"], columns="model", values="recall").reset_index(),
            )
        )
    parts.append(
        trust({summary.model: summary.reliability for summary in shown[:1]}, int(shown[0].confusion.sum()))
    )
    parts += (
        [table("What fused picked", "The row without a fold is the saved model.", tables["choices"])]
        if "choices" in tables
        else []
    )
    return [
        *parts,
        table(
            "Metrics", "", metrics.dropna(axis=1, how="all").filter(regex="^(?!.*_sd$)|^balanced").round(4)
        ),
    ]
