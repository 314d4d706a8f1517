"""Every two subjects: how one's model does on the other, and how unlike they are (Li 2015, section 4.3).

Each subject gets a linear SVM, fitted on all its rows. The first share of each of a subject's classes is its
baseline, and another subject's model is tested on the rest.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from pyspark import SparkContext

from dsfusion_core.foundation.errors import InputError
from dsfusion_core.learning.committee.similarity import MEASURES, distance
from dsfusion_core.learning.shared.folds import in_first_share
from dsfusion_core.learning.shared.layers import linear_svm
from dsfusion_core.learning.shared.scaling import log_floors, moments, standardised, with_logs
from dsfusion_jobs.classify.dataset import Dataset
from dsfusion_jobs.reports.figures import figure, shorten
from dsfusion_jobs.reports.page import Section
from dsfusion_jobs.runtime.tasks import map_capped

_MOST_SUBJECTS = 200  # the work grows with their square; chosen by hand
_MOST_NAMED_SUBJECTS = 30
_LONGEST_NAME = 10
_ACCURACIES = {
    "unnormalised": "On the trained subject's scale",
    "normalised": "On the tested subject's own scale",
}
_DISTANCES = {"entropy": "Relative entropy", "bhattacharyya": "Bhattacharyya", "roc": "ROC"}


@dataclass(frozen=True, eq=False)
class SubjectRows:
    """One subject's rows in order of time, with their classes by number."""

    name: str
    x: np.ndarray
    y: np.ndarray
    in_baseline: np.ndarray


def _balanced_accuracy(truth: np.ndarray, predicted: np.ndarray) -> float:
    recalls = [np.mean(predicted[truth == label] == label) for label in np.unique(truth)]
    return float(np.mean(recalls)) if recalls else np.nan


def against_one(trained: SubjectRows, subjects: list[SubjectRows], n_classes: int) -> list[dict[str, object]]:
    """The rows of ``pairs`` for one subject's model. It has no accuracy on itself, nor if it saw only one class."""
    floors = log_floors(trained.x)
    logged = with_logs(trained.x, floors)
    scale = moments(logged[trained.in_baseline])
    model = None
    if len(np.unique(trained.y)) > 1:
        model = linear_svm(standardised(logged, *scale), trained.y, n_classes, balanced=True)

    rows = []
    for subject in subjects:
        theirs = with_logs(subject.x, floors)
        baseline = theirs[subject.in_baseline]
        row: dict[str, object] = {"subject": subject.name, "trained_on": trained.name}
        for name, (mean, spread) in zip(_ACCURACIES, (scale, moments(baseline)), strict=True):
            row[name] = np.nan
            if model is not None and subject is not trained:
                predicted = model(standardised(theirs[~subject.in_baseline], mean, spread)).argmax(axis=1)
                row[name] = _balanced_accuracy(subject.y[~subject.in_baseline], predicted)
        rows.append(row | {measure: distance(measure, baseline, logged) for measure in MEASURES})
    return rows


def pairs_table(context: SparkContext, data: Dataset, known_share: float) -> pd.DataFrame:
    """The table ``pairs``, with a task for each subject's model. Rows with an ambiguous label are left out."""
    truth = data.truth(np.arange(len(data.x)))
    in_baseline = in_first_share(known_share, data.rows.subjects, data.rows.labels)
    subjects = []
    for name in np.unique(data.rows.subjects[truth >= 0]):
        own = (data.rows.subjects == name) & (truth >= 0)
        subjects.append(SubjectRows(str(name), data.x[own], truth[own], in_baseline[own]))
    if not 2 <= len(subjects) <= _MOST_SUBJECTS:
        raise InputError(
            f"--pairs needs 2 to {_MOST_SUBJECTS} subjects, and the table has {len(subjects):,}. Check --group, or "
            "choose some with --where."
        )

    n_classes = len(data.classes)
    shared = context.broadcast(subjects)
    numbers = context.parallelize(range(len(subjects)), min(len(subjects), context.defaultParallelism))
    parts = map_capped(
        numbers, lambda own: (against_one(shared.value[k], shared.value, n_classes) for k in own)
    )
    rows = [row for part in parts.collect() for row in part]
    shared.destroy()
    return pd.DataFrame(rows).sort_values(["subject", "trained_on"], ignore_index=True)


def _draw_matrix(
    axes: Axes, pairs: pd.DataFrame, column: str, title: str, colours: str, norm: Normalize
) -> None:
    matrix = pairs.pivot(index="subject", columns="trained_on", values=column)
    image = axes.imshow(matrix, cmap=colours, norm=norm)
    axes.set_facecolor("lightgrey")
    axes.figure.colorbar(image, ax=axes, shrink=0.8)
    names = (
        [shorten(name, _LONGEST_NAME) for name in matrix.index] if len(matrix) <= _MOST_NAMED_SUBJECTS else []
    )
    axes.set_xticks(range(len(names)), names, rotation=90, fontsize=6)
    axes.set_yticks(range(len(names)), names, fontsize=6)
    axes.set_title(title, fontsize=9)


def pair_sections(pairs: pd.DataFrame) -> list[Section]:
    """The tables of accuracy and of distance, drawn."""
    percent = pairs.assign(**{column: 100 * pairs[column] for column in _ACCURACIES})
    accuracy = figure(8.8, 4)
    for axes, (column, title) in zip(accuracy.subplots(1, 2), _ACCURACIES.items(), strict=True):
        heading = f"{title}: mean {percent[column].mean():.1f}%"
        _draw_matrix(axes, percent, column, heading, "RdBu", Normalize(0, 100))
    accuracy.supxlabel("Trained on", fontsize=9)
    accuracy.supylabel("Tested on", fontsize=9)

    unlikeness = figure(9.6, 3.2)
    for axes, (column, title) in zip(unlikeness.subplots(1, 3), _DISTANCES.items(), strict=True):
        spans_decades = column != "roc" and (pairs[column] > 0).all()
        _draw_matrix(axes, pairs, column, title, "viridis", LogNorm() if spans_decades else Normalize())
    unlikeness.supxlabel("All the rows of", fontsize=9)
    unlikeness.supylabel("The baseline of", fontsize=9)

    correlations = pairs[list(_DISTANCES)].corrwith(pairs.normalised)
    listed = ", ".join(f"{correlations[column]:.2f} ({title})" for column, title in _DISTANCES.items())
    return [
        Section(
            "One subject's model on another",
            "Balanced accuracy in percent of a linear SVM that learned from one subject (a column), on another's rows "
            "after the baseline (a row). On the right, the tested subject's features are first standardised by that "
            "subject's own baseline.",
            accuracy,
        ),
        Section(
            "How unlike the subjects are",
            "Three distances from one subject's baseline to all the rows of another; dark is alike. If like subjects "
            f"could share a model, distance would correlate negatively with the normalised accuracy. Here that is {listed}.",
            unlikeness,
        ),
    ]
