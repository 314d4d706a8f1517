"""The report on predictions."""

from collections import Counter

from dsfusion_core.foundation.errors import listing, many
from dsfusion_jobs.predict.transform import UNCERTAINTY_BINS, PredictionCounts
from dsfusion_jobs.reports.figures import bars, confusion, histogram
from dsfusion_jobs.reports.page import Section
from dsfusion_jobs.runtime.run import Run

_MOST_BARS = 30


def _labelled(counts: PredictionCounts) -> dict[tuple[str, str | None], int]:
    """The counts by truth and prediction, of the rows that have a label."""
    pairs = counts.by_truth_and_prediction
    return {(truth, predicted): count for (truth, predicted), count in pairs.items() if truth}


def conclude(run: Run, counts: PredictionCounts, n_rows: int) -> None:
    """Give the run its warnings, its accuracy and its headline."""
    if counts.without_baseline:
        people = listing(sorted(counts.without_baseline))
        run.warn(f"There is no baseline for {people}, so the general committee answers.")
    if counts.blank_rows:
        run.warn(
            f"{counts.blank_rows:,} rows have no feature at all. Their label is a guess, and their uncertainty is 1."
        )

    labelled = _labelled(counts)
    if not labelled:
        run.headline = f"Predicted {many(n_rows, 'row')}."
        return
    n_right = 0
    for (truth, predicted), count in labelled.items():
        if predicted == truth or predicted in truth.split("|"):  # either class of an ambiguous label is right
            n_right += count
    accuracy = n_right / sum(labelled.values())
    run.results["accuracy"] = accuracy
    run.headline = f"Predicted {many(n_rows, 'row')}; {accuracy:.1%} of those with a label are right."


def sections(counts: PredictionCounts) -> list[Section]:
    """The predicted classes, the uncertainty, and a confusion matrix if there are labels."""
    by_class: Counter[str] = Counter()
    for (_, predicted), count in counts.by_truth_and_prediction.items():
        by_class[predicted] += count
    by_bin = [counts.by_uncertainty_bin[number] for number in range(UNCERTAINTY_BINS)]
    parts = [
        Section("Predicted classes", "", bars(dict(by_class.most_common(_MOST_BARS)), "Rows")),
        Section(
            "Uncertainty",
            "It rises where features are missing.",
            histogram(by_bin, "Uncertainty (mass on the frame)"),
        ),
    ]
    labelled = _labelled(counts)
    if labelled:
        parts.append(confusion(labelled))
    return parts
