"""The figures of the report on an evaluation. Sizes are in inches."""

import pandas as pd

from dsfusion_core.learning.shared.contract import FUSED
from dsfusion_jobs.classify.faults import NOISE_DEVIATIONS, TRIED_MODELS
from dsfusion_jobs.classify.metrics import CURVE_GRID, ModelSummary, is_member
from dsfusion_jobs.reports.figures import PALETTE, bars, figure, shorten
from dsfusion_jobs.reports.page import Section

SIMPLE_RIVALS = (
    "best-member",
    "forest",
    "boosting",
    "autoencoder-forest",
    "logistic",
    "svm",
    "svm-pca",
    "majority",
)

_MAIN_COLOUR = PALETTE[0]
_FUSED_COLOUR = PALETTE[1]
_MEMBER_COLOUR = PALETTE[5]
_RIVAL_COLOUR = PALETTE[6]
_MOST_MEMBER_BARS = 6
_MOST_NAMED_SUBJECTS = 50
_ACCURACY_LABEL = "Balanced accuracy (%)"


def _colour(model: str) -> str:
    if model == FUSED:
        return _FUSED_COLOUR
    if model in SIMPLE_RIVALS:
        return _RIVAL_COLOUR
    return _MEMBER_COLOUR if is_member(model) else _MAIN_COLOUR


def ranking(metrics: pd.DataFrame) -> Section:
    """A bar for each model. Of the members, only the best are shown."""
    members = [model for model in metrics.model if is_member(model)]
    shown = metrics[~metrics.model.isin(members[_MOST_MEMBER_BARS:])]
    shown = shown.sort_values("balanced_accuracy", ascending=False, kind="stable")

    drawing = figure(7.5, 0.9 + 0.24 * len(shown))
    axes = drawing.subplots()
    drawn = axes.barh(
        range(len(shown)),
        100 * shown.balanced_accuracy,
        color=[_colour(model) for model in shown.model],
        xerr=100 * shown.balanced_accuracy_sd.fillna(0),
    )
    axes.bar_label(drawn, fmt="%.1f", padding=3, fontsize=8)
    axes.set_yticks(range(len(shown)), [shorten(model, 30) for model in shown.model], fontsize=9)
    axes.set(xlabel=_ACCURACY_LABEL, xlim=(0, 108), ylim=(len(shown) - 0.4, -0.6))

    caption = "Grey models are the simple rivals."
    if "best-member" in set(shown.model):
        caption += " best-member is the member that each fold's training rows would pick."
    if members:
        caption += (
            " Light bars are the members that scored best on the test rows, which only hindsight can pick."
        )
    return Section("Every model", caption, drawing)


def curves(shown: list[ModelSummary]) -> Section:
    """The ROC curves, beside precision against recall."""
    drawing = figure(8.4, 3.7)
    roc, precision = drawing.subplots(1, 2)
    roc.plot([0, 1], [0, 1], color="grey", linewidth=0.8)
    for summary, colour in zip(shown, PALETTE, strict=False):
        assert summary.curves is not None
        roc_label = f"{summary.model} ({summary.metrics['auroc']:.3f})"
        roc.plot([0, *CURVE_GRID], [0, *summary.curves.true_positive_rate], color=colour, label=roc_label)
        precision_label = f"{summary.model} ({summary.metrics['aupr']:.3f})"
        precision.plot(CURVE_GRID, summary.curves.precision, color=colour, label=precision_label)
    roc.set(xlabel="False positive rate", ylabel="True positive rate")
    precision.set(xlabel="Recall", ylabel="Precision", ylim=(0, 1.03))
    roc.legend(loc="lower right", fontsize=8)
    precision.legend(loc="lower left", fontsize=8)
    caption = "Each class against the rest, averaged over the classes. Areas are in brackets."
    return Section("ROC and precision against recall", caption, drawing)


def each_subject(shown: list[ModelSummary]) -> Section:
    """The subjects, from the first model's worst to its best."""
    order = shown[0].subjects.sort_values("balanced_accuracy").subject
    drawing = figure(8.4, 3.4)
    axes = drawing.subplots()
    for summary, colour, marker in zip(shown, PALETTE, "ox+", strict=False):
        scores = summary.subjects.set_index("subject").balanced_accuracy.reindex(order)
        axes.plot(range(len(order)), 100 * scores.to_numpy(), marker, color=colour, label=summary.model)
    names = [shorten(name, 14) for name in order] if len(order) <= _MOST_NAMED_SUBJECTS else []
    axes.set_xticks(range(len(names)), names, rotation=90, fontsize=8)
    axes.set(xlabel="Subject", ylabel=_ACCURACY_LABEL)
    axes.legend(fontsize=8)
    return Section("Each subject", "", drawing)


def without_each_view(rows: pd.DataFrame, fused_accuracy: float) -> Section:
    """From the rows of ``ablation`` whose kind is view."""
    changes = dict(zip(rows.removed, 100 * (rows.balanced_accuracy - fused_accuracy), strict=True))
    drawing = bars(changes, "Change in balanced accuracy (points)")
    return Section("Without each view", "fused picks its members again from the other views.", drawing)


def without_the_weakest(rows: pd.DataFrame, fused_accuracy: float) -> Section:
    """From the rows of ``ablation`` whose kind is weakest."""
    drawing = figure(7, 2.8)
    axes = drawing.subplots()
    n_dropped = rows.removed.astype(int)
    axes.plot(
        n_dropped,
        100 * rows.balanced_accuracy,
        "o-",
        color=_MAIN_COLOUR,
        markersize=3,
        label="the rest, fused",
    )
    axes.axhline(100 * fused_accuracy, color=_FUSED_COLOUR, label=FUSED)
    axes.set(xlabel="Members dropped, weakest first", ylabel=_ACCURACY_LABEL)
    axes.legend(fontsize=8)
    caption = "Members are ranked inside each fold's training rows."
    return Section("Dropping the weakest member in turn", caption, drawing)


def under_faults(rows: pd.DataFrame) -> Section:
    """From the table ``faults``: a line for each fault of each view, and a mark for each model."""
    rows = rows.assign(case=(rows["view"] + " " + rows.fault).fillna("no fault"))
    cases = list(dict.fromkeys(rows.sort_values(["view", "fault"], na_position="first").case))
    drawing = figure(8.4, 1.4 + 0.22 * len(cases))
    accuracy, calibration = drawing.subplots(1, 2, sharey=True)
    for model, colour, marker in zip(
        TRIED_MODELS, (_FUSED_COLOUR, _MAIN_COLOUR, _RIVAL_COLOUR), "ox+", strict=True
    ):
        own = rows[rows.model == model]
        if len(own):
            places = [cases.index(case) for case in own.case]
            accuracy.plot(100 * own.balanced_accuracy, places, marker, color=colour, label=model)
            calibration.plot(own.calibration_error, places, marker, color=colour)
    accuracy.set_yticks(range(len(cases)), [shorten(case, 30) for case in cases], fontsize=9)
    accuracy.set(xlabel=_ACCURACY_LABEL, ylim=(len(cases) - 0.4, -0.6))
    calibration.set(xlabel="Calibration error (0 is best)", xlim=(0, None))
    drawing.legend(loc="outside upper center", ncols=len(TRIED_MODELS), fontsize=9)
    caption = (
        "The models were trained on whole rows. Each view of the test rows was then removed, given simulated noise of "
        f"{NOISE_DEVIATIONS} deviations, or set to zero. The calibration error is the mean gap "
        "between confidence and accuracy. The rivals' scores were not calibrated, so compare them by their accuracy."
    )
    return Section("When a view breaks", caption, drawing)


def scarce_labels(rows: pd.DataFrame) -> Section:
    """From the table ``scarce``."""
    drawing = figure(7, 3.2)
    axes = drawing.subplots()
    for (model, points), colour in zip(rows.groupby("model"), PALETTE, strict=False):
        axes.plot(points.labelled_pct, 100 * points.balanced_accuracy, "o-", color=colour, label=model)
    axes.set(xlabel="First share of each state that is labelled (%)", ylabel=_ACCURACY_LABEL)
    axes.legend(fontsize=8)
    caption = "svm is a linear SVM on all the features, and svm-pca one on 30 principal components."
    return Section("Scarce labels", caption, drawing)
