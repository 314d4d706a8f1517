"""The report on predictions."""

from collections import Counter

from dsfusion_core.foundation.errors import listing, many
from dsfusion_core.learning.checks.health import ABSENT, HEALTHY, STUCK
from dsfusion_jobs.formats.models.scores import Caution
from dsfusion_jobs.predict.counts import UNCERTAINTY_BINS, PredictionCounts
from dsfusion_jobs.predict.health import MOST_ORIGINS, WHOLE_TABLE, Checkup, Origin
from dsfusion_jobs.reports.figures import bars, confusion, histogram
from dsfusion_jobs.reports.page import Section, table
from dsfusion_jobs.runtime.run import Run

# These are chosen by hand.
_MOST_BARS = 30
_MOST_FINDINGS = 8  # on the console and at the top; the table health has all
_MANY_UNKNOWN = 0.05  # the share of the rows from which the report opens with them

_CANNOT_CHECK = (
    "This model was saved without a record of its training rows, so it cannot check its inputs: a broken sensor "
    "would go unnoticed. Train it again with classify to add the checks."
)


def _labelled(counts: PredictionCounts) -> dict[tuple[str, str | None], int]:
    """The counts by truth and prediction, of the rows that have a label."""
    pairs = counts.by_truth_and_prediction
    return {(truth, predicted): count for (truth, predicted), count in pairs.items() if truth}


def _in_words(origin: Origin) -> str:
    names = [f"{kind} {name!r}" for kind, name in origin._asdict().items() if name]
    return ", ".join(names) or "the table"


def _findings(checkup: Checkup, is_adapted: bool) -> list[str]:
    """The whole table's faults; then, for the other views, those of single subjects or records."""
    # A committee that was adapted to a person allows for their own level and scale.
    quiet = {HEALTHY, "drifted", "another unit"} if is_adapted else {HEALTHY}
    of_table = {health.view: health for health in checkup.views[WHOLE_TABLE] if health.status not in quiet}
    findings = [f"In the table, {health.finding}." for health in of_table.values() if health.status != ABSENT]
    for origin, views in checkup.views.items():
        for health in views:
            is_new = health.view not in of_table or (health.status == STUCK != of_table[health.view].status)
            if health.status not in quiet and is_new:
                findings.append(f"In {_in_words(origin)}, {health.finding}.")
    if len(findings) > _MOST_FINDINGS:
        findings[_MOST_FINDINGS:] = [
            f"The table health has {len(findings) - _MOST_FINDINGS:,} more such findings."
        ]
    if findings:
        findings.append(
            "Check those sensors and their units. If the change is here to stay, train on rows like these."
        )
    return findings


def alarms(counts: PredictionCounts, checkup: Checkup | None, n_rows: int, is_adapted: bool) -> list[str]:
    """The warnings that open the report."""
    if checkup is None:
        return [_CANNOT_CHECK]
    warnings = []
    if counts.unknown_rows > _MANY_UNKNOWN * n_rows:
        warnings.append(
            f"{counts.unknown_rows / n_rows:.0%} of the rows are unlike the training rows in every view, so their "
            "labels are guesses. Check that the features were made as in training, from the same kind of subject."
        )
    warnings += _findings(checkup, is_adapted)
    if checkup.has_too_many_origins:
        warnings.append(
            f"The table has over {MOST_ORIGINS:,} subjects or records, so it was checked only as a whole."
        )
    return warnings


def conclude(run: Run, counts: PredictionCounts, n_rows: int, caution: Caution) -> None:
    """Give the run its warnings, its accuracy and its headline."""
    if counts.without_baseline:
        people = listing(sorted(counts.without_baseline))
        run.warn(f"There is no baseline for {people}, so the general committee answers.")
    if counts.blank_rows:
        run.warn(
            f"{counts.blank_rows:,} rows have no feature at all. Their label is a guess, and their uncertainty is 1."
        )

    run.counts["unknown"] = counts.unknown_rows
    run.headline = f"Predicted {many(n_rows, 'row')}"
    if caution.abstain_below:
        pairs = counts.by_truth_and_prediction
        run.counts["abstained"] = sum(count for (_, predicted), count in pairs.items() if predicted is None)
        run.headline += f", and abstained on {run.counts['abstained']:,} of them"

    labelled = _labelled(counts)
    if labelled and caution.coverage is not None:
        run.results["coverage"] = counts.covered_rows / sum(labelled.values())
    decided = {pair: count for pair, count in labelled.items() if pair[1] is not None}
    if not decided:
        run.headline += "."
        return
    n_right = 0
    for (truth, predicted), count in decided.items():
        if predicted == truth or predicted in truth.split("|"):  # either class of an ambiguous label is right
            n_right += count
    accuracy = n_right / sum(decided.values())
    run.results["accuracy"] = accuracy
    scored = "the decisions on labelled rows" if caution.abstain_below else "those with a label"
    run.headline += f"; {accuracy:.1%} of {scored} are right."
    if "coverage" in run.results:
        run.headline += f" The prediction sets hold the label in {run.results['coverage']:.1%}."


def _health(checkup: Checkup) -> Section:
    """The whole table's rows, and those of any subject or record that has a fault."""
    rows = checkup.table().to_pandas()
    is_whole_table = rows.subject.isna() & rows.record.isna()
    shown = rows[is_whole_table | (rows.status != HEALTHY)].drop(columns="columns").dropna(axis=1, how="all")
    caption = "Each view against the training rows: over the whole table, and for any subject or record with a fault."
    return table("Health of the views", caption, shown.round(3))


def sections(counts: PredictionCounts, checkup: Checkup | None, at_the_top: list[str]) -> list[Section]:
    """Any alarms, the views' health, the predicted classes, the uncertainty, and a confusion matrix if there are labels."""
    by_class: Counter[str] = Counter()
    for (_, predicted), count in counts.by_truth_and_prediction.items():
        by_class[predicted or "(abstained)"] += count
    by_bin = [counts.by_uncertainty_bin[number] for number in range(UNCERTAINTY_BINS)]
    parts = [Section("Warning", " ".join(at_the_top), is_warning=True)] if at_the_top else []
    if checkup:
        parts.append(_health(checkup))
    parts += [
        Section("Predicted classes", "", bars(dict(by_class.most_common(_MOST_BARS)), "Rows")),
        Section(
            "Uncertainty",
            "It rises where features are missing or unlike training.",
            histogram(by_bin, "Uncertainty (mass on the frame)"),
        ),
    ]
    labelled = _labelled(counts)
    if labelled:
        parts.append(confusion(labelled))
    return parts
